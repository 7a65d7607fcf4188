"""Finding the stretches in which a lively sensor stood still, even if there are several.

The rule `idle` learns from the longest rests of the training rows. In a scan, those are the faults.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from keras_tsad._alarming import resting
from keras_tsad._alarming.signals import Signals
from keras_tsad._series.runs import Run
from keras_tsad.metrics._inputs import stretches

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
    held = values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]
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
