"""What a scan must not learn as normal: outages, shifts of level, drifts and gross bursts.

The rule `idle` learns from the longest rests of the training rows. In a scan, those are the faults.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection

import numpy as np
import pandas as pd

from keras_tsad._alarms import resting
from keras_tsad._alarms.signals import Signals
from keras_tsad._series.incidents import incident_rows
from keras_tsad._series.missing import fill_forward
from keras_tsad._series.running import latest
from keras_tsad._series.runs import Run
from keras_tsad._series.traits import period_of
from keras_tsad.metrics._pointwise import stretches
from keras_tsad.models import AutoDetector, Detector

# The ordinary rests reach to the one of this rank, so that one or two odd ones do not count.
_ORDINARY_RANK = 3
# Outages are a way of working if there are more than this many,
_MOST_OUTAGES = 20
# or on more than this share of the rows,
_MOST_SHARE = 0.25
# or if this share of them start at even intervals, as nights and Sundays do.
_SCHEDULED_SHARE = 0.7
# An interval is even within this share of the usual one.
_SCHEDULE_TOLERANCE = 0.1
# A switch cycles steadily if nine in ten of its phases are under this many median ones.
_STEADY_RATIO = 2
# An outage scores up to this many thresholds, so that large faults still rank first.
_MOST_THRESHOLDS = 2.0
# It counts as this many band widths off: ahead of a switch as a cause, but short of critical.
_DEPARTURE = 1.9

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


def _limit(lengths: np.ndarray) -> float:
    """The least that is well above all the rests below it."""
    limit = float(resting.SHORTEST_LIMIT)
    while True:
        ordinary = np.sort(lengths[lengths < limit])[-_ORDINARY_RANK:]
        if not len(ordinary) or resting.MARGIN * (ordinary[0] + 1) <= limit:
            return limit
        limit = resting.MARGIN * (ordinary[0] + 1)


def is_a_habit(starts: np.ndarray) -> bool:
    """Whether what starts at these rows comes very often, or by the clock."""
    if len(intervals := np.diff(starts)) < _ORDINARY_RANK:
        return False
    even = np.abs(intervals / np.median(intervals) - 1) < _SCHEDULE_TOLERANCE
    return bool(len(starts) > _MOST_OUTAGES or even.mean() >= _SCHEDULED_SHARE)


def steady_states(switch: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The starts and stops of its phases, for each of its two states that has a usual length."""
    found = []
    for starts, stops in map(stretches, (switch == switch[0], switch != switch[0])):
        middle, high = np.quantile(stops - starts, [0.5, 0.9])
        if len(starts) >= resting.FEWEST_EVENTS and high < _STEADY_RATIO * middle:
            found.append((starts, stops))
    return found


def _stuck(switch: np.ndarray) -> list[tuple[int, int, float]]:
    """Where one that cycles steadily, as a pump's does, has stayed far longer in one state."""
    found = []
    for starts, stops in steady_states(switch):
        limit = max(resting.MARGIN * np.quantile(stops - starts, 0.9), resting.SHORTEST_LIMIT)
        found += _spans(starts, stops, limit)
    return found if len(found) <= _ORDINARY_RANK else []


def _spans(starts: np.ndarray, stops: np.ndarray, limit: float) -> list[tuple[int, int, float]]:
    pairs = zip(starts.tolist(), stops.tolist(), strict=True)
    return [(a, b, float((b - a) / limit)) for a, b in pairs if b - a >= limit]


def outages(values: np.ndarray) -> list[tuple[int, int, float]]:
    """The start and the stop of each, and its length over that of a rest which is just too long.

    >>> outages(np.r_[np.arange(50.0), np.full(24, 7), np.arange(50.0)])
    [(50, 74, 2.0)]
    """
    known = ~np.isnan(values)
    held = values[latest(known, int(known.argmax()))]
    if len(np.unique(held)) == 2:
        return _stuck(held)
    rests = np.append(False, held[1:] == held[:-1])
    starts, stops = stretches(rests)
    # A frozen stretch begins with the reading that is then repeated. A missing one does not.
    starts = starts - known[starts]
    lengths = stops - starts
    long = lengths >= (limit := _limit(lengths - 1))
    others = known.sum() - np.sum(lengths[long] * known[stops[long] - 1]) + long.sum()
    moving = min(np.count_nonzero(~rests) / max(others, 1), 1)
    # A sensor that is rounded so coarsely that it often repeats can rest long at a turning point.
    long = lengths >= (limit := limit / moving**2)
    if (
        moving < resting.LIVELY_SHARE
        or lengths[long].sum() > _MOST_SHARE * len(values)
        or is_a_habit(starts[long])
    ):
        return []
    return _spans(starts, stops, limit)


def mark_outages(run: Run, signals: Signals, threshold: float, unwatched: Collection[int]) -> None:
    """As rests that are too long, with a score that grows with their length."""
    for sensor in set(range(run.sensors)) - set(unwatched):
        if signals.rested[:, sensor].max() > len(run) / 2:
            signals.rested[:, sensor] = 0  # What fills most of the series is its normal state.
        for start, stop, excess in outages(run.column(sensor)):
            rows = slice(start, stop)
            score = threshold * (_MOST_THRESHOLDS - (_MOST_THRESHOLDS - 1) / excess**0.5)
            signals.rested[rows, sensor] = np.arange(1, stop - start + 1)
            signals.beyond_limits[rows, sensor] = True
            departures = signals.departures[rows, sensor]
            signals.departures[rows, sensor] = np.maximum(departures, _DEPARTURE)
            signals.contributions[rows, sensor] += np.maximum(score - signals.scores[rows], 0)
            signals.scores[rows] = np.maximum(signals.scores[rows], score)
            signals.sensor_scores[rows, sensor] = np.maximum(
                signals.sensor_scores[rows, sensor], score
            )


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
    """Where the level of a steady sensor moves by its whole usual range, however slowly."""
    found, early = np.zeros(len(values), bool), slice(len(values) // 2)
    usual, sway = (np.ptp(np.quantile(x[early], [_TAIL, 1 - _TAIL])) for x in (values, level))
    distances = np.abs(level - np.median(level[early]))
    for start, stop in zip(*stretches(distances > sway), strict=True):
        found[start:stop] = distances[start:stop].max() > usual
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
        period = period_of(column) or size
        whole = period * math.ceil(size / period)
        for own in {size, whole if whole <= _MOST_WIDENING * size else size}:
            level = uniform_filter1d(values - np.median(values), own, mode="mirror")
            found |= _shifts(level, own) | _drifts(values, level)
    return found & (found.mean() < _MOST_LEFT_OUT)


def _with_every_sensor(run: Run, allowed: np.ndarray) -> Run:
    """A sensor with no value in these rows is taken to rest at its median there."""
    absent = [at for at in range(run.sensors) if np.isnan(run.column(at)[allowed]).all()]
    if not absent:
        return run
    values = run.rows()
    for at in absent:
        if len(known := values[~np.isnan(values[:, at]), at]):
            values[:, at] = np.median(known)
    return dataclasses.replace(run, table=run.mirrored(values, run.columns))


def training_runs(run: Run, allowed: np.ndarray) -> list[pd.DataFrame | np.ndarray]:
    run = _with_every_sensor(run, allowed)
    return [run.part(start, stop).table for start, stop in zip(*stretches(allowed), strict=True)]


def expect_faults(model: Detector) -> None:
    if isinstance(model, AutoDetector):
        model.trains_on_faults = True
