"""Choosing the rows of a long series that a chart needs."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np


def extremes(values: np.ndarray, most: int) -> np.ndarray:
    """The rows of the lowest and highest value in each of equal bins, so that no spike is lost.

    >>> extremes(np.array([0.0, 1, 9, 1, 1, 1, -4, 2]), 4).tolist()
    [0, 2, 6, 7]
    """
    if len(values) <= most:
        return np.arange(len(values))
    size = -(-len(values) // max(most // 2, 1))
    bins = np.pad(values, (0, -len(values) % size), "edge").reshape(-1, size)
    unknown = np.isnan(bins)
    lowest = np.where(unknown, np.inf, bins).argmin(axis=1)
    highest = np.where(unknown, -np.inf, bins).argmax(axis=1)
    rows = np.concatenate([lowest, highest]) + np.tile(np.arange(len(bins)) * size, 2)
    return np.unique(np.minimum(rows, len(values) - 1))


def chosen_rows(
    values: np.ndarray, close_ups: Iterable[tuple[int, int]], most: int, most_in_one: int
) -> np.ndarray:
    """About `most` rows: half over the whole series, half in the first of the `close_ups`."""
    if len(values) <= most:
        return np.arange(len(values))
    parts, left = [np.array([0, len(values) - 1])], most // 2
    for start, stop in close_ups:
        if left < 4:
            break
        parts.append(start + extremes(values[start:stop], min(most_in_one, left)))
        left -= len(parts[-1])
    return np.unique(np.concatenate([*parts, extremes(values, most // 2 + max(left, 0))]))
