"""All that scoring remembers of earlier rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from keras_tsad._alarming.resting import COUNTS
from keras_tsad._alarming.sensor_limits import first_counts
from keras_tsad._series.meters import MeterState
from keras_tsad._series.rounding import no_stretches
from keras_tsad._time.sampling import StepTracker
from keras_tsad._time.stamps import Times


@dataclass(frozen=True)
class Past:
    """Its size is bounded, however many rows it has seen.

    Attributes:
        values: The last rows of the present run as they were scored: filled, and on the time grid.
        times: Theirs, if they have stamps.
        readings: Each sensor's last reading as it came; None before the first row.
        rested: What `RestLimits` counts for each sensor.
        breaches: What `sensor_limits.check` counts.
        stretches: What `Resolution.coarser_units` remembers.
        leaps: For how many more rows scores see each rounded sensor's last true change.
        meters: By the position of the sensor.
    """

    values: np.ndarray
    times: Times | None
    readings: np.ndarray | None
    rested: np.ndarray
    breaches: np.ndarray
    stretches: np.ndarray
    leaps: np.ndarray
    meters: Mapping[int, MeterState] = field(default_factory=dict)
    step: StepTracker = field(default_factory=StepTracker)

    @classmethod
    def of(cls, values: np.ndarray, times: Times | None = None) -> Past:
        """Of these rows, with nothing known of earlier ones."""
        sensors, readings = values.shape[1], values[-1] if len(values) else None
        rested = np.zeros((COUNTS, sensors), np.int64)
        breaches = first_counts(np.zeros((2, 2, sensors), bool))
        counts = breaches, no_stretches(sensors), np.zeros(sensors, np.int64)
        return cls(values, times, readings, rested, *counts)

    @classmethod
    def empty(cls, sensors: int) -> Past:
        return cls.of(np.empty((0, sensors)))

    def to_json(self) -> dict[str, Any]:
        return {
            "recent": self.values.tolist(),
            "times": None if self.times is None else self.times.to_json(),
            "readings": None if self.readings is None else self.readings.tolist(),
            "rested": self.rested.tolist(),
            "breaches": self.breaches.tolist(),
            "stretches": self.stretches.tolist(),
            "leaps": self.leaps.tolist(),
            "meters": [[sensor, *state] for sensor, state in self.meters.items()],
            "step": [self.step.ratio, *self.step.recent],
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any], sensors: int) -> Past:
        return cls(
            values=np.array(saved["recent"], np.float64).reshape(-1, sensors),
            times=Times.from_json(saved["times"]),
            readings=None if saved["readings"] is None else np.array(saved["readings"], float),
            rested=np.array(saved["rested"], np.int64),
            breaches=np.array(saved.get("breaches", cls.empty(sensors).breaches), np.int64),
            stretches=np.array(saved["stretches"], np.int64),
            leaps=np.array(saved["leaps"], np.int64),
            meters={sensor: MeterState(*state) for sensor, *state in saved["meters"]},
            step=StepTracker(saved["step"][0], tuple(saved["step"][1:])),
        )
