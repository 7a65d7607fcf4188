"""Scoring rows as they arrive."""

from __future__ import annotations

import dataclasses
import json
import threading
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._alarming.findings import describe
from keras_tsad._alarming.following import Following
from keras_tsad._alarming.rules import AlarmState, Event, raise_alarms
from keras_tsad._files import PathLike, atomic_path
from keras_tsad._runtime.fitted import Fitted, Past
from keras_tsad._runtime.scoring import first_past, score_run
from keras_tsad._series.foreign import as_pandas
from keras_tsad._series.missing import warn_of_filling
from keras_tsad._series.runs import TIME_INDEXES, Run, as_array, as_run, match_names, plain_names
from keras_tsad.report import Report

__all__ = ["Stream"]

_FORMAT = "keras_tsad stream"
_FORMAT_VERSION = 2
_ALARM_ARRAYS = ("scores", "present")
_EVENT_LABELS = ("start", "end", "peak")


def _encode(label: Any) -> Any:
    if isinstance(label, pd.Timestamp):
        zone = getattr(label.tz, "key", None)
        return {"timestamp": label.isoformat(), "zone": zone}
    if isinstance(label, pd.Timedelta):
        return {"timedelta": label.isoformat()}
    if isinstance(label, pd.Period):
        return {"period": label.ordinal, "frequency": label.freqstr}
    label = label.item() if isinstance(label, np.number) else label
    return label if label is None or isinstance(label, int | float) else str(label)


def _decode(label: Any) -> Any:
    if not isinstance(label, dict):
        return label
    if "timestamp" in label:
        stamp = pd.Timestamp(label["timestamp"])
        return stamp.tz_convert(label["zone"]) if label["zone"] else stamp
    if "timedelta" in label:
        return pd.Timedelta(label["timedelta"])
    return pd.Period(ordinal=label["period"], freq=label["frequency"])


@dataclasses.dataclass(frozen=True)
class _State:
    past: Past
    rows_seen: int = 0
    last_time: Any = None
    alarm: AlarmState = dataclasses.field(default_factory=AlarmState)


