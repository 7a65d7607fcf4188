"""Reading time stamps. One that cannot be read becomes NaT."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._messages import warn
from keras_tsad._reading.cells import CLOCK, as_text
from keras_tsad._reading.table import Options, Unsettled, are_few
from keras_tsad._series.stamps import durations, instants, stamps_of
from keras_tsad._series.zones import DAY, abbreviations, as_tzinfo, with_offsets

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?(Z|[+-]\d\d:?\d\d|)")
# Each form has a group for the date and one for the time of day, and one form a year after that.
_STAMP = re.compile(
    r"""(?xs)
      (\d++[-/.]\d++[-/.]\d++)[ T](\d++:.*)
    | ((?:19|20)\d\d(?:0[1-9]|1[0-2])\d\d)(\d\d(?::?\d\d)?)           # digits run together
    | (\d{8})(\d{6}) | (\d{6})(\d{4}|\d{6})
    | (.*?)(?:[\s,_T:@-]|\bat\b)*(?<!\d)(\d\d?:\d\d(?![\d/]).*?)(\s\d{4})?   # at the first colon
    | (\d{8}|\d{6}|[^\W_]+[-/._ ][^\W_]+[-/._ ]\d{1,4})               # after a whole date
      [ _T-]+(\d\d?(?:[-.h_ ]?\d\d){0,2}(?:[.,]\d+)?(?:\ ?[A-Za-z+].*)?)
    | (.*)
    """,
)
_TIME_OF_DAY = re.compile(
    r"(?i)(?:(\d+) days?,? )?(\d{1,2}|\d{3}(?=:))"
    r"(?:[-:.h_ ]?([0-5]\d)(?:[-:._ ]?([0-5]\d|60)(?:[.,:](\d+))?)?)?"
    r" ?(?:([ap])\.?m\.?(?![a-z]))?"
    r" ?([a-z]{1,5})? ?(?:([+-])(\d\d?):?(\d\d)?)?(?: [a-z]+| \(.*\))?"
)
# Two times of day, each perhaps with a date; two dates; or the form of ISO 8601.
_UNTIL = r"(?: (?:[-–—~]|to|bis|until) |[–—])"
_INTERVAL = re.compile(
    rf"^(?:(.*\d:\d\d.*?){_UNTIL}.*\d:\d\d.*|(\d+[-/.]\d+[-/.]\d+){_UNTIL}\d+[-/.]\d+[-/.]\d+"
    r"|(\d{4}-\d\d-\d\d[^/]*)/(?:\d{4}-\d\d-\d\d.*|P\w+))$"
)
_TIGHT_END = re.compile(r"(?<=\d:\d\d)([-~]\d\d?:\d\d(?::\d\d)?)$")
_MONTHS = {
    name: f"m{number:02}"
    for number, names in enumerate(
        [
            "jan",
            "feb",
            "mar,mär,mrz",
            "apr",
            "may,mai",
            "jun",
            "jul",
            "aug",
            "sep",
            "oct,okt",
            "nov",
            "dec,dez",
        ],
        1,
    )
    for name in names.split(",")
}
# The forms of each order of a date's parts, with "m" before a month that was named.
# In a tie the first order is taken.
_ORDERS = {
    "DMY": "%d %m %Y|%d %m %y|%d m%m %Y|%d m%m %y|%d%m%Y|%d%m%y",
    "MDY": "%m %d %Y|%m %d %y|m%m %d %Y|m%m %d %y|%m%d%Y|%m%d%y",
    "YMD": "%Y %m %d|%Y m%m %d|%Y%m%d|%Y %j",
    "yMD": "%y %m %d|%y m%m %d|%y%m%d",
    "YM": "%Y %m|%Y m%m|%y m%m|%Y%m|%m %Y|m%m %Y",
}
_CLEARLY_WORSE = 1.5
# Months and business days are not quite even.
_EVEN_ENOUGH = 0.15
# Seconds since 1970 lie in this range from 1973 to 2128.
_EPOCH_RANGE = (1e8, 5e9)
EPOCH_UNITS_PER_SECOND = (1, 1e3, 1e6, 1e9)
# A spreadsheet's day numbers lie in this range from 1982 to 2064.
_DAY_NUMBERS = (30_000, 60_000)
_STAND_IN_YEAR = 2000


def _split(text: str) -> tuple[str, str]:
    """A stamp's date, and its time of day with any zone."""
    found: Any = _STAMP.fullmatch(text)
    if found[1]:  # The usual form, which may come a million times.
        return found.group(1, 2)
    date, clock, year, *_ = *filter(None, found.groups()), "", "", ""
    return date + year, clock


