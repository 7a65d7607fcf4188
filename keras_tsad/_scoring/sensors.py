"""What is done for each sensor outside the graph: meters, rests, limits and rounding."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from keras_tsad._alarms import sensor_limits
from keras_tsad._alarms.holding import offsets_of
from keras_tsad._alarms.signals import Signals
from keras_tsad._scoring.fitted import Fitted, Past
from keras_tsad._series.missing import MeterState, carried_on
from keras_tsad._series.running import latest, rows_since
from keras_tsad._series.stamps import Times
from keras_tsad.layers._scaler import move_tolerance

# A distance's square must fit float32.
FURTHEST = 1e12

# A band counts as wider by this share of its sensor's spread, lest a flat sensor outrank all.
_LEAST_WIDTH = 0.1
# A residual is calm within this share of its normal range from the middle of that.
_CALM_RESIDUAL = 0.35

# Without stamps, rows may come this many steps after training: a trend may have gone anywhere.
_UNKNOWN_STEPS = 1e15

# A coarser rounding may move a reading by this share of its size. More is a fault.
_MOST_ROUNDING = 0.25
# A season moves a sensor by up to this many margins in one span of the training rows,
_SEASONAL_MARGINS = 4
# but never below this share of its lowest level. That is an outage.
_LOST_SHARE = 0.1
# The readings that are checked at once. Each takes hundreds of bytes meanwhile.
_MOST_CELLS = 1 << 16


@dataclass(frozen=True)
class Block:
    """Some rows with their NaN filled, which are `missing`, and the row before the first."""

    values: np.ndarray
    missing: np.ndarray
    previous: np.ndarray
    times: Times | None

    @cached_property
    def preceding(self) -> np.ndarray:
        """The row before each."""
        return np.vstack([self.previous, self.values[:-1]])


def carry_meters(
    model: Fitted, past: Past, block: Block, steps: np.ndarray
) -> tuple[Past, np.ndarray]:
    """What to add to the filled rows, so that no meter seems to have stopped."""
    offsets, states = np.zeros(block.values.shape), {}
    for sensor, rate in model.meters.items():
        # One that is read less often than the others was learned with its pauses.
        if not model.rests.cadence[sensor]:
            state = past.meters.get(sensor, MeterState(rate, past.readings is not None))
            states[sensor], offsets[:, sensor] = carried_on(
                state,
                block.previous[sensor],
                block.values[:, sensor],
                block.missing[:, sensor],
                steps,
            )
            if sensor in model.sawteeth:
                fell = np.diff(block.values[:, sensor], prepend=block.previous[sensor]) < 0
                last = latest(fell, -1)
                # Its level counts, so what was added must not outlast a reset.
                offsets[:, sensor] -= np.where(last < 0, 0, offsets[last, sensor])
                states[sensor] = states[sensor]._replace(offset=float(offsets[-1, sensor]))
    return replace(past, meters=states), offsets


def watch_sensors(
    model: Fitted, past: Past, block: Block, signals: Signals, units: np.ndarray
) -> Past:
    """The signals that need no graph: which sensors are idle or missing."""
    limits = model.rests.under_rounding(units, model.resolution.change)
    rested, overdue = model.rests.follow(
        past.rested, block.previous, block.values, block.missing, limits, signals.step_ratios
    )
    rested, absent, stale = model.rests.stale(rested, block.missing)
    if signals.rested.shape[1]:
        gone = absent * np.minimum(signals.step_ratios, 1)[:, None] >= model.limits.absence
        signals.rested[:] = np.where(gone, np.maximum(overdue, absent), overdue)
        signals.rested[:, model.inputs] = 0
        # No filling of earlier rows can excuse a reading that is far out of range.
        signals.missing[:] = stale & (block.missing | ~model.outside(block.values))
        signals.rested[:, model.muted] = signals.missing[:, model.muted] = 0
    return replace(past, rested=rested)


def sharpness_of(residuals: np.ndarray) -> np.ndarray:
    """From those in units of their normal range, around its middle."""
    return np.clip((np.abs(residuals) - _CALM_RESIDUAL) / (1 - _CALM_RESIDUAL), 0, FURTHEST)


def _measure_departures(model: Fitted, block: Block, signals: Signals) -> None:
    """These rest on each sensor alone, so no fault of another spills into them."""
    if signals.expected is not None and signals.upper is not None:
        middles = signals.expected
        widths = signals.upper - signals.lower + _LEAST_WIDTH * model.finite_spreads
    else:
        low, high = model.ranges
        middles, widths = (low + high) / 2, np.where(high > low, high - low, np.inf)
    with np.errstate(over="ignore"):
        departures = np.nan_to_num(np.abs(block.values - middles) / (widths + 1e-30))
    signals.departures[:] = np.where(block.missing, 0, np.minimum(departures, FURTHEST))
    if not model.has_distribution:
        signals.sharpness[:] = sharpness_of(signals.departures)
    signals.sharpness[block.missing] = 0


def measure_deviations(model: Fitted, block: Block, signals: Signals) -> None:
    """How far each reading is from normal, in its own units."""
    # A meter is judged by its rise.
    origins = np.where(model.is_meter, block.preceding, 0)
    if (normal := signals.normal) is None:
        normal = np.where(model.is_meter, origins, model.mean)
    signals.deviations[:] = np.nan_to_num(block.values - normal)
    _measure_departures(model, block, signals)
    if model.meters:
        # A reset is far from the expected reading, but no fault unless the scorers see one.
        reset = model.is_meter & (block.values < origins) & (signals.sharpness < 1)
        signals.deviations[reset] = signals.departures[reset] = 0
    signals.negligible[:] = model.is_negligible(signals.deviations, normal - origins)
    # A leak or an overlong phase shows in no one reading.
    slow = [*model.sawteeth, *model.phased]
    signals.negligible[:, slow] &= ~signals.beyond_limits[:, slow]
    if model.muted:
        for own in (signals.deviations, signals.departures, signals.sharpness):
            own[:, model.muted] = 0
        for name in model.forecasts:
            getattr(signals, name)[:, model.muted] = np.nan


def discount_rounding(
    model: Fitted, past: Past, block: Block, signals: Signals, units: np.ndarray
) -> Past:
    """Take out the evidence of sensors that only their rounding makes odd."""
    resolution, values = model.resolution, block.values
    signals.rounded[:] = units > resolution.change
    if signals.normal is not None:
        explained = resolution.explains(values, signals.normal, units)
    else:
        # With nothing to expect but the last reading, a leap counts for as long as scores see it.
        leaps = ~resolution.explains(values, block.preceding, units)
        since = rows_since(leaps & signals.rounded, model.context - past.leaps)
        explained = since >= model.context
        past = replace(past, leaps=np.maximum(model.context - since[-1], 0))
    for own in (signals.contributions, signals.sensor_scores):
        own[explained & signals.rounded] = 0
    signals.scores[:] = signals.contributions.sum(axis=1)
    return past


def _ranges(
    model: Fitted, block: Block, nominal: np.ndarray, elapsed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`(rows, 2, sensors)`: those of training, widened to where each sensor is meant to be."""
    limits, steps = model.limits, np.nan_to_num(elapsed, nan=_UNKNOWN_STEPS)
    rise = steps[:, None, None] * limits.slope
    low = np.minimum(limits.low + np.minimum(rise, 0), nominal[:, None])
    high = np.maximum(limits.high + np.maximum(rise, 0), nominal[:, None])
    if block.times is not None:
        # Before a new level was accepted, the old one is normal too.
        for until, earlier in model.earlier_levels:
            before, old = block.times.wall <= until, earlier.limits
            low[before] = np.minimum(low[before], old.low)
            high[before] = np.maximum(high[before], old.high)
    return low, high


