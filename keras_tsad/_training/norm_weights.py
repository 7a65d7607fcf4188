"""What the alarm rules learn of each sensor, and the weights that keep it."""

from __future__ import annotations

from collections.abc import Collection

import keras
import numpy as np

from keras_tsad._alarming.norms import Levels, Norms
from keras_tsad._alarming.resting import NEVER, RestLimits
from keras_tsad._alarming.sensor_limits import SensorLimits
from keras_tsad._series.meters import only_rises
from keras_tsad._series.rounding import MOST_COARSENESS, UNKNOWN, Resolution
from keras_tsad._series.rows import Rows
from keras_tsad._training.limits import learn_limits
from keras_tsad.layers._common import Tensor, add_state, to_numpy

# Saved `Levels` have a place there.
_UNUSED_LEVEL = 3

# A sensor has a normal range only if it moves on more than this share of the rows.
_LEAST_MOVING_SHARE = 0.2


def _ranges(values: np.ndarray) -> np.ndarray:
    """Each sensor's third lowest and third highest value; none if it seldom moves."""
    rank = min(2, len(values) // 50)
    ranges = np.partition(values, [rank, -1 - rank], axis=0)[[rank, -1 - rank]]
    return np.where(
        np.mean(np.diff(values, axis=0) != 0, axis=0) > _LEAST_MOVING_SHARE,
        ranges,
        ranges[0],
    )


class NormWeights:
    """`Norms`, and the rates of meters, kept as weights of a model."""

    def __init__(self, model: keras.Model, sensors: int) -> None:
        self._levels = add_state(model, "norms", (len(Levels._fields) + 1,))
        self._sensors = add_state(model, "sensor_norms", (7, sensors), NEVER)
        self._resolution = add_state(model, "resolution", (4 + MOST_COARSENESS, sensors), UNKNOWN)
        self._meter_rates = add_state(model, "meter_rates", (sensors,))
        self._limits = add_state(model, "sensor_limits", (11, sensors))

    def set_levels(self, levels: Levels) -> None:
        self._levels.assign(np.insert(levels, _UNUSED_LEVEL, 0))

    def learn_sensors(
        self, rows: Rows, mean: np.ndarray, *, unbounded: np.ndarray, inputs: tuple[int, ...] = ()
    ) -> None:
        """`inputs` may rest. Those and `unbounded` sensors have no range."""
        watched = ~np.isin(np.arange(rows.sensors), inputs)
        values, bounded = rows.values[: rows.given], watched & ~unbounded
        ranges = _ranges(rows.values) - mean
        rests = RestLimits.learn(values, watched & (not rows.windows), rows.cadence)
        self._sensors.assign(
            np.vstack([ranges * bounded, rests.steps, rests.limits, rests.cadence])
        )
        found = Resolution.learn(values, bounded)
        self._resolution.assign(
            np.vstack(
                [found.unit, found.change, found.low - mean, found.high - mean, found.longest]
            )
        )

    def set_limits(self, limits: SensorLimits, mean: np.ndarray, meters: np.ndarray) -> None:
        self._limits.assign(np.vstack(limits.moved(np.where(meters, 0, -mean))))

    def learn_from_raw_rows(self, rows: Rows, mean: np.ndarray, detrends: bool) -> None:
        """All but the levels, for a detector that has not looked for meters itself."""
        self.learn_sensors(rows, mean, unbounded=rows.nonstationary)
        rates, values = np.zeros(rows.sensors), rows.values[rows.longest]
        # Meters are among the detrended sensors, whose level no score depends on.
        for sensor in np.flatnonzero(rows.nonstationary & detrends):
            rates[sensor] = (
                only_rises(values[:, sensor]) * np.diff(values[:, sensor]).clip(0).mean()
            )
        self._meter_rates.assign(rates)
        self.set_limits(learn_limits(rows, rates > 0, rows.nonstationary), mean, rates > 0)

    def meters(self) -> dict[int, float]:
        rates = to_numpy(self._meter_rates)
        return {int(sensor): float(rates[sensor]) for sensor in np.flatnonzero(rates)}

    def relative(self, present: Tensor) -> Tensor:
        """Present evidence as a share of what is sharp."""
        return present / (self._levels[2] + 1e-12)

    def read(self, mean: np.ndarray, meters: Collection[int]) -> Norms:
        stored = to_numpy(self._limits).astype(float)
        # Rounded to float32, the end of a range must not cut off the reading that set it.
        stored[:4] += (
            np.abs(stored[:4]) * np.finfo(np.float32).eps * np.array([[-1], [-1], [1], [1]])
        )
        limits = SensorLimits.from_table(stored)
        origin = np.where(np.isin(range(len(mean)), list(meters)), 0, mean)
        ranges, steps, rests, (cadence,) = np.split(to_numpy(self._sensors), [2, 4, 6])
        unit, change, low, high, *longest = to_numpy(self._resolution).astype(float)
        return Norms(
            Levels(*np.delete(to_numpy(self._levels), _UNUSED_LEVEL).tolist()),
            ranges + mean,
            RestLimits(steps, rests, cadence),
            Resolution(unit, change, low + mean, high + mean, np.array(longest)),
            limits.moved(origin),
        )
