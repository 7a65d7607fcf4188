"""The clock: what a graph is told of each row's time."""

from __future__ import annotations

from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from keras_tsad._series.sampling import WEEK, YEAR, Timing
from keras_tsad._series.zones import DAY, Zone, clock_changes

# An array, or a tensor of TensorFlow.
Tensor: TypeAlias = Any

CYCLES = {"day": DAY, "week": WEEK, "year": YEAR}
# The channels of a clock. `DATE` counts the days since 1970,
AGE, INTERVAL, ELAPSED, DATE = range(4)
# and these hold the part of each cycle that has passed.
TURNS = {name: channel for channel, name in enumerate(CYCLES, start=4)}
CLOCK_WIDTH = 4 + len(CYCLES)
# Only where a model scores its own training rows, one more channel has their numbers among those.
TRAINING_ROW = CLOCK_WIDTH

_FIRST_MONDAY = 4 * DAY
# float32 counts exactly up to here, and no graph looks back as far.
_OLDEST_AGE = 1 << 23


def channels(
    timing: Timing, wall: Tensor, intervals: Tensor, math: ModuleType = np
) -> list[Tensor]:
    """A clock's channels after `AGE`: of arrays, or of float64 tensors if `math` is TensorFlow."""
    turns = [
        (wall - timing.phase - (_FIRST_MONDAY if name == "week" else 0)) / period
        for name, period in CYCLES.items()
    ]
    relative = intervals * 0 + 1 if timing.regular else intervals / timing.step
    elapsed, date = (wall - timing.start) / timing.span - 1, math.floor(wall / DAY)
    return [relative, elapsed, date, *(t - math.floor(t) for t in turns)]


def clock_of(age: np.ndarray, times: np.ndarray | None, timing: Timing | None) -> np.ndarray:
    """`(rows, CLOCK_WIDTH)`: all that a graph knows of a row but its values.

    `age` is how many rows of its run precede each. It is negative for padding.
    """
    clock = np.zeros((len(age), CLOCK_WIDTH), np.float32)
    clock[:, AGE], clock[:, INTERVAL] = np.minimum(age, _OLDEST_AGE), 1
    if times is not None and timing is not None:
        intervals = np.diff(times[:, 0], prepend=times[0, 0] - timing.step)
        for number, channel in enumerate(channels(timing, times[:, 1], intervals), start=1):
            clock[:, number] = channel
    return clock


def intervals_in_graph(wall: Tensor, zone: Zone | None, tf: ModuleType) -> Tensor:
    """The seconds before each of `(batch, time)` wall times, across the zone's clock changes.

    A time in a repeated hour is the first of its two, until the times have stepped back.
    """

    def differences(seconds: Tensor) -> Tensor:
        return seconds - tf.concat([seconds[:, :1], seconds[:, :-1]], axis=1)

    moments, added = clock_changes(zone)
    if not len(moments):
        return differences(wall)
    each = wall[..., None]
    repeated = (each >= moments + added) & (each < moments)
    steps_back = tf.cast(repeated & (differences(wall)[..., None] < 0), "float32")
    changed = (each >= moments) | (repeated & (tf.cumsum(steps_back, axis=1) > 0))
    return differences(wall - tf.reduce_sum(tf.cast(changed, "float64") * added, axis=-1))
