"""The saved form of a stream."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from keras_tsad._alarming.following import Following
from keras_tsad._alarming.rules import AlarmState, Event
from keras_tsad._files import PathLike, atomic_path
from keras_tsad._runtime.arrivals import StreamState
from keras_tsad._runtime.fitted import Fitted
from keras_tsad._runtime.timeline import Timeline
from keras_tsad._time.stamps import label_from_json, label_to_json

_FORMAT = "keras_tsad stream"
_FORMAT_VERSION = 3
_ALARM_ARRAYS = ("scores", "present")
_EVENT_LABELS = ("start", "end", "peak")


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


def to_json(model: Fitted, state: StreamState) -> dict[str, Any]:
    event = state.alarm.event
    saved_event = event and {
        **{name: label_to_json(getattr(event, name)) for name in _EVENT_LABELS},
        "peak_score": event.peak_score,
        "blame": event.blame.tolist(),
    }
    return {
        "format": _FORMAT,
        "format_version": _FORMAT_VERSION,
        "model": _signature(model),
        **state.timeline.to_json(),
        "rows_seen": state.rows_seen,
        "last_time": label_to_json(state.last_label),
        "doubted": state.doubted,
        "alarm": {
            **vars(state.alarm),
            "event": saved_event,
            **{name: getattr(state.alarm, name).tolist() for name in _ALARM_ARRAYS},
            "following": json.loads(json.dumps(vars(state.alarm.following))),
        },
    }


def _alarm_state(saved: Mapping[str, Any]) -> AlarmState:
    if event := saved["event"]:
        start, end, peak = (label_from_json(event[name]) for name in _EVENT_LABELS)
        event = Event(start, end, peak, event["peak_score"], np.array(event["blame"]))
    arrays = {name: np.array(saved[name], float) for name in _ALARM_ARRAYS}
    following = Following(**saved["following"])
    return AlarmState(**{**saved, "event": event, **arrays, "following": following})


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
