"""Finding shifts of level, drifts and gross bursts, before the fit would learn them."""

from __future__ import annotations

import math

import numpy as np

from keras_tsad._alarming import resting
from keras_tsad._alarming.sensor_limits import MARGIN
from keras_tsad._scanning.outages import is_a_habit
from keras_tsad._series.incidents import incident_rows
from keras_tsad._series.missing import fill_forward
from keras_tsad._series.runs import Run
from keras_tsad._series.traits import periods
from keras_tsad.metrics._inputs import stretches

# A sensor's level is its mean over one part in this many of the rows. A fit copes with less.
_LEVEL_PARTS = 40
# To hold whole periods, it may be over this many times as many rows.
_MOST_WIDENING = 4
# A shift lasts this many such parts, unlike the trace that a spike leaves in the mean,
_SHORTEST_SHIFT = 1.2
# and this share of it comes within one part. A season's does not.
_ABRUPT_SHARE = 0.6
# If the sensors together shift on this share of the rows, shifts are the way of the series.
_MOST_LEFT_OUT = 0.5
# The usual range leaves out this share of the rows at each end.
_TAIL = 0.05
# A gross burst goes this many such ranges beyond it, while hardly any other row goes one.
_GROSS_RANGES = 5
# A sensor is steady in the first half of the rows if its level keeps within this share of that.
_STEADY_SHARE = 0.25


def _shifts(level: np.ndarray, size: int) -> np.ndarray:
    """Of a sensor's mean over `size` rows."""
    found, half = np.zeros(len(level), bool), size // 2
    distances = np.abs(level - np.median(level))
    for start, stop in zip(*stretches(incident_rows(distances)), strict=True):
        own = distances[start:stop]
        first, last = start + np.flatnonzero(own > own.max() / 2)[[0, -1]]
        if last - first < _SHORTEST_SHIFT * size:
            continue
        edges = (first + half, first - half - 1), (last - half, last + half + 1)
        steps = [distances[a] - distances[b] for a, b in edges if 0 <= b < len(level)]
        if steps and min(steps) > _ABRUPT_SHARE * np.median(distances[first : last + 1]):
            found[max(first - half, 0) : last + half + 1] = True
    return found


def _drifts(values: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Where the level of a steady sensor goes past its limits, however slowly."""
    found, early = np.zeros(len(values), bool), slice(len(values) // 2)
    usual, sway = (np.ptp(np.quantile(x[early], [_TAIL, 1 - _TAIL])) for x in (values, level))
    distances = np.abs(level - np.median(level[early]))
    for start, stop in zip(*stretches(distances > sway), strict=True):
        found[start:stop] = distances[start:stop].max() > (1 + MARGIN) * usual
    found[early] = False
    return found & (sway < _STEADY_SHARE * usual)


def _bursts(values: np.ndarray) -> np.ndarray:
    """Those that stand quite apart. Unless they come by the clock, even a dozen are no habit."""
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
    beyond = np.maximum(values - high, low - values)
    gross = beyond > _GROSS_RANGES * (high - low)
    starts = stretches(gross)[0]
    apart = np.sum(beyond > high - low) <= gross.sum() + len(starts)
    return gross & (apart and high > low and not is_a_habit(starts))


def shifted_rows(run: Run, inputs: list[int]) -> np.ndarray:
    """Where a sensor has gone to another level for a while. Scores show only the steps."""
    from scipy.ndimage import uniform_filter1d

    found = np.zeros(len(run), bool)
    for at in set(range(run.sensors)) - set(inputs):
        if np.isnan(column := run.column(at)[:, None].copy()).all():
            continue
        fill_forward(column, np.nanmedian(column, axis=0))
        values = column[:, 0]
        if np.mean(np.diff(values) != 0) < resting.LIVELY_SHARE:
            continue  # A switch or a set point shifts as a matter of course.
        found |= _bursts(values)
        size = max(len(run) // _LEVEL_PARTS, 2)
        # A mean over less than whole periods swings with them, which would hide a shift.
        whole = [period * math.ceil(size / period) for period in periods(column)[:1]]
        for own in {size, *(own for own in whole if own <= _MOST_WIDENING * size)}:
            level = uniform_filter1d(values - np.median(values), own, mode="mirror")
            found |= _shifts(level, own) | _drifts(values, level)
    return found & (found.mean() < _MOST_LEFT_OUT)
