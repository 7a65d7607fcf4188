"""Each sensor's own limits, and alarms that last until their sensor has recovered."""

import dataclasses
import json
from functools import cache

import keras
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_tsad as tsad
from keras_tsad._alarms import holding, sensor_limits
from keras_tsad._messages import silenced
from keras_tsad._scoring import inference
from keras_tsad.report import Report
from keras_tsad.thresholds import AlarmRules
from tests.support import DETECTORS, ROOT, fit_plain, flagged, minutes, shifted, waves

pytestmark = pytest.mark.filterwarnings("ignore:Filled", "ignore:The training rows seem")
NAMES = ["AutoDetector", "Mahalanobis"]
START, STOP = 400, 800


@cache
def server():
    """Five-minute rows. The traffic wanders about its daily cycle, so its scores follow a step."""
    rng, rows = np.random.default_rng(0), 288 * 16
    day = np.sin(2 * np.pi * np.arange(rows) / 288)
    wander = pd.Series(rng.normal(size=rows)).ewm(span=600).mean().to_numpy()
    x = minutes(
        rows,
        traffic=(1000 + 600 * day) * (1 + wander + rng.normal(0, 0.01, rows)),
        pressure=rng.normal(5, 0.1, rows),
        disk=rng.gamma(2, 1, rows) + 60 * (rng.random(rows) < 0.02),
        setting=20.0,
        wear=np.arange(rows) / 100 + rng.normal(0, 0.1, rows),
    ).set_axis(pd.date_range("2025-01-06", periods=rows, freq="5min"))
    return x[: 288 * 12], x[288 * 12 :]


@cache
def model_of(name, **options):
    return fit_plain(name, server()[0], **options)


def with_fault(sensor, change, start=START, stop=STOP, rows=None):
    rows = (server()[1] if rows is None else rows).copy()
    own = rows[sensor].iloc[start:stop]
    rows.loc[own.index, sensor] = change(own)
    return rows


def deaf(model):
    """A copy whose scores never raise an alarm."""
    fitted = dataclasses.replace(model.fitted(), threshold=1e30)
    return lambda rows, history=None: Report(inference.detect(fitted, rows, history)[0])


GROSS = {
    "out of range": ("traffic", lambda x: x + 4000, "high", 5),
    "collapsed": ("traffic", lambda x: x / 100, "low", 5),
    "held at a burst's level": ("disk", lambda x: x + 58, "high", 40),
    "frozen": ("pressure", lambda x: x.iloc[0], "stuck", 15),
    "missing": ("setting", lambda x: np.nan, "missing", 15),
    "a constant that moves": ("setting", lambda x: x + 0.5, "high", 5),
    "far ahead of its trend": ("wear", lambda x: x + 100, "high", 5),
}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("fault", GROSS)
def test_a_gross_fault_is_one_event_whatever_the_scores(name, fault):
    sensor, change, kind, delay = GROSS[fault]
    report = deaf(model_of(name))(with_fault(sensor, change))
    assert report.flags[START + delay : STOP].all()
    assert not report.flags[:START].any() and not report.flags[STOP + 3 :].any()
    assert report.explain()[["sensor", "kind"]].to_numpy().tolist() == [[sensor, kind]]


@pytest.mark.parametrize("name", DETECTORS)
def test_every_detector_has_them(fitted, name):
    rows = shifted(waves(900, seed=1, start="2025-02-01"), "b", START, STOP, 30)
    flags = deaf(fitted(name))(rows).flags
    assert np.flatnonzero(flags)[[0, -1]] == pytest.approx([START + 4, STOP], abs=3)


@pytest.mark.parametrize("name", NAMES)
def test_healthy_rows_pass_no_limit_however_far_their_trend_has_gone(name):
    rows = server()[1]
    later = rows.assign(wear=rows["wear"] + 7 * 288).set_axis(rows.index + pd.Timedelta("700D"))
    for own in (rows, later, later.to_numpy()):
        with silenced():
            assert not deaf(model_of(name))(own).flags.any()


def test_halved_traffic_stays_in_alarm_until_it_is_back_or_accepted():
    model, rows = (
        fit_plain("AutoDetector", server()[0]),
        with_fault("traffic", lambda x: x / 2, stop=1000),
    )
    report = model.detect(rows)
    assert (report.scores[START:1000] > model.threshold).mean() < 0.9
    assert report.flags[START + 8 : 1000].all() and not report.flags[1064:].any()
    assert len(report.events) == 1
    stream = model.stream()
    stream.update(rows[:900])
    model.accept(rows[START:900])
    assert [list(one.sensors) for one in model.accepted] == [["traffic"]]
    assert not stream.update(rows[900:1000]).flags[20:].any() and not stream.open_events


