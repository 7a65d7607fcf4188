"""Logarithms of what grows in proportion."""

from __future__ import annotations

import numpy as np

from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._series.trends import blocks_of, slope_of
from keras_tsad._time.sampling import Timing
from keras_tsad._transforms.base import Frame, Inverse, Series, Transform
from keras_tsad.layers._common import Tensor, add_state, to_numpy
from keras_tsad.layers._host import ops

# The exponential of this is still within float32.
_LARGEST_LOGARITHM = 80.0

# The level's logarithm must change by this much, or the swings' growth cannot be measured.
_LEAST_GROWTH = 0.15
# Swings grow with this power of the level or more: halfway from additive to proportional.
_LEAST_POWER = 0.5
# Readings are kept above the lowest normal one over this, so that an outage has a logarithm.
_FLOOR_RATIO = 20


def _grows_in_proportion(column: np.ndarray, period: int | None) -> bool:
    if column.min() <= 0 or not slope_of(np.log(column), np.arange(len(column)), period):
        return False
    blocks = blocks_of(column, period)
    levels = np.log([np.median(block) for block in blocks])
    swings = np.log([np.mean(np.abs(np.diff(block))) + 1e-30 for block in blocks])
    grows = np.ptp(levels) > _LEAST_GROWTH
    return bool(grows and np.polyfit(levels, swings, 1)[0] > _LEAST_POWER)


class Logarithm(Transform):
    """A variance-stabilising `log(max(x, floor))`, where the swings trend with the level.

    Attributes:
        offset: Added first, to undo the centring of those sensors.
    """

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.is_used = add_state(self, "is_used", (columns,))
        self.floor = add_state(self, "floor", (columns,), 1.0)
        self.offset = add_state(self, "offset", (columns,))

    def adapt(self, series: Series) -> None:
        rows, traits, floors = series.rows, series.traits, np.zeros(series.rows.sensors)
        for at in series.scored:
            column = series.values[:, at] if traits.meter[at] else rows.values[:, at]
            if not traits.state[at] and _grows_in_proportion(column[rows.longest], rows.period):
                floors[at] = column[rows.longest].min() / _FLOOR_RATIO
                series.values[:, at] = np.log(np.maximum(column, floors[at]))
                traits.logarithmic[at] = True
        self.is_used.assign(traits.logarithmic.astype(np.float32))
        self.floor.assign(floors + 1e-30)
        self.offset.assign(series.origin * (traits.logarithmic & ~traits.meter))

    def apply(self, frame: Frame) -> tuple[Frame, Inverse]:
        def inverse(values: Tensor, lost: int) -> Tensor:
            raised = ops.exp(ops.minimum(values, _LARGEST_LOGARITHM)) - self.offset
            return ops.where(self.is_used > 0, raised, values)

        logarithms = ops.log(ops.maximum(frame.values + self.offset, self.floor))
        return frame.with_values(ops.where(self.is_used > 0, logarithms, frame.values)), inverse

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        # On a logarithmic scale, rounding stays the same small share of a value.
        used = to_numpy(self.is_used) > 0
        return of_outputs._replace(spread=np.where(used, np.inf, of_outputs.spread))
