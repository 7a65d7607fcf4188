"""Thresholds, alarm rules, drift and dirty training data."""

import dataclasses

import keras
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_tsad import datasets, metrics, models
from keras_tsad._alarms.policy import AlarmPolicy, Levels
from keras_tsad._alarms.rules import AlarmState, raise_alarms
from keras_tsad._alarms.sensor_limits import SensorLimits
from keras_tsad._alarms.signals import Signals
from keras_tsad._series.traits import without_spikes
from keras_tsad.thresholds import AlarmRules, false_alarm_threshold
from tests.more_scenarios import SCENARIOS
from tests.scenarios import judge
from tests.support import DETECTORS, faulty, fit_plain, small, waves


@pytest.mark.parametrize(("rows", "smoothing"), [(300, 1), (300, 32), (3000, 32)])
def test_few_correlated_scores_rarely_give_too_low_a_threshold(rows, smoothing):
    rng = np.random.default_rng(0)

    def scores(count):
        return np.convolve(rng.chisquare(2, count), np.ones(smoothing), "valid")

    future = scores(300_000)
    thresholds = np.array([false_alarm_threshold(scores(rows), 1e-3) for _ in range(60)])
    assert np.mean([(future > level).mean() > 3e-3 for level in thresholds]) <= 0.05
    assert np.median(thresholds) < 2 * np.quantile(future, 0.999)


def test_a_heavy_tail_is_followed():
    rng = np.random.default_rng(0)
    assert (rng.pareto(4, 10**6) > false_alarm_threshold(rng.pareto(4, 5000), 1e-4)).mean() < 3e-4


@given(st.lists(st.floats(0, 1e6), min_size=1, max_size=60))
def test_a_lower_rate_never_lowers_the_threshold(scores):
    loose, tight = (false_alarm_threshold(scores, rate) for rate in (0.05, 1e-4))
    assert np.median(scores) < loose <= tight < np.inf


@pytest.mark.parametrize("name", DETECTORS)
def test_fresh_normal_rows_are_rarely_flagged(fitted, name):
    assert fitted(name).detect(waves(20_000, seed=7)).flags.mean() <= 3e-3


def test_calibrate(baseline):
    normal, (series, labels) = waves(20_000, seed=3), faulty()
    assert baseline.calibrate(normal, false_alarm_rate=0.05) == baseline.threshold
    assert baseline.detect(waves(20_000, seed=4)).flags.mean() == pytest.approx(0.05, abs=0.01)
    baseline.calibrate(series, labels=labels, beta=0.1)
    report = baseline.detect(series)
    best = metrics.best_f1(labels, report.scores, 0.1)
    assert metrics.f_beta(labels, report.flags, 0.1) == pytest.approx(best)
    with pytest.raises(ValueError, match="either"):
        baseline.calibrate(series, labels=labels, false_alarm_rate=0.1)
    with pytest.raises(ValueError, match="`labels` has 2 rows"):
        baseline.calibrate(series, labels=[0, 1])


def policy_of(threshold, rules, levels, context, stationary):
    """For sensors that are `stationary` or not. Their limits are otherwise all 0."""
    limits = SensorLimits.from_table(np.zeros((11, len(stationary))))._replace(
        stationary=np.array(stationary)
    )
    return AlarmPolicy(threshold, rules, Levels(*levels), context, limits)


def alarms(state, scores, labels, rules, present=None, levels=(0, 0, 0, 1), stationary=False):
    """With a threshold of 2 and a context of 30."""
    given = {"scores": scores, "contributions": scores[:, None]}
    given |= {} if present is None else {"present": present}
    signals = dataclasses.replace(Signals.blank(len(scores), 1), **given)
    state, found = raise_alarms(
        state, signals, labels, policy_of(2, rules, levels, 30, [stationary])
    )
    assert np.array_equal(scores > found.limits, found.flags)
    return state, found.flags, found.events


def row_by_row(scores, threshold, rules):
    flags, events, streak, on = [], [], 0, False
    for row, score in enumerate(scores):
        limit = max(threshold, rules.fade * max(scores[max(row - 99, 0) : row + 1]))
        if rules.accept_after and row + 1 >= rules.accept_after:
            limit = max(limit, 3 * min(scores[row + 1 - rules.accept_after : row + 1]))
        streak = streak + 1 if score > limit else 0
        on = streak >= rules.min_duration or (on and score > limit * (1 - rules.hysteresis))
        flags.append(on)
        if on and events and row - events[-1][1] - 1 <= rules.merge_gap:
            events[-1][1] = row
        elif on:
            events.append([row, row])
    return flags, events