def test_a_step_in_the_first_row_is_known_from_the_history():
    rows = with_fault("traffic", lambda x: x / 2, 0, None)
    assert deaf(model_of("AutoDetector"))(rows).flags[8:].all()


def test_an_incident_in_training_does_not_widen_the_limits():
    train = with_fault("traffic", lambda x: x / 100, 1000, 1100, server()[0])
    train = with_fault("pressure", lambda x: x + 50, 2000, 2100, train)
    detect = deaf(fit_plain("Mahalanobis", train))
    assert detect(with_fault("pressure", lambda x: x + 2)).flags[START + 5 : STOP].all()


def test_only_the_operator_overrules_a_limit():
    rows = with_fault("pressure", lambda x: x + 3)

    def rows_flagged(rules=None, **told):
        model = fit_plain("AutoDetector", server()[0], **told.pop("options", {}))
        model.threshold = 1e30
        model.alarm_rules = dataclasses.replace(model.alarm_rules, **rules or {})
        for attribute, value in told.items():
            setattr(model, attribute, value)
        return flagged(model, rows, 0, None)

    assert rows_flagged() == rows_flagged(min_change={"pressure": 1}) >= 395
    assert rows_flagged(min_change={"pressure": 4}) == rows_flagged(muted=["pressure"]) == 0
    assert rows_flagged(alarm_rules=AlarmRules()) == rows_flagged(rules={"limits": False}) == 0
    assert rows_flagged(rules={"accept_after": 50}) == 50
    assert rows_flagged(rules={"min_duration": 101}) == rows_flagged() - 100
    assert rows_flagged(options={"direction": {"pressure": "down"}}) == 0
    assert rows_flagged(options={"direction": {"pressure": "up"}}) >= 395


def test_a_drift_is_one_open_event_that_hides_no_later_fault():
    rng = np.random.default_rng(0)
    wander = np.sin(np.arange(12_000) / 1000) ** 2
    x = minutes(12_000, a=wander + rng.normal(0, 0.05, 12_000), b=rng.normal(size=12_000))
    span = np.ptp(x["a"][:3000])
    x = shifted(x, "a", 3000, 11_000, np.minimum(np.linspace(0, 5, 8000), 2) * span)
    rows = shifted(x[3000:], "b", 7000, 7020, 30)
    model = fit_plain("Mahalanobis", x[:3000])
    report = model.detect(rows)
    drift = report.explain().query("kind == 'drift'")
    assert drift["sensor"].tolist() == ["a"]
    event = report.events.loc[drift["event"].iloc[0]]
    assert rows.index[7999] <= event["end"] < rows.index[8064] and report.flags[event["start"]]
    assert not report.flags[6000:7000].any() and report.flags[7001:7020].all()
    assert "b" in [own[0] for own in report.events["sensors"]]
    # A jump to the other side of its range is no part of the drift.
    across = deaf(model)(shifted(rows, "a", 6500, 6800, -4 * span))
    assert across.flags[6505:6800].all() and "low" in across.explain()["kind"].tolist()
    # A later call knows a drift from its history. Without that, the sensor may as well have jumped.
    later = model.detect(rows[6000:6900], history=rows[4000:6000])
    assert later.explain()["kind"].tolist() == ["drift"] and not later.flags.any()
    assert model.detect(rows[6000:6900]).flags[5:].all()


@pytest.mark.parametrize(
    ("version", "name"),
    [(1, "Mahalanobis"), (2, "TCN"), (3, "USAD"), (3, "AutoDetector"), (4, "THOC")],
)
def test_older_files_get_limits_from_what_they_stored(version, name):
    model = keras.saving.load_model(ROOT / f"tests/fixtures/format_{version}/{name}.keras")
    healthy = waves(900, seed=1).assign(c=lambda x: x["c"] / 100 + np.arange(900) / 50)
    with silenced():
        assert not deaf(model)(healthy).flags.any()
        flags = deaf(model)(shifted(healthy, "b", START, STOP, 100)).flags
    assert flags[START + 5 : STOP].all() and not flags[STOP + 3 :].any()


def wandering(rows=3000):
    return minutes(rows, a=np.random.default_rng(0).normal(size=rows).cumsum())


def test_an_older_ensemble_of_defaults_sets_no_range_for_a_sensor_that_wanders():
    model = tsad.models.Ensemble([tsad.models.AutoDetector(network=False)], seed=0)
    model.fit(x := wandering(), verbose=0)
    (limits,) = (weight for weight in model.weights[:9] if weight.name == "sensor_limits")
    limits.assign(np.zeros(limits.shape))  # As when a file lacks them.
    assert not deaf(model)(x + 3 * np.ptp(x["a"])).flags.any()


