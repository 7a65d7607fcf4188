import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_tsad import layers
from tests import equations
from tests.support import assert_same, numpy

pytestmark = pytest.mark.every_backend


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize(("cell", "length"), [("gru", 7), ("lstm", 7), ("simple", 6), ("gru", 2)])
def test_folded_stack_equals_the_cell_run_step_by_step(cell, length):
    stack, x = layers.DilatedRNN(4, (1, 3), cell), noise(2, length, 3)
    for scale, rnn, dilation in zip(stack(x), stack.rnns, stack.dilations, strict=True):
        stepwise = keras.layers.RNN(layers.DilatedRNNCell(4, dilation, cell), return_sequences=True)
        stepwise.build(x.shape)
        stepwise.set_weights(rnn.get_weights())
        x = stepwise(x)
        assert_same(numpy(scale), numpy(x), 1e-3)


@pytest.mark.parametrize("dilations", [(1, 2, 4), (2, 3), (1, 4, 6)])
def test_the_shortcut_to_the_last_row_matches_equation_4(dilations):
    stack, x = layers.DilatedRNN(4, dilations), noise(1, 11, 3)
    stack.build(x.shape)
    scales = equations.dilated_gru(stack, x[0])
    for (before, last), scale, skip in zip(stack.last_two(x), scales, dilations, strict=True):
        assert_same([numpy(before)[0], numpy(last)[0]], scale[[-1 - skip, -1]], 1e-3)


def test_clustering_matches_the_equations():
    layer = layers.HierarchicalSoftClustering((4, 3, 2), temperature=0.3)
    scales = [noise(5, 6, seed=seed) for seed in range(3)]
    distances, relevance = map(numpy, layer(scales))
    expected = [equations.thoc_score(layer, [scale[t] for scale in scales]) for t in range(5)]
    assert_same((distances * relevance).sum(axis=1), expected)
    assert_same(numpy(layer.orthogonality_loss()), equations.thoc_orthogonality(layer))


def test_sparse_dense_penalty_and_sparsity_factor():
    layer = layers.SparseDense(2, l1=0.6)
    layer.build((None, 3))
    layer.kernel.assign([[1.0, -2.0], [0.01, 0.0], [-0.99, 2.0]])
    assert_same(numpy(layer(np.array([[1.0, 0.0, 0.0]]))), [[1, 0]])
    assert_same(sum(map(numpy, layer.losses)), 0.6 / (3 * 2) * 6)
    assert layer.sparsity_factor() == pytest.approx(2 / 6)


@pytest.mark.parametrize("weight_norm", [False, True])
def test_tcn_block_matches_plain_loops(weight_norm):
    block, x = layers.TCNBlock(5, 3, 2, weight_norm=weight_norm), noise(1, 14, 3)
    assert_same(numpy(block(x))[0], equations.tcn_block(block, x[0]), 1e-3)


@pytest.mark.parametrize(("kernel_size", "dilation"), [(2, 1), (3, 4)])
def test_a_perturbation_reaches_exactly_the_receptive_field(kernel_size, dilation):
    block, x = layers.TCNBlock(32, kernel_size, dilation), noise(1, 40, 2)
    moved = x.copy()
    moved[0, 10] += 5
    changed = np.flatnonzero(np.abs(numpy(block(moved)) - numpy(block(x)))[0].max(axis=1) > 1e-6)
    assert (changed[0], changed[-1]) == (10, 10 + block.receptive_field - 1)


@settings(max_examples=6)
@given(st.integers(1, 40), st.floats(0.5, 1))
def test_smoothing_is_a_weighted_mean_of_earlier_rows(length, decay):
    x, weights = noise(1, 50) ** 2, decay ** np.arange(length)
    expected = np.convolve(x[0], weights / weights.sum(), "valid")
    expected = 0.75 * expected + 0.25 * x[0, length - 1 :]
    assert_same(numpy(layers.CausalSmoothing(length, decay, 0.25)(x))[0], expected)


def test_gaussian_shares_sum_to_the_mahalanobis_distance():
    normal, x = noise(500, 4) @ noise(4, 4, seed=1) + 7, noise(6, 4, seed=2)
    scorer = layers.GaussianScorer(floor=1e-6)
    scorer.adapt(iter(np.array_split(normal, 3)))
    assert_same(numpy(scorer(x)).sum(axis=1), equations.mahalanobis_squared(x, normal), 1e-3)


