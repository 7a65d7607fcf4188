"""Rows at another sampling step than that of training."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_tsad._series.sampling import StepTracker, Timing
from tests.support import assert_same, beats, fit_plain, station, waves

MINUTES = Timing(step=60, regular=True, gap=90, tolerance=210, phase=0, start=0, span=6e4)


@pytest.mark.parametrize("name", ["AutoDetector", "Mahalanobis", "NearestWindow"])
@pytest.mark.parametrize(("trained", "given"), [(1, 2), (1, 5), (2, 3), (4, 1), (1, 100)])
def test_a_fault_is_found_with_one_warning_that_names_both_steps(name, trained, given):
    rows = np.random.default_rng(0).normal(size=(3000 * trained + 600 * given, 2))
    series = pd.DataFrame(rows, pd.date_range("2025-01-01", periods=len(rows), freq="min"))
    model = fit_plain(name, series[: 3000 * trained : trained])
    test = series[3000 * trained :: given].copy()
    test.iloc[500:530, 0] += 12
    steps = [str(pd.Timedelta(minutes=n)).removeprefix("0 days ") for n in (given, trained)]
    for hindsight in (False, True):
        with pytest.warns(UserWarning, match="{} apart.*were {} apart".format(*steps)) as caught:
            report = model.detect(test, hindsight=hindsight)
        assert len(caught) == 1 and len(report.gaps) <= 7
        assert report.flags[500:530].mean() > 0.8 and report.flags[120:380].mean() < 0.02


@pytest.mark.filterwarnings("ignore:Rows of")
@pytest.mark.parametrize(("trained", "given"), [(1, 2), (2, 1), (2, 3)])
def test_shapes_keep_their_length_in_time(trained, given):
    series = beats(9000)
    model, test = fit_plain("AutoDetector", series[:6000:trained]), series[6000:].copy()
    test.iloc[2040:2160] = test.to_numpy()[2040:2160][::-1]
    flags = model.detect(test[::given]).flags
    assert flags[2040 // given : 2280 // given].any() and not flags[120 : 2000 // given].any()


@pytest.mark.filterwarnings("ignore:Rows of")
def test_a_meter_keeps_its_rate():
    series = station(start="2025-05-01")
    model = fit_plain("AutoDetector", series[:1344])
    report = model.detect(series[1344::4])
    assert not report.flags.any()
    assert (report.expected - series[1344::4])["energy"][10:].abs().max() < 2


@pytest.mark.parametrize("name", ["AutoDetector", "Mahalanobis"])
def test_a_stream_follows_changes_of_step_as_detect_does(name):
    series = station(days=40, start="2025-05-01")[["load", "pressure"]]
    model = fit_plain(name, series[:1344:2])
    stretches = [series[1344:1700:2], series[1700:2900:10], series[2900:3200], series[3200::2]]
    test = pd.concat(stretches)
    with pytest.warns(UserWarning, match="apart"):
        expected = model.score(test)
    stream, scores = model.stream(), []
    with pytest.warns(UserWarning, match="apart"):  # noqa: PT031
        for start, stop in itertools.pairwise([0, *range(175, 190), 250, 302, 310, 450, 602, 900]):
            scores.append(stream.update(test[start:stop]).scores)
            stream = model.stream().set_state(json.loads(json.dumps(stream.get_state())))
    assert_same(pd.concat(scores), expected[:900], 1e-3)


@pytest.mark.filterwarnings("ignore:Rows of")
def test_finer_rows_meet_a_sharp_daily_job_on_the_grid_and_a_spike_off_it_counts():
    index = pd.date_range("2025-01-06", periods=1440 * 9, freq="min")
    rng = np.random.default_rng(0)
    series = pd.Series(rng.normal(10, 1, len(index)) + 30 * (index.hour == 6), index)
    model, test = fit_plain("AutoDetector", series[: 1440 * 7 : 10]), series[1440 * 7 :].copy()
    test.iloc[2003] += 100
    assert np.flatnonzero(model.detect(test).flags).tolist() == [2003]


def test_a_stream_warns_once(baseline):
    stream = baseline.stream()
    with pytest.warns(UserWarning, match="00:05:00 apart") as caught:
        [stream.update(row) for _, row in waves(200)[::5].iterrows()]
    assert len(caught) == 1


@given(
    st.lists(st.sampled_from([0, 20, 58, 60, 120, 300, 310, 9000]), max_size=12), st.integers(1, 30)
)
def test_the_step_in_force_does_not_depend_on_how_the_rows_are_cut(steps, piece):
    intervals, tracker, ratios = np.repeat([60, *steps], 7).astype(float), StepTracker(), []
    for start in range(0, len(intervals), piece):
        tracker, found = tracker.follow(MINUTES, intervals[start : start + piece])
        ratios += found.tolist()
    assert ratios == StepTracker().follow(MINUTES, intervals)[1].tolist()


def test_jitter_and_lost_rows_are_no_other_step():
    rng = np.random.default_rng(0)
    stamps = (60 * np.arange(20_000) + rng.uniform(-12, 12, 20_000))[rng.random(20_000) > 0.1]
    assert np.all(StepTracker().follow(MINUTES, np.diff(stamps))[1] == 1)


def test_a_detector_that_can_score_nothing_says_so_and_its_advice_works():
    model, series = fit_plain("Mahalanobis", waves()), waves(3000, start="2025-02-01")
    bursts = series[np.arange(3000) % 60 < 30]
    with pytest.warns(UserWarning, match=f"score 0.*needs {model.context} rows"):
        assert not model.score(bursts).any()
    stream = model.stream()
    with pytest.warns(UserWarning, match="score 0") as caught:
        [stream.update(bursts[at : at + 10]) for at in range(0, 300, 10)]
    assert len(caught) == 1
    assert model.score(bursts.to_numpy())[model.context :].all()
    assert fit_plain("Mahalanobis", bursts).score(bursts)[model.context :].all()
