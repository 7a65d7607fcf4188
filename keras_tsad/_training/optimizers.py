"""Copying optimizers, and keeping their rates together."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

import keras

from keras_tsad import _upstream
from keras_tsad.layers._common import to_numpy

Optimizer: TypeAlias = keras.optimizers.Optimizer


def cloned(optimizer: Optimizer) -> Optimizer:
    """A new optimizer with the same settings."""
    return type(optimizer).from_config(_upstream.optimizer_config(optimizer))


def fixed_rate(optimizer: Optimizer) -> float | None:
    """The learning rate; None for a schedule, which no callback can change."""
    rate = _upstream.rate_variable(optimizer)
    return None if rate is None else float(to_numpy(rate))


def set_rate(optimizer: Optimizer, rate: float | None) -> None:
    if rate is not None and fixed_rate(optimizer) is not None:
        optimizer.learning_rate = rate


class SharedRate:
    """Gives the other members any rate that is set on the one optimizer that callbacks see."""

    def __init__(self, seen: Optimizer) -> None:
        self._rate = fixed_rate(seen)

    def pass_on(self, optimizers: list[Optimizer]) -> None:
        if (rate := fixed_rate(optimizers[0])) != self._rate:
            self._rate = rate
            for optimizer in optimizers[1:]:
                set_rate(optimizer, rate)


@contextmanager
def average_held_back(optimizer: Optimizer) -> Iterator[None]:
    """Keras swaps in the weights' moving average whenever `fit` returns, here each epoch."""
    optimizer.finalize_variable_values = lambda var_list: None
    try:
        yield
    finally:
        del optimizer.finalize_variable_values
