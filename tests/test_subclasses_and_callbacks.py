"""Habits of Keras users that once failed: in `fit`, in saving and in searches."""

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tsad as tsad

pytestmark = pytest.mark.filterwarnings("ignore:The training rows seem")


def _waves():
    noise = np.random.default_rng(0).normal(0, 0.05, (700, 3))
    return np.sin(np.arange(700)[:, None] / 6 + [0, 1, 2]) + noise


def test_keras_max_epochs_caps_the_fit():
    """`keras.config.set_max_epochs(1)`, or KERAS_MAX_EPOCHS, ends the fit after one epoch."""
    keras.config.set_max_epochs(1)
    try:
        history = tsad.models.TCN(window=16).fit(_waves(), epochs=3, steps_per_epoch=2, verbose=0)
    finally:
        keras.config.set_max_epochs(None)
    assert len(history.history["loss"]) == 1


def _fitted(model, **options):
    return model, model.fit(
        _waves(), **{"epochs": 1, "steps_per_epoch": 5, "verbose": 0, **options}
    )


@keras.saving.register_keras_serializable(package="tests")
class NoisyTHOC(tsad.models.THOC):
    def __init__(self, noise=0.1, **kwargs):
        super().__init__(**kwargs)
        self.noise = noise


def test_labelled_validation_rows_do_not_raise_the_threshold():
    """The faults that `validation_data=(x, y)` marks are not learned as normal."""
    rows, labels = _waves(), np.arange(700) >= 300
    rows[labels] += np.random.default_rng(1).normal(0, 1, (400, 3))
    model, _ = _fitted(tsad.models.TCN(seed=0), validation_data=(rows, labels), steps_per_epoch=40)
    assert (share := np.asarray(model.detect(rows).flags)[labels].mean()) > 0.9, share


def test_subclass_keeps_its_parents_arguments(tmp_path):
    """A subclass that forwards `**kwargs` loads as it was saved."""
    _fitted(NoisyTHOC(dilations=(1, 3, 6), seed=0))[0].save(tmp_path / "m.keras")
    assert tuple(keras.saving.load_model(tmp_path / "m.keras").dilations) == (1, 3, 6)


@pytest.mark.every_backend
def test_usad_applies_the_losses_of_its_layers():
    """A regulariser inside USAD acts in its `train_step`."""

    def size(l1):
        class Sparse(tsad.models.USAD):
            def build_network(self, sensors):
                super().build_network(sensors)
                self.encoder = tsad.layers.SparseDense(self.latent_units, l1)
                self.encoder.build((None, self.window * sensors))

        model, _ = _fitted(Sparse(seed=0, scoring="paper"), steps_per_epoch=30)
        return np.abs(model.encoder.trainable_weights[0].numpy()).sum()

    assert size(100.0) < 0.95 * size(0.0)


@pytest.mark.every_backend
def test_usad_updates_batch_statistics():
    class Normalised(tsad.models.USAD):
        def build_network(self, sensors):
            super().build_network(sensors)
            layers = [keras.layers.Dense(self.latent_units), keras.layers.BatchNormalization()]
            self.encoder = keras.Sequential([keras.Input((self.window * sensors,)), *layers])

    model, _ = _fitted(Normalised(seed=0, scoring="paper"))
    assert model.encoder.layers[1].moving_mean.numpy().any()


def test_my_early_stopping_replaces_the_built_in_one():
    patient = keras.callbacks.EarlyStopping(patience=50)
    model = tsad.models.TCN(seed=0, max_epochs=12, patience=1, learning_rate=0.3)
    _, history = _fitted(model, epochs=None, callbacks=[patient])
    assert len(history.epoch) == 12, len(history.epoch)


@pytest.mark.every_backend
@pytest.mark.slow_to_trace
def test_named_losses_are_logged():
    class Named(tsad.models.TCN):
        def training_losses(self, scaled, training=False):
            losses = super().training_losses(scaled, training)
            return {**losses, "half": losses["loss"] / 2}

    assert "half" in _fitted(Named(seed=0))[1].history


def test_second_fit_on_another_width_says_so():
    model, _ = _fitted(tsad.models.TCN(seed=0))
    with pytest.raises(ValueError, match=r"(?s)^.{,200}(sensor|column)"):
        model.fit(pd.DataFrame(_waves()[:, :2], columns=["a", "b"]), epochs=1, verbose=0)


def test_tuner_passes_on_any_argument(tmp_path):
    """The best model has the values that the tuner reports."""
    import keras_tuner

    space = keras_tuner.HyperParameters()
    space.Choice("cell", ["lstm", "simple"])
    tuner = keras_tuner.RandomSearch(
        tsad.tuning.HyperTHOC(),
        tsad.tuning.objective(),
        1,
        hyperparameters=space,
        tune_new_entries=False,
        directory=tmp_path,
    )
    tuner.search(_waves(), epochs=1, steps_per_epoch=3, verbose=0)
    assert tuner.get_best_models()[0].cell == tuner.get_best_hyperparameters()[0]["cell"]


def test_ensemble_keeps_its_members_inputs():
    """As docs/models/ensemble.md says."""
    rows = pd.DataFrame(_waves(), columns=list("abc")).assign(
        product=np.repeat(list("XYXYXYX"), 100)
    )
    members = [
        tsad.models.AutoDetector(inputs=["product"], network=False, stretch=k) for k in (1, 2)
    ]
    model = tsad.models.Ensemble(members)
    model.fit(rows, verbose=0)
    assert len(model.score(rows)) == 700
