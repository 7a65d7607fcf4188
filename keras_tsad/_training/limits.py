"""Learning each sensor's own limits from the rows of a fit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from keras_tsad._alarming import holding
from keras_tsad._alarming.delays import trailing_median
from keras_tsad._alarming.sensor_limits import Constants as Limits
from keras_tsad._alarming.sensor_limits import SensorLimits
from keras_tsad._constants import tunable
from keras_tsad._series.incidents import incident_rows, quantiles
from keras_tsad._series.rows import Rows
from keras_tsad._series.trends import slope_of
from keras_tsad._time.clock import INTERVAL, clock_of
from keras_tsad._time.sampling import SHORTEST_INTERVAL
from keras_tsad.layers._scaler import move_tolerance


@tunable
class Constants:
    # Bursts lie beyond this share of the rows, at either end,
    burst_share: float = 0.1
    # and reach as far as this share does.
    touched_share: float = 0.001
    # The sustained range takes in this share of their height, for a sensor that is otherwise flat.
    burst_allowance: float = 0.25
    # A sensor may be missing this many times as long as it often was,
    absence_margin: float = 2
    # and always for this many rows.
    shortest_absence: int = 12
    # A large step is this many times what a sensor usually sways by,
    sway_margin: float = 1.25
    # within this many rows.
    sway_rows: int = 500
    # Large steps are a habit if this share of the rows has just had one. All sensors share it.
    leaping_share: float = 0.015
    # A sensor is calm if it has this many stretches of `EARLIER_ROWS`,
    fewest_stretches: int = 10
    # whose medians vary by less than this share of what its rows do. Plain noise has 0.13.
    calm_share: float = 0.25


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

    busy, touched = quantiles(levels, 1 - Constants.burst_share, 1 - Constants.touched_share)
    touched = max(touched, minimum_filter1d(levels, Limits.delay_rows).max())
    sustained = max(busy, minimum_filter1d(levels, Limits.sustained_rows).max())
    return np.array([touched, sustained + Constants.burst_allowance * (touched - sustained)])


def _in_stretches(values: np.ndarray, rows: int, measure: Callable[..., float]) -> np.ndarray:
    return np.array(list(map(measure, np.array_split(values, max(len(values) // rows, 1)))))


def _is_calm(offsets: np.ndarray) -> bool:
    medians = _in_stretches(offsets, holding.EARLIER_ROWS, np.median)
    slow, quick = (np.ptp(quantiles(x, 0.1, 0.9)) for x in (medians, offsets))
    # The median of a sensor that mostly rests at one value says nothing of its level.
    varies = np.all(np.diff(quantiles(offsets, 0.25, 0.5, 0.75)) > 0)
    return bool(
        varies
        and len(medians) >= Constants.fewest_stretches
        and slow < Constants.calm_share * quick
    )


def learn_limits(
    rows: Rows,
    meters: np.ndarray,
    course_of: Callable[[np.ndarray], np.ndarray] | None = None,
) -> SensorLimits:
    """`course_of` gives what the detector explains of the levels. Else it is their median."""
    levels, table = _levels(rows, meters), []
    courses = (
        course_of(levels) if course_of else np.tile(np.median(levels, axis=0), (len(levels), 1))
    )
    for sensor, (own, course) in enumerate(zip(levels.T, courses.T, strict=True)):
        usual, longest = _usual_rows(own), own[rows.longest]
        low, high = -_highest(-own[usual]), _highest(own[usual])
        slope = slope_of(longest, np.arange(len(longest)), rows.period)
        absence = max(
            Constants.absence_margin * (rows.absences[sensor] + 1), Constants.shortest_absence
        )
        offsets = holding.offsets_of(own, course, low[0], high[0] + move_tolerance(high[0]))[usual]
        recent = trailing_median(offsets, holding.LEVEL_ROWS)
        sway = max(
            Constants.sway_margin * np.median(_in_stretches(recent, Constants.sway_rows, np.ptp)), 1
        )
        smooth = holding.has_leapt(recent / sway).mean() < Constants.leaping_share / rows.sensors
        table.append(
            [
                *low,
                *high,
                np.median(own),
                Limits.margin,
                slope,
                absence,
                sway,
                _is_calm(offsets),
                smooth,
            ]
        )
    return SensorLimits.from_table(np.transpose(table))
