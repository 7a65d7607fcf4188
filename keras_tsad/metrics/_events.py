"""Metrics that treat a stretch of anomalous rows as one event."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from keras_tsad.metrics._pointwise import (
    binary,
    f_beta,
    harmonic,
    labels_and_flags,
    labels_and_scores,
    labels_for,
    precision,
    stretches,
)

# Both integrands are linear between multiples of a quarter row, so the midpoint rule is exact.
_STEP = 0.25

_EXISTENCE_WEIGHT = 0.2


def _distance(points: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """From each point to the nearest of some sorted, disjoint intervals."""
    following = np.searchsorted(intervals[:, 0], points)
    ahead = np.append(intervals[:, 0], np.inf)[following] - points
    behind = points - np.append(-np.inf, intervals[:, 1])[following]
    return np.maximum(np.minimum(ahead, behind), 0)


def affiliation_f1(labels: ArrayLike, flags: ArrayLike) -> float:
    """How much nearer flags and events are to each other than chance would put them.

    Each event owns the zone of rows nearest to it. Flagging every row gives about 0.67.
    """
    truth, flagged = labels_and_flags(labels, flags)
    if not flagged.any():
        return 0.0
    starts, stops = stretches(truth)
    borders = np.concatenate([[0], (stops[:-1] + starts[1:]) / 2, [len(truth)]])
    alarms = np.column_stack(stretches(flagged))
    alarm_starts, alarm_stops = alarms.T.copy().astype(float)
    precisions, recalls = [], []
    for start, stop, low, high in zip(starts, stops, borders[:-1], borders[1:], strict=True):
        first = np.searchsorted(alarm_stops, low, "right")
        last = np.searchsorted(alarm_starts, high)
        if first >= last:
            recalls.append(0.0)
            continue
        zone = np.arange(low + _STEP / 2, high, _STEP)

        gap = _distance(zone[flagged[zone.astype(int)]], np.array([[start, stop]]))
        nearer = stop - start + np.minimum(gap, start - low) + np.minimum(gap, high - stop)
        precisions.append(1 - np.mean(np.where(gap > 0, nearer, 0)) / (high - low))

        event = zone[(zone > start) & (zone < stop)]
        gap = _distance(event, np.clip(alarms[first:last], low, high))
        nearer = np.minimum(gap, event - low) + np.minimum(gap, high - event)
        recalls.append(1 - np.mean(nearer) / (high - low))
    return float(harmonic(np.mean(precisions), np.mean(recalls)))


def _count_within(mask: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    running = np.append(0, np.cumsum(mask))
    return running[stops] - running[starts]


def point_adjust(labels: ArrayLike, scores: ArrayLike) -> np.ndarray:
    """Give every row of a true event the event's highest score (or flag).

    Many papers do this before counting. It makes even random scores look good, so always show
    random scores beside a figure that uses it.
    """
    truth, adjusted = labels_and_scores(labels, scores)
    starts, stops = stretches(truth)
    lengths = stops - starts
    adjusted = adjusted.copy()
    peaks = np.maximum.reduceat(adjusted[truth], np.cumsum(lengths) - lengths)
    adjusted[truth] = np.repeat(peaks, lengths)
    return adjusted


def point_adjusted_f1(labels: ArrayLike, flags: ArrayLike) -> float:
    """F1 after `point_adjust`: one flagged row counts for its whole event."""
    truth, flagged = labels_and_flags(labels, flags)
    return f_beta(truth, point_adjust(truth, flagged))


def event_recall(labels: ArrayLike, flags: ArrayLike) -> float:
    """The share of true events with at least one flagged row."""
    truth, flagged = labels_and_flags(labels, flags)
    return float(np.mean(_count_within(flagged, *stretches(truth)) > 0))


def event_f1(labels: ArrayLike, flags: ArrayLike) -> float:
    """The harmonic mean of `event_recall` and row-wise precision."""
    return float(harmonic(precision(labels, flags), event_recall(labels, flags)))


def false_alarms(
    labels: ArrayLike, flags: ArrayLike, near: int = 100, merge_gap: int = 10
) -> float:
    """The alarms in 10,000 rows that begin more than `near` rows from any true event.

    A long alarm counts once, as it pages once. Flags at most `merge_gap` rows apart are one alarm.

    >>> false_alarms([0] * 5000, [0] * 1000 + [1] * 4000)
    2.0
    """
    flagged = binary("flags", flags)
    truth = labels_for(labels, len(flagged), "`flags`")
    starts, stops = stretches(flagged)
    onsets = starts[starts - np.append(-np.inf, stops)[:-1] > merge_gap]
    around = np.maximum(onsets - near, 0), np.minimum(onsets + near + 1, len(truth))
    return float(np.sum(_count_within(truth, *around) == 0) * 10_000 / len(truth))


def _range_recall(wanted: np.ndarray, found: np.ndarray, existence_weight: float) -> float:
    starts, stops = stretches(wanted)
    if not len(starts):
        return 0.0
    found_starts, found_stops = stretches(found)
    pieces = np.searchsorted(found_starts, stops) - np.searchsorted(found_stops, starts, "right")
    overlap = _count_within(found, starts, stops) / (stops - starts) / np.maximum(pieces, 1)
    return float(np.mean(existence_weight * (pieces > 0) + (1 - existence_weight) * overlap))


def range_f1(labels: ArrayLike, flags: ArrayLike) -> float:
    """Range-based F1 (Tatbul et al. 2018), with TSB-AD's settings.

    Those are: existence weight 0.2 for recall and 0 for precision, flat position bias, and
    reciprocal cardinality.
    """
    truth, flagged = labels_and_flags(labels, flags)
    return float(
        harmonic(_range_recall(flagged, truth, 0), _range_recall(truth, flagged, _EXISTENCE_WEIGHT))
    )


def detection_delay(labels: ArrayLike, flags: ArrayLike) -> float:
    """The mean number of rows from an event's start to its first flag.

    Missed events are left out (see `event_recall`); NaN if all are missed.
    """
    truth, flagged = labels_and_flags(labels, flags)
    starts, stops = stretches(truth)
    flagged_rows = np.append(np.flatnonzero(flagged), len(flagged))
    first = flagged_rows[np.searchsorted(flagged_rows, starts)]
    caught = first < stops
    return float(np.mean((first - starts)[caught])) if caught.any() else float("nan")
