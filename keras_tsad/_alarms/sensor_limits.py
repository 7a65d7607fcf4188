"""Each sensor's own limits: the path to an alarm in which no score has a say.

It sees one sensor's *level* at a time. That is its reading, or for a meter its rise in one step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from keras_tsad._series.running import latched, rows_since, tally

# A sensor may leave its range by this share of it. A whole range is a fault that anyone sees.
MARGIN = 0.75
# A positive sensor has collapsed as far below its lowest level, in proportion, as that is below
# the middle of its range. It has at the latest at this share of that level,
_DEEPEST_COLLAPSE = 1 / 3
# and never above this share.
_SHALLOWEST_COLLAPSE = 2 / 3
# A limit counts once it has been passed for this many rows in a row. Scores judge spikes.
DELAY_ROWS = 5
# A level is sustained, and no longer a burst, after this many rows.
SUSTAINED_ROWS = 40
# Beyond this share of the way to a limit, a sensor is near it, and has not recovered.
DEADBAND = 0.5
# It has crept past the limit if it was near it for this many rows first.
_CREEPING_ROWS = 200
# The event of a drift stays open. But a season that flagged every row would hide the next fault
# from whoever goes by the flags, so it goes quiet if it has gone less than one margin in this
# many rows,
_QUIET_ROWS = 200
# and less than this many margins in all. It sounds again at twice as many.
_QUIET_MARGINS = 4


class SensorLimits(NamedTuple):
    """What the training rows showed of each sensor's level, incidents aside.

    Attributes:
        low, high: `(2, sensors)`: the range that it touched, and the range that it sustained.
        median: Its usual level.
        margin: The share of a range by which it may leave it.
        slope: Its steady trend in one step, or 0.
        absence: For how many rows it may be missing.
        large_step: The offset from nominal that makes a step large for it; at least 1.
        stationary: Whether it kept so closely to nominal that any slow change is news.
        smooth: Whether it hardly ever made a large step.
    """

    low: np.ndarray
    high: np.ndarray
    median: np.ndarray
    margin: np.ndarray
    slope: np.ndarray
    absence: np.ndarray
    large_step: np.ndarray
    stationary: np.ndarray
    smooth: np.ndarray

    @classmethod
    def from_table(cls, table: np.ndarray) -> SensorLimits:
        """The reverse of `np.vstack`."""
        low, high, (median, margin, slope, absence, large_step, stationary, smooth) = np.split(
            table, [2, 4]
        )
        return cls(
            low, high, median, margin, slope, absence, large_step, stationary > 0, smooth > 0
        )

    def moved(self, offsets: np.ndarray, gains: np.ndarray | float = 1.0) -> SensorLimits:
        """For levels that are `offset + gain * these`."""
        low, high, median = (offsets + gains * x for x in (self.low, self.high, self.median))
        return self._replace(low=low, high=high, median=median, slope=gains * self.slope)

    def excess(self, levels: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """`(rows, 2, 2, sensors)`: for each range, and for its low and its high side.

        It is 0 at the end of a range, and 1 at the limit beyond it.
        `low` and `high` are the ranges at each row, as far as they have widened since training.
        """
        above = (levels - high) / (self.margin * (high - self.low))
        below = (low - levels) / (self.margin * (self.high - low))
        with np.errstate(all="ignore"):
            depth = 2 * self.low / (self.low + self.high)
            depth = np.clip(depth, _DEEPEST_COLLAPSE, _SHALLOWEST_COLLAPSE)
            floor = np.minimum(low * depth, low[:, :1] * _SHALLOWEST_COLLAPSE)
            # In ratios, so that a total loss is as far as can be.
            collapse = np.log(np.maximum(levels, 0) / low) / np.log(floor / low)
        below = np.where(floor > 0, np.maximum(collapse, below), below)
        return np.stack([below, above], axis=2)


def first_counts(drifted: np.ndarray) -> np.ndarray:
    """What `check` starts from. `drifted` marks the limits that a sensor has long been near."""
    counts = np.zeros((7, drifted.size), np.int64)
    counts[0, drifted.ravel()] = _CREEPING_ROWS
    return counts


def check(counts: np.ndarray, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Continue the counts over more rows. A NaN leaves them as they are.

    Also gives, as `(rows, sensors)`, for how many rows each sensor has been past a limit where that
    raises an alarm, and whether it has drifted there. A drift lasts until it is back in its range.
    """
    shape = len(excess), -1, excess.shape[-1]
    opposite = excess[:, :, ::-1].reshape(len(excess), -1)
    excess, counts = excess.reshape(len(excess), -1), counts.copy()
    breached, drifted = np.zeros(excess.shape, np.int32), np.zeros(excess.shape, bool)
    # Most sensors stay in their ranges, and then nothing is to be counted.
    used = np.flatnonzero((excess > 0).any(axis=0) | counts[:4].any(axis=0))
    near, out, passed, drifting, back, home, age = counts[:, used]
    own = excess[:, used]

    out = tally(own > 1, own <= 1, out)
    back = tally(own <= DEADBAND, own > DEADBAND, back)
    # A fault on the other side of the range only interrupts a drift.
    home = tally((own <= 0) & (opposite[:, used] <= 0), own > 0, home)
    near = tally((own > DEADBAND) & (own <= 1), home >= SUSTAINED_ROWS, near)
    due = out >= np.where(used < excess.shape[1] / 2, DELAY_ROWS, SUSTAINED_ROWS)
    drifting = latched(due & (near >= _CREEPING_ROWS), home >= DELAY_ROWS, drifting)
    age = rows_since(~drifting, age)
    quiet = own < np.minimum(age / _QUIET_ROWS, _QUIET_MARGINS)
    sounds = due & ((age <= 1) | (own > 2 * _QUIET_MARGINS))
    passed = latched(sounds, np.where(drifting, quiet, back >= DELAY_ROWS), passed)

    counts[:, used] = [x[-1] for x in (near, out, passed, drifting, back, home, age)]
    breached[:, used] = np.where(passed & (back == 0), np.maximum(out, 1), 0)
    drifted[:, used] = drifting & ~(own <= 0)
    return counts, breached.reshape(shape).max(axis=1), drifted.reshape(shape).max(axis=1)
