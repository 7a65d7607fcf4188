"""Tensor helpers and types that the layers share."""

from __future__ import annotations

import random
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, TypeAlias

import keras
import numpy as np
from numpy.lib.stride_tricks import as_strided

from keras_tsad.layers._host import T, on_host, ops
from keras_tsad.layers._host import Tensor as Tensor
from keras_tsad.layers._host import to_numpy as to_numpy

Shape: TypeAlias = tuple[Any, ...]

# Values beyond this many ranges are compressed: one would outweigh all else in any window.
_SOFT_CLIP_RANGES = 3.0


register = keras.saving.register_keras_serializable(package="keras_tsad")

# Large enough for a GPU to choose its tensor cores.
_PROBE_SIZE = 128


def shortened(shape: Shape, rows: int) -> Shape:
    """A (batch, time, ...) shape with `rows` fewer time steps."""
    return (shape[0], None if shape[1] is None else shape[1] - rows, *shape[2:])


def trimmed(x: Tensor, front: int = 0, back: int = 0) -> Tensor:
    """(batch, time, ...) without some rows."""
    if not front and not back:
        return x
    if on_host() or keras.backend.backend() != "tensorflow":
        return x[:, front : -back or None]
    # On TensorFlow this is several times faster than indexing.
    rest = len(x.shape) - 2
    # A size of -1 takes all that is left, and needs no shape at run time.
    rows = (x.shape[1] or ops.shape(x)[1]) - front - back if back else -1
    result = ops.slice(x, [0, front, *[0] * rest], [-1, rows, *[-1] * rest])
    if hasattr(result, "set_shape"):
        # A size that is known only at run time makes TensorFlow forget all the others.
        result.set_shape(shortened(tuple(x.shape), front + back))
    return result


def differences_of(x: Tensor) -> Tensor:
    """Each row of (batch, time, features) less the one before; 0 for the first."""
    return ops.pad(trimmed(x, 1) - trimmed(x, 0, 1), [[0, 0], [1, 0], [0, 0]])


def lagged(x: Tensor, count: int, spacing: int = 1) -> list[Tensor]:
    """`count` copies of (batch, time, ...), `spacing` rows apart, oldest first, ending aligned."""
    reach = (count - 1) * spacing
    return [trimmed(x, start, reach - start) for start in range(0, reach + 1, spacing)]


def unfold(x: Tensor, length: int, spacing: int = 1) -> Tensor:
    """(batch, time, features) -> (batch, windows, length, features): every full window."""
    reach = (length - 1) * spacing
    if spacing == 1 and x.shape[1] == length:
        return ops.expand_dims(x, 1)
    if on_host():
        (batch, rows, features), (run, row, feature) = x.shape, np.asarray(x).strides
        shape = batch, rows - reach, length, features
        return as_strided(x, shape, (run, row, spacing * row, feature), writeable=False)
    starts = ops.arange(ops.shape(x)[1] - reach, dtype="int32")
    return ops.take(x, starts[:, None] + ops.arange(0, reach + 1, spacing, dtype="int32"), axis=1)


def interleaved(x: Tensor, count: int) -> Tensor:
    """(batch, time, features) as `count` times the series, each of every `count`-th row.

    The end is padded to fill them evenly, where it cannot reach an earlier output.
    """
    time = ops.shape(x)[1]
    steps = (time + count - 1) // count
    x = ops.pad(x, [[0, 0], [0, steps * count - time], [0, 0]])
    by_phase = ops.transpose(ops.reshape(x, (-1, steps, count, x.shape[-1])), (0, 2, 1, 3))
    return ops.reshape(by_phase, (-1, steps, x.shape[-1]))


def rejoined(x: Tensor, count: int, rows: Tensor | int) -> Tensor:
    """The first `rows` rows of (batch * count, time, ...), put back in the order of time."""
    steps, rest = ops.shape(x)[1], tuple(x.shape[2:])
    x = ops.transpose(ops.reshape(x, (-1, count, steps, int(np.prod(rest)))), (0, 2, 1, 3))
    x = ops.reshape(x, (-1, steps * count, *rest))
    if on_host():
        return x[:, :rows]
    x = ops.slice(x, [0] * len(x.shape), [ops.shape(x)[0], rows, *rest])
    return ops.reshape(x, (-1, rows, *rest))


def trailing_max(x: Tensor, length: int) -> Tensor:
    """Of each `length` rows in a row."""
    covered = 1
    while covered < length:
        step = min(covered, length - covered)
        x, covered = ops.maximum(trimmed(x, step), trimmed(x, 0, step)), covered + step
    return x


def trailing_mean(x: Tensor, length: int, decay: float = 1.0) -> Tensor:
    """The mean of each `length` rows, a row `k` steps back weighing `decay**k`.

    Built by doubling: it takes log(length) additions, and unlike a cumulative sum it loses no
    precision after a huge value, nor depends on where the series was cut.
    """
    if length == 1:
        return x
    total, covered = x, 1
    for bit in bin(length)[3:]:
        older = trimmed(total, 0, covered)
        total = trimmed(total, covered) + (older if decay == 1 else decay**covered * older)
        covered *= 2
        if bit == "1":
            total = trimmed(x, covered) + decay * trimmed(total, 0, 1)
            covered += 1
    return total / (length if decay == 1 else sum(decay**lag for lag in range(length)))


@lru_cache
def _places(present: int, absent: tuple[int, ...]) -> np.ndarray:
    """Where each column is, if the absent ones come last."""
    order = [*np.delete(np.arange(present + len(absent)), absent), *absent]
    return np.argsort(order).astype(np.int32)


