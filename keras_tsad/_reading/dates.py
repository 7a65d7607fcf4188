"""Settling one reading of a column's dates: that under which time runs evenly."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence

import numpy as np

from keras_tsad._messages import warn
from keras_tsad._reading.refusals import Unsettled

_MONTH_NAMES = "jan feb mar,mär,mrz apr may,mai jun jul aug sep oct,okt nov dec,dez"
_MONTHS = {
    name: number
    for number, names in enumerate(_MONTH_NAMES.split(), start=1)
    for name in names.split(",")
}
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_LAST_YEAR_OF_THIS_CENTURY = 68
_RUN_TOGETHER = {
    8: {"YMD": (4, 6), "DMY": (2, 4), "MDY": (2, 4)},
    6: dict.fromkeys(("DMY", "MDY", "YMD"), (2, 4)),
}
# By their number of parts. In a tie, a short year is taken to come last.
_ORDERS = {3: ("DMY", "MDY", "YMD"), 2: ("YM", "MY", "YJ")}
_CLEARLY_WORSE = 1.5
# Months and business days are not quite even.
_EVEN_ENOUGH = 0.15


class UnreadDate(Exception):
    """Its argument says of each date whether it does not fit the best reading."""


def _parts(text: str, order: str) -> list[str]:
    words = re.findall(r"\d+|[^\W\d_]+", text.lower())
    parts = [word for word in words if word.isdigit() or word[:3] in _MONTHS]
    if len(parts) == 1 and (cuts := _RUN_TOGETHER.get(len(parts[0]), {}).get(order)):
        return [parts[0][: cuts[0]], parts[0][cuts[0] : cuts[1]], parts[0][cuts[1] :]]
    return parts


def day_number(text: str, order: str) -> float:
    """Days since 1970, or NaN if the text is no date in this order. J is the day of the year."""
    if len(parts := _parts(text, order)) != len(order):
        return np.nan
    found = dict(zip(order, parts, strict=True))
    year, month, day = found["Y"], found.get("M", "1"), found.get("D", "1")
    short = len(year) == 2 and (len(order) == 3 or not month.isdigit()) and order != "MY"
    if not (len(year) == 4 or short) or len(day) > 2 or len(found.get("J", "001")) != 3:
        return np.nan
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) <= _LAST_YEAR_OF_THIS_CENTURY else 1900
        date = datetime.date(century + int(year), _MONTHS.get(month[:3]) or int(month), int(day))
        days = date.toordinal() - _EPOCH + int(found.get("J", 1)) - 1
    except ValueError:
        return np.nan
    return days if 1700 < date.year < 2200 else np.nan


def orders_for(text: str, dayfirst: bool | None) -> list[str]:
    """Those that might fit a date written like this."""
    orders = _ORDERS.get(len(_parts(text, "DMY")), ())
    numeric = not re.search(r"[^\W\d_]{3}", text) or not any(
        w[:3] in _MONTHS for w in re.findall(r"[^\W\d_]+", text.lower())
    )
    if dayfirst is None or len(orders) != 3 or not numeric or orders[0] != "DMY":
        return list(orders)
    long_year_first = not np.isnan(day_number(text, "YMD")) and len(_parts(text, "YMD")[0]) == 4
    return ["DMY" if dayfirst else "MDY", *["YMD"] * long_year_first]


def _unevenness(seconds: np.ndarray) -> float:
    steps = np.diff(seconds)
    steps = steps[steps != 0]
    spacing = np.diff(np.unique(seconds))
    if not len(spacing):
        return 0.0
    jumps = np.maximum(np.abs(np.log(spacing / np.median(spacing))) - _EVEN_ENOUGH, 0).sum()
    return float(jumps + 2 * min(np.sum(steps < 0), np.sum(steps > 0)))


def settle(
    dates: Sequence[str],
    codes: np.ndarray,
    seconds: np.ndarray,
    dayfirst: bool | None,
    name: object,
) -> np.ndarray:
    """The day number of each distinct date. Row n has `dates[codes[n]]` and `seconds[n]`."""
    usual = dates[codes[len(codes) // 2]] if not orders_for(dates[0], None) else dates[0]
    readings = {
        order: np.array([day_number(text, order) for text in dates])
        for order in orders_for(usual, dayfirst)
    }
    whole = {order: days for order, days in readings.items() if not np.isnan(days).any()}
    if not whole:
        if len(_parts(dates[0], "DMY")) == 2 and all(
            np.isnan(days[0]) for days in readings.values()
        ):
            raise Unsettled(
                f"The stamps in column {name!r}, such as {dates[0]!r}, have no year. Give their "
                "form with the option `time_format`, such as '%d-%m %H:%M:%S'.",
                time_column=False,
            )
        best = min(
            readings.values(),
            key=lambda days: np.isnan(days[codes]).sum(),
            default=np.full(len(dates), np.nan),
        )
        raise UnreadDate(np.isnan(best))
    costs = {
        order: _unevenness(days[codes] * 86_400 + seconds) if len(whole) > 1 else 0
        for order, days in whole.items()
    }
    first, *rivals = (
        order for order in whole if costs[order] < min(costs.values()) + _CLEARLY_WORSE
    )
    rivals = [order for order in rivals if not np.array_equal(whole[order], whole[first])]
    if first == "DMY" and "MDY" in rivals and not re.match(r"\d+\.\d+\.", dates[0]):
        example = dates[int(np.argmax(whole["DMY"] != whole["MDY"]))]
        raise Unsettled(
            f"Dates such as {example!r} in column {name!r} may have the day or the month first. "
            "Settle it with the option `dayfirst`, or the option `time_format`.",
            dayfirst=True,
        )
    if "YMD" in rivals and re.fullmatch(r"[\d\- _]+", dates[0]):
        warn(
            f"Took the year to come last in dates such as {dates[0]!r}. If it comes first, set "
            "the option `time_format`, such as '%y-%m-%d %H:%M'."
        )
    return whole[first]
