"""Telling what each column of a table holds: the time, a sensor, labels, or none of those."""

import re
from collections.abc import Hashable
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._messages import silenced, warn
from keras_tsad._reading.cells import as_numbers, as_text, usual_kind
from keras_tsad._reading.stamps import (
    EPOCH_UNITS_PER_SECOND,
    from_numbers,
    from_text,
    interval_starts,
    is_time_of_day,
    seconds_of_day,
)
from keras_tsad._reading.table import Names, Options, Unsettled
from keras_tsad._series.runs import MOST_CATEGORIES
from keras_tsad._series.stamps import durations, in_seconds
from keras_tsad._series.zones import DAY

TIME_NAME = (
    r"(?:(?:unix|epoch|utc|local|elapsed|event|sample|relative|run|test) ?)?"
    r"(?:t|ts|time|date|date ?time|time ?stamp|epoch|unix|zeit|zeitstempel|datum|elapsed|seconds"
    r"|x value|last changed|last updated)"
    r"(?: (?:elapsed|s|sec|secs|seconds|ms|millis|us|ns|min|h|utc|unix|epoch|local))*"
)
# Weaker than that: "MESS_DATUM" mentions the time, and so does "response time".
MENTIONS_TIME = (
    r".*\b(?:\w*(?:time|stamps?|datum|zeit)|dates?|elapsed|epoch|unix|utc|ts|dt|t|clock|fecha"
    r"|heures?|(?:milli|micro|nano)?(?:secs?|seconds)|millis|micros|nanos|ticks|created|updated|at"
    r"|period|y{2,4}mm(?:dd)?\w*)\b.*"
)
# The fields of a stamp, in the order that tells the month "MM" from the minute "mm".
_PART_NAMES = {
    "year": r"y(?:ea)?r|yy|yyyy|jahr|anno",
    "month": r"month|mon?|mnth|mm|mn|monat",
    "day": r"day(?: of month)?|dd|dy|da|tag",
    "day_of_year": r"doy|jday|julian(?: day)?|day(?: of year)?",
    "hour": r"hour(?: ending| of day| utc| local)?|hr|hh|he|stunde",
    "minute": r"minute|min|mi|mm|mn",
    "second": r"second|sec|ss",
    "quarter": r"quarter|qtr",
    "day_of_week": r"week ?day|dow|day(?: of week)?",
}
# Of those that a stamp is made of, in the same order.
_HIGHEST_PARTS = (2200, 12, 31, 366, 24, 59, 60)
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
# Without a telling name, only digits such as 2024013123 and day numbers can give a date away.
_LIKE_A_DATE = re.compile(r"(?:19|20)(?:\d\d){3,6}(?:\.0)?|[345]\d{4}\.\d+")
_LABEL_NAME = (
    r".*\b(?:anomaly|anomalies|anomalous|labels?|labell?ed|attacks?|outliers?|change ?point"
    r"|att flag|(?:is|has) (?:fault|failure|faulty|abnormal)"
    r"|(?:fault|failure) (?:flag|number|id|class|type))\b.*"
    r"|class|target|y|fault|failure|ground truth|normal"
)
# These may be labels, or a plant's own signals.
_DOUBTFUL_NAME = r".*\b(?:flag|fault|failure|incident|event|truth|gt|abnormal)\b.*"
_LABEL_VALUES = {"normal": 0, "ok": 0, "attack": 1, "anomaly": 1, "anomalous": 1, "abnormal": 1}
_MOST_CLASSES = 32
_UNLABELLED = -99
_COUNTER_NAME = (
    r"|unnamed \d+|index|idx|id|row|row (?:id|no|number)|no|nr|n|sample|step|record|rec no|scan"
)
# What loggers write in place of a missing value.
_MARKER = re.compile(r"-(?:9{2,6}(?:\.99?)?|200|[67]999|3276[78])|9{3,6}(?:\.9)?|32767|65535")
# A later clock is taken for its finer steps if it tells this many times as many rows apart.
_CLEARLY_FINER = 2
# Over fewer rows than this, a sensor can pass for a counter or a clock.
_FEWEST_ROWS = 5
_SAMPLE_ROWS = 2000


