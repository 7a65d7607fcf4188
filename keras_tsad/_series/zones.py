"""Time zones and their clock changes. Wall times are seconds from 1970-01-01 00:00 on a clock."""

from __future__ import annotations

import os
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from typing import TypeAlias
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from keras_tsad._messages import warn

# As JSON can hold it: a name such as "Europe/Paris", or a fixed offset in seconds.
Zone: TypeAlias = str | float
HOUR = 3600.0
DAY = 86_400.0
_EPOCH = datetime(1970, 1, 1)
# Clocks are changed between these hours of the local night.
_NIGHT_STARTS = 22
_NIGHT_ENDS = 4
# The years that a table of a zone's changes covers, and in which any zone's are looked for.
_FIRST_YEAR = 1970
_LAST_YEAR = 2100
# Many zones keep the same time, or share an abbreviation. These are taken first.
_WELL_KNOWN = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "Europe/Lisbon"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
    *("Australia/Sydney", "Asia/Tokyo"),
)


@cache
def _known_zones() -> dict[str, ZoneInfo]:
    # "localtime" and its like mean another zone on another machine.
    return {name: ZoneInfo(name) for name in sorted(available_timezones()) if name[0].isupper()}


def _zone_showing(instants: Sequence[datetime], offsets: Sequence[timedelta]) -> str | None:
    """The name of one whose clocks have these offsets at these instants."""
    for name in (*_WELL_KNOWN, *_known_zones()):
        pairs = zip(instants, offsets, strict=True)
        if all(at.astimezone(_known_zones()[name]).utcoffset() == own for at, own in pairs):
            return name
    return None


