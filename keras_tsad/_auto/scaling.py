"""The first transforms: meters as rates, growth as logarithms, and all in their usual ranges."""

from __future__ import annotations

import numpy as np

from keras_tsad._series.clock import AGE, INTERVAL
from keras_tsad._series.incidents import quantiles, rare_excursions
from keras_tsad._series.missing import is_meter
from keras_tsad._series.sampling import SHORTEST_INTERVAL, Timing
from keras_tsad._series.traits import blocks_of, slope_of
from keras_tsad.layers import _scaler
from keras_tsad.layers._common import Tensor, add_state, differences_of, to_numpy, trimmed
from keras_tsad.layers._host import in_numpy, ops
from keras_tsad.layers._scaler import is_constant, move_tolerance, scaled
from keras_tsad.layers._transform import FitSeries, Frame, Inverse, SensorSizes, Transform

# A fall of up to this many usual rises is scored. A deeper one is passed over, as a reset.
_DEEPEST_SCORED_FALL = 3

# The exponential of this is still within float32.
_LARGEST_LOGARITHM = 80.0

# The level's logarithm must change by this much, or the swings' growth cannot be measured.
_LEAST_GROWTH = 0.15
# Swings grow with this power of the level or more: halfway from additive to proportional.
_LEAST_POWER = 0.5
# Readings are kept above the lowest normal one over this, so that an outage has a logarithm.
_FLOOR_RATIO = 20

# Beyond this many ranges, squares of what follows could overflow.
_LIMIT = 1e6

# The usual range leaves out this share of the rows at each end.
_TAIL = 0.01
# Whole numbers that are mostly 0, and in nine of ten other rows at most this, count events.
_FEW_COUNTS = 5
# One rare event is this many noise floors high: when it comes cannot be forecast.
_EVENT_FLOORS = 0.55


