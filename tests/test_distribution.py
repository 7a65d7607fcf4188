"""The parts of `AutoDetector`'s distribution, against plain versions of their equations."""

import itertools

import keras
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from keras_tsad._auto.charts import LENGTHS, ControlChart, MeterRange
from keras_tsad._auto.distribution import JohnsonSU, departures
from keras_tsad._auto.forecasts import BLOCKS, MEMBERS, OUTPUTS, DistributionNetwork, RecentLevel
from keras_tsad._auto.phases import PhaseDurations, find_phases
from keras_tsad._auto.residuals import LONE_ROWS, SpikeClip
from keras_tsad.layers._mode import Mode
from tests.support import assert_same, numpy

pytestmark = pytest.mark.every_backend


def tensor(values):
    return keras.ops.convert_to_tensor(np.asarray(values, np.float32))


@given(st.floats(-5, 5), st.floats(0.1, 10), st.floats(0.1, 10), st.floats(0.05, 1))
def test_each_half_of_the_distribution_is_johnsons(median, below, above, tail):
    found = JohnsonSU(*map(tensor, (median, below, above, tail)))
    scores = np.linspace(-4, 4, 16)
    plain = stats.johnsonsu(0, 1 / tail, median, np.where(scores > 0, above, below) / tail)
    x = plain.ppf(stats.norm.cdf(scores))
    np.testing.assert_allclose(numpy(found.value_at(tensor(scores))), x, rtol=1e-3, atol=1e-4)
    assert_same(numpy(found.normal_scores(tensor(x))), scores, 1e-3)
    density = numpy(found.negative_log_density(tensor(x))) + np.log(2 * np.pi) / 2
    np.testing.assert_allclose(density, -plain.logpdf(x), atol=1e-2)


def test_a_return_to_the_usual_level_is_no_departure():
    found = JohnsonSU(*map(tensor, (5, 1, 1, 1e-3)))
    assert_same(numpy(departures(found, tensor([-2, 0, 3, 5, 6]), 0.0)), [-2, 0, 0, 0, 1], 1e-3)


def test_a_member_is_an_mlp_of_the_conditions_plus_slopes_on_the_sensors_past():
    rng, network = np.random.default_rng(0), DistributionNetwork(2, conditions=3, own_features=5)
    for weight in network.trainable_weights:
        weight.assign(rng.normal(0, 0.2, weight.shape))
    hidden_kernel, hidden_bias, kernel, bias, slopes = map(numpy, network.trainable_weights)
    conditions, own, plain = rng.normal(size=(7, 3)), rng.normal(size=(5, 7, 2)), []
    for member, units in enumerate(np.split(np.arange(len(kernel)), MEMBERS)):
        hidden = np.tanh(conditions @ hidden_kernel[:, units] + hidden_bias[units])
        plain.append((hidden @ kernel[units] + bias[member]).reshape(7, OUTPUTS, 2).swapaxes(0, 1))
        plain[-1][1:] += np.einsum("frs,fos->ors", own, slopes[member].reshape(5, OUTPUTS - 1, 2))
    for shares in (np.eye(MEMBERS)[2], np.full(MEMBERS, 1 / MEMBERS)):
        found = network.outputs(tensor(conditions), list(map(tensor, own)), tensor([shares]))
        assert_same(list(map(numpy, found)), np.tensordot(shares, plain, 1), 1e-3)


def test_the_recent_level_is_a_median_of_the_means_of_earlier_rows():
    layer, x = RecentLevel(1, block=8, floor=0), pd.Series(np.random.default_rng(0).normal(size=90))
    recent = layer.recent(tensor(x.to_numpy()[None, :, None]))

    def of_blocks(values):
        return np.median([values.rolling(8).mean().shift(1 + 8 * n) for n in range(BLOCKS)], axis=0)

    level, short = of_blocks(x), x.rolling(2).mean().shift()
    pairs = [(recent.level, level), (recent.gaps[0], short - level)]
    for ours, plain in [*pairs, (recent.movement, of_blocks(x.diff().abs()))]:
        assert_same(numpy(ours).ravel(), plain[layer.lead :], 1e-3)


def charted(scores, direction=0):
    chart, sound = ControlChart(1, longest=64), np.arange(1, len(scores) + 1)
    chart.adapt(scores[:, None], sound, np.array([direction]), np.ones((2, 1), bool))
    return chart


