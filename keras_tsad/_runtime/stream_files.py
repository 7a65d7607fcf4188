"""The saved form of a stream."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from keras_tsad._alarming.columns import Columns
from keras_tsad._alarming.courses import Profile
from keras_tsad._alarming.events import Event
from keras_tsad._alarming.faults import Fault, Faults
from keras_tsad._alarming.holding import Hold, Holding
from keras_tsad._alarming.rules import AlarmState
from keras_tsad._alarming.spillover import Spillover
from keras_tsad._files import PathLike, atomic_path
from keras_tsad._runtime.arrivals import StreamState
from keras_tsad._runtime.fitted import Fitted
from keras_tsad._runtime.timeline import Timeline
from keras_tsad._time.stamps import label_from_json, label_to_json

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
