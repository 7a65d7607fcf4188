"""Counters and filters along the first axis. None looks ahead, so later rows can continue them."""

from __future__ import annotations

import numpy as np


def _row_numbers(table: np.ndarray) -> np.ndarray:
    numbers = np.arange(len(table))
    return numbers if table.ndim == 1 else numbers[:, None]


def latest(marks: np.ndarray, before: np.ndarray | int) -> np.ndarray:
    """For each row, the last marked one up to it; `before` if there is none yet."""
    return np.maximum.accumulate(np.where(marks, _row_numbers(marks), before), axis=0)


def rows_since(marks: np.ndarray, before: np.ndarray | int) -> np.ndarray:
    """The rows since the last mark. The count stood at `before` in the row before the first."""
    return _row_numbers(marks) - latest(marks, -1 - before)


def tally(counted: np.ndarray, resets: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The `counted` rows since the last reset. Other rows leave the count as it is."""
    totals = before + np.cumsum(counted, axis=0)
    return totals - np.maximum.accumulate(np.where(resets, totals, 0), axis=0)


def latched(on: np.ndarray, off: np.ndarray, before: np.ndarray) -> np.ndarray:
    """A switch that stays as it was last set. In a row that has both, `off` wins."""
    return latest(on, np.where(before, -1, -3)) > latest(off, -2)


def trailing_max(values: np.ndarray, rows: int) -> np.ndarray:
    from scipy.ndimage import maximum_filter1d

    return maximum_filter1d(values, rows, axis=0, mode="constant", origin=(rows - 1) // 2)


def trailing_median(values: np.ndarray, rows: int) -> np.ndarray:
    """Of one column, over an odd number of rows."""
    from scipy.ndimage import median_filter

    return median_filter(values, rows, mode="nearest", origin=rows // 2)


def running_mean(rows: np.ndarray, length: int) -> np.ndarray:
    """The mean of each row and those before it, the first row standing in for absent ones."""
    if length == 1:
        return rows
    sums = np.empty((len(rows) + length, *rows.shape[1:]))
    sums[0], sums[1:length], sums[length:] = 0, rows[0], rows
    np.cumsum(sums, axis=0, out=sums)
    totals = sums[length:] - sums[:-length]
    return np.divide(totals, length, out=np.empty(rows.shape, rows.dtype), casting="unsafe")
