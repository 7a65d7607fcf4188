"""Cumulative meters as rates."""

from __future__ import annotations

import numpy as np

from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._series.meters import is_meter
from keras_tsad._time.clock import AGE, INTERVAL
from keras_tsad._time.sampling import SHORTEST_INTERVAL, Timing
from keras_tsad._transforms.base import Frame, Inverse, Series, Transform
from keras_tsad.layers._common import Tensor, add_state, differences_of, to_numpy, trimmed
from keras_tsad.layers._host import ops

# A fall of up to this many usual rises is scored. A deeper one is passed over, as a reset.
_DEEPEST_SCORED_FALL = 3


class MeterRate(Transform):
    """First differences: `(x[t] - x[t-1]) / interval[t]`. At a reset, the rate before it stands in.

    Attributes:
        kept_error: A rate keeps float32's error up to this size. Only older files have one.
    """

    # A rate needs the row before, and a reset the rate before that.
    lead = 2

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.is_meter = add_state(self, "is_meter", (columns,))
        self.usual_rate = add_state(self, "usual_rate", (columns,))
        self.reset_fall = add_state(self, "reset_fall", (columns,))
        self.kept_error = add_state(self, "kept_error", (columns,))

    def adapt(self, series: Series) -> None:
        assert series.clock is not None
        rows, begun = series.rows, series.rows.age > 0
        usual, reset = np.zeros((2, rows.sensors))
        for column in () if rows.windows else series.scored:
            steps = np.diff(rows.values[:, column], prepend=np.nan)
            known, kind = steps[begun], series.hints.kinds.get(column)
            if is_meter(known) if kind is None else kind == "meter":
                if not len(rises := known[known > 0]):
                    name = rows.columns[column] if rows.columns else column
                    raise ValueError(
                        f'`kinds` calls {name!r} a "meter", but it never rises in `x`. Fit on rows '
                        'in which it does, or call it a "level".'
                    )
                rates = steps / np.maximum(series.clock[:, INTERVAL], SHORTEST_INTERVAL)
                usual[column] = np.median(rates[begun])
                reset[column] = _DEEPEST_SCORED_FALL * np.median(rises)
                fell = begun & (steps < -reset[column])
                rates = np.where(begun & ~fell, rates, usual[column])
                series.values[:, column] = np.where(fell, np.roll(rates, 1), rates)
                series.traits.meter[column], series.resets[:, column] = True, fell
        self.is_meter.assign(series.traits.meter.astype(np.float32))
        self.usual_rate.assign(usual)
        self.reset_fall.assign(reset)

    def apply(self, frame: Frame) -> tuple[Frame, Inverse]:
        assert frame.clock is not None and frame.differences is not None
        rounded = differences_of(frame.values)
        exact = ops.abs(rounded - frame.differences) > self.kept_error
        steps = trimmed(ops.where(exact, frame.differences, rounded), 1)
        clock = trimmed(frame.clock, 1)
        interval = ops.maximum(clock[..., INTERVAL : INTERVAL + 1], SHORTEST_INTERVAL)
        begun = clock[..., AGE : AGE + 1] > 0
        fell = ops.logical_and(begun, steps < -self.reset_fall)
        known = ops.logical_and(begun, ops.logical_not(fell))
        rates = ops.where(known, steps / interval, ops.convert_to_tensor(self.usual_rate))
        rates = ops.where(trimmed(fell, 1), trimmed(rates, 0, 1), trimmed(rates, 1))

        def inverse(values: Tensor, lost: int) -> Tensor:
            """For a meter, its rise: float32 cannot hold the reading."""
            return ops.where(self.is_meter > 0, values * trimmed(interval, 1 + lost), values)

        values = ops.where(self.is_meter > 0, rates, trimmed(frame.values, self.lead))
        return frame.with_values(values, self.lead), inverse

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        spread, rise = of_outputs
        meter, rate = to_numpy(self.is_meter) > 0, to_numpy(self.usual_rate)
        return SensorSizes(
            spread=np.where(meter & np.isinf(spread), rate, spread),
            rise=np.where(meter, rate, rise),
        )

    def meters(self) -> dict[int, float]:
        rates = to_numpy(self.usual_rate)
        return {int(at): float(rates[at]) for at in np.flatnonzero(to_numpy(self.is_meter))}