class MeterRate(Transform):
    """First differences: `(x[t] - x[t-1]) / interval[t]`. At a reset, the rate before it stands in.

    Attributes:
        kept_error: A rate keeps float32's error up to this size. Only older files have one.
    """

    # A rate needs the row before, and a reset the rate before that.
    context = 3

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.is_meter = add_state(self, "is_meter", (columns,))
        self.usual_rate = add_state(self, "usual_rate", (columns,))
        self.reset_fall = add_state(self, "reset_fall", (columns,))
        self.kept_error = add_state(self, "kept_error", (columns,))

    def adapt(self, series: FitSeries) -> None:
        assert series.clock is not None
        rows, begun = series.rows, series.rows.age > 0
        usual, reset = np.zeros((2, rows.sensors))
        # Ready-made windows follow no order, so they show no meter.
        candidates = [] if rows.windows else series.scored
        for column in candidates:
            steps = np.diff(rows.values[:, column], prepend=np.nan)
            known, kind = steps[begun], series.hints.kinds.get(column)
            if is_meter(known) if kind is None else kind == "meter":
                if not len(rises := known[known > 0]):
                    raise ValueError(
                        f'`kinds` calls {rows.names[column]!r} a "meter", but it never rises in '
                        '`x`. Fit on rows in which it does, or call it a "level".'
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

    def call(self, frame: Frame) -> tuple[Frame, Inverse]:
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


def _grows_in_proportion(column: np.ndarray, period: int | None) -> bool:
    if column.min() <= 0 or not slope_of(np.log(column), np.arange(len(column)), period):
        return False
    blocks = blocks_of(column, period)
    levels = np.log([np.median(block) for block in blocks])
    swings = np.log([np.mean(np.abs(np.diff(block))) + 1e-30 for block in blocks])
    grows = np.ptp(levels) > _LEAST_GROWTH
    return bool(grows and np.polyfit(levels, swings, 1)[0] > _LEAST_POWER)


class Logarithm(Transform):
    """A variance-stabilising `log(max(x, floor))`, where the swings trend with the level.

    Attributes:
        offset: Added first, to undo the centring of those sensors.
    """

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.is_used = add_state(self, "is_used", (columns,))
        self.floor = add_state(self, "floor", (columns,), 1.0)
        self.offset = add_state(self, "offset", (columns,))

    def adapt(self, series: FitSeries) -> None:
        rows, traits, floors = series.rows, series.traits, np.zeros(series.rows.sensors)
        for at in series.scored:
            column = series.values[:, at] if traits.meter[at] else rows.values[:, at]
            if not traits.state[at] and _grows_in_proportion(column[rows.longest], rows.period):
                floors[at] = column[rows.longest].min() / _FLOOR_RATIO
                series.values[:, at] = np.log(np.maximum(column, floors[at]))
                traits.logarithmic[at] = True
        self.is_used.assign(traits.logarithmic.astype(np.float32))
        self.floor.assign(floors + 1e-30)
        self.offset.assign(series.origin * (traits.logarithmic & ~traits.meter))

    def call(self, frame: Frame) -> tuple[Frame, Inverse]:
        def inverse(values: Tensor, lost: int) -> Tensor:
            raised = ops.exp(ops.minimum(values, _LARGEST_LOGARITHM)) - self.offset
            return ops.where(self.is_used > 0, raised, values)

        logarithms = ops.log(ops.maximum(frame.values + self.offset, self.floor))
        return frame.with_values(ops.where(self.is_used > 0, logarithms, frame.values)), inverse

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        # On a logarithmic scale, rounding stays the same small share of a value.
        used = to_numpy(self.is_used) > 0
        return of_outputs._replace(spread=np.where(used, np.inf, of_outputs.spread))


def usual_range(column: np.ndarray) -> float:
    """Without its incidents and its tails; 0 if it is constant."""
    column = column[~rare_excursions(column)]
    (low, high), whole = quantiles(column, _TAIL, 1 - _TAIL), np.ptp(column)
    if is_constant(whole, np.abs(column).max()):
        return 0.0
    return float(high - low if high > low else whole)


def _event_size(column: np.ndarray, kind: str | None) -> float:
    """The size of one event, if it only pulses like a command or counts rare events; else 0."""
    away = column != np.median(column)
    if kind == "count" and away.mean() <= 0.5:
        return float(np.median(np.abs(column - np.median(column))[away])) if away.any() else 1.0
    brief = away.sum() < _scaler.LONGEST_PULSE * np.sum(away[1:] != away[:-1]) / 2
    if not brief or away.mean() > 0.5:
        return 0.0
    if np.ptp(column[away]) == 0:
        return float(np.ptp(column))
    counted = np.median(column) == 0 == column.min() and not np.any(column % 1)
    return float(counted and np.quantile(column[away], 0.9) <= _FEW_COUNTS)


class RobustScale(Transform):
    """`(x - median) / usual range`. As in `Scaler`, a constant sensor jumps as soon as it moves."""

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.center = add_state(self, "center", (columns,))
        self.scale = add_state(self, "scale", (columns,), 1.0)
        self.jump = add_state(self, "jump", (columns,))
        self.tolerance = add_state(self, "tolerance", (columns,))

    def adapt(self, series: FitSeries) -> None:
        values, traits, scored = series.values, series.traits, series.scored
        center, scale = np.median(values, axis=0), np.array(list(map(usual_range, values.T)))
        traits.constant, events = scale == 0, np.zeros(len(scale))
        kinds = series.hints.kinds
        events[scored] = [_event_size(values[:, at], kinds.get(at)) for at in scored]
        if np.count_nonzero(events) > 1:
            # Among commands, a column of zeros is one that has not been given yet.
            events[scored] += (traits.constant & (series.origin == 0))[scored]
        elif len(scored) == 1 and series.rows.period and not kinds.get(scored[0]):
            events[:] = 0  # Pulses that come by the clock are a shape.
        events[[at for at, kind in kinds.items() if kind == "level"]] = 0
        traits.rare_events = events > 0
        jump = _scaler.CONSTANT_JUMP * (traits.constant & ~traits.rare_events)
        tolerance = move_tolerance(series.origin)
        scale = np.where(scale > 0, scale, np.where(traits.meter, 1, np.abs(series.origin).clip(1)))
        scale = np.where(events > 0, events / (_EVENT_FLOORS * series.noise_floor), scale)
        self.center.assign(center)
        self.scale.assign(scale)
        self.jump.assign(jump)
        self.tolerance.assign(tolerance)
        with in_numpy():
            series.values = scaled(
                values - center, scale, jump=jump, tolerance=tolerance, limit=_LIMIT
            )

    def call(self, frame: Frame) -> tuple[Frame, Inverse]:
        centered = frame.values - self.center
        values = scaled(
            centered, self.scale, jump=self.jump, tolerance=self.tolerance, limit=_LIMIT
        )
        return frame.with_values(values), lambda values, lost: values * self.scale + self.center

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        return SensorSizes(*np.multiply(of_outputs, to_numpy(self.scale)))
