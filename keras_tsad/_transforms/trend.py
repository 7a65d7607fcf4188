"""A straight-line trend: one component of `Decomposition`."""

from __future__ import annotations

import keras
import numpy as np

from keras_tsad._constants import tunable
from keras_tsad._time.clock import ELAPSED
from keras_tsad._transforms.base import Series
from keras_tsad.layers._common import Tensor, add_state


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


class Trend(keras.layers.Layer):
    """`slope * elapsed`, by the Theil-Sen estimator on the medians of blocks.

    Without stamps nothing can be extrapolated. The slope is then only noted, for `Baseline`.

    Reference: https://docs.scipy.org/doc/scipy/reference/generated/scipy.stats.theilslopes.html
    """

    def __init__(self, sensors: int) -> None:
        super().__init__(dtype="float32")
        self.slope = add_state(self, "slope", (sensors,))
        self.built = True

    def adapt(self, series: Series, target: np.ndarray) -> np.ndarray:
        assert series.clock is not None
        rows, elapsed = series.rows, series.clock[:, ELAPSED].astype(np.float64)
        longest = target[rows.longest]
        time = elapsed[rows.longest] if series.timed else np.linspace(-1, 0, len(longest))
        slope = np.array([slope_of(column, time, rows.period) for column in longest.T])
        slope[series.traits.state[series.scored]] = 0
        series.traits.slope[series.scored] = slope
        self.slope.assign(slope * series.timed)
        return np.outer(elapsed, slope)

    def effect(self, clock: Tensor) -> Tensor:
        return self.slope * clock[..., ELAPSED : ELAPSED + 1]
