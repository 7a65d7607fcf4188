"""Scaling what the other transforms have left, and clipping habitual spikes."""

from __future__ import annotations

import numpy as np

from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._series.incidents import habitual_peak, quantiles
from keras_tsad._time.sampling import Timing
from keras_tsad._transforms.base import Frame, Inverse, Series, Transform
from keras_tsad._transforms.robust_scale import usual_range
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import (
    Tensor,
    add_state,
    clamped,
    soft_clip,
    to_numpy,
    trailing_max,
    trimmed,
)
from keras_tsad.layers._host import in_numpy, ops, twin_of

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
_LEAST_VARIETY = 2.5
# The tail is estimated from this many of the highest,
_TAIL_SPIKES = 32
# and explains spikes that are up to this many times rarer than the habitual ones.
_RAREST = 500

# Residuals are magnified to no less than this share of the sensor's range: no fit is exact.
_LEAST_SPREAD = 0.03
# An interpolated sensor has no noise to judge it by, so this share of its range stands in.
_INTERPOLATED_NOISE = 0.1


def _ceilings(column: np.ndarray) -> np.ndarray:
    """The height of habitual spikes, and that of the highest which their tail explains."""
    low, middle, high = quantiles(column, 0.25, 0.5, 0.75)
    spikes = column > middle + _SPIKE_HEIGHT * (high - low)
    heights = np.sort(column[spikes] - middle)
    fewest = max(_FEWEST_SPIKES, _LEAST_SHARE * len(column))
    if high == low or len(heights) < fewest:
        return np.full(2, _UNCLIPPED)
    lone = np.mean(~np.roll(spikes, 1)[spikes]) >= _LONE_SHARE
    varied = heights[-3] >= _LEAST_VARIETY * np.median(heights)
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


class ResidualScale(Transform):
    """`soft_clip(confidence * x / spread)`, so a well-explained sensor has a range of 1 again.

    Args:
        clips_spikes: Whether it has a `SpikeClip`. Older files have none.
    """

    def __init__(self, sensors: int, clips_spikes: bool) -> None:
        super().__init__()
        self.lead = LONE_ROWS * clips_spikes
        self.spikes = SpikeClip(sensors) if clips_spikes else None
        self.spread = add_state(self, "spread", (sensors,), 1.0)

    def adapt(self, series: Series) -> None:
        values, traits = series.values * series.confidence, series.traits
        explained = traits.seasonal | ((traits.slope != 0) & series.timed) | bool(series.inputs)
        explained |= traits.shift_row > 0
        magnified = explained & ~traits.nonstationary & ~traits.rare_events
        ranges = np.clip(list(map(usual_range, values.T)), _LEAST_SPREAD, 1)
        spread = np.where(magnified[series.scored], ranges, 1.0)
        spread[traits.interpolated[series.scored]] = _INTERPOLATED_NOISE / series.noise_floor
        self.spread.assign(spread)
        if self.spikes is not None:
            self.spikes.adapt(values := values / spread)
            with in_numpy():
                padded = np.pad(values, [(self.lead, 0), (0, 0)], "edge")[None]
                values = twin_of(self.spikes).clipped(padded)[0] * spread
        with in_numpy():
            series.values = soft_clip(values / spread).astype(np.float32)

    def apply(self, frame: Frame) -> tuple[Frame, Inverse]:
        values = frame.values / self.spread
        values = values if frame.confidence is None else values * frame.confidence
        values = values if self.spikes is None else self.spikes.clipped(values)
        clock = frame.without_first(self.lead).clock
        return Frame(soft_clip(values), clock), lambda values, lost: values * self.spread

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        return SensorSizes(*np.multiply(of_outputs, to_numpy(self.spread)))
