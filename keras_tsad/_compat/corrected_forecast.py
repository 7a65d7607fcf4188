"""A linear forecast, and a TCN that learns what it leaves, as older `AutoDetector` files have."""

from __future__ import annotations

import keras
import numpy as np

from keras_tsad._runtime.engine import Mode
from keras_tsad._scorers.autoregression import AutoregressionScorer
from keras_tsad._scorers.base import CalibrationData, Errors
from keras_tsad._transforms.base import Constants as Shared
from keras_tsad._transforms.base import Frame
from keras_tsad.layers import TCNBlock
from keras_tsad.layers._common import Tensor, add_state, trimmed
from keras_tsad.layers._host import in_numpy, ops, twin_of

# These set the shapes of saved weights.
_DILATIONS = (1, 2, 4)
_FILTERS = 32
_KERNEL_SIZE = 3
# The earlier rows that one correction depends on.
RECEPTIVE_FIELD = 1 + 2 * (_KERNEL_SIZE - 1) * sum(_DILATIONS)
# The loss is quadratic up to this many usual errors, and logarithmic beyond.
_LOSS_SCALE = 3
# The errors of learned rows are raised to the size of held-out ones, by at most this factor.
_MOST_INFLATION = 3


class CorrectedForecastScorer(AutoregressionScorer):
    """Boosts the autoregression: its error, less `share * TCN(the earlier rows of all sensors)`.

    Attributes:
        input_mask: 1 for each sensor that the TCN may draw on.
        units: Each sensor's usual linear error, in which it learns.
        share: Of each sensor's correction, what held-out rows bore out.
    """

    LABEL = "TCN forecast"
    learns = True

    def __init__(self, sensors: int, *, order: int, floor: float) -> None:
        super().__init__(sensors, order=order, floor=floor)
        self.reach = max(order, RECEPTIVE_FIELD) + 1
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

    def _linear_errors(self, values: Tensor) -> Tensor:
        return self.forecast(trimmed(values, self.reach - 1 - self.forecast.order))

    def correction(self, values: Tensor) -> Tensor:
        seen = trimmed(values, self.reach - 1 - RECEPTIVE_FIELD, 1)
        # From ranges to deviations, so that the inputs are of unit size.
        x = self.stem(seen * self.input_mask * Shared.deviations_in_range)
        for block in self.blocks:
            x = block(x)
        return ops.cast(self.head(x), "float32") * self.units

    def loss(self, values: Tensor) -> Tensor:
        """Cauchy's, so that incidents teach little."""
        misses = (self._linear_errors(values) - self.correction(values)) / self.units
        width = _LOSS_SCALE**2
        return ops.mean(width * ops.log(1 + ops.square(misses) / width))

    def adapt(self, data: CalibrationData) -> np.ndarray:
        errors = self._fit_forecast(data)
        usual = errors[data.normal(self.forecast.order + 1)].std(axis=0)
        self.input_mask.assign(data.may_explain.astype(np.float32))
        self.units.assign(usual + self.gaussian.floor)
        return errors

    def calibrate(self, data: CalibrationData, adapted: np.ndarray) -> np.ndarray:
        with in_numpy():
            padded = np.pad(data.values, [(self.reach - 1, 0), (0, 0)], "edge")
            corrections = twin_of(self).correction(padded[None])[0]
        if not np.isfinite(corrections).all():
            raise FloatingPointError
        normal = data.normal(self.reach)
        learned, new = normal & ~data.held_out, normal & data.held_out
        tried = new if new.any() else learned
        agreement = np.sum(adapted[tried] * corrections[tried], axis=0)
        share = np.clip(agreement / (np.sum(corrections[tried] ** 2, axis=0) + 1e-20), 0, 1)
        self.share.assign(share)
        left = adapted - share * corrections
        of_new, of_learned = (
            np.abs(left[rows]).sum(axis=0) / (np.abs(adapted[rows]).sum(axis=0) + 1e-20)
            for rows in (tried, learned)
        )
        inflation = np.clip(of_new / (of_learned + 1e-20), 1, _MOST_INFLATION)
        return self.fit_to(np.where(new[:, None], left, left * inflation), normal, data)

    def errors(self, frame: Frame, mode: Mode) -> Errors:
        left = self._linear_errors(frame.values) - self.share * self.correction(frame.values)
        return Errors([self.gaussian(left)])
