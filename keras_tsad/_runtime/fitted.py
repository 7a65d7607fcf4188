"""A fitted detector as plain values: all that scoring, streams and exports need."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from keras_tsad._alarming.courses import Profile
from keras_tsad._alarming.norms import Norms
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad._alarming.rules import Alarms
from keras_tsad._alarming.signals import Signals
from keras_tsad._reporting.findings import Findings
from keras_tsad._runtime.engine import FORECASTS, Engine
from keras_tsad._runtime.past import Past
from keras_tsad._series.bounds import Bounds
from keras_tsad._series.categories import Categories
from keras_tsad._series.muting import ordered_with_muted
from keras_tsad._series.runs import Names, Run, positions_of_all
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
    """Valid until the detector is fitted, calibrated, adjusted or loaded again.

    Attributes:
        lookahead: The later rows that a score depends on in hindsight.
        mean, gains: The graph takes `(rows - mean) / gains`.
        spreads: See `SensorSizes`.
        timing: How the training rows were sampled. With None, every row is one step.
        needs_time: Whether stamps change the scores.
        starts_at_once: Whether it scores a run's first rows with what they allow.
        expects: Whether the graph has the outputs "expected" and "nominal".
        has_distribution: Whether it has all of `FORECASTS`, "beyond_limits" and "residuals".
        view_weights: If hindsight weights the views anew: those for rows with stamps first, and
            those for rows without last. The graph then has "evidence" and "least_gain".
        inputs: The sensors that are never blamed.
        categories, bounds, holidays_until: See `Layout`.
        sawteeth: The meters whose level is scored too.
        phased: The sensors whose phases are timed.
        meters: The usual rise in one step of each sensor that is a meter, by its position. The
            output "expected" gives a meter's rise from the row before.
        trends: What the graph takes out of each sensor in one span of the training rows.
        precise_spans: After this many such spans, float32 would blur the changes beside a trend.
        training_end: The last training rows, for rows that follow on from them.
        on_missing_time: Called when it needs stamps and gets none.
        muted, dismissed: See `Adjustments`.
        min_change: See `min_change_table`.
        signs: 1 for a sensor of which only a rise matters, -1 if only a fall does, else 0.
        earlier_levels: The detector before each acceptance, after the time until which it holds.
        training_rows: To score the very series that it was fitted to, in one block: the number of
            each row among the training rows. See `Mode.self_join`.
    """

    engine: Engine
    columns: Names | None
    context: int
    lookahead: int
    mean: np.ndarray
    threshold: float
    rules: AlarmRules
    norms: Norms
    spreads: np.ndarray
    gains: np.ndarray
    timing: Timing | None = None
    needs_time: bool = False
    starts_at_once: bool = False
    expects: bool = False
    has_distribution: bool = False
    view_weights: tuple[np.ndarray, ...] = ()
    inputs: tuple[int, ...] = ()
    categories: Categories = field(default_factory=dict)
    bounds: Bounds = ()
    holidays_until: str | None = None
    sawteeth: tuple[int, ...] = ()
    phased: tuple[int, ...] = ()
    meters: Mapping[int, float] = field(default_factory=dict)
    trends: np.ndarray | float = 0.0
    precise_spans: float = np.inf
    training_end: Past | None = None
    on_missing_time: Callable[[], None] = lambda: None
    muted: tuple[int, ...] = ()
    dismissed: tuple[Profile, ...] = ()
    min_change: np.ndarray | None = None
    signs: np.ndarray | float = 0.0
    earlier_levels: tuple[tuple[float, Fitted], ...] = ()
    training_rows: np.ndarray | None = None

    @property
    def sensors(self) -> int:
        return len(self.mean)

    @property
    def forecasts(self) -> tuple[str, ...]:
        """Those of `FORECASTS` that its graph has."""
        return FORECASTS if self.has_distribution else FORECASTS[: 2 * self.expects]

    @property
    def names(self) -> Names:
        return self.columns or tuple(range(self.sensors))

    @property
    def unwatched(self) -> tuple[int, ...]:
        return *self.inputs, *self.muted

    @cached_property
    def finite_spreads(self) -> np.ndarray:
        """0 for a sensor on a logarithmic scale, which has none."""
        return np.where(np.isfinite(self.spreads), self.spreads, 0)

    def positions(self, argument: str, names: Iterable[Hashable]) -> tuple[int, ...]:
        return positions_of_all(argument, names, self.columns, self.sensors)

    def centered(self, rows: np.ndarray) -> np.ndarray:
        return (rows - self.mean) / self.gains

    def is_negligible(self, deviations: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Whether they are smaller than `min_change`."""
        size, share = (0, 0) if self.min_change is None else self.min_change
        return np.abs(deviations) < np.maximum(size, share * np.abs(normal))

    def matched(self, run: Run) -> Run:
        if self.muted:
            run = ordered_with_muted(run, self.columns, self.sensors, self.muted)
        return run.matched(self.columns, self.sensors, self.categories)

    @cached_property
    def policy(self) -> AlarmPolicy:
        return AlarmPolicy(
            self.threshold,
            self.rules,
            self.norms.levels,
            self.context,
            self.norms.limits,
            self.dismissed,
            self.finite_spreads,
            self.expects,
            self.has_distribution,
        )

    def findings(self, run: Run, signals: Signals, alarms: Alarms, **more: Any) -> Findings:
        return Findings(
            run,
            signals,
            *alarms,
            self.policy,
            self.norms.ranges,
            self.timing,
            self.norms.lively,
            self.unwatched,
            **more,
        )
