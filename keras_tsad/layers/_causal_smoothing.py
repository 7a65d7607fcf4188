"""Averaging scores over the recent past."""

from __future__ import annotations

from typing import Any

from keras_tsad import _arguments
from keras_tsad.layers._base import Layer
from keras_tsad.layers._common import Tensor, register, trailing_mean, trimmed


@register
class CausalSmoothing(Layer):
    """The weighted mean of each row and the `length - 1` rows before it.

    Args:
        length: The rows averaged.
        decay: A row `k` steps back weighs `decay**k`; 1 gives the plain mean.
        current_weight: The share of the output taken from the row itself, not from the mean.

    Shape: `(batch, time, ...)` -> `(batch, time - length + 1, ...)`.

    >>> import keras, numpy as np
    >>> keras.ops.convert_to_numpy(CausalSmoothing(2)(np.array([[0.0, 2.0, 6.0]]))).tolist()
    [[1.0, 4.0]]
    """

    _ARGUMENTS = ("length", "decay", "current_weight")

    def __init__(
        self, length: int = 16, decay: float = 1.0, current_weight: float = 0.0, **kwargs: Any
    ) -> None:
        super().__init__(**{"dtype": "float32", **kwargs})
        self.length = self.context = _arguments.integer("length", length)
        self.decay = _arguments.number("decay", decay, 0, 1, ends="(]")
        self.current_weight = _arguments.number("current_weight", current_weight, 0, 1, ends="[]")
        self.built = True

    def call(self, inputs: Tensor) -> Tensor:
        mean = trailing_mean(inputs, self.length, self.decay)
        if not self.current_weight:
            return mean
        current = trimmed(inputs, self.length - 1)
        return self.current_weight * current + (1 - self.current_weight) * mean
