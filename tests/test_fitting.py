"""The forms that `fit` takes, and how it fails."""

import tracemalloc

import keras
import numpy as np
import pandas as pd
import pytest

from keras_tsad import models
from keras_tsad._fitting.training import FitOptions
from keras_tsad._series.rows import gather_rows
from keras_tsad.errors import DivergedError, NotFittedError
from tests.support import DETECTORS, assert_same, faulty, fit_small, numpy, small, waves


def ready_made(length=40):
    return np.lib.stride_tricks.sliding_window_view(waves().to_numpy(), (length, 3))[::5, 0]


class Batches(keras.utils.PyDataset):
    def __len__(self):
        return 7

    def __getitem__(self, number):
        batch = ready_made()[16 * number : 16 * number + 16]
        return batch, batch


def tf_dataset():
    import tensorflow as tf

    return tf.data.Dataset.from_tensor_slices(ready_made()).batch(16)


@pytest.mark.parametrize("source", [ready_made, Batches, tf_dataset])
@pytest.mark.on_tensorflow
def test_ready_made_windows(source):
    model = models.TCN(filters=4, seed=0)
    model.fit(source(), epochs=1, verbose=0)
    assert model.context <= 40
    assert model.detect(faulty()[0]).flags[150:160].all()


@pytest.mark.on_tensorflow
def test_an_endless_dataset_needs_a_number_of_steps():
    with pytest.raises(ValueError, match="steps_per_epoch"):
        models.Mahalanobis().fit(tf_dataset().repeat())


def test_no_crop_spans_two_runs_or_trains_on_held_out_rows():
    runs = [np.arange(200.0), 1000 + np.arange(100.0)]
    model, rows = small("TCN", detrend=False, scaling="minmax"), gather_rows(runs, None, 0.2)
    model.prepare_for(rows)
    training = model.start_training(rows, FitOptions(steps_per_epoch=20))

    def positions(crops):
        return np.concatenate([crops[n][0]["crops"][..., 0] for n in range(len(crops))]) * 1099

    seen, checked = positions(training.crops).round(), positions(training.validation).round()
    assert (np.diff(seen) == 1).all()
    assert set(seen.ravel()) == {*range(160), *range(1000, 1080)}
    assert set(checked[:, model.engine.reach("errors") - 1 :].ravel()) <= {
        *range(160, 200),
        *range(1080, 1100),
    }


def test_no_crop_spans_a_gap_in_time():
    index = pd.date_range("2025-01-01", periods=1100, freq="min").delete(slice(500, 600))
    series = pd.Series(np.r_[np.zeros(500), np.ones(500)] + np.sin(np.arange(1000)) / 10, index)
    model, rows = small("TCN", detrend=False, scaling="minmax"), gather_rows(series, None, 0.2)
    model.prepare_for(rows := model.gather_rows(rows))
    crops = model.start_training(rows, FitOptions(steps_per_epoch=60)).crops
    seen = np.concatenate([crops[n][0]["crops"][..., 0] for n in range(len(crops))])
    assert np.ptp(seen) > 0.9 > 0.3 > np.ptp(seen, axis=1).max()


def test_the_threshold_comes_from_validation_data():
    calm, rough = small("Mahalanobis"), small("Mahalanobis")
    calm.fit(waves(), validation_data=waves(seed=1), verbose=0)
    rough.fit(waves(), validation_data=(1.1 * waves(seed=1),), verbose=0)
    assert rough.threshold > 2 * calm.threshold
    assert_same(rough.score(waves()), calm.score(waves()))
    with pytest.warns(UserWarning, match="No rows are held out"):
        calm.fit(waves(), validation_split=0, verbose=0)


@pytest.mark.parametrize("name", DETECTORS)
def test_300_rows_are_enough_for_every_default(name):
    model = getattr(models, name)(seed=0)
    model.fit(waves(300), epochs=1, steps_per_epoch=2, verbose=0)
    assert model.score(waves(300, seed=1)).iloc[150:].gt(0).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: models.NearestWindow(100),
        lambda: models.NearestWindow(smoothing=60),
        models.NearestWindow,
        models.AutoDetector,
    ],
)
@pytest.mark.parametrize("split", [0.2, 0.5])
def test_the_stated_minimum_of_rows_is_the_true_one(make, split):
    with pytest.raises(ValueError, match=r"needs at least \d+ rows") as caught:
        make().fit(waves(10), validation_split=split)
    minimum = int(str(caught.value).split("at least ")[1].split()[0])
    with pytest.raises(ValueError, match="Too few rows"):
        make().fit(waves(minimum - 1), validation_split=split)
    assert make().fit(waves(minimum), validation_split=split, verbose=0).epoch == [0]


@pytest.mark.parametrize("split", [0.2, 0.5])
def test_the_stated_minimum_of_rows_suffices_where_a_member_holds_out_its_own(split):
    model = models.Ensemble([models.AutoDetector(), models.Mahalanobis()])
    with pytest.raises(ValueError, match=r"needs at least \d+ rows.*longest has 10") as caught:
        model.fit(waves(10), validation_split=split)
    minimum = int(str(caught.value).split("at least ")[1].split()[0])
    assert model.fit(waves(minimum), validation_split=split, verbose=0).epoch == [0]


