"""What is done for each sensor outside the graph: meters, rests and rounding."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from keras_tsad._alarming.resting import rows_since
from keras_tsad._alarming.signals import Signals
from keras_tsad._runtime.fitted import Fitted
from keras_tsad._runtime.past import Past
from keras_tsad._series.meters import MeterState, carried_on
from keras_tsad._time.stamps import Times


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
    """The signals that need no graph: which sensors are idle, missing or out of range."""
    norms, values = model.norms, block.values
    limits = norms.rests.under_rounding(units, norms.resolution.change)
    rested, overdue, signals.rested[:] = norms.rests.follow(
        past.rested, block.previous, values, block.missing, limits, signals.step_ratios
    )
    rested, stale = norms.rests.stale(rested, block.missing)
    if signals.idle.shape[1]:
        signals.idle[:], signals.outside[:] = overdue, norms.outside(values)
        # No filling of earlier rows can excuse a reading that is far out of range.
        signals.missing[:] = stale & (block.missing | ~signals.outside)
    return replace(past, rested=rested)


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
    signals.contributions[explained & signals.rounded] = 0
    signals.scores[:] = signals.contributions.sum(axis=1)
    return past