def with_offsets(instants: pd.DatetimeIndex, offsets: np.ndarray) -> pd.DatetimeIndex:
    """In a zone that shows each instant at its offset, in seconds, so that local time is kept."""
    known = pd.Series(offsets, instants)[instants.notna()].dropna().sort_index()
    if known.nunique() <= 1:
        return instants.tz_convert(as_tzinfo(known.iloc[0] if len(known) else 0))
    # The rows on both sides of each change, and some from all over.
    telling = known.diff().ne(0) | known.diff(-1).ne(0)
    telling.iloc[:: len(known) // 100 + 1] = True
    shown = known[telling]
    if name := _zone_showing(shown.index, [timedelta(seconds=offset) for offset in shown]):
        return instants.tz_convert(name)
    warn(
        "The offsets of the time stamps change as no time zone's do, so they are given in UTC. "
        "To have local time, set the option `timezone`."
    )
    return instants


@cache
def abbreviations(zone: Zone | None) -> dict[str, float]:
    """The offsets of well-known ones, and of the zone's own: CST is Chicago's, or Shanghai's."""
    seasons = pd.to_datetime(["2026-01-15", "2026-07-15"], utc=True)
    names = [*_WELL_KNOWN, zone] if isinstance(zone, str) else _WELL_KNOWN
    stamps = [stamp for name in names for stamp in in_zone(seasons, name)]
    found = {stamp.tzname().upper(): stamp.utcoffset().total_seconds() for stamp in stamps}
    return {"Z": 0, "UTC": 0, "MEZ": HOUR, "MESZ": 2 * HOUR} | found


def _name_by_rules(zone: tzinfo, year: int) -> Zone:
    """For a zone without a name, such as dateutil's `tzlocal`: one that keeps the same time."""
    noons = [datetime(year - 1, 1, 1, 12, tzinfo=UTC) + timedelta(days=n) for n in range(3 * 365)]
    offsets = [noon.astimezone(zone).utcoffset() or timedelta(0) for noon in noons]
    if len(set(offsets)) > 1:
        if name := _zone_showing(noons, offsets):
            return name
        warn(
            f"The time zone {zone!r} is like none in the tz database, so its clock changes are "
            "ignored. Convert the rows to a named zone with `tz_convert`."
        )
    return offsets[len(offsets) // 2].total_seconds()


def zone_of(stamps: pd.Index | pd.Timestamp | None) -> Zone | None:
    """The zone of some stamps, in a form that means the same on every machine."""
    if (zone := getattr(stamps, "tz", None)) is None:
        return None
    if isinstance(zone, timezone):
        return zone.utcoffset(None).total_seconds()
    # Those of zoneinfo, pytz and dateutil, whose file may be the link /etc/localtime.
    file = getattr(zone, "_filename", None)
    names = [getattr(zone, "key", None), getattr(zone, "zone", None)]
    names += (
        [path.rpartition("zoneinfo/")[2] for path in (file, os.path.realpath(file))] if file else []
    )
    for name in names:
        if name in _known_zones():
            return str(name)
    return _name_by_rules(zone, int(np.max(stamps.year)))  # type: ignore[union-attr]


def as_tzinfo(zone: Zone) -> str | tzinfo:
    """What pandas takes for it."""
    return zone if isinstance(zone, str) else timezone(timedelta(seconds=zone))


@lru_cache(maxsize=4096)
def _changes_at(wall: float) -> frozenset[float]:
    first = _EPOCH + timedelta(seconds=wall)
    offsets = [
        (z.utcoffset(first), z.utcoffset(first.replace(fold=1))) for z in _known_zones().values()
    ]
    return frozenset(
        (b - a).total_seconds() for a, b in offsets if a is not None and b is not None and a != b
    )


def changes_in_any_zone(wall: float) -> frozenset[float]:
    """The seconds by which any zone's clocks skip this wall time; negative if they repeat it."""
    in_range = 0 <= wall < (_LAST_YEAR - _FIRST_YEAR) * 365 * DAY
    if not in_range or _NIGHT_ENDS <= wall % DAY // HOUR < _NIGHT_STARTS:
        return frozenset()
    return _changes_at(wall // 60 * 60)


def clock_changes(zone: Zone | None) -> tuple[np.ndarray, np.ndarray]:
    """The wall time at which each of a zone's changes is made, and the seconds that it adds."""
    if not isinstance(zone, str):
        return np.empty(0), np.empty(0)

    def offsets(instants: np.ndarray) -> np.ndarray:
        stamps = pd.to_datetime(instants, unit="s", utc=True).tz_convert(zone).tz_localize(None)
        return stamps.as_unit("s").asi8 - instants

    days = np.arange((_LAST_YEAR - _FIRST_YEAR) * 365) * int(DAY)
    quarters = days[:-1][np.diff(offsets(days)) != 0, None] + np.arange(0, int(DAY) + 1, 900)
    found = offsets(quarters.ravel()).reshape(quarters.shape)
    day, last = np.nonzero(np.diff(found))
    moments = quarters[day, last + 1] + found[day, last]
    return moments.astype(float), (found[day, last + 1] - found[day, last]).astype(float)


def _second_pass(walls: np.ndarray) -> np.ndarray | None:
    """Which stamps of one repeated hour come after the change; None if their order cannot say."""
    if len(back := np.flatnonzero(walls[1:] < walls[:-1])) == 1:
        return np.arange(len(walls)) > back[0]
    in_pairs = not len(back) and np.all(np.unique(walls, return_counts=True)[1] == 2)
    return np.arange(len(walls)) % 2 == 1 if in_pairs else None


def _localized(index: pd.DatetimeIndex, zone: str, series: np.ndarray) -> pd.DatetimeIndex:
    once = index.tz_localize(zone, ambiguous="NaT", nonexistent="raise")
    repeated, second = np.flatnonzero(once.isna()), np.zeros(len(index), bool)
    if not len(repeated):
        return once
    repeated = repeated[::-1] if index[0] > index[-1] else repeated
    walls, nights = index.asi8, index[repeated].normalize()
    for night in nights.unique():
        rows = repeated[nights == night]
        # Where all the series step back together, that also places one that reports seldom.
        together = _second_pass(walls[rows]) if np.any(np.diff(walls[rows]) < 0) else None
        for own in [series[rows] == one for one in np.unique(series[rows])]:
            found = _second_pass(walls[rows[own]])
            if found is None and together is None:
                raise ValueError(f"{index[rows[own][0]]} comes twice there, and may be either.")
            second[rows[own]] = together[own] if found is None else found  # type: ignore[index]
    earlier, later = (index.tz_localize(zone, np.full(len(index), dst)) for dst in (True, False))
    # Ireland calls its winter the daylight-saving time.
    return earlier.where(second == (earlier > later), later)


def in_zone(index: pd.Index, zone: str | None, series: np.ndarray | None = None) -> pd.Index:
    """Instants as that zone's clocks show them, or wall times as that zone's.

    The order of the rows settles the hour that a clock change repeats. In a long table, `series`
    numbers the sensor of each row.
    """
    if not zone or not isinstance(index, pd.DatetimeIndex):
        return index
    try:
        if index.tz is not None:
            return index.tz_convert(zone)
        return _localized(index, zone, np.zeros(len(index)) if series is None else series)
    except Exception as error:
        # Before pandas 3, a clock change raises pytz's own errors, which share no base with ours.
        if not isinstance(error, KeyError | ValueError) and "pytz" not in type(error).__module__:
            raise
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(
            f"Its times do not fit `timezone` {zone!r}: {cause.rstrip('.')}. "
            "Name the zone that the times were written in, or leave the option out."
        ) from None