class Stream:
    """Scores one series piece by piece, in constant memory. Get one from `model.stream()`.

    However the rows are cut up, the scores, flags and events are those of `detect` on the whole
    series. Streams that share a model are independent, also across threads.
    """

    def __init__(self, fitted: Callable[[], Fitted]) -> None:
        # Asked for anew at each update, so that a new threshold or new rules take effect.
        self._fitted, model = fitted, fitted()
        self._columns, self._sensors = model.columns, model.sensors
        self._inputs = model.inputs
        self._state = _State(Past.empty(model.sensors))
        self._lock = threading.Lock()
        self._warned = False

    @property
    def rows_seen(self) -> int:
        """The rows taken so far."""
        return self._state.rows_seen

    @property
    def open_event(self) -> dict[str, Any] | None:
        """The event that later rows may still extend, with the fields of `Report.events`."""
        event, named = self._state.alarm.event, Run(self._state.past.values, self._columns, "")
        return None if event is None else describe(event, named, self._inputs)

    def _from_mapping(self, rows: Mapping[Hashable, Any]) -> Run:
        columns = self._columns
        names, values = plain_names(rows), list(rows.values())
        if columns is not None and names != columns:
            names, values = columns, [values[at] for at in match_names(names, columns, "rows")]
        try:
            table = np.array(values, np.float64).T
        except (TypeError, ValueError):
            # Left as objects, so that the check of the columns can name the one at fault.
            table = pd.DataFrame(dict(enumerate(map(np.atleast_1d, values)))).to_numpy(object)
        return dataclasses.replace(as_run(np.atleast_2d(table), "rows"), columns=names)

    def _as_run(self, rows: Any) -> Run:
        columns, sensors = self._columns, self._sensors
        if isinstance(rows := as_pandas(rows, "rows"), Mapping):
            return self._from_mapping(rows)
        if isinstance(rows, pd.Series):
            is_row = sensors > 1 or (columns and isinstance(columns[0], str) and columns[0] in rows)
            if is_row:
                label = self.rows_seen if rows.name is None else rows.name
                rows = pd.DataFrame(rows.to_numpy()[None], pd.Index([label]), rows.index)
        elif not isinstance(rows, pd.DataFrame):
            rows = as_array(rows)
            if rows.ndim < 2:
                rows = rows.reshape((1, -1) if sensors > 1 else (-1, 1))
        return as_run(rows, "rows")

    def update(self, rows: Any) -> Report:
        """Take the next row or rows, and report on them. A bad row changes nothing.

        The report's `events` are those that were open during these rows, from their true start.
        All are final except `open_event`, which a later report gives again.

        Args:
            rows: One row (a 1-D array, a dict or a Series) or many (a 2-D array, a dict of
                columns or a DataFrame). With one sensor, a 1-D array or a Series is many rows.
        """
        model = self._fitted()
        with self._lock:
            state, run = self._state, model.matched(self._as_run(rows))
            index, last_time = run.index, state.last_time
            if isinstance(index, TIME_INDEXES):
                if last_time is not None and index[0] < last_time:
                    raise ValueError(
                        f"`rows` starts at {index[0]}, before the last row seen ({last_time}). "
                        "Send rows in time order."
                    )
                last_time = index[-1]
            seen = state.rows_seen + len(run)
            past = state.past if state.rows_seen else first_past(model, run)
            scored = score_run(model, run, past, explain=True)
            labels: Any = range(state.rows_seen, seen) if index is None else index
            alarm, flags, events = raise_alarms(state.alarm, scored.signals, labels, model.judge)
            if scored.filled and not self._warned:
                warn_of_filling(scored.filled)
                self._warned = True
            self._state = _State(scored.past, seen, last_time, alarm)
        previous = state.last_time if isinstance(index, TIME_INDEXES) else None
        where = {"first_row": state.rows_seen, "previous": previous}
        return Report(model.findings(run, scored.signals, flags, events, **where))

    def _signature(self) -> dict[str, Any]:
        columns, sensors = self._columns, self._sensors
        return {
            "columns": columns and list(columns),
            "sensors": sensors,
            "context": self._fitted().context,
        }

    def get_state(self) -> dict[str, Any]:
        """All that the stream remembers, as values that JSON can hold."""
        state, event = self._state, self._state.alarm.event
        saved_event = event and {
            **{name: _encode(getattr(event, name)) for name in _EVENT_LABELS},
            "peak_score": event.peak_score,
            "blame": event.blame.tolist(),
        }
        return {
            "format": _FORMAT,
            "format_version": _FORMAT_VERSION,
            "model": self._signature(),
            "recent": state.past.values.tolist(),
            "times": None if state.past.times is None else state.past.times.tolist(),
            "rested": state.past.rested.tolist(),
            "rows_seen": state.rows_seen,
            "last_time": _encode(state.last_time),
            "alarm": {
                **vars(state.alarm),
                "event": saved_event,
                **{name: getattr(state.alarm, name).tolist() for name in _ALARM_ARRAYS},
                "following": json.loads(json.dumps(vars(state.alarm.following))),
            },
        }

    def set_state(self, state: Mapping[str, Any]) -> Stream:
        """Continue from `get_state`, with no second warm-up. Returns this stream."""
        if not isinstance(state, Mapping) or state.get("format") != _FORMAT:
            raise ValueError("This is not the saved state of a keras_tsad stream.")
        if state["format_version"] > _FORMAT_VERSION:
            raise ValueError("This stream was saved in a newer format. Upgrade keras_tsad.")
        if state["model"] != self._signature():
            raise ValueError(
                f"This state is for a model with {state['model']}, but this one has "
                f"{self._signature()}. Start a new stream."
            )
        if event := state["alarm"]["event"]:
            labels = [_decode(event[name]) for name in _EVENT_LABELS]
            event = Event(
                labels[0], labels[1], labels[2], event["peak_score"], np.array(event["blame"])
            )
        recent = np.array(state["recent"], np.float64).reshape(-1, self._sensors)
        # Format 1 has none of the entries that are optional here.
        arrays = {name: np.array(state["alarm"].get(name, []), float) for name in _ALARM_ARRAYS}
        following = Following(**state["alarm"].get("following", {}))
        alarm = AlarmState(**{**state["alarm"], "event": event, **arrays, "following": following})
        times = np.array(state["times"]) if state.get("times") else None
        rested = np.array(state.get("rested", Past.empty(self._sensors).rested))
        past = Past(recent, times, rested)
        self._state = _State(past, state["rows_seen"], _decode(state["last_time"]), alarm)
        return self

    def save(self, path: PathLike) -> None:
        """Write the state to a JSON file, atomically."""
        with atomic_path(path) as scratch:
            scratch.write_text(json.dumps(self.get_state()))

    def restore(self, path: PathLike) -> Stream:
        """Continue from a file that `save` wrote. Returns this stream."""
        try:
            state = json.loads(Path(path).read_bytes())
        except ValueError:
            raise ValueError(f"{path} is truncated, or not the saved state of a stream.") from None
        return self.set_state(state)
