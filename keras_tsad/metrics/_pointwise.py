"""Metrics that treat each row alone, and the checks of what any metric is given."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_tsad import _arguments


def finite_vector(name: str, values: ArrayLike) -> np.ndarray:
    try:
        vector = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must hold one number a row, none missing: {error}") from None
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1 or not len(vector):
        raise ValueError(f"`{name}` must hold one value a row. Received shape {vector.shape}.")
    if not (finite := np.isfinite(vector)).all():
        row = int(np.argmin(finite))
        kind = "NaN" if np.isnan(vector[row]) else "infinity"
        raise ValueError(f"`{name}` holds {kind} at row {row}. Drop or fill such rows first.")
    return vector


def binary(name: str, values: ArrayLike) -> np.ndarray:
    vector = finite_vector(name, values)
    if (other := (vector != 0) & (vector != 1)).any():
        row = int(np.argmax(other))
        raise ValueError(
            f"`{name}` must be 0 (normal) or 1 (anomalous), but row {row} is {vector[row]:g}."
        )
    return vector == 1


def labels_for(labels: ArrayLike, rows: int, owner: str) -> np.ndarray:
    """One for each of the `rows` that `owner` has."""
    if len(truth := binary("labels", labels)) != rows:
        raise ValueError(f"`labels` has {len(truth)} rows, but {owner} has {rows}.")
    return truth


def _both_classes(labels: ArrayLike, name: str, other: np.ndarray) -> np.ndarray:
    truth = labels_for(labels, len(other), f"`{name}`")
    if truth.all() or not truth.any():
        raise ValueError(
            f"`labels` holds only one class (every row is {int(truth[0])}). "
            "Give rows that include both normal and anomalous ones."
        )
    return truth


def labels_and_scores(labels: ArrayLike, scores: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    checked = finite_vector("scores", scores)
    return _both_classes(labels, "scores", checked), checked


def labels_and_flags(labels: ArrayLike, flags: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    checked = binary("flags", flags)
    return _both_classes(labels, "flags", checked), checked


def stretches(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the exclusive stops of the stretches of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def harmonic(precision: Any, recall: Any, beta: float = 1.0) -> Any:
    """F-beta of a precision and a recall (numbers or arrays); 0 where both are 0."""
    weight = _arguments.number("beta", beta, ends="()") ** 2
    denominator = weight * precision + recall
    return (1 + weight) * precision * recall / np.where(denominator > 0, denominator, 1)


def sweep(truth: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each distinct score, highest first, with the true and false positives at or above it."""
    order = np.argsort(-scores)
    ranked = scores[order]
    last = np.append(np.flatnonzero(np.diff(ranked)), len(ranked) - 1)
    hits = np.cumsum(truth[order])[last]
    return ranked[last], hits, last + 1 - hits


def precision(labels: ArrayLike, flags: ArrayLike) -> float:
    """The share of flagged rows that are anomalous; 0 if nothing is flagged."""
    truth, flagged = labels_and_flags(labels, flags)
    return float(truth[flagged].mean()) if flagged.any() else 0.0


def recall(labels: ArrayLike, flags: ArrayLike) -> float:
    """The share of anomalous rows that are flagged."""
    truth, flagged = labels_and_flags(labels, flags)
    return float(flagged[truth].mean())


def f_beta(labels: ArrayLike, flags: ArrayLike, beta: float = 1.0) -> float:
    """The weighted harmonic mean of precision and recall; a small `beta` favours precision.

    >>> f_beta([0, 1, 1, 0], [0, 1, 0, 1])
    0.5
    """
    return float(harmonic(precision(labels, flags), recall(labels, flags), beta))


def false_alarm_rate(labels: ArrayLike, flags: ArrayLike) -> float:
    """The share of normal rows that are flagged. The labels may all be 0."""
    flagged = binary("flags", flags)
    if (truth := labels_for(labels, len(flagged), "`flags`")).all():
        raise ValueError("`labels` holds only one class (every row is 1), so no row is normal.")
    return float(flagged[~truth].mean())


def best_f1(labels: ArrayLike, scores: ArrayLike, beta: float = 1.0) -> float:
    """The highest F1 (or F-beta) over all thresholds.

    The threshold is picked with the labels, so this is an upper bound, not what a user gets.
    """
    _, hits, false = sweep(*labels_and_scores(labels, scores))
    return float(harmonic(hits / (hits + false), hits / hits[-1], beta).max())


def auc_roc(labels: ArrayLike, scores: ArrayLike) -> float:
    """The area under the ROC curve. Random scores give 0.5."""
    _, hits, false = sweep(*labels_and_scores(labels, scores))
    heights = hits - np.diff(hits, prepend=0) / 2
    return float(np.diff(false, prepend=0) @ heights / hits[-1] / false[-1])


def auc_pr(labels: ArrayLike, scores: ArrayLike) -> float:
    """Average precision. Random scores give about the share of anomalous rows."""
    _, hits, false = sweep(*labels_and_scores(labels, scores))
    return float(np.diff(hits, prepend=0) @ (hits / (hits + false)) / hits[-1])


def f1_star(precisions: ArrayLike, recalls: ArrayLike) -> float:
    """USAD's F1*: the F1 of the mean precision and the mean recall over several series.

    >>> f1_star([1.0, 0.5], [0.5, 1.0])
    0.75
    """
    shares = [np.atleast_1d(np.asarray(values, float)) for values in (precisions, recalls)]
    if shares[0].shape != shares[1].shape or not shares[0].size:
        raise ValueError(
            "`precisions` and `recalls` must have the same length, one value a series. "
            f"Received {shares[0].size} and {shares[1].size}."
        )
    if not all(((values >= 0) & (values <= 1)).all() for values in shares):
        raise ValueError("`precisions` and `recalls` must lie in [0, 1], without NaN.")
    return float(harmonic(shares[0].mean(), shares[1].mean()))
