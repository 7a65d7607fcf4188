"""Copying optimizers, and making Adam's step cheaper."""

from __future__ import annotations

import warnings
from typing import Any

import keras

from keras_tsad.models import _backends

_ADAM_INTERNALS = ("_backend_update_step", "_get_variable_index", "_momentums", "_velocities")


def cloned(optimizer: keras.optimizers.Optimizer) -> keras.optimizers.Optimizer:
    """A new optimizer with the same settings."""
    with warnings.catch_warnings():
        # On torch, Keras reads the learning rate in a way that NumPy 2 warns of.
        warnings.filterwarnings("ignore", "__array__", DeprecationWarning)
        return type(optimizer).from_config(optimizer.get_config())


def fuse(optimizer: Any) -> None:
    """Have a built, stock Adam use the back end's fused kernel, which computes the same update.

    Small networks spend much of a step, and of its tracing, in the optimizer. It is changed in
    place, not subclassed, so that a saved model names only Keras's own class.
    """
    kind = type(optimizer)
    stock = kind.__name__ == "Adam" and kind.__module__.startswith("keras.")
    if not stock or optimizer.amsgrad or not all(hasattr(optimizer, n) for n in _ADAM_INTERNALS):
        return

    def step(gradients: list[Any], weights: list[keras.Variable], rate: Any) -> None:
        indices = map(optimizer._get_variable_index, weights)
        moments = [
            (weight, optimizer._momentums[index], optimizer._velocities[index])
            for weight, index in zip(weights, indices, strict=True)
        ]
        single = all(weight.dtype == "float32" for weight in weights)
        if not (single and _backends.active().fused_adam_step(optimizer, moments, gradients, rate)):
            kind._backend_update_step(optimizer, gradients, weights, rate)

    optimizer._backend_update_step = step