def _ignored(
    model: Fitted, levels: np.ndarray, nominal: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Where a deviation is within rounding, or the operator has said that it does not matter."""
    deviations, limits = levels - nominal, model.limits
    found = np.abs(deviations) <= slack
    found |= (deviations * model.signs < 0) | model.is_negligible(deviations, nominal)
    found[..., model.unwatched] = True
    if not model.expects:
        # It does not know where inputs that have left their ranges take the other sensors.
        outside = (levels < limits.low[0]) | (levels > limits.high[0])
        found |= outside[..., model.inputs].any(axis=-1, keepdims=True)
    return found


def sensor_levels(
    model: Fitted, past: Past, carried: np.ndarray, steps: np.ndarray, signals: Signals
) -> tuple[np.ndarray, np.ndarray]:
    """Those of some rows, after that of the row before; and the nominal ones, or NaN.

    In `carried`, meters go on over missing readings. `steps` are the intervals before the rows.
    """
    levels = np.vstack([past.values[-1] if len(past.values) else carried[0], carried])
    nominal = np.full(carried.shape, np.nan) if signals.nominal is None else signals.nominal.copy()
    for meter, rate in model.meters.items():
        nominal[:, meter] = (nominal[:, meter] - levels[:-1, meter]) / steps
        levels[:, meter] = np.append(rate, np.diff(levels[:, meter]) / steps)
    return levels, nominal


def _offsets(
    model: Fitted,
    block: Block,
    levels: np.ndarray,
    nominal: np.ndarray,
    slack: np.ndarray,
    trend: np.ndarray,
) -> np.ndarray:
    """How far the levels are from normal, in large steps."""
    limits = model.limits
    # Without a nominal level to compare with, any level that a sensor has kept up is normal.
    normal = np.clip(levels, limits.low[1] + trend, limits.high[1] + trend)
    if model.needs_time and block.times is None:
        normal = np.where(limits.slope == 0, normal, levels)
    else:
        normal = np.where(limits.stationary | model.expects, nominal, normal)
    found = offsets_of(levels, normal, limits.low[0] - slack, limits.high[0] + slack)
    return np.clip(found / limits.large_step, -FURTHEST, FURTHEST)


def _counts_at_start(
    limits: sensor_limits.SensorLimits, levels: np.ndarray, excess: np.ndarray, spans: float
) -> np.ndarray:
    """A sensor that is out from the first row of its history has drifted, if it had time to.

    `spans` is the time since the training rows, over the time that they took.
    """
    lost = np.abs(levels) < _LOST_SHARE * limits.low[0]
    reach = _SEASONAL_MARGINS * min(spans, 1)
    return sensor_limits.first_counts((excess > sensor_limits.DEADBAND) & (excess < reach) & ~lost)


def check_levels(
    model: Fitted,
    past: Past,
    block: Block,
    signals: Signals,
    levels: np.ndarray,
    nominal: np.ndarray,
    units: np.ndarray,
    is_history: bool,
) -> Past:
    """Give the signals `breached`, `drifted`, `offsets` and `preceding`.

    `levels` and `nominal` are those of `sensor_levels`, and `units` those of a coarser rounding.
    """
    limits, timing, meters = model.limits, model.timing, list(model.meters)
    elapsed = np.full(len(nominal), np.nan)
    if timing is not None and block.times is not None:
        elapsed = np.maximum(block.times.wall - timing.start - timing.span, 0) / timing.step
    trend = np.nan_to_num(elapsed)[:, None] * limits.slope
    nominal = np.where(np.isnan(nominal), limits.median + trend, nominal)
    rounding = np.minimum(units / 2, _MOST_ROUNDING * np.abs(limits.median))
    slack = move_tolerance(limits.median) + rounding
    low, high = _ranges(model, block, nominal, elapsed)
    counts = past.breaches
    for rows in np.array_split(np.arange(len(low)), nominal.size // _MOST_CELLS + 1):
        # Each row's level, and the one before it.
        pairs, now, room = levels[[rows + 1, rows], :], levels[rows + 1], slack[rows]
        ignored = _ignored(model, pairs, nominal[rows], room)
        excess = limits.excess(now[:, None], low[rows] - room[:, None], high[rows] + room[:, None])
        # A meter never falls.
        excess[:, 0, 0, meters] = np.where(now[:, meters] < 0, np.inf, excess[:, 0, 0, meters])
        excess = np.where(block.missing[rows, None, None], np.nan, excess)
        excess = np.where(ignored[0, :, None, None], 0, excess)
        if is_history and not (len(past.values) or rows[0]) and timing:
            spans = elapsed[0] * timing.step / timing.span
            counts = _counts_at_start(limits, now[0], excess[0], spans)
        counts, *found = sensor_limits.check(counts, excess)
        if not is_history:
            offsets = _offsets(model, block, pairs, nominal[rows], room, trend[rows])
            signals.offsets[rows], signals.preceding[rows] = np.where(ignored, 0, offsets)
            signals.breached[rows], signals.drifted[rows] = found
    return replace(past, breaches=counts)
