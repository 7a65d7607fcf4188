"""Subtracting what the inputs, the calendar, a trend and a lasting change explain."""

from __future__ import annotations

import numpy as np

from keras_tsad._auto.calendar import Calendar
from keras_tsad._auto.inputs import CodeEffect, InputEffect, robust_fit
from keras_tsad._series.clock import ELAPSED
from keras_tsad._series.sampling import Timing
from keras_tsad._series.traits import slope_of
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state, to_numpy, trimmed, widened
from keras_tsad.layers._host import in_numpy, ops, twin_of
from keras_tsad.layers._transform import FitSeries, Frame, Inverse, SensorSizes, Transform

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

# In the second round, each component is fitted without what the others had hidden from it.
_ROUNDS = 2
# An input's effect counts as known once the lags over this have passed: most of it is quick.
_WARM_UP_DIVISOR = 4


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

    def adapt(self, series: FitSeries, target: np.ndarray, cycle: np.ndarray) -> np.ndarray:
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


class Trend(Part):
    """`slope * elapsed`, by the Theil-Sen estimator on the medians of blocks.

    Without stamps nothing can be extrapolated. The slope is then only noted, for `Baseline`.

    Reference: https://docs.scipy.org/doc/scipy/reference/generated/scipy.stats.theilslopes.html
    """

    def __init__(self, sensors: int) -> None:
        super().__init__()
        self.slope = add_state(self, "slope", (sensors,))

    def adapt(self, series: FitSeries, target: np.ndarray) -> np.ndarray:
        assert series.clock is not None
        rows, elapsed = series.rows, series.clock[:, ELAPSED].astype(np.float64)
        longest = target[rows.longest]
        time = elapsed[rows.longest] if series.timed else np.linspace(-1, 0, len(longest))
        slope = np.array([slope_of(column, time, rows.period) for column in longest.T])
        slope[series.traits.state[series.scored]] = 0
        series.traits.slope[series.scored] = slope
        self.slope.assign(slope if series.timed else np.zeros_like(slope))
        return np.outer(elapsed, slope)

    def effect(self, clock: Tensor) -> Tensor:
        return self.slope * clock[..., ELAPSED : ELAPSED + 1]


