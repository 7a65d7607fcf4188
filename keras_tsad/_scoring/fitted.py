"""A fitted detector, and what scoring remembers of earlier rows, as plain values."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from keras_tsad._alarms.courses import Profile
from keras_tsad._alarms.policy import AlarmPolicy, Levels
from keras_tsad._alarms.resting import COUNTS, RestLimits
from keras_tsad._alarms.rules import Alarms
from keras_tsad._alarms.sensor_limits import SensorLimits, first_counts
from keras_tsad._alarms.signals import Signals
from keras_tsad._report.findings import Findings
from keras_tsad._scoring.engine import Engine
from keras_tsad._series.missing import MeterState
from keras_tsad._series.rounding import Resolution, no_stretches
from keras_tsad._series.runs import Categories, Names, Run, ordered_with_muted, positions_of_all
from keras_tsad._series.sampling import StepTracker, Timing
from keras_tsad._series.stamps import Times
from keras_tsad._series.traits import Bounds
from keras_tsad.layers._mode import FORECASTS
from keras_tsad.thresholds import AlarmRules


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


@dataclass(frozen=True)
class Fitted:
    """Valid until the detector is fitted, calibrated, adjusted or loaded again.

    Attributes:
        lookahead: The later rows that a score depends on in hindsight.
        mean, gains: The graph takes `(rows - mean) / gains`.
        ranges: `(2, sensors)`: each sensor's lowest and highest normal value; equal if it has none.
        rests, resolution: How long each sensor may rest, and how finely it was read.
        spreads, rises: See `SensorSizes`.
        timing: How the training rows were sampled. With None, every row is one step.
        needs_time: Whether stamps change the scores.
        starts_at_once: Whether it scores a run's first rows with what they allow.
        expects: Whether the graph has the outputs "expected" and "nominal".
        predicts: Whether it has only "expected": a network's own, which may follow a fault.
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
    levels: Levels
    ranges: np.ndarray
    rests: RestLimits
    resolution: Resolution
    limits: SensorLimits
    spreads: np.ndarray
    rises: np.ndarray
    gains: np.ndarray
    timing: Timing | None = None
    needs_time: bool = False
    starts_at_once: bool = False
    expects: bool = False
    predicts: bool = False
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
    signs: np.ndarray | int = 0
    earlier_levels: tuple[tuple[float, Fitted], ...] = ()
    training_rows: np.ndarray | None = None

    @property
    def sensors(self) -> int:
        return len(self.mean)

    @property
    def forecasts(self) -> tuple[str, ...]:
        """Those of `FORECASTS` that its graph has."""
        if self.has_distribution:
            return FORECASTS
        if self.expects:
            return "expected", "nominal"
        return ("expected",) if self.predicts else ()

    @property
    def names(self) -> Names:
        return self.columns or tuple(range(self.sensors))

    @cached_property
    def is_meter(self) -> np.ndarray:
        return np.isin(range(self.sensors), list(self.meters))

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

    def outside(self, values: np.ndarray) -> np.ndarray:
        """Which of these `(rows, sensors)` are beyond their normal range by half that range."""
        low, high = self.ranges
        return (np.abs(values - (low + high) / 2) > high - low) & (high > low)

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
            self.levels,
            self.context,
            self.limits,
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
            self.ranges,
            self.timing,
            self.rests.lively,
            self.unwatched,
            **more,
        )
