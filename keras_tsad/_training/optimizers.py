"""Which optimizers train a detector: its own, or those of its members."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeAlias

import keras

from keras_tsad import _upstream
from keras_tsad._runtime import backends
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


class OwnOptimizers:
    """The model's optimizer, and `more` beside it."""

    more: Sequence[Optimizer] = ()

    def __init__(self, model: keras.Model, learning_rate: float) -> None:
        self._model, self._learning_rate = model, learning_rate

    def compile(self, optimizer: Optimizer | str | None, **options: Any) -> None:
        optimizer = optimizer or keras.optimizers.Adam(self._learning_rate)
        keras.Model.compile(self._model, optimizer, **options)

    def in_use(self) -> list[Optimizer]:
        trains = self._model.compiled and self._model.trainable_variables
        return [self._model.optimizer, *self.more] if trains else []

    def build(self) -> None:
        with backends.scope(self._model):
            for optimizer in self.in_use():
                if not optimizer.built:
                    optimizer.build(self._model.trainable_variables)


class Trainable(Protocol):
    model: keras.Model
    optimizers: OwnOptimizers | MemberOptimizers

    @property
    def learns(self) -> bool: ...


class MemberOptimizers:
    """Each member has its own. The model shows that of the first one that trains."""

    def __init__(self, model: keras.Model, members: Sequence[Trainable]) -> None:
        self._model, self._members = model, members

    def _shown(self) -> keras.Model:
        return next((own for own in self._members if own.learns), self._members[0]).model

    def compile(self, optimizer: Optimizer | str | None, **options: Any) -> None:
        """Give `optimizer` itself to the member that is shown, and copies to the others."""
        given = optimizer and keras.optimizers.get(optimizer)
        for model in (member.model for member in self._members):
            if given is not None:
                model.compile(given if model is self._shown() else cloned(given), **options)
            elif options or not model.compiled:
                model.compile(**options)
        # Without loss scaling: the member has wrapped its optimizer if it needs that.
        options["auto_scale_loss"] = False
        keras.Model.compile(self._model, self._shown().optimizer, **options)
        self.rate = SharedRate(self._model.optimizer)

    def in_use(self) -> list[Optimizer]:
        return [optimizer for own in self._members for optimizer in own.optimizers.in_use()]

    def build(self) -> None:
        # Which members train is sure only once they are built.
        if self._model.compiled and self._model.optimizer is not self._shown().optimizer:
            self.compile(None)
        for member in self._members:
            member.optimizers.build()
