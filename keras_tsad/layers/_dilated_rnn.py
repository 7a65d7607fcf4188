"""A stack of dilated recurrent layers."""

from __future__ import annotations

import itertools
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

# The steps of one skip of the top layer are unrolled.
_LONGEST_SKIP = 16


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


def can_slide(dilations: Sequence[int]) -> bool:
    """Whether each layer needs only steps that the one below it needs too."""
    nested = all(upper % lower == 0 for lower, upper in itertools.pairwise(dilations))
    return nested and dilations[-1] <= _LONGEST_SKIP


class _Gates:
    """A stock GRU's weights, split by gate: whole tensors vectorise better than their thirds."""

    def __init__(self, gru: keras.layers.GRU) -> None:
        cell = gru.cell
        self.kernels, self.recurrent = (
            ops.split(ops.convert_to_tensor(w), 3, axis=1)
            for w in (cell.kernel, cell.recurrent_kernel)
        )
        outer, inner = (ops.split(bias, 3) for bias in (cell.bias[0], cell.bias[1]))
        self.biases = [outer[0] + inner[0], outer[1] + inner[1], outer[2]]
        self.inner_bias = inner[2]

    def projected(self, x: Tensor) -> list[Tensor]:
        return [ops.matmul(x, k) + b for k, b in zip(self.kernels, self.biases, strict=True)]

    def step(self, projected: list[Tensor], state: Tensor) -> Tensor:
        kept, reset, new = (ops.matmul(state, kernel) for kernel in self.recurrent)
        new = ops.tanh(projected[2] + ops.sigmoid(projected[1] + reset) * (new + self.inner_bias))
        return new + ops.sigmoid(projected[0] + kept) * (state - new)


def sliding_last_two(
    grus: Sequence[keras.layers.GRU],
    dilations: Sequence[int],
    rows: Tensor,
    window: int,
    levels: Tensor | None,
) -> list[list[Tensor]]:
    """`DilatedRNN.last_two` for every window of `(batch, time, features)`, less its level.

    The windows share the first layer's product with each row, and all layers advance in one loop,
    so no sequence is stored. `levels` is `(batch, windows, features)` or None.
    """
    layers, units, skip = [_Gates(gru) for gru in grus], grus[0].units, dilations[-1]
    batch, count = ops.shape(rows)[0], (ops.shape(rows)[1] - window + 1) * ops.shape(rows)[0]

    def by_time(x: Tensor) -> Tensor:
        return ops.reshape(ops.swapaxes(x, 0, 1), (-1, x.shape[-1]))

    shared = layers[0].projected(by_time(rows))
    offsets = [
        None if levels is None else ops.matmul(by_time(levels), k) for k in layers[0].kernels
    ]

    def inputs_at(step: int) -> list[Tensor]:
        cuts = [
            ops.reshape(ops.slice(x, [step * batch, 0], [count, units]), (-1, units))
            for x in shared
        ]
        return cuts if levels is None else [x - y for x, y in zip(cuts, offsets, strict=True)]

    def advance(first: int, steps: int, pairs: list[list[Tensor]]) -> list[list[Tensor]]:
        """Run `steps` rows that end a whole number of top skips before the window does."""
        pairs = list(pairs)
        for step, level in itertools.product(range(steps), range(len(layers))):
            if (steps - 1 - step) % dilations[level] == 0:
                layer, state = layers[level], pairs[level][1]
                x = layer.projected(pairs[level - 1][1]) if level else inputs_at(first + step)
                pairs[level] = [state, layer.step(x, state)]
        return pairs

    zeros, odd = ops.zeros_like(inputs_at(0)[0]), window % skip
    pairs = advance(0, odd, [[zeros, zeros] for _ in layers])
    pairs = ops.fori_loop(
        0, window // skip, lambda n, now: advance(odd + n * skip, skip, now), pairs
    )
    return [
        [
            ops.reshape(ops.swapaxes(ops.reshape(x, (-1, batch, units)), 0, 1), (-1, units))
            for x in pair
        ]
        for pair in pairs
    ]
