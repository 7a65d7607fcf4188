"""Turning a table of one reading a row (time, tag, value) into one column a sensor."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from keras_tsad._reading import roles
from keras_tsad._reading.cells import as_text, kind_of
from keras_tsad._reading.raw import check_table

_VALUE_NAME = re.compile(
    r"(?:\w+ )?(?:value|val|reading|measurement|state|wert)(?: \w+)?|result \w+"
)
_TAG_NAME = re.compile(
    r"(?:\w+ )?(?:tag|tagname|name|sensor|entity|metric|channel|field|variable|parameter|signal"
    r"|series|point|device|station|site|host|hostname|instance|machine|asset|node|cpu|measurement"
    r"|topic)(?: (?:id|name|no|number|code))?|id|key"
)
# These describe a reading, and do not say whose it is.
_NOTE_NAME = re.compile(
    r"(?:\w+ )?(?:units?|uom|quality|status|flags?|comment|notes?|table|result)"
)
_MOST_REPEATS = 0.05
# Tags that each report at their own times fill one cell in as many as there are tags.
_CELLS_PER_READING = 1000


def is_value_name(name: Hashable) -> bool:
    return bool(_VALUE_NAME.fullmatch(roles.words_of(name)))


def _is_tag_name(name: Hashable) -> bool:
    return bool(_TAG_NAME.fullmatch(roles.words_of(name)))


def _candidates(columns: dict[int, pd.Series], rows: int) -> dict[int, np.ndarray]:
    """The columns that could say whose each row is, as codes."""
    found = {}
    for at, column in columns.items():
        words, kind = roles.words_of(column.name), roles.usual_kind(column)
        numbered = (
            _is_tag_name(column.name)
            and kind != "time"
            and not (column.dtype.kind == "f" and (column % 1).any())
        )
        if _NOTE_NAME.fullmatch(words) or not (kind == "text" or numbered):
            continue
        codes, distinct = pd.factorize(column)
        if (
            1 < len(distinct) + (codes.min() < 0) <= rows / 2 + 1
            and roles.worded_labels(column) is None
        ):
            found[at] = codes + 1
    return found


def find_tags(columns: dict[int, pd.Series], index: pd.Index) -> list[int]:
    """The columns that tell a long table's sensors apart; none for an ordinary table."""
    repeats = 0.0 if index.is_unique else index.duplicated().mean()
    values = [
        c for c in columns.values() if is_value_name(c.name) and roles.usual_kind(c) != "text"
    ]
    if repeats <= _MOST_REPEATS and not values:
        return []
    candidates = _candidates(columns, len(index))
    named = [at for at in candidates if _is_tag_name(columns[at].name)]
    if repeats <= _MOST_REPEATS:
        # Tags that report at their own times. Only the names can give such a table away.
        others = [
            c
            for at, c in columns.items()
            if at not in candidates and roles.usual_kind(c) == "number"
        ]
        measured = [
            c
            for c in others
            if not _NOTE_NAME.fullmatch(roles.words_of(c.name)) and c.nunique() > 1
        ]
        if len(measured) > 1:
            return []
        tags = [at for at in named if roles.usual_kind(columns[at]) == "text" or len(named) == 1]
        return _needed(candidates, tags, np.zeros(len(index), int))
    stamps = pd.factorize(index)[0]
    worded = [at for at in named if roles.usual_kind(columns[at]) == "text"]
    for tags in (worded, named, list(candidates)):
        if tags and _repeats(candidates, tags, stamps) <= min(_MOST_REPEATS, repeats / 2):
            return _needed(candidates, tags, np.zeros(len(index), int))
    return _needed(candidates, worded, np.zeros(len(index), int)) if values else []


def _repeats(candidates: dict[int, np.ndarray], tags: list[int], stamps: np.ndarray) -> float:
    return float(
        pd.DataFrame({-1: stamps, **{at: candidates[at] for at in tags}}).duplicated().mean()
    )


def _needed(candidates: dict[int, np.ndarray], tags: list[int], stamps: np.ndarray) -> list[int]:
    """Without those that the earlier ones already decide, such as a tag's description."""
    kept: list[int] = []
    for at in tags:
        if not kept or _repeats(candidates, [*kept, at], stamps) < _repeats(
            candidates, kept, stamps
        ):
            kept.append(at)
    return kept


def refuse_totals(tag: pd.Series) -> None:
    """A tag that mixes numbers with a word such as "all" has totals among its rows."""
    kinds = {kind_of(cell): cell for cell in tag.dropna().unique()[:1000]}
    if {"number", "text"} <= kinds.keys() and str(kinds["text"]).strip().lower() in (
        "all",
        "total",
        "sum",
    ):
        raise ValueError(
            f"It has several rows for each time stamp, one for each {tag.name!r}, and summary rows "
            f"({kinds['text']!r}) among them. Export one {tag.name!r}, or leave the summaries out."
        )


def sensors_of(tags: list[pd.Series]) -> tuple[np.ndarray, pd.Index]:
    """The number of each row's sensor, and the sensors' names."""
    parts = [
        as_text(tag.astype("Int64") if tag.dtype.kind == "f" else tag).fillna("") for tag in tags
    ]
    return pd.factorize(parts[0].str.cat(parts[1:], sep=" ").str.strip() if parts[1:] else parts[0])


def pivot(index: pd.Index, tags: list[pd.Series], values: list[pd.Series]) -> pd.DataFrame:
    """One row for each distinct stamp. A tag keeps its last value until it reports again."""
    codes, names = sensors_of(tags)
    places, stamps = pd.factorize(index, sort=True)
    check_table(len(stamps), len(names) * len(values), len(index) * len(values), _CELLS_PER_READING)
    # For each stamp and tag, the row of its last report; where a report repeats, the later one.
    order, latest = np.argsort(places, kind="stable"), np.full((len(stamps), len(names)), -1)
    np.maximum.at(latest, (places[order], codes[order]), np.arange(len(order)))
    latest = np.maximum.accumulate(latest, axis=0)
    columns = {}
    for column in values:
        table = np.append(column.to_numpy()[order], np.nan)[latest]
        for number, name in enumerate(names):
            columns[name if len(values) == 1 else f"{name} {column.name}"] = table[:, number]
    return pd.DataFrame(columns, stamps.rename(index.name))
