"""A bounded memory of normal windows."""

from __future__ import annotations

from typing import Any

import numpy as np
from keras import ops
from numpy.typing import ArrayLike

from keras_tsad import _arguments
from keras_tsad.layers._adaptable import Adaptable, ages_of
from keras_tsad.layers._common import (
    Shape,
    Tensor,
    add_state,
    register,
    trailing_mean,
    unfold,
)
from keras_tsad.layers._neighbours import running_mean
from keras_tsad.layers._precision import product, products_are_rounded

_CANDIDATES_PER_SLOT = 4


def _spread_out(vectors: np.ndarray, count: int) -> np.ndarray:
    """Positions of `count` vectors that cover the rest, by farthest-point sampling."""
    if len(vectors) <= count:
        return np.resize(np.arange(len(vectors)), count)
    norms = np.square(vectors).sum(axis=1)
    products = vectors @ vectors.T if len(vectors) <= 4096 else None
    chosen, gaps = [0], np.full(len(vectors), np.inf, np.float32)
    while len(chosen) < count:
        last = chosen[-1]
        product = vectors @ vectors[last] if products is None else products[last]
        gaps = np.minimum(gaps, norms + norms[last] - 2 * product)
        chosen.append(int(np.argmax(gaps)))
    return np.array(chosen)


@register
class WindowMemory(Adaptable):
    """Each sensor's mean squared difference between a window and the nearest remembered one.

    A window is `segments` means of `pool` rows each, so a long one costs no more than a short
    one. Call `adapt` first.

    Args:
        segments: The points in a window.
        pool: The rows averaged into each point.
        size: The windows remembered. They are picked to cover the data, rare shapes included.

    Shape: `(batch, time, sensors)` -> `(batch, time - segments * pool + 1, sensors)`.
    `adapt` takes `(time,)`, `(time, sensors)` or `(batch, time, sensors)`.

    >>> memory = WindowMemory(segments=2, size=4)
    >>> memory.adapt(np.array([[[0.0], [1.0], [0.0]]]))
    >>> ops.convert_to_numpy(memory(np.array([[[0.0], [1.0], [4.0]]]))).ravel().tolist()
    [0.0, 5.0]
    """

    _ARGUMENTS = ("segments", "pool", "size")

    def __init__(self, segments: int = 16, pool: int = 1, size: int = 512, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.segments = _arguments.integer("segments", segments)
        self.pool = _arguments.integer("pool", pool)
        self.size = _arguments.integer("size", size)
        self.context = self.segments * self.pool

    @property
    def length(self) -> int:
        """The rows in a window."""
        return self.context

    def build(self, input_shape: Shape) -> None:
        self.memory = add_state(self, "memory", (self.size, self.segments * input_shape[-1]))
        self.guard_products = products_are_rounded()

    def adapt(self, data: ArrayLike) -> None:
        """Remember windows of normal rows."""
        runs = self._runs(data, np.float32, self.length)
        ends = np.flatnonzero(ages_of(runs) >= self.length - 1)
        self.remember(runs.reshape(-1, runs.shape[-1]), ends)

    def remember(self, rows: np.ndarray, ends: np.ndarray) -> None:
        """Like `adapt`, for those windows of `(time, sensors)` rows that end at `ends`."""
        most = _CANDIDATES_PER_SLOT * self.size
        if len(ends) > most:
            # Random, since an even spacing could keep hitting one phase of a cycle.
            ends = np.sort(np.random.default_rng(0).choice(ends, most, replace=False))
        points = ends[:, None] + self.pool * np.arange(1 - self.segments, 1)
        windows = running_mean(rows, self.pool)[points].astype(np.float32).reshape(len(ends), -1)
        self.memory.assign(windows[_spread_out(windows, self.size)])

    def call(self, inputs: Tensor) -> Tensor:
        self._warn_if_unadapted()
        sensors = inputs.shape[-1]
        windows = unfold(trailing_mean(inputs, self.pool), self.segments, self.pool)
        flat = ops.reshape(windows, (-1, self.segments * sensors))
        closeness = product(flat, ops.transpose(self.memory), self.guard_products)
        closeness = closeness - 0.5 * ops.sum(ops.square(self.memory), axis=1)
        # The product only finds the neighbour; subtracting it gives distances that do not cancel.
        nearest = ops.reshape(ops.top_k(closeness, 1)[1], (-1,))  # `argmax` has no ONNX export.
        gaps = ops.square(flat - ops.take(self.memory, nearest, axis=0))
        gaps = ops.reshape(gaps, (ops.shape(inputs)[0], -1, self.segments, sensors))
        return ops.mean(gaps, axis=2)
