"""A fitted detector as plain values: all that scoring, streams and exports need."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from keras_tsad._alarming.findings import Findings
from keras_tsad._alarming.norms import Norms
from keras_tsad._alarming.rules import AlarmPolicy, Event
from keras_tsad._alarming.signals import Signals
from keras_tsad._runtime.engine import FORECASTS, Engine
from keras_tsad._runtime.past import Past
from keras_tsad._series.bounds import Bounds
from keras_tsad._series.categories import Categories
from keras_tsad._series.runs import Names, Run
from keras_tsad._time.sampling import Timing
from keras_tsad.thresholds import AlarmRules

# Rounding by less than this share of a sensor's spread is lost in its noise.
_HARMLESS_ROUNDING = 0.01


class SensorSizes(NamedTuple):
    """For each sensor, in its own units.

    Attributes:
        spread: The range of what is scored of it: its values, its rate or its residuals.
        rise: What it gains with each row, if it is a meter or has a trend.
    """

    spread: np.ndarray
    rise: np.ndarray

    @property
    def precise_within(self) -> np.ndarray:
        """The size up to which float32 holds each sensor well enough."""
        return _HARMLESS_ROUNDING * self.spread.astype(float) / np.finfo(np.float32).eps


@dataclass(frozen=True)
class Fitted:
    """Valid until the detector is fitted, calibrated or loaded again.

    Attributes:
        lookahead: The later rows that a score depends on in hindsight.
        timing: How the training rows were sampled. With None, every row is one step.
        needs_time: Whether stamps change the scores.
        starts_at_once: Whether it scores a run's first rows with what they allow.
        expects: Whether the graph has the output "expected".
        has_distribution: Whether it has all of `FORECASTS`, and "beyond_limits".
        inputs: The sensors that are never blamed.
        categories, bounds, holidays_until: See `Layout`.
        sawteeth: The meters whose level is scored too.
        meters: The usual rise in one step of each sensor that is a meter, by its position. The
            output "expected" gives a meter's rise from the row before.
        precise_within: How far each sensor may go from its mean before float32 blurs its changes.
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
    has_distribution: bool = False
    inputs: tuple[int, ...] = ()
    categories: Categories = field(default_factory=dict)
    bounds: Bounds = ()
    holidays_until: str | None = None
    sawteeth: tuple[int, ...] = ()
    meters: Mapping[int, float] = field(default_factory=dict)
    precise_within: np.ndarray | float = np.inf
    training_end: Past | None = None
    on_missing_time: Callable[[], None] = lambda: None

    @property
    def sensors(self) -> int:
        return len(self.mean)

    @property
    def forecasts(self) -> tuple[str, ...]:
        """Those of `FORECASTS` that its graph has."""
        return FORECASTS if self.has_distribution else FORECASTS[: self.expects]

    def matched(self, run: Run) -> Run:
        return run.matched(self.columns, self.sensors, self.categories)

    @property
    def policy(self) -> AlarmPolicy:
        return AlarmPolicy(self.threshold, self.rules, self.norms.levels, self.context)

    def findings(
        self, run: Run, signals: Signals, flags: np.ndarray, events: list[Event], **more: Any
    ) -> Findings:
        return Findings(
            run,
            signals,
            flags,
            events,
            self.policy,
            self.norms.ranges,
            self.timing,
            self.inputs,
            **more,
        )
