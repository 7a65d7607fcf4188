"""SPREAD's sparse input layer."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
from keras import ops

from keras_tsad import _arguments
from keras_tsad.layers._base import Layer
from keras_tsad.layers._common import Shape, Tensor, register, to_numpy


@register
class SparseDense(Layer):
    """`activation(x W)`, with the penalty `l1 / (d * r) * sum(|W|)` on its d-by-r kernel.

    Equation 3 of Gugulothu et al. (2018), "Sparse Neural Networks for Anomaly Detection in
    High-Dimensional Time Series". The penalty is in `losses`, so Keras adds it by itself.

    Shape: `(..., d)` -> `(..., units)`.

    >>> SparseDense(2)(np.ones((5, 8))).shape == (5, 2)
    True
    """

    _ARGUMENTS = ("units", "l1", "use_bias")

    def __init__(
        self,
        units: int = 8,
        l1: float = 0.01,
        activation: Any = "relu",
        use_bias: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.units = _arguments.integer("units", units)
        self.l1 = _arguments.number("l1", l1)
        self.activation = keras.activations.get(activation)
        self.use_bias = use_bias

    def build(self, input_shape: Shape) -> None:
        shape = (input_shape[-1], self.units)
        penalty = keras.regularizers.L1(self.l1 / (shape[0] * shape[1])) if self.l1 else None
        self.kernel = self.add_weight(shape, "glorot_uniform", name="kernel", regularizer=penalty)
        if self.use_bias:
            self.bias = self.add_weight(shape[1:], "zeros", name="bias")

    def call(self, inputs: Tensor) -> Tensor:
        outputs = ops.matmul(inputs, self.kernel)
        return self.activation(outputs + self.bias if self.use_bias else outputs)

    def sparsity_factor(self) -> float:
        """The share of weights smaller than a tenth of the mean absolute weight."""
        sizes = np.abs(to_numpy(self.kernel))
        return float(np.mean(sizes < 0.1 * sizes.mean()))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (*input_shape[:-1], self.units)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "activation": keras.activations.serialize(self.activation)}
