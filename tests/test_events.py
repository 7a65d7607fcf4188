"""Each fault has its own event, with a severity and an explanation that makes sense."""

import dataclasses
import json

import keras
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.scenarios import pump
from tests.steering_scenarios import coupled
from tests.support import DETECTORS, ROOT, fit_plain, waves

pytestmark = pytest.mark.filterwarnings("ignore:Filled")
SEED = 0


def fitted_to(rows, name="AutoDetector"):
    train, test = rows
    return fit_plain(name, train), test


@pytest.fixture(scope="module")
def plant():
    return fitted_to(pump(np.random.default_rng(SEED)))


@pytest.fixture(scope="module")
def twelve():
    return fitted_to(coupled(np.random.default_rng(SEED), 12))


def spans(report):
    """Of each event of more than a few rows: its first sensor, first row and last row."""
    rows = report.flags.index.get_loc
    found = [(e.sensors[0], rows(e.start), rows(e.end)) for e in report.events.itertuples()]
    return [span for span in found if span[2] - span[1] > 5]


def assert_spans(report, *wanted, late=4, tail=12):
    found = spans(report)
    assert [name for name, *_ in found] == [name for name, *_ in wanted], found
    for (_, start, end), (_, first, last) in zip(found, wanted, strict=True):
        assert -late <= start - first <= late and -late <= end - last <= tail, found


