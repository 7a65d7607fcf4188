"""Finding a steady trend in one sensor."""

from __future__ import annotations

import numpy as np

# A trend is fitted to the medians of about this many blocks, which noise hardly moves.
_BLOCKS = 10
# With fewer rows in a block, its median is mostly noise.
_FEWEST_BLOCK_ROWS = 3
# Blocks hold whole periods if the rows span this many.
_FEWEST_PERIODS = 5
# The blocks must lie this close to a line: a trend is extrapolated without end.
_LEAST_CORRELATION = 0.95


def blocks_of(column: np.ndarray, period: int | None) -> list[np.ndarray]:
    length = max(len(column) // _BLOCKS, 1)
    if period and _FEWEST_PERIODS * period <= len(column):
        length = period * max(round(length / period), 1)
    return [column[start : start + length] for start in range(0, len(column) - length + 1, length)]


def slope_of(column: np.ndarray, time: np.ndarray, period: int | None) -> float:
    """The change in one unit of `time`, if the level moves steadily one way; else 0."""
    from scipy.stats import theilslopes

    levels, times = (np.array([np.median(b) for b in blocks_of(x, period)]) for x in (column, time))
    too_short = len(column) < _FEWEST_BLOCK_ROWS * _BLOCKS
    if too_short or not (np.ptp(levels) and np.all(np.diff(times) > 0)):
        return 0.0
    slope = theilslopes(levels, times).slope
    # Without the worst block, which may hold an incident.
    misses = levels - slope * times
    kept = np.argsort(np.abs(misses - np.median(misses)))[:-1]
    if not np.ptp(levels[kept]):
        return 0.0
    steady = abs(np.corrcoef(levels[kept], times[kept])[0, 1]) > _LEAST_CORRELATION
    return float(slope) if steady else 0.0
