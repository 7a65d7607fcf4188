"""Which columns explain the others, what kind each is, and which way it may be at fault."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_tsad import _arguments
from keras_tsad._fitting.layout import Codes
from keras_tsad._series.rows import Rows
from keras_tsad._series.runs import (
    MOST_CATEGORIES,
    Names,
    label_of,
    plain_names,
    positions_of,
    positions_of_all,
)

_SIGNS = {"up": 1, "down": -1, "both": 0}
KINDS = ("level", "meter", "count", "state")

# An input of more whole numbers than this is a quantity,
_MOST_GUESSED = 24
# and so is one with fewer rows than this for each.
_ROWS_PER_CODE = 20
# Otherwise it is a code if a table brings some sensor's error down to this share of a curve's.
_NEEDED_SHARE = 0.8


@dataclass(frozen=True)
class Roles:
    """`direction` is one word for all sensors, or pairs of a name and a word, as `kinds` is."""

    inputs: Names
    direction: str | tuple[tuple[Hashable, str], ...]
    kinds: tuple[tuple[Hashable, str], ...] = ()

    @classmethod
    def checked(cls, inputs: Any, direction: Any, kinds: Any = None) -> Roles:
        if not isinstance(kinds := {} if kinds is None else kinds, Mapping):
            raise ValueError(
                f'`kinds` must be a dict, such as {{"heap": "level"}}. Received: kinds={kinds!r}'
            )
        chosen = [_arguments.choice("kinds", kind, KINDS) for kind in kinds.values()]
        kinds = tuple(zip(plain_names(kinds), chosen, strict=True))
        names = plain_names(_arguments.as_list(inputs))
        if not isinstance(direction, Mapping):
            return cls(names, _arguments.choice("direction", direction or "both", _SIGNS), kinds)
        words = [_arguments.choice("direction", word, _SIGNS) for word in direction.values()]
        pairs = tuple(zip(plain_names(direction), words, strict=True))
        if both := set(map(str, names)) & {str(name) for name, _ in pairs}:
            raise ValueError(
                f"{sorted(both)} are `inputs`, which are never scored, so have no `direction`."
            )
        return cls(names, pairs, kinds)

    @property
    def directed(self) -> bool:
        return self.direction not in ("both", ())

    def input_columns(self, columns: Names | None, sensors: int) -> tuple[int, ...]:
        found = positions_of_all("inputs", self.inputs, columns, sensors)
        if len(found) == sensors:
            raise ValueError("Every column of `x` is among `inputs`. Leave at least one to score.")
        return found

    def kinds_by_column(self, columns: Names | None, sensors: int) -> dict[int, str]:
        return {
            at: kind
            for name, kind in self.kinds
            for at in positions_of("kinds", name, columns, sensors)
        }

    def signs(self, columns: Names | None, sensors: int) -> np.ndarray:
        """1 where only a rise matters, -1 where only a fall does, else 0."""
        if isinstance(self.direction, str):
            return np.full(sensors, _SIGNS[self.direction], np.float32)
        signs = np.zeros(sensors, np.float32)
        for name, word in self.direction:
            signs[positions_of("direction", name, columns, sensors)] = _SIGNS[word]
        return signs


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
                f'`kinds` calls the input {rows.names[at]!r} a "state", '
                f'but it has {len(known)} values. If it is a quantity, call it a "level".'
            )
        found.append((at, tuple(known.items())))
    return tuple(found)
