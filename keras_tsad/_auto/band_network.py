"""The network that says how a sensor's spread and tails depend on the moment."""

from __future__ import annotations

import math

import keras
import numpy as np

from keras_tsad._auto.calendar import Calendar, possible_slots
from keras_tsad._series.clock import TURNS
from keras_tsad._series.sampling import Timing
from keras_tsad.layers._base import Part, RandomNormal
from keras_tsad.layers._common import Tensor, add_state
from keras_tsad.layers._host import ops
from keras_tsad.layers._transform import FitSeries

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
