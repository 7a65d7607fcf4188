"""Noticing a lively sensor that has gone quiet: frozen, missing, or without its usual events."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from keras_tsad._series.incidents import habitual_peak
from keras_tsad._series.running import rows_since
from keras_tsad._series.traits import is_interpolated

NEVER = 1e30
# A stream counts each sensor's rows without a move, without an event, absent and tainted.
COUNTS = 4
# The rows after a missing value whose short views still hold it. Saved streams depend on it.
_TAINTED_ROWS = 4

# A change below this share of the usual one is no move, so a frozen sensor may flicker.
_FROZEN_SHARE = 0.02
# With no more rests than this, a sensor's longest one says too little.
_FEWEST_RESTS = 6
# The longest rest was an incident if it is this many times the third longest,
_INCIDENT_RATIO = 10
# unless the two longest fill this share of the rows. Then resting is its way, as a standby pump's.
_HABITUAL_SHARE = 0.5
# A sensor may rest this many times its longest rest,
MARGIN = 3
# or this many if that is well known: if it had `_MANY_RESTS` of `_LONG_SHARE` of that length.
_KNOWN_MARGIN = 2
_MANY_RESTS = 30
_LONG_SHARE = 1 / 8
# No rest of fewer rows than this is too long,
SHORTEST_LIMIT = 12
# nor of fewer than this, if the sensor repeats values: it may for longer at another level.
_SHORTEST_WITH_REPEATS = 50
# It does if this share of its rows equal the row before.
_REPEATING_SHARE = 0.002
# Steps this few rows apart are one event,
_EVENT_ROWS = 4
# which is this many usual steps high,
_EVENT_STEPS = 4
# and distinct: steps of half that height are less than this many times as many.
_DISTINCTNESS = 1.1
# It takes this many events to know how often they come.
FEWEST_EVENTS = 12
# Pauses that vary by more than this many means come in clusters. Random events have 1.
_MOST_PAUSE_VARIATION = 1.2
# Among more sensors than this, one or another is always pausing,
_MANY_SENSORS = 8
# so one that moves on less than this share of the rows needs well known rests.
LIVELY_SHARE = 0.5
# Rounded to more than this many of its usual changes, a healthy sensor may never move again.
_MOST_ROUNDING = 4


def watchable(values: np.ndarray) -> np.ndarray:
    """Of `(rows, sensors)`: those whose pauses may raise an alarm. Commands stop harmlessly."""
    lively = np.mean(np.diff(values, axis=0) != 0, axis=0) >= LIVELY_SHARE
    return lively | (values.shape[1] <= _MANY_SENSORS)


def _limit(moves: np.ndarray, exact: np.ndarray, among_many: bool) -> float:
    """The rows without a move that would be too many; `NEVER` if the sensor is not lively.

    `exact` marks the rows where it changed at all.
    """
    rests = np.sort(np.diff(np.flatnonzero(moves), prepend=-1, append=len(moves)) - 1)
    if len(rests) <= _FEWEST_RESTS:
        return NEVER
    longest, is_habit = rests[-1], rests[-2:].sum() >= _HABITUAL_SHARE * len(moves)
    if longest > _INCIDENT_RATIO * max(rests[-3], 1) and not is_habit:
        longest = rests[-3]
    long_ones = np.sum(rests > longest * _LONG_SHARE)
    if among_many and moves.mean() < LIVELY_SHARE and long_ones < _MANY_RESTS:
        return NEVER
    shortest = SHORTEST_LIMIT if np.mean(~exact) < _REPEATING_SHARE else _SHORTEST_WITH_REPEATS
    margin = _KNOWN_MARGIN if long_ones >= _MANY_RESTS else MARGIN
    return float(max(margin * (longest + 1), shortest))


def _event_step(steps: np.ndarray) -> float:
    """A size that only distinct, evenly spread events reach; `NEVER` if there are none."""
    size = habitual_peak(steps) / 2
    events = np.flatnonzero(steps > size)
    pauses = np.diff(events, prepend=0, append=len(steps))
    pauses = pauses[pauses > _EVENT_ROWS]
    distinct = np.sum(steps > size / 2) < _DISTINCTNESS * len(events)
    if not distinct or size <= _EVENT_STEPS * np.median(steps) or len(pauses) < FEWEST_EVENTS:
        return NEVER
    return size if pauses.std() < _MOST_PAUSE_VARIATION * pauses.mean() else NEVER


@dataclass(frozen=True)
class RestLimits:
    """The first two are `(2, sensors)`: a row for any move, and one for events.

    Attributes:
        steps: The change from one row to the next that counts as a move.
        limits: The rows without one that raise an alarm.
        cadence: `(sensors,)`: the missing rows between the readings of a slower sensor.
    """

    steps: np.ndarray
    limits: np.ndarray
    cadence: np.ndarray

    @classmethod
    def learn(cls, values: np.ndarray, watched: np.ndarray, cadence: np.ndarray) -> RestLimits:
        """From `(rows, sensors)` normal rows whose NaN were filled, for the `watched` sensors."""
        steps, limits = np.full((2, 2, values.shape[1]), NEVER)
        among_many = int(watched.sum()) > _MANY_SENSORS
        for sensor in np.flatnonzero(watched):
            changes = np.abs(np.diff(values[:, sensor]))
            # Between a historian's straight lines, a flat one is no news.
            if not is_interpolated(values[:, sensor]):
                steps[:, sensor] = _FROZEN_SHARE * np.median(changes), _event_step(changes)
                limits[:, sensor] = [
                    _limit(changes > x, changes > 0, among_many) for x in steps[:, sensor]
                ]
        return cls(steps, limits, cadence)

    @property
    def lively(self) -> np.ndarray:
        """The sensors that moved on most training rows, so that a repeated reading is odd."""
        return self.steps[0] > 0

    def under_rounding(self, units: np.ndarray, changes: np.ndarray) -> list[np.ndarray]:
        """The two `limits` for readings rounded to these units, which are 0 where as in training.

        The time that a random walk takes to cross a unit grows with the square of that unit, as
        measured in its usual `changes`.
        """
        coarseness = units / changes
        return [
            np.where(coarseness > _MOST_ROUNDING, NEVER, self.limits[0] * (1 + coarseness) ** 2),
            np.where(units > self.steps[1], NEVER, self.limits[1]),
        ]

    def follow(
        self,
        rested: np.ndarray,
        previous: np.ndarray,
        values: np.ndarray,
        missing: np.ndarray,
        limits: list[np.ndarray],
        step_ratios: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Continue the first two rows of `rested`, the counts of rows at rest, over more rows.

        Returns the new counts, and for how long each sensor has rested at each row, where that is
        too long. `limits` are those of `under_rounding`. At a shorter step, a rest may last more
        rows.
        """
        rested, overdue = rested.copy(), np.zeros(values.shape, np.int64)
        changes = np.abs(np.diff(values, axis=0, prepend=previous[None]))
        for kind, limit in enumerate(limits):
            if not len(used := np.flatnonzero(self.limits[kind] < NEVER / 2)):
                continue
            moves = (changes[:, used] > self.steps[kind, used]) & ~missing[:, used]
            counts = rows_since(moves, rested[kind, used])
            rested[kind, used] = counts[-1]
            late = counts * np.minimum(step_ratios, 1)[:, None] >= limit[:, used]
            overdue[:, used] = np.maximum(overdue[:, used], counts * late)
        return rested, overdue

    def stale(
        self, rested: np.ndarray, missing: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Continue the last two rows of `rested`. Also gives for how long each sensor is absent.

        And which values rest on filling: those missing for longer than is the sensor's way, and the
        next few, whose windows hold them.
        """
        absent = rows_since(~missing, rested[2])
        since = rows_since(absent > self.cadence, _TAINTED_ROWS - rested[3])
        tainted = np.maximum(_TAINTED_ROWS - since, 0)
        return np.vstack([rested[:2], absent[-1], tainted[-1]]), absent, tainted > 0
