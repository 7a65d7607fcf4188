"""If one of these fails, a library has changed a private name: mend `keras_tsad/_upstream.py`."""

import keras
import keras_tuner
import numpy as np
import pytest

from keras_tsad import _upstream
from keras_tsad._fitting.training import fixed_rate
from tests.support import numpy

pytestmark = pytest.mark.every_backend


@pytest.fixture
def model():
    model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)])
    model.compile("adam", "mse")
    return model


def test_layers_and_variables(model):
    (dense,) = model.layers
    assert _upstream.own_variables(model) == []
    assert [v.name for v in _upstream.own_variables(dense)] == ["kernel", "bias"]
    assert {model, dense} <= set(_upstream.nested_layers(model))
    assert _upstream.holds_a_value(dense.kernel)
    assert _upstream.loss_tracker(model).name == "loss"


def test_fit_marks_its_calls_of_evaluate(model, monkeypatch):
    marked, evaluate, rows = [], model.evaluate, np.ones((4, 2))

    def noting(*arguments, **named):
        marked.append(_upstream.comes_from_fit(named))
        return evaluate(*arguments, **named)

    monkeypatch.setattr(model, "evaluate", noting)
    model.fit(rows, rows[:, 0], validation_split=0.5, verbose=0)
    model.evaluate(rows, rows[:, 0], verbose=0)
    assert marked == [True, False]


def test_backup_and_restore_leaves_the_epoch_on_the_model(model, tmp_path):
    model.optimizer.build(model.trainable_weights)
    for event, arguments in (("on_epoch_end", [2]), ("on_train_begin", [])):
        backup = keras.callbacks.BackupAndRestore(str(tmp_path))
        backup.set_model(model)
        getattr(backup, event)(*arguments)
    assert [_upstream.take_resumed_epoch(model) for _ in range(2)] == [3, None]


def test_only_a_fixed_learning_rate_is_read():
    assert fixed_rate(keras.optimizers.LossScaleOptimizer(keras.optimizers.SGD(0.5))) == 0.5
    schedule = keras.optimizers.schedules.CosineDecay(0.5, 10)
    assert fixed_rate(keras.optimizers.SGD(schedule)) is None


@pytest.mark.filterwarnings("error")
def test_an_optimizers_config_comes_without_a_warning():
    inner = keras.optimizers.SGD(0.5, momentum=0.25)
    config = _upstream.optimizer_config(keras.optimizers.LossScaleOptimizer(inner))
    found = config["inner_optimizer"]["config"]
    assert (found["learning_rate"], found["momentum"]) == (0.5, 0.25)
    assert fixed_rate(inner) == 0.5


@pytest.mark.parametrize("name", ["Adam", "AdamW", "SGD", "RMSprop", "Lion"])
def test_a_saved_optimizer_is_named_by_its_public_class(name):
    inner = getattr(keras.optimizers, name)(0.5)
    saved = _upstream.optimizer_config(keras.optimizers.LossScaleOptimizer(inner))
    config = _upstream.with_public_optimizers(saved)
    assert "keras.src" not in str(config)
    loaded = keras.optimizers.LossScaleOptimizer.from_config(config).inner_optimizer
    assert type(loaded) is type(inner) and numpy(loaded.learning_rate) == 0.5


def test_callbacks_fetch_the_weights_by_a_name_that_ensembles_define(model):
    calls = []
    model.state_sync = model.jax_state_sync = lambda: calls.append(1)
    callback = keras.callbacks.Callback()
    callback.set_model(model)
    assert callback.model is model
    assert calls or keras.backend.backend() != "jax"


def test_remote_paths(tmp_path):
    assert _upstream.is_remote_path("gs://a/b") and not _upstream.is_remote_path(tmp_path)
    np.save(tmp_path / "a.npy", [1])
    _upstream.copy_file(str(tmp_path / "a.npy"), str(tmp_path / "b.npy"))
    assert np.load(tmp_path / "b.npy") == [1]


def test_a_tuner_builds_a_trials_model(model, tmp_path):
    tuner = keras_tuner.RandomSearch(lambda hp: model, "loss", directory=tmp_path)
    assert _upstream.build_trial_model(tuner, keras_tuner.HyperParameters()) is model


def test_a_layers_store_leads_to_the_weights_below_it(tmp_path):
    found = []

    class Outer(keras.layers.Layer):
        def build(self, shape):
            self.inner = keras.layers.Dense(2)
            self.inner.build(shape)

        def call(self, x):
            return self.inner(x)

        def load_own_variables(self, store):
            found.extend(_upstream.reader_below(store)("inner"))

    model = keras.Sequential([keras.Input((3,)), Outer()])
    model.save_weights(tmp_path / "model.weights.h5")
    model.load_weights(tmp_path / "model.weights.h5")
    assert [own.tolist() for own in found] == [own.tolist() for own in model.get_weights()]
