"""Finding a steady trend in one sensor."""

from __future__ import annotations

import numpy as np

from keras_tsad._constants import tunable


@tunable
class Constants:
    # A trend is fitted to the medians of about this many blocks, which noise hardly moves.
    blocks: int = 10
    # With fewer rows in a block, its median is mostly noise.
    fewest_block_rows: int = 3
    # Blocks hold whole periods if the rows span this many.
    fewest_periods: int = 5
    # The blocks must lie this close to a line: a trend is extrapolated without end.
    least_correlation: float = 0.95


def blocks_of(column: np.ndarray, period: int | None) -> list[np.ndarray]:
    length = max(len(column) // Constants.blocks, 1)
    if period and Constants.fewest_periods * period <= len(column):
        length = period * max(round(length / period), 1)
    return [column[start : start + length] for start in range(0, len(column) - length + 1, length)]


def slope_of(column: np.ndarray, time: np.ndarray, period: int | None) -> float:
    """The change in one unit of `time`, if the level moves steadily one way; else 0."""
    from scipy.stats import theilslopes

    levels, times = (np.array([np.median(b) for b in blocks_of(x, period)]) for x in (column, time))
    too_short = len(column) < Constants.fewest_block_rows * Constants.blocks
    if too_short or not (np.ptp(levels) and np.all(np.diff(times) > 0)):
        return 0.0
    slope = theilslopes(levels, times).slope
    # Without the worst block, which may hold an incident.
    misses = levels - slope * times
    kept = np.argsort(np.abs(misses - np.median(misses)))[:-1]
    if not np.ptp(levels[kept]):
        return 0.0
    steady = abs(np.corrcoef(levels[kept], times[kept])[0, 1]) > Constants.least_correlation
    return float(slope) if steady else 0.0
