"""Dates, as the days since 1970-01-01, and the kinds of day that recur each month."""

from __future__ import annotations

import numpy as np

_WEEKDAY_OF_EPOCH = 3
_SATURDAY = 5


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
