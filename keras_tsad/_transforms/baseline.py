"""Subtracting the recent level of non-stationary sensors."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from keras_tsad._series.incidents import rare_excursions
from keras_tsad._series.traits import is_interpolated, nonstationary, without_spikes
from keras_tsad._time.clock import ELAPSED
from keras_tsad._transforms.base import Frame, Inverse, Series, Transform
from keras_tsad.layers._common import Tensor, add_state, lagged, median_of, trailing_mean, trimmed
from keras_tsad.layers._host import in_numpy, ops
from keras_tsad.layers._neighbours import running_mean

# The median of five means ignores a fault that fills two of them. Saved contexts depend on it.
_BLOCKS = 5
_UNBOUNDED = 1e30

# The rows in each mean: enough to average out noise.
_BLOCK_ROWS = 32
# A block holds whole periods of up to this many rows. A longer one would lag too far.
_LONGEST_PERIOD = 256
# The training rows are cut into this many parts to see how their level and extremes move.
_PARTS = 20
# The highest extreme is compared with that of this rank, to see how unsettled extremes are.
_EXTREME_RANK = 4
# A sensor with a trend is non-stationary too if the parts' means hold this share of the
# variance that the trend leaves,
_SLOW_SHARE = 0.1
# plus this over the number of rows, which is twice what noise alone gives them.
_CHANCE_SHARE = 40
# How many ranges of its training rows a non-stationary sensor may shift without a fault.
_MOST_SHIFT = 4.0
# With each training span that passes, the allowed shift grows by this share of the trend,
_TREND_ERROR = 0.5
# or by this many trends, if the rows did not keep to theirs.
_UNSTEADY_TREND_ERROR = 3
# A mean beyond the allowed shift fades out over one part in this many of that shift.
_FADE_DIVISOR = 4


def _level(means: Sequence[Tensor], most_shift: Tensor) -> Tensor:
    """A mean beyond the allowed shift is a fault, and counts as no change."""
    fade, most_shift = _FADE_DIVISOR, most_shift + 1e-12
    return median_of(
        [mean * ops.clip(fade + 1 - fade * ops.abs(mean) / most_shift, 0.0, 1.0) for mean in means]
    )


def _allowed_shifts(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """At once, and for each training span that passes. This also sets three of the traits."""
    rows, traits, scored = series.rows, series.traits, series.scored
    longest = np.column_stack(
        [np.where(rare_excursions(y), np.median(y), y) for y in series.values[rows.longest].T]
    )
    trending, variance = traits.slope[scored] != 0, longest.var(axis=0) + 1e-20
    parts = np.array_split(longest, min(_PARTS, len(longest)))
    slow_share = np.array([part.mean(axis=0) for part in parts]).var(axis=0) / variance
    moving = nonstationary(without_spikes(longest)) & (not rows.windows)
    moving |= trending & (slow_share > _SLOW_SHARE + _CHANCE_SHARE / len(longest))
    moving &= ~traits.state[scored]
    extremes = np.sort([[part.max(axis=0), -part.min(axis=0)] for part in parts], axis=0)
    overshoots = np.square(extremes[-1] - extremes[-min(_EXTREME_RANK, len(parts))])
    traits.overshoot[scored] = np.where(
        moving, 1, np.minimum(overshoots.mean(axis=0) / variance, 1)
    )
    straight = np.array([is_interpolated(y) for y in rows.values[rows.longest].T[scored]])
    straight &= (moving | trending) & (not rows.period) & ~(traits.meter | traits.state)[scored]
    moving |= straight
    traits.nonstationary[scored], traits.interpolated[scored] = moving, straight
    shift = moving * _MOST_SHIFT * np.where(straight, 1, np.ptp(longest, axis=0).clip(max=1))
    if not series.timed:
        return np.where(trending, _UNBOUNDED, shift), 0 * shift
    error = np.where(moving, _UNSTEADY_TREND_ERROR, _TREND_ERROR)
    return shift, np.abs(traits.slope[scored]) * error


def _block_rows(series: Series) -> int:
    """Whole periods, unless the calendar has taken those out."""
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
        self.block, self.lead = block, max(_BLOCKS * (block or 0) - 1, 0)
        self.most_shift = add_state(self, "most_shift", (sensors,))
        self.shift_growth = add_state(self, "shift_growth", (sensors,))

    def adapt(self, series: Series) -> None:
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

    def apply(self, frame: Frame) -> tuple[Frame, Inverse]:
        if not self.block:
            return frame, lambda values, lost: values
        later = frame.without_first(self.lead)
        assert later.clock is not None
        means = lagged(trailing_mean(frame.values, self.block), _BLOCKS, self.block)
        elapsed = ops.abs(later.clock[..., ELAPSED : ELAPSED + 1])
        level = _level(means, self.most_shift + self.shift_growth * elapsed)
        return later.with_values(later.values - level), lambda x, lost: x + trimmed(level, lost)