@given(
    st.lists(st.integers(0, 4), min_size=1, max_size=40),
    st.builds(
        AlarmRules,
        st.integers(1, 3),
        st.sampled_from([0, 0.6]),
        st.integers(0, 3),
        st.sampled_from([None, 2, 3]),
        st.sampled_from([0, 0.8]),
    ),
    st.integers(1, 40),
)
def test_rules_equal_a_plain_loop_however_the_rows_are_cut(scores, rules, piece):
    state, flags, events = AlarmState(), [], {}
    for start in range(0, len(scores), piece):
        part = np.array(scores[start : start + piece], float)
        state, new, touched = alarms(state, part, range(start, 99), rules)
        flags += new.tolist()
        events |= {event.start: event for event in touched}
    assert (flags, [[e.start, e.end] for e in events.values()]) == row_by_row(scores, 2, rules)
    assert all(e.peak == e.start + np.argmax(scores[e.start : e.end + 1]) for e in events.values())


@pytest.mark.parametrize("piece", [1, 7, 150])
def test_fade_looks_back_a_hundred_rows(piece):
    scores, state, flags = np.r_[100.0, np.full(149, 5.0)], AlarmState(), []
    for start in range(0, 150, piece):
        part, labels = scores[start : start + piece], range(start, 150)
        state, new, _ = alarms(state, part, labels, AlarmRules(fade=0.1))
        flags += new.tolist()
    assert flags == [True] + [False] * 99 + [True] * 50


@given(st.integers(0, 99), st.integers(1, 200))
def test_follow_and_release_do_not_depend_on_how_the_rows_are_cut(seed, piece):
    rng, rules = np.random.default_rng(seed), AlarmRules(follow=True, release=True)
    scores = rng.exponential(np.linspace(0.3, 2, 700))
    present, levels = rng.exponential(0.6, 700), (0.6, 0.2, 2.0, 1)
    whole = alarms(AlarmState(), scores, range(700), rules, present, levels)[1]
    state, flags = AlarmState(), []
    for start in range(0, 700, piece):
        own = slice(start, start + piece)
        state, new, _ = alarms(state, scores[own], range(start, 700), rules, present[own], levels)
        flags += new.tolist()
    assert flags == whole.tolist()
    assert 0 < whole.sum() < np.sum(scores > 2)


@pytest.mark.parametrize("stationary", [False, True])
def test_the_limit_follows_only_a_slow_rise_and_only_on_restless_data(stationary):
    def late_flags(scores):
        rules, levels = AlarmRules(follow=True), (0.6, 0, 0, 1)
        found = alarms(
            AlarmState(), scores, range(3000), rules, levels=levels, stationary=stationary
        )
        return found[1][-1000:].mean()

    assert late_flags(np.linspace(0.5, 5, 3000)) == stationary
    assert late_flags(np.r_[np.full(500, 0.5), np.full(2500, 5.0)]) == 1
    assert late_flags(np.geomspace(0.5, 5000, 3000)) == 1


def test_recurring_alarms_never_raise_the_limit():
    scores = np.where(np.arange(1600) % 32 >= 28, 2.1, 0.3)
    found = alarms(
        AlarmState(), scores, range(1600), AlarmRules(follow=True), levels=(0.6, 0, 0, 1)
    )
    assert len(found[2]) == 50


@pytest.mark.parametrize(("sensor", "flagged"), [(0, False), (1, True)])
def test_the_limit_of_a_restless_sensor_is_not_that_of_a_calm_one(sensor, flagged):
    # The limit of the first sensor rises to 3, and with it that of all together.
    each = np.column_stack([np.minimum(np.linspace(0.2, 2, 3000), 1.5), np.full(3000, 0.1)])
    each[2900:2903, sensor] = 2.5
    given = {"scores": each.max(axis=1), "contributions": each, "sensor_scores": each}
    signals = dataclasses.replace(Signals.blank(3000, 2), **given)
    policy = policy_of(1, AlarmRules(follow=True), (0.25, 0, 0, 1), 100, [False, True])
    flags = raise_alarms(AlarmState(), signals, range(3000), policy)[1].flags
    assert np.flatnonzero(flags).tolist() == [2900, 2901, 2902] * flagged


