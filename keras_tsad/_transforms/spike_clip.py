"""Clipping lone spikes where they are a sensor's habit: one part of `ResidualScale`."""

from __future__ import annotations

import numpy as np

from keras_tsad._series.incidents import habitual_peak, quantiles
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state, clamped, trailing_max, trimmed
from keras_tsad.layers._host import ops

_UNCLIPPED = 1e30
# A spike is alone if none came in this many rows before it. Saved contexts depend on it.
LONE_ROWS = 8

# A spike is this many interquartile ranges above the median: over five Gaussian deviations.
_SPIKE_HEIGHT = 4
# Spikes are a habit if there are this many,
_FEWEST_SPIKES = 16
# on this share of the rows,
_LEAST_SHARE = 0.005
# and if this share of them come alone. Those of a real incident come in bursts.
_LONE_SHARE = 0.9
# They come in all sizes if the third highest is this many times as high as the median one.
_LEAST_SPREAD = 2.5
# The tail is estimated from this many of the highest,
_TAIL_SPIKES = 32
# and explains spikes that are up to this many times rarer than the habitual ones.
_RAREST = 500


def _ceilings(column: np.ndarray) -> np.ndarray:
    """The height of habitual spikes, and that of the highest which their tail explains."""
    low, middle, high = quantiles(column, 0.25, 0.5, 0.75)
    spikes = column > middle + _SPIKE_HEIGHT * (high - low)
    heights = np.sort(column[spikes] - middle)
    fewest = max(_FEWEST_SPIKES, _LEAST_SHARE * len(column))
    if high == low or len(heights) < fewest:
        return np.full(2, _UNCLIPPED)
    lone = np.mean(~np.roll(spikes, 1)[spikes]) >= _LONE_SHARE
    varied = heights[-3] >= _LEAST_SPREAD * np.median(heights)
    if not (lone and varied):
        return np.full(2, _UNCLIPPED)
    highest = np.log(heights[-_TAIL_SPIKES:])
    hill = np.mean(highest[1:] - highest[0])
    return middle + (habitual_peak(column) - middle) * np.array([1, _RAREST**hill])


class SpikeClip(Part):
    """`min(x, max(ceiling, the rows just before))`, and the same below, so a second one counts.

    Under a heavy tail, new rows keep bringing higher spikes than the training rows had. One that
    is too high even for that tail, by Hill's estimate of it, is not clipped.

    Reference: https://doi.org/10.1214/aos/1176343247

    Attributes:
        floors, ceilings: Where spikes are clipped, and from where they no longer are.
    """

    def __init__(self, sensors: int) -> None:
        super().__init__()
        self.floors = add_state(self, "floors", (2, sensors))
        self.ceilings = add_state(self, "ceilings", (2, sensors))

    def adapt(self, values: np.ndarray) -> None:
        self.floors.assign(-np.column_stack(list(map(_ceilings, -values.T))))
        self.ceilings.assign(np.column_stack(list(map(_ceilings, values.T))))

    def clipped(self, values: Tensor) -> Tensor:
        """For all rows but the first `LONE_ROWS`."""
        earlier, x = trimmed(values, 0, 1), trimmed(values, LONE_ROWS)
        low = ops.minimum(-trailing_max(-earlier, LONE_ROWS), self.floors[0])
        high = ops.maximum(trailing_max(earlier, LONE_ROWS), self.ceilings[0])
        explained = ops.logical_and(x > self.floors[1], x < self.ceilings[1])
        return ops.where(explained, clamped(x, low, high), x)
