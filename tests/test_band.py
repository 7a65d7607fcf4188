"""`report.lower`, `report.expected` and `report.upper`."""

import keras
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.context_scenarios import correlated, hours_of, traffic
from tests.scenarios import cut, stamps
from tests.support import ROOT, faulty, fit_plain, waves

pytestmark = pytest.mark.filterwarnings("ignore:The training rows seem")


def held(report, rows):
    rows = pd.DataFrame(rows)
    return (report.lower <= rows) & (rows <= report.upper)


@pytest.mark.every_backend
def test_the_network_learns_a_spread_that_follows_the_hour():
    """The level is flat, and the noise is ten times as large in working hours."""
    index = stamps(96 * 60, "15min")
    spread = traffic(index, 1, 9)
    series = pd.Series(np.random.default_rng(0).normal(100, spread), index)
    (train, test), misses = cut(series, 96 * 40), {}
    for network in (True, False):
        report = fit_plain("AutoDetector", train, network=network).detect(test)
        widths = (report.upper - report.lower).iloc[:, 0]
        misses[network] = np.abs(np.log(widths / (2 * 2.576 * spread[96 * 40 :]))).mean()
        assert 0.975 < held(report, test).mean(axis=None) < 0.997
    assert misses[True] < min(0.2, misses[False] / 2)


@pytest.mark.parametrize("network", [True, False])
@pytest.mark.parametrize("kind", ["normal", "skewed", "heavy", "correlated"])
def test_the_band_holds_what_it_claims(kind, network):
    rng = np.random.default_rng(0)
    noise = {
        "normal": rng.normal(size=12_000),
        "skewed": rng.lognormal(size=12_000),
        "heavy": rng.standard_t(3, 12_000),
        "correlated": correlated(rng, 12_000, 0.9),
    }
    train, test = cut(pd.Series(noise[kind], stamps(12_000, "s")), 4000)
    report = fit_plain("AutoDetector", train, network=network).detect(test)
    assert 0.982 < held(report, test).mean(axis=None) < 0.996
    width = (report.upper - report.lower).median(axis=None)
    assert width < 1.2 * np.ptp(test.quantile([0.005, 0.995]))


@settings(max_examples=8)
@given(st.integers(0, 99), st.integers(40, 500), st.floats(-4, 6))
def test_the_band_is_in_order_and_does_not_see_its_row(seed, rows, power):
    series = waves(rows + 100, seed) * 10**power
    model, test = fit_plain("AutoDetector", series[:rows]), series[rows:].copy()
    report = model.detect(test)
    assert ((report.lower <= report.expected) & (report.expected <= report.upper)).all(axis=None)
    test.iloc[-1] += 100 * 10**power
    for name in ("lower", "expected", "upper"):
        assert getattr(model.detect(test), name).equals(getattr(report, name))


def test_expected_values_and_bands_keep_to_natural_bounds():
    rng, index = np.random.default_rng(0), stamps(24 * 60, "h")
    sun = np.maximum(np.sin((hours_of(index) - 6) * np.pi / 12), 0)
    power = sun * rng.uniform(0.1, 1, 60).repeat(24) * rng.uniform(0.7, 1, len(index))
    table = {"kwh": power, "percent": np.minimum(rng.normal(97, 3, len(index)), 100)}
    train, test = cut(pd.DataFrame({**table, "meter": power.cumsum()}, index), 24 * 40)
    report = fit_plain("AutoDetector", train, kinds={"meter": "meter"}).detect(test)
    assert report.lower["kwh"].min() == 0 and report.upper["percent"].max() == 100
    assert (report.lower["meter"] - test["meter"].shift()).min() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_expected_value_follows_the_seasons_also_below_zero(sign):
    rng, index = np.random.default_rng(0), stamps(24 * 300, "h")
    season = 12 * (1 - np.cos(np.arange(len(index)) * 2 * np.pi / (24 * 365)))
    daily, weather = np.sin(hours_of(index) * np.pi / 12), correlated(rng, len(index), 0.98)
    train, test = cut(pd.Series(12 + sign * season + daily + weather, index), 24 * 60)
    report = fit_plain("AutoDetector", train).detect(test)
    assert train.min() > 0 and (report.expected.iloc[:, 0] - test).abs().mean() < 0.5
    assert held(report, test).mean(axis=None) > 0.97


def test_a_fault_that_the_band_follows_is_one_event_with_one_direction():
    rng = np.random.default_rng(0)
    train, test = cut(pd.Series(correlated(rng, 5000, 0.97), stamps(5000, "min")), 4000)
    test.iloc[500:620] += np.minimum(np.arange(120) / 4, 12)
    (line,) = fit_plain("AutoDetector", train).detect(test).explain().itertuples()
    assert line.kind == "high" and line.observed - line.expected > 8


def test_other_detectors_and_older_files_have_no_band(baseline):
    older = keras.saving.load_model(ROOT / "tests/fixtures/format_3/AutoDetector.keras")
    for model in (baseline, older):
        report = model.detect(faulty()[0])
        assert report.lower.shape == (300, 3) and report.upper.isna().all(axis=None)
        assert "normal band (99%)" not in [x.get_text() for x in report.plot().legends[0].texts]


def test_the_plot_draws_the_band(fitted):
    report = fitted("AutoDetector").detect(waves(200, seed=1))
    figure = report.plot(sensors=["b"])
    assert "normal band (99%)" in [text.get_text() for text in figure.legends[0].texts]
    heights = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (report.lower["b"].min(), report.upper["b"].max())
