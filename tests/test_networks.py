"""What the papers' networks gain by default: views, stretched windows and a sound cluster score."""

import itertools

import keras
import numpy as np
import onnxruntime
import pytest

from keras_tsad import models
from keras_tsad.layers import DilatedRNN
from keras_tsad.layers._dilated_rnn import sliding_last_two
from tests import equations
from tests.support import assert_same, beats, numpy, small, waves

BUDGET = {"epochs": 2, "steps_per_epoch": 60, "verbose": 0}


@pytest.mark.parametrize("name", ["TCN", "THOC", "USAD", "SPREAD"])
def test_an_auto_window_stretches_over_long_shapes_and_finds_a_tall_wave(name):
    model, test = getattr(models, name)(seed=0), beats(1200, seed=1)
    model.fit(beats(4000), **BUDGET)
    assert model.layout.spacing > 1
    calm = model.score(test)
    # Each row stays within the normal range, and follows smoothly from the last.
    test.iloc[760:820, 0] *= 2.4
    scores, settled = model.score(test), slice(model.context - 1, None)
    assert_same(scores[:760], calm[:760])
    assert scores[770:840].max() > max(calm.max(), model.threshold)
    assert_same(model.score(test, batch_size=50), scores)
    assert_same(model.predict(test.to_numpy()[None], verbose=0)[0], scores[settled])
    stream, borders = model.stream(), [0, 1, 500, 501, 503, 1200]
    pieces = [stream.update(test[a:b]).scores for a, b in itertools.pairwise(borders)]
    assert_same(np.concatenate(pieces), scores)
    # A forecast of the next beat rests on the fault, so that beat may score as high.
    hindsight = model.score(test, hindsight=True).to_numpy()
    assert hindsight.argmax() > 750 and hindsight[760:820].max() > 0.95 * hindsight.max()


@pytest.mark.on_tensorflow
def test_a_stretched_window_is_exported_and_forecasts_from_earlier_rows_only(tmp_path):
    model, test = models.TCN(filters=8, seed=0), beats(400, seed=1).to_numpy()
    model.fit(beats(3000), epochs=1, verbose=0)
    assert model.layout.spacing > 1
    model.export(tmp_path / "model.onnx", "onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    exported = session.run(["scores"], {"rows": test[None].astype(np.float32)})[0][0]
    assert_same(exported, model.score(test)[model.context - 1 :], 1e-3)
    changed = test + (np.arange(400) >= 300)[:, None]
    assert_same(model.forecast(changed)[290:301], model.forecast(test)[290:301], 1e-3)


@pytest.mark.parametrize("name", ["TCN", "THOC", "USAD", "SPREAD"])
def test_the_network_ignores_a_level_but_the_alarm_stays_on(name):
    model = getattr(models, name)(seed=0)
    model.fit(waves(1500), epochs=1, steps_per_epoch=30, verbose=0)
    window = np.random.default_rng(0).random((1, 80, 3), np.float32)
    errors = [numpy(model.errors(keras.ops.convert_to_tensor(window + level))) for level in (0, 3)]
    np.testing.assert_allclose(*errors, atol=1e-4)
    test = waves(900, seed=1)
    test.iloc[300:, 0] += 2
    flags = model.detect(test).flags
    assert flags[:300].mean() < 0.02 and flags[300:].all()


def test_views_are_a_weighted_mean_of_evidence(fitted):
    model, rows = fitted("TCN"), waves(60, seed=1).to_numpy()
    (pipeline,), errors = model.pipelines, numpy(model.errors(model.scaler(rows[None])))[0]
    (level_scorer, linear_scorer, _), scales = pipeline.scorers, pipeline.combiner.scales
    scaled, order = numpy(model.scaler(rows)), linear_scorer.forecast.order
    lags = np.lib.stride_tricks.sliding_window_view(scaled[:-1], order, axis=0)
    forecast = np.sum(lags * numpy(linear_scorer.forecast.taps).T, axis=2) + numpy(
        linear_scorer.forecast.bias
    )

    def whitened(scorer, values):
        return np.square((values - numpy(scorer.mean)) @ numpy(scorer.whitening))[-len(errors) :]

    level = whitened(level_scorer.gaussian, scaled)
    linear = whitened(linear_scorer.gaussian, scaled[order:] - forecast)
    network = whitened(model.scorer, errors).reshape(len(errors), -1, 3).sum(axis=1)
    fading = np.exp(np.arange(-3, 1.0))
    energies = [
        mean
        for source in (level, linear, network)
        for mean in (source[-1], fading @ source[-4:] / fading.sum())
    ]
    evidence = [scale.evidence(own, np) for scale, own in zip(scales, energies, strict=True)]
    assert_same(model.score(rows)[-1], np.dot([0.1, 0.07, 0.12, 0.12, 0.24, 0.35], evidence), 1e-3)


@pytest.mark.parametrize("steps", [1, 400])
def test_the_cluster_score_flags_a_spike_after_any_length_of_training(steps):
    model = small(
        "THOC", scoring="cluster", views=False, smoothing=1, tss_weight=1, steps_per_epoch=steps
    )
    model.fit(waves(1500), epochs=1, verbose=0)
    test = waves(300, seed=1)
    test.iloc[200, 0] += 2
    report = model.detect(test)
    assert report.flags.iloc[200] and report.flags[:200].mean() < 0.02
    assert report.scores.iloc[200] > 10 * report.scores[:200].median()


def test_a_margin_keeps_the_second_decoder_from_saturating():
    def ratio(margin, seed=0):
        model = small("USAD", margin=margin, scoring="paper", views=False, seed=seed)
        model.fit(waves(), epochs=8, verbose=0)
        sizes = []
        for model.alpha in (0, 1):
            sizes.append(model.score(waves(seed=1)).mean())
        return sizes[0] / sizes[1]

    # Even without a game, passing through two autoencoders about doubles the error.
    # The game is chaotic: about one run in five saturates in spite of the margin.
    assert np.median([ratio(1.2, seed) for seed in range(5)]) < 3 < ratio(None)


@pytest.mark.every_backend
@pytest.mark.parametrize(("dilations", "window"), [((1, 2, 4), 11), ((2, 6), 12)])
def test_the_sliding_loop_gives_the_states_of_each_window(dilations, window):
    stack, rng = DilatedRNN(3, dilations), np.random.default_rng(0)
    stack.build((None, None, 2))
    stack.set_weights([rng.normal(size=weight.shape) for weight in stack.weights])
    rows, levels = (rng.normal(size=(2, n, 2)).astype(np.float32) for n in (window + 2, 3))
    tensors = list(map(keras.ops.convert_to_tensor, (rows, levels)))
    pairs = sliding_last_two(stack.rnns, dilations, tensors[0], window, tensors[1])
    for number, (run, start) in enumerate(itertools.product(range(2), range(3))):
        scales = equations.dilated_gru(
            stack, rows[run, start : start + window] - levels[run, start]
        )
        for pair, scale, skip in zip(pairs, scales, dilations, strict=True):
            assert_same([numpy(state)[number] for state in pair], scale[[-1 - skip, -1]], 1e-3)


def test_in_hindsight_the_views_that_need_few_rows_judge_the_first_ones():
    model, test = models.TCN(seed=0), waves(300, seed=1)
    model.fit(waves(1500), epochs=1, verbose=0)
    test.iloc[3, 0] += 3
    assert model.score(test, hindsight=True).to_numpy().argmax() == 3
