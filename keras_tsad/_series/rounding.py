"""Making allowance for readings that are rounded more coarsely than those of training were.

A *unit* is what readings are rounded to: 1 or 5 times a power of ten, so that each divides the
next. A reading's *coarseness* counts the units, from its sensor's in training to the largest that
divides it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from keras_tsad._series.running import latest

UNKNOWN = 1e30
# Seven powers of ten, which is all that float32 holds. It sets the shapes of saved weights.
MOST_COARSENESS = 14
# Readings without a unit get one this far below their usual change, where it does no harm.
_FINEST_SHARE = 1e-3
# A reading may have passed through float32, which moves it by up to this share of its size.
_FLOAT32_ERROR = 1.2e-7
# Readings show a unit if chance would put them all on it less than once in this many times,
_ODDS = 1e4
# and if they stay on it this many times longer than in training: some sensors favour round values.
_ABOVE_HABIT = 3
# Noise moves a normal reading by up to this many of its usual changes.
_NOISE_CHANGES = 4
# A range of up to this many units is all but lost in the rounding.
_LOST_RANGE = 2


def _coarser(unit: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
    """The unit that many above the largest one that is at most `unit`."""
    rank = np.floor(2 * np.log10(unit) + 0.01).astype(int) + steps
    return 10.0 ** (rank // 2) * np.where(rank % 2, 5, 1)


def _ladder(units: np.ndarray) -> np.ndarray:
    """For each coarseness from 0, the unit of each sensor; NaN where that is unknown."""
    ladder = _coarser(units, np.arange(MOST_COARSENESS + 1)[:, None])
    return np.where(units < UNKNOWN / 2, ladder, np.nan)


def _coarseness(readings: np.ndarray, sensors: np.ndarray, ladder: np.ndarray) -> np.ndarray:
    """Of readings other than 0, which every unit divides. `sensors` says whose each one is."""
    found, reaching = np.zeros(len(readings), np.int8), np.arange(len(readings))
    for steps in range(1, MOST_COARSENESS + 1):
        count = np.abs(readings[reaching]) / ladder[steps][sensors[reaching]]
        whole = np.abs(count - np.rint(count)) <= np.minimum(count * _FLOAT32_ERROR, 0.01)
        if not len(reaching := reaching[whole]):
            break
        found[reaching] = steps
    return found


def _stretches(
    coarseness: np.ndarray, sensors: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each coarseness, the readings that reach it, and the place among those where each one's
    stretch began. The readings are those of one sensor after another."""
    reaching = np.arange(len(coarseness))
    for steps in range(1, MOST_COARSENESS + 1):
        if not len(reaching := reaching[coarseness[reaching] >= steps]):
            return
        begins, own = np.ones(len(reaching), bool), sensors[reaching]
        begins[1:] = (reaching[1:] > reaching[:-1] + 1) | (own[1:] > own[:-1])
        yield steps, reaching, latest(begins, 0)


def no_stretches(sensors: int) -> np.ndarray:
    """What `Resolution.coarser_units` starts from."""
    return np.zeros((MOST_COARSENESS, 2, sensors), np.int64)


