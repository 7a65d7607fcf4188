"""Meters and clocks keep their precision, and survive missing readings."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_tsad import layers, models
from keras_tsad._series.missing import MeterState, carried_on
from keras_tsad._series.stamps import times_of
from tests.support import FEW_VIEWS, assert_same, fit_plain, numpy, small, station, traced_for

YEAR = 365 * 86_400


def by_the_second(kind="meter", rows=6000):
    rng, seconds = np.random.default_rng(0), np.arange(rows)
    columns = {
        "meter": np.cumsum(rng.normal(1, 0.2, rows)),
        "uptime": seconds + rng.normal(0, 0.01, rows),
        "noisy trend": seconds + rng.normal(0, 2, rows),
    }
    index = pd.date_range("2025-01-01", periods=rows, freq="s")
    return pd.DataFrame({"count": columns[kind], "noise": rng.normal(size=rows)}, index)


def years_later(rows, years):
    return (rows + np.array([years * YEAR, 0])).set_axis(
        rows.index + pd.Timedelta(days=365 * years)
    )


@pytest.mark.every_backend
@pytest.mark.parametrize("name", traced_for(["AutoDetector"], ["AutoDetector", "Ensemble"]))
def test_a_meter_scores_after_thirty_years_as_on_its_first_day(name):
    series, model = by_the_second(), small(name)
    model.fit(series[:4000], epochs=1, verbose=0)
    rows = series[5000:].copy()
    rows.iloc[800:, 0] += 8
    late, expected = years_later(rows, 30), model.score(rows)
    assert model.detect(late).flags[800:803].any()
    np.testing.assert_allclose(model.score(late), expected, 2e-3, model.threshold / 200)
    windows = model.predict(late.to_numpy()[None], verbose=0)
    assert_same(windows[0], model.score(late)[model.context - 1 :], 2e-3)


def test_the_expected_reading_of_an_old_meter_is_exact():
    series = by_the_second()
    late = years_later(series[5000:], 30)
    expected = fit_plain("AutoDetector", series[:4000]).detect(late).expected
    assert (expected - late)["count"][1:].std() == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize("name", ["AutoDetector", "Mahalanobis"])
def test_a_clock_among_the_sensors_stays_quiet(name):
    series = by_the_second("uptime")
    assert not fit_plain(name, series[:4000]).detect(years_later(series[5000:], 10)).flags.any()


def test_a_trend_keeps_its_precision_years_later():
    series = by_the_second("noisy trend")
    model, rows = fit_plain("AutoDetector", series[:4000]), series[5000:]
    slope = model.fitted().trends[0] / 3999
    later = rows.set_axis(rows.index + pd.Timedelta(10**8, "s"))
    later["count"] += 1e8 * slope
    report = model.detect(later)
    assert not report.flags.any()
    assert (report.expected - later)["count"][200:].abs().max() < 10 * np.diff(rows["count"]).std()


@pytest.mark.every_backend
@given(st.integers(2, 40))
def test_detrend_from_differences_equals_the_plain_formula(length):
    rows = 1e9 + np.random.default_rng(length).normal(1, 1, (50, 1)).cumsum(axis=0)
    layer = layers.Detrend(length)
    layer.build((None, None, 1))
    layer.wandering.assign([1.0])
    found = layer(rows[None], np.diff(rows, axis=0, prepend=rows[:1])[None])
    expected = [rows[t] - rows[t - length + 1 : t + 1].mean() for t in range(length - 1, 50)]
    np.testing.assert_allclose(numpy(found)[0], expected, atol=1e-4)


@pytest.mark.parametrize("name", ["AutoDetector", "Mahalanobis"])
@pytest.mark.on_tensorflow
def test_an_export_of_a_meter_warns_of_float32_and_is_exact_in_float64(name, tmp_path):
    import onnxruntime

    series = by_the_second()
    options = {"emphasis": FEW_VIEWS} if name == "AutoDetector" else {}
    model, late = fit_plain(name, series[:4000], **options), years_later(series[5000:], 30)
    with pytest.warns(UserWarning, match="too coarse for the changes of 'count',.*float64"):
        model.export(tmp_path / "model.onnx", "onnx")
    model.export(tmp_path / "model.onnx", "onnx", dtype="float64")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    (served,) = session.run(["scores"], {"rows": late.to_numpy()[None]})
    assert_same(served[0], model.score(late)[model.context - 1 :], 2e-3)


@pytest.mark.filterwarnings("ignore:Filled")
@pytest.mark.parametrize(("name", "kind"), [("AutoDetector", "meter"), ("Mahalanobis", "uptime")])
def test_missing_readings_hardly_alarm_and_hide_no_fault(name, kind):
    series = by_the_second(kind)
    series.iloc[[700, 2000, 2001], 0] = np.nan
    model, rows = fit_plain(name, series[:4000]), series[4000:].copy()
    rows.iloc[1500:, 0] += np.minimum(np.arange(1, 501), 20) * 3
    rows.iloc[[200, 400, 401, 402, *range(600, 608), *range(1400, 1600, 10)], 0] = np.nan
    flags = model.detect(rows).flags
    # A clock is so exact that the rate which carries it over a gap may be seen to be off.
    assert len(model.detect(rows[:1400]).events) <= 2 and flags[:1400].mean() < 0.01
    assert flags[1500:1520].mean() > 0.5
    stream = model.stream()
    pieces = [stream.update(rows[at : at + 201]).scores for at in range(0, len(rows), 201)]
    assert_same(pd.concat(pieces), model.score(rows), 1e-3)


@pytest.mark.filterwarnings("ignore:Filled")
def test_a_meter_that_stays_missing_is_flagged_until_it_is_back():
    series = station(start="2025-05-01")
    model, rows = fit_plain("AutoDetector", series[:1344]), series[1344:].copy()
    rows.iloc[100:200, 1] = np.nan
    report = model.detect(rows)
    assert report.explain()["kind"].tolist() == ["missing"]
    assert report.flags[120:200].all() and not report.flags[210:].any()


@given(st.lists(st.booleans(), min_size=2, max_size=30), st.integers(1, 30))
def test_a_steady_meter_is_carried_over_any_gaps_however_the_rows_are_cut(missing, piece):
    missing, steps = np.array(missing), np.arange(len(missing)) % 3 + 1.0
    true = 100 + 2 * np.cumsum(steps)
    filled = pd.Series([100, *np.where(missing, np.nan, true)]).ffill().to_numpy()
    state, offsets = MeterState(2.0, True), []
    for at in range(0, len(true), piece):
        own = slice(at, at + piece)
        state, found = carried_on(state, filled[at], filled[1:][own], missing[own], steps[own])
        offsets += found.tolist()
    assert_same(filled[1:] + offsets, true)


@pytest.mark.filterwarnings("ignore:Filled")
def test_a_meter_may_be_missing_for_as_long_as_it_often_was():
    series = by_the_second()
    series.iloc[np.arange(len(series)) % 500 >= 470, 0] = np.nan
    assert not fit_plain("AutoDetector", series[:4000]).detect(series[4000:]).flags.any()


def test_a_ramp_that_levels_off_is_not_idle():
    rng = np.random.default_rng(0)
    rows = np.column_stack([np.minimum(np.arange(3000.0), 2100), rng.normal(size=3000)])
    assert not fit_plain("Mahalanobis", rows[:2000]).detect(rows[2000:])._found.signals.rested.any()


def test_without_detrending_a_missing_reading_is_the_last_one():
    series = by_the_second()
    model = models.Mahalanobis(detrend=False)
    model.fit(series[:4000], verbose=0)
    rows = series[4000:].mask(np.arange(4000).reshape(-1, 2) % 100 == 50)
    with pytest.warns(UserWarning, match="Filled"):
        assert_same(model.score(rows), model.score(rows.ffill()))


@pytest.mark.parametrize("start", traced_for(["2025-09-12"], ["2025-02-14", "2025-09-12"]))
@pytest.mark.on_tensorflow
def test_an_export_gets_a_meters_intervals_right_across_a_clock_change(tmp_path, start):
    import onnxruntime

    rng = np.random.default_rng(1)
    seconds = rng.uniform(60, 1500, 6000).round()
    index = pd.Timestamp(start, tz="Europe/Paris") + pd.to_timedelta(np.cumsum(seconds), "s")
    series = pd.DataFrame({"kwh": np.cumsum(seconds * rng.normal(5, 0.3, 6000))}, index)
    model, rows = fit_plain("AutoDetector", series[:2000], emphasis=FEW_VIEWS), series[4000:]
    assert rows.index[model.context].utcoffset() != rows.index[-1].utcoffset()
    model.export(tmp_path / "model.onnx", "onnx", dtype="float64")
    inputs = {"rows": rows.to_numpy()[None], "time": times_of(rows.index).wall[None]}
    (served,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(["scores"], inputs)
    np.testing.assert_allclose(served[0], model.score(rows)[model.context - 1 :], atol=0.02)


def test_a_smooth_rise_is_no_meter():
    warming = 20 + 60 * (1 - np.exp(-np.arange(4000) / 3000))
    assert not fit_plain("AutoDetector", warming).fitted().meters
