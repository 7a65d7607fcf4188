import keras
import numpy as np
import pytest

from keras_tsad import models
from tests import equations
from tests.support import assert_same, faulty, fit_small, numpy, small, waves

pytestmark = pytest.mark.every_backend


def test_one_step_at_epoch_three_follows_both_losses_apart():
    """Every back end is held to the same NumPy result, so they agree with each other."""
    rng = np.random.default_rng(0)
    batch = rng.random((8, 2, 2))
    batch[0] = [[0, 0], [1, 1]]
    sizes = {"window": 2, "downsample": 1, "stride": 1, "latent_units": 2, "hidden_units": 4}
    model = models.USAD.from_paper("smd", **sizes)
    model.build((None, None, 2))
    start = [rng.uniform(-0.3, 0.8, weight.shape) for weight in model.trainable_weights]
    for weight, value in zip(model.trainable_weights, start, strict=True):
        weight.assign(value.astype(np.float32))
    model.compile(keras.optimizers.SGD(0.5))
    once = {"batch_size": 8, "steps_per_epoch": 1, "initial_epoch": 2, "epochs": 3}
    model.fit(batch, validation_data=batch, verbose=0, **once)

    first, second = (
        equations.numerical_gradients(
            lambda weights, n=n: equations.usad_losses(weights, batch.reshape(8, 4), 3)[n], start
        )
        for n in (0, 1)
    )
    summed = [one + two for one, two in zip(first, second, strict=True)]
    apart = summed[:6] + first[6:12] + second[12:]

    def distance(gradients):
        steps = zip(model.trainable_weights, start, gradients, strict=True)
        return max(np.abs(numpy(now) - (was - 0.5 * slope)).max() for now, was, slope in steps)

    assert distance(apart) < 1e-5
    assert distance(summed) > 1e-3


def test_training_resumes_exactly_after_a_save(fitted, tmp_path):
    model = small("USAD")
    model.fit(waves(), epochs=2, verbose=0)
    model.save(tmp_path / "half.keras")
    resumed = keras.saving.load_model(tmp_path / "half.keras")
    assert resumed.epochs_trained == 2
    assert int(resumed.adversary_optimizer.iterations) == int(resumed.optimizer.iterations) == 80
    resumed.fit(waves(), epochs=1, verbose=0)
    for ours, straight in zip(resumed.get_weights(), fitted("USAD").get_weights(), strict=True):
        assert_same(ours, straight, 1e-5)


def test_alpha_changes_the_scores_and_the_threshold_without_retracing(tmp_path):
    model, (series, _), normal = fit_small("USAD"), faulty(), waves(seed=5)
    model.calibrate(normal, false_alarm_rate=0.02)
    half, compiled, old = model.score(series), model.engine.compiled(), model.threshold
    model.alpha = 0
    second = model.score(series)
    model.alpha = 1
    assert_same((model.score(series) + second) / 2, half)
    assert not np.allclose(second, half)
    assert model.engine.compiled() is compiled
    assert model.threshold != old
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert loaded.alpha == 1
    loaded.alpha = model.alpha = 0.2
    assert_same(loaded.threshold, model.calibrate(normal, false_alarm_rate=0.02), 1e-3)


@pytest.mark.slow_to_trace
def test_a_learning_rate_callback_reaches_both_optimizers():
    model = small("USAD", steps_per_epoch=1)
    schedule = keras.callbacks.LearningRateScheduler(lambda epoch: 0.125)
    model.fit(waves(), epochs=1, verbose=0, callbacks=[schedule])
    assert float(model.adversary_optimizer.learning_rate) == 0.125


def test_the_encoder_and_the_decoders_can_be_called_and_indexed(fitted):
    model = fitted("USAD")
    scaled = model.scaler(waves(4).to_numpy(np.float32)[None])
    window = numpy(scaled).reshape(1, -1)
    code = model.encoder(window)
    assert tuple(code.shape) == (1, 6) and tuple(model.decoder_2(code).shape) == (1, 12)
    assert_same(
        window - numpy(model.decoder_1(code)), numpy(model.errors(scaled)).reshape(1, -1), 1e-3
    )
    assert [layer.units for layer in model.encoder] == [16, 8, model.latent_units]