def is_named(name: Hashable, pattern: str) -> bool:
    """Whether its words, in small letters and with single spaces between them, are such."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())
    return bool(re.fullmatch(pattern, " ".join(words)))


def is_whole(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and not (column - column.round()).any()


def _is_ordered(values: pd.Series) -> bool:
    """Rising or falling nearly throughout, as a clock does."""
    return abs(np.sign(values.diff()).replace(0, np.nan).mean()) > 0.9


def _find_parts(frame: pd.DataFrame) -> dict[str, Hashable]:
    found: dict[str, Hashable] = {}
    for (part, names), highest in zip(_PART_NAMES.items(), _HIGHEST_PARTS, strict=False):
        for name, column in frame.items():
            named = is_named(name, names) and name not in found.values()
            numbers = named and is_whole(column // 1 if part == "second" else column)
            if numbers and column.dropna().between(0, highest).all():
                found.setdefault(part, name)
    if "day" in found and "month" not in found:
        found["day_of_year"] = found.pop("day")
    return found


def _take_date(frame: pd.DataFrame, parts: dict[str, Hashable]) -> pd.DatetimeIndex:
    year, month, day, later = frame.pop(parts["year"]), 1, 1, 0
    if "day_of_year" in parts:
        later = frame.pop(parts["day_of_year"]).to_numpy() - 1
    else:
        month, day = frame.pop(parts["month"]), frame.pop(parts["day"]) if "day" in parts else 1
    # As POSIX has it, 69 is 1969 and 68 is 2068.
    year = year.where(year > 99, (year - 69) % 100 + 1969)
    days = pd.to_datetime({"year": year, "month": month, "day": day}, errors="coerce")
    return pd.DatetimeIndex(days) + pd.to_timedelta(later, "D")


def _take_time_of_day(frame: pd.DataFrame, clocks: Names) -> Any:
    """From one of the `clocks`, an hour with any minute and second, or a number such as 930."""
    if clocks:
        return seconds_of_day(_take_best(frame, clocks))
    parts = _find_parts(frame)
    if units := list(takewhile(parts.__contains__, _SECONDS)):
        return sum(frame.pop(parts[unit]) * _SECONDS[unit] for unit in units)
    for name, column in frame.items():
        if is_named(name, MENTIONS_TIME) and is_whole(column) and column.max() >= 100:
            digits = column.map(("{:06.0f}" if column.max() > 2400 else "{:04.0f}").format)
            if sum((seconds := seconds_of_day(digits)) <= DAY) == column.count():
                del frame[name]
                return seconds
    return np.zeros(len(frame))


def _take_best(frame: pd.DataFrame, names: Names) -> pd.Series:
    """The most complete clock, and of those the first, unless another is clearly finer."""
    if len(names) > 1:
        texts = frame[names].astype(str).apply(lambda text: text.where(text.str.contains(r"\d")))
        distinct = texts.nunique()[texts.count() == texts.count().max()]
        names = distinct.index[distinct * _CLEARLY_FINER > distinct.max()]
    return frame.pop(names[0])


def _holds_dates(values: pd.Series, epochs: bool) -> bool:
    try:
        return from_numbers(values, Options(), epochs=epochs).dtype.kind == "M"
    except Unsettled:
        return True


def _other_clocks(frame: pd.DataFrame, decimal: str) -> tuple[Names, Names]:
    """Among columns that do not look like stamps: those of dates, and of the time elapsed."""
    dated, elapsed = [], []
    for name, column in frame.head(_SAMPLE_ROWS).dropna(how="all", axis=1).items():
        named = is_named(name, TIME_NAME)
        hinted = named or is_named(name, MENTIONS_TIME) or name in ("", 0)
        if not (hinted or _LIKE_A_DATE.fullmatch(str(column.iloc[-1]))):
            continue
        if (values := as_numbers(column, decimal)) is None:
            if named and name not in ("t", "T"):
                elapsed.append(name)
        # The time of a long table starts again for each of its tags.
        elif (named or _is_ordered(values.drop_duplicates())) and _holds_dates(values, hinted):
            dated.append(name)
        elif named and _is_ordered(values):
            elapsed.append(name)
    return dated, elapsed[:1]


def _take_stamps(frame: pd.DataFrame, dates: Names, clocks: Names, options: Options) -> pd.Index:
    """From the best of the `dates`, with a time of day from the `clocks` if it has none."""
    column = _take_best(frame, dates)
    with silenced():
        values = as_numbers(column, options.decimal)
    if values is not None:
        # Beside a local time of day, epoch times only give the date.
        index = from_numbers(values, options._replace(timezone=None) if clocks else options)
    elif clocks and ":" not in str(column.head().tolist()):
        # The times of day help to show whether the day or the month comes first.
        clock = interval_starts(_take_best(frame, clocks))
        return from_text(as_text(column) + " " + as_text(clock), options).rename(column.name)
    else:
        index = from_text(column, options)
    first = index[:_SAMPLE_ROWS].dropna()
    if index.dtype.kind == "M" and first.is_normalized and (clocks or not first.is_unique):
        index += durations(_take_time_of_day(frame, clocks))
    return index.rename(column.name)


def take_index(frame: pd.DataFrame, chosen: Names, options: Options) -> pd.Index | None:
    """Remove the columns of time, or the `chosen` one, and return the index that they make."""
    timed = [name for name in frame if usual_kind(frame[name]) == "time"]
    clocks = [name for name in timed if is_time_of_day(frame[name]) and name not in chosen]
    dates = chosen or [name for name in timed if name not in clocks]
    if (
        not dates
        and "year" in (parts := _find_parts(frame))
        and {"month", "day_of_year"} & {*parts}
    ):
        # The time goes first: without the month beside it, the minute "mm" would pass for one.
        return durations(_take_time_of_day(frame, clocks)) + _take_date(frame, parts)
    if not chosen and all(frame[name].hasnans for name in dates):
        with silenced():
            dated, elapsed = _other_clocks(frame.drop(columns=timed), options.decimal)
        if not (dates := dates + dated):
            first = list(frame)[:1] if options.time_format else []
            dates, clocks = clocks or elapsed or first, []
    return _take_stamps(frame, dates, clocks, options) if dates else None


def _is_counter(values: pd.Series) -> bool:
    if not is_whole(values.head()):
        return False
    steps = values.diff().iloc[1:]
    if is_named(values.name, _COUNTER_NAME):
        # The row labels of a sorted table are in no order.
        in_order = _is_ordered(values) and steps.all()
        return is_whole(values) and (in_order or (values.name == "" and values.is_unique))
    return len(values) >= _FEWEST_ROWS and ((steps == 1).all() or (steps == -1).all())


def _is_part_of_the_time(values: pd.Series) -> bool:
    """Whether it is named like a part of its stamps, and changes exactly when that does."""
    return any(
        np.array_equal(values.factorize()[0], getattr(values.index, part).factorize()[0])
        for part, names in _PART_NAMES.items()
        if is_named(values.name, names)
    )


def why_no_sensor(values: pd.Series) -> str:
    """Why these numbers only count the rows or tell their time again; empty if they do neither."""
    if (values.name == 0 or isinstance(values.name, str)) and _is_counter(values):
        return "a row counter"
    sample = values[:: len(values) // 200 + 1].dropna()
    if isinstance(values.index, pd.RangeIndex) or len(sample) < _FEWEST_ROWS - 1:
        return ""
    seconds = in_seconds(sample.index)
    if values.index.dtype.kind == "M":
        if _is_part_of_the_time(values):
            return "a part of the time"
        if any(abs(sample / n - seconds).max() < DAY for n in EPOCH_UNITS_PER_SECOND):
            return "a second clock"
    if not is_named(values.name, MENTIONS_TIME):
        return ""
    # It may start again now and then, as a time of day or an uptime does.
    rates = (sample.diff()[1:] / np.diff(seconds))[np.diff(seconds) != 0]
    steady = abs(rates - rates.median()) < 0.1 * rates.median()
    return "a second clock" if steady.mean() > 0.8 else ""


def worded_labels(column: pd.Series) -> pd.Series | None:
    """0 and 1 for a column of words such as SWaT's "Normal" and "Attack" (or "A ttack")."""
    if str(column.iloc[0]).lower().replace(" ", "") not in _LABEL_VALUES:
        return None
    labels = as_text(column).str.lower().str.replace(" ", "").map(_LABEL_VALUES)
    return None if labels.hasnans else labels.astype(int)


