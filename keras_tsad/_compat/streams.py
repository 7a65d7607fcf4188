"""Older states of streams, in today's form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._alarming.faults import NEVER_SEEN, Fault
from keras_tsad._runtime.fitted import Fitted
from keras_tsad._runtime.past import Past
from keras_tsad._runtime.timeline import Jump, Timeline
from keras_tsad._time.stamps import Times, label_from_json, times_of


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
