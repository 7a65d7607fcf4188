"""Control charts: alarms from normal scores that stay high or low, or from a sawtooth's level."""

from __future__ import annotations

import math

import numpy as np

from keras_tsad._fitting.calibration import small_sample_margin
from keras_tsad._fitting.crops import evenly
from keras_tsad._series.incidents import habitual_peak
from keras_tsad._series.running import running_mean
from keras_tsad._series.traits import has_few
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import (
    Tensor,
    add_state,
    to_numpy,
    trailing_max,
    trailing_mean,
    trimmed,
)
from keras_tsad.layers._host import ops
from keras_tsad.layers._mode import Mode

# These set the shapes of saved weights: the rows of each mean,
LENGTHS = (1, 4, 8, 12, 18, 27, 40, 60)
# the longest that takes scores as they are, where longer ones clip them,
_LONGEST_UNCLIPPED = 4
# and the part of a mean's rows, at its end, that must still be beyond its limit.
_NEWEST_DIVISOR = 4
# The exponents that Chernoff's bound tries, and the rows that it is estimated from.
_TILTS = np.geomspace(0.1, 40, 24)
_MOST_BOUND_ROWS = 4096

# Independent rows pass a limit as seldom as a Gaussian passes this many deviations.
_DEVIATIONS = 5.3
# Long means clip scores here, so that spikes neither raise an alarm nor hide a shift.
_CLIPPED_AT = 1.0
# Real rows are not independent, so a limit is also this many habitual peaks high,
_OVER_HABIT = 2.3
# or this many times the highest peak, if that is less.
_OVER_HIGHEST = 1.25
# A long mean must go this share of the way to its extreme. Less is a real level's usual drift.
_LEAST_SHIFT = 0.6
# A sensor gets no limits if its longest mean varies this many times more than by chance:
# its level drifts, and would pass any.
_MOST_DEPENDENCE = 2.2
# Among many sensors one always drifts, so they are allowed only this.
_DEPENDENCE_OF_MANY_SENSORS = 1.5

# With fewer resets than this, how far a meter runs between them is not known.
_FEWEST_RESETS = 3
# It may pass its highest peak by this many times the spread of its peaks,
_PEAK_SPREADS = 3
# and by this share of its range.
_RANGE_SHARE = 0.25


def _chernoff_limit(centered: np.ndarray, rows: int, deviations: float) -> np.ndarray:
    """For each column, `min over t of (log E[exp(t x)] + deviations**2 / (2 rows)) / t`."""
    cumulants = np.log([np.exp(tilt * centered.astype(float)).mean(axis=0) for tilt in _TILTS])
    return np.min((cumulants + deviations**2 / (2 * rows)) / _TILTS[:, None], axis=0)


def _is_steady(clipped: np.ndarray, sound: np.ndarray, length: int) -> np.ndarray:
    """Whether each column's means of that many rows vary about as those of independent rows do."""
    means, rows = running_mean(clipped, length)[sound >= length], clipped[sound > 0]
    few = has_few(rows.shape[1])
    most = _MOST_DEPENDENCE if few else _DEPENDENCE_OF_MANY_SENSORS
    return means.std(axis=0) * math.sqrt(length) < most * rows.std(axis=0)


class ControlChart(Part):
    """Moving-average control charts of several lengths, each with an upper and a lower limit.

    A limit comes from Chernoff's bound on the training scores, so it also holds for counts that
    are mostly 0, and is raised above the peaks that those scores reach by habit.

    Reference: https://www.itl.nist.gov/div898/handbook/pmc/section3/pmc32.htm

    Attributes:
        centers: The mean of the scores, unclipped and clipped.
        gains: For each length, 1 over the upper and over the lower limit; 0 if there is none.
    """

    def __init__(self, sensors: int, longest: int) -> None:
        super().__init__()
        self._lengths = np.array([length for length in LENGTHS if length <= longest])
        self.context = int(self._lengths[-1])
        self.centers = add_state(self, "centers", (2, sensors))
        self.gains = add_state(self, "gains", (len(self._lengths), 2 * sensors))

    def adapt(
        self, scores: np.ndarray, sound: np.ndarray, directions: np.ndarray, charted: np.ndarray
    ) -> None:
        """From `(rows, sensors)` normal scores. `sound` counts the normal rows up to each.

        `charted` is `(2, sensors)`: which need the short means, and which the long ones.
        """
        kinds = np.array([scores, np.clip(scores, -_CLIPPED_AT, _CLIPPED_AT)])
        centers, gains = kinds[:, sound > 0].mean(axis=1), np.zeros(self.gains.shape)
        # With more sensors, each must be wrong more seldom.
        deviations = math.sqrt(_DEVIATIONS**2 + 2 * math.log(scores.shape[1]))
        lengths = self._lengths[self._lengths <= sound.max()].tolist()
        charted = charted & _is_steady(kinds[1], sound, lengths[-1])
        for number, length in enumerate(lengths):
            if not (own := charted[clipped := int(length > _LONGEST_UNCLIPPED)]).any():
                continue
            centered = kinds[clipped][:, own] - centers[clipped, own]
            sides = np.hstack([centered, -centered])
            sample = evenly(sides[sound > 0], _MOST_BOUND_ROWS)
            if clipped:
                least = _LEAST_SHIFT * sample.max(axis=0)
                chance = np.maximum(_chernoff_limit(sample, length, deviations), least)
            else:
                chance = deviations * np.maximum(sample.std(axis=0), 1) / math.sqrt(length)
            means = running_mean(sides, length)[sound >= length]
            peaks = np.minimum(
                _OVER_HABIT * np.array(list(map(habitual_peak, means.T))),
                _OVER_HIGHEST * means.max(axis=0),
            )
            limits = np.maximum(chance, peaks * small_sample_margin(len(means)))
            gains[number, np.tile(own, 2)] = 1 / limits
        self.centers.assign(centers)
        self.gains.assign(gains * np.append(directions >= 0, directions <= 0))

    def evidence(self, scores: Tensor, valid: Tensor, mode: Mode) -> Tensor:
        """The highest mean over its limit, for all rows but the first `context - 1`.

        In hindsight it goes to the rows that it covers, and as many last rows are dropped too.
        Scores count as usual ones where they are not `valid`.
        """
        clipped = ops.clip(scores, -_CLIPPED_AT, _CLIPPED_AT)
        centered = [(x - self.centers[n]) * valid for n, x in enumerate((scores, clipped))]
        kinds, highest = [ops.concatenate([x, -x], axis=-1) for x in centered], 0.0
        lead, ahead = self.context - 1, mode.ahead(self.context - 1)
        for number, length in enumerate(self._lengths.tolist()):
            sides, newest = kinds[length > _LONGEST_UNCLIPPED], max(length // _NEWEST_DIVISOR, 1)
            later, middle = mode.ahead(length - 1), mode.ahead(newest // 2)
            means = trailing_mean(trimmed(sides, lead - length + 1, ahead - later), length)
            # So that an alarm ends with its fault.
            last = trailing_mean(trimmed(sides, lead - newest + 1 + middle, ahead - middle), newest)
            if mode.hindsight:
                means = trailing_max(means, length)
            highest = ops.maximum(highest, ops.minimum(means, last) * self.gains[number])
        return ops.maximum(*ops.split(highest, 2, axis=-1))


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
