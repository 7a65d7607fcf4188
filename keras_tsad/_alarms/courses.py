"""How an event unfolds, row by row: what a dismissal remembers of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from keras_tsad._alarms.signals import Signals

# The rows before an event that give its baseline and its noise. Saved streams hold as many.
EARLIER_ROWS = 24
# The mean of a standard normal's absolute value.
_HALF_NORMAL_MEAN = 0.798

# An event lasts while a deviation has this share of the largest so far.
_LASTING_SHARE = 1 / 3
# A sensor is involved, whatever its score, if it departs by this many widths of its band.
_INVOLVED_DEPARTURE = 1
# Noise is measured on sizes of up to this many times their median, so spikes do not count.
_NOISE_CLIP = 2.5
# No noise is less than this share of a sensor's spread: a few rows may be equal by chance.
_LEAST_NOISE = 0.05


class Course(NamedTuple):
    """How an event has gone, up to each of some of its rows. All have those on their first axis.

    Attributes:
        rows: Its flagged rows so far.
        lasted: Those of them in which a sensor still deviated. A score outlasts its fault.
        extremes: `(2, sensors)`: the furthest rise and fall from the baseline, in raw units.
        scores: Each sensor's highest in those rows while it was involved; 0 if it never was.
        idle: Whether each sensor has rested for too long.
    """

    rows: np.ndarray
    lasted: np.ndarray
    extremes: np.ndarray
    scores: np.ndarray
    idle: np.ndarray

    def at(self, places: np.ndarray | slice) -> Course:
        return Course(*(x[places] for x in self))


@dataclass(frozen=True)
class Profile:
    """An event's `Course`, with each sensor's `baseline` and `noise` in the rows before it.

    `level` is what each was expected to read at its start, or 0 if the detector does not say.
    It is `fully_scored` unless a warm-up or another fault has lowered its scores.
    """

    baseline: np.ndarray
    noise: np.ndarray
    level: np.ndarray
    course: Course
    fully_scored: bool = True

    @classmethod
    def starting(
        cls, signals: Signals, row: int, earlier: np.ndarray, spreads: np.ndarray
    ) -> Profile:
        """At that row, after the `earlier` deviations. Expected values spare it a baseline."""
        sensors, expects = len(spreads), signals.normal is not None
        level = np.zeros(sensors) if signals.normal is None else np.nan_to_num(signals.normal[row])
        earlier = earlier if len(earlier) else np.zeros((1, sensors))
        middle = np.median(earlier, axis=0)
        # A slow deviation is no noise. But where nothing is expected, it blurs the baseline.
        steps = np.diff(earlier, axis=0, prepend=middle[None]) / 2**0.5
        sizes = np.abs(steps if expects else earlier - middle)
        clipped = np.minimum(sizes, _NOISE_CLIP * np.median(sizes, axis=0))
        noise = clipped.mean(axis=0) / _HALF_NORMAL_MEAN
        noise = np.maximum(noise, _LEAST_NOISE * spreads) + 1e-30
        shapes = (1,), (1,), (1, 2, sensors), (1, sensors), (1, sensors)
        return cls(
            np.zeros(sensors) if expects else middle, noise, level, Course(*map(np.zeros, shapes))
        )

    def continued(
        self,
        signals: Signals,
        rows: np.ndarray,
        at_fault: np.ndarray,
        idle: np.ndarray,
        ours: np.ndarray,
    ) -> Course:
        """Over these `rows` of the signals. Sensors that are not `ours` have another fault."""

        def running_max(before: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.maximum(np.maximum.accumulate(values, axis=0), before[-1])

        before, idle = self.course, idle & ours
        # How far a filled or a frozen reading is off depends only on the hour.
        live = ~(idle | signals.missing[rows])
        deviations = (signals.deviations[rows] - self.baseline) * live
        involved = (at_fault | idle | (signals.departures[rows] > _INVOLVED_DEPARTURE)) & ours
        extremes = running_max(before.extremes, np.stack([deviations, -deviations], axis=1))
        ever = running_max(before.scores, involved) > 0
        now, most = (
            np.max(x / self.noise * ever, axis=1)
            for x in (np.abs(deviations), extremes.max(axis=1))
        )
        lasts = (now >= _LASTING_SHARE * most) | idle.any(axis=1)
        # The return to normal may score higher than the fault.
        scores = np.maximum(signals.sensor_scores[rows] * live * lasts[:, None], 1e-20) * involved
        scores = running_max(before.scores, scores)
        rows = before.rows[-1] + np.arange(1, len(scores) + 1)
        lasted = before.lasted[-1] + np.cumsum(lasts)
        return Course(rows, lasted, extremes, scores, running_max(before.idle, idle))

    def to_json(self) -> list[Any]:
        arrays = self.baseline, self.noise, self.level, *self.course
        return [self.fully_scored, *(x.tolist() for x in arrays)]

    @classmethod
    def from_json(cls, saved: list[Any]) -> Profile:
        baseline, noise, level, *course = map(np.array, saved[1:])
        return cls(baseline, noise, level, Course(*course), saved[0])