def widened(x: Tensor, absent: Sequence[int], filling: Tensor | None = None) -> Tensor:
    """(batch, time, columns) with more columns at the positions `absent`: `filling`, or zeros."""
    if not absent:
        return x
    zeros = [[0, 0], [0, 0], [0, len(absent)]]
    joined = ops.pad(x, zeros) if filling is None else ops.concatenate([x, filling], axis=-1)
    return ops.take(joined, _places(x.shape[-1], tuple(absent)), axis=2)


def median_of(values: list[T]) -> T:
    """Element by element. A sorting network: `sort` is slow on short axes."""
    values, count = list(values), len(values)
    for turn in range(count):
        for at in range(turn % 2, count - 1, 2):
            pair = values[at : at + 2]
            values[at : at + 2] = ops.minimum(*pair), ops.maximum(*pair)
    middle = count // 2
    return values[middle] if count % 2 else (values[middle - 1] + values[middle]) / 2


def clamped(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`ops.clip`, for bounds that are tensors or weights."""
    return ops.minimum(ops.maximum(x, low), high)


def soft_clip(x: T, limit: float | None = None, slope: float = 1.0) -> T:
    """`x` up to ±`limit`, and beyond that `limit + slope * log(1 + excess)`."""
    limit = _SOFT_CLIP_RANGES if limit is None else limit
    excess = ops.sign(x) * ops.log(1 + ops.maximum(ops.abs(x) - limit, 0.0))
    return ops.clip(x, -limit, limit) + (excess if slope == 1 else slope * excess)


def before_soft_clip(x: np.ndarray) -> np.ndarray:
    """The inverse of `soft_clip(x)`, in float64."""
    limit = _SOFT_CLIP_RANGES
    excess = np.maximum(np.abs(x, dtype=float) - limit, 0)
    return np.clip(x, -limit, limit) + np.sign(x) * np.expm1(excess)


def rescaled(parts: Tensor, total: Tensor) -> Tensor:
    """Non-negative `parts` scaled to sum to `total` over the last axis; evenly if all are 0."""
    parts = parts + 1e-20
    return parts / ops.sum(parts, axis=-1, keepdims=True) * ops.expand_dims(total, -1)


def square_rooted(parts: Tensor) -> Tensor:
    """`parts` scaled to sum to the square root of their sum."""
    return rescaled(parts, ops.sqrt(ops.sum(parts, axis=-1)))


def combined(parts: Tensor, how: str) -> Tensor:
    """(batch, time, sources, sensors) -> parts of the sources' "mean", "max" or "rms"."""
    if how == "mean":
        return ops.mean(parts, axis=2)
    totals = ops.sum(parts, axis=-1, keepdims=True)
    # Relative to the highest, so that squaring cannot overflow.
    weights = (totals + 1e-20) / ops.max(totals + 1e-20, axis=2, keepdims=True)
    if how == "max":
        weights = ops.cast(totals >= ops.max(totals, axis=2, keepdims=True), "float32")
        return ops.sum(parts * weights, axis=2) / ops.sum(weights, axis=2)
    return ops.mean(parts * weights, axis=2) / ops.sqrt(ops.mean(ops.square(weights), axis=2))


def seeded_dropout(rate: float, **kwargs: Any) -> keras.layers.Dropout:
    """Without a seed of its own, dropout on torch draws from torch's global generator."""
    return keras.layers.Dropout(rate, seed=random.randint(1, 10**9), **kwargs)


def add_state(
    layer: keras.layers.Layer, name: str, shape: Shape, value: float = 0.0
) -> keras.Variable:
    """A float32 weight that is computed from data, not trained."""
    return layer.add_weight(
        name=name,
        shape=shape,
        # From NumPy, because JAX would compile a fill for each shape.
        initializer=lambda shape, dtype: np.full(shape, value, dtype),
        dtype="float32",
        trainable=False,
        autocast=False,
    )


def _probe() -> bool:
    fine = np.full((_PROBE_SIZE, _PROBE_SIZE), 1 + 2.0**-14, np.float32)
    operands = map(ops.convert_to_tensor, (fine, np.eye(_PROBE_SIZE, dtype=np.float32)))
    return not np.array_equal(to_numpy(ops.matmul(*operands)), fine)


def products_are_rounded() -> bool:
    """Try one. A thread of its own keeps it out of any graph that is being traced."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_probe).result()


def _halves(x: Tensor) -> tuple[Tensor, Tensor]:
    """The leading 10 bits, which TF32 holds exactly, and the rest.

    By rounding, since a compiler may drop a cast to half precision and back.
    """
    unit = ops.power(2.0, ops.floor(ops.log(ops.abs(x) + 1e-20) / np.log(2).item()) - 9)
    leading = ops.round(x / unit) * unit
    return leading, x - leading


def product(a: Tensor, b: Tensor, guarded: bool) -> Tensor:
    """`a @ b`; if `guarded`, at three times the cost and to about 20 bits on any device."""
    if on_host():
        # One large product: NumPy would make a small one for each of the leading axes.
        return ops.reshape(ops.reshape(a, (-1, a.shape[-1])) @ b, (*a.shape[:-1], -1))
    if not guarded:
        return ops.matmul(a, b)
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(ops.convert_to_tensor(b))
    return ops.matmul(a_high, b_high) + (ops.matmul(a_high, b_low) + ops.matmul(a_low, b_high))
