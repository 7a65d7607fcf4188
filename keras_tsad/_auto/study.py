"""Learning what normal would be for each row, before any view looks at what is left."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from keras_tsad._auto import kinds
from keras_tsad._auto.calendar import fit_calendar
from keras_tsad._pipeline.shapes import FEW_SENSORS
from keras_tsad._series import traits
from keras_tsad._series.meters import is_meter
from keras_tsad._series.rows import Rows
from keras_tsad._time.clock import ELAPSED, INTERVAL, clock_of
from keras_tsad._time.sampling import SHORTEST_INTERVAL
from keras_tsad.layers._common import median_of, tamed
from keras_tsad.layers._neighbours import running_mean

BASELINE_BLOCKS = 5
CONSTANT_JUMP = 0.25
UNBOUNDED = 1e30
_LAG_LENGTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_KNOTS = (0.02, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.98)
HINGES = len(_KNOTS)
# The fit to the inputs is taken to be this much less sure than its own statistics say.
DOUBT = 10.0
# How far, in ranges of its training rows, a wandering sensor may go before that is a fault.
_WANDERING_SLACK = 4.0
_EVENT_FLOORS = 0.55
# An interpolated sensor has no noise to judge it by, so this share of its range stands in.
_INTERPOLATED_NOISE = 0.1
_LEAST_SPREAD = 0.03
_FOLDS = 5


def lag_lengths(lags: int) -> list[int]:
    """An input explains through its means over these numbers of rows."""
    return [length for length in _LAG_LENGTHS if length <= lags]


def baseline_of(means: list[Any], slack: Any, math: Any) -> Any:
    """The median of recent means. One beyond the slack is a fault, and counts as no change."""
    slack = slack + 1e-12
    return median_of([m * math.clip(5 - 4 * math.abs(m) / slack, 0.0, 1.0) for m in means], math)


def _regress(
    features: np.ndarray, target: np.ndarray, linear: int
) -> tuple[np.ndarray, np.ndarray]:
    """Robust coefficients and out-of-sample fits, with the first `linear` features or with all."""
    folds, best = np.arange(len(target)) * _FOLDS // len(target), (np.inf, target, target)
    for width in (linear, features.shape[1]):
        x, weights = (
            np.column_stack([np.ones(len(target)), features[:, :width]]),
            np.ones(len(target)),
        )

        def solve(weights: np.ndarray, x: np.ndarray = x) -> np.ndarray:
            gram = (x.T * weights) @ x
            return np.linalg.solve(
                gram + np.eye(len(gram)) * 1e-7 * len(x), (x.T * weights) @ target
            )

        for _ in range(4):
            errors = np.abs(target - x @ solve(weights))
            weights = 1 / np.maximum(errors / (2 * np.quantile(errors, 0.75) + 1e-9), 1)
        fitted = np.empty(len(target))
        for fold in range(_FOLDS):
            fitted[folds == fold] = x[folds == fold] @ solve(weights * (folds != fold))
        # Bends must clearly pay: they extrapolate badly.
        if (loss := np.abs(target - fitted).mean()) < 0.9 * best[0]:
            coefficients = solve(weights)
            best = (
                loss,
                np.pad(coefficients[1:], (0, features.shape[1] - width)),
                fitted - coefficients[0],
            )
    return best[1], best[2]


@dataclass
class Study:
    """Fits, in NumPy, what `Conditioning` applies. `weights` has that layer's, by name.

    Attributes:
        inputs: The columns that explain the others.
        timed: Whether to use the rows' stamps.
        slots: Those of each cycle to try.
        lags: The rows of the inputs to use.
        explained: The other sensors in scaled units, less all that was fitted, out of sample.
    """

    rows: Rows
    inputs: tuple[int, ...]
    timed: bool
    slots: tuple[int, ...]
    lags: int
    weights: dict[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        rows = self.rows
        self.scored = [sensor for sensor in range(rows.sensors) if sensor not in self.inputs]
        self.floor = 0.001 if len(self.scored) <= FEW_SENSORS else 0.01
        self.origin = np.median(rows.values, axis=0)
        self.clock = clock_of(rows.age, rows.times if self.timed else None, rows.timing)
        scaled = self._scaled(self._transformed())
        self.explained = self._explain(scaled[:, self.scored], scaled[:, list(self.inputs)])
        self._find_slack()
        self._last_residuals: tuple[int, np.ndarray] | None = None

    def _transformed(self) -> np.ndarray:
        """Meters as rates, and what grows in proportion as logarithms."""
        rows, values = self.rows, self.rows.values.copy()
        meter, rate, reset, log, least = np.zeros((5, rows.sensors))
        for sensor in self.scored:
            steps = np.diff(values[:, sensor], prepend=np.nan)
            if not rows.windows and is_meter(known := steps[rows.age > 0]):
                meter[sensor], reset[sensor] = 1, 3 * np.median(known[known > 0])
                rates = steps / np.maximum(self.clock[:, INTERVAL], SHORTEST_INTERVAL)
                rate[sensor] = np.median(rates[rows.age > 0])
                fell = steps < -reset[sensor]
                rates = np.where(rows.age > 0, np.where(fell, rate[sensor], rates), rate[sensor])
                values[:, sensor] = np.where(fell & (rows.age > 0), np.roll(rates, 1), rates)
            column = values[:, sensor]
            if kinds.grows_in_proportion(column[rows.longest], rows.period):
                log[sensor], least[sensor] = 1, column[rows.longest].min() / 20
                values[:, sensor] = np.log(np.maximum(column, least[sensor]))
            elif not meter[sensor]:
                column -= self.origin[sensor]
        values[:, list(self.inputs)] -= self.origin[list(self.inputs)]
        self.weights |= {"meter": meter, "rate": rate, "reset": reset, "log": log}
        self.weights |= {"least": least + 1e-30, "offset": self.origin * log * (1 - meter)}
        return values

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        """By its usual range. A constant sensor jumps as soon as it moves, whatever its units."""
        center, size = np.median(values, axis=0), np.abs(self.origin)
        scale = np.array([kinds.scale_of(column) for column in values.T])
        self.constant = scale == 0
        events = np.zeros(len(scale))
        events[self.scored] = [kinds.event_size(column) for column in values.T[self.scored]]
        if np.count_nonzero(events) > 1:
            # Among commands, a column of zeros is one that has not been given yet.
            events[self.scored] += (self.constant & (self.origin == 0))[self.scored]
        elif len(self.scored) == 1 and self.rows.period:
            events[:] = 0  # Pulses that come by the clock are a shape.
        self.command = events > 0
        jump = CONSTANT_JUMP * (self.constant & ~self.command)
        scale = np.where(scale > 0, scale, np.maximum(size * (1 - self.weights["meter"]), 1))
        # When an event comes cannot be forecast, so a single one counts as noise.
        scale = np.where(self.command, events / (_EVENT_FLOORS * self.floor), scale)
        # Rounding a constant to float32 is not a move.
        rounding = 2 * np.abs(self.origin - self.origin.astype(np.float32))
        tolerance = np.maximum(np.clip(size * 2e-7, 1e-12, 0.25), rounding)
        self.weights |= {"center": center, "scale": scale, "jump": jump, "tolerance": tolerance}
        moved = np.sign(values - center) * (np.abs(values - center) > tolerance)
        return np.clip((values - center) / scale + jump * moved, -1e6, 1e6)

    def _features(self, inputs: np.ndarray) -> tuple[np.ndarray, int]:
        """The inputs' recent means, then hinges of the shortest and of a longer one."""
        means = [running_mean(inputs, length) for length in lag_lengths(self.lags)]
        knots = np.quantile(inputs, _KNOTS, axis=0)
        self.weights["knots"] = knots
        hinges = [
            np.maximum(mean - knot, 0)
            for mean in (means[0], means[len(means) // 2])
            for knot in knots
        ]
        return np.hstack(means + hinges), len(means) * inputs.shape[1]

    def _find_certainty(self, features: np.ndarray) -> np.ndarray:
        """1 for usual inputs, and less as they leave what the fit has seen: by their leverage."""
        mean = features.mean(axis=0)
        strengths, axes = np.linalg.eigh((features - mean).T @ (features - mean))
        whitening = axes / np.sqrt(np.maximum(strengths, 0) + 1e-5 * len(features))
        self.weights["leverage"] = np.vstack([whitening, mean])
        leverage = np.square((features - mean) @ whitening).sum(axis=1, keepdims=True)
        return 1 / np.sqrt(1 + DOUBT * leverage)

    def _explain(self, values: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Fit the inputs' effect, the calendar and a trend, each to what the others leave."""
        effect, cycles, trend = np.zeros((3, *values.shape))
        rows, elapsed = self.rows, self.clock[:, ELAPSED].astype(np.float64)
        span = rows.timing.span if rows.timing else 1.0
        features, linear = self._features(inputs) if self.inputs else (inputs, 0)
        self._certainty = self._find_certainty(features) if self.inputs else 1.0
        for _ in range(2):
            if self.inputs:
                fits = [_regress(features, y, linear) for y in (values - cycles - trend).T]
                self.weights["effects"], effect = (
                    np.array(part).T for part in zip(*fits, strict=True)
                )
            self.tables, cycles = fit_calendar(
                values - effect - trend, self.clock, span, self.slots
            )
            left = (values - effect - cycles)[rows.longest]
            time = elapsed[rows.longest] if self.timed else np.linspace(-1, 0, len(left))
            self.slope = np.array([kinds.slope_of(y, time, rows.period) for y in left.T])
            trend = np.outer(elapsed, self.slope)
            if not (cycles.any() and (self.inputs or trend.any())):
                break
        self.seasonal = np.any(cycles != 0, axis=0)
        self._simplified = self.seasonal | np.any(trend != 0, axis=0) | bool(self.inputs)
        left = values - effect - cycles - trend
        level = np.median(left, axis=0)
        self.weights |= {"slope": self.slope * self.timed, "level": level}
        return left - level

    def _find_slack(self) -> None:
        """How far each sensor's level may move: at once, and for each training span that passes."""
        longest = np.column_stack([kinds.calmed(y) for y in self.explained[self.rows.longest].T])
        trending = self.slope != 0
        self.wandering = traits.wandering(traits.without_spikes(longest)) & (not self.rows.windows)
        parts = np.array_split(longest, min(20, len(longest)))
        blocks = np.array([part.mean(axis=0) for part in parts])
        slow_share = blocks.var(axis=0) / (longest.var(axis=0) + 1e-20)
        # A trend is only worth extrapolating if the rows keep to it.
        self.wandering |= trending & (slow_share > 0.1 + 40 / len(longest))
        extremes = np.sort([[part.max(axis=0), -part.min(axis=0)] for part in parts], axis=0)
        overshoots = np.square(extremes[-1] - extremes[-min(4, len(parts))]).mean(axis=0)
        # How far, as a share of the variance, later rows may pass the extremes seen so far.
        self.unsettled = np.where(
            self.wandering, 1, np.minimum(overshoots / (longest.var(axis=0) + 1e-20), 1)
        )
        self._straight = np.array(
            [traits.is_interpolated(y) for y in self.rows.values[self.rows.longest].T]
        )[self.scored]
        self._straight &= (
            (self.wandering | trending)
            & (not self.rows.period)
            & ~(self.weights["meter"][self.scored] > 0)
        )
        self.wandering |= self._straight
        slack = (
            self.wandering
            * _WANDERING_SLACK
            * np.where(self._straight, 1, np.ptp(longest, axis=0).clip(max=1))
        )
        if not self.timed:
            slack = np.where(trending, UNBOUNDED, slack)
        growth = np.abs(self.weights["slope"]) * np.where(self.wandering, 3, 0.5)
        self.weights |= {"slack": slack, "slack_growth": growth}

    @cached_property
    def needs_baseline(self) -> bool:
        return bool(self.weights["slack"].any() or self.weights["slack_growth"].any())

    def residuals(self, block: int) -> np.ndarray:
        """What the views see, with a baseline of such blocks. This sets the weight "spread"."""
        if self._last_residuals is None or self._last_residuals[0] != block:
            self._last_residuals = block, self._residuals(block)
        return self._last_residuals[1]

    def _residuals(self, block: int) -> np.ndarray:
        left = self.explained.copy()
        starts = np.flatnonzero(self.rows.age == 0)[1:]
        if block:
            slack = self.weights["slack"] + np.outer(
                np.abs(self.clock[:, ELAPSED]), self.weights["slack_growth"]
            )
            for run, limit in zip(np.split(left, starts), np.split(slack, starts), strict=True):
                means, at = running_mean(run, block), np.arange(len(run))
                lagged = [
                    means[np.maximum(at - block * back, 0)] for back in range(BASELINE_BLOCKS)
                ]
                run -= baseline_of(lagged, limit, np)
        left *= self._certainty
        spreads = np.clip([kinds.scale_of(column) for column in left.T], _LEAST_SPREAD, 1)
        self.weights["spread"] = np.where(
            self._simplified & ~self.wandering & ~self.command[self.scored], spreads, 1.0
        )
        self.weights["spread"][self._straight] = _INTERPOLATED_NOISE / self.floor
        return tamed(left / self.weights["spread"], np).astype(np.float32)

    def kinds(self) -> dict[str, list[int]]:
        """The columns of each kind."""
        scored = np.array(self.scored)
        found = {
            "meter": self.weights["meter"][scored] > 0,
            "proportional growth": self.weights["log"][scored] > 0,
            "trend": self.slope != 0,
            "wandering": self.wandering,
            "follows the calendar": self.seasonal,
            "rare events": self.command[scored],
            "constant": self.weights["jump"][scored] > 0,
        }
        found["steady"] = ~np.any(list(found.values()), axis=0)
        named = {kind: scored[mask].tolist() for kind, mask in found.items()}
        return {kind: own for kind, own in {**named, "input": list(self.inputs)}.items() if own}

    @property
    def uses_time(self) -> bool:
        uneven = self.rows.timing is not None and not self.rows.timing.regular
        rates = uneven and self.weights["meter"].any()
        return bool(self.seasonal.any() or self.weights["slope"].any() or rates)

    @property
    def unbounded(self) -> np.ndarray:
        """The columns that will leave the range of their training rows in the normal course."""
        moving = self.weights["meter"] > 0
        moving[self.scored] |= self.wandering | (self.slope != 0) | bool(self.inputs)
        return moving

    @property
    def shaped(self) -> list[int]:
        """Those of the scored sensors whose windows have shapes; all, if none has."""
        return np.flatnonzero(~self.shapeless | self.shapeless.all()).tolist()

    @property
    def shapeless(self) -> np.ndarray:
        return (self.constant | self.command)[self.scored]
