"""The saved form of a stream, and the migrations of older ones."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._alarms.columns import Columns
from keras_tsad._alarms.courses import Profile
from keras_tsad._alarms.events import Event
from keras_tsad._alarms.faults import NEVER_SEEN, Fault, Faults, Spillover
from keras_tsad._alarms.holding import Hold, Holding
from keras_tsad._alarms.rules import AlarmState
from keras_tsad._files import PathLike, atomic_path
from keras_tsad._scoring.arrivals import Jump, StreamState, Timeline
from keras_tsad._scoring.fitted import Fitted, Past
from keras_tsad._series.stamps import Times, label_from_json, label_to_json, times_of

_FORMAT = "keras_tsad stream"
_FORMAT_VERSION = 5
_EVENT_LABELS = ("start", "end", "peak")
_TABLES = ("scores", "present", "block", "levels")


def write(path: PathLike, saved: Mapping[str, Any]) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(saved))


def read(path: PathLike) -> dict[str, Any]:
    try:
        return json.loads(Path(path).read_bytes())
    except ValueError:
        raise ValueError(f"{path} is truncated, or not the saved state of a stream.") from None


def _signature(model: Fitted) -> dict[str, Any]:
    columns = model.columns and list(model.columns)
    return {"columns": columns, "sensors": model.sensors, "context": model.context}


def _plain(value: Any) -> Any:
    """A dataclass of the alarm rules, or one of its fields, as JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Profile):
        return value.to_json()
    if dataclasses.is_dataclass(value):
        labels = _EVENT_LABELS if isinstance(value, Event) else ()
        return {k: (label_to_json if k in labels else _plain)(x) for k, x in vars(value).items()}
    return list(map(_plain, value)) if isinstance(value, tuple) else value


def to_json(model: Fitted, state: StreamState) -> dict[str, Any]:
    return {
        "format": _FORMAT,
        "format_version": _FORMAT_VERSION,
        "model": _signature(model),
        **state.timeline.to_json(),
        "rows_seen": state.rows_seen,
        "last_time": label_to_json(state.last_label),
        "doubted": state.doubted,
        "alarm": _plain(state.alarm),
    }


def _with_arrays(saved: Mapping[str, Any], **others: Any) -> dict[str, Any]:
    own = {name: x for name, x in saved.items() if name not in others}
    return {name: np.array(x) if isinstance(x, list) else x for name, x in own.items()} | others


def _fault(saved: Mapping[str, Any]) -> Fault:
    if event := saved["event"]:
        labels = {name: label_from_json(event[name]) for name in _EVENT_LABELS}
        event = Event(**_with_arrays(event, **labels, rows=np.empty(0, int)))
    profile = saved["profile"] and Profile.from_json(saved["profile"])
    return Fault(**_with_arrays(saved, event=event, profile=profile))


def _columns(saved: Mapping[str, Any]) -> Columns:
    # JSON has lost the width of the tables without rows.
    tables = {name: np.reshape(saved[name], (-1, len(saved["on"]) or 1)) for name in _TABLES}
    return Columns(**_with_arrays(saved, **tables))


def _alarm_state(saved: Mapping[str, Any]) -> AlarmState:
    faults = Faults(
        **_with_arrays(saved["faults"], open=tuple(map(_fault, saved["faults"]["open"])))
    )
    spillover = Spillover(**_with_arrays(saved["spillover"]))
    if holding := saved["holding"]:
        holding = Holding(**_with_arrays(holding, holds=tuple(Hold(**x) for x in holding["holds"])))
    parts = {
        "holding": holding,
        "columns": _columns(saved["columns"]),
        "spillover": spillover,
        "faults": faults,
    }
    return AlarmState(**_with_arrays(saved, **parts))


def check(model: Fitted, saved: Mapping[str, Any]) -> None:
    if not isinstance(saved, Mapping) or saved.get("format") != _FORMAT:
        raise ValueError("This is not the saved state of a keras_tsad stream.")
    if saved["format_version"] > _FORMAT_VERSION:
        raise ValueError("This stream was saved in a newer format. Upgrade keras_tsad.")
    if saved["model"] != _signature(model):
        raise ValueError(
            f"This state is for a model with {saved['model']}, but this one has "
            f"{_signature(model)}. Start a new stream."
        )


