"""Telling which inputs are codes, whose values have no order."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from keras_tsad._config.layout import Codes
from keras_tsad._series.categories import MOST_CATEGORIES, label_of
from keras_tsad._series.rows import Rows

# An input of more whole numbers than this is a quantity,
_MOST_GUESSED = 24
# and so is one with fewer rows than this for each.
_ROWS_PER_CODE = 20
# Otherwise it is a code if a table brings some sensor's error down to this share of a curve's.
_NEEDED_SHARE = 0.8


def _whole_values(column: np.ndarray) -> np.ndarray:
    """Filling a gap may have left others between them."""
    whole = column % 1 == 0
    return np.unique(column[whole] if whole.mean() > 0.9 else column)


def _seems_a_code(column: np.ndarray, sensors: np.ndarray) -> bool:
    values = _whole_values(column)
    most = min(_MOST_GUESSED, len(column) / _ROWS_PER_CODE)
    if np.any(values % 1) or not 2 < len(values) <= most:
        return False
    groups = [sensors[column == value] for value in values]
    medians = np.array([np.median(group, axis=0) for group in groups])
    powers = np.vander((values - values.mean()) / values.std(), min(len(values) - 1, 3))
    weights = np.sqrt([[len(group)] for group in groups])
    curve = powers @ np.linalg.lstsq(powers * weights, medians * weights, rcond=None)[0]
    of_table, of_curve = (
        sum(np.abs(group - own).sum(axis=0) for group, own in zip(groups, fit, strict=True))
        for fit in (medians, curve)
    )
    rounding = 1e-9 * np.abs(sensors).sum(axis=0)
    return bool(np.any(of_table + rounding < _NEEDED_SHARE * of_curve))


def code_columns(rows: Rows, inputs: tuple[int, ...], kinds: Mapping[int, str]) -> list[int]:
    sensors = np.delete(rows.values, inputs, axis=1)
    return [
        at
        for at in inputs
        if at in rows.categories
        or (kinds[at] == "state" if at in kinds else _seems_a_code(rows.values[:, at], sensors))
    ]


def codes_of(rows: Rows, columns: list[int]) -> Codes:
    """The categories of each of these columns, with their numbers."""
    found = []
    for at in columns:
        known = rows.categories.get(at) or {
            label_of(value): float(value) for value in _whole_values(rows.values[:, at])
        }
        if len(known) > MOST_CATEGORIES:
            raise ValueError(
                f'`kinds` calls the input {rows.columns[at] if rows.columns else at!r} a "state", '
                f'but it has {len(known)} values. If it is a quantity, call it a "level".'
            )
        found.append((at, tuple(known.items())))
    return tuple(found)
