"""Recording a stretch that an operator calls harmless."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._alarms.courses import EARLIER_ROWS, Profile
from keras_tsad._alarms.events import Event
from keras_tsad._messages import silenced
from keras_tsad._report.findings import Findings
from keras_tsad._scoring import inference
from keras_tsad._scoring.adjustments import Dismissal
from keras_tsad._scoring.fitted import Fitted
from keras_tsad._series.runs import Run
from keras_tsad._series.stamps import stamps_of

# The rows before the stretch that are scored too, so that the alarm rules are as they were.
_HISTORY_ROWS = 512
# After this many rows, a score has most of its views.
_SETTLING_ROWS = 64
# A course is kept at about this many rows for each doubling of its length.
_ROWS_PER_DOUBLING = 4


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


def _profile(found: Findings, event: Event) -> Profile:
    signals, policy, rows, weights = found.signals, found.policy, event.rows, event.responsibility
    earlier = signals.deviations[max(rows[0] - EARLIER_ROWS, 0) : rows[0]]
    profile = Profile.starting(signals, rows[0], earlier, policy.spreads)
    at_fault = (signals.sensor_scores[rows] > policy.threshold) | (weights == weights.max())
    # Those without any weight are another event's.
    course = profile.continued(signals, rows, at_fault, signals.rested[rows] > 0, weights > 0)
    alone = not any(x.first < rows[0] <= x.last for x in found.events if x.id != event.id)
    fully_scored = alone and bool(rows[0] >= _SETTLING_ROWS or not signals.warming[rows[0]])
    count = 1 + int(_ROWS_PER_DOUBLING * np.log2(len(rows)))
    kept = np.unique(np.geomspace(len(rows), 1, count).round().astype(int)) - 1
    return replace(profile, course=course.at(kept), fully_scored=fully_scored)


def _events_from(found: Findings, first: int) -> list[Event]:
    """Those that are meant by the rows from `first` on."""
    touched = [event for event in found.events if event.last >= first]
    # One that began before is another fault, unless there is nothing else.
    meant = [event for event in touched if event.first >= first] or touched[-1:]
    cut = [replace(event, rows=event.rows[event.rows >= first]) for event in meant]
    return cut or [found.event_over(first, len(found.scores))]


def dismissal(model: Fitted, run: Run, start: Any, end: Any) -> Dismissal:
    first, stop = rows_between(run, start, end)
    # Without expected values, the rows before it give the baseline.
    needed = 0 if model.expects else max(model.context - 1, 1)
    if first < needed:
        raise ValueError(
            f"`dismiss` needs {needed} row(s) before `start`, but `x` has {first}. Pass earlier "
            "rows too."
        )
    earliest = max(first - model.context - _HISTORY_ROWS, 0)
    with silenced():
        rows = run.part(earliest, stop).table
        (found,) = inference.detect(replace(model, dismissed=()), rows, None)
    events = _events_from(found, first - earliest)
    sensors = dict.fromkeys(at for event in events for at in event.causes)
    labels = pd.RangeIndex(len(run)) if run.index is None else run.index
    return Dismissal(
        str(labels[first]),
        str(labels[stop - 1]),
        sensors=tuple(model.names[at] for at in sensors),
        columns=model.names,
        profiles=tuple(_profile(found, event) for event in events),
    )
