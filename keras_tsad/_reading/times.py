"""Reading time stamps."""

from __future__ import annotations

import re
import warnings

import numpy as np
import pandas as pd

from keras_tsad._reading.cells import CLOCK, as_text

_OFFSET = re.compile(r":\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$")
_YEAR_LAST = r"^(\d\d?)([-/.])(\d\d?)[-/.]\d\d"
_ZONE_HOURS = {"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "PST": -8, "PDT": -7}
# Seconds since 1970 lie in this range from 1973 to 2128.
_EPOCH_RANGE = (1e8, 5e9)
_DIGIT_FORMATS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def _day_comes_first(text: pd.Series) -> bool:
    parts = text.str.extract(_YEAR_LAST).dropna()
    if parts.empty:
        return False
    first, second = parts[0].astype(int), parts[2].astype(int)
    if (first > 12).any() or (parts[1] == ".").all():
        return True
    if (second > 12).any() or (first == second).all():
        return False
    raise ValueError(
        f"Dates such as {text[(first != second).idxmax()]!r} in column {text.name!r} may have the "
        "day or the month first. Settle it with the option `dayfirst`."
    )


def _parse(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    for zone, hours in _ZONE_HOURS.items():
        text = text.str.replace(f" {zone}", f"{hours:+03d}:00", regex=False)
    text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    utc = bool(_OFFSET.search(text.iloc[0]))
    year_last = bool(re.match(_YEAR_LAST, text.iloc[0]))
    if year_last and dayfirst is None:
        dayfirst = _day_comes_first(text)
    day_first = bool(year_last and dayfirst)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        # From the quick and strict to the slow and lenient.
        for style in ("ISO8601", None, "mixed")[year_last:]:
            times = pd.to_datetime(text, format=style, dayfirst=day_first, utc=utc, errors="coerce")
            if times.notna().all():
                break
    if year_last:
        # pandas quietly swaps day and month where only that makes a date.
        days = pd.to_numeric(text.str.extract(_YEAR_LAST)[0 if day_first else 2])
        months = pd.to_numeric(text.str.extract(_YEAR_LAST)[2 if day_first else 0])
        times = times.mask(((months > 12) & (days <= 12)).fillna(False))
    return times


def _refuse_gaps(column: pd.Series, unread: pd.Series) -> None:
    if unread.any():
        row = int(np.argmax(unread))
        cell = "no time stamp" if pd.isna(column.iloc[row]) else repr(column.iloc[row])
        raise ValueError(
            f"The time column {column.name!r} has {cell} in data row {row + 1}. Correct that row, "
            "or set the option `time_column` or `dayfirst`."
        )


def from_text(column: pd.Series, dayfirst: bool | None) -> pd.Index:
    """Dates with times, or times of day. Stamps with offsets come out in UTC."""
    _refuse_gaps(column, as_text(column).isna() if column.dtype.kind == "O" else column.isna())
    if column.dtype.kind in "mM":
        return pd.Index(column)
    text = as_text(column)
    if not CLOCK.match(text.iloc[0].lower()):
        times = _parse(text, dayfirst)
        _refuse_gaps(column, times.isna())
        return pd.Index(times)
    times = _parse("2000-01-01 " + text, None)
    _refuse_gaps(column, times.isna())
    midnights = (times.diff() < pd.Timedelta(hours=-12)).cumsum()
    return pd.Index(times - pd.Timestamp("2000-01-01") + pd.to_timedelta(midnights, unit="D"))


def from_numbers(column: pd.Series) -> pd.Index:
    """Epoch times in any unit, or digits such as 20240131; other numbers stay as they are."""
    _refuse_gaps(column, column.isna())
    low, high, whole = column.min(), column.max(), bool((column % 1 == 0).all())
    digits = str(int(low))
    if whole and len(digits) in _DIGIT_FORMATS and digits[:2] in ("19", "20"):
        text = column.astype(np.int64).astype(str)
        times = pd.to_datetime(text, format=_DIGIT_FORMATS[len(digits)], errors="coerce")
        if times.notna().all():
            return pd.Index(times)
    for per_second in (1, 1e3, 1e6, 1e9):
        if _EPOCH_RANGE[0] <= low / per_second and high / per_second <= _EPOCH_RANGE[1]:
            micros = (column * (1e6 / per_second)).round().astype(np.int64)
            return pd.Index(pd.to_datetime(micros, unit="us"))
    # A spreadsheet's day numbers, which lie in this range from 1982 to 2064.
    if re.search("date|stamp", str(column.name).lower()) and low > 30_000 and high < 60_000:
        return pd.Index(pd.to_datetime(column, unit="D", origin="1899-12-30").dt.round("10ms"))
    return pd.Index(column.astype(np.int64) if whole else column)


def in_zone(index: pd.DatetimeIndex, timezone: str) -> pd.DatetimeIndex:
    try:
        return index.tz_convert(timezone) if index.tz else index.tz_localize(timezone, "infer")
    except Exception as error:
        # Before pandas 3, a clock change raises pytz's own errors, which share no base with ours.
        if not isinstance(error, KeyError | ValueError) and "pytz" not in type(error).__module__:
            raise
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"Its times do not fit `timezone` {timezone!r}: {cause}") from None
