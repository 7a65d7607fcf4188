"""What people are used to from Keras works on a detector, or is refused with the reason."""

import keras
import numpy as np
import pytest

from keras_tsad import models
from keras_tsad._fitting.settings import NAMES, SharedArguments
from keras_tsad._fitting.training import FitOptions
from keras_tsad._series.rows import gather_rows
from tests.support import (
    FEW_VIEWS,
    assert_same,
    faulty,
    fit_plain,
    numpy,
    run_python,
    shop,
    small,
    waves,
)


def two_networks():
    return models.Ensemble([small("Mahalanobis"), small("TCN"), small("TCN", learning_rate=0.1)])


class Rates(keras.callbacks.Callback):
    def __init__(self):
        super().__init__()
        self.seen, self.steps = [], []

    def on_epoch_end(self, epoch, logs=None):
        optimizers = [self.model.optimizer, *(m.optimizer for m in self.model.members[1:])]
        self.seen.append([float(numpy(optimizer.learning_rate)) for optimizer in optimizers])

    def on_train_batch_end(self, batch, logs=None):
        self.steps.append((batch, int(numpy(self.model.optimizer.iterations))))


@pytest.mark.every_backend
@pytest.mark.slow_to_trace
def test_an_ensembles_callbacks_see_and_set_the_rate_that_trains():
    model, rates = two_networks(), Rates()
    plan = keras.callbacks.LearningRateScheduler(lambda n, rate: [1e-5, 1e-2, rate / 2][n])
    model.fit(waves(), epochs=3, steps_per_epoch=2, verbose=0, callbacks=[plan, rates])
    assert_same(rates.seen, [[1e-5] * 3, [1e-2] * 3, [5e-3] * 3])
    assert rates.steps[:5] == [(0, 1), (1, 2), (2, 2), (3, 2), (0, 3)]


def test_a_default_ensemble_shows_its_networks_optimizer():
    model = models.Ensemble(learning_rate=0.02)
    model.compile()
    assert model.optimizer is model.members[0].optimizer
    assert float(model.optimizer.learning_rate) == pytest.approx(0.02)


@pytest.mark.parametrize("swap", [False, True])
def test_members_end_on_the_moving_average_that_plain_keras_gives(swap):
    """The reference is Keras's own loop, on the same batches."""

    def callbacks():
        return [keras.callbacks.SwapEMAWeights(swap_on_epoch=True)] if swap else []

    def optimizer():
        return keras.optimizers.SGD(0.05, use_ema=True, ema_momentum=0.9)

    members = [small("TCN", dropout=0.0, steps_per_epoch=4) for _ in range(2)]
    model = models.Ensemble(members)
    model.compile(optimizer())
    model.fit(waves(), epochs=3, shuffle=False, verbose=0, callbacks=callbacks())

    alone = small("TCN", dropout=0.0, steps_per_epoch=4)
    alone.compile(optimizer())
    rows = gather_rows(waves(), None, 0.2)
    alone.prepare_for(rows)
    crops = alone.start_training(rows, FitOptions()).crops
    keras.Model.fit(alone, crops, epochs=3, shuffle=False, verbose=0, callbacks=callbacks())
    assert numpy(alone.head.kernel).any()
    for member in members:
        for ours, theirs in zip(member.trainable_weights, alone.trainable_weights, strict=True):
            np.testing.assert_allclose(numpy(ours), numpy(theirs), atol=1e-5)


def test_a_callback_can_stop_an_ensemble_in_mid_epoch():
    model = two_networks()
    stop = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda batch, logs: setattr(model, "stop_training", True)
    )
    assert model.fit(waves(), epochs=5, verbose=0, callbacks=[stop]).epoch == [0]
    assert int(model.optimizer.iterations) == 1


@pytest.mark.on_tensorflow
def test_keras_arguments_are_taken_at_their_defaults_and_typos_are_not(baseline, tmp_path):
    series, labels = faulty()
    baseline.fit(waves(), None, 8, 1, 0, None, 0.2, None, True, None, sample_weight=None)
    assert baseline.evaluate(series, None, 32, 0, sample_weight=None) > 0
    assert baseline.evaluate(series, labels, 32) == baseline.evaluate(series, y=labels)
    assert baseline.predict(series, 32, 0, steps=None, callbacks=None).shape == (300,)
    baseline.export(tmp_path / "served", input_signature=None)
    for use in (baseline.evaluate, baseline.predict):
        with pytest.raises(TypeError, match="batchsize"):
            use(series, batchsize=8)
    with pytest.raises(TypeError, match="windw"):
        baseline.evaluate(series, labels, windw=8)
    with pytest.raises(ValueError, match="sample_weight"):
        baseline.fit(waves(), sample_weight=np.linspace(1, 2, 600))


def test_what_cannot_work_is_refused_and_changes_nothing(fitted):
    model, (series, _) = fitted("TCN"), faulty()
    before = model.score(series)
    with pytest.raises(NotImplementedError, match="threshold.*Call `fit"):
        model.train_on_batch(series.to_numpy()[None])
    with pytest.raises(NotImplementedError, match="cannot be quantized"):
        model.quantize("int8")
    assert model.score(series).equals(before)


@pytest.mark.on_tensorflow
def test_remote_paths_work_as_in_keras_or_are_refused(baseline, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    baseline.save_weights("ram://habits/model.weights.h5")
    fresh = models.Mahalanobis(smoothing=4)
    fresh.load_weights("ram://habits/model.weights.h5")
    assert fresh.threshold == baseline.threshold
    for write in (baseline.export, baseline.stream().save):
        with pytest.raises(ValueError, match="remote paths"):
            write("ram://x/y")
    assert not list(tmp_path.iterdir())


def test_an_unsupported_back_end_is_named():
    code = "import keras_tsad\ntry: keras_tsad.models.TCN()\nexcept ValueError as e: print(e)"
    assert "'numpy' is not supported" in run_python(code, backend="numpy")


def test_help_lists_the_shared_arguments():
    for name in (*NAMES, "alarm_rules"):
        assert f" {name}: " in models.TCN.__doc__
    assert {*SharedArguments.__annotations__, "window", "seed"} >= set(NAMES)


@pytest.mark.every_backend
def test_a_call_with_the_clock_gives_the_scores_of_stamped_rows():
    series = shop(days=45).drop(columns="energy")  # A call rounds a meter to float32.
    train, test = series[:600], series[700:]
    model = fit_plain("AutoDetector", train, emphasis=FEW_VIEWS)
    expected, given = model.score(test)[model.context - 1 :], test.to_numpy("float32")[None]
    inputs = [keras.Input(x.shape[1:]) for x in (given, model.clock(test)[None])]
    outer = keras.Model(inputs, model(inputs))
    assert_same(outer.predict([given, model.clock(test)[None]], verbose=0)[0], expected, 5e-3)
    with pytest.warns(UserWarning, match="model.clock"):
        assert not np.allclose(numpy(model(given))[0], expected, 0.1)
    with pytest.raises(ValueError, match="no time stamps"):
        model.clock(test.to_numpy())
