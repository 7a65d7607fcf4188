"""One step of a dilated recurrent layer."""

from __future__ import annotations

from typing import Any

import keras

from keras_tsad import _arguments
from keras_tsad.layers._base import Layer
from keras_tsad.layers._common import Shape, Tensor, register

_CELLS = {
    "gru": keras.layers.GRUCell,
    "lstm": keras.layers.LSTMCell,
    "simple": keras.layers.SimpleRNNCell,
}


@register
class DilatedRNNCell(Layer):
    """A recurrent cell whose state comes from `dilation` steps back (THOC, equation 4).

    Its state is a queue of the inner cell's last `dilation` states, oldest first. `DilatedRNN`
    computes the same over whole sequences, faster.

    Args:
        units: The output's width.
        dilation: The skip length.
        cell: "gru", "lstm" or "simple".

    >>> import numpy as np
    >>> keras.layers.RNN(DilatedRNNCell(4, dilation=2))(np.ones((1, 6, 3))).shape == (1, 4)
    True
    """

    _ARGUMENTS = ("units", "dilation", "cell")

    def __init__(
        self, units: int = 32, dilation: int = 1, cell: str = "gru", **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.units = _arguments.integer("units", units)
        self.dilation = _arguments.integer("dilation", dilation)
        self.cell = _arguments.choice("cell", cell, _CELLS)
        self.inner = _CELLS[cell](self.units, dtype=self.dtype_policy)
        self._inner_states = 2 if cell == "lstm" else 1
        self.state_size = [self.units] * (self._inner_states * self.dilation)
        self.output_size = self.units

    def build(self, input_shape: Shape) -> None:
        self.inner.build(input_shape)

    def call(
        self, inputs: Tensor, states: list[Tensor], training: bool = False
    ) -> tuple[Tensor, list[Tensor]]:
        queue = keras.tree.flatten(states)
        output, newest = self.inner(inputs, queue[: self._inner_states], training=training)
        return output, queue[self._inner_states :] + keras.tree.flatten(newest)
