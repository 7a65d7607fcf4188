"""A dilated GRU stack over every window of a series, written for a CPU."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import keras
from keras import ops

from keras_tsad.layers._common import Tensor

# The steps of one skip of the top layer are unrolled.
_LONGEST_SKIP = 16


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
