"""Finding the rows between two labels."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._series.runs import Run
from keras_tsad._time.stamps import stamps_of


def _as_stamp(label: Any, stamps: pd.DatetimeIndex, last: bool) -> pd.Timestamp:
    """A date as text stands for the whole day. Without a zone, it is in that of `stamps`."""
    stamp = label.to_timestamp() if isinstance(label, pd.Period) else pd.Timestamp(label)
    if last and isinstance(label, str) and ":" not in label and stamp.tz is None:
        stamp = pd.Period(label).end_time
    if stamp.tz is None:
        return stamp.tz_localize(stamps.tz, ambiguous=not last, nonexistent="shift_forward")
    return stamp.tz_localize(None) if stamps.tz is None else stamp


def _side(index: pd.Index, argument: str, label: Any, last: bool) -> np.ndarray:
    """The rows that are not later than a `last` label, or not earlier than a first one."""
    stamps, wanted = stamps_of(index), label
    try:
        if isinstance(label, numbers.Number) and stamps is not None:
            raise TypeError
        if isinstance(stamps, pd.DatetimeIndex):
            index, wanted = stamps, _as_stamp(label, stamps, last)
        elif stamps is not None:
            index, wanted = stamps, pd.Timedelta(label)
        elif index.dtype.kind in "iuf" and index.is_monotonic_increasing:
            wanted = float(label)
        else:
            index, wanted = pd.RangeIndex(len(index)), np.flatnonzero(index == label)[-last]
        return np.asarray(index <= wanted if last else index >= wanted)
    except (TypeError, ValueError, IndexError):
        raise ValueError(
            f"`{argument}` must be a label of the rows of `x`, such as {str(index[0])!r}. "
            f"Received: {argument}={label!r}"
        ) from None


def rows_between(run: Run, start: Any, end: Any) -> tuple[int, int]:
    """The half-open range of the rows from `start` to `end`. An array's labels are its numbers."""
    index = pd.RangeIndex(len(run)) if run.index is None else run.index
    sides = _side(index, "start", start, last=False), _side(index, "end", end, last=True)
    if not len(rows := np.flatnonzero(sides[0] & sides[1])):
        raise ValueError(
            f"`x` has no rows from {start} to {end}. Its rows run from {index[0]} to {index[-1]}."
        )
    return int(rows[0]), int(rows[-1]) + 1
