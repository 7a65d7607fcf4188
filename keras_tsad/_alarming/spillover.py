"""Telling a sensor's own fault from what spills into its score from another's.

Scorers judge sensors together, so a fault in one raises the scores of those that are tied to it,
about in proportion. A fault of their own shows as a rise beyond that proportion.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

# A sensor has a fault of its own at this many times the score that spillover explains.
_MARGIN = 2
# Before anything is known, a sensor with this share of the highest score is at fault too.
_STRONG_SHARE = 0.5
# Proportions are forgotten after this many rows below the threshold,
_FORGOTTEN_AFTER = 16
# and count as known after this many above it.
_KNOWN_AFTER = 16


@dataclass(frozen=True)
class Spillover:
    """What is remembered of the present stretch of high scores.

    Attributes:
        sums: Of each sensor's scores, over its `rows` high rows.
        last: The number of the last of those.
    """

    sums: np.ndarray = field(default_factory=lambda: np.zeros(1))
    rows: int = 0
    last: int = 0


def _highest_other(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values, axis=1)
    second, first = ordered[:, -2:-1], ordered[:, -1:]
    return np.where(values == first, second, first)


def is_strong(scores: np.ndarray) -> np.ndarray:
    return scores >= _STRONG_SHARE * scores.max(axis=1, keepdims=True)


def spillover(
    state: Spillover, scores: np.ndarray, numbers: np.ndarray
) -> tuple[Spillover, np.ndarray, np.ndarray]:
    """From the `(rows, sensors)` scores of the high rows that have these numbers.

    Also gives the score that each sensor must pass to have a fault of its own, and its mean score
    so far, which is 0 until that is known.
    """
    places = np.arange(len(scores))
    fresh = np.diff(numbers, prepend=state.last) > _FORGOTTEN_AFTER
    starts = np.maximum.accumulate(np.where(fresh, places, -1))
    totals = np.cumsum(np.vstack([state.sums + 0 * scores[:1], scores]), axis=0, dtype=float)
    sums = totals[:-1] - np.where(starts[:, None] < 0, 0, totals[starts])
    rows = np.where(starts < 0, state.rows + places, places - starts)[:, None]
    means, highest = sums / np.maximum(rows, 1), _highest_other(scores)
    growth = np.maximum(highest / (_highest_other(means) + 1e-20), 1)
    bars = np.where(rows > 0, _MARGIN * means * growth, _STRONG_SHARE * highest)
    after = Spillover(sums[-1] + scores[-1], int(rows[-1, 0]) + 1, int(numbers[-1]))
    return after, bars, means * (rows >= _KNOWN_AFTER)
