"""Recognising a column of numbers that only tells the time again."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from keras_tsad._reading import roles
from keras_tsad._reading.times import EPOCH_UNITS_PER_SECOND
from keras_tsad._series.zones import DAY

# The names of each field of a stamp, or of its number in another convention.
_FIELDS = {
    "year": r"y(?:ea)?r|yy|yyyy|jahr",
    "quarter": r"quarter|qtr",
    "month": r"month|mon?|mnth|mm|monat",
    "day": r"day(?: of month)?|dd|tag",
    "day_of_year": r"doy|jday|julian(?: day)?|day(?: of year)?",
    "day_of_week": r"week ?day|dow|day(?: of week)?",
    "hour": r"hour(?: of day)?|hr|hh|stunde",
    "minute": r"minute|min|mi|mm",
    "second": r"second|sec|ss",
}
_FEWEST_ROWS = 4


def _is_field(name: Hashable, values: pd.Series, index: pd.DatetimeIndex) -> bool:
    """Whether it is named like a part of the stamps, and changes exactly when that does."""
    for part, names in _FIELDS.items():
        if re.fullmatch(names, roles.words_of(name)):
            pairs = pd.DataFrame({"own": values.to_numpy(), "part": getattr(index, part)})
            if (pairs.nunique() == len(pairs.drop_duplicates())).all():
                return True
    return False


def _seconds(index: pd.Index) -> np.ndarray:
    timed = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return index.as_unit("us").asi8 / 1e6 if timed else index.to_numpy(float)


def _runs_with(values: np.ndarray, seconds: np.ndarray) -> bool:
    """Also if it starts again now and then, as a time of day or an uptime does."""
    order = np.argsort(seconds, kind="stable")
    values, seconds = values[order], seconds[order]
    stride = max(len(values) // 200, 1)
    rises, intervals = np.diff(values[::stride]), np.diff(seconds[::stride])
    if not (intervals > 0).any():
        return False
    rates = rises[intervals > 0] / intervals[intervals > 0]
    usual = np.median(rates)
    return bool(usual > 0 and np.mean(np.abs(rates / usual - 1) < 0.1) > 0.8)


def clock_reason(name: Hashable, values: pd.Series, index: pd.Index | None) -> str:
    """Why these numbers are no sensor beside the `index`; empty if they are one."""
    known = values.notna().to_numpy()
    if index is None or known.sum() < _FEWEST_ROWS:
        return ""
    numbers, seconds = values.to_numpy(float)[known], _seconds(index)[known]
    if isinstance(index, pd.DatetimeIndex):
        if _is_field(name, values, index):
            return "a part of the time"
        scales = [own for own in EPOCH_UNITS_PER_SECOND if abs(numbers[0] / own - seconds[0]) < DAY]
        if scales and np.all(np.abs(numbers / scales[0] - seconds) < DAY):
            return "a second clock"
    return "a second clock" if roles.mentions_time(name) and _runs_with(numbers, seconds) else ""
