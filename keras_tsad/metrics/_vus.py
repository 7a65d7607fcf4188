"""Volume under the surface (Paparrizos et al. 2022), as TSB-AD defines it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from keras_tsad import _arguments
from keras_tsad.metrics._pointwise import labels_and_scores, stretches

# As in TSB-AD, whose figures this must reproduce.
_THRESHOLDS = 250


def _buffer_rows(truth: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Normal rows within `reach` of an event, with the distances to the two nearest events."""
    starts, stops = stretches(truth)
    rows = np.flatnonzero(~truth)
    following = np.searchsorted(starts, rows)
    ahead = np.append(starts, [np.inf, np.inf])
    behind = np.append([-np.inf, -np.inf], stops - 1)
    left, right = rows - behind[following + 1], ahead[following] - rows
    near = np.minimum(left, right) <= reach
    rows, following, left, right = rows[near], following[near], left[near], right[near]
    beyond = np.minimum(rows - behind[following], ahead[following + 1] - rows)
    return rows, np.minimum(left, right), np.minimum(np.maximum(left, right), beyond)


def volumes(labels: ArrayLike, scores: ArrayLike, window: int) -> tuple[float, float]:
    """VUS-PR and VUS-ROC, from one sort and cumulative counts."""
    truth, values = labels_and_scores(labels, scores)
    window = _arguments.integer("window", window, 0)
    total = len(values)
    ranks = np.linspace(0, total - 1, _THRESHOLDS).astype(int)
    # A row's level is the first threshold, from the top, that flags it.
    levels = np.searchsorted(np.sort(-values)[ranks], -values)

    def cumulative(of: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(of, weights, _THRESHOLDS).cumsum()

    flagged, inside = cumulative(levels), cumulative(levels[truth])
    starts, stops = stretches(truth)
    lengths = stops - starts
    event_levels = np.minimum.reduceat(levels[truth], np.cumsum(lengths) - lengths)
    rows, nearest, second = _buffer_rows(truth, window // 2)
    buffer_levels = levels[rows]

    pr = roc = 0.0
    for width in range(window + 1):
        reach = width // 2
        before, after = np.maximum(starts - reach, 0), np.minimum(stops - 1 + reach, total - 1)
        event_levels = np.minimum(event_levels, np.minimum(levels[before], levels[after]))
        apart = np.flatnonzero(np.append(True, stops[:-1] - 1 + reach < starts[1:] - reach))
        found = cumulative(np.minimum.reduceat(event_levels, apart)) / len(apart)

        near = nearest <= reach
        # Each slope is at least sqrt(1/2), so two overlapping ones reach the cap of 1.
        weights = np.where(second[near] <= reach, 1, np.sqrt(1 - nearest[near] / max(width, 1)))
        buffered = cumulative(buffer_levels[near], weights)
        hits, positives = inside + buffered, inside[-1] + buffered / 2
        true_rate = np.concatenate([[0], np.minimum(hits / positives, 1) * found, [1]])
        false_rate = np.concatenate([[0], (flagged - hits) / (total - positives), [1]])
        pr += np.diff(true_rate[:-1]) @ (hits / flagged)
        roc += np.diff(false_rate) @ (true_rate[1:] + true_rate[:-1]) / 2
    return float(pr / (window + 1)), float(roc / (window + 1))


def vus_pr(labels: ArrayLike, scores: ArrayLike, window: int = 100) -> float:
    """The area under the precision-recall curve, averaged over buffers of 0 to `window` rows.

    The buffer gives partial credit to a score that rises just before or after an event.
    """
    return volumes(labels, scores, window)[0]


def vus_roc(labels: ArrayLike, scores: ArrayLike, window: int = 100) -> float:
    """The area under the ROC curve, averaged over buffers of 0 to `window` rows."""
    return volumes(labels, scores, window)[1]
