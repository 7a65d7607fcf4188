"""What the alarm rules learn of each sensor, and the weights that keep it."""

from __future__ import annotations

from collections.abc import Callable, Collection

import keras
import numpy as np

from keras_tsad._alarms import holding, sensor_limits
from keras_tsad._alarms.policy import Levels
from keras_tsad._alarms.resting import NEVER, RestLimits
from keras_tsad._alarms.sensor_limits import SensorLimits
from keras_tsad._series.clock import INTERVAL, clock_of
from keras_tsad._series.incidents import incident_rows, quantiles
from keras_tsad._series.missing import only_rises
from keras_tsad._series.rounding import MOST_COARSENESS, UNKNOWN, Resolution
from keras_tsad._series.rows import Rows
from keras_tsad._series.running import trailing_median
from keras_tsad._series.sampling import SHORTEST_INTERVAL
from keras_tsad._series.traits import slope_of
from keras_tsad.layers._common import Tensor, add_state, to_numpy
from keras_tsad.layers._host import in_threads
from keras_tsad.layers._scaler import move_tolerance

# A sensor that wanders has not shown all its levels, and may leave its range by this share.
_WANDERING_MARGIN = 1
# Bursts lie beyond this share of the rows, at either end,
_BURST_SHARE = 0.1
# and reach as far as this share does.
_TOUCHED_SHARE = 0.001
# The sustained range takes in this share of their height, for a sensor that is otherwise flat.
_BURST_ALLOWANCE = 0.25
# A sensor may be missing this many times as long as it often was,
_ABSENCE_MARGIN = 2
# and always for this many rows.
_SHORTEST_ABSENCE = 12
# A large step is this many times what a sensor usually swings by,
_SWING_MARGIN = 1.25
# within this many rows.
_SWING_ROWS = 500
# Large steps are a habit if this share of the rows has just had one. All sensors share it.
_STEPPING_SHARE = 0.015
# A sensor is stationary if it has this many stretches of `EARLIER_ROWS`,
_FEWEST_STRETCHES = 10
# whose medians vary by less than this share of what its rows do. Plain noise has 0.13.
_STATIONARY_SHARE = 0.25

# Saved `Levels` have a place there.
_UNUSED_LEVEL = 3

# A sensor has a normal range only if it moves on more than this share of the rows.
_LEAST_MOVING_SHARE = 0.2


def _levels(rows: Rows, meters: np.ndarray) -> np.ndarray:
    """The readings, but for a meter its rise in one step. A reset says nothing of that."""
    levels, steps = rows.values.copy(), clock_of(rows.age, rows.times, rows.timing)[:, INTERVAL]
    for meter in np.flatnonzero(meters):
        rises = np.diff(levels[:, meter], prepend=np.nan) / np.maximum(steps, SHORTEST_INTERVAL)
        counted = (rows.age > 0) & (rises >= 0)
        levels[:, meter] = np.where(counted, rises, np.median(rises[counted]))
    return levels


def _usual_rows(levels: np.ndarray) -> np.ndarray:
    """All but the incidents. One that has not ended may be the new normal, so it stays."""
    incidents = incident_rows(np.abs(levels - np.median(levels)))
    return ~incidents | np.logical_and.accumulate(incidents[::-1])[::-1]


def _highest(levels: np.ndarray) -> np.ndarray:
    """The level that they touched, and the one that they sustained."""
    from scipy.ndimage import minimum_filter1d

    busy, touched = quantiles(levels, 1 - _BURST_SHARE, 1 - _TOUCHED_SHARE)
    touched = max(touched, minimum_filter1d(levels, sensor_limits.DELAY_ROWS).max())
    sustained = max(busy, minimum_filter1d(levels, sensor_limits.SUSTAINED_ROWS).max())
    return np.array([touched, sustained + _BURST_ALLOWANCE * (touched - sustained)])


