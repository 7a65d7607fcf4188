"""A stack of dilated recurrent layers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from keras_tsad import _arguments
from keras_tsad.layers._base import Layer
from keras_tsad.layers._common import Shape, Tensor, interleaved, register, rejoined

_CELLS = {
    "gru": keras.layers.GRUCell,
    "lstm": keras.layers.LSTMCell,
    "simple": keras.layers.SimpleRNNCell,
}

_LAYERS = {"gru": keras.layers.GRU, "lstm": keras.layers.LSTM, "simple": keras.layers.SimpleRNN}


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


@register
class DilatedRNN(Layer):
    """Recurrent layers with growing skip lengths, returning every scale (THOC, equation 4).

    A layer of dilation `s` is `s` independent interleaved sequences. They are folded into the
    batch axis and given to a stock Keras layer, so fused and cuDNN kernels stay usable.
    After Chang et al. (2017), "Dilated Recurrent Neural Networks".

    Args:
        units: The width of every layer.
        dilations: One skip length a layer, lowest first.
        cell: "gru", "lstm" or "simple".

    Shape: `(batch, time, features)` -> a list with one `(batch, time, units)` a layer.

    >>> import numpy as np
    >>> [tuple(scale.shape) for scale in DilatedRNN(4, [1, 2])(np.ones((1, 7, 3)))]
    [(1, 7, 4), (1, 7, 4)]
    """

    _ARGUMENTS = ("units", "dilations", "cell")

    def __init__(
        self,
        units: int = 32,
        dilations: Sequence[int] = (1, 2, 4),
        cell: str = "gru",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.units = _arguments.integer("units", units)
        self.dilations = _arguments.integers("dilations", dilations)
        self.cell = _arguments.choice("cell", cell, _LAYERS)
        self.rnns = [
            _LAYERS[cell](self.units, return_sequences=True, dtype=self.dtype_policy)
            for _ in self.dilations
        ]

    def build(self, input_shape: Shape) -> None:
        for level, rnn in enumerate(self.rnns):
            rnn.build((None, None, self.units if level else input_shape[-1]))

    def _run_folded(self, level: int, x: Tensor, dilation: int, training: bool) -> Tensor:
        if dilation == 1:
            return self.rnns[level](x, training=training)
        outputs = self.rnns[level](interleaved(x, dilation), training=training)
        return rejoined(outputs, dilation, ops.shape(x)[1])

    def call(self, inputs: Tensor, training: bool = False) -> list[Tensor]:
        scales = [inputs]
        for level, dilation in enumerate(self.dilations):
            scales.append(self._run_folded(level, scales[-1], dilation, training))
        return scales[1:]

    def last_two(self, inputs: Tensor) -> list[list[Tensor]]:
        """Each scale one skip before the last row, and at the last row.

        Runs only those steps of the upper layers that the last row depends on.
        """
        x, spacing, pairs = ops.cast(inputs, self.compute_dtype), 1, []
        for level, dilation in enumerate(self.dilations):
            needed = math.gcd(*self.dilations[level:])
            step, spacing = needed // spacing, needed
            if step > 1:
                x = ops.take(x, list(range((x.shape[1] - 1) % step, x.shape[1], step)), axis=1)
            skip = dilation // spacing
            x = self._run_folded(level, x, skip, training=False)
            pairs.append([ops.take(x, x.shape[1] - back, axis=1) for back in (1 + skip, 1)])
        return pairs

    def compute_output_shape(self, input_shape: Shape) -> list[Shape]:
        return [(*input_shape[:2], self.units) for _ in self.dilations]