@pytest.mark.parametrize("hindsight", [False, True])
def test_a_fault_within_another_opens_and_closes_by_itself(plant, hindsight):
    model, rows = plant[0], plant[1].copy()
    rows.iloc[300:900, 1] += 8
    rows.iloc[500:540, 2] += 1.5
    rows.iloc[800:1100, 0] -= 9
    report = model.detect(rows, hindsight=hindsight)
    assert_spans(report, ("temperature", 300, 899), ("pressure", 500, 539), ("flow", 800, 1099))
    assert report.explain()["sensor"].tolist() == ["temperature", "pressure", "flow"]
    assert report.events["id"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("name", DETECTORS)
def test_every_detector_gives_a_second_fault_its_own_event(fitted, name):
    rows = waves(900, seed=SEED + 1, start="2025-02-01")
    rows.iloc[300:, 0] = np.nan
    rows.iloc[600:620, 1] += 60
    events = fitted(name).detect(rows).events
    opened = events[events["start"].between(rows.index[600], rows.index[603])]
    assert [own[0] for own in opened["sensors"]] == ["b"]
    assert opened["end"].iloc[0] < rows.index[700]
    assert events["end"].max() == rows.index[-1] and len(events) <= 3


def test_spillover_is_no_second_fault_and_hides_none(twelve):
    model, rows = twelve[0], twelve[1].copy()
    rows.iloc[300:, 1] += 10
    rows.iloc[1000:1040, 5] -= 6
    assert_spans(model.detect(rows), ("b", 300, 1999), ("f", 1000, 1039))


@pytest.mark.parametrize("course", ["at once", "one by one", "ramp", "lulls", "outage"])
def test_one_fault_in_ten_sensors_is_one_event(twelve, course):
    model, rows = twelve[0], twelve[1].copy()
    size = np.zeros((len(rows), 1))
    size[500:800] = np.linspace(0, 3, 300)[:, None] if course == "ramp" else 1
    for start in range(560, 780, 70) if course == "lulls" else ():
        size[start : start + 15] = 0
    for number, gain in enumerate([4, -6, 9, 3, -12, 5, -3, 7, 15, -4]):
        rows.iloc[:, number] += gain * np.roll(size[:, 0], 8 * number * (course == "one by one"))
    if course == "outage":
        rows.iloc[500:800, :10] = np.nan
    events = model.detect(rows).events
    during = events[events["start"].between(rows.index[490], rows.index[900])]
    assert len(during) == 1 and set(during["sensors"].iloc[0][-2:]) == {"k", "l"}


def test_a_sensor_that_has_recovered_can_have_a_fault_of_its_own(plant):
    model, rows = plant[0], plant[1].copy()
    rows.iloc[300:, 1] += 8
    rows.iloc[[*range(300, 330), *range(900, 930)], 2] += 1.5
    assert_spans(model.detect(rows), ("temperature", 300, 2015), ("pressure", 900, 929))


def test_a_sensor_that_grows_noisy_is_flagged_and_hides_no_other(plant):
    model, rows = plant[0], plant[1].copy()
    rows["flow"] += np.random.default_rng(SEED).normal(0, np.linspace(0, 3, len(rows)))
    rows.iloc[1800:1900, 2] += 0.8
    report = model.detect(rows)
    assert report.flags[1600:1800].mean() > 0.5 and report.flags[1805:1900].all()
    assert "pressure" in [own[0] for own in report.events["sensors"]]


def test_an_older_file_keeps_one_event_for_all_sensors_until_it_is_told():
    model = keras.saving.load_model(ROOT / "tests/fixtures/format_3/Mahalanobis.keras")
    rows = waves(600, seed=1).assign(c=lambda x: x["c"] / 100 + np.arange(600) / 50)
    rows.iloc[200:, 0] += 3
    rows.iloc[400:420, 1] += 200
    assert len(model.detect(rows).events) == 1
    model.alarm_rules = dataclasses.replace(model.alarm_rules, by_sensor=True)
    assert [own[0] == "b" for own in model.detect(rows).events["sensors"]] == [False, True]


@settings(max_examples=8)
@given(st.integers(0, 99), st.lists(st.integers(1, 150), min_size=1, max_size=5))
def test_a_stream_has_the_events_of_detect_however_it_is_cut_and_restarted(plant, seed, pieces):
    (model, rows), rng = plant, np.random.default_rng(seed)
    rows, rules = rows[:700].copy(), model.alarm_rules
    rows.iloc[40:52, 0] += 15
    for _ in range(6):
        start, sensor = rng.integers(100, 650), rng.integers(3)
        change = rng.choice([np.nan, 15, 15, -4])
        rows.iloc[start : start + rng.choice([12, 40, 200]), sensor] += change
    try:
        model.alarm_rules = dataclasses.replace(rules, accept_after=[None, 60][seed % 2])
        model.dismiss(rows, rows.index[40], rows.index[51])
        whole, stream, flags, events, at = model.detect(rows), model.stream(), [], {}, 0
        while at < len(rows):
            count = pieces[len(flags) % len(pieces)] + 10 * (len(pieces) == 1)
            report, at = stream.update(rows[at : at + count]), at + count
            flags.append(report.flags)
            events |= {event["id"]: event for event in report.events.to_dict("records")}
            assert all(event == events[event["id"]] for event in stream.open_events)
            stream = model.stream().set_state(json.loads(json.dumps(stream.get_state())))
    finally:
        model.alarm_rules, model.dismissed = rules, []
    assert pd.concat(flags).equals(whole.flags) and len(events) > 1
    pd.testing.assert_frame_equal(pd.DataFrame(events.values()), whole.events, rtol=1e-4)


def test_open_events_are_listed_oldest_first(plant):
    model, rows = plant[0], plant[1][:500].copy()
    rows.iloc[300:, 1] += 8
    rows.iloc[400:430, 2] += 1.5
    stream = model.stream()
    stream.update(rows[:420])
    assert [event["sensors"][0] for event in stream.open_events] == ["temperature", "pressure"]
    assert stream.open_event == stream.open_events[0]
    assert len(stream.update(rows[420:]).events) == 2
    assert [event["sensors"][0] for event in stream.open_events] == ["temperature"]


def test_severity_duration_and_the_distance_from_the_band(plant):
    model, rows = plant[0], plant[1][:1000].copy()
    rows.iloc[200:230, 2] += 0.5
    rows.iloc[500:530, 2] -= 3
    rows.iloc[800, 2] += 3
    report = model.detect(rows)
    events, lines = report.events, report.explain()
    assert events["severity"].tolist() == ["warning", "critical", "warning"]
    assert (events["duration"] == events["end"] - events["start"] + pd.Timedelta("5min")).all()
    below = (rows - report.lower)["pressure"][500:530].min()
    assert lines["beyond_band"][1] == pytest.approx(below) and lines["duration"].equals(
        events["duration"]
    )
    assert f"{-below:.3g} below its band" in str(report) and "2 h 30 min" in str(report)


def test_without_a_band_the_training_range_decides_the_severity(baseline):
    rows = waves(600, seed=1).to_numpy().copy()
    rows[200:220, 1] += 4
    rows[400:420, 1] += 40
    events = baseline.detect(rows).events
    assert events["severity"].tolist() == ["warning", "critical"]
    assert (events["duration"] == events["end"] - events["start"] + 1).all()


def test_the_cause_is_named_and_not_the_sensors_that_it_disagrees_with(twelve):
    model, rows = twelve[0], twelve[1][:900].copy()
    rows.iloc[500:540, [2, 7]] += [30, -5]
    report = model.detect(rows)
    assert report.events["sensors"].iloc[-1][:2] == ["c", "h"]


@pytest.mark.filterwarnings("ignore:The training rows seem")
def test_a_broken_relation_names_its_two_sensors_and_no_other():
    rng = np.random.default_rng(3)
    sources = pd.DataFrame(rng.normal(size=(5000, 7))).ewm(span=8).mean().to_numpy()
    rows = sources[:, [0, *range(7)]] + rng.normal(0, 0.03, (5000, 8))
    rows[4000:4060, 1] = rows[1000:1060, 1]
    report = fit_plain("AutoDetector", rows[:3000]).detect(rows[3000:])
    assert set(report.explain()["sensor"]) == set(report.events["sensors"][0][:2]) == {0, 1}


def test_explanations_make_sense():
    rng, (train, test) = np.random.default_rng(SEED), pump(np.random.default_rng(SEED))
    for rows in (train, test):
        rows["snow"] = np.repeat(rng.random(len(rows) // 8) < 0.02, 8) * 0.5
        rows["job"] = 40.0 * (np.arange(len(rows)) % 24 == 0)
    test.iloc[200:260, 3] = 6
    test.iloc[600:800, 4] = 0
    test.iloc[1200:1300, 2] = 5
    report = fit_plain("AutoDetector", train).detect(test)
    lines, text = report.explain(), report.to_string()
    assert set(lines.query("sensor == 'snow'")["kind"]) == {"high"}
    assert "pressure stuck at 5" in text and "job" in text
    assert not np.isclose(lines["observed"], lines["expected"], rtol=1e-3).any()