def from_json(model: Fitted, saved: Mapping[str, Any]) -> StreamState:
    timeline = Timeline.from_json(saved, model.timing, model.sensors)
    alarm, label = _alarm_state(saved["alarm"]), label_from_json(saved["last_time"])
    return StreamState(timeline, alarm, saved["rows_seen"], label, saved["doubted"])


def _with_timeline(model: Fitted, saved: Mapping[str, Any]) -> Mapping[str, Any]:
    last = times_of(
        pd.Index([label_from_json(saved["last_time"])]), model.timing.zone if model.timing else None
    )
    values = np.array(saved["recent"], np.float64).reshape(-1, model.sensors)
    times = Times(np.array(saved["times"]), last.zoned) if last and saved.get("times") else None
    past = Past.of(values, times)
    past.rested[:] = saved.get("rested", 0)
    # If its last run has only just begun, a wrongly dated row may have begun it.
    start = Timeline(model.timing, Past.empty(model.sensors))
    jump = Jump(start, landing=times[:1], rows=len(times)) if times else None
    # Format 1 lacks these three.
    alarm = {"scores": [], "present": [], "following": {}, **saved["alarm"]}
    timeline = Timeline(model.timing, past, last, jump=jump)
    return {**saved, **timeline.to_json(), "alarm": alarm, "doubted": 0}


def _open_faults(model: Fitted, alarm: Mapping[str, Any], rows: int) -> list[dict[str, Any]]:
    if not (event := alarm["event"]):
        return []
    last, zeros = rows - alarm["quiet"] - 1, [0.0] * model.sensors
    start, end = (label_from_json(event[name]) for name in ("start", "end"))
    # Only where the labels count rows is it known how many the event has had.
    first = last - (end - start if isinstance(start, int) else 0)
    more = {"id": 0, "first": first, "last": last, "departures": zeros}
    worst = (np.arange(model.sensors) == np.argmax(event["blame"])).tolist()
    sensors = {"sensors": worst, "seen": [last] * model.sensors}
    times = {"onset": first, "grown": first, "last": last, "rows": last - first + 1}
    return [{**sensors, **times, "departures": zeros, "profile": None, "event": {**event, **more}}]


def _with_faults(model: Fitted, saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """Older states have one column of scores, and at most one open event."""
    alarm, rows = saved["alarm"], saved["rows_seen"]
    following = {"scores": [], "recent": [], **alarm["following"]}
    columns = {name: alarm[name] for name in ("scores", "present")}
    columns |= {"streak": [alarm["streak"]], "on": [alarm["on"]]}
    columns["following"] = following
    faults = _open_faults(model, alarm, rows)
    state = {"rows": rows, "on": alarm["on"], "columns": columns, "spillover": {}}
    return {**saved, "alarm": {**state, "faults": {"open": faults, "opened": len(faults)}}}


def _with_limits(saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """Older states hold no alarm of a sensor's own limits, and list each fault's sensors."""
    alarm, faults = dict(saved["alarm"]), []
    for fault in alarm["faults"]["open"]:
        kept = {name: x for name, x in fault.items() if name in Fault.__annotations__}
        faults.append(
            {**kept, "seen": np.where(fault["sensors"], fault["seen"], NEVER_SEEN).tolist()}
        )
    columns = {**alarm["columns"], "sharpness": alarm.pop("sharpness", [])}
    following = columns.pop("following")
    columns |= {"block": following["scores"], "levels": following["recent"]}
    alarm |= {"columns": columns, "holding": None, "faults": {**alarm["faults"], "open": faults}}
    return {**saved, "alarm": alarm}


def migrated(model: Fitted, saved: Mapping[str, Any]) -> Mapping[str, Any]:
    version = saved["format_version"]
    saved = _with_timeline(model, saved) if version < 3 else saved
    saved = _with_faults(model, saved) if version < 4 else saved
    return _with_limits(saved) if version < 5 else saved
