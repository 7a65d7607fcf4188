"""From raw rows to the numbers that a network sees."""

from __future__ import annotations

import numpy as np
import pandas as pd

from keras_tsad._runtime import backends
from keras_tsad._runtime.engine import in_float32
from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._series.rows import Rows
from keras_tsad.layers import Detrend, Scaler
from keras_tsad.layers._common import Tensor, to_numpy


class Preprocessing:
    """Centres each sensor, subtracts the recent mean of those that wander, and scales.

    Args:
        baseline: The rows in that recent mean; 1 for none.
    """

    def __init__(self, sensors: int, scaling: str, pulse_weight: float, baseline: int = 1) -> None:
        self.scaler = Scaler(scaling, pulse_weight, name="scaler")
        self.detrender = Detrend(baseline, name="detrender") if baseline > 1 else None
        for layer in (self.scaler, self.detrender):
            if layer is not None:
                layer.build((None, None, sensors))

    def adapt(self, rows: Rows, values: np.ndarray) -> None:
        """Measure `values`, a version of `rows`, without those of `validation_data`."""
        self.scaler.adapt_origin(values[: rows.given])
        usable = values[: rows.given] - self.scaler.mean()
        if self.detrender is not None:
            self.detrender.wandering.assign(rows.wandering.astype(np.float32))
            usable = self._detrended(usable)[rows.age[: rows.given] >= self.detrender.length - 1]
        self.scaler.adapt_scale(usable)

    def __call__(self, rows: Tensor, differences: Tensor = None) -> Tensor:
        """Centred `(batch, time, sensors)` -> `(batch, time - baseline + 1, sensors)`."""
        if self.detrender is not None:
            rows = self.detrender(rows, differences)
        return self.scaler.rescale(rows)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Every raw row as the network sees it, computed once and not for each crop."""
        rows = in_float32(self._detrended(values - self.scaler.mean()))
        return to_numpy(backends.active().run_once(self.scaler.rescale, rows))

    def sizes(self) -> SensorSizes:
        spread = to_numpy(self.scaler.scale)
        if self.detrender is None:
            return SensorSizes(spread, 0 * spread)
        # A steady rise keeps a sensor above its trailing mean by what half of those rows gain.
        above = -to_numpy(self.scaler.shift) * spread * to_numpy(self.detrender.wandering)
        return SensorSizes(spread, above / ((self.detrender.length - 1) / 2))

    def _detrended(self, rows: np.ndarray) -> np.ndarray:
        if self.detrender is None:
            return rows
        wandering, result = to_numpy(self.detrender.wandering) > 0, rows.copy()
        recent = pd.DataFrame(rows[:, wandering]).rolling(self.detrender.length, min_periods=1)
        result[:, wandering] -= recent.mean().to_numpy()
        return result
