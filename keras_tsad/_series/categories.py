"""Inputs that hold codes, text or categoricals, as numbers."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

# For some columns by position, the number that stands for each of their categories.
Categories: TypeAlias = Mapping[int, Mapping[str, float]]
MOST_CATEGORIES = 256
# Files give these as numbers, so frames must too.
SWITCHES = {"true": "1", "false": "0", "yes": "1", "no": "0", "on": "1", "off": "0"}


def _number(value: Any) -> float | None:
    """A category that reads as a number keeps it, since a file does not say which it is."""
    try:
        number = float(SWITCHES.get(str(value).strip().lower(), value))
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def label_of(value: Any) -> str:
    number = _number(value)
    return str(value).strip() if number is None else f"{number:.17g}"


def is_categorical(column: pd.Series) -> bool:
    """Whether it is of that type, or holds text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    values = column.dropna().unique() if column.dtype.kind in "OSU" else ()
    return any(_number(x) is None or str(x).strip().lower() in SWITCHES for x in values)


def with_text(categories: Categories) -> list[int]:
    """The columns in which some category is no number."""
    return [at for at, known in categories.items() if None in map(_number, known)]


def numbered(
    columns: Iterable[pd.Series], known: Mapping[str, float], name: Hashable
) -> dict[str, float]:
    """The `known` categories and those in one column of each run. Text gets unused numbers."""
    labels = sorted({label_of(x) for own in columns for x in own.dropna().unique()} - {""})
    if len(labels) > MOST_CATEGORIES:
        raise ValueError(
            f"The input {name!r} has {len(labels)} categories, but at most {MOST_CATEGORIES} can "
            "be learned. Group the rare ones, or drop the column."
        )
    found = {**{x: number for x in labels if (number := _number(x)) is not None}, **known}
    for label in labels:
        found.setdefault(label, max(found.values(), default=-1.0) + 1)
    return found


def encoded(column: pd.Series, known: Mapping[str, float]) -> tuple[np.ndarray, list[str]]:
    """Its numbers, and the categories that are not known. Numbers pass as they are."""
    places, values = pd.factorize(column)
    numbers, unseen, taken = [], [], set(known.values())
    for label in map(label_of, values):
        number = known.get(label, _number(label)) if label else np.nan
        if label and number not in taken:
            unseen.append(label)
        numbers.append(min(taken) - 1 if number is None else number)
    return np.array([*numbers, np.nan])[places], unseen