@pytest.mark.parametrize("name", NAMES)
def test_a_sensor_that_wanders_may_leave_its_range_by_as_much_again(name):
    detect, x = deaf(fit_plain(name, wandering())), wandering()["a"]
    rows = minutes(100, a=x.max() + np.random.default_rng(1).normal(0, 0.5, 100))
    assert not detect(rows + 0.87 * np.ptp(x)).flags.any()
    assert detect(rows + 1.15 * np.ptp(x)).flags[5:].all()


def test_scan_has_them():
    rows = with_fault("traffic", lambda x: x / 100, 3000, 3200, pd.concat(server()))
    report = tsad.scan(rows, verbose=0)
    assert report.flags[3000:3200].all() and report.events["severity"].iloc[0] == "critical"


def plain_loop(excess, needed):
    """An alarm with an on-delay, a deadband and an off-delay."""
    out = back = 0
    on, found = False, []
    for value in excess:
        if not np.isnan(value):
            out, back = (out + 1) * (value > 1), (back + 1) * (value <= 0.5)
        on = out >= needed or (on and back < 5)
        found.append(on and not back)
    return np.array(found)


@given(
    st.lists(
        st.tuples(st.sampled_from([-1, 0.3, 0.7, 2, np.nan]), st.integers(1, 45)),
        min_size=1,
        max_size=4,
    ),
    st.integers(1, 60),
)
def test_the_check_equals_a_plain_loop_however_the_rows_are_cut(stretches, piece):
    own = np.repeat(*zip(*stretches, strict=True))
    # The first sensor is past its touched range, and the second past its sustained one.
    excess = np.where(np.eye(2, dtype=bool), own[:, None, None], -1)
    excess = np.stack([np.full_like(excess, -1), excess], axis=2)
    counts, found = sensor_limits.first_counts(np.zeros((2, 2, 2), bool)), []
    for start in range(0, len(own), piece):
        counts, breached, _ = sensor_limits.check(counts, excess[start : start + piece])
        found += (breached > 0).tolist()
    assert found == np.column_stack([plain_loop(own, 5), plain_loop(own, 40)]).tolist()


def random_fault(rng, sensors):
    """A function of rows and a size, which leaves all but one stretch of one sensor as it is."""
    sensor, start, length = rng.choice(sensors), rng.integers(100, 700), rng.choice([8, 60, 400])
    shape = np.ones(length) if rng.random() < 0.6 else np.linspace(0.2, 1, length)
    change = shape * rng.choice([-1, 1]) * np.ptp(server()[0][sensor])

    def inject(rows, size):
        return shifted(rows, sensor, start, start + length, size * change)

    return inject, sensor, slice(start, start + length)


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_a_flagged_fault_stays_flagged_if_it_is_larger_or_not_alone(name, seed):
    model, rng, sensors = (
        model_of(name),
        np.random.default_rng(seed),
        ["traffic", "pressure", "disk", "wear"],
    )
    inject, sensor, own = random_fault(rng, sensors)
    size, rows = rng.choice([0.3, 0.7, 1.5, 4]), server()[1]
    other = random_fault(rng, [x for x in sensors if x != sensor])[0]
    alone = model.detect(inject(rows, size)).flags[own].mean()
    larger = model.detect(inject(rows, size * rng.choice([2, 10, 1000]))).flags[own].mean()
    joined = model.detect(other(inject(rows, size), rng.choice([1, 50]))).flags[own].mean()
    # The exact rows may differ: an alarm can begin or end a few rows apart.
    assert min(larger, joined) >= 0.75 * alone


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(7, 300))
def test_a_stream_equals_detect_and_a_flag_is_a_score_above_its_limit(name, seed, piece):
    model, rng = model_of(name), np.random.default_rng(seed)
    rows = shifted(server()[1], "pressure", 0, 1152, np.linspace(0, 0.4, 1152))
    rows = with_fault("traffic", lambda x: x / 2, *np.sort(rng.integers(0, 1152, 2)), rows)
    for _ in range(3):
        rows = random_fault(rng, ["traffic", "disk", "wear"])[0](rows, rng.choice([0.5, 3, np.nan]))
    rows = shifted(rows, "setting", 1000, 1020, 1)
    whole, stream, reports = model.detect(rows), model.stream(), []
    for at in range(0, len(rows), piece):
        reports.append(stream.update(rows[at : at + piece]))
        stream = model.stream().set_state(json.loads(json.dumps(stream.get_state())))
    assert pd.concat(x.flags for x in reports).equals(whole.flags)
    np.testing.assert_allclose(pd.concat(x.limit for x in reports), whole.limit, 1e-2, 1e-6)
    events = pd.concat(x.events for x in reports if len(x.events)).groupby("id").last()
    columns = ["start", "end", "severity"]
    assert events[columns].to_numpy().tolist() == whole.events[columns].to_numpy().tolist()
    assert (whole.scores > whole.limit).tolist() == whole.flags.tolist()