def _is_label(values: pd.Series) -> bool:
    most = 2 if is_named(values.name, "y") else _MOST_CLASSES
    return is_named(values.name, _LABEL_NAME) and is_whole(values) and values.nunique() <= most


def _as_sensor(values: pd.Series) -> pd.Series:
    if infinite := np.isinf(values).sum():
        warn(f"Took {infinite} infinite cell(s) of column {values.name!r} for missing values.")
        values = values.mask(np.isinf(values))
    for extreme in {np.fmin.reduce(values.values), np.fmax.reduce(values.values)}:
        if _MARKER.fullmatch(f"{extreme:g}"):
            others = values[values != extreme]
            apart = abs(others - extreme).min() > (others.max() - others.min()) / 2
            if apart or extreme < 0 <= others.min():
                warn(
                    f"{extreme:g} in the column {values.name!r} looks like a marker of missing "
                    f"values. If it is, set the option `missing` to {extreme:g}."
                )
    return values


def read_column(
    column: pd.Series, decimal: str, kept: bool, is_input: bool, is_text: bool
) -> tuple[pd.Series, str]:
    """Its values, and why it is no sensor. One that is `kept` is, whatever it looks like."""
    values = worded = None if is_input else worded_labels(column)
    if worded is None and not is_text:
        # Among an input's categories, codes such as 101 may stand beside codes such as A7.
        strict = is_input and column.nunique() <= MOST_CATEGORIES
        values = as_numbers(column, decimal, strict=strict)
    if values is None:
        if kept and column.dtype.kind not in "mM":
            return as_text(column).astype(object).where(pd.notna, np.nan).infer_objects(), ""
        return column, "a second clock" if usual_kind(column) == "time" else "text"
    if not kept:
        if worded is not None or _is_label(values):
            return values.mask(values <= _UNLABELLED), "labels"
        if reason := why_no_sensor(values) if values.count() else "empty":
            return values, reason
        if is_named(column.name, _DOUBTFUL_NAME) and values.nunique() <= 3:
            warn(f"Kept {column.name!r} as a sensor. If it holds labels, use the option `drop`.")
    return _as_sensor(values), ""