@pytest.mark.parametrize(("of_the_other", "drifts"), [(0.1, True), (100, False)])
def test_a_slight_offset_is_a_drift_only_if_its_high_score_is_no_spillover(of_the_other, drifts):
    each, offsets = np.full((1000, 2), 0.1), np.zeros((1000, 2))
    each[500:600], offsets[:, 0] = (
        (3, of_the_other),
        np.random.default_rng(0).normal(0.2, 0.1, 1000),
    )
    given = {"scores": each.max(axis=1), "contributions": each, "sensor_scores": each}
    signals = dataclasses.replace(Signals.blank(1000, 2), offsets=offsets, **given)
    policy = policy_of(1, AlarmRules(limits=True), (0.25, 0, 0, 1), 100, [True, True])
    assert raise_alarms(AlarmState(), signals, range(1000), policy)[1].flags[600:].any() == drifts


@pytest.mark.parametrize("name", ["Mahalanobis", "Ensemble", "AutoDetector"])
def test_the_rate_that_is_asked_for_is_met_within_a_factor_of_three(name):
    model = getattr(models, name)(false_alarm_rate=0.01, seed=0)
    model.fit(waves(8000).to_numpy(), epochs=2, verbose=0)
    assert 0.01 / 3 < model.detect(waves(40_000, seed=1).to_numpy()).flags.mean() < 0.03


@pytest.mark.parametrize("name", ["Mahalanobis", "Ensemble", "AutoDetector"])
def test_an_incident_in_training_is_named_and_does_not_blind(name):
    train, (series, _) = waves(1500), faulty()
    train.iloc[1400:1406, 1] += 500
    model = small(name)
    with pytest.warns(UserWarning, match="incident.*2025-01-01 23:2"):
        model.fit(train, epochs=2, verbose=0)
    assert model.detect(series).flags[150:160].all()


@pytest.mark.parametrize("name", ["Mahalanobis", "AutoDetector"])
def test_the_advice_for_incidents_that_are_harmless_works(name):
    x = waves(3000)
    x.iloc[[*range(500, 510), *range(2000, 2010)], 0] += 15
    with pytest.warns(UserWarning, match="incident") as caught:
        model = fit_plain(name, x)
    assert len(model.detect(x).events) == 2
    start, end = x.index[[500, 509]]
    exec(str(caught[0].message).split("`")[1], {"model": model, "x": x, "start": start, "end": end})
    assert model.detect(x).events.empty


@pytest.mark.filterwarnings("ignore:Filled")
@pytest.mark.parametrize(
    "name",
    ["recovery", "second_fault", "lasting_fault", "stuck_sensor", "goes_missing", "gap_in_time"],
)
def test_everyday_situations_for_a_plain_detector(name):
    case, model = (
        SCENARIOS[name](np.random.default_rng(0)),
        models.Mahalanobis(false_alarm_rate=1e-5),
    )
    model.fit(case.train, verbose=0)
    passed, why = judge(case, model.detect(case.test, case.train).flags)
    assert passed, why


def test_a_threshold_set_by_hand_is_taken_at_its_word(baseline):
    baseline.threshold = 20
    report = baseline.detect(faulty()[0])
    assert report.flags.equals((report.scores > 20).rename("flag"))


def test_rules_and_threshold_are_saved(baseline, tmp_path):
    baseline.alarm_rules, baseline.threshold = AlarmRules(3, 0.5, 7), 50
    baseline.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert (loaded.alarm_rules, loaded.threshold) == (AlarmRules(3, 0.5, 7), 50)
    assert loaded.detect(faulty()[0].to_numpy()).events["start"].tolist() == [152]


@pytest.fixture(scope="module")
def plant_like():
    """A default ensemble on a warming sensor, two that agree, and one that is only noise."""
    rng = np.random.default_rng(0)
    shared = np.convolve(rng.normal(size=6004), np.ones(5), "valid")
    series = pd.DataFrame(
        rng.normal(0, 0.1, (6000, 4)), columns=["warming", "left", "right", "hum"]
    )
    series += np.column_stack([np.arange(6000) / 500, shared, shared, 0 * shared])
    model = models.Ensemble(seed=0)
    model.fit(series[:2000], verbose=0)
    return model, series[2000:]


