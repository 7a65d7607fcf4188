"""The clock as the network sees it."""

from __future__ import annotations

import math

import numpy as np

from keras_tsad._time.clock import TURNS
from keras_tsad._time.sampling import Timing
from keras_tsad._transforms.base import Series
from keras_tsad._transforms.calendar import Calendar, possible_slots
from keras_tsad.layers._common import Tensor
from keras_tsad.layers._host import ops

# These set the shapes of saved weights: the cycle and the harmonic of each sine and cosine.
_WAVES = (("day", 1), ("day", 2), ("day", 3), ("week", 1), ("year", 1))
# The last feature says whether it is the weekend.
CLOCK_FEATURES = 2 * len(_WAVES) + 1
_WEEKEND = 5 / 7
# Spreads are compared by the hour, in a day and in a week.
_SPREAD_SLOTS = (24, 168, 0)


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


def spread_follows_clock(series: Series) -> bool:
    """Whether some sensor moves more at some hours than at others."""
    slots = tuple(np.minimum(possible_slots(series.rows.timing), _SPREAD_SLOTS).tolist())
    steps = np.abs(np.diff(series.values, axis=0, prepend=series.values[:1]))
    sizes = np.log(steps + steps.mean(axis=0) / 2 + series.noise_floor)
    return bool(Calendar(sizes.shape[1], slots).adapt(series, sizes).any())
