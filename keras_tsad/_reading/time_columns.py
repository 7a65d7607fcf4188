"""Finding the column, or the several columns, that hold a table's time."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from keras_tsad._reading import roles, times
from keras_tsad._reading.cells import CLOCK, as_numbers, as_text
from keras_tsad._reading.raw import RawTable

Columns = dict[int, pd.Series]
# In their usual order, which tells the month "MM" from the minute "mm". With their highest values.
_PARTS = {
    "year": (r"y(?:ea)?r|yy|yyyy|jahr|anno", 2200),
    "month": (r"month|mon?|mm|mn|monat", 12),
    "day": (r"day|dd|dy|da|tag", 31),
    "day_of_year": (r"doy|jday|julian(?: day)?|day of year|day", 366),
    "hour": (r"hour|hr|hh|he|stunde|hour (?:ending|of day|utc|local)", 24),
    "minute": (r"minute|min|mi|mm|mn", 59),
    "second": (r"second|sec|ss", 60),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
# InfluxDB's bounds of the query come before the time itself.
_NOT_THE_TIME = ("_start", "_stop")


def _find_parts(columns: Columns) -> dict[str, int]:
    found: dict[str, int] = {}
    for part, (names, highest) in _PARTS.items():
        for at, column in columns.items():
            named = re.fullmatch(names, roles.words_of(column.name)) and at not in found.values()
            if not named or column.dtype.kind not in "iuf":
                continue
            whole = part == "second" or not (column % 1).any()
            if whole and 0 <= column.min() <= column.max() <= highest:
                found[part] = at
                break
    if "day" in found and "month" not in found:
        found["day_of_year"] = found.pop("day")
    return found


def _take_time_of_day(columns: Columns, parts: dict[str, int]) -> pd.TimedeltaIndex:
    """The hour, with the minute and the second as far as they follow without a break."""
    seconds = np.zeros(len(next(iter(columns.values()), ())))
    for part, size in _SECONDS.items():
        if part not in parts:
            break
        seconds = seconds + size * columns.pop(parts[part]).to_numpy(float)
    return pd.to_timedelta(seconds, unit="s")


def _from_parts(columns: Columns, parts: dict[str, int]) -> pd.Index:
    values = {part: columns.pop(at) for part, at in parts.items() if part not in _SECONDS}
    year = values["year"]
    year = year.where(year > 99, year + np.where(year > 68, 1900, 2000))
    by_month = "month" in values and ("day" in values or "day_of_year" not in values)
    table = {"year": year, "month": values["month"] if by_month else 1, "day": values.get("day", 1)}
    days = pd.to_datetime(pd.DataFrame(table), errors="coerce")
    if not by_month:
        days += pd.to_timedelta(values["day_of_year"] - 1, unit="D")
    if days.isna().any():
        raise ValueError(
            f"The year, month and day in data row {np.argmax(days.isna()) + 1} make no date. "
            "Correct that row, or set the option `time_column` to False."
        )
    index = pd.DatetimeIndex(days)
    return index + _take_time_of_day(columns, parts) if "hour" in parts else index


def _from_stamps(
    columns: Columns, timed: list[int], chosen: int | None, options: times.TimeOptions
) -> pd.Index:
    """A column of stamps, joined with the time of day if that has a column of its own."""
    clocks = [at for at in timed if CLOCK.match(str(columns[at].dropna().iloc[0]).strip().lower())]
    dates = sorted(set(timed) - set(clocks), key=lambda at: (columns[at].name in _NOT_THE_TIME, at))
    first = (dates or clocks)[0] if chosen is None else chosen
    column = columns.pop(first)
    if first in dates and clocks:
        days = as_text(column).str.removesuffix(" 00:00:00")
        if not days.str.contains(":").any():
            column = (days + " " + as_text(columns.pop(clocks[0]))).rename(column.name)
    return times.from_text(column, options)


def _take(
    columns: Columns, raw: RawTable, chosen: int | None, options: times.TimeOptions
) -> pd.Index | None:
    timed = [at for at, column in columns.items() if roles.usual_kind(column) == "time"]
    only_clocks = all(
        CLOCK.match(str(columns[at].dropna().iloc[0]).strip().lower()) for at in timed
    )
    if chosen in timed or (chosen is None and timed and not only_clocks):
        return _from_stamps(columns, timed, chosen, options)
    parts = _find_parts(columns)
    if chosen is None and "year" in parts and parts.keys() & {"month", "day_of_year"}:
        days = _from_parts(columns, parts)
        return days + times.from_text(columns.pop(timed[0]), times.TimeOptions()) if timed else days
    for at, column in columns.items():
        named = at == chosen or (
            chosen is None and at not in timed and roles.is_time_name(column.name)
        )
        if not (
            named
            or (chosen is None and at == 0 and not timed and (not raw.named or column.name == ""))
        ):
            continue
        if (values := as_numbers(column, raw.decimal)) is None:
            if named and str(column.name).lower() != "t":
                return times.from_text(columns.pop(at), options)
        elif at == chosen or named or roles.is_ordered(values):
            # Beside a local time of day, epoch times only give the date.
            own = replace(options, timezone=None) if timed else options
            index = (
                times.from_numbers(values.rename(column.name), own)
                if at == chosen or values.notna().all() or roles.is_ordered(values)
                else None
            )
            dated = isinstance(index, pd.DatetimeIndex)
            if dated or (named and not timed and (at == chosen or roles.is_ordered(values))):
                del columns[at]
                return (
                    index + times.from_text(columns.pop(timed[0]), times.TimeOptions())
                    if timed
                    else index
                )
    if timed:
        return _from_stamps(columns, timed, None, options)
    if options.time_format is not None and columns:
        return times.from_text(columns.pop(next(iter(columns))), options)
    return None


def take_index(
    columns: Columns, raw: RawTable, chosen: int | None, options: times.TimeOptions
) -> pd.Index | None:
    """Remove the columns of time from `columns`, and return the index that they make."""
    index = _take(columns, raw, chosen, options)
    if not isinstance(index, pd.DatetimeIndex) or index.is_unique:
        return index
    if "hour" in (parts := _find_parts(columns)) and (index == index.normalize()).all():
        return (index + _take_time_of_day(columns, parts)).rename(index.name)
    return index