def test_drift_is_quiet_but_a_level_shift_is_reported(plant_like):
    model, later = plant_like
    assert model.detect(later).flags.mean() < 0.005
    shifted = later.copy()
    shifted.loc[4000:, "warming"] += 1.5
    report = model.detect(shifted)
    assert report.flags.loc[4000:4010].any()
    assert report.flags.loc[4300:].mean() < 0.01
    assert report.events.sort_values("peak_score")["sensors"].iloc[-1][0] == "warming"


def test_drift_that_training_never_showed_stays_an_alarm(plant_like):
    model, later = plant_like
    flags = model.detect(later.assign(hum=later["hum"] + np.arange(4000) / 500)).flags
    assert flags[:800].any()
    assert flags[-1500:].all()


def test_a_broken_correlation_puts_both_sensors_on_top(plant_like):
    model, later = plant_like
    broken = later.copy()
    broken.loc[4000:4060, "right"] = later.loc[3000:3060, "right"].to_numpy()
    event = model.detect(broken).events.sort_values("peak_score").iloc[-1]
    assert 4000 <= event["start"] <= 4010
    assert set(event["sensors"][:2]) == {"left", "right"}


@pytest.mark.filterwarnings("ignore:The training rows seem")
def test_spikes_in_the_training_rows_cost_little():
    plant, rng = datasets.make_plant(), np.random.default_rng(0)
    dirty = plant.train.copy()
    dirty.iloc[rng.choice(4000, 40, replace=False)] += (
        30 * rng.choice([-1, 1], (40, 6)) * dirty.std().to_numpy()
    )

    def quality(train, **settings):
        model = models.Mahalanobis(**settings)
        model.fit(train, verbose=0)
        return metrics.vus_pr(plant.labels, model.score(plant.test))

    assert quality(dirty, despike=False) < 0.9 * quality(plant.train) < quality(dirty)


def test_a_sensors_habitual_bursts_are_learned_and_glitches_are_not():
    rng = np.random.default_rng(0)
    rows, bursts = rng.normal(size=(4000, 9)), np.arange(50, 4000, 100)
    rows[bursts, 0] += np.geomspace(15, 300, len(bursts))
    rows[777, 1] += 80
    rows[1234] += 80
    cleaned = without_spikes(rows)
    assert np.flatnonzero((cleaned != rows).any(axis=1)).tolist() == [777, 1234]
    assert np.abs(cleaned[[777, 1234]]).max() < 4


def test_the_ensemble_does_not_blame_a_sensor_for_its_usual_noise():
    rng = np.random.default_rng(0)
    rows = np.sin(np.arange(1500)[:, None] / 3 + [0, 1, 2]) + rng.normal(0, 0.01, (1500, 3))
    rows[:, 0] = rng.normal(size=1500)
    member = models.NearestWindow(8, memory_size=64)
    model = models.Ensemble([member])
    model.fit(rows[:1000], verbose=0)

    def share_of_noise(detector):
        blame = detector.detect(rows[1000:]).contributions.sum(axis=0)
        return blame[0] / blame.sum()

    assert share_of_noise(model) < 0.9 * share_of_noise(member)
    ratios = (model.score(rows)[200:] / member.score(rows)[200:]).astype(float)
    assert ratios.std() < 1e-4 * ratios.mean()


def test_among_many_sensors_only_a_rare_command_may_fall_silent():
    rng = np.random.default_rng(0)
    rows = np.hstack([rng.normal(size=(4000, 2)), rng.random((4000, 10)) < [0.003] + [0.05] * 9])
    model = models.Mahalanobis(false_alarm_rate=1e-6)
    model.fit(rows[:3000], verbose=0)
    for sensor, watched in ((0, True), (2, False), (5, True)):
        later = rows[3000:].copy()
        later[:, sensor] = 0
        assert model.detect(later).flags[400:].all() == watched


@pytest.mark.filterwarnings("ignore:The training rows seem")
def test_usad_leaves_the_same_incidents_out_at_every_alpha():
    rows = np.random.default_rng(0).normal(size=(3000, 3))
    rows[1000:1030, 0] += 100
    model = models.USAD(seed=0)
    model.fit(rows, epochs=1, steps_per_epoch=2, verbose=0)
    for model.alpha in (0.5, 0, 1):
        flags = model.detect(rows).flags
        assert flags[1000:1030].all() and flags[1200:].mean() < 0.01
