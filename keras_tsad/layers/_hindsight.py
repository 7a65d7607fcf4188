"""Crediting the evidence of windows to the rows that they cover."""

from __future__ import annotations

from keras_tsad.layers._common import Tensor, lagged, trailing_mean, trimmed
from keras_tsad.layers._host import ops


def _like(valid: Tensor, values: Tensor) -> Tensor:
    for _ in values.shape[2:]:
        valid = ops.expand_dims(valid, -1)
    return valid


def where_valid(values: Tensor, valid: Tensor) -> Tensor:
    """`(batch, time, ...)` values, and 0 where the `(batch, time)` mask is."""
    return values * _like(valid, values)


def covering_mean(values: Tensor, valid: Tensor, span: int) -> Tensor:
    """For each row, the mean over those windows of `span` rows that hold it and are `valid`.

    `values` is `(batch, time, ...)` and `valid` `(batch, time)`, at each window's last row. The
    last `span - 1` rows are dropped.
    """
    valid = _like(valid, values)
    return trailing_mean(values * valid, span) / ops.maximum(trailing_mean(valid, span), 1e-9)


def covering_min(values: Tensor, valid: Tensor, span: int) -> Tensor:
    """Likewise the least of `(batch, time)` values: a row is odd only if all its windows are."""
    lowest = ops.min(ops.stack(lagged(values + 1e30 * (1 - valid), span), -1), axis=-1)
    return lowest * ops.cast(lowest < 1e29, "float32")


def centered_mean(values: Tensor, valid: Tensor, length: int, decay: float) -> Tensor:
    """The mean of the `valid` rows within `length - 1` of each, which are dropped at both ends."""

    def both_ways(x: Tensor) -> Tensor:
        back = trailing_mean(trimmed(x, 0, length - 1), length, decay)
        return back + ops.flip(trailing_mean(ops.flip(trimmed(x, length - 1), 1), length, decay), 1)

    valid = _like(valid, values)
    return both_ways(values * valid) / ops.maximum(both_ways(valid), 1e-9)
