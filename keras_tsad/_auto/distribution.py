"""Each sensor's distribution on each row, given the clock, the inputs and its recent past."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from keras_tsad._auto.forecasts import (
    CLOCK_FEATURES,
    MEMBERS,
    OUTPUTS,
    DistributionNetwork,
    Recent,
    RecentLevel,
    clock_features,
    learnable,
)
from keras_tsad._fitting.crops import evenly
from keras_tsad._series.clock import AGE
from keras_tsad._series.incidents import incident_rows
from keras_tsad._series.sampling import Timing
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state, clamped
from keras_tsad.layers._host import in_numpy, in_threads, ops, twin_of
from keras_tsad.layers._transform import Frame

# The hyperbolic sine of this is still far within float32.
_LARGEST_ARGUMENT = 30.0

# The band holds 99% of normal rows.
BAND_QUANTILES = (0.005, 0.995)
# Those of `Features.own`.
_OWN_FEATURES = 5
# The median of a standard normal's absolute value.
_HALF_NORMAL_MEDIAN = 0.6745
# A smaller error is float32's rounding: the reading is exactly the expected one.
EXACT = 1e-6
# The network learns from at most this many readings, which bounds memory.
_MOST_CELLS = 1 << 19

# Without the network, the spread goes with this power of each of the two recent movements.
_MOVEMENT_POWER = 0.35
# A lighter tail than this is Gaussian for every purpose, and would divide by nearly 0.
_LIGHTEST_TAIL = 0.05
# The logarithm of a level counts from this share of the range below the lowest one.
_LEVEL_MARGIN = 0.05
# Each fold is this many stretches of the rows, so that each member meets every season.
_STRETCHES_IN_FOLD = 3
# A sensor uses the network only if that brings its band's loss down to this share.
_NEEDED_SHARE = 0.97
# If this share of the readings are exactly the expected ones, the median must stay on them.
_ATOM_SHARE = 0.1


class JohnsonSU(NamedTuple):
    """`z = asinh(tail * (x - median) / scale) / tail` is standard normal.

    The scale is `below` or `above`, by the side of the median. A `tail` near 0 gives a Gaussian,
    and one of 1 a tail like a log-normal's.

    Reference: https://doi.org/10.1093/biomet/36.1-2.149
    """

    median: Tensor
    below: Tensor
    above: Tensor
    tail: Tensor

    def _scale(self, side: Tensor) -> Tensor:
        return ops.where(side > 0, self.above, self.below)

    def normal_scores(self, x: Tensor) -> Tensor:
        errors = x - self.median
        return ops.arcsinh(self.tail * errors / self._scale(errors)) / self.tail

    def value_at(self, normal_scores: Tensor) -> Tensor:
        """The inverse of `normal_scores`."""
        stretched = ops.sinh(
            ops.clip(self.tail * normal_scores, -_LARGEST_ARGUMENT, _LARGEST_ARGUMENT)
        )
        return self.median + self._scale(normal_scores) * stretched / self.tail

    def negative_log_density(self, x: Tensor) -> Tensor:
        """Less the constant `log(2 pi) / 2`."""
        errors = x - self.median
        scale = self._scale(errors)
        stretched = self.tail * errors / scale
        squares = ops.square(ops.arcsinh(stretched) / self.tail)
        return (squares + ops.log(1 + ops.square(stretched))) / 2 + ops.log(scale)


class Features(NamedTuple):
    """All that a row's distribution depends on.

    Attributes:
        conditions: The clock and the inputs, which all sensors share.
        own: For each sensor, the logarithms of two movements, a gap and its level; and that level.
    """

    conditions: Tensor
    own: list[Tensor]


@dataclass(frozen=True)
class Readings:
    """The training rows as arrays.

    Attributes:
        errors: Those of `RecentLevel`, times the confidence.
        at_rest: The errors that residuals of 0 would have had.
        sound: The rows that have a whole past.
        usual: The readings among those that are no incident.
    """

    features: Features
    errors: np.ndarray
    at_rest: np.ndarray
    sound: np.ndarray
    usual: np.ndarray

    @property
    def folds(self) -> np.ndarray:
        rows = len(self.errors)
        return np.arange(rows) * MEMBERS * _STRETCHES_IN_FOLD // rows % MEMBERS

    def table(self, rows: np.ndarray, members: np.ndarray) -> np.ndarray:
        """What `Distribution.loss` takes, to judge each of these rows by one member."""
        # A reading that is exactly as expected would drive any scale to 0.
        counts = self.usual[rows] & (np.abs(self.errors[rows]) > EXACT)
        own = [x[rows] for x in (*self.features.own, self.errors)]
        shared = [np.eye(MEMBERS, dtype=np.float32)[members], self.features.conditions[rows]]
        return np.hstack([*shared, *own, counts], dtype=np.float32)

    def sample(self, rows: np.ndarray) -> np.ndarray:
        """The numbers of as many of the sound ones among these rows as the network learns from."""
        return evenly(np.flatnonzero(rows & self.sound), _MOST_CELLS // self.errors.shape[1])


class OutOfFold(NamedTuple):
    """The training rows' `departures` and spreads, and the pinball loss of each sensor's band."""

    scores: np.ndarray
    spreads: np.ndarray
    loss: np.ndarray


def band_edges(errors: np.ndarray, used: np.ndarray) -> np.ndarray:
    """`(2, sensors)`: the quantiles of the `used` errors, widened if need be to hold 0."""
    # By Weibull's method, a new error is beyond each quantile as often as is claimed.
    pairs = zip(np.ascontiguousarray(errors.T), np.ascontiguousarray(used.T), strict=True)
    found = [np.quantile(np.sort(x[own]), BAND_QUANTILES, method="weibull") for x, own in pairs]
    low, high = np.transpose(found)
    return np.array([np.minimum(low, 0), np.maximum(high, 0)], np.float32)


def pinball_loss(values: np.ndarray, band: list[np.ndarray], used: np.ndarray) -> np.ndarray:
    """Each sensor's, summed over both edges of the band."""
    misses = [(values - edge, share) for edge, share in zip(band, BAND_QUANTILES, strict=True)]
    return np.sum([np.maximum(q * x, (q - 1) * x) * used for x, q in misses], axis=(0, 1))


