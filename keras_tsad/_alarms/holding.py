"""Keeping an alarm on until its sensor has recovered, though the scores have got used to it.

This goes by `Signals.offsets`, which are 1 at the distance that makes a step large.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from keras_tsad._alarms.sensor_limits import SensorLimits
from keras_tsad._series.missing import fill_forward
from keras_tsad._series.running import rows_since, trailing_median

# The unflagged rows that show a sensor's level before an alarm. Saved streams hold as many,
EARLIER_ROWS = 96
# and as many of the rows whose median is its level now.
LEVEL_ROWS = 15
# The rows that are searched at once for a recovery.
_SEARCHED_ROWS = 4096

# A step is large if it is this share of its sensor's range,
_LARGE_SHARE = 0.75
# or if it changes an amount by this factor. Healthy traffic often shifts by a third.
_LARGE_FACTOR = 1.6
# Below this share of its range, an amount is too small to have a ratio.
_LEAST_AMOUNT = 0.05
# A step that ends nearer to the nominal level than this is none to hold.
_LEAST_OFFSET = 0.5
# After a hold, a relapse needs no new alarm for as many rows again, up to this many.
_MOST_RELAPSE_ROWS = 500
# It has this share of the step before it.
_RELAPSE_SHARE = 0.5
# A step is at least this many interquartile ranges of the earlier rows, or it is their way.
_STEP_SPREADS = 3
# A stationary sensor has drifted if those rows are this many such ranges off already.
_DRIFT_SPREADS = 0.45
# While it is held, a step counts as at least this large, so that one which fades does end.
_LEAST_STEP = 1.5
# A sensor has recovered once no more than this share of its step is left,
_RECOVERED_SHARE = 1 / 3
# for this many rows in a row.
_RECOVERED_ROWS = 8
# Until then, a row is flagged if this share is left, since noise dips towards the origin.
_FLAGGED_SHARE = 1 / 6


def offsets_of(
    levels: np.ndarray, nominal: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The distance from the nominal level, or for an amount the ratio to it if that says more."""
    distances = (levels - nominal) / (_LARGE_SHARE * (high - low))
    least = _LEAST_AMOUNT * (high - low)
    ratios = np.divide(
        levels, nominal, out=np.ones(levels.shape), where=(nominal > least) & (low > -least)
    )
    ratios = np.log(np.maximum(ratios, _LEAST_AMOUNT)) / np.log(_LARGE_FACTOR)
    return np.where(np.abs(ratios) > np.abs(distances), ratios, distances)


def has_stepped(levels: np.ndarray) -> np.ndarray:
    """Whether one sensor's running medians have just made a large step."""
    return np.abs(levels - levels[np.maximum(np.arange(len(levels)) - 2 * LEVEL_ROWS, 0)]) > 1


