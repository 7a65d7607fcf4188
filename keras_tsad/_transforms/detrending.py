"""The layer `Detrend` as a transform."""

from __future__ import annotations

import numpy as np
import pandas as pd

from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._time.sampling import Timing
from keras_tsad._transforms.base import Frame, Series, Transform
from keras_tsad.layers import Detrend, Scaler
from keras_tsad.layers._common import to_numpy


class Detrending(Transform):
    """`x - mean(the last rows of x)`, for the non-stationary sensors. `scaler` comes next."""

    def __init__(self, detrender: Detrend, scaler: Scaler) -> None:
        super().__init__()
        self.detrender, self.scaler = detrender, scaler
        self.lead = self.warm_up = detrender.length - 1

    def adapt(self, series: Series) -> None:
        moving = series.rows.nonstationary
        self.detrender.wandering.assign(moving.astype(np.float32))
        recent = pd.DataFrame(series.values[:, moving]).rolling(self.lead + 1, min_periods=1)
        series.values[:, moving] -= recent.mean().to_numpy()

    def apply(self, frame: Frame) -> tuple[Frame, None]:
        return frame.with_values(self.detrender(frame.values, frame.differences), self.lead), None

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        # A steady rise keeps a sensor above its trailing mean by what half of those rows gain.
        above = -to_numpy(self.scaler.shift) * of_outputs.spread
        return of_outputs._replace(
            rise=above * to_numpy(self.detrender.wandering) / (self.lead / 2)
        )