def evidence_of(chart, scores):
    rows = tensor(scores[None, :, None])
    return numpy(chart.evidence(rows, keras.ops.ones_like(rows), Mode(hindsight=False))).ravel()


def test_a_chart_is_the_highest_moving_average_over_its_limit():
    rng = np.random.default_rng(0)
    chart, x = charted(rng.normal(size=5000)), pd.Series(rng.normal(0.3, 1.5, 200))
    centers, plain = numpy(chart.centers)[:, 0], [np.zeros(200)]
    for length, gains in zip(LENGTHS, numpy(chart.gains), strict=True):
        own = x - centers[0] if length <= 4 else x.clip(-1, 1) - centers[1]
        for side, gain in zip((own, -own), gains, strict=True):
            means = (side.rolling(rows).mean() for rows in (length, max(length // 4, 1)))
            plain.append(gain * np.minimum(*means))
    assert_same(evidence_of(chart, x.to_numpy()), np.max(plain, axis=0)[59:], 1e-3)


@pytest.mark.slow_to_trace
@pytest.mark.parametrize(("shift", "direction", "raised"), [(0, 0, 0), (2, 0, 1), (2, -1, 0)])
def test_a_chart_is_quiet_on_heavy_noise_and_sees_a_shift_in_its_direction(
    shift, direction, raised
):
    train, test = np.random.default_rng(0).standard_t(8, (2, 20_000))
    test[500:560] += shift
    beyond = evidence_of(charted(train, direction), test) > 1
    assert beyond[441:510].any() == raised and beyond[600:].mean() < 2e-4


def test_a_level_that_drifts_gets_no_chart():
    noise = np.random.default_rng(0).normal(size=5000)
    assert not numpy(charted(noise + np.sin(np.arange(5000) / 200)).gains).any()


def two_levels(stays, seed=0):
    levels = np.resize([0.0, 1.0], len(stays)).repeat(stays)
    return levels + np.random.default_rng(seed).normal(0, 0.005, len(levels)).clip(-0.01, 0.01)


@given(st.lists(st.integers(3, 60), min_size=8, max_size=8))
def test_a_phase_is_timed_as_a_counter_would(stays):
    train = two_levels(np.random.default_rng(0).integers(20, 30, 60))
    layer, test = PhaseDurations(1, 64), two_levels([25] * 4 + stays + [25] * 16)[:400]
    layer.adapt(train[:, None], np.arange(len(train)), np.ones(1, bool))
    limits = find_phases(train, np.arange(len(train))).limits[1:]
    plain, ended = [], 0
    for level, rows in itertools.groupby(test.round().astype(int)):
        own = np.arange(1, len(list(rows)) + 1) / limits[level, 1]
        plain += [max(own[0], ended), *own[1:]]
        ended = limits[level, 0] / (len(own) + 1)
    found = layer.evidence(tensor(test[None, :, None]), tensor(np.arange(400)[None, :, None]))
    assert_same(numpy(found).ravel(), plain[layer.lead :], 1e-3)


def test_noise_a_wave_and_a_walk_have_no_phases():
    noise, rows = np.random.default_rng(0).normal(size=5000), np.arange(5000)
    for column in (noise, noise.cumsum(), np.sin(rows / 30) + noise / 5, 0 * noise):
        assert find_phases(column, rows) is None


def test_only_a_lone_spike_that_the_tail_explains_is_clipped():
    rng, layer = np.random.default_rng(0), SpikeClip(2)
    train = rng.normal(size=(5000, 2))
    train[::50, 0] += 20 * (1 + rng.pareto(1.5, 100))
    layer.adapt(train)
    (ceiling, _), (reach, _) = numpy(layer.ceilings)
    rows = np.zeros((60, 2))
    rows[[20, 21, 50]] = np.array([[3 * ceiling], [3 * ceiling], [2 * reach]])
    plain = rows.copy()
    plain[20, 0] = ceiling
    assert_same(numpy(layer.clipped(tensor(rows[None])))[0], plain[LONE_ROWS:])


def test_a_sawtooth_has_a_range_and_a_meter_that_was_reset_once_has_none():
    layer, rows = MeterRange(2), np.arange(1000.0)
    values = np.column_stack([rows % 101, rows % 800])
    layer.adapt(values, np.diff(values, axis=0, prepend=0) < 0, np.zeros(2))
    found = numpy(layer.evidence(tensor([[50, 50], [125, 1e6], [-25, -1e6]])))
    assert_same(found, [[0, 0], [1, 0], [1, 0]])
