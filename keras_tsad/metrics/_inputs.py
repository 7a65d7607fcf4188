"""Checking what the metrics are given."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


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
