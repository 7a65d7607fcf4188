"""Whether a series is made of shapes that repeat, and how long those are."""

from __future__ import annotations

import math

import numpy as np

from keras_tsad._series.traits import has_few
from keras_tsad.layers._neighbours import Search, running_mean

_MOST_WINDOWS = 2048

# Windows of this many rows are compared: enough that noise does not repeat by chance.
_WINDOW = 64
# Shapes repeat if a window's gap to its nearest neighbour is below this share of its swing.
_MOST_NOVELTY = 0.5
# A shape spans whole periods, and at least this many rows.
_SHORTEST_SHAPE = 96
# The rows of a shape that has no clear period, such as an uneven heartbeat.
_USUAL_SHAPE = 150


def _novelty(residuals: np.ndarray, age: np.ndarray, periodic: bool) -> float:
    """How little a window resembles any other: near 0 if shapes repeat, near 0.7 for noise."""
    length = min(_WINDOW, (int(age.max()) + 1) // 4)
    if length < _WINDOW // 2:
        return 1.0
    pooled, back = running_mean(residuals, 2), np.arange(2 - length, 1, 2)

    def features(ends: np.ndarray) -> np.ndarray:
        windows = pooled[ends[:, None] + back]
        return windows - windows.mean(axis=1, keepdims=True)

    ends = np.random.default_rng(0).permutation(np.flatnonzero(age >= length - 1))
    ends = np.sort(ends[:_MOST_WINDOWS])
    gaps = Search(features, length, np.ones(1, np.float32)).nearest(ends, ends)[0].sum(axis=1)
    variance = (
        running_mean(residuals.astype(float) ** 2, length) - running_mean(residuals, length) ** 2
    )
    swings = variance[ends].sum(axis=1)
    overall = np.median(gaps) / (np.median(swings) + 1e-9)
    # A machine that stops and starts repeats its steps, but not what lies between them.
    typical = 0 if periodic else np.median(gaps / (swings + 1e-9))
    return float(np.sqrt(max(overall, typical)))


def shape_length(scaled: np.ndarray, age: np.ndarray, period: int | None) -> int | None:
    """The rows that hold one shape, in whole periods; None if shapes do not repeat."""
    if not has_few(scaled.shape[1]) or _novelty(scaled, age, bool(period)) >= _MOST_NOVELTY:
        return None
    return period * math.ceil(_SHORTEST_SHAPE / period) if period else _USUAL_SHAPE
