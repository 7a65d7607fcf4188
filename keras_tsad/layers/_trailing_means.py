"""Layers that keep, or take out, the mean of the last rows."""

from __future__ import annotations

from typing import Any

from keras_tsad import _arguments
from keras_tsad.layers._base import Layer
from keras_tsad.layers._common import (
    Shape,
    Tensor,
    add_state,
    differences_of,
    register,
    trailing_mean,
    trimmed,
)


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


def _above_trailing_mean(differences: Tensor, length: int) -> Tensor:
    """Each row less the mean of the last `length`, from the differences between rows alone.

    Built by doubling, as `trailing_mean` is. `rise` is the change over the rows covered so far.
    """
    above, rise, covered = differences * 0, differences, 1
    for bit in bin(length)[3:]:
        above = (trimmed(above + rise, covered) + trimmed(above, 0, covered)) / 2
        rise = trimmed(rise, covered) + trimmed(rise, 0, covered)
        covered *= 2
        if bit == "1":
            newest = trimmed(differences, covered)
            above = (trimmed(above, 0, 1) + newest) * (covered / (covered + 1))
            rise = trimmed(rise, 0, 1) + newest
            covered += 1
    return above


@register
class Detrend(Layer):
    """Subtracts from chosen sensors their mean over the last `length` rows.

    Slow drift vanishes, while a step shows for `length` rows. Set the weight `wandering` to 1 for
    the sensors to treat; the others pass through.

    A call also takes `differences`, each row less the one before, in the shape of its input. Taken
    in float64, they keep a sensor exact that has run too far for float32, as a meter will.

    Shape: `(batch, time, sensors)` -> `(batch, time - length + 1, sensors)`.
    """

    _ARGUMENTS = ("length",)

    def __init__(self, length: int = 32, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float32", **kwargs})
        self.length = self.context = _arguments.integer("length", length, 2)

    def build(self, input_shape: Shape) -> None:
        self.wandering = add_state(self, "wandering", (input_shape[-1],))

    def call(self, inputs: Tensor, differences: Tensor | None = None) -> Tensor:
        differences = differences_of(inputs) if differences is None else differences
        others = trimmed(inputs, self.length - 1) * (1 - self.wandering)
        return others + _above_trailing_mean(differences * self.wandering, self.length)