def _in_stretches(values: np.ndarray, rows: int, measure: Callable[..., np.ndarray]) -> np.ndarray:
    """Cut as by `np.array_split`, but measured in two calls: those of each length at once."""
    count = max(len(values) // rows, 1)
    length, longer = divmod(len(values), count)
    first, rest = np.split(values, [longer * (length + 1)])
    tables = first.reshape(longer, length + 1), rest.reshape(count - longer, length)
    return np.concatenate([measure(table, axis=1) for table in tables])


def _is_stationary(offsets: np.ndarray) -> bool:
    medians = _in_stretches(offsets, holding.EARLIER_ROWS, np.median)
    slow, quick = (np.ptp(quantiles(x, 0.1, 0.9)) for x in (medians, offsets))
    # The median of a sensor that mostly rests at one value says nothing of its level.
    varies = np.all(np.diff(quantiles(offsets, 0.25, 0.5, 0.75)) > 0)
    return bool(varies and len(medians) >= _FEWEST_STRETCHES and slow < _STATIONARY_SHARE * quick)


def learn_limits(
    rows: Rows,
    meters: np.ndarray,
    wanders: np.ndarray,
    nominal_of: Callable[[np.ndarray], np.ndarray] | None = None,
) -> SensorLimits:
    """`nominal_of` gives what the detector explains of the levels. Else it is their median."""
    levels, period = _levels(rows, meters), rows.period
    nominals = (
        nominal_of(levels) if nominal_of else np.tile(np.median(levels, axis=0), (len(levels), 1))
    )

    def limits_of(sensor: int) -> list[float]:
        own, nominal = levels[:, sensor], nominals[:, sensor]
        usual, longest = _usual_rows(own), own[rows.longest]
        low, high = -_highest(-own[usual]), _highest(own[usual])
        slope = slope_of(longest, np.arange(len(longest)), period)
        absence = max(_ABSENCE_MARGIN * (rows.absences[sensor] + 1), _SHORTEST_ABSENCE)
        offsets = holding.offsets_of(own, nominal, low[0], high[0] + move_tolerance(high[0]))[usual]
        recent = trailing_median(offsets, holding.LEVEL_ROWS)
        large_step = max(_SWING_MARGIN * np.median(_in_stretches(recent, _SWING_ROWS, np.ptp)), 1)
        smooth = holding.has_stepped(recent / large_step).mean() < _STEPPING_SHARE / rows.sensors
        margin = _WANDERING_MARGIN if wanders[sensor] else sensor_limits.MARGIN
        # A trend is never known well enough for a slight offset from it to be news.
        stationary = not slope and _is_stationary(offsets)
        return [*low, *high, np.median(own), margin, slope, absence, large_step, stationary, smooth]

    return SensorLimits.from_table(np.transpose(in_threads(limits_of, range(rows.sensors))))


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
    """The levels of the scores, and each sensor's limits and habits, kept as a model's weights."""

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
            if only_rises(values[:, sensor]):
                rates[sensor] = np.diff(values[:, sensor]).clip(0).mean()
        self._meter_rates.assign(rates)
        self.set_limits(learn_limits(rows, rates > 0, rows.nonstationary), mean, rates > 0)

    def meters(self) -> dict[int, float]:
        rates = to_numpy(self._meter_rates)
        return {int(sensor): float(rates[sensor]) for sensor in np.flatnonzero(rates)}

    def relative(self, present: Tensor) -> Tensor:
        """Present evidence as a share of what is sharp."""
        return present / (self._levels[2] + 1e-12)

    def read(
        self, mean: np.ndarray, meters: Collection[int]
    ) -> tuple[Levels, np.ndarray, RestLimits, Resolution, SensorLimits]:
        """The array has each sensor's range."""
        stored = to_numpy(self._limits).astype(float)
        # Rounded to float32, the end of a range must not cut off the reading that set it.
        stored[:4] += (
            np.abs(stored[:4]) * np.finfo(np.float32).eps * np.array([[-1], [-1], [1], [1]])
        )
        limits = SensorLimits.from_table(stored)
        origin = np.where(np.isin(range(len(mean)), list(meters)), 0, mean)
        ranges, steps, rests, (cadence,) = np.split(to_numpy(self._sensors), [2, 4, 6])
        unit, change, low, high, *longest = to_numpy(self._resolution).astype(float)
        return (
            Levels(*np.delete(to_numpy(self._levels), _UNUSED_LEVEL).tolist()),
            ranges + mean,
            RestLimits(steps, rests, cadence),
            Resolution(unit, change, low + mean, high + mean, np.array(longest)),
            limits.moved(origin),
        )
