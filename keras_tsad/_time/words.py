"""Durations and stamps, as people say them."""

from __future__ import annotations

import re
from collections.abc import Hashable

import pandas as pd

from keras_tsad._time.zones import DAY


def duration_in_words(duration: pd.Timedelta | int) -> str:
    """Such as "1 h 15 min": its two largest units."""
    if not isinstance(duration, pd.Timedelta):
        return f"{duration:,} row{'s' * (duration != 1)}"
    if duration.total_seconds() < 60:
        return f"{duration.total_seconds():.3g} s"
    parts = list(zip(duration.components, ("d", "h", "min", "s"), strict=False))
    first = next(at for at, (count, _) in enumerate(parts) if count)
    return " ".join(f"{count} {unit}" for count, unit in parts[first : first + 2] if count)


def _time_of_day(stamp: pd.Timestamp, step: float) -> str:
    """With no more digits than rows this far apart need."""
    if step >= DAY and stamp == stamp.normalize():
        return ""
    if step >= 59:
        return f"{stamp.tz_localize(None).round('s'):%H:%M}"
    return f"{stamp:%H:%M:%S}" if step >= 1 else f"{stamp:%H:%M:%S.%f}"[:-3]


def span_in_words(start: Hashable, end: Hashable, step: float | None) -> str:
    """On the stamps' own wall clock. Labels that are no dates are given as they are.

    >>> span_in_words(pd.Timestamp("2025-05-01 09:00"), pd.Timestamp("2025-05-01 11:30"), 60)
    'Thu 1 May 2025 09:00 to 11:30'
    """
    if not (isinstance(start, pd.Timestamp) and isinstance(end, pd.Timestamp)):
        text = str(start) if start == end else f"{start} to {end}"
        return re.sub(r"\b0 days ", "", text)
    days = [f"{own:%a} {own.day} {own:%b %Y}" for own in (start, end)]
    clocks = [_time_of_day(own, step or 0) for own in (start, end)]
    first, last = f"{days[0]} {clocks[0]}", f"{days[1] * (days[0] != days[1])} {clocks[1]}"
    text = first if start == end else f"{first} to {last}"
    return " ".join(f"{text} {end.tzname() or ''}".split())