def departures(found: JohnsonSU, values: Tensor, usual: Tensor | float) -> Tensor:
    """Normal scores, for as far as the values are beyond both the median and the `usual` level.

    A median that has followed a fault would else make its end look like a second one.
    """
    low, high = ops.minimum(found.median, usual), ops.maximum(found.median, usual)
    return found._replace(median=clamped(values, low, high)).normal_scores(values)


class Distribution(Part):
    """A `JohnsonSU` for each residual that `Decomposition` leaves.

    Its median comes from `RecentLevel`, and its scales follow the recent movement. A
    `DistributionNetwork` corrects both, and sets the tails, for each sensor that it helps.

    Args:
        inputs: The columns of a frame's `conditions`.
        floor: No scale is less than this share of a sensor's range.

    Attributes:
        ranges: The lowest and highest value of each feature in training. None is extrapolated.
        edges: The normal scores at which the band ends.
    """

    def __init__(
        self, sensors: int, inputs: int, *, block: int, floor: float, learns: bool
    ) -> None:
        super().__init__()
        self._conditions, self._floor = CLOCK_FEATURES + inputs, floor
        self.recent_level = RecentLevel(sensors, block, floor)
        self.lead, self.network = self.recent_level.lead, None
        if learns:
            self.network = DistributionNetwork(sensors, self._conditions, _OWN_FEATURES)
        self.condition_ranges = add_state(self, "condition_ranges", (2, self._conditions))
        self.ranges = add_state(self, "ranges", (2, _OWN_FEATURES, sensors))
        self.centers = add_state(self, "centers", (_OWN_FEATURES, sensors))
        self.lowest_level = add_state(self, "lowest_level", (sensors,))
        self.scales = add_state(self, "scales", (2, sensors), 1.0)
        self.least_scale = add_state(self, "least_scale", (sensors,), 1.0)
        self.uses_network = add_state(self, "uses_network", (sensors,))
        self.may_move = add_state(self, "may_move", (sensors,))
        self.edges = add_state(self, "edges", (2, sensors))

    # The graph.

    def raw_features(self, later: Frame, recent: Recent, forecast: Tensor) -> Features:
        assert later.clock is not None
        level = later.normal + forecast
        height = ops.maximum(level - self.lowest_level, 0.0) + _LEVEL_MARGIN
        gap = ops.abs(recent.gaps[0]) + recent.movement
        sizes = recent.movement, recent.last_movement, gap, height
        conditions = ops.concatenate([clock_features(later.clock), later.conditions], axis=-1)
        return Features(conditions, [*map(ops.log, sizes), level])

    def bounded(self, raw: Features, has_past: Tensor) -> Features:
        """Within their ranges. Those of a past that a run's first rows lack are the usual ones."""
        conditions = clamped(raw.conditions, self.condition_ranges[0], self.condition_ranges[1])
        own = [
            clamped(x, self.ranges[0][n], self.ranges[1][n]) - self.centers[n]
            for n, x in enumerate(raw.own)
        ]
        return Features(conditions, [*(x * has_past for x in own[:3]), *own[3:]])

    def of_errors(
        self, features: Features, shares: Tensor | None, used: Tensor | float
    ) -> JohnsonSU:
        """The distribution of `RecentLevel`'s errors. `used` is 1 where the network counts."""
        outputs = [ops.zeros_like(features.own[0])] * OUTPUTS
        if self.network is not None and shares is not None:
            outputs = [x * used for x in self.network.outputs(*features, shares)]
        location, below, above, tail = outputs
        moving = _MOVEMENT_POWER * (features.own[0] + features.own[1])
        return JohnsonSU(
            median=location * self.may_move * (self.scales[0] + self.scales[1]) / 2,
            below=self.scales[0] * ops.exp(moving + below) + self.least_scale,
            above=self.scales[1] * ops.exp(moving + above) + self.least_scale,
            tail=_LIGHTEST_TAIL + (1 - _LIGHTEST_TAIL) / (1 + ops.exp(-tail)),
        )

    def call(self, frame: Frame) -> JohnsonSU:
        """That of the frame's values, for all rows but the first `lead`."""
        later, recent = frame.without_first(self.lead), self.recent_level.recent(frame.values)
        assert later.clock is not None
        forecast = self.recent_level.forecast(recent)
        has_past = ops.cast(later.clock[..., AGE : AGE + 1] >= self.lead, "float32")
        features = self.bounded(self.raw_features(later, recent, forecast), has_past)
        evenly_shared = ops.convert_to_tensor(np.full((1, MEMBERS), 1 / MEMBERS, np.float32))
        median, below, above, tail = self.of_errors(features, evenly_shared, self.uses_network)
        widening = self.recent_level.growth(recent)
        widening = widening if later.confidence is None else widening / later.confidence
        return JohnsonSU(forecast + median, below * widening, above * widening, tail)

    def loss(self, table: Tensor) -> Tensor:
        """The mean negative log-density of the rows of a `Readings.table`, and the prior's."""
        assert self.network is not None
        shared = MEMBERS + self._conditions
        *own, errors, counts = ops.split(table[..., shared:], _OWN_FEATURES + 2, axis=-1)
        found = self.of_errors(Features(table[..., MEMBERS:shared], own), table[..., :MEMBERS], 1.0)
        # From the least scale, so that the loss is never below 0.
        losses = found.negative_log_density(errors) - ops.log(self.least_scale)
        return ops.mean(losses * counts) + self.network.penalty()

    # Fitting.

    def _adapt_features(self, raw: Features, sound: np.ndarray, timing: Timing | None) -> None:
        conditions, own = raw.conditions[sound], np.array([x[sound] for x in raw.own])
        known = np.append(learnable(timing), np.ones(self._conditions - CLOCK_FEATURES))
        self.condition_ranges.assign(np.array([conditions.min(0), conditions.max(0)]) * known)
        self.ranges.assign(np.array([own.min(axis=1), own.max(axis=1)]))
        self.centers.assign(own.mean(axis=1))

    def _adapt_scales(self, readings: Readings, residuals: np.ndarray) -> None:
        own, errors = readings.features.own, readings.errors
        steady = errors / np.exp(_MOVEMENT_POWER * (own[0] + own[1]))
        scales, steps = np.zeros(self.scales.shape), np.zeros(errors.shape[1])
        for at, used in enumerate(readings.usual.T):
            for side, sizes in enumerate([-steady[used, at], steady[used, at]]):
                if len(sizes := sizes[sizes > EXACT]):
                    scales[side, at] = np.median(sizes) / _HALF_NORMAL_MEDIAN
            if len(apart := (x := np.diff(np.unique(residuals[used, at])))[x > EXACT]):
                steps[at] = apart.min()
        self.scales.assign(scales)
        # One step of a coarse sensor is no surprise, however long it has rested.
        self.least_scale.assign(np.maximum(self._floor, steps / 4))
        exact = np.mean(np.abs(errors[readings.sound]) <= EXACT, axis=0)
        self.may_move.assign((exact < _ATOM_SHARE).astype(np.float32))

    def adapt(self, frame: Frame, age: np.ndarray, timing: Timing | None) -> Readings:
        """Fit all but the network, to a frame of `(rows, ...)` arrays. `timing` is of its clock.

        `age` counts the rows since a run began or an incident ended.
        """
        sound, residuals = age >= min(self.lead, age.max() // 2), np.asarray(frame.values)
        with in_numpy():
            padded = np.pad(residuals, [(self.lead, 0), (0, 0)], "edge")[None]
            level, gaps, *movements = twin_of(self.recent_level).recent(padded)
        recent = Recent(level[0], [gap[0] for gap in gaps], *(x[0] for x in movements))
        self.recent_level.adapt(recent, residuals, sound)
        with in_numpy():
            forecast = twin_of(self.recent_level).forecast(recent)
        self.lowest_level.assign((frame.normal + forecast)[sound].min(axis=0))
        with in_numpy():
            raw = twin_of(self).raw_features(frame, recent, forecast)
        self._adapt_features(raw, sound, timing)
        with in_numpy():
            features = twin_of(self).bounded(raw, (age >= self.lead)[:, None])
        confidence = 1 if frame.confidence is None else frame.confidence
        errors = (residuals - forecast) * confidence
        incidents = np.column_stack([incident_rows(np.abs(column)) for column in errors.T])
        usual = ~incidents & sound[:, None]
        usual |= sound[:, None] & ~usual.any(axis=0)
        readings = Readings(features, errors, -forecast * confidence, sound, usual)
        self._adapt_scales(readings, residuals)
        if self.network is not None:
            self.network.rows.assign(len(readings.sample(sound)))
        return readings

    def _out_of_fold(self, readings: Readings, *, with_network: bool) -> JohnsonSU:
        """Each stretch of a fold by the member that is blind to it."""
        twin, folds, (conditions, own) = twin_of(self), readings.folds, readings.features

        def of_stretch(borders: tuple[int, int]) -> JohnsonSU:
            rows, member = slice(*borders), np.eye(MEMBERS, dtype=np.float32)[folds[borders[:1],]]
            features = Features(conditions[rows], [x[rows] for x in own])
            with in_numpy():
                return twin.of_errors(features, member if with_network else None, 1.0)

        borders = np.flatnonzero(np.diff(folds, prepend=-1, append=-1))
        parts = in_threads(of_stretch, itertools.pairwise(borders))
        return JohnsonSU(*map(np.concatenate, zip(*parts, strict=True)))

    def calibrate(self, readings: Readings) -> OutOfFold:
        """Choose who uses the network and where bands end, by members blind to each row."""

        def judged(found: Any) -> tuple[Any, ...]:
            with in_numpy():
                scores = departures(found, readings.errors, readings.at_rest)
                edges = band_edges(found.normal_scores(readings.errors), readings.usual)
                band = list(map(found.value_at, edges))
            loss = pinball_loss(readings.errors, band, readings.usual)
            return scores, edges, loss, found.below + found.above

        ways = [False] if self.network is None else [False, True]
        tried = in_threads(judged, [self._out_of_fold(readings, with_network=way) for way in ways])
        if not np.isfinite(tried[-1][0]).all():
            raise FloatingPointError
        helps = tried[-1][2] < _NEEDED_SHARE * tried[0][2]
        pairs = zip(tried[-1], tried[0], strict=True)
        scores, edges, loss, spreads = (np.where(helps, *pair) for pair in pairs)
        self.uses_network.assign(helps.astype(np.float32))
        self.edges.assign(edges)
        return OutOfFold(scores, spreads, loss)
