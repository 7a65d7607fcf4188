"""`fit`, `calibrate` and `load_weights` happen wholly or not at all."""

import h5py
import keras
import numpy as np
import pytest

from keras_tsad import models
from keras_tsad.errors import DivergedError
from keras_tsad.thresholds import AlarmRules
from tests.support import assert_same, faulty, fit_plain, numpy, shop, small, traced_for, waves


class Interrupt(keras.callbacks.Callback):
    def __init__(self, epoch):
        super().__init__()
        self._epoch, self._now = epoch, None

    def on_epoch_begin(self, epoch, logs=None):
        self._now = epoch

    def on_train_batch_begin(self, batch, logs=None):
        if self._now == self._epoch and batch:
            raise KeyboardInterrupt


def all_of(model, rows):
    report = model.detect(rows)
    return {
        "scores": report.scores.tolist(),
        "flags": report.flags.tolist(),
        "weights": [numpy(weight).tobytes() for weight in model.weights],
        "rest": (
            model.threshold,
            model.epochs_trained,
            model.alarm_rules,
            model.get_build_config(),
        ),
    }


@pytest.mark.every_backend
@pytest.mark.parametrize("name", traced_for(["AutoDetector"], ["AutoDetector", "Ensemble"]))
def test_a_second_fit_that_fails_is_undone(name):
    series = shop(days=90).drop(columns="energy")
    first, second, later = series[:800], series[800:1600] * 1.5, series[1600:]
    model = small(name, steps_per_epoch=3)
    model.fit(first, epochs=1, verbose=0)
    before = all_of(model, later)
    for epoch in (0, 1):
        with pytest.raises(KeyboardInterrupt):
            model.fit(second, epochs=3, verbose=0, callbacks=[Interrupt(epoch)])
        assert all_of(model, later) == before
    model.compile(keras.optimizers.SGD(1e30))
    with pytest.raises(DivergedError):
        model.fit(second, epochs=2, verbose=0)
    assert all_of(model, later) == before
    model.optimizer.learning_rate = 1e-4
    model.fit(second, epochs=1, verbose=0)
    assert model.epochs_trained == 2


def test_a_refused_second_fit_changes_nothing():
    model = fit_plain("AutoDetector", shop()[:600])
    before = all_of(model, shop()[600:])
    with pytest.raises(ValueError, match="Too few rows"):
        model.fit(shop()[:10], verbose=0)
    assert all_of(model, shop()[600:]) == before


@pytest.mark.every_backend
@pytest.mark.parametrize("name", traced_for(["USAD"], ["USAD", "Ensemble"]))
def test_a_first_fit_that_fails_leaves_a_new_model(fitted, name, tmp_path):
    model = small(name)
    with pytest.raises(KeyboardInterrupt):
        model.fit(shop()[["sales"]], epochs=1, verbose=0, callbacks=[Interrupt(0)])
    assert not model.built and not model.weights
    model.fit(waves(), epochs=3, verbose=0)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert_same(loaded.score(faulty()[0]), fitted(name).score(faulty()[0]), 1e-3)


def test_calibrate_that_fails_halfway_is_undone(monkeypatch):
    model = small("USAD", steps_per_epoch=2)
    model.fit(waves(), epochs=1, verbose=0)
    before = all_of(model, faulty()[0])

    def interrupted():
        raise KeyboardInterrupt

    monkeypatch.setattr(model, "_fix_threshold", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.calibrate(*faulty())
    assert all_of(model, faulty()[0]) == before


def test_damaged_weights_change_nothing(baseline, tmp_path):
    path = tmp_path / "other.weights.h5"
    other = fit_plain("Mahalanobis", waves() * 3, smoothing=4, alarm_rules=AlarmRules(5))
    other.save_weights(path)
    with h5py.File(path, "a") as file:
        names = []
        file.visit(names.append)
        del file[next(name for name in names if name.endswith("scaler/vars/1"))]
    before, new = all_of(baseline, faulty()[0]), models.Mahalanobis()
    for model in (baseline, new):
        with pytest.raises(ValueError, match="could not be loaded"):
            model.load_weights(path)
    assert all_of(baseline, faulty()[0]) == before
    assert not new.built and new.alarm_rules == models.Mahalanobis().alarm_rules


def test_weights_of_another_layout_are_refused_and_the_advice_works(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "model.weights.h5"
    load = np.repeat(rng.normal(size=50), 20)
    rows = waves(1000).assign(
        a=load, b=2 * load + rng.normal(0, 0.1, 1000), c=rng.normal(size=1000)
    )
    saved = fit_plain("AutoDetector", rows, inputs=["a"])
    other = fit_plain("AutoDetector", rows[["b", "c", "a"]], inputs=["a"])
    saved.save_weights(path)
    before = all_of(other, rows)
    with pytest.raises(ValueError, match="other 'inputs'.*new, unbuilt model"):
        other.load_weights(path)
    assert all_of(other, rows) == before
    new = models.AutoDetector(inputs=["a"], network=False)
    new.load_weights(path)
    assert_same(new.score(rows), saved.score(rows))
