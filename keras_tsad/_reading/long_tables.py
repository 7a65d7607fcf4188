"""Turning a table of one reading a row (time, tag, value) into one column a sensor."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from keras_tsad._messages import warn
from keras_tsad._reading import roles
from keras_tsad._reading.cells import as_text, kind_of
from keras_tsad._reading.raw import check_table
from keras_tsad._reading.roles import Columns, LeftOut
from keras_tsad._reading.tags import is_note_name, is_value_name
from keras_tsad._series.runs import listed

# Tags that each report at their own times fill one cell in as many as there are tags.
_CELLS_PER_READING = 1000
# A tag is on a schedule if this share of its intervals are within a quarter of their median.
_ON_SCHEDULE = 0.6
# It has then missed a report after this many intervals,
_MISSED_AFTER = 1.5
# and the value before that holds for this share of one, until just before the next was due.
_HELD_FOR = 0.75
# A tag that reports only changes has stopped after this many times its longest silence.
_STOPPED_AFTER = 3
_FEWEST_INTERVALS = 3
_SAMPLED_CELLS = 1000


def sensors_of(tags: list[pd.Series]) -> tuple[np.ndarray, pd.Index]:
    """The number of each row's sensor, and the sensors' names."""
    whole = [tag.astype("Int64") if roles.is_whole(tag) else tag for tag in tags]
    parts = [as_text(tag).fillna("").str.replace("\u00a0", " ") for tag in whole]
    return pd.factorize(parts[0].str.cat(parts[1:], sep=" ").str.strip() if parts[1:] else parts[0])


def _holds_numbers(column: pd.Series) -> bool:
    """Each tag has its own unit and may be text throughout, so a few numbers are enough."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "biuf" and bool(column.notna().any())
    if not is_value_name(column.name):
        return roles.usual_kind(column) in ("number", "quantity")
    return any(kind_of(x) in ("number", "quantity") for x in column.unique()[:_SAMPLED_CELLS])


def value_columns(
    columns: Columns, codes: np.ndarray, kept: Collection[int]
) -> tuple[list[pd.Series], LeftOut]:
    """The columns that hold readings, and why the other numbers are none."""
    numbers = {at: column for at, column in columns.items() if _holds_numbers(column)}
    reasons = {}
    for at, column in numbers.items():
        if column.dtype.kind != "O" and roles.is_counter(column.name, column):
            reasons[at] = "a row counter"
        elif is_note_name(column.name) and not is_value_name(column.name):
            reasons[at] = "a note on each reading"
        elif column.groupby(codes).nunique().max() <= 1:
            reasons[at] = "constant in each series"
    if len(reasons) == len(numbers):
        named = [at for at in numbers if is_value_name(numbers[at].name)]
        reasons = {at: why for at, why in reasons.items() if named and at not in named}
    values = [c for at, c in columns.items() if at in kept or (at in numbers and at not in reasons)]
    if not values:
        raise ValueError("It has several series, but no column of numbers for them.")
    return values, {columns[at].name: why for at, why in reasons.items() if at not in kept}


def _lapsed(times: np.ndarray, reports: np.ndarray) -> np.ndarray:
    """Whether a tag's last value is too old at each of the `times`. It has those of `reports`."""
    own = times[reports]
    if len(intervals := np.diff(own)) < _FEWEST_INTERVALS:
        return np.zeros(len(times), bool)
    last = np.maximum(np.searchsorted(reports, np.arange(len(times)), "right") - 1, 0)
    age, usual = times - own[last], np.median(intervals)
    if np.mean(np.abs(intervals / usual - 1) < 0.25) < _ON_SCHEDULE:
        return age > _STOPPED_AFTER * intervals.max()
    silences = np.diff(own, append=times[-1] + np.diff(times).min())
    return (silences[last] > _MISSED_AFTER * usual) & (age > _HELD_FOR * usual)


def pivot(
    index: pd.Index, codes: np.ndarray, names: pd.Index, values: list[pd.Series]
) -> pd.DataFrame:
    """One row for each distinct stamp. A tag keeps its last value until it reports or lapses."""
    places, stamps = pd.factorize(index, sort=True)
    check_table(len(stamps), len(names) * len(values), len(index) * len(values), _CELLS_PER_READING)
    # For each stamp and tag, the row of its last report; where a report repeats, the later one.
    order, latest = np.argsort(places, kind="stable"), np.full((len(stamps), len(names)), -1)
    np.maximum.at(latest, (places[order], codes[order]), np.arange(len(order)))
    if repeated := len(index) - np.count_nonzero(latest >= 0):
        warn(f"{repeated} row(s) repeat the time and the series of another. Kept the last of each.")
    times = stamps.to_numpy(float) if stamps.dtype.kind in "iuf" else stamps.asi8 - stamps.asi8[0]
    stopped = []
    for number, name in enumerate(names):
        reports = np.flatnonzero(latest[:, number] >= 0)
        lapsed = _lapsed(times, reports)
        latest[:, number] = np.where(lapsed, -1, np.maximum.accumulate(latest[:, number]))
        stopped += [name] * bool(lapsed[-1])
    if stopped:
        warn(f"{listed(stopped)} stopped reporting before the end, and then count(s) as missing.")
    main = [column for column in values if is_value_name(column.name)] or values
    columns: dict[Hashable, np.ndarray] = {}
    for column in values:
        cells = column.to_numpy(object if column.dtype.kind == "O" else None)
        table, plain = np.append(cells[order], np.nan)[latest], len(main) == 1 and column is main[0]
        for number, name in enumerate(names):
            columns[name if plain else f"{name} {column.name}"] = table[:, number]
    return pd.DataFrame(columns, stamps.rename(index.name))
