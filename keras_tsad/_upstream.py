"""Every use of a private name of Keras or KerasTuner.

`tests/test_upstream.py` holds each function to what upstream does today.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import keras
from keras.src.utils import file_utils

_TORCH_OPTIMIZERS = "keras.src.backend.torch.optimizers."

is_remote_path = file_utils.is_remote_path
copy_file = file_utils.copy


def own_variables(layer: keras.layers.Layer) -> list[keras.Variable]:
    """A layer's weights, without those of the layers inside it."""
    return [*layer._trainable_variables, *layer._non_trainable_variables]


def nested_layers(layer: keras.layers.Layer) -> list[keras.layers.Layer]:
    """A layer and all those inside it."""
    return list(layer._flatten_layers())


def reader_below(store: Any) -> Callable[[str], list[Any]]:
    """From a layer's store in a weights file: a reader of the values at any path below it."""
    prefix = store._h5_entry_path

    def read(path: str) -> list[Any]:
        entry = store.get(f"{prefix}/{path}".lstrip("/"))
        return [entry[str(number)][...] for number in range(len(entry.keys()))]

    return read


def loss_tracker(model: keras.Model) -> keras.metrics.Mean:
    """The mean that a compiled model logs as `loss`."""
    return model._loss_tracker


def take_resumed_epoch(model: keras.Model) -> int | None:
    """The epoch that `BackupAndRestore` left on the model, which then forgets it."""
    epoch, model._initial_epoch = model._initial_epoch, None
    return epoch


def comes_from_fit(arguments: dict[str, Any]) -> bool:
    """Whether a call of `evaluate` with these further arguments is Keras's own, after an epoch."""
    return "_use_cached_eval_dataset" in arguments


def fetch_weights(model: keras.Model) -> None:
    """Attach the state that JAX's trainer holds in mid-epoch. The method was renamed in 3.16."""
    for name in ("state_sync", "jax_state_sync"):
        if hasattr(model, name):
            getattr(model, name)()
            return


def holds_a_value(variable: keras.Variable) -> bool:
    """False for a JAX variable whose buffer an interrupted step had taken over."""
    value = variable._value
    return value is not None and not (hasattr(value, "is_deleted") and value.is_deleted())


def optimizer_config(optimizer: Any) -> dict[str, Any]:
    """Its `get_config`, which on torch reads the learning rate in a way that NumPy 2 warns of."""

    def with_plain_rate(original: Any) -> Any:
        plain = object.__new__(type(original))
        vars(plain).update(vars(original))
        if isinstance(rate := original.learning_rate, keras.Variable):
            vars(plain)["_learning_rate"] = rate.value
        if hasattr(original, "inner_optimizer"):
            vars(plain)["inner_optimizer"] = with_plain_rate(original.inner_optimizer)
        return plain

    on_torch = keras.backend.backend() == "torch"
    return (with_plain_rate(optimizer) if on_torch else optimizer).get_config()


def with_public_optimizers(config: Any) -> Any:
    """A saved config whose optimizers suit every back end.

    On torch, Keras saves the names of its private subclasses, which need torch to load and to run.
    """
    if not isinstance(config, dict):
        return config
    config = {key: with_public_optimizers(value) for key, value in config.items()}
    if str(config.get("module")).startswith(_TORCH_OPTIMIZERS):
        config.update(module="keras.optimizers", registered_name=None)
    return config


def build_trial_model(tuner: Any, hyperparameters: Any) -> keras.Model:
    """A model as the tuner makes it: in its strategy, and with its compile arguments."""
    return tuner._try_build(hyperparameters)
