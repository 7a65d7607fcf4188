"""Learning each sensor's own limits from the rows of a fit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from keras_tsad._alarming import holding, sensor_limits
from keras_tsad._alarming.delays import trailing_median
from keras_tsad._alarming.sensor_limits import SensorLimits
from keras_tsad._series.incidents import incident_rows, quantiles
from keras_tsad._series.rows import Rows
from keras_tsad._series.trends import slope_of
from keras_tsad._time.clock import INTERVAL, clock_of
from keras_tsad._time.sampling import SHORTEST_INTERVAL
from keras_tsad.layers._scaler import move_tolerance

# A sensor that wanders has not shown all its levels, and may leave its range by this share.
_WANDERING_MARGIN = 1
# Bursts lie beyond this share of the rows, at either end,
_BURST_SHARE = 0.1
# and reach as far as this share does.
_TOUCHED_SHARE = 0.001
# The sustained range takes in this share of their height, for a sensor that is otherwise flat.
_BURST_ALLOWANCE = 0.25
# A sensor may be missing this many times as long as it often was,
_ABSENCE_MARGIN = 2
# and always for this many rows.
_SHORTEST_ABSENCE = 12
# A large step is this many times what a sensor usually swings by,
_SWING_MARGIN = 1.25
# within this many rows.
_SWING_ROWS = 500
# Large steps are a habit if this share of the rows has just had one. All sensors share it.
_STEPPING_SHARE = 0.015
# A sensor is stationary if it has this many stretches of `EARLIER_ROWS`,
_FEWEST_STRETCHES = 10
# whose medians vary by less than this share of what its rows do. Plain noise has 0.13.
_STATIONARY_SHARE = 0.25


def _levels(rows: Rows, meters: np.ndarray) -> np.ndarray:
    """The readings, but for a meter its rise in one step. A reset says nothing of that."""
    levels, steps = rows.values.copy(), clock_of(rows.age, rows.times, rows.timing)[:, INTERVAL]
    for meter in np.flatnonzero(meters):
        rises = np.diff(levels[:, meter], prepend=np.nan) / np.maximum(steps, SHORTEST_INTERVAL)
        counted = (rows.age > 0) & (rises >= 0)
        levels[:, meter] = np.where(counted, rises, np.median(rises[counted]))
    return levels


def _usual_rows(levels: np.ndarray) -> np.ndarray:
    """All but the incidents. One that has not ended may be the new normal, so it stays."""
    incidents = incident_rows(np.abs(levels - np.median(levels)))
    return ~incidents | np.logical_and.accumulate(incidents[::-1])[::-1]


def _highest(levels: np.ndarray) -> np.ndarray:
    """The level that they touched, and the one that they sustained."""
    from scipy.ndimage import minimum_filter1d

    busy, touched = quantiles(levels, 1 - _BURST_SHARE, 1 - _TOUCHED_SHARE)
    touched = max(touched, minimum_filter1d(levels, sensor_limits.DELAY_ROWS).max())
    sustained = max(busy, minimum_filter1d(levels, sensor_limits.SUSTAINED_ROWS).max())
    return np.array([touched, sustained + _BURST_ALLOWANCE * (touched - sustained)])


def _in_stretches(values: np.ndarray, rows: int, measure: Callable[..., float]) -> np.ndarray:
    return np.array(list(map(measure, np.array_split(values, max(len(values) // rows, 1)))))


def _is_stationary(offsets: np.ndarray) -> bool:
    medians = _in_stretches(offsets, holding.EARLIER_ROWS, np.median)
    slow, quick = (np.ptp(quantiles(x, 0.1, 0.9)) for x in (medians, offsets))
    # The median of a sensor that mostly rests at one value says nothing of its level.
    varies = np.all(np.diff(quantiles(offsets, 0.25, 0.5, 0.75)) > 0)
    return bool(varies and len(medians) >= _FEWEST_STRETCHES and slow < _STATIONARY_SHARE * quick)


def learn_limits(
    rows: Rows,
    meters: np.ndarray,
    wanders: np.ndarray,
    nominal_of: Callable[[np.ndarray], np.ndarray] | None = None,
) -> SensorLimits:
    """`nominal_of` gives what the detector explains of the levels. Else it is their median."""
    levels, table = _levels(rows, meters), []
    nominals = (
        nominal_of(levels) if nominal_of else np.tile(np.median(levels, axis=0), (len(levels), 1))
    )
    for sensor, (own, nominal) in enumerate(zip(levels.T, nominals.T, strict=True)):
        usual, longest = _usual_rows(own), own[rows.longest]
        low, high = -_highest(-own[usual]), _highest(own[usual])
        slope = slope_of(longest, np.arange(len(longest)), rows.period)
        absence = max(_ABSENCE_MARGIN * (rows.absences[sensor] + 1), _SHORTEST_ABSENCE)
        offsets = holding.offsets_of(own, nominal, low[0], high[0] + move_tolerance(high[0]))[usual]
        recent = trailing_median(offsets, holding.LEVEL_ROWS)
        large_step = max(_SWING_MARGIN * np.median(_in_stretches(recent, _SWING_ROWS, np.ptp)), 1)
        smooth = holding.has_stepped(recent / large_step).mean() < _STEPPING_SHARE / rows.sensors
        margin = _WANDERING_MARGIN if wanders[sensor] else sensor_limits.MARGIN
        # A trend is never known well enough for a slight offset from it to be news.
        stationary = not slope and _is_stationary(offsets)
        table.append(
            [*low, *high, np.median(own), margin, slope, absence, large_step, stationary, smooth]
        )
    return SensorLimits.from_table(np.transpose(table))
