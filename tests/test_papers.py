"""Each paper's losses and score against the NumPy versions in `equations`."""

import keras
import numpy as np
import pytest

from keras_tsad import models
from keras_tsad._fitting.training import FitOptions
from keras_tsad._series.rows import gather_rows
from tests import equations
from tests.support import assert_same, numpy, traced_for, waves

pytestmark = pytest.mark.every_backend

TRAIN, TEST = waves(150).to_numpy(), waves(40, seed=1).to_numpy()
TRAINED_ROWS = 120


def fit(model):
    model.fit(TRAIN, epochs=1, steps_per_epoch=3, batch_size=8, verbose=0)
    return model


def standard(rows):
    return (rows - TRAIN.mean(axis=0)) / TRAIN.std(axis=0)


def windows(rows, length):
    return np.array([rows[t : t + length] for t in range(len(rows) - length + 1)])


def losses_of(model, batch):
    found = model.training_losses(keras.ops.convert_to_tensor(batch, "float32"))
    return {name: numpy(value) for name, value in found.items()}


def test_thoc():
    sizes = {"window": 7, "units": 5, "clusters": (3, 2), "dilations": (1, 3)}
    weights = {"orthogonality_weight": 0.3, "tss_weight": 2.0, "l2": 0.01}
    model = fit(models.THOC.from_paper("gesture", seed=0, scoring="paper", **sizes, **weights))
    batch, scores, tss = windows(standard(TEST), 7)[:4], [], []
    for window in batch:
        scales = equations.dilated_gru(model.rnn, window)
        scores.append(
            [equations.thoc_score(model.clustering, step) for step in zip(*scales, strict=True)]
        )
        for scale, skip, predictor in zip(scales, (1, 3), model.predictors, strict=True):
            misses = equations.dense(predictor, scale[:-skip]) - window[skip:]
            tss.append(np.square(misses).sum(axis=1).mean())
    thoc = np.mean(scores) / 2 + 0.01 * sum(
        np.square(numpy(w)).sum() for w in model.trainable_weights
    )
    orthogonality, found = equations.thoc_orthogonality(model.clustering), losses_of(model, batch)
    assert_same(
        [found[name] for name in ("thoc_loss", "orthogonality_loss", "tss_loss", "loss")],
        [thoc, orthogonality, np.mean(tss), thoc + 0.3 * orthogonality + 2 * np.mean(tss)],
    )
    assert_same(model.score(TEST)[6:10], np.array(scores)[:, -1], 1e-3)
    assert {"thoc_loss", "orthogonality_loss", "val_tss_loss"} <= set(model.history.history)
    assert_same(model.cluster_relevance(TEST)[6:].sum(axis=1), np.ones(34))


@pytest.mark.slow_to_trace
def test_thoc_scores_each_scale_by_its_nearest_sphere():
    model = fit(
        models.THOC.from_paper(window=7, units=4, clusters=(3, 1), dilations=(1, 2), seed=0)
    )

    def last_scales(rows):
        found = [equations.dilated_gru(model.rnn, one) for one in windows(standard(rows), 7)]
        return np.array(found)[:, :, -1].swapaxes(0, 1)

    (low, top), (_, usual) = last_scales(TEST), last_scales(TRAIN[:TRAINED_ROWS])
    gaps = low[:, None] - numpy(model.spheres_0.centers)
    nearest = np.square(gaps @ numpy(model.spheres_0.spread.whitening)).mean(axis=2).min(axis=1)
    spread = np.cov(usual.T, bias=True)
    spread = 0.95 * spread + np.diag(0.05 * np.diag(spread) + 1e-6)
    gaps = top - usual.mean(axis=0)
    single = np.mean(gaps * np.linalg.solve(spread, gaps.T).T, axis=1)
    assert_same(model.score(TEST)[6:], (nearest + single) / 2, 2e-3)


@pytest.mark.parametrize(
    "switches",
    [
        {"hierarchical": False, "clusters": 1, "orthogonality_weight": 0.0},
        {"tss_weight": 0.0, "thoc_weight": 0.0},
    ],
)
@pytest.mark.slow_to_trace
def test_thoc_ablations(switches):
    model = models.THOC(6, units=4, dilations=(1, 2), **switches)
    model.build((None, None, 3))
    found = losses_of(model, windows(standard(TEST), 6)[:2])
    if model.hierarchical:
        assert_same(found["loss"], found["orthogonality_loss"])
    else:
        assert [tuple(centers.shape) for centers in model.clustering.centers] == [(1, 4)]
        assert_same(found["loss"], found["thoc_loss"] + 10 * found["tss_loss"])


@pytest.mark.parametrize("multi_scale", traced_for([True], [True, False]))
def test_tcn(multi_scale):
    sizes = {"window": 13, "horizon": 2, "filters": 4, "learning_rate": 0.03}
    model = fit(models.TCN.from_paper("ecg", seed=0, multi_scale=multi_scale, **sizes))

    def errors(rows):
        scales = [equations.dense(model.stem, rows)]
        for block in model.blocks:
            scales.append(equations.tcn_block(block, scales[-1]))
        ahead = equations.dense(model.head, np.hstack(scales[1:]) if multi_scale else scales[-1])
        return np.array(
            [
                np.r_[rows[t] - ahead[t - 1, :3], rows[t] - ahead[t - 2, 3:]]
                for t in range(14, len(rows))
            ]
        )

    seen = errors(standard(TEST))
    assert model.context == 15
    assert_same(losses_of(model, standard(TEST)[None])["loss"], np.square(seen).mean())
    expected = equations.mahalanobis_squared(seen, errors(standard(TRAIN)[:TRAINED_ROWS]))
    assert_same(model.score(TEST)[14:], expected, 2e-3)
    assert_same(model.forecast(TEST, 2)[14:], TEST[14:] - seen[:, 3:] * TRAIN.std(axis=0), 1e-3)


