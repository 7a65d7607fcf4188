"""A linear forecast, and a TCN that learns what it leaves, as older `AutoDetector` files have."""

from __future__ import annotations

import keras

from keras_tsad.layers import TCNBlock, _transform
from keras_tsad.layers._common import Tensor, add_state, trimmed
from keras_tsad.layers._host import ops
from keras_tsad.layers._mode import Mode
from keras_tsad.layers._scorer import AutoregressionScorer, Errors
from keras_tsad.layers._transform import Frame

# These set the shapes of saved weights.
_DILATIONS = (1, 2, 4)
_FILTERS = 32
_KERNEL_SIZE = 3
# The earlier rows that one correction depends on.
_RECEPTIVE_FIELD = 1 + 2 * (_KERNEL_SIZE - 1) * sum(_DILATIONS)


class CorrectedForecastScorer(AutoregressionScorer):
    """Boosts the autoregression: its error, less `share * TCN(the earlier rows of all sensors)`.

    It is only scored with: a new `fit` plans a new layout, which has none.

    Attributes:
        input_mask: 1 for each sensor that the TCN may draw on.
        units: Each sensor's usual linear error, in which it learns.
        share: Of each sensor's correction, what held-out rows bore out.
    """

    label = "TCN forecast"
    learns = True

    def __init__(self, sensors: int, *, order: int, floor: float) -> None:
        super().__init__(sensors, order=order, floor=floor)
        self.context = max(order, _RECEPTIVE_FIELD) + 1
        self.stem = keras.layers.Dense(_FILTERS, name="stem")
        self.stem.build((None, None, sensors))
        self.blocks = [TCNBlock(_FILTERS, _KERNEL_SIZE, n, padding="valid") for n in _DILATIONS]
        for block in self.blocks:
            block.build((None, None, _FILTERS))
        # Starting from zero, it begins as the linear forecast.
        self.head = keras.layers.Dense(sensors, kernel_initializer="zeros", name="head")
        self.head.build((None, None, _FILTERS))
        self.input_mask = add_state(self, "input_mask", (sensors,), 1.0)
        self.units = add_state(self, "units", (sensors,), 1.0)
        self.share = add_state(self, "share", (sensors,))

    def correction(self, values: Tensor) -> Tensor:
        seen = trimmed(values, self.context - 1 - _RECEPTIVE_FIELD, 1)
        # From ranges to deviations, so that the inputs are of unit size.
        x = self.stem(seen * self.input_mask * _transform.DEVIATIONS_IN_RANGE)
        for block in self.blocks:
            x = block(x)
        return ops.cast(self.head(x), "float32") * self.units

    def call(self, frame: Frame, mode: Mode) -> Errors:
        linear = self.forecast(trimmed(frame.values, self.context - 1 - self.forecast.order))
        return Errors([self.gaussian(linear - self.share * self.correction(frame.values))])
