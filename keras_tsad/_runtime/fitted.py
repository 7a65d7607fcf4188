"""A fitted detector as plain values: all that scoring, streams and exports need."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_tsad._alarming.findings import Findings
from keras_tsad._alarming.norms import Norms
from keras_tsad._alarming.resting import COUNTS
from keras_tsad._alarming.rules import Event, Judge
from keras_tsad._alarming.signals import Signals
from keras_tsad._runtime.engine import Engine
from keras_tsad._series.runs import Names, Run
from keras_tsad._series.timing import Timing
from keras_tsad.thresholds import AlarmRules


def centered(values: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Rows as a graph takes them. Subtracting in float64 keeps sensors such as 1e9 ± 1."""
    return np.clip(values - mean, -1e35, 1e35).astype(np.float32)


@dataclass(frozen=True)
class Past:
    """All that scoring remembers of earlier rows.

    Attributes:
        values: The last rows of the present run, filled and on the time grid.
        times: Their `times_of`, if they have stamps.
        rested: What `RestLimits` counts for each sensor.
    """

    values: np.ndarray
    times: np.ndarray | None
    rested: np.ndarray

    @classmethod
    def empty(cls, sensors: int) -> Past:
        return cls(np.empty((0, sensors)), None, np.zeros((COUNTS, sensors), np.int64))


@dataclass(frozen=True)
class Fitted:
    """Valid until the detector is fitted, calibrated or loaded again.

    Attributes:
        lookahead: The later rows that a score depends on in hindsight.
        timing: How the training rows were sampled. With None, every row is one step.
        needs_time: Whether stamps change the scores.
        starts_at_once: Whether it scores a run's first rows with what they allow.
        expects: Whether the graph has the output "expected".
        inputs: The sensors that are never blamed.
        training_end: The last training rows, for rows that follow on from them.
        on_missing_time: Called when it needs stamps and gets none.
    """

    engine: Engine
    columns: Names | None
    context: int
    lookahead: int
    mean: np.ndarray
    threshold: float
    rules: AlarmRules
    norms: Norms
    timing: Timing | None = None
    needs_time: bool = False
    starts_at_once: bool = False
    expects: bool = False
    inputs: tuple[int, ...] = ()
    training_end: Past | None = None
    on_missing_time: Callable[[], None] = lambda: None

    @property
    def sensors(self) -> int:
        return len(self.mean)

    def matched(self, run: Run) -> Run:
        return run.matched(self.columns, self.sensors)

    @property
    def judge(self) -> Judge:
        return Judge(self.threshold, self.rules, self.norms.levels, self.context)

    def findings(
        self, run: Run, signals: Signals, flags: np.ndarray, events: list[Event], **more: Any
    ) -> Findings:
        return Findings(
            run,
            signals,
            flags,
            events,
            self.judge,
            self.norms.ranges,
            self.timing,
            self.inputs,
            **more,
        )
