"""Affiliation F1 (Huet, Navarro and Rossi 2022)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from keras_tsad.metrics._inputs import labels_and_flags, stretches
from keras_tsad.metrics._pointwise import harmonic

# Both integrands are linear between multiples of a quarter row, so the midpoint rule is exact.
_STEP = 0.25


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
