"""The last transforms: taking out a wandering level, and scaling what is left."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from keras_tsad._auto.scaling import usual_range
from keras_tsad._series.clock import ELAPSED
from keras_tsad._series.incidents import habitual_peak, quantiles, rare_excursions
from keras_tsad._series.running import running_mean
from keras_tsad._series.sampling import Timing
from keras_tsad._series.traits import is_interpolated, nonstationary, without_spikes
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import (
    Tensor,
    add_state,
    clamped,
    lagged,
    median_of,
    soft_clip,
    to_numpy,
    trailing_max,
    trailing_mean,
    trimmed,
)
from keras_tsad.layers._host import in_numpy, ops, twin_of
from keras_tsad.layers._transform import FitSeries, Frame, Inverse, SensorSizes, Transform

# The median of five means ignores a fault that fills two of them. Saved contexts depend on it.
_BLOCKS = 5
_UNBOUNDED = 1e30

# The rows in each mean: enough to average out noise.
_BLOCK_ROWS = 32
# A block holds whole periods of up to this many rows. A longer one would lag too far.
_LONGEST_PERIOD = 256
# The training rows are cut into this many parts to see how their extremes move.
# A block is no longer than one of them.
_PARTS = 20
# The highest extreme is compared with that of this rank, to see how unsettled extremes are.
_EXTREME_RANK = 4
# How many ranges of its training rows a non-stationary sensor may shift without a fault.
_MOST_SHIFT = 4.0
# With each training span that passes, the allowed shift grows by this share of the trend,
_TREND_ERROR = 0.5
# or by this many trends if the sensor wanders too, since its trend may then be chance.
_UNSTEADY_TREND_ERROR = 3
# A mean beyond the allowed shift fades out over one part in this many of that shift.
_FADE_DIVISOR = 4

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
# An interpolated sensor or a clock has no noise to judge it by, so this share of its range stands
# in. Else the least error of its trend would soon be a fault.
_INTERPOLATED_NOISE = 0.1


def _level(means: Sequence[Tensor], most_shift: Tensor) -> Tensor:
    """A mean beyond the allowed shift is a fault, and counts as no change."""
    fade, most_shift = _FADE_DIVISOR, most_shift + 1e-12
    return median_of(
        [mean * ops.clip(fade + 1 - fade * ops.abs(mean) / most_shift, 0.0, 1.0) for mean in means]
    )


def _overshoot(values: np.ndarray) -> np.ndarray:
    """See `Traits`. It is judged by how far the extremes of the rows' parts lie apart."""
    parts = np.array_split(values, min(_PARTS, len(values)))
    extremes = np.sort([[part.max(axis=0), -part.min(axis=0)] for part in parts], axis=0)
    squares = np.square(extremes[-1] - extremes[-min(_EXTREME_RANK, len(parts))])
    return np.minimum(squares.mean(axis=0) / (values.var(axis=0) + 1e-20), 1)


def _allowed_shifts(series: FitSeries) -> tuple[np.ndarray, np.ndarray]:
    """At once, and for each training span that passes. This also sets three of the traits."""
    rows, traits, scored = series.rows, series.traits, series.scored
    longest = np.column_stack(
        [np.where(rare_excursions(y), np.median(y), y) for y in series.values[rows.longest].T]
    )
    moving = nonstationary(without_spikes(longest)) & (not rows.windows) & ~traits.state[scored]
    traits.overshoot[scored] = np.where(moving, 1, _overshoot(longest))
    slope = np.abs(traits.slope[scored])
    straight = np.array([is_interpolated(y) for y in rows.values[rows.longest].T[scored]])
    straight &= (moving | (slope > 0)) & (not rows.period) & ~(traits.meter | traits.state)[scored]
    moving |= straight
    traits.nonstationary[scored], traits.interpolated[scored] = moving, straight
    ranges = np.where(straight, 1, np.ptp(longest, axis=0).clip(max=1))
    shift = np.where(moving, _MOST_SHIFT * ranges, 0)
    if not series.timed:
        return np.where(slope > 0, _UNBOUNDED, shift), np.zeros_like(shift)
    return shift, slope * np.where(moving, _UNSTEADY_TREND_ERROR, _TREND_ERROR)


def _block_rows(series: FitSeries) -> int:
    """Whole periods, unless the calendar has taken those out. Else the level would swing too."""
    period, block = series.rows.period, _BLOCK_ROWS
    if period and not series.traits.seasonal.any() and period <= _LONGEST_PERIOD:
        block = period * math.ceil(block / period)
    return max(min(block, len(series.values) // _PARTS), 2)


class Baseline(Transform):
    """A running median of means: `x - median(the means of the last five blocks of rows)`.

    Each sensor has an allowed shift, which is 0 if it is stationary. The baseline does not follow
    it further, so a large step stays an error.

    Args:
        block: The rows in each mean; 0 for no baseline. If None, `adapt` chooses.
    """

    def __init__(self, sensors: int, block: int | None) -> None:
        super().__init__()
        self.block, self.context = block, _BLOCKS * block if block else 1
        self.most_shift = add_state(self, "most_shift", (sensors,))
        self.shift_growth = add_state(self, "shift_growth", (sensors,))

    def adapt(self, series: FitSeries) -> None:
        assert series.clock is not None
        shift, growth = _allowed_shifts(series)
        self.most_shift.assign(shift)
        self.shift_growth.assign(growth)
        if self.block is None:
            self.block = _block_rows(series) if shift.any() or growth.any() else 0
        if not (block := self.block):
            return
        series.values, starts = series.values.copy(), np.flatnonzero(series.rows.age == 0)[1:]
        # The level of the other sensors is 0.
        moving = np.flatnonzero((shift != 0) | (growth != 0))
        limits = shift[moving] + np.outer(np.abs(series.clock[:, ELAPSED]), growth[moving])
        for run, limit in zip(
            np.split(series.values, starts), np.split(limits, starts), strict=True
        ):
            means, at = running_mean(run[:, moving], block), np.arange(len(run))
            lags = [means[np.maximum(at - block * n, 0)] for n in range(_BLOCKS)]
            with in_numpy():
                run[:, moving] -= _level(lags, limit)

    def call(self, frame: Frame) -> tuple[Frame, Inverse]:
        if not self.block:
            return frame, lambda values, lost: values
        later = frame.without_first(self.lead)
        assert later.clock is not None
        means = lagged(trailing_mean(frame.values, self.block), _BLOCKS, self.block)
        elapsed = ops.abs(later.clock[..., ELAPSED : ELAPSED + 1])
        level = _level(means, self.most_shift + self.shift_growth * elapsed)
        return later.with_values(later.values - level), lambda x, lost: x + trimmed(level, lost)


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
        clips_spikes: Whether it has a `SpikeClip`.
    """

    def __init__(self, sensors: int, clips_spikes: bool = True) -> None:
        super().__init__()
        self.context = LONE_ROWS + 1 if clips_spikes else 1
        self.spikes = SpikeClip(sensors) if clips_spikes else None
        self.spread = add_state(self, "spread", (sensors,), 1.0)

    def adapt(self, series: FitSeries) -> None:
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

    def call(self, frame: Frame) -> tuple[Frame, Inverse]:
        values = frame.values / self.spread
        values = values if frame.confidence is None else values * frame.confidence
        values = values if self.spikes is None else self.spikes.clipped(values)
        clock = frame.without_first(self.lead).clock
        return Frame(soft_clip(values), clock), lambda values, lost: values * self.spread

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        return SensorSizes(*np.multiply(of_outputs, to_numpy(self.spread)))
