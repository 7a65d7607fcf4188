"""USAD's encoder and decoders."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import keras

from keras_tsad.layers._common import Tensor
from keras_tsad.layers._host import ops
from keras_tsad.layers._initializers import GlorotUniform


class DenseStack(keras.layers.Layer):
    """Three dense layers, the first two with ReLU.

    Shape: `(..., widths[0])` -> `(..., widths[3])`, in float32.
    """

    def __init__(self, widths: Sequence[int], activation: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # With these names, the paths in a saved file are those of a list.
        self.dense, self.dense_1, self.dense_2 = (
            keras.layers.Dense(width, own, kernel_initializer=GlorotUniform())
            for width, own in zip(widths[1:], ("relu", "relu", activation), strict=True)
        )
        for layer, width in zip(self, widths, strict=False):
            layer.build((None, width))
        self.built = True

    def __iter__(self) -> Iterator[keras.layers.Dense]:
        return iter((self.dense, self.dense_1, self.dense_2))

    def call(self, inputs: Tensor) -> Tensor:
        return ops.cast(self.dense_2(self.dense_1(self.dense(inputs))), "float32")
