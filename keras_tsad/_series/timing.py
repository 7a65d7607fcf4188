"""What time stamps say: the step, the gaps, and the time of day, week and year."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from typing import Any

import numpy as np
import pandas as pd

DAY = 86_400.0
WEEK, YEAR = 7 * DAY, 365.2425 * DAY
CYCLES = {"day": DAY, "week": WEEK, "year": YEAR}
# The channels of a clock. After these comes the part of each cycle that has passed.
AGE, INTERVAL, ELAPSED = range(3)
CLOCK_WIDTH = 3 + len(CYCLES)

_FIRST_MONDAY = 4 * DAY
_MOST_BRIDGED_STEPS = 3
_USEFUL_RUN = 256
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def _seconds(index: Any) -> np.ndarray:
    return np.asarray(index.asi8 / _PER_SECOND[index.unit])


def zone_of(index: pd.Index | None) -> str | float | None:
    """An index's time zone as JSON can hold it: its name, or its offset in seconds."""
    if (zone := getattr(index, "tz", None)) is None:
        return None
    for name in (getattr(zone, attribute, None) for attribute in ("key", "zone", "_filename")):
        if isinstance(name, str):
            return name.rpartition("zoneinfo/")[2]
    return float(index[0].utcoffset().total_seconds())  # type: ignore[index]


def _as_zone(zone: str | float) -> str | tzinfo:
    return zone if isinstance(zone, str) else timezone(timedelta(seconds=zone))


def times_of(index: pd.Index | None, zone: str | float | None = None) -> np.ndarray | None:
    """`(rows, 2)` seconds since 1970: on a steady clock, and on the wall clock of `zone`."""
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return None
    steady = wall = _seconds(index)
    if getattr(index, "tz", None) is not None:
        local = index if zone is None else index.tz_convert(_as_zone(zone))
        wall = _seconds(local.tz_localize(None))
    return np.column_stack([steady, wall])


def _tolerance(intervals: np.ndarray, least: float) -> float:
    """The least that leaves most rows in runs long enough to learn from."""
    useful = min(_USEFUL_RUN, len(intervals) // 4)
    longer = np.unique(intervals[intervals > least])
    tried = np.quantile(longer, np.linspace(0, 1, 9), method="higher") * 1.25 if len(longer) else []
    for tolerance in (least, *tried):
        breaks = np.flatnonzero(intervals > tolerance)
        lengths = np.diff(breaks, prepend=-1, append=len(intervals))
        if lengths[lengths >= useful].sum() > len(intervals) / 2:
            break
    return float(tolerance)


@dataclass(frozen=True)
class Timing:
    """How a series is sampled. All are in seconds.

    Attributes:
        step: The usual interval between rows.
        regular: Whether most intervals are near it.
        gap: A longer interval means that rows are absent.
        tolerance: A longer one starts a new run. It is above `gap` where gaps are the habit.
        phase: Where the stamps lie within a step.
        start: The first stamp, on the wall clock.
        span: From there to the last.
        dated: Whether the stamps are dates, not durations.
        zone: The time zone of the wall clock.
    """

    step: float
    regular: bool
    gap: float
    tolerance: float
    phase: float
    start: float
    span: float
    dated: bool = True
    zone: str | float | None = None

    @classmethod
    def of(cls, runs: list[np.ndarray], index: pd.Index | None) -> Timing | None:
        """From each run's `times_of`, and the index of one. None if time never advances."""
        intervals = np.concatenate([np.diff(times[:, 0]) for times in runs])
        if not len(forward := intervals[intervals > 0]):
            return None
        step = float(np.median(forward))
        near = np.abs(forward / step - 1) < 0.5
        # Jitter moves stamps about a grid, so that the next interval makes up for it.
        whole = np.abs(forward / step - np.maximum(np.round(forward / step), 1)) < 0.25
        if regular := bool(near.mean() > 0.9 or whole.mean() > 0.8):
            mean = float(forward[near].mean()) if near.any() else step
            step = step if np.mean(forward == step) > 0.5 else mean
            jitter = float(np.quantile(np.abs(forward[near] - step), 0.9)) if near.any() else 0.0
            gap = step + max(step / 2, 2 * jitter)
        else:
            gap = 4 * float(np.quantile(forward, 0.95))
        least = max(gap, (_MOST_BRIDGED_STEPS + 0.5) * step)
        wall = np.concatenate([times[:, 1] for times in runs])
        width = YEAR / 12 if abs(step * 12 / YEAR - 1) < 0.1 else step
        turn = np.angle(np.exp(2j * np.pi * (wall % width) / width).mean()) / (2 * np.pi)
        phase = float((turn + 0.25) % 1 - 0.25) * width if regular else 0.0
        start, dated = float(wall.min()), not isinstance(index, pd.TimedeltaIndex)
        span, tolerance = max(float(wall.max()) - start, step), _tolerance(intervals, least)
        return cls(step, regular, gap, tolerance, phase, start, span, dated, zone_of(index))

    def advances(self, intervals: np.ndarray) -> np.ndarray:
        """The steps that each interval counts as: more to bridge a few absent rows, 0 to break."""
        steps = np.round(intervals / self.step)
        bridged = self.regular & (intervals > self.gap) & (steps <= _MOST_BRIDGED_STEPS)
        return np.where(bridged, steps, intervals <= self.tolerance).astype(np.int64)

    def channels(self, wall: Any, intervals: Any, floor: Any = np.floor) -> list[Any]:
        """A clock's channels after `AGE`, of arrays or of float64 tensors."""
        turns = [
            (wall - self.phase - (_FIRST_MONDAY if name == "week" else 0)) / period
            for name, period in CYCLES.items()
        ]
        relative = intervals * 0 + 1 if self.regular else intervals / self.step
        return [relative, (wall - self.start) / self.span - 1, *(t - floor(t) for t in turns)]

    def index(self, times: np.ndarray) -> pd.Index:
        """The inverse of `times_of`."""
        micros = np.round(times[:, 0] * 1e6).astype(np.int64)
        if not self.dated:
            return pd.to_timedelta(micros, unit="us")
        index = pd.to_datetime(micros, unit="us", utc=self.zone is not None)
        return index if self.zone is None else index.tz_convert(_as_zone(self.zone))


def clock_of(age: np.ndarray, times: np.ndarray | None, timing: Timing | None) -> np.ndarray:
    """`(rows, CLOCK_WIDTH)`: all that a graph knows of a row but its values.

    `age` is how many rows of its run precede each. It is negative for padding.
    """
    clock = np.zeros((len(age), CLOCK_WIDTH), np.float32)
    clock[:, AGE], clock[:, INTERVAL] = np.minimum(age, 1 << 23), 1
    if times is not None and timing is not None:
        intervals = np.diff(times[:, 0], prepend=times[0, 0] - timing.step)
        for number, channel in enumerate(timing.channels(times[:, 1], intervals), start=1):
            clock[:, number] = channel
    return clock


def bridged(advances: np.ndarray, *tables: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's place on the grid, and the tables with straight lines across the short gaps."""
    places = np.append(0, np.cumsum(np.maximum(advances, 1)))
    if places[-1] == len(advances):
        return places, list(tables)
    exact = np.interp(np.arange(places[-1] + 1), places, np.arange(len(places)))
    before, after = np.floor(exact).astype(int), np.ceil(exact).astype(int)
    share = (exact - before)[:, None]
    return places, [table[before] + share * (table[after] - table[before]) for table in tables]