def _time_of_day(text: str, timezone: Any) -> tuple[float, float]:
    """Seconds from midnight, NaN if it is no time; and the zone's offset, NaN if there is none."""
    if not (found := _TIME_OF_DAY.fullmatch(" ".join(text.split()) or "0")):
        return np.nan, np.nan
    days, hour, minute, second, fraction, half, zone, sign, *shift = found.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half in "pP")
    seconds = (int(days) * 24 + hours) * 3600 + int(minute) * 60 + float(f"{second}.{fraction}")
    if sign != "0":
        return seconds, float(f"{sign}1") * (int(shift[0]) * 3600 + int(shift[1]) * 60)
    offset = abbreviations(timezone).get(zone.upper(), np.nan)
    return np.nan if zone != "0" and np.isnan(offset) else seconds, offset


def _day_number(date: str, order: str) -> float:
    """Days since 1970, or NaN if the text is no date in this order."""
    words = re.findall(r"\d+|[^\W\d_]+", date.lower())
    parts = [word.zfill(2) if word.isdigit() else _MONTHS.get(word[:3]) for word in words]
    text = " ".join(filter(None, parts))
    for form in _ORDERS[order].split("|"):
        with suppress(ValueError):
            day = datetime.strptime(text, form)
            # `strptime` would also take one digit for two.
            if day.strftime(form) == text and 1700 < day.year < 2200:
                return (day - datetime(1970, 1, 1)).days
    return np.nan


def _each(read: Callable, texts: Any, setting: Any) -> np.ndarray:
    """Dates and times of day repeat, so each distinct one is read once."""
    codes, distinct = pd.factorize(texts)
    return np.array([read(text, setting) for text in distinct])[codes]


def _unevenness(seconds: pd.Series) -> float:
    if not len(spacing := np.diff(np.unique(seconds))):
        return 0
    jumps = (abs(np.log(spacing / np.median(spacing))) - _EVEN_ENOUGH).clip(0).sum()
    steps = seconds.diff()
    return jumps + 2 * min((steps < 0).sum(), (steps > 0).sum())


