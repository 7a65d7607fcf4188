"""Each sensor's own limits for a file that has none, from what it does store."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from keras_tsad._alarming import sensor_limits
from keras_tsad._alarming.norms import Norms
from keras_tsad._alarming.resting import NEVER
from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._series.rounding import UNKNOWN

# Such a file does not say how long its sensors were missing, so this errs on the long side.
_ABSENT_ROWS = 50


def with_limits(
    norms: Norms, mean: np.ndarray, sizes: SensorSizes, meters: Mapping[int, float], follows: bool
) -> Norms:
    """`follows` is whether the detector may have learned that a sensor wanders."""
    low, high = norms.ranges
    extremes = np.array([norms.resolution.low, norms.resolution.high])
    has_extremes = np.abs(extremes).max(axis=0) < UNKNOWN / 2
    low, high = np.where(has_extremes & (high == low), extremes, norms.ranges)
    # A sensor without a stored range gets the size of one from its scale.
    known, spread = has_extremes | (high > low), np.nan_to_num(sizes.spread, posinf=UNKNOWN)
    middle = np.array([meters.get(at, own) for at, own in enumerate(mean)])
    low, high = np.where(known, [low, high], [middle - spread, middle + spread])
    bounded = known | ((sizes.rise == 0) & (not follows))
    margin = np.where(bounded, sensor_limits.MARGIN, np.inf)
    absence = _ABSENT_ROWS + 2 * np.where(norms.rests.cadence < NEVER / 2, norms.rests.cadence, 0)
    # Nor is it known whether such a sensor is positive, so that it could collapse.
    low, never = np.where(bounded | (low < 0), low, 0), np.zeros(len(low))
    table = np.vstack(
        [low, low, high, high, middle, margin, never, absence, never + 1, never, never]
    )
    return replace(norms, limits=sensor_limits.SensorLimits.from_table(table))
