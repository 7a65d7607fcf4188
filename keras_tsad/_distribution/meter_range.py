"""The level of a sensor that was taken for a meter, but may be a sawtooth."""

from __future__ import annotations

import numpy as np

from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state, to_numpy
from keras_tsad.layers._host import ops

# With fewer resets than this, how far a meter runs between them is not known.
_FEWEST_RESETS = 3
# It may pass its highest peak by this many times the spread of its peaks,
_PEAK_SPREADS = 3
# and by this share of its range.
_RANGE_SHARE = 0.25


class MeterRange(Part):
    """How far a meter that resets again and again is beyond its peaks or its troughs.

    Such a sensor may be a counter, whose rate matters, or a heap, whose level does. The views score
    the rate, and this the level.
    """

    def __init__(self, sensors: int) -> None:
        super().__init__()
        self.middle = add_state(self, "middle", (sensors,))
        self.gains = add_state(self, "gains", (2, sensors))

    def adapt(self, centered: np.ndarray, resets: np.ndarray, directions: np.ndarray) -> None:
        """`resets` marks the readings that follow one."""
        middle, gains = np.zeros(self.middle.shape), np.zeros(self.gains.shape)
        for at in np.flatnonzero(resets.sum(axis=0) >= _FEWEST_RESETS):
            column = centered[:, at]
            peaks, half = column[np.flatnonzero(resets[:, at]) - 1], np.ptp(column) / 2
            margin = _PEAK_SPREADS * np.ptp(peaks) + _RANGE_SHARE * 2 * half
            middle[at], gains[:, at] = column.min() + half, 1 / (half + margin)
        self.middle.assign(middle)
        self.gains.assign(gains * np.array([directions >= 0, directions <= 0]))

    def watched(self) -> np.ndarray:
        return to_numpy(self.gains).any(axis=0)

    def evidence(self, centered: Tensor) -> Tensor:
        """1 at either limit."""
        away = centered - self.middle
        return ops.maximum(away * self.gains[0], -away * self.gains[1])
