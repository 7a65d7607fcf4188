"""Subtracting what the inputs, the calendar, a trend and a lasting change explain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._series.traits import periods
from keras_tsad._series.trends import slope_of
from keras_tsad._time.clock import ELAPSED
from keras_tsad._time.sampling import Timing
from keras_tsad._transforms.base import Frame, Inverse, Series, Transform
from keras_tsad._transforms.calendar import Calendar
from keras_tsad._transforms.code_effect import CodeEffect
from keras_tsad._transforms.input_effect import InputEffect
from keras_tsad._transforms.level_shift import LevelShift
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state, to_numpy, trimmed, widened
from keras_tsad.layers._host import in_numpy, ops, twin_of

# In the second round, each component is fitted without what the others had hidden from it.
_ROUNDS = 2
# An input's effect counts as known once the lags over this have passed: most of it is quick.
_WARM_UP_DIVISOR = 4


class Trend(Part):
    """`slope * elapsed`, by the Theil-Sen estimator on the medians of blocks.

    Without stamps nothing can be extrapolated. The slope is then only noted, for `Baseline`.

    Reference: https://docs.scipy.org/doc/scipy/reference/generated/scipy.stats.theilslopes.html
    """

    def __init__(self, sensors: int) -> None:
        super().__init__()
        self.slope = add_state(self, "slope", (sensors,))

    def adapt(self, series: Series, target: np.ndarray) -> np.ndarray:
        assert series.clock is not None
        rows, elapsed = series.rows, series.clock[:, ELAPSED].astype(np.float64)
        longest = target[rows.longest]
        time = elapsed[rows.longest] if series.timed else np.linspace(-1, 0, len(longest))
        slope = np.array([slope_of(column, time, rows.period) for column in longest.T])
        slope[series.traits.state[series.scored]] = 0
        series.traits.slope[series.scored] = slope
        self.slope.assign(slope * series.timed)
        return np.outer(elapsed, slope)

    def effect(self, clock: Tensor) -> Tensor:
        return self.slope * clock[..., ELAPSED : ELAPSED + 1]


class Components(NamedTuple):
    """What a `Decomposition` has.

    Attributes:
        inputs: The columns that explain the others.
        codes: Those of them that hold codes, each with the number of its codes.
        lags, slots, day_slots: See `InputEffect` and `Calendar`.
        level_shift: Whether it has a `LevelShift`. Older files have none.
    """

    inputs: tuple[int, ...]
    codes: tuple[tuple[int, int], ...]
    lags: int
    slots: tuple[int, ...]
    day_slots: int
    level_shift: bool = True

    @property
    def conditions(self) -> int:
        """The columns of its frames' `conditions`: a special day, the numbers, and the codes."""
        return 1 + len(self.inputs) + sum(count - 1 for _, count in self.codes)


class Decomposition(Transform):
    """`x - (level + effect(inputs) + calendar(time) + trend(time) + shift(time))`.

    It is an additive model, fitted by backfitting: each component to what the others leave. Its
    outputs lack the input columns.

    Reference: https://en.wikipedia.org/wiki/Backfitting_algorithm
    """

    def __init__(self, columns: int, components: Components) -> None:
        super().__init__()
        inputs, codes, lags = components.inputs, dict(components.codes), components.lags
        # Arrays, since Keras would track lists and walk them at every save.
        self._inputs, self._codes = np.array(inputs, np.int32), np.array(list(codes), np.int32)
        self._numbers = np.setdiff1d(self._inputs, self._codes)
        self._scored = np.setdiff1d(np.arange(columns), inputs).astype(np.int32)
        self.lead, self.warm_up = max(lags - 1, 0), lags // _WARM_UP_DIVISOR
        sensors, numbers = len(self._scored), len(self._numbers)
        self.level = add_state(self, "level", (sensors,))
        self.input_effect = InputEffect(numbers, sensors, lags) if numbers else None
        counts = tuple(codes.values())
        self.code_effect = CodeEffect(counts, numbers, sensors, lags) if codes else None
        self.calendar = Calendar(sensors, components.slots, components.day_slots)
        self.trend = Trend(sensors)
        self.level_shift = LevelShift(sensors) if components.level_shift else None

    def _backfit(self, series: Series, features: np.ndarray, one_hot: np.ndarray) -> np.ndarray:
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
                numbers = series.values[:, self._numbers] * bool(again)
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

    def adapt(self, series: Series) -> None:
        assert series.clock is not None
        numbers, clock, confidence = series.values[:, self._numbers], series.clock, None
        features = one_hot = numbers[:, :0]
        if self.input_effect is not None:
            features, confidence = self.input_effect.adapt_features(numbers)
        if self.code_effect is not None:
            one_hot = self.code_effect.adapt_codes(series.values[:, self._codes])
            known = self.code_effect.confidence_in(one_hot)
            confidence = known if confidence is None else confidence * known
        series.confidence = 1.0 if confidence is None else confidence
        normal, special = self._backfit(series, features, one_hot), np.zeros((len(clock), 1))
        left = series.values[:, self._scored] - normal
        self.level.assign(level := np.median(left, axis=0))
        series.values = residuals = left - level
        series.periods = lambda: periods(residuals[series.rows.longest])
        if self.calendar.special_days is not None:
            with in_numpy():
                (clock,), (special,) = twin_of(self.calendar.special_days).rearranged(clock[None])
        conditions = np.hstack([special, numbers, one_hot])
        series.decomposed = Frame(residuals, clock, None, confidence, normal + level, conditions)

    def apply(self, frame: Frame) -> tuple[Frame, Inverse]:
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
            codes = ops.take(frame.values, self._codes, axis=2)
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