@pytest.mark.parametrize(("period", "window"), [(None, 64), (200, 208)])
def test_the_automatic_window_covers_the_period(period, window):
    rng = np.random.default_rng(0)
    series = rng.normal(0, 0.2, 3000) + (
        np.sin(2 * np.pi * np.arange(3000) / period) if period else 0
    )
    model = models.NearestWindow(memory_size=16)
    model.fit(series, verbose=0)
    assert model.window == window
    assert model.get_config()["window"] == "auto"


@pytest.mark.every_backend
@pytest.mark.slow_to_trace
def test_a_diverged_fit_is_named_and_undone():
    model = small("TCN")
    model.compile(keras.optimizers.SGD(1e12))
    with pytest.raises(DivergedError, match="diverged.*learning rate"):
        model.fit(waves(), epochs=2, verbose=0)
    with pytest.raises(NotFittedError):
        model.score(waves())
    model.optimizer.learning_rate = 0.01
    model.fit(waves(), verbose=0)
    assert model.detect(faulty()[0]).flags[150:160].all()


@pytest.mark.every_backend
def test_an_interruption_inside_the_first_step_leaves_a_usable_model():
    def interrupted(*arguments):
        raise KeyboardInterrupt

    model = small("USAD")
    model.compile()
    model.train_function = interrupted
    with pytest.raises(KeyboardInterrupt):
        model.fit(waves(), epochs=1, verbose=0)
    assert model.threshold is None
    model.train_function = None
    assert np.isfinite(model.fit(waves(), epochs=1, verbose=0).history["loss"][0])


def test_another_seed_gives_other_weights_and_the_global_generator_is_untouched():
    import random

    def weights(seed):
        model = small("TCN", seed=seed)
        state = random.getstate()
        model.build((None, None, 3))
        assert random.getstate() == state
        return numpy(model.stem.kernel)

    assert np.array_equal(weights(1), weights(1))
    assert not np.array_equal(weights(1), weights(2))


@pytest.mark.every_backend
@pytest.mark.parametrize(("name", "policy"), [("USAD", "mixed_float16"), ("TCN", "mixed_bfloat16")])
def test_mixed_precision_keeps_scores_and_calibration_in_float32(name, policy):
    keras.config.set_dtype_policy(policy)
    try:
        model = fit_small(name, steps_per_epoch=8)
    finally:
        keras.config.set_dtype_policy("float32")
    assert any(layer.compute_dtype == policy.removeprefix("mixed_") for layer in model.layers)
    assert model.scaler.compute_dtype == model.scorer.compute_dtype == "float32"
    assert model.predict(ready_made()[:2], verbose=0).dtype == np.float32
    assert model.detect(faulty()[0]).flags[150:160].all()


@pytest.mark.parametrize("name", ["THOC", "SPREAD"])
@pytest.mark.on_tensorflow
def test_recurrent_models_train_in_mixed_precision_within_cudnn_conditions(name):
    model = small(name, dtype="mixed_float16", steps_per_epoch=2)
    model.fit(waves(), epochs=1, verbose=0)
    assert model.score(waves()).dtype == np.float32
    rnns = [layer for layer in model._flatten_layers() if isinstance(layer, keras.layers.RNN)]
    assert len(rnns) == 2
    for rnn in rnns:
        config = rnn.get_config()
        assert (config["activation"], config["recurrent_activation"]) == ("tanh", "sigmoid")
        assert config["use_bias"] and config.get("reset_after", True)
        assert not (config["unroll"] or config["recurrent_dropout"] or config["dropout"])


def test_memory_does_not_follow_the_window():
    def peak(window, rows):
        model, series = small("USAD", window=window, batch_size="auto"), waves(rows).to_numpy()
        model.fit(series, epochs=1, steps_per_epoch=2, verbose=0)
        tracemalloc.start()
        model.fit(series, epochs=1, steps_per_epoch=2, verbose=0)
        model.score(series)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    # All windows of 512 rows at once would take 120 MB.
    assert peak(512, 20_000) < peak(16, 20_000) + 50e6


def test_labels_are_refused():
    with pytest.raises(ValueError, match="calibrate"):
        models.TCN().fit(waves(), np.zeros(600))


@pytest.mark.parametrize(
    "bad", [{"window": 0}, {"window": "long"}, {"smoothing": 1.5}, {"dropout": 1}, {"seed": "x"}]
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises(ValueError, match=f"Received: {next(iter(bad))}="):
        models.TCN(**bad)


@pytest.mark.every_backend
@pytest.mark.slow_to_trace
def test_an_ensemble_of_any_members_is_their_scaled_maximum(tmp_path):
    members = [small("USAD"), models.Mahalanobis(smoothing=1)]
    model, (series, _) = models.Ensemble(members, combine="max"), faulty()
    model.compile(keras.optimizers.RMSprop(0.01))
    model.fit(waves(), verbose=0)
    assert isinstance(members[0].optimizer, keras.optimizers.RMSprop)
    scaled = [
        m.score(series) / level for m, level in zip(members, numpy(model.levels), strict=True)
    ]
    assert_same(model.score(series)[20:], np.max(scaled, axis=0)[20:])
    model.save(tmp_path / "both.keras")
    assert_same(keras.saving.load_model(tmp_path / "both.keras").score(series), model.score(series))