@dataclass(frozen=True)
class Resolution:
    """Of each sensor in the training rows.

    Attributes:
        unit: What it was rounded to; `UNKNOWN` if it was always 0, or in older files.
        change: Its usual change from one row to the next; at least half of the unit.
        low, high: Its extremes; far apart if it may leave them in the normal course.
        longest: `(MOST_COARSENESS, sensors)`: its longest stretch of each coarseness, zeros aside.
    """

    unit: np.ndarray
    change: np.ndarray
    low: np.ndarray
    high: np.ndarray
    longest: np.ndarray

    @classmethod
    def learn(cls, values: np.ndarray, bounded: np.ndarray) -> Resolution:
        units, usual = np.full((2, values.shape[1]), UNKNOWN)
        for sensor in np.flatnonzero(values.any(axis=0)):
            column = values[:, sensor]
            changes, size = np.abs(np.diff(column)), _FINEST_SHARE * abs(column[0])
            size = np.median(changes[changes > 0]) if changes.any() else size
            finest = np.array([max(_FINEST_SHARE * size, 1 / UNKNOWN)])
            distinct = np.unique(column[column != 0])
            steps = _coarseness(distinct, np.zeros(len(distinct), int), _ladder(finest)).min()
            units[sensor] = _coarser(finest, int(steps))[0]
            usual[sensor] = max(np.median(changes), units[sensor] / 2)
        longest, (sensors, rows) = np.zeros((MOST_COARSENESS, len(units))), np.nonzero(values.T)
        coarseness = _coarseness(values[rows, sensors], sensors, _ladder(units))
        for steps, reaching, began in _stretches(coarseness, sensors):
            np.maximum.at(
                longest[steps - 1], sensors[reaching], np.arange(len(began)) - began + 1.0
            )
        low = np.where(bounded, values.min(axis=0), -UNKNOWN)
        return cls(units, usual, low, np.where(bounded, values.max(axis=0), UNKNOWN), longest)

    @cached_property
    def _ladder(self) -> np.ndarray:
        return _ladder(self.unit)

    def _shown(
        self,
        stretches: np.ndarray,
        sensors: np.ndarray,
        coarseness: np.ndarray,
        changes: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The new `stretches`, and the unit that each reading's own stretch shows, or 0.

        Each sensor's first reading is the last one that `stretches` has counted.
        """
        after, (shown, moves_shown) = np.zeros_like(stretches), np.zeros((2, len(sensors)))
        borders = np.diff(sensors, prepend=-1, append=len(self.unit)) > 0
        first, last = borders[:-1], borders[1:]
        for steps, at, began in _stretches(coarseness, sensors):
            own, units = sensors[at], self._ladder[steps]
            moved = (changes[at] != 0) & ~(
                changes[at] > (1.5 * units + _NOISE_CHANGES * self.change)[own]
            )
            total = np.cumsum(moved)
            counts = np.array([np.arange(len(at)) - began + 1, total - (total - moved)[began]])
            counts += (stretches[steps - 1][:, own] - [[1], [0]]) * first[at[began]]
            after[steps - 1][:, own[last[at]]] = counts[:, last[at]]
            rare = counts[0] > _ABOVE_HABIT * self.longest[steps - 1, own]
            if not rare.any():
                continue
            at, own, moves = at[rare], own[rare], counts[1, rare]
            # A finer unit that is shown already explains some of these moves.
            finer = np.where(moves < moves_shown[at] / 2, shown[at], self.unit[own])
            sure = moves >= np.maximum(np.log(_ODDS) / np.log(units[own] / finer) - 0.01, 2)
            shown[at[sure]], moves_shown[at[sure]] = units[own[sure]], moves[sure]
        return after, shown

    def coarser_units(
        self, stretches: np.ndarray, previous: np.ndarray | None, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The new `stretches`, and each value's unit where it is coarser than in training, else 0.

        One round value shows nothing, since sensors often freeze at one. A sensor shows a unit by
        moving on it in its usual way, not by leaping to a fault code. If all the sensors of a row
        are on that unit, it is taken to be theirs too.

        Args:
            stretches: For each coarseness, each sensor's rows and moves since it last fell short.
            previous: The row before `values`, if there is one.
        """
        # A first row stands for each sensor's last reading other than 0, which may lie far back.
        table = np.vstack([np.ones(len(self.unit)), values])
        changes = np.abs(np.diff(table, axis=0, prepend=1))
        changes[1] = np.nan if previous is None else np.abs(values[0] - previous)
        sensors, rows = np.nonzero(table.T)
        coarseness = _coarseness(table[rows, sensors], sensors, self._ladder)
        units = np.zeros(table.shape)
        coarseness[rows == 0] = np.count_nonzero(stretches[:, 0], axis=0)
        after, units[rows, sensors] = self._shown(
            stretches, sensors, coarseness, changes[rows, sensors]
        )
        if units.any():
            units = np.take_along_axis(units, latest(table != 0, 0), axis=0)
            of_row = np.where(units > 0, units, np.inf).min(axis=1)
            of_row[rows[_coarser(self.unit[sensors], coarseness) < of_row[rows]]] = np.inf
            believed = np.isfinite(of_row[:, None]) & (of_row[:, None] > 2 * self.unit)
            units = np.where(believed & (units == 0), of_row[:, None], units)
        return after, units[1:]

    def unrounded(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Where rounding hides a sensor's range: of all that round to a value, the most usual."""
        usual = np.clip((self.low + self.high) / 2, values - units / 2, values + units / 2)
        return np.where(self.high - self.low <= _LOST_RANGE * units, usual, values)

    def explains(self, values: np.ndarray, normal: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Whether rounding and noise are all that part each value from a `normal` one."""
        miss = np.abs(values - np.clip(normal, self.low, self.high))
        return miss <= units + _NOISE_CHANGES * self.change
