"""Filling missing values without looking ahead, and the meters that must be carried on instead."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from keras_tsad._messages import warn
from keras_tsad._series.running import latest

# A meter rises at least this many times,
_FEWEST_RISES = 20
# and on one row in this many, or it is a set point that was raised now and then.
_ROWS_PER_RISE = 50
# It rises this many times for each fall.
_RISES_PER_FALL = 15
# A fall is a reset if it is this many usual rises deep,
_RESET_RISES = 5
# and a glitch if there is only one for this many rises.
_RISES_PER_GLITCH = 500
# If each step makes up for the last by this correlation, it is a rounded straight line.
_LINE_CORRELATION = -0.2
# Its steps must vary, by this share of their mean and on this share of the rows.
_LEAST_VARIATION = 0.02


def fill_forward(values: np.ndarray, before: np.ndarray) -> int:
    """Replace each NaN, in place, by its sensor's last value. Returns how many there were.

    `before` stands in for the row before the first.
    """
    missing = np.isnan(values)
    for sensor in np.flatnonzero(missing.any(axis=0)):
        # The place -1 is that of `before`.
        column = np.append(values[:, sensor], before[sensor])
        values[:, sensor] = column[latest(~missing[:, sensor], -1)]
    return int(missing.sum())


def filling_notice(count: int) -> str:
    return (
        f"Filled {count} missing value(s) (NaN) from earlier rows, or with the training "
        "mean where there was none."
    )


def warn_of_filling(count: int) -> None:
    if count:
        warn(filling_notice(count))


def all_missing_error(argument: str) -> ValueError:
    return ValueError(f"`{argument}` is all NaN. Pass rows that hold sensor values.")


def usual_absences(missing: np.ndarray) -> np.ndarray:
    """The most NaN in a row that each sensor has had three times. Fewer may be outages."""
    longest = np.zeros(missing.shape[1])
    for sensor in np.flatnonzero(missing.any(axis=0)):
        read = np.flatnonzero(~missing[:, sensor])
        longest[sensor] = np.sort(np.diff(read, prepend=-1, append=len(missing)))[-3:][0] - 1
    return longest


def cadence_of(missing: np.ndarray) -> np.ndarray:
    """The NaN that usually lie between two readings of each sensor; 0 unless it reports slowly."""
    cadence = np.zeros(missing.shape[1])
    for sensor in np.flatnonzero(missing.mean(axis=0) > 0.3):
        between = np.diff(np.flatnonzero(~missing[:, sensor])) - 1
        cadence[sensor] = np.quantile(between, 0.9, method="higher") if len(between) else 0
    return cadence


def is_meter(steps: np.ndarray) -> bool:
    """Whether these changes from row to row only add up, but for a few resets.

    A quantity that merely rises smoothly is no meter: its steps do not vary.
    """
    rises, falls = steps[steps > 0], steps[steps < 0]
    if (
        len(rises) < max(_FEWEST_RISES, len(steps) / _ROWS_PER_RISE)
        or len(falls) > len(rises) / _RISES_PER_FALL
    ):
        return False
    resets = (
        np.all(-falls > _RESET_RISES * np.median(rises))
        or len(falls) < len(rises) / _RISES_PER_GLITCH
    )
    kept = steps[steps >= 0]
    swings = kept - kept.mean()
    if not len(falls) and swings[1:] @ swings[:-1] < _LINE_CORRELATION * (swings @ swings):
        return False
    return bool(
        resets
        and np.mean(np.abs(np.diff(kept)) > _LEAST_VARIATION * rises.mean()) > _LEAST_VARIATION
    )


def only_rises(column: np.ndarray) -> bool:
    """Whether it is a meter, or rises on every row as a clock does. It may hold NaN."""
    steps = np.diff(column)
    steps = steps[~np.isnan(steps)]
    return is_meter(steps) or bool(len(steps) and steps.min() > 0)


def fill_along_readings(column: np.ndarray) -> int:
    """Join a meter's readings by straight lines, in place, and carry it on at both ends.

    Returns how many NaN that filled.
    """
    from scipy.interpolate import make_interp_spline

    read, missing = np.flatnonzero(~np.isnan(column)), np.flatnonzero(np.isnan(column))
    if len(read) < 2:
        return 0
    column[missing] = make_interp_spline(read, column[read], k=1)(missing)
    return len(missing)


class MeterState(NamedTuple):
    """Where a meter stands, for `carried_on`.

    Attributes:
        rate: Its last known rise in one step.
        read: Whether it has had a reading.
        waited: The steps since the last.
        offset: How far the series that is scored lies above the readings.
    """

    rate: float
    read: bool
    waited: float = 0.0
    offset: float = 0.0


def carried_on(
    state: MeterState, previous: float, filled: np.ndarray, missing: np.ndarray, steps: np.ndarray
) -> tuple[MeterState, np.ndarray]:
    """What to add to a meter's forward-filled readings, which would stop and then leap.

    With it, a missing reading rises at the last known rate, and the next one at the mean rate
    since the last. No row looks ahead. `previous` is the filled row before these, and `steps`
    the length of the interval before each.
    """
    time, read = np.cumsum(steps), np.flatnonzero(~missing)
    read_at = np.append(-state.waited, time[read])
    readings = np.append(previous if state.read else np.nan, filled[read])
    rates = np.append(state.rate, np.diff(readings) / np.diff(read_at))
    # A fall is a reset, which says nothing of the rate.
    rates = rates[latest(rates >= 0, 0)]
    rises = np.diff(filled, prepend=previous)
    unknown = missing | np.append(state.waited > 0, missing[:-1])
    corrections = np.where(unknown, rates[np.cumsum(~missing)] * steps - rises, 0)
    offsets = state.offset + np.cumsum(corrections)
    waited, has_read = float(time[-1] - read_at[-1]), state.read or bool(len(read))
    return MeterState(float(rates[-1]), has_read, waited, float(offsets[-1])), offsets
