"""A straight-line trend: one component of `Decomposition`."""

from __future__ import annotations

import numpy as np

from keras_tsad._series.trends import slope_of
from keras_tsad._time.clock import ELAPSED
from keras_tsad._transforms.base import Series
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state


class Trend(Part):
    """`slope * elapsed`, by the Theil-Sen estimator on the medians of blocks.

    Without stamps nothing can be extrapolated. The slope is then only noted, for `Baseline`.

    Reference: https://docs.scipy.org/doc/scipy/reference/generated/scipy.stats.theilslopes.html
    """

    def __init__(self, sensors: int) -> None:
        super().__init__()
        self.slope = add_state(self, "slope", (sensors,))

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
