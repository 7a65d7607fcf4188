"""Filling missing values without looking ahead."""

from __future__ import annotations

import numpy as np

from keras_tsad._messages import warn


def fill_forward(values: np.ndarray, before: np.ndarray) -> int:
    """Replace each NaN, in place, by its sensor's last value. Returns how many there were.

    `before` stands in for the row before the first.
    """
    missing = np.isnan(values)
    for sensor in np.flatnonzero(missing.any(axis=0)):
        known = np.where(missing[:, sensor], 0, np.arange(1, len(values) + 1))
        column = np.append(before[sensor], values[:, sensor])
        values[:, sensor] = column[np.maximum.accumulate(known)]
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
