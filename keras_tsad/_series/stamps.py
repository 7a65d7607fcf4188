"""Time stamps of every type that users hold: as seconds on two clocks, and in words."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._series.zones import DAY, HOUR, Zone, as_tzinfo, changes_in_any_zone, zone_of

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
# A smaller step back within a repeated hour is more likely a late row than the clock's.
_LEAST_STEP_BACK = HOUR / 2


def stamps_of(index: pd.Index | None) -> pd.DatetimeIndex | pd.TimedeltaIndex | None:
    """An index of times in one of pandas' two plain forms; None for any other index.

    It may hold periods, Arrow's times, or Python's dates. Mixed offsets come out in UTC.
    """
    if index is None or isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind == "m":
        return pd.TimedeltaIndex(index.to_numpy())
    if index.dtype.kind == "M":
        zone = getattr(index.dtype.pyarrow_dtype, "tz", None)
        utc = pd.DatetimeIndex(pd.to_datetime(index.astype(object), utc=True))
        return utc.tz_convert(zone)
    if index.dtype == object and len(index) and isinstance(index[0], datetime.date):
        known = index.dropna()
        if all(isinstance(label, datetime.date) for label in known):
            zones = {str(getattr(label, "tzinfo", None)) for label in known}
            if "None" in zones and len(zones) > 1:
                raise ValueError(
                    "The time index holds stamps with a time zone and stamps without. "
                    "Give them all one, with `tz_localize`."
                )
            return pd.DatetimeIndex(pd.to_datetime(index, utc=len(zones) > 1))
    return None


@dataclass(frozen=True)
class Times:
    """The stamps of some rows.

    Attributes:
        seconds: `(rows, 2)`, since 1970. The first column is a steady clock, which gives the
            intervals. The second is the wall clock, which gives the time of day.
        zoned: Whether the stamps were instants. If not, the steady clock has an origin of its
            own, and only `elapsed` can relate it to that of other rows.
    """

    seconds: np.ndarray
    zoned: bool = False

    def __len__(self) -> int:
        return len(self.seconds)

    def __getitem__(self, rows: slice | np.ndarray) -> Times:
        return Times(self.seconds[rows].copy(), self.zoned)

    @property
    def steady(self) -> np.ndarray:
        return self.seconds[:, 0]

    @property
    def wall(self) -> np.ndarray:
        return self.seconds[:, 1]

    def continued(self, rows: int, step: float) -> Times:
        """The times of that many more rows, a step apart."""
        return Times(self.seconds[-1] + step * np.arange(1, rows + 1)[:, None], self.zoned)

    def to_json(self) -> dict[str, Any]:
        return {"seconds": self.seconds.tolist(), "zoned": self.zoned}

    @classmethod
    def from_json(cls, saved: dict[str, Any] | None) -> Times | None:
        return saved and cls(np.array(saved["seconds"], float).reshape(-1, 2), saved["zoned"])  # type: ignore[return-value]


def in_seconds(index: pd.Index) -> np.ndarray:
    """Since 1970, if it has dates. Numbers are taken to be seconds."""
    if index.dtype.kind not in "mM":
        return index.to_numpy(float)
    return np.asarray(index.asi8 / _PER_SECOND[index.unit])


def durations(seconds: Any) -> pd.TimedeltaIndex:
    """To the microsecond. NaN becomes NaT."""
    return pd.TimedeltaIndex(np.round(np.asarray(seconds) * 1e6).astype("timedelta64[us]"))


def instants(seconds: Any) -> pd.DatetimeIndex:
    """So long after 1970 began, without a zone."""
    return durations(seconds) + np.datetime64(0, "us")


def _intervals_on_the_wall(wall: np.ndarray, step: float | None) -> np.ndarray:
    """Between stamps without a zone, less the hour of any clock change that they show.

    That is a step back within an hour that some zone repeats, or one step and an hour across
    an hour that some zone skips.
    """
    intervals = np.diff(wall)
    if step is None:
        step = float(np.median(intervals[intervals > 0])) if np.any(intervals > 0) else 0.0
    for at in np.flatnonzero(
        (intervals <= -_LEAST_STEP_BACK) | ((intervals == 0) & (step == HOUR))
    ):
        changes = changes_in_any_zone(wall[at]) & changes_in_any_zone(wall[at + 1])
        fitting = [change for change in changes if change < intervals[at]]
        # A few small zones change by another amount on the same night as large ones.
        intervals[at] -= -HOUR if -HOUR in fitting else max(fitting, default=0)
    for at in np.flatnonzero((np.abs(intervals - HOUR - step) < step / 2) & (step <= HOUR)):
        # Zones change on the hour, and skip from there.
        skipped = (wall[at] // HOUR + 1) * HOUR
        if skipped + HOUR <= wall[at + 1] and HOUR in changes_in_any_zone(skipped):
            intervals[at] -= HOUR
    return intervals


def times_of(
    index: pd.Index | None, zone: Zone | None = None, step: float | None = None
) -> Times | None:
    """None if the index holds no times.

    Args:
        zone: Whose wall clock instants are read on; their own if left out.
        step: The usual interval, if it is known from other rows.
    """
    if (stamps := stamps_of(index)) is None:
        return None
    steady = wall = in_seconds(stamps)
    if zoned := getattr(stamps, "tz", None) is not None:
        local = stamps if zone is None else stamps.tz_convert(as_tzinfo(zone))
        wall = in_seconds(local.tz_localize(None))
        if zone and not isinstance(zone, str):
            # Rows of one season show only an offset. An hour from it is the other season's.
            own = in_seconds(stamps.tz_localize(None))
            wall = np.where((np.round(np.abs(own - wall)) == HOUR) & (own != steady), own, wall)
    elif isinstance(stamps, pd.DatetimeIndex) and len(stamps) > 1:
        changes = np.round(_intervals_on_the_wall(wall, step) - np.diff(wall))
        steady = wall + np.append(0, np.cumsum(changes))
    return Times(np.column_stack([steady, wall]), zoned)


def elapsed(earlier: Times, later: Times, step: float | None = None) -> float:
    """The seconds from the last of some rows to the first of others.

    Unless both are instants, the two are taken to be on the same wall clock.
    """
    if earlier.zoned and later.zoned:
        return float(later.steady[0] - earlier.steady[-1])
    # With no step known, 0 rules out the clock changes that only a step can show.
    walls = np.array([earlier.wall[-1], later.wall[0]])
    return float(_intervals_on_the_wall(walls, step or 0.0)[0])


def as_index(seconds: np.ndarray, zone: Zone | None, dated: bool = True) -> pd.Index:
    """The inverse of `times_of`, to the microsecond."""
    if zone is None:
        return instants(seconds[:, 1]) if dated else durations(seconds[:, 1])
    return instants(seconds[:, 0]).tz_localize("UTC").tz_convert(as_tzinfo(zone))


def duration_text(seconds: float) -> str:
    return str(pd.Timedelta(seconds=round(seconds, 6))).removeprefix("0 days ")


def label_to_json(label: Hashable) -> Any:
    """A row's label, which may be a stamp, as JSON can hold it."""
    if isinstance(label, pd.Timestamp):
        zone = zone_of(label)
        return {"timestamp": label.isoformat(), "zone": zone if isinstance(zone, str) else None}
    if isinstance(label, pd.Timedelta):
        return {"timedelta": label.isoformat()}
    if isinstance(label, pd.Period):
        return {"period": label.ordinal, "frequency": label.freqstr}
    label = label.item() if isinstance(label, np.number) else label
    return label if label is None or isinstance(label, int | float) else str(label)


def label_from_json(label: Any) -> Any:
    if not isinstance(label, dict):
        return label
    if "timestamp" in label:
        stamp = pd.Timestamp(label["timestamp"])
        return stamp.tz_convert(label["zone"]) if label["zone"] else stamp
    if "timedelta" in label:
        return pd.Timedelta(label["timedelta"])
    return pd.Period(ordinal=label["period"], freq=label["frequency"])


def duration_in_words(duration: pd.Timedelta | int) -> str:
    """Such as "1 h 15 min": its two largest units."""
    if not isinstance(duration, pd.Timedelta):
        return "1 row" if duration == 1 else f"{duration:,} rows"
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
    first = f"{days[0]} {clocks[0]}"
    last = clocks[1] if days[0] == days[1] else f"{days[1]} {clocks[1]}"
    text = first if start == end else f"{first} to {last}"
    return " ".join(f"{text} {end.tzname() or ''}".split())
