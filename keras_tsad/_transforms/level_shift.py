"""A lasting change among the training rows: one component of `Decomposition`."""

from __future__ import annotations

import numpy as np

from keras_tsad._time.clock import ELAPSED
from keras_tsad._transforms.base import Series
from keras_tsad._transforms.input_effect import robust_fit
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state
from keras_tsad.layers._host import ops

# The rows are compared by the medians of about this many blocks, which noise hardly moves.
_BLOCKS = 100
# A change has lasted once it fills this share of the rows,
_LASTING_SHARE = 0.05
# and this many rows. A shorter one may be an incident that has not ended yet.
_LASTING_ROWS = 50
# The step is this many times the range of the medians on either side: two steady levels,
_STEADINESS = 2
# leaving out this share of the medians at each end, which may hold incidents.
_TAIL = 0.05
# It is also this many median deviations of the rows, or it would do no harm.
_LEAST_DEVIATIONS = 3
# The readings on one side move less than this many times as much as on the other. Otherwise
# more than the level has changed, as in an outage, and that is no new normal.
_MOST_MOVEMENT_RATIO = 2.5
# The cycle has changed in size too if that brings the error down to this share, on one side.
_NEEDED_SHARE = 0.8


def _split(values: np.ndarray, before: float, after: float) -> int:
    """The first of the values that belong to `after`, by least absolute error."""
    return int(np.argmin(np.cumsum(np.append(0, np.abs(values - before) - np.abs(values - after)))))


def _is_a_line(medians: np.ndarray, levels: np.ndarray) -> bool:
    """Whether a steady drift explains them better. Over few blocks, it can pass for two levels."""
    places = np.arange(len(medians))
    line = np.polyval(np.polyfit(places, medians, 1), places)
    return bool(np.abs(medians - line).sum() < np.abs(medians - levels).sum())


def _find_shift(column: np.ndarray, block: int) -> tuple[int, float] | None:
    """The first row at the new level, and the size of the step."""
    lasting = max(int(_LASTING_SHARE * len(column)), _LASTING_ROWS)
    if len(column) < max(2 * lasting, 4 * block):
        return None
    medians = np.median(column[len(column) % block :].reshape(-1, block), axis=1)
    ends = max(lasting // block, 1)
    at = _split(medians, np.median(medians[:ends]), np.median(medians[-ends:]))
    # The block beside the change may hold rows of both levels.
    if not len(before := medians[: max(at - 1, 0)]) or not len(after := medians[at + 1 :]):
        return None
    old, new = np.median(before), np.median(after)
    ranges = [np.ptp(np.quantile(x, [_TAIL, 1 - _TAIL])) for x in (before, after)]
    if _is_a_line(medians, np.where(np.arange(len(medians)) < at, old, new)):
        return None
    row = _split(column, old, new)
    if not lasting <= row <= len(column) - lasting:
        return None
    noise = np.median(np.abs(column - np.where(np.arange(len(column)) < row, old, new)))
    least = max(_STEADINESS * max(ranges), _LEAST_DEVIATIONS * noise)
    return (row, float(new - old)) if abs(new - old) > least else None


def _moves_alike(readings: np.ndarray, row: int, lag: int) -> bool:
    sides = readings[:row], readings[row:]
    calmer, rougher = sorted(np.median(np.abs(x[lag:] - x[:-lag])) for x in sides)
    return bool(rougher < _MOST_MOVEMENT_RATIO * calmer)


def _line(target: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """The intercept and the slope, which is 0 unless it pays."""
    (line, fitted), middle = robust_fit(cycle[:, None], target), np.median(target)
    pays = np.abs(target - fitted).mean() < _NEEDED_SHARE * np.abs(target - middle).mean()
    return line if pays else np.array([middle, 0])


class LevelShift(Part):
    """One change point for each sensor: `-(step + gain * cycle)` before it, and 0 after it.

    So the later level is the normal one, and so is the later size of the calendar's cycle.
    Rows without stamps all count as later ones.
    """

    def __init__(self, sensors: int) -> None:
        super().__init__()
        self.step = add_state(self, "step", (sensors,))
        self.gain = add_state(self, "gain", (sensors,))
        self.moment = add_state(self, "moment", (sensors,), -1.0)

    def adapt(self, series: Series, target: np.ndarray, cycle: np.ndarray) -> np.ndarray:
        assert series.clock is not None
        rows, elapsed, effect = series.rows, series.clock[:, ELAPSED], np.zeros_like(target)
        (steps, gains), moments = np.zeros((2, target.shape[1])), np.full(target.shape[1], -1.0)
        series.traits.shift_row[:] = 0
        block = max(len(target) // _BLOCKS, 3)
        blocks = [block, *([rows.period * max(block // rows.period, 1)] if rows.period else [])]
        columns = series.scored if series.hints.settles and rows.in_order else ()
        for at, column in enumerate(columns):
            found = (_find_shift(target[:, at], size) for size in blocks)
            if series.traits.state[column] or not (shift := next(filter(None, found), None)):
                continue
            if _moves_alike(series.values[:, column], shift[0], block):
                (row, steps[at]), own = shift, cycle[:, at]
                if own.any():
                    old, new = map(_line, np.split(target[:, at], [row]), np.split(own, [row]))
                    steps[at], gains[at] = new - old
                effect[:row, at] = -steps[at] - gains[at] * own[:row]
                series.traits.shift_row[column] = row
                moments[at] = elapsed[row - 1 : row + 1].mean() if series.timed else -1
        self.step.assign(steps)
        self.gain.assign(gains)
        self.moment.assign(moments)
        return effect

    def effect(self, clock: Tensor, cycle: Tensor | float) -> Tensor:
        earlier = ops.cast(clock[..., ELAPSED : ELAPSED + 1] < self.moment, "float32")
        return -(self.step + self.gain * cycle) * earlier
