"""Noticing a lively sensor that has gone quiet: frozen, missing, or without its usual events."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from keras_tsad._series.incidents import habitual_peak
from keras_tsad._series.meters import only_rises
from keras_tsad._series.traits import is_interpolated

NEVER = 1e30
COUNTS = 4
_TAINTED_ROWS = 4
_SHORTEST_LIMIT, _SHORTEST_WITH_REPEATS, _NO_REPEATS = 12, 50, 0.002
_MANY_RESTS = 30
_FEWEST_MOVES = 6
_FROZEN_SHARE = 0.02
_FEWEST_EVENTS = 12
_FEW_SENSORS, _LIVELY_SHARE = 8, 0.5
# Rounded to more than this many of its usual changes, a healthy sensor may never move again.
_MOST_ROUNDING = 4


def _limit(moves: np.ndarray, exact: np.ndarray) -> float:
    """The rows without a move that would be too many; `NEVER` if the sensor is not lively.

    `exact` marks the rows where it changed at all.
    """
    rests = np.sort(np.diff(np.flatnonzero(moves), prepend=-1, append=len(moves)) - 1)
    if len(rests) <= _FEWEST_MOVES:
        return NEVER
    # One or two far longer rests were incidents.
    longest = rests[-1] if rests[-1] <= 10 * max(rests[-3], 1) else rests[-3]
    long_ones = np.sum(rests > longest / 8)
    # One that repeats values at all may repeat them for longer at another level.
    shortest = _SHORTEST_LIMIT if np.mean(~exact) < _NO_REPEATS else _SHORTEST_WITH_REPEATS
    limit = max((2 if long_ones >= _MANY_RESTS else 3) * (longest + 1), shortest)
    return float(limit) if limit <= len(moves) / 3 else NEVER


def _event_step(steps: np.ndarray) -> float:
    """A size that only distinct, evenly spread events reach; `NEVER` if there are none."""
    size = habitual_peak(steps) / 2
    events = np.flatnonzero(steps > size)
    pauses = np.diff(events, prepend=0, append=len(steps))
    pauses = pauses[pauses > 4]
    distinct = np.sum(steps > size / 2) < 1.1 * len(events) and size > 4 * np.median(steps)
    if not distinct or len(pauses) < _FEWEST_EVENTS:
        return NEVER
    # Events that come in clusters say nothing of when the next is due.
    return size if pauses.std() < 1.2 * pauses.mean() else NEVER


def rows_since(marks: np.ndarray, before: np.ndarray) -> np.ndarray:
    """For each column, the rows since its last mark, continuing from the counts `before`."""
    rows = np.arange(len(marks))[:, None]
    return rows - np.maximum.accumulate(np.where(marks, rows, -1 - before), axis=0)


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
    def learn(
        cls, values: np.ndarray, watched: np.ndarray, cadence: np.ndarray, absences: np.ndarray
    ) -> RestLimits:
        """From `(rows, sensors)` normal rows whose NaN were filled, for the `watched` sensors.

        `absences` is the most NaN that each had in a row.
        """
        steps, limits = np.full((2, 2, values.shape[1]), NEVER)
        for sensor in np.flatnonzero(watched):
            if is_interpolated(values[:, sensor]):
                # A flat stretch is no news there. But a meter that goes missing has no score to
                # show it, so for a meter every reading counts as a move.
                if only_rises(values[:, sensor]):
                    steps[0, sensor] = -1
                    limits[0, sensor] = max(_SHORTEST_LIMIT, 3 * (absences[sensor] + 1))
                continue
            changes = np.abs(np.diff(values[:, sensor]))
            steps[:, sensor] = _FROZEN_SHARE * np.median(changes), _event_step(changes)
            limits[:, sensor] = [_limit(changes > step, changes > 0) for step in steps[:, sensor]]
            if np.count_nonzero(watched) > _FEW_SENSORS:
                # Among many commands and counters, one is always overdue.
                shares = np.mean(changes > steps[:, [sensor]], axis=1)
                limits[shares < _LIVELY_SHARE, sensor] = NEVER
        return cls(steps, limits, cadence)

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
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Continue the first two rows of `rested`, the counts of rows at rest, over more rows.

        Returns the new counts, which sensors are overdue at each row, and for how long the
        longest of those has rested. `limits` are those of `under_rounding`. At a shorter step, a
        rest may last more rows.
        """
        rested, overdue = rested.copy(), np.zeros(values.shape, bool)
        longest = np.zeros(len(values), np.int64)
        changes = np.abs(np.diff(values, axis=0, prepend=previous[None]))
        for kind, limit in enumerate(limits):
            if not len(used := np.flatnonzero(self.limits[kind] < NEVER / 2)):
                continue
            moves = (changes[:, used] > self.steps[kind, used]) & ~missing[:, used]
            counts = rows_since(moves, rested[kind, used])
            rested[kind, used] = counts[-1]
            late = counts * np.minimum(step_ratios, 1)[:, None] >= limit[:, used]
            overdue[:, used] |= late
            longest = np.maximum(longest, (counts * late).max(axis=1))
        return rested, overdue, longest

    def stale(self, rested: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which values rest on filling: those missing for longer than is the sensor's way, and the
        next few, whose windows hold them. The last two rows of `rested` count for this."""
        if not (missing.any() or rested[2:].any()):
            return rested, missing
        absent = rows_since(~missing, rested[2])
        since = rows_since(absent > self.cadence, _TAINTED_ROWS - rested[3])
        tainted = np.maximum(_TAINTED_ROWS - since, 0)
        return np.vstack([rested[:2], absent[-1], tainted[-1]]), tainted > 0
