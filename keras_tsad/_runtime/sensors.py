"""What is done for each sensor outside the graph: meters, rests, deviations and rounding."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from keras_tsad._alarming.delays import rows_since
from keras_tsad._alarming.signals import Signals
from keras_tsad._runtime.fitted import Fitted
from keras_tsad._runtime.past import Past
from keras_tsad._series.meters import MeterState, carried_on
from keras_tsad._time.stamps import Times

# A distance's square must fit float32.
FURTHEST = 1e12

# A band counts as wider by this share of its sensor's spread, lest a flat sensor outrank all.
_LEAST_WIDTH = 0.1
# A residual is calm within this share of its normal range from the middle of that.
_CALM_RESIDUAL = 0.35


@dataclass(frozen=True)
class Block:
    """Some rows with their NaN filled, which are `missing`, and the row before the first."""

    values: np.ndarray
    missing: np.ndarray
    previous: np.ndarray
    times: Times | None


def carry_meters(
    model: Fitted, past: Past, block: Block, steps: np.ndarray
) -> tuple[Past, np.ndarray]:
    """What to add to the filled rows, so that no meter seems to have stopped."""
    offsets, states = np.zeros(block.values.shape), {}
    for sensor, rate in model.meters.items():
        # One that is read less often than the others was learned with its pauses.
        if not model.norms.rests.cadence[sensor]:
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
                last = np.maximum.accumulate(np.where(fell, np.arange(len(fell)), -1))
                # Its level counts, so what was added must not outlast a reset.
                offsets[:, sensor] -= np.where(last < 0, 0, offsets[last, sensor])
                states[sensor] = states[sensor]._replace(offset=float(offsets[-1, sensor]))
    return replace(past, meters=states), offsets


def watch_sensors(
    model: Fitted, past: Past, block: Block, signals: Signals, units: np.ndarray
) -> Past:
    """The signals that need no graph: which sensors are idle or missing."""
    norms, values = model.norms, block.values
    limits = norms.rests.under_rounding(units, norms.resolution.change)
    rested, overdue = norms.rests.follow(
        past.rested, block.previous, values, block.missing, limits, signals.step_ratios
    )
    rested, absent, stale = norms.rests.stale(rested, block.missing)
    if signals.rested.shape[1]:
        gone = absent * np.minimum(signals.step_ratios, 1)[:, None] >= norms.limits.absence
        signals.rested[:] = np.where(gone, np.maximum(overdue, absent), overdue)
        signals.rested[:, model.inputs] = 0
        # No filling of earlier rows can excuse a reading that is far out of range.
        signals.missing[:] = stale & (block.missing | ~norms.outside(values))
        for own in (signals.rested, signals.missing) if model.muted else ():
            own[:, model.muted] = 0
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
        low, high = model.norms.ranges
        middles, widths = (low + high) / 2, np.where(high > low, high - low, np.inf)
    with np.errstate(over="ignore"):
        departures = np.nan_to_num(np.abs(block.values - middles) / (widths + 1e-30))
    signals.departures[:] = np.minimum(departures, FURTHEST) * ~block.missing
    if not model.has_distribution:
        signals.sharpness[:] = sharpness_of(signals.departures)
    signals.sharpness[block.missing] = 0


def measure_deviations(model: Fitted, block: Block, signals: Signals) -> None:
    """How far each reading is from normal, in its own units."""
    # A meter is judged by its rise.
    origins, meters = np.zeros_like(block.values), list(model.meters)
    origins[:, meters] = np.vstack([block.previous, block.values[:-1]])[:, meters]
    is_meter = np.isin(range(model.sensors), meters)
    if (normal := signals.normal) is None:
        normal = np.where(is_meter, origins, model.mean)
    signals.deviations[:] = np.nan_to_num(block.values - normal)
    _measure_departures(model, block, signals)
    if meters:
        # A reset is far from the expected reading, but no fault unless the scorers see one.
        reset = is_meter & (block.values < origins) & (signals.sharpness < 1)
        signals.deviations[reset] = signals.departures[reset] = 0
    signals.negligible[:] = model.is_negligible(signals.deviations, normal - origins)
    # A leak or an overlong phase shows in no one reading.
    slow = [*model.sawteeth, *model.phased]
    signals.negligible[:, slow] &= ~signals.beyond_limits[:, slow]
    for own in (signals.deviations, signals.departures, signals.sharpness) if model.muted else ():
        own[:, model.muted] = 0
    for name in model.forecasts if model.muted else ():
        getattr(signals, name)[:, model.muted] = np.nan


def discount_rounding(
    model: Fitted, past: Past, block: Block, signals: Signals, units: np.ndarray
) -> Past:
    """Take out the evidence of sensors that only their rounding makes odd."""
    resolution, values = model.norms.resolution, block.values
    signals.rounded[:] = units > resolution.change
    if signals.normal is not None:
        explained = resolution.explains(values, signals.normal, units)
    else:
        # With nothing to expect but the last reading, a leap counts for as long as scores see it.
        leaps = ~resolution.explains(values, np.vstack([block.previous, values[:-1]]), units)
        since = rows_since(leaps & signals.rounded, model.context - past.leaps)
        explained = since >= model.context
        past = replace(past, leaps=np.maximum(model.context - since[-1], 0))
    for own in (signals.contributions, signals.sensor_scores):
        own[explained & signals.rounded] = 0
    signals.scores[:] = signals.contributions.sum(axis=1)
    return past
