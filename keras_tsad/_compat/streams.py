"""Older states of streams, in today's form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._runtime.fitted import Fitted
from keras_tsad._runtime.past import Past
from keras_tsad._runtime.timeline import Jump, Timeline
from keras_tsad._time.stamps import Times, label_from_json, times_of


def migrated(model: Fitted, saved: Mapping[str, Any]) -> Mapping[str, Any]:
    if saved["format_version"] >= 3:
        return saved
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
