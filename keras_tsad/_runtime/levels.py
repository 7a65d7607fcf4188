"""Holding each sensor's level against its own limits, as far as time and the operator move them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from keras_tsad._alarming import sensor_limits
from keras_tsad._alarming.holding import offsets_of
from keras_tsad._alarming.signals import Signals
from keras_tsad._constants import tunable
from keras_tsad._runtime.fitted import Fitted
from keras_tsad._runtime.past import Past
from keras_tsad._runtime.sensors import Block
from keras_tsad.layers._scaler import move_tolerance

# Without stamps, rows may come this many steps after training: a trend may have gone anywhere.
_UNKNOWN_STEPS = 1e15
# Offsets must fit float32.
_FURTHEST = 1e12


@tunable
class Constants:
    # A trend may steepen by this factor.
    trend_allowance: float = 2
    # A coarser rounding may move a reading by this share of its size. More is a fault.
    most_rounding: float = 0.25
    # A sensor that is found below this share of its lowest level is in an outage, not a season.
    lost_share: float = 0.1


def _ranges(
    model: Fitted, block: Block, course: np.ndarray, elapsed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`(rows, 2, sensors)`: those of training, widened to where each sensor is meant to be."""
    limits, steps = model.norms.limits, np.nan_to_num(elapsed, nan=_UNKNOWN_STEPS)
    rise = Constants.trend_allowance * steps[:, None, None] * limits.slope
    low = np.minimum(limits.low + np.minimum(rise, 0), course[:, None])
    high = np.maximum(limits.high + np.maximum(rise, 0), course[:, None])
    if block.times is not None:
        # Before a new level was accepted, the old one is normal too.
        for until, earlier in model.earlier_levels:
            before, old = block.times.wall <= until, earlier.norms.limits
            low[before] = np.minimum(low[before], old.low)
            high[before] = np.maximum(high[before], old.high)
    return low, high


def _overruled(model: Fitted, levels: np.ndarray, course: np.ndarray) -> np.ndarray:
    """Where the operator has said that a deviation does not matter."""
    found = (levels - course) * model.signs < 0
    found[:, model.unwatched] = True
    if model.min_change is not None:
        least = np.maximum(model.min_change[0], model.min_change[1] * np.abs(course))
        found |= np.abs(levels - course) < least
    return found


def levels_of(
    model: Fitted, past: Past, carried: np.ndarray, steps: np.ndarray, signals: Signals
) -> tuple[np.ndarray, np.ndarray]:
    """Those of some rows, after that of the row before; and their course, NaN where unknown.

    In `carried`, meters go on over missing readings. `steps` are the intervals before the rows.
    """
    levels = np.vstack([past.values[-1] if len(past.values) else carried[0], carried])
    course = np.full(carried.shape, np.nan) if signals.course is None else signals.course.copy()
    for meter, rate in model.meters.items():
        course[:, meter] = (course[:, meter] - levels[:-1, meter]) / steps
        levels[:, meter] = np.append(rate, np.diff(levels[:, meter]) / steps)
    return levels, course


def check_levels(
    model: Fitted,
    past: Past,
    block: Block,
    signals: Signals,
    levels: np.ndarray,
    course: np.ndarray,
    units: np.ndarray,
) -> Past:
    """Give the signals `breached`, `drifted`, `offsets` and `preceding`.

    `levels` and `course` are those of `levels_of`, and `units` those of a coarser rounding.
    """
    limits, timing, counts, meters = (
        model.norms.limits,
        model.timing,
        past.breaches,
        list(model.meters),
    )
    before, levels, elapsed = levels[:1], levels[1:], np.full(len(course), np.nan)
    if timing is not None and block.times is not None:
        elapsed = np.maximum(block.times.wall - timing.start - timing.span, 0) / timing.step
    trend = np.nan_to_num(elapsed)[:, None] * limits.slope
    course = np.where(np.isnan(course), limits.median + trend, course)
    rounding = np.minimum(units / 2, Constants.most_rounding * np.abs(limits.median))
    slack = move_tolerance(limits.median) + rounding
    ignored = _overruled(model, levels, course) | (np.abs(levels - course) <= slack)

    low, high = _ranges(model, block, course, elapsed)
    excess = limits.excess(levels[:, None], low - slack[:, None], high + slack[:, None])
    # A meter never falls.
    excess[:, 0, meters] = np.where(levels[:, meters] < 0, np.inf, excess[:, 0, meters])
    excess = np.where(block.missing[:, None], np.nan, np.where(ignored[:, None], 0, excess))
    excess[..., model.unwatched] = 0
    if not len(past.values) and timing is not None:
        lost = np.abs(levels[0]) < Constants.lost_share * limits.low[0]
        counts = sensor_limits.first_counts(
            np.where(lost, np.inf, excess[0]), elapsed[0] * timing.step / timing.span
        )
    counts, breached, drifted = sensor_limits.check(counts, excess)

    def offsets(values: np.ndarray, rows: slice) -> np.ndarray:
        normal = course[rows]
        # Without a course to compare with, any level that a sensor has kept up is normal.
        if model.needs_time and block.times is None:
            normal = np.clip(values, low[rows, 1], high[rows, 1])
        elif not model.expects:
            usual = np.clip(values, limits.low[1] + trend[rows], limits.high[1] + trend[rows])
            normal = np.where(limits.calm, normal, usual)
        found = offsets_of(
            values, normal, limits.low[0] - slack[rows], limits.high[0] + slack[rows]
        )
        return np.where(ignored[rows], 0, np.clip(found / limits.sway, -_FURTHEST, _FURTHEST))

    if signals.breached.shape[1]:
        signals.breached[:], signals.drifted[:] = breached, drifted
        signals.offsets[:], signals.preceding[:1] = (
            offsets(levels, slice(None)),
            offsets(before, slice(1)),
        )
    return replace(past, breaches=counts)
