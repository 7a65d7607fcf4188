"""Subtracting what the inputs, the calendar and a trend explain."""

from __future__ import annotations

import numpy as np

from keras_tsad._constants import tunable
from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._series.traits import periods
from keras_tsad._time.sampling import Timing
from keras_tsad._transforms.base import Frame, Inverse, Series, Transform
from keras_tsad._transforms.calendar import Calendar
from keras_tsad._transforms.input_effect import InputEffect
from keras_tsad._transforms.trend import Trend
from keras_tsad.layers._common import Tensor, add_state, to_numpy, trimmed, widened
from keras_tsad.layers._host import ops


@tunable
class Constants:
    # In the second round, each component is fitted without what the others had hidden from it.
    rounds: int = 2
    # An input's effect counts as known once the lags over this have passed: most of it is quick.
    warm_up_divisor: int = 4


class Decomposition(Transform):
    """`x - (level + effect(inputs) + calendar(time) + trend(time))`, without the input columns.

    It is an additive model, fitted by backfitting: each component to what the others leave.

    Reference: https://en.wikipedia.org/wiki/Backfitting_algorithm

    Args:
        lags, slots: See `InputEffect` and `Calendar`.
    """

    def __init__(
        self, columns: int, *, inputs: tuple[int, ...], lags: int, slots: tuple[int, ...]
    ) -> None:
        super().__init__()
        # Arrays, since Keras would track lists and walk them at every save.
        self._inputs = np.array(inputs, np.int32)
        self._scored = np.setdiff1d(np.arange(columns), inputs).astype(np.int32)
        self.lead, self.warm_up = max(lags - 1, 0), lags // Constants.warm_up_divisor
        sensors = len(self._scored)
        self.level = add_state(self, "level", (sensors,))
        self.input_effect = InputEffect(len(inputs), sensors, lags) if inputs else None
        self.calendar, self.trend = Calendar(sensors, slots), Trend(sensors)

    def adapt(self, series: Series) -> None:
        values, inputs = series.values[:, self._scored], self.input_effect
        effect, cycles, trend = np.zeros((3, *values.shape))
        if inputs is not None:
            features, series.confidence = inputs.adapt_features(series.values[:, self._inputs])
        for again in range(Constants.rounds):
            if inputs is not None:
                effect = inputs.adapt(features, values - cycles - trend)
            if not again and self.calendar.slots.any():
                # Else the calendar learns a drift as a sawtooth, and leaves only steps of it.
                trend = self.trend.adapt(series, values - effect)
            cycles = self.calendar.adapt(series, values - effect - trend)
            trend = self.trend.adapt(series, values - effect - cycles)
            if not (cycles.any() and (inputs is not None or trend.any())):
                break
        left = values - effect - cycles - trend
        self.level.assign(level := np.median(left, axis=0))
        series.values = residuals = left - level
        series.periods = lambda: periods(residuals[series.rows.longest])

    def apply(self, frame: Frame) -> tuple[Frame, Inverse]:
        later = frame.without_first(self.lead)
        assert later.clock is not None
        normal = self.level + self.trend.effect(later.clock) + self.calendar.effect(later.clock)
        values, confidence = later.values, None
        if self.input_effect is not None:
            effect, confidence = self.input_effect.effect(
                ops.take(frame.values, self._inputs, axis=2)
            )
            values, normal = ops.take(values, self._scored, axis=2), normal + effect

        def inverse(residuals: Tensor, lost: int) -> Tensor:
            return widened(trimmed(normal, lost) + residuals, self._inputs.tolist())

        return Frame(values - normal, later.clock, confidence=confidence), inverse

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        spread = np.ones(len(self._scored) + len(self._inputs))
        rise, steps_in_span = 0 * spread, timing.span / timing.step if timing else 1.0
        spread[self._scored] = of_outputs.spread
        rise[self._scored] = to_numpy(self.trend.slope) / steps_in_span
        return SensorSizes(spread, rise)
