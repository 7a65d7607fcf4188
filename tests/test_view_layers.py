"""The layers of `AutoDetector`'s views, against plain NumPy."""

import keras
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from keras_tsad import layers
from keras_tsad.layers._weighted_sum import centered_mean, covering_mean
from tests.support import assert_same, numpy

pytestmark = pytest.mark.every_backend
RNG = np.random.default_rng(0)
ROWS = (np.sin(np.arange(400)[:, None] / [4, 7]) / 2 + RNG.normal(0, 0.05, (400, 2))).astype("f")


def test_a_linear_forecast_recovers_an_autoregression_despite_outliers():
    series = np.zeros(4000)
    for row, noise in enumerate(np.random.default_rng(1).normal(size=3998), start=2):
        series[row] = 0.5 + 1.2 * series[row - 1] - 0.5 * series[row - 2] + noise
    rows = np.column_stack([series, np.random.default_rng(2).normal(size=4000)])
    rows[1000, 1] = 500
    layer = layers.LinearForecast(8)
    held_out = layer.adapt(rows)
    taps = numpy(layer.taps)
    np.testing.assert_allclose(taps[:, 0], [0] * 6 + [-0.5, 1.2], atol=0.04)
    assert not taps[:, 1].any()
    expected = rows[8:] - np.einsum("tsk,ks->ts", sliding_window_view(rows[:-1], 8, 0), taps)
    np.testing.assert_allclose(numpy(layer(rows[None]))[0], expected - numpy(layer.bias), atol=1e-4)
    assert held_out[8:, 0].std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("kind", ["raw", "centered", "normalized", "statistics"])
def test_nearest_normal_equals_a_search_by_brute_force(kind):
    layer = layers.NearestNormal(4, 2, kind, size=64)
    held_out = layer.adapt(ROWS[:300])
    noise, units = numpy(layer.noise), numpy(layer.units)
    whole = sliding_window_view(ROWS[300:], 8, 0).transpose(0, 2, 1).astype(float)
    windows = whole.reshape(-1, 4, 2, 2).mean(axis=2)
    if kind in ("centered", "normalized"):
        windows -= windows.mean(axis=1, keepdims=True)
    if kind == "normalized":
        windows /= np.sqrt(windows.var(axis=1, keepdims=True) + noise[0] ** 2)
    if kind == "statistics":
        roughness = np.log(np.abs(np.diff(whole, axis=1)).mean(axis=1) + noise[1])
        spread = np.log(np.sqrt(whole.var(axis=1) + noise[0] ** 2))
        windows = (np.stack([whole.mean(axis=1), spread, roughness], 1) - units[0]) / units[1]
    gaps = np.square(windows[:, None] - numpy(layer.memory).reshape(64, -1, 2)).mean(axis=2)
    gaps = gaps[:, numpy(layer.offsets) > -1e5]
    nearest = np.take_along_axis(gaps, np.argsort(gaps.sum(axis=2))[:, :3, None], 1)
    totals = nearest.sum(axis=2, keepdims=True)
    expected = (nearest * (1.0001 * totals[:, 2:] - totals)).sum(axis=1)
    expected *= totals[:, 0] / expected.sum(axis=1, keepdims=True)
    assert_same(numpy(layer(ROWS[None, 300:]))[0], expected, 2e-3)
    assert 0.5 < held_out[8:].mean() / expected.mean() < 2


def test_a_recurring_rare_shape_is_remembered_and_a_one_off_is_not():
    rows = np.random.default_rng(0).normal(0, 0.02, (1200, 1))
    rows[50::150] += 1
    rows[777] -= 1
    layer = layers.NearestNormal(2, size=256)
    layer.adapt(rows)
    gaps = numpy(layer(rows[None]))[0, :, 0]
    assert gaps[49::150].max() < 0.01 and gaps[776] > 0.3


def test_the_evidence_scale_follows_its_formula_and_sees_one_sensor_among_many():
    normal = (np.random.default_rng(0).normal(size=(5000, 50)) * np.geomspace(1, 3, 50)) ** 2
    scale = layers.EvidenceScale(breadth=0.25)
    assert np.median(scale.adapt(normal)) < 0.1
    odd = normal[:20].copy()
    odd[0, 3] = 400
    relative, knots = odd / numpy(scale.levels), numpy(scale.knots)
    pools = np.sqrt([relative.max(axis=1), np.log1p(relative).sum(axis=1)])
    z = (pools - knots[:, :1]) / knots[:, 1:]
    expected = [0.75, 0.25] @ ((z + np.hypot(z, 0.1)) / 2)
    shares = numpy(scale(odd.astype("f")))
    assert_same(shares.sum(axis=1), expected, 1e-3)
    assert shares[0, 3] > 5 > 3 * expected[1:].max()


def test_hindsight_means_count_only_valid_windows():
    values, valid = ROWS[:30], (np.arange(30) >= 5).astype("f")
    inputs = [keras.ops.convert_to_tensor(x[None]) for x in (values, valid)]
    covering = [values[max(row, 5) : row + 4].mean(axis=0) for row in range(2, 27)]
    assert_same(numpy(covering_mean(*inputs, 4))[0, 2:], covering)
    kernel = np.array([0.25, 0.5, 2, 0.5, 0.25])
    centered = (
        np.convolve(values[:, 0] * valid, kernel, "valid")[3:]
        / np.convolve(valid, kernel, "valid")[3:]
    )
    assert_same(numpy(centered_mean(*inputs, 3, 0.5))[0, 3:, 0], centered)