def test_a_fault_does_not_turn_a_slight_offset_from_a_trend_into_a_drift():
    rng, rows = np.random.default_rng(0), np.arange(14_000)
    x = minutes(14_000, wear=rows / 500 + rng.normal(0, 0.2, 14_000), b=rng.normal(size=14_000))
    model = fit_plain("AutoDetector", x[:6000])
    later = shifted(x[6000:], "wear", 0, 8000, np.linspace(0, 0.2, 8000))
    report = model.detect(shifted(later, "wear", 7000, 7030, 1.2))
    assert "drift" not in report.explain()["kind"].tolist()
    assert report.flags[7002:7030].all() and not report.flags[7050:].any()


def test_the_limit_is_the_threshold_on_calm_rows_and_0_where_a_sensor_holds_the_alarm():
    model = model_of("AutoDetector")
    report = model.detect(with_fault("traffic", lambda x: x / 2))
    assert report.limit[:50].eq(model.threshold).all() and report.limit.index.equals(
        report.flags.index
    )
    assert report.limit[START:STOP].min() == 0
    drawn = report.plot().axes[-3].lines[-1].get_ydata()
    assert 0 < drawn.min() < report.scores[START:STOP].min() and drawn.max() >= model.threshold


@pytest.mark.parametrize("name", NAMES)
def test_a_sensor_that_rests_at_its_lowest_level_has_not_collapsed(name):
    pulses = np.random.default_rng(0).random((4000, 10)) < 0.05
    assert not deaf(fit_plain(name, 1.0 * pulses[:3000]))(1.0 * pulses[3000:]).flags.any()


@pytest.mark.parametrize("depth", [1, 2])
def test_an_ensemble_keeps_to_the_direction_and_the_inputs_of_its_members(depth):
    rng = np.random.default_rng(0)
    load = np.repeat(rng.uniform(40, 60, 150), 20)
    load[2300:2600] = rng.normal(100, 0.1, 300)
    x = minutes(
        3000, load=load, heat=load / 2 + rng.normal(0, 0.2, 3000), fan=rng.normal(10, 1, 3000)
    )

    def detector(**options):
        model = tsad.models.AutoDetector(network=False, **options)
        for _ in range(depth):
            model = tsad.models.Ensemble([model], seed=0)
        model.fit(x[:2000], verbose=0)
        return deaf(model)

    assert detector()(x[2000:]).flags[310:600].all()
    detect = detector(inputs=["load"])
    assert not detect(x[2000:]).flags.any()
    assert detect(shifted(x[2000:], "fan", 700, 800, 50)).flags[705:800].all()
    detect = detector(direction="down")
    assert not detect(x[2000:]).flags.any()
    assert detect(shifted(x[2000:], "fan", 700, 800, -50)).flags[705:800].all()


@pytest.mark.parametrize("name", NAMES)
def test_a_standby_pump_that_ran_once_may_rest(name):
    rows = waves(5000).assign(standby=0.0)
    rows.iloc[2000:2300, 3] = np.random.default_rng(0).normal(5, 0.1, 300)
    assert not fit_plain(name, rows[:4000]).detect(rows[4000:]).flags.any()


@pytest.mark.parametrize(("earlier_rest", "flicker"), [(0, 1e-3), (300, 0)])
def test_neither_flicker_nor_a_freeze_in_training_hides_a_freeze(earlier_rest, flicker):
    rng = np.random.default_rng(0)
    values = rng.normal(size=5000)
    values[1000 : 1000 + earlier_rest] = 0.1
    values[4300:4500] = rng.normal(0.1, flicker, 200)
    report = deaf(fit_plain("Mahalanobis", values[:4000]))(values[4000:])
    assert report.flags[355:500].all() and not report.flags[:300].any()


def test_among_many_sensors_a_command_may_pause():
    values = np.random.default_rng(0).normal(size=(6000, 12))
    values[:, 0] = np.minimum(np.arange(6000), 4000) // 200 % 2
    assert not deaf(fit_plain("Mahalanobis", values[:4000]))(values[4000:]).flags.any()


def test_a_sensor_that_is_dead_throughout_its_history_has_not_drifted():
    rng = np.random.default_rng(0)
    rows = minutes(6000, flow=100 + 70 * np.sin(np.arange(6000) / 10) + rng.normal(size=6000))
    rows[4000:] = rng.uniform(1.5, 2, (2000, 1))
    report = deaf(fit_plain("Mahalanobis", rows[:2000]))(rows[5500:], rows[4500:5500])
    assert report.explain()["kind"].tolist() == ["low"] and report.flags.all()


def test_a_step_back_to_about_nominal_is_not_held():
    earlier = np.full(holding.EARLIER_ROWS, 0.9)
    for level, held in (-0.3, False), (2.1, True):
        levels = np.full(20, level)
        (hold := holding.Hold(0)).latch(earlier, levels, levels, stationary=False)
        assert bool(hold.rows) == held
