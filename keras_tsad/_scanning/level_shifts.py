"""Finding stretches at another level, and gross bursts, before the fit would learn them."""

from __future__ import annotations

import math

import numpy as np

from keras_tsad._alarming.resting import Constants as Resting
from keras_tsad._constants import tunable
from keras_tsad._scanning.outages import is_a_habit
from keras_tsad._series.incidents import incident_rows
from keras_tsad._series.missing import fill_forward
from keras_tsad._series.runs import Run
from keras_tsad._series.traits import periods
from keras_tsad.metrics._inputs import stretches


@tunable
class Constants:
    # A sensor's level is its mean over one part in this many of the rows. A fit copes with less.
    level_parts: int = 40
    # To hold whole periods, it may be over this many times as many rows.
    most_widening: float = 4
    # A shift lasts this many such parts, unlike the trace that a spike leaves in the mean,
    shortest_shift: float = 1.2
    # and this share of it comes within one part. A season's does not.
    abrupt_share: float = 0.6
    # If the sensors together shift on this share of the rows, shifts are the way of the series.
    most_left_out: float = 0.5
    # The usual range leaves out this share of the rows at each end.
    tail: float = 0.05
    # A gross burst goes this many such ranges beyond it, while hardly any other row goes one.
    gross_ranges: float = 5


def _shifts(values: np.ndarray, size: int) -> np.ndarray:
    """Of the mean over `size` rows."""
    from scipy.ndimage import uniform_filter1d

    found = np.zeros(len(values), bool)
    level, half = uniform_filter1d(values - np.median(values), size, mode="mirror"), size // 2
    distances = np.abs(level - np.median(level))
    for start, stop in zip(*stretches(incident_rows(distances)), strict=True):
        own = distances[start:stop]
        first, last = start + np.flatnonzero(own > own.max() / 2)[[0, -1]]
        if last - first < Constants.shortest_shift * size:
            continue
        edges = (first + half, first - half - 1), (last - half, last + half + 1)
        steps = [distances[a] - distances[b] for a, b in edges if 0 <= b < len(values)]
        if steps and min(steps) > Constants.abrupt_share * np.median(distances[first : last + 1]):
            found[max(first - half, 0) : last + half + 1] = True
    return found


def _bursts(values: np.ndarray) -> np.ndarray:
    """Those that stand quite apart. Unless they come by the clock, even a dozen are no habit."""
    low, high = np.quantile(values, [Constants.tail, 1 - Constants.tail])
    beyond = np.maximum(values - high, low - values)
    gross = beyond > Constants.gross_ranges * (high - low)
    starts = stretches(gross)[0]
    apart = np.sum(beyond > high - low) <= gross.sum() + len(starts)
    return gross & (apart and high > low and not is_a_habit(starts))


def shifted_rows(run: Run, inputs: list[int]) -> np.ndarray:
    """Where a sensor has stepped to another level for a while. Scores show only the steps."""
    found = np.zeros(len(run), bool)
    for at in set(range(run.sensors)) - set(inputs):
        if np.isnan(column := run.column(at)[:, None].copy()).all():
            continue
        fill_forward(column, np.nanmedian(column, axis=0))
        if np.mean(np.diff(column[:, 0]) != 0) < Resting.lively_share:
            continue  # A switch or a set point shifts as a matter of course.
        found |= _bursts(column[:, 0])
        size = max(len(run) // Constants.level_parts, 2)
        # A mean over less than whole periods swings with them, which would hide a shift.
        whole = [period * math.ceil(size / period) for period in periods(column)[:1]]
        for own in {size, *(own for own in whole if own <= Constants.most_widening * size)}:
            found |= _shifts(column[:, 0], own)
    return found & (found.mean() < Constants.most_left_out)