class Decomposition(Transform):
    """`x - (level + effect(inputs) + calendar(time) + trend(time) + shift(time))`.

    It is an additive model, fitted by backfitting: each component to what the others leave. Its
    outputs lack the input columns.

    Reference: https://en.wikipedia.org/wiki/Backfitting_algorithm

    Args:
        inputs: The columns that explain the others.
        codes: Those of them that hold codes, each with the number of its codes.
        lags, slots, day_slots: See `InputEffect` and `Calendar`.
        level_shift: Whether it has a `LevelShift`.
    """

    def __init__(
        self,
        columns: int,
        inputs: tuple[int, ...],
        codes: tuple[tuple[int, int], ...],
        lags: int,
        slots: tuple[int, ...],
        day_slots: int,
        level_shift: bool = True,
    ) -> None:
        super().__init__()
        self.lags, counts = lags, tuple(count for _, count in codes)
        # Arrays, since Keras would track lists and walk them at every save.
        self._inputs, self.codes = (
            np.array(inputs, np.int32),
            np.array([at for at, _ in codes], np.int32),
        )
        self._numbers = np.setdiff1d(self._inputs, self.codes)
        self._scored = np.setdiff1d(np.arange(columns), inputs).astype(np.int32)
        self.context, self.warm_up = max(lags, 1), lags // _WARM_UP_DIVISOR
        sensors, numbers = len(self._scored), len(self._numbers)
        self.level = add_state(self, "level", (sensors,))
        self.input_effect = InputEffect(numbers, sensors, lags) if numbers else None
        self.code_effect = CodeEffect(counts, numbers, sensors, lags) if codes else None
        self.calendar = Calendar(sensors, slots, day_slots)
        self.trend = Trend(sensors)
        self.level_shift = LevelShift(sensors) if level_shift else None

    def _backfit(self, series: FitSeries, features: np.ndarray, one_hot: np.ndarray) -> np.ndarray:
        """The sum of the components, out of sample."""
        values, calendar = series.values[:, self._scored], self.calendar
        parts: dict[object, np.ndarray] = {}

        def left(component: object) -> np.ndarray:
            return values - sum(part for other, part in parts.items() if other is not component)

        def adapt_level() -> None:
            if (shift := self.level_shift) is not None:
                parts[shift] = shift.adapt(series, left(shift), parts.get(calendar, 0 * values))
            parts[self.trend] = self.trend.adapt(series, left(self.trend))

        has_calendar = calendar.slots.any() or calendar.special_days is not None
        for again in range(_ROUNDS):
            if (codes := self.code_effect) is not None:
                # Its slopes are for what the inputs' common effect leaves, so they wait for that.
                numbers = series.values[:, self._numbers]
                numbers = numbers if again else np.zeros_like(numbers)
                parts[codes] = codes.adapt(one_hot, numbers, left(codes))
            if (effect := self.input_effect) is not None:
                parts[effect] = effect.adapt(features, left(effect))
            if not again and has_calendar:
                # Else the calendar learns a drift as a sawtooth, and leaves only steps of it.
                adapt_level()
            parts[calendar] = calendar.adapt(series, left(calendar))
            adapt_level()
            if sum(part.any() for part in parts.values()) < 2 and None in (codes, effect):
                break
        series.traits.seasonal[series.scored] = parts[calendar].any(axis=0)
        return values - left(None)

    def adapt(self, series: FitSeries) -> None:
        assert series.clock is not None
        numbers, clock, confidence = series.values[:, self._numbers], series.clock, None
        features = one_hot = numbers[:, :0]
        if self.input_effect is not None:
            features, confidence = self.input_effect.adapt_features(numbers)
        if self.code_effect is not None:
            one_hot = self.code_effect.adapt_codes(series.values[:, self.codes])
            known = self.code_effect.confidence_in(one_hot)
            confidence = known if confidence is None else confidence * known
        series.confidence = 1.0 if confidence is None else confidence
        normal, special = self._backfit(series, features, one_hot), np.zeros((len(clock), 1))
        left = series.values[:, self._scored] - normal
        self.level.assign(level := np.median(left, axis=0))
        series.values = residuals = left - level
        if self.calendar.special_days is not None:
            with in_numpy():
                (clock,), (special,) = twin_of(self.calendar.special_days).rearranged(clock[None])
        conditions = np.hstack([special, numbers, one_hot])
        series.decomposed = Frame(residuals, clock, None, confidence, normal + level, conditions)

    def call(self, frame: Frame) -> tuple[Frame, Inverse]:
        later = frame.without_first(self.lead)
        assert later.clock is not None
        values, clock, confidence = later.values, later.clock, None
        conditions = [ops.zeros_like(clock[..., :1])]
        if self.calendar.special_days is not None:
            clock, conditions[0] = self.calendar.special_days.rearranged(clock)
        cycle = self.calendar.effect(clock)
        normal = self.level + self.trend.effect(clock) + cycle
        if self.level_shift is not None:
            normal = normal + self.level_shift.effect(clock, cycle)
        if self.input_effect is not None:
            numbers = ops.take(frame.values, self._numbers, axis=2)
            effect, confidence = self.input_effect.effect(numbers)
            normal, conditions = normal + effect, [*conditions, trimmed(numbers, self.lead)]
        if self.code_effect is not None:
            codes = ops.take(frame.values, self.codes, axis=2)
            each = [frame.values[..., at : at + 1] for at in self._numbers.tolist()]
            effect, known, one_hot = self.code_effect.effect(codes, each)
            confidence = known if confidence is None else confidence * known
            normal, conditions = normal + effect, [*conditions, one_hot]
        if len(self._inputs):
            values = ops.take(values, self._scored, axis=2)

        def inverse(residuals: Tensor, lost: int) -> Tensor:
            return widened(trimmed(normal, lost) + residuals, self._inputs.tolist())

        joined = ops.concatenate(conditions, axis=-1)
        return Frame(values - normal, clock, None, confidence, normal, joined), inverse

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        spread = np.ones(len(self._scored) + len(self._inputs))
        rise, steps_in_span = 0 * spread, timing.span / timing.step if timing else 1.0
        spread[self._scored] = of_outputs.spread
        rise[self._scored] = to_numpy(self.trend.slope) / steps_in_span
        return SensorSizes(spread, rise)
