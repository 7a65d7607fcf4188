"""Finding the column, or the several columns, that hold a table's time."""

from __future__ import annotations

import contextlib
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from keras_tsad._messages import silenced
from keras_tsad._reading import roles, times
from keras_tsad._reading.cells import CLOCK, as_text
from keras_tsad._reading.numbers import as_numbers
from keras_tsad._reading.raw import RawTable
from keras_tsad._reading.refusals import Unsettled
from keras_tsad._reading.roles import Columns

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
# A later clock is taken for its finer steps if it tells this many times as many rows apart.
_CLEARLY_FINER = 2
# A meter can pass for a date over fewer rows than this.
_FEWEST_UNNAMED_DATES = 5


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
        cause = f"The year, month and day in data row {days.isna().idxmax() + 1} make no date."
        raise times.UnreadStamps(cause, days.isna().to_numpy())
    index = pd.DatetimeIndex(days)
    return index + _take_time_of_day(columns, parts) if "hour" in parts else index


def _is_time_of_day(column: pd.Series) -> bool:
    known = column.dropna()
    return bool(CLOCK.match(str(known.iloc[len(known) // 2]).strip().lower()))


def _best_clock(columns: Columns, places: list[int]) -> int:
    """The most complete, and of those the first, unless another is clearly finer."""
    places = [at for at in places if columns[at].name not in _NOT_THE_TIME] or places
    if len(places) == 1:
        return places[0]
    texts = {at: as_text(columns[at]) for at in places}
    texts = {at: text[text.str.contains(r"\d", na=False)] for at, text in texts.items()}
    most = max(text.count() for text in texts.values())
    distinct = {at: text.nunique() for at, text in texts.items() if text.count() == most}
    return next(at for at in distinct if distinct[at] * _CLEARLY_FINER > max(distinct.values()))


def _from_stamps(
    columns: Columns, timed: list[int], chosen: int | None, options: times.TimeOptions
) -> pd.Index:
    """A column of stamps, joined with the time of day if that has a column of its own."""
    clocks = [at for at in timed if _is_time_of_day(columns[at])]
    dates = [at for at in timed if at not in clocks]
    first = _best_clock(columns, dates or clocks) if chosen is None else chosen
    column = columns.pop(first)
    if first in dates and clocks:
        days = as_text(column).str.removesuffix(" 00:00:00")
        if not days.str.contains(":").any():
            clock = times.interval_starts(columns.pop(_best_clock(columns, clocks)))
            column = (days + " " + as_text(clock)).rename(column.name)
    return times.from_text(column, options)


def _plus_time_of_day(index: pd.Index, columns: Columns, timed: list[int]) -> pd.Index:
    return index + times.from_text(columns.pop(timed[0]), times.TimeOptions()) if timed else index


def _from_column(
    columns: Columns, at: int, timed: list[int], decimal: str, options: times.TimeOptions
) -> pd.Index:
    """Beside a local time of day, epoch times only give the date."""
    column = columns.pop(at)
    if (values := as_numbers(column, decimal, quiet=True)) is None:
        return times.from_text(column, options)
    own = replace(options, timezone=None) if timed else options
    index = times.from_numbers(values.rename(column.name), own)
    return _plus_time_of_day(index, columns, timed) if index.dtype.kind == "M" else index


def _numeric_clock(columns: Columns, raw: RawTable, timed: list[int]) -> int | None:
    """The column of numbers that holds dates or, failing that, the time elapsed."""
    dated, elapsed = [], []
    for at, column in columns.items():
        named = roles.is_time_name(column.name)
        leads = at == 0 and not timed and (not raw.named or column.name == "")
        hinted = named or leads or roles.mentions_time(column.name)
        if at in timed or not (hinted or roles.is_whole(column)):
            continue
        if (values := as_numbers(column, raw.decimal, quiet=True)) is None:
            elapsed += [at] * (named and str(column.name).lower() != "t")
            continue
        if not len(known := values.dropna().rename(column.name)):
            continue
        ordered = roles.is_ordered(known)
        if not hinted:
            # Without a hint, only digits such as 2024013123 can give a date away.
            long = known.min() >= 1e7 and ordered and len(known) > _FEWEST_UNNAMED_DATES
            dated += [at] * bool(long and times.digit_dates(known) is not None)
        elif (named or ordered or _repeats_in_order(known)) and _holds_dates(known):
            dated.append(at)
        elif named and ordered and not timed:
            elapsed.append(at)
    return _best_clock(columns, dated) if dated else next(iter(elapsed), None)


def _repeats_in_order(values: pd.Series) -> bool:
    """As the time of a long table that is sorted by its tags does."""
    return values.duplicated().mean() > 1 / 3 and roles.is_ordered(values.drop_duplicates())


def _holds_dates(values: pd.Series) -> bool:
    with silenced(), contextlib.suppress(Unsettled):
        return times.from_numbers(values, times.TimeOptions()).dtype.kind == "M"
    return True


def _take(
    columns: Columns, raw: RawTable, chosen: int | None, options: times.TimeOptions
) -> pd.Index | None:
    timed = [at for at, column in columns.items() if roles.usual_kind(column) == "time"]
    if chosen in timed:
        return _from_stamps(columns, timed, chosen, options)
    clocks = [at for at in timed if _is_time_of_day(columns[at])]
    if chosen is not None:
        return _from_column(columns, chosen, clocks, raw.decimal, options)
    if dates := [at for at in timed if at not in clocks]:
        written = columns[_best_clock(columns, dates)]
        other = _numeric_clock(columns, raw, timed) if written.hasnans else None
        if other is None or columns[other].count() <= written.count():
            return _from_stamps(columns, timed, None, options)
        return _from_column(columns, other, [], raw.decimal, options)
    parts = _find_parts(columns)
    if "year" in parts and parts.keys() & {"month", "day_of_year"}:
        return _plus_time_of_day(_from_parts(columns, parts), columns, timed)
    if (at := _numeric_clock(columns, raw, timed)) is not None:
        return _from_column(columns, at, timed, raw.decimal, options)
    if timed:
        return _from_stamps(columns, timed, None, options)
    if options.time_format is not None and columns:
        return times.from_text(columns.pop(next(iter(columns))), options)
    return None


def _take_digit_times(columns: Columns) -> pd.TimedeltaIndex | None:
    """A time of day that is written as a number, such as 930 or 93000."""
    for at, column in columns.items():
        if roles.mentions_time(column.name) and roles.is_whole(column) and column.min() >= 0:
            digits = column.to_numpy(float) * (100 if column.max() <= 2400 else 1)
            hours, minutes, seconds = digits // 10_000, digits // 100 % 100, digits % 100
            if 0 < hours.max() <= 24 and max(minutes.max(), seconds.max()) < 60:
                del columns[at]
                return pd.to_timedelta(hours * 3600 + minutes * 60 + seconds, unit="s")
    return None


def take_index(
    columns: Columns, raw: RawTable, chosen: int | None, options: times.TimeOptions
) -> pd.Index | None:
    """Remove the columns of time from `columns`, and return the index that they make."""
    index = _take(columns, raw, chosen, options)
    if index is None or index.dtype.kind != "M" or index.is_unique:
        return index
    if not (index == index.normalize()).all():
        return index
    if "hour" in (parts := _find_parts(columns)):
        return (index + _take_time_of_day(columns, parts)).rename(index.name)
    offsets = _take_digit_times(columns)
    return index if offsets is None else (index + offsets).rename(index.name)
