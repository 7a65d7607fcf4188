"""Dates, as the days since 1970-01-01: the kinds that recur each month, and holidays."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from keras_tsad import _arguments
from keras_tsad._series.sampling import Timing

# A region's code, or dates in ISO form.
Holidays: TypeAlias = str | Sequence[str]

_WEEKDAY_OF_EPOCH = 3
_SATURDAY = 5

# A country's holidays are listed for this many years on either side of the training rows' last.
_YEARS = 30


def weekday(dates: np.ndarray) -> np.ndarray:
    """0 for Monday."""
    return (dates + _WEEKDAY_OF_EPOCH) % 7


def _months(dates: np.ndarray) -> np.ndarray:
    return dates.astype("datetime64[D]").astype("datetime64[M]")


def day_of_month(dates: np.ndarray) -> np.ndarray:
    """From 1."""
    return dates - _months(dates).astype("datetime64[D]").astype(int) + 1


def recurring_days(first: int, count: int) -> dict[str, np.ndarray]:
    """Masks of `count` dates from `first` on, by the names that `summary()` gives them."""
    dates = np.arange(first, first + count)
    months, day, week = _months(dates), day_of_month(dates), weekday(dates)
    left = (months + 1).astype("datetime64[D]").astype(int) - dates - 1
    in_quarter, working = months.astype(int) % 3, week < _SATURDAY
    last_working = working & ((left == 0) | ((week == _SATURDAY - 1) & (left <= 2)))
    first_working = working & ((day == 1) | ((week == 0) & (day <= 3)))
    return {
        "month ends": left == 0,
        "last working days of months": last_working,
        "first working days of months": first_working,
        "quarter ends": (left == 0) & (in_quarter == 2),
        "last working days of quarters": last_working & (in_quarter == 2),
        "quarter starts": (day == 1) & (in_quarter == 0),
        **{f"{n} day(s) before month ends": left == n for n in range(1, 5)},
        **{f"day {n} of the month": day == n for n in range(1, 31)},
        "weekends": ~working,
    }


def _date_text(value: Any) -> str:
    try:
        # pandas would read a number as nanoseconds.
        stamp = pd.NaT if isinstance(value, numbers.Number) else pd.Timestamp(value)
    except (TypeError, ValueError):
        stamp = pd.NaT
    if pd.isna(stamp):
        raise ValueError(f'`holidays` holds {value!r}, which is no date. Write it as "2025-12-24".')
    return stamp.date().isoformat()


def _of_region(code: str, years: range) -> list[str]:
    package = _arguments.optional("holidays", "holidays", f"`holidays={code!r}`")
    country, _, region = code.partition("-")
    try:
        found = package.country_holidays(country.upper(), region.upper() or None, years)
    except NotImplementedError:
        regions = package.list_supported_countries().get(country.upper())
        known = f" The regions of {country} are {', '.join(regions)}." if regions else ""
        raise ValueError(
            f'`holidays` must be a country or region by its ISO code, such as "US" or "DE-BY", '
            f"or a list of dates. Received: holidays={code!r}.{known}"
        ) from None
    return [date.isoformat() for date in found]


def checked_holidays(holidays: Any) -> Holidays:
    if isinstance(holidays, str) and holidays[:1].isalpha():
        return holidays
    return tuple(sorted(set(map(_date_text, _arguments.as_list(holidays)))))


def listed_holidays(holidays: Holidays, timing: Timing | None) -> tuple[np.ndarray, str | None]:
    """Their days since 1970, and the last date for which they are known: a year's last."""
    if not holidays:
        return np.empty(0, int), None
    if timing is None or not timing.dated:
        raise ValueError("`holidays` needs rows with dates. Pass `x` with a DatetimeIndex.")
    if isinstance(holidays, str):
        year = pd.Timestamp(timing.start + timing.span, unit="s").year
        holidays = _of_region(holidays, range(year - _YEARS, year + _YEARS + 1))
    return np.array(holidays, "datetime64[D]").astype(int), f"{max(holidays)[:4]}-12-31"
