"""The residual block of a temporal convolutional network."""

from __future__ import annotations

from typing import Any

from keras_tsad import _arguments
from keras_tsad.layers._base import GlorotUniform, Layer
from keras_tsad.layers._common import Shape, Tensor, lagged, register, seeded_dropout, trimmed
from keras_tsad.layers._host import on_host, ops


@register
class TCNBlock(Layer):
    """Two causal, dilated convolutions with ReLU, added to the block's input.

    After Bai, Kolter and Koltun (2018), as used by He and Zhao (2019), "Temporal Convolutional
    Networks for Anomaly Detection in Time Series". No ReLU follows the sum, so the residual
    path stays linear.

    Args:
        filters: The output's width. An input of another width is projected.
        kernel_size: The taps of each convolution.
        dilation: The rows between taps.
        dropout: The rate after each convolution.
        weight_norm: Learn each filter's length apart from its direction.
        padding: "causal" keeps the length by padding with zeros; "valid" drops the first
            `receptive_field - 1` rows.

    Shape: `(batch, time, features)` -> `(batch, time, filters)`.

    >>> TCNBlock(16, kernel_size=3, dilation=4).receptive_field
    17
    """

    _ARGUMENTS = ("filters", "kernel_size", "dilation", "dropout", "weight_norm", "padding")

    def __init__(
        self,
        filters: int = 32,
        kernel_size: int = 3,
        dilation: int = 1,
        dropout: float = 0.0,
        weight_norm: bool = False,
        padding: str = "causal",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.filters = _arguments.integer("filters", filters)
        self.kernel_size = _arguments.integer("kernel_size", kernel_size)
        self.dilation = _arguments.integer("dilation", dilation)
        self.dropout = _arguments.number("dropout", dropout, 0, 1)
        self.weight_norm = weight_norm
        self.padding = _arguments.choice("padding", padding, ["causal", "valid"])
        self.context = self.receptive_field if padding == "valid" else 1
        self.drop = seeded_dropout(dropout, dtype=self.dtype_policy) if dropout else None

    @property
    def receptive_field(self) -> int:
        """The rows that one output depends on, its own included."""
        return 1 + 2 * (self.kernel_size - 1) * self.dilation

    def build(self, input_shape: Shape) -> None:
        self.kernels, self.biases, self.gains = [], [], []
        for number, width in enumerate((input_shape[-1], self.filters)):
            shape = (self.kernel_size * width, self.filters)
            self.kernels.append(self.add_weight(shape, GlorotUniform(), name=f"kernel_{number}"))
            self.biases.append(self.add_weight(shape[1:], "zeros", name=f"bias_{number}"))
            if self.weight_norm:
                self.gains.append(self.add_weight(shape[1:], "ones", name=f"gain_{number}"))
        self.projection = None
        if input_shape[-1] != self.filters:
            shape = (input_shape[-1], self.filters)
            self.projection = self.add_weight(shape, GlorotUniform(), name="projection")

    def _convolve(self, x: Tensor, number: int) -> Tensor:
        kernel = self.kernels[number]
        if self.weight_norm:
            length = ops.sqrt(ops.sum(ops.square(kernel), axis=0) + 1e-7)
            kernel = kernel * (self.gains[number] / length)
        if self.padding == "causal":
            x = ops.pad(x, [[0, 0], [(self.kernel_size - 1) * self.dilation, 0], [0, 0]])
        # One matrix product over the taps: dilated convolution kernels are slow on CPUs.
        taps = ops.concatenate(lagged(x, self.kernel_size, self.dilation), axis=-1)
        return ops.relu(ops.matmul(taps, kernel) + self.biases[number])

    def call(self, inputs: Tensor, training: bool = False) -> Tensor:
        x = inputs
        for number in range(2):
            x = self._convolve(x, number)
            if self.drop is not None and not on_host():
                x = self.drop(x, training=training)
        inputs = trimmed(inputs, self.context - 1)
        return x + (inputs if self.projection is None else ops.matmul(inputs, self.projection))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (*super().compute_output_shape(input_shape)[:2], self.filters)