@pytest.mark.parametrize("variant", traced_for(["SPREAD"], ["SPREAD", "EncDec-AD", "PCA-AD"]))
def test_encoder_decoders(variant):
    sizes = {"window": 5, "units": 4, "depth": 2, "seed": 0}
    axes = np.eye(3)
    if variant == "SPREAD":
        model = fit(models.SPREAD.from_paper("ghl", **sizes))
    else:
        share = 0.95 if variant == "PCA-AD" else None
        model = fit(models.EncDecAD.from_paper("ghl", pca_variance=share, **sizes))
    if variant == "PCA-AD":
        # Three phases of one cycle span two dimensions.
        axes = np.linalg.svd(
            standard(TRAIN)[:TRAINED_ROWS] - standard(TRAIN)[:TRAINED_ROWS].mean(0)
        )[2][:2].T
        assert_same(numpy(model.components) @ numpy(model.components).T, axes @ axes.T, 1e-3)

    def errors(window):
        x, states = window, []
        if variant == "SPREAD":
            x = equations.relu(window @ numpy(model.reduction.kernel))
        elif variant == "PCA-AD":
            x = window @ numpy(model.components)
        for layer in model.encoder:
            x, state = equations.lstm(layer, x)
            states.append(state)
        x = np.zeros((5, 1))
        for layer, state in zip(model.decoder, states, strict=True):
            x, _ = equations.lstm(layer, x, state)
        return (window[::-1] - equations.dense(model.readout, x)) @ axes

    seen, usual = (
        np.array([errors(window) for window in windows(standard(rows), 5)])
        for rows in (TEST, TRAIN[:TRAINED_ROWS])
    )
    loss = np.square(seen).sum(axis=2).mean()
    if variant == "SPREAD":
        loss += 0.01 * np.abs(numpy(model.reduction.kernel)).mean()
    assert_same(model.evaluate(TEST, batch_size=12, verbose=0), loss)
    expected = np.sqrt(equations.mahalanobis_squared(seen[:, 0], usual[:, 0]))
    assert_same(model.score(TEST)[4:], expected, 2e-3)


def test_mahalanobis():
    expected = np.sqrt(equations.mahalanobis_squared(TEST, TRAIN[:TRAINED_ROWS]))
    assert_same(fit(models.Mahalanobis.from_paper()).score(TEST), expected, 1e-3)


def unit(rows):
    return (rows - TRAIN.min(axis=0)) / np.ptp(TRAIN, axis=0)


@pytest.mark.parametrize("rows_per_point", traced_for([5], [1, 5]))
def test_usad(rows_per_point):
    options = {"latent_units": 4, "alpha": 0.3, "downsample_scoring": rows_per_point > 1}
    model = fit(models.USAD.from_paper("smd", seed=0, **options))
    batch = windows(unit(TEST), 5 * rows_per_point)
    flat = np.median(batch.reshape(-1, 5, rows_per_point, 3), axis=2).reshape(-1, 15)
    weights = [numpy(weight) for weight in model.trainable_weights]
    assert [weight.shape[1] for weight in weights[:12:2]] == [7, 3, 4, 3, 7, 15]
    first, _, again = (
        np.linalg.norm(flat - y, axis=1) for y in equations.usad_outputs(weights, flat)
    )
    assert_same(model.score(TEST)[5 * rows_per_point - 1 :], 0.3 * first + 0.7 * again)
    for phases, epoch in (("both", 2), ("autoencoder", 1), ("adversarial", np.inf)):
        model.phases = phases
        found = losses_of(model, batch)
        assert_same(
            [found["ae1_loss"], found["ae2_loss"]], equations.usad_losses(weights, flat, epoch)
        )
    own, adversarial = first.mean(), again.mean()
    for model.margin in (1.0, 100.0):
        assert_same(losses_of(model, batch)["ae2_loss"], -min(adversarial, model.margin * own))


@pytest.mark.slow_to_trace
def test_usad_from_its_paper_trains_on_medians_of_five_rows():
    model, rows = models.USAD.from_paper("smd"), gather_rows(TRAIN, None, 0.2)
    model.prepare_for(rows)
    crops = model.start_training(rows, FitOptions()).crops
    medians = np.median(unit(TRAIN)[:TRAINED_ROWS].reshape(-1, 5, 3), axis=1)
    assert_same(crops[0][0]["crops"][: len(crops.ends)], windows(medians, 5))


@pytest.mark.slow_to_trace
def test_thoc_strides_space_the_training_windows():
    model, rows = models.THOC.from_paper("smap", units=2), gather_rows(np.arange(1000.0), None, 0.2)
    model.prepare_for(rows)
    assert model.start_training(rows, FitOptions()).crops.ends.tolist() == list(range(99, 800, 100))


@pytest.mark.parametrize("name", ["TCN", "THOC", "USAD", "SPREAD", "EncDecAD", "Mahalanobis"])
def test_an_unknown_paper_setting_lists_the_known_ones(name):
    with pytest.raises(ValueError, match="must be one of '.*Received: name='nope'"):
        getattr(models, name).from_paper("nope")