def test_gaussian_is_stable_when_the_covariance_is_singular():
    column = noise(200, 1)
    scorer = layers.GaussianScorer()
    scorer.adapt(np.hstack([column, column, 0 * column]))
    usual, split, moved = numpy(scorer(np.array([[1, 1, 0], [1, -1, 0], [0, 0, 1.0]]))).sum(axis=1)
    assert usual < 2
    assert 1e4 < split < np.inf
    assert 1e4 < moved < np.inf


@pytest.mark.parametrize(
    ("method", "expected"), [("range", 0.5), ("minmax", 1.0), ("standard", 1.5**0.5)]
)
def test_scaler(method, expected):
    scaler = layers.Scaler(method)
    scaler.adapt([[10, 0.1], [20, 0.1], [30, 0.1]])
    assert_same(
        numpy(scaler(np.array([[30, 0.1], [30, 0.101]]))), [[expected, 0], [expected, 0.251]]
    )


def test_scaler_shrinks_pulses_but_not_lasting_states():
    rows = np.arange(100)
    scaler = layers.Scaler("minmax", pulse_weight=0.1)
    scaler.adapt(np.column_stack([rows % 10 == 0, rows % 20 < 8]))
    assert_same(numpy(scaler(np.ones((1, 2)))), [[0.1, 1]])


def test_detrend_turns_a_ramp_into_a_constant():
    layer, ramps = layers.Detrend(3), np.tile(np.arange(5.0)[None, :, None], 2)
    layer.build(ramps.shape)
    layer.wandering.assign([1.0, 0.0])
    assert_same(numpy(layer(ramps))[0], [[1, 2], [1, 3], [1, 4]])


def test_window_memory_matches_brute_force():
    normal, x = noise(1, 30, 2), noise(1, 12, 2, seed=1)
    memory = layers.WindowMemory(segments=3, pool=2, size=32)
    memory.adapt(normal)

    def windows(rows):
        return np.array([rows[t : t + 6].reshape(3, 2, 2).mean(1) for t in range(len(rows) - 5)])

    gaps = np.square(windows(x[0])[:, None] - windows(normal[0])).mean(axis=2)
    nearest = gaps[np.arange(len(gaps)), gaps.sum(axis=2).argmin(axis=1)]
    assert_same(numpy(memory(x))[0], nearest, 1e-3)


def test_a_small_memory_keeps_the_rare_window():
    rows = 0.01 * noise(1, 16, 1)
    rows[0, 7] = 5
    memory = layers.WindowMemory(segments=1, size=4)
    memory.adapt(rows)
    assert numpy(memory(rows)).max() < 0.01


@pytest.mark.filterwarnings("ignore:This .* has not been adapted")
def test_layers_work_and_save_inside_a_functional_model(tmp_path):
    inputs = keras.Input((20, 3))
    x = layers.Detrend(2)(layers.Scaler()(inputs))
    x = layers.TCNBlock(4, dropout=0.1, weight_norm=True)(layers.SparseDense(4)(x))
    x = keras.layers.RNN(layers.DilatedRNNCell(4, 2, "lstm"), return_sequences=True)(x)
    distances, _ = layers.HierarchicalSoftClustering((3, 2))(layers.DilatedRNN(4, (1, 2))(x))
    x = layers.WindowMemory(2, size=3)(layers.GaussianScorer()(distances))
    model = keras.Model(inputs, layers.CausalSmoothing(3, 0.9)(x))
    model.save(tmp_path / "mine.keras")
    loaded, batch = keras.saving.load_model(tmp_path / "mine.keras"), noise(2, 20, 3)
    assert model.output_shape == (None, 16, 2)
    assert_same(numpy(loaded(batch)), numpy(model(batch)))


def test_the_clustering_adds_its_orthogonality_loss_to_a_functional_model():
    inputs, layer = (
        keras.Input((4,)),
        layers.HierarchicalSoftClustering((3,), orthogonality_weight=2),
    )
    model = keras.Model(inputs, layer([inputs])[0])
    model.compile(keras.optimizers.SGD(0.02), loss=lambda true, found: 0 * found[:, 0])
    before = equations.thoc_orthogonality(layer)
    assert_same(model.evaluate(noise(2, 4), noise(2, 3), verbose=0), 2 * before)
    model.fit(noise(40, 4), noise(40, 3), batch_size=2, verbose=0)
    assert equations.thoc_orthogonality(layer) < before / 10
    assert type(layer).from_config(layer.get_config()).orthogonality_weight == 2
