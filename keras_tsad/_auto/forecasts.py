"""What the band rests on: each sensor's recent level, and a network for its spread and tails."""

from __future__ import annotations

import math
from typing import NamedTuple

import keras
import numpy as np

from keras_tsad._auto.calendar import Calendar, possible_slots
from keras_tsad._series.clock import TURNS
from keras_tsad._series.incidents import incident_rows
from keras_tsad._series.sampling import Timing
from keras_tsad.layers._base import Part, RandomNormal
from keras_tsad.layers._common import (
    Tensor,
    add_state,
    clamped,
    lagged,
    median_of,
    trailing_mean,
    trimmed,
)
from keras_tsad.layers._host import in_numpy, ops, twin_of
from keras_tsad.layers._transform import FitSeries

# The median of five means ignores a fault that fills two of them. Saved contexts depend on it.
BLOCKS = 5
# The shorter of the two recent means is a block over this. Likewise.
_SHORT_DIVISOR = 4

# A recent mean this many usual gaps from the level is a fault, and fades out of the forecast.
_TRUSTED_GAPS = 6
# A usual gap is this quantile of the gaps.
_GAP_QUANTILE = 0.9
# The forecast must bring the absolute error down to this share, or it may be chance.
_NEEDED_ERROR_SHARE = 0.97
# With this much weight on the level, a sensor drifts, and is followed beyond its known levels.
_DRIFTING_WEIGHT = 0.3

# These set the shapes of saved weights: the cycle and the harmonic of each sine and cosine.
_WAVES = (("day", 1), ("day", 2), ("day", 3), ("week", 1), ("year", 1))
# The last feature says whether it is the weekend.
CLOCK_FEATURES = 2 * len(_WAVES) + 1
_WEEKEND = 5 / 7
# Spreads are compared by the hour, in a day and in a week.
_SPREAD_SLOTS = (24, 168, 0)

# These set the shapes of saved weights: the members, each of which is blind to one fold,
MEMBERS = 4
# the hidden units of each,
_UNITS = 16
# and the outputs for a sensor: its location, its spreads below and above that, and its tails.
OUTPUTS = 4
# No output moves a spread by more than e to this power, which keeps the loss finite.
_LARGEST_OUTPUT = 6.0
# 1 where a hidden unit is that member's.
_MEMBER_UNITS = np.eye(MEMBERS, dtype=np.float32).repeat(_UNITS, axis=1)

# The precision of a Gaussian prior on each weight. Without one, short series are overfitted.
_PRIOR_PRECISION = 3.0


class Recent(NamedTuple):
    """Of the rows before each row, all `(batch, time, sensors)`.

    Attributes:
        level: The median of the last blocks' means.
        gaps: The means of the last few rows and of the last block, less that level.
        movement: The median of the last blocks' mean absolute steps.
        last_movement: The last block's mean absolute step.
    """

    level: Tensor
    gaps: list[Tensor]
    movement: Tensor
    last_movement: Tensor