def _days(dates: np.ndarray, seconds: np.ndarray, dayfirst: bool | None) -> pd.Series:
    """In the order that reads the most dates and, of several, makes time run the most evenly."""
    sample, usual = dates[:: len(dates) // 10 + 1], dates[len(dates) // 2]
    ruled_out = {"yMD", "MDY" if dayfirst else "DMY"}
    orders = [
        order
        for order in _ORDERS
        if dayfirst is None or order not in ruled_out or re.search(r"[^\W\d_]{3}", usual)
        if not np.isnan([_day_number(date, order) for date in sample]).all()
    ]
    if not orders and re.fullmatch(r"\w{1,3}\W+\w{1,3}\W?", usual):
        raise Unsettled(
            f"The stamps have no year, as in {usual!r}. Give their form with the option "
            "`time_format`, such as '%d-%m %H:%M:%S'.",
            time_column=False,
        )
    days = pd.DataFrame({own: _each(_day_number, dates, own) for own in orders or ["YMD"]})
    days = days.loc[:, days.count() == days.count().max()]
    costs = days.apply(lambda own: _unevenness((own * DAY + seconds).dropna()))
    first, *rivals = costs.index[costs < costs.min() + _CLEARLY_WORSE]
    rivals = [order for order in rivals if not days[order].equals(days[first])]
    if first == "DMY" and "MDY" in rivals and not re.match(r"\d+\.\d+\.", usual):
        example = dates[np.argmax(days["DMY"] != days["MDY"])]
        raise Unsettled(
            f"Dates such as {example!r} may have the day or the month first. "
            "Settle it with the option `dayfirst`, or the option `time_format`.",
            dayfirst=True,
        )
    if "yMD" in rivals and re.fullmatch(r"[\d\- _]+", usual):
        warn(
            f"Took the year to come last in dates such as {usual!r}. If it comes first, set "
            "the option `time_format`, such as '%y-%m-%d %H:%M'."
        )
    return days[first]


def _by_format(texts: pd.Series, form: str) -> pd.DatetimeIndex:
    if re.search("%[YyGcxsF]", form):
        zoned = "%z" in form.lower()
        return pd.DatetimeIndex(pd.to_datetime(texts, format=form, utc=zoned, errors="coerce"))
    warn(f"The stamps have no year, so they start in {_STAND_IN_YEAR}. Weekdays may be wrong.")
    stamps = _by_format(texts + f" {_STAND_IN_YEAR}", f"{form} %Y")
    years = _STAND_IN_YEAR + (stamps.diff().days < -180).cumsum()
    return _by_format(texts + [f" {year}" for year in years], f"{form} %Y")


def interval_starts(column: pd.Series) -> pd.Series:
    """The first of two stamps in each cell, as in "10:00 - 10:15". Other cells stay."""
    sample = as_text(column.head(200)).dropna()
    if any(map(_INTERVAL.match, sample[:1])):
        return as_text(column).str.replace(_INTERVAL, r"\1\2\3", regex=True)
    # "10:00-11:00" may be a time and its offset, but a zone has only two of those.
    if sample.str.extract(_TIGHT_END)[0].nunique() > 2:
        return as_text(column).str.replace(_TIGHT_END, "", regex=True)
    return column


def is_time_of_day(column: pd.Series) -> bool:
    return as_text(column.head(200)).str.match(CLOCK).astype(float).mean() > 0.5


def seconds_of_day(column: pd.Series) -> np.ndarray:
    return _each(_time_of_day, as_text(interval_starts(column)).fillna("none"), None)[:, 0]


def from_text(column: pd.Series, options: Options) -> pd.Index:
    """Dates with times, or times of day, which become the time since the first midnight."""
    if (known := stamps_of(pd.Index(column))) is not None:
        return known
    column = interval_starts(column)
    if not options.time_format:
        # The quick way, for stamps that can all be read and have one offset or none.
        with suppress(ValueError):
            found = _ISO.fullmatch(str(column.iloc[0]))
            if found and (not found[1] or column.str.endswith(found[1]).all()):
                return pd.DatetimeIndex(pd.to_datetime(column, format="ISO8601"))
        if is_time_of_day(column):
            elapsed = pd.Series(seconds_of_day(column))
            return durations(elapsed + DAY * (elapsed.ffill().diff() < -DAY / 2).cumsum())
    texts = as_text(column).fillna("")
    dates, clocks = np.fromiter(map(_split, texts.tolist()), (object, 2)).T
    seconds, offsets = _each(_time_of_day, clocks, options.timezone).T
    # Most rows decide whether stamps have offsets, and in a tie the first.
    zoned = np.isnan(np.append(offsets, offsets[0])).mean() < 0.5
    if options.time_format:
        stamps = _by_format(texts, options.time_format)
    else:
        seconds[(seconds > DAY) | (np.isnan(offsets) == zoned)] = np.nan
        seconds -= np.nan_to_num(offsets)
        stamps = instants(_days(dates, seconds, options.dayfirst) * DAY + seconds)
        stamps = stamps.tz_localize("UTC" if zoned else None)
    return with_offsets(stamps, offsets) if stamps.tz and not options.timezone else stamps


def _from_digits(column: pd.Series, options: Options) -> pd.Index | None:
    """Whole numbers that are nearly all dates, such as 2024013123 or 310124."""
    usual, width = column.median(), len(f"{column.max():.0f}")
    year_first = re.fullmatch(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:\d\d){0,4}", f"{usual:.0f}")
    # Ten digits are far more often an epoch, and a short count of seconds can look like a date.
    named = re.search("(?i)date|datum|day|stamp", str(column.name))
    short = named and width <= 8 and column.max() > _DAY_NUMBERS[1]
    if not (year_first or short or width in (11, 12, 14) or options.time_format):
        return None
    # A parser of numbers drops the leading zero.
    stamps = from_text(column.map(f"{{:0{width + width % 2}.0f}}".format), options)
    return stamps if options.time_format or are_few(stamps.isna().sum(), len(stamps)) else None


def _are_day_numbers(column: pd.Series) -> bool:
    """By the name, or by decimals that come to whole hours or are endless, unlike seconds'."""
    seconds, name = (column * DAY).round(2), str(column.name).lower()
    endless = any(column != column.round(6)) and not any(seconds % 1)
    hours = name == "time" and any(column % 1) and not any(seconds % 3600)
    return endless or hours or bool(re.search("date|stamp|datum", name))


def from_numbers(column: pd.Series, options: Options, *, epochs: bool = True) -> pd.Index:
    """Epoch times in any unit, day numbers, or digits such as 20240131. Others stay as they are.

    Epoch times are instants, in UTC. They say so only if there is a `timezone` to go to.
    """
    known, usual = column.dropna(), column.median()
    whole = (known % 1 == 0).all()
    if whole and usual > 1e4 and (stamps := _from_digits(column, options)) is not None:
        return stamps
    for per_second in EPOCH_UNITS_PER_SECOND:
        if epochs and _EPOCH_RANGE[0] <= usual / per_second <= _EPOCH_RANGE[1]:
            # A clock that was not yet set writes 0. A count from 0 has many such values.
            seconds = (column / per_second).where(lambda own: own.between(*_EPOCH_RANGE))
            if seconds.count() == len(known) or are_few((known < usual / 2).sum(), len(known)):
                return instants(seconds).tz_localize("UTC" if options.timezone else None)
    if known.between(*_DAY_NUMBERS).all() and _are_day_numbers(known):
        return pd.to_datetime(pd.Index(column), unit="D", origin="1899-12-30").round("10ms")
    return pd.Index(column.astype(np.int64) if whole and not column.hasnans else column)


def readings_of(text: str, timezone: Any) -> dict[str, pd.Timestamp]:
    """One stamp by itself, in each order of day, month and year that it can have."""
    date, clock = _split(text.strip())
    seconds, offset = _time_of_day(clock, timezone)
    zone = None if np.isnan(offset) else as_tzinfo(offset)
    return {
        order: instants([day * DAY + seconds])[0].tz_localize(zone)
        for order in _ORDERS
        if not np.isnan(day := _day_number(date, order)) and seconds <= DAY
    }