@dataclass
class Hold:
    """One sensor's.

    Attributes:
        origin: Where it was before its alarm.
        side, step: Which way it went, and how far.
        rows: For how many it has been held; 0 once it has recovered.
        drifted: Whether it got there slowly.
        back: For how many rows it has been back.
        relapse_rows: For how many more rows a relapse is looked for.
    """

    sensor: int
    origin: float = 0
    side: int = 0
    step: float = 0
    rows: int = 0
    drifted: bool = False
    back: int = 0
    relapse_rows: int = 0

    def latch(
        self, earlier: np.ndarray, offsets: np.ndarray, levels: np.ndarray, stationary: bool
    ) -> int:
        """Look for a step or a drift in some suspect rows. Returns how many come before it."""
        low, middle, high = np.quantile(earlier, [0.25, 0.5, 0.75])
        noise = _STEP_SPREADS * (high - low)
        # A step that leaves a sensor nearer to nominal is a recovery, unless it had been near.
        away = np.abs(levels) > (abs(middle) if abs(middle) > 1 else _LEAST_OFFSET)
        steps, least = np.abs(levels - middle), max(noise, 1)
        if self.relapse_rows:
            steps, least = (levels - middle) * self.side, max(least, _RELAPSE_SHARE * self.step)
        drifted = (np.abs(offsets - middle) < noise) & (low < middle < high)
        drifted &= (
            stationary and not self.relapse_rows and abs(middle) > _DRIFT_SPREADS * (high - low)
        )
        at = int(np.argmax(np.append(drifted | (away & (steps > least)), True)))
        if at < len(levels):
            self.drifted, self.rows, self.back = bool(drifted[at]), 1, 0
            self.origin, level = (0, middle) if self.drifted else (middle, levels[at])
            self.side, self.step = int(np.sign(level - self.origin)), abs(level - self.origin)
        self.relapse_rows = max(self.relapse_rows - at, 0)
        return at

    def follow(self, offsets: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Which of these rows are in alarm, up to the one at which the sensor has recovered."""
        # The size of a step is its mean so far, which a brief excursion on top hardly changes.
        counts = self.rows + np.arange(1, len(levels) + 1)
        reached = np.maximum(self.side * (levels - self.origin), _LEAST_STEP)
        if self.drifted:
            reached[:] = self.step
        steps = (self.step * self.rows + np.cumsum(reached)) / counts
        left = self.side * (offsets - self.origin)
        away = left > _RECOVERED_SHARE * steps
        back = rows_since(away[:, None], self.back)[:, 0]
        back = back[: 1 + np.argmax(np.append(back >= _RECOVERED_ROWS, True))]
        self.step, self.rows, self.back = (x[len(back) - 1] for x in (steps, counts, back))
        if self.back >= _RECOVERED_ROWS:
            self.rows = 0
        if self.drifted:
            return np.ones(len(back), bool)
        self.relapse_rows = min(self.relapse_rows + len(back), _MOST_RELAPSE_ROWS)
        return (left > _FLAGGED_SHARE * steps)[: len(back)]


@dataclass(frozen=True)
class Holding:
    """What is remembered of the sensors.

    Attributes:
        earlier, last: `(rows, sensors)`: the offsets of the last unflagged rows, and the last rows.
    """

    earlier: np.ndarray
    last: np.ndarray
    holds: tuple[Hold, ...] = ()

    @classmethod
    def at(cls, offsets: np.ndarray) -> Holding:
        """Of sensors that have long been at these offsets."""
        earlier = np.tile(offsets.astype(float), (EARLIER_ROWS, 1))
        return cls(earlier, earlier[: 3 * LEVEL_ROWS])


def hold(
    state: Holding, offsets: np.ndarray, flags: np.ndarray, limits: SensorLimits
) -> tuple[Holding, np.ndarray, np.ndarray]:
    """Which of the `(rows, sensors)` are held after a step, and which after a slow drift.

    At an offset that is NaN, a sensor stays where it was.
    """
    known, rows = np.vstack([state.last, offsets]), len(offsets)
    fill_forward(known, known[0])
    moved = np.flatnonzero(flags.any(axis=0) | (np.ptp(known, axis=0) > 1)).tolist()
    holds = {sensor: Hold(sensor) for sensor in moved} | {x.sensor: replace(x) for x in state.holds}
    learned = np.vstack([state.earlier, known[-rows:]])[-EARLIER_ROWS:].copy()
    stepped, drifted = np.zeros((2, *flags.shape), bool)
    for sensor, held in holds.items():
        earlier, levels = state.earlier[:, sensor], trailing_median(known[:, sensor], LEVEL_ROWS)
        suspect = flags[:, sensor] | (has_stepped(levels)[-rows:] & limits.smooth[sensor])
        changes = np.append(np.flatnonzero(np.diff(suspect)) + 1, rows)
        at, own, levels = 0, known[-rows:, sensor], levels[-rows:]
        while at < rows:
            alike = slice(at, changes[np.searchsorted(changes, at, "right")])
            if held.rows:
                on = held.follow(own[at:][:_SEARCHED_ROWS], levels[at:][:_SEARCHED_ROWS])
                (drifted if held.drifted else stepped)[at : at + len(on), sensor] = on
                at += len(on)
            elif held.relapse_rows or suspect[at]:
                ahead = slice(at, at + held.relapse_rows) if held.relapse_rows else alike
                at += held.latch(
                    earlier, offsets[ahead, sensor], levels[ahead], limits.stationary[sensor]
                )
            else:
                at, earlier = alike.stop, np.append(earlier, own[alike])[-EARLIER_ROWS:]
        learned[:, sensor] = earlier
    kept = tuple(x for x in holds.values() if x.rows or x.relapse_rows)
    return Holding(learned, known[-len(state.last) :].copy(), kept), stepped, drifted
