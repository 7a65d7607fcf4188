"""SPREAD's sparse input layer."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np

from keras_tsad import _arguments
from keras_tsad.layers._common import Shape, register, to_numpy


@register
class SparseDense(keras.layers.Dense):
    """`activation(x W)`, with the penalty `l1 / (d * r) * sum(|W|)` on its d-by-r kernel.

    Equation 3 of Gugulothu et al. (2018), "Sparse Neural Networks for Anomaly Detection in
    High-Dimensional Time Series". The penalty is in `losses`, so Keras adds it by itself.

    Shape: `(..., d)` -> `(..., units)`.

    >>> SparseDense(2)(np.ones((5, 8))).shape == (5, 2)
    True
    """

    def __init__(
        self,
        units: int = 8,
        l1: float = 0.01,
        activation: Any = "relu",
        use_bias: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(_arguments.integer("units", units), activation, use_bias, **kwargs)
        self.l1 = _arguments.number("l1", l1)

    def build(self, input_shape: Shape) -> None:
        if weight := self.l1 / (input_shape[-1] * self.units):
            self.kernel_regularizer = keras.regularizers.L1(weight)
        super().build(input_shape)

    def sparsity_factor(self) -> float:
        """The share of weights smaller than a tenth of the mean absolute weight."""
        sizes = np.abs(to_numpy(self.kernel))
        return float(np.mean(sizes < 0.1 * sizes.mean()))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "l1": self.l1}
