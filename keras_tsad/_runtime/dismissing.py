"""Recording a stretch that an operator calls harmless."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._alarming.courses import EARLIER_ROWS, Profile
from keras_tsad._alarming.events import Event
from keras_tsad._reporting.findings import Findings
from keras_tsad._runtime import inference
from keras_tsad._runtime.adjustments import Dismissal
from keras_tsad._runtime.fitted import Fitted
from keras_tsad._series.runs import Run
from keras_tsad._series.stretches import rows_between
from keras_tsad._warnings import silenced

# The rows before the stretch that are scored too, so that the alarm rules are as they were.
_HISTORY_ROWS = 512
# After this many rows, a score has most of its views.
_SETTLING_ROWS = 64
# A course is kept at about this many rows for each doubling of its length.
_ROWS_PER_DOUBLING = 4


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