def _least_squares(features: np.ndarray, target: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Each sensor's coefficients, from `(sensors, rows, features)` and `(sensors, rows)`."""
    weighted = (features * used[..., None]).swapaxes(1, 2)
    gram = (weighted @ features).astype(float)
    ridge = (1e-4 * gram + 1e-12) * np.eye(features.shape[-1])
    return np.linalg.solve(gram + ridge, weighted @ target[..., None])[..., 0].astype(np.float32)


class RecentLevel(Part):
    """A forecast of each residual: `b + w0 * level + w1 * short gap + w2 * long gap`.

    The weights are 0 for a sensor whose past says nothing of its next row, so that its forecast
    does not follow a fault.

    Attributes:
        lead: The earlier rows that one forecast depends on.
        levels: The lowest and the highest level of training.
        most_movement: The highest movement of training.
    """

    def __init__(self, sensors: int, block: int, floor: float) -> None:
        super().__init__()
        self._block, self._floor, self.lead = block, floor, BLOCKS * block + 1
        self.coefficients = add_state(self, "coefficients", (4, sensors))
        self.levels = add_state(self, "levels", (2, sensors))
        self.drifts = add_state(self, "drifts", (sensors,))
        self.usual_gaps = add_state(self, "usual_gaps", (2, sensors), 1.0)
        self.most_movement = add_state(self, "most_movement", (sensors,), 1.0)

    def recent(self, residuals: Tensor) -> Recent:
        """For all rows but the first `lead`."""
        block, earlier = self._block, trimmed(residuals, 1, 1)
        steps = ops.abs(earlier - trimmed(residuals, 0, 2))
        means, moves = (lagged(trailing_mean(x, block), BLOCKS, block) for x in (earlier, steps))
        short = max(block // _SHORT_DIVISOR, 1)
        last = trailing_mean(trimmed(earlier, BLOCKS * block - short), short)
        level = median_of(means)
        movements = median_of(moves) + self._floor, moves[-1] + self._floor
        return Recent(level, [last - level, means[-1] - level], *movements)

    def growth(self, recent: Recent) -> Tensor:
        """By what factor the sensor now moves more than it ever did in training; at least 1."""
        return ops.maximum(recent.movement / self.most_movement, 1.0)

    def features(self, recent: Recent) -> list[Tensor]:
        trusted = _TRUSTED_GAPS * self.growth(recent)
        gaps = [
            gap * ops.clip(2 - ops.abs(gap) / (trusted * self.usual_gaps[n]), 0.0, 1.0)
            for n, gap in enumerate(recent.gaps)
        ]
        return [clamped(recent.level, self.levels[0], self.levels[1]), *gaps]

    def forecast(self, recent: Recent) -> Tensor:
        features = self.features(recent)
        beyond, leap = recent.level - features[0], recent.gaps[0] - features[1]
        # A leap back towards the known levels ends a fault, so it is followed at once.
        low, high = ops.minimum(beyond, 0.0), ops.maximum(beyond, 0.0)
        total = self.coefficients[0] + self.drifts * clamped(beyond + leap, low, high)
        for number, feature in enumerate(features, start=1):
            total = total + self.coefficients[number] * feature
        return total

    def adapt(self, recent: Recent, residuals: np.ndarray, sound: np.ndarray) -> None:
        """From `(rows, sensors)` arrays. Only the `sound` rows count."""
        level, gaps = recent.level[sound], np.abs([gap[sound] for gap in recent.gaps])
        self.levels.assign(np.array([level.min(axis=0), level.max(axis=0)]))
        self.usual_gaps.assign(np.quantile(gaps, _GAP_QUANTILE, axis=1) + self._floor)
        self.most_movement.assign(recent.movement[sound].max(axis=0))
        with in_numpy():
            features = np.stack([np.ones_like(residuals), *twin_of(self).features(recent)])
        features, target = features[:, sound].T.copy(), residuals[sound].T.copy()
        middle = np.median(target, axis=1, keepdims=True)
        used = ~np.array([incident_rows(np.abs(row)) for row in target - level.T])
        found = _least_squares(features, target, used)
        errors = target - (features @ found[..., None])[..., 0]
        of_forecast, of_median = (np.sum(np.abs(x) * used, 1) for x in (errors, target - middle))
        helps = of_forecast < _NEEDED_ERROR_SHARE * of_median
        found[:, 0] += np.median(errors, axis=1)
        found = np.where(helps[:, None], found, middle * np.eye(1, 4))
        self.coefficients.assign(found.T)
        self.drifts.assign((found[:, 1] > _DRIFTING_WEIGHT).astype(np.float32))


def clock_features(clock: Tensor) -> Tensor:
    """Fourier terms, on the last axis."""
    angles = ops.stack([2 * math.pi * n * clock[..., TURNS[cycle]] for cycle, n in _WAVES], -1)
    week = clock[..., TURNS["week"] : TURNS["week"] + 1]
    weekend = ops.cast(week > _WEEKEND - 1e-6, "float32")
    return ops.concatenate([ops.sin(angles), ops.cos(angles), weekend], axis=-1)


def learnable(timing: Timing | None) -> np.ndarray:
    """1 for each feature whose cycle the training rows span often enough."""
    slots = dict(zip(TURNS, possible_slots(timing), strict=True))
    return np.array([slots[cycle] > 0 for cycle, _ in (*_WAVES, *_WAVES, ("week", 0))], float)


def spread_follows_clock(series: FitSeries) -> bool:
    """Whether some sensor moves more at some hours than at others."""
    slots = tuple(np.minimum(possible_slots(series.rows.timing), _SPREAD_SLOTS).tolist())
    steps = np.abs(np.diff(series.values, axis=0, prepend=series.values[:1]))
    sizes = np.log(steps + steps.mean(axis=0) / 2 + series.noise_floor)
    return bool(Calendar(sizes.shape[1], slots).adapt(series, sizes).any())


class DistributionNetwork(Part):
    """A cross-fitted ensemble. Each member is `MLP(conditions) + linear(the sensor's own past)`.

    The conditions, which are the clock and the inputs, are shared by all sensors. No sensor sees
    another, so a fault in one cannot move the others' distributions. All outputs start at 0.

    Attributes:
        rows: The number of rows that it learns from, which weighs the prior.
    """

    def __init__(self, sensors: int, conditions: int, own_features: int) -> None:
        super().__init__()
        self._sensors, hidden, outputs = sensors, MEMBERS * _UNITS, OUTPUTS * sensors

        def weight(name: str, *shape: int, spread: float = 0.0) -> keras.Variable:
            initializer = RandomNormal(0, spread) if spread else "zeros"
            return self.add_weight(name=name, shape=shape, initializer=initializer, autocast=False)

        self.hidden_kernel = weight("hidden_kernel", conditions, hidden, spread=conditions**-0.5)
        self.hidden_bias = weight("hidden_bias", hidden, spread=0.5)
        self.kernel, self.bias = weight("kernel", hidden, outputs), weight("bias", MEMBERS, outputs)
        # They leave out the location, which `RecentLevel` has taken from the same past.
        self.own_kernel = weight("own_kernel", MEMBERS, own_features * (OUTPUTS - 1) * sensors)
        self.rows = add_state(self, "rows", (), 1.0)

    def outputs(self, conditions: Tensor, own: list[Tensor], shares: Tensor) -> list[Tensor]:
        """`OUTPUTS` tensors like each of `own`. `shares` weighs the members, on its last axis."""
        units = ops.convert_to_tensor(_MEMBER_UNITS)
        hidden = ops.tanh(ops.matmul(conditions, self.hidden_kernel) + self.hidden_bias)
        shared = ops.matmul(hidden * ops.matmul(shares, units), self.kernel)
        shared = shared + ops.matmul(shares, self.bias)
        slopes = ops.split(ops.matmul(shares, self.own_kernel), len(own), axis=-1)
        others = shared[..., self._sensors :]
        for slope, feature in zip(slopes, own, strict=True):
            others = others + slope * ops.concatenate([feature] * (OUTPUTS - 1), axis=-1)
        location, others = (
            ops.clip(x, -_LARGEST_OUTPUT, _LARGEST_OUTPUT)
            for x in (shared[..., : self._sensors], others)
        )
        return [location, *ops.split(others, OUTPUTS - 1, axis=-1)]

    def penalty(self) -> Tensor:
        """The prior's part of the mean loss of one reading."""
        kernels = self.hidden_kernel, self.kernel, self.own_kernel
        squares = sum(ops.sum(ops.square(kernel)) for kernel in kernels)
        return _PRIOR_PRECISION * squares / (2 * MEMBERS * self._sensors * self.rows)
