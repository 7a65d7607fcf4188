"""The TCN that learns what the linear forecast leaves."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np

from keras_tsad.layers import TCNBlock
from keras_tsad.layers._common import Tensor, add_state, trimmed
from keras_tsad.layers._host import ops

_DILATIONS = (1, 2, 4)
_FILTERS = 32
# The earlier rows that one correction depends on.
SEEN_ROWS = 1 + 4 * sum(_DILATIONS)


class Corrector(keras.layers.Layer):
    """Forecasts each row's linear error from the rows before it, of all sensors.

    Attributes:
        heard: 1 for each sensor that it may draw on.
        units: Each sensor's usual linear error, in which it learns.
        trust: The share of each sensor's correction that held-out rows bore out.
    """

    def __init__(self, sensors: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.stem = keras.layers.Dense(_FILTERS, name="stem")
        self.stem.build((None, None, sensors))
        self.blocks = [TCNBlock(_FILTERS, 3, dilation, padding="valid") for dilation in _DILATIONS]
        for block in self.blocks:
            block.build((None, None, _FILTERS))
        # Starting from zero, it begins as the linear forecast.
        self.head = keras.layers.Dense(sensors, kernel_initializer="zeros", name="head")
        self.head.build((None, None, _FILTERS))
        self.heard = add_state(self, "heard", (sensors,), 1.0)
        self.units = add_state(self, "units", (sensors,), 1.0)
        self.trust = add_state(self, "trust", (sensors,))
        self.built = True

    def correction(self, residuals: Tensor) -> Tensor:
        """`(batch, time - SEEN_ROWS, sensors)`, before `trust`."""
        x = self.stem(trimmed(residuals, 0, 1) * self.heard * 4)
        for block in self.blocks:
            x = block(x)
        return ops.cast(self.head(x), "float32") * self.units

    def loss(self, errors: Tensor, residuals: Tensor) -> Tensor:
        """Quadratic for ordinary misses and logarithmic beyond, so that incidents teach little."""
        misses = (errors - self.correction(residuals)) / self.units
        return ops.mean(9 * ops.log(1 + ops.square(misses) / 9))

    def judge(
        self, errors: np.ndarray, corrections: np.ndarray, learned: np.ndarray, held_out: np.ndarray
    ) -> np.ndarray:
        """Set `trust`, and return the corrected errors as large as new rows would have them."""
        tried = held_out if held_out.any() else learned
        agreement = np.sum(errors[tried] * corrections[tried], axis=0)
        trust = np.clip(agreement / (np.sum(corrections[tried] ** 2, axis=0) + 1e-20), 0, 1)
        self.trust.assign(trust)
        left = errors - trust * corrections
        new, seen = (
            np.abs(left[rows]).sum(axis=0) / (np.abs(errors[rows]).sum(axis=0) + 1e-20)
            for rows in (tried, learned)
        )
        return np.where(held_out[:, None], left, left * np.clip(new / (seen + 1e-20), 1, 3))
