"""Scoring the changes of sensors whose level wanders."""

from __future__ import annotations

from typing import Any

import keras

from keras_tsad import _arguments
from keras_tsad.layers._common import (
    Shape,
    Tensor,
    add_state,
    register,
    shortened,
    trailing_mean,
    trimmed,
)


@register
class Detrend(keras.layers.Layer):
    """Subtracts from chosen sensors their mean over the last `length` rows.

    Slow drift vanishes, while a step shows for `length` rows. Set the weight `wandering` to 1 for
    the sensors to treat; the others pass through.

    Shape: `(batch, time, sensors)` -> `(batch, time - length + 1, sensors)`.
    """

    def __init__(self, length: int = 32, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float32", **kwargs})
        self.length = _arguments.integer("length", length, 2)

    def build(self, input_shape: Shape) -> None:
        self.wandering = add_state(self, "wandering", (input_shape[-1],))

    def call(self, inputs: Tensor) -> Tensor:
        return trimmed(inputs, self.length - 1) - trailing_mean(
            inputs * self.wandering, self.length
        )

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return shortened(input_shape, self.length - 1)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "length": self.length}
