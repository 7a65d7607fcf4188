"""The layers `Detrend` and `Scaler` as transforms."""

from __future__ import annotations

import numpy as np
import pandas as pd

from keras_tsad._runtime.engine import in_float32
from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._time.sampling import Timing
from keras_tsad._transforms.base import Frame, Series, Transform
from keras_tsad.layers import Detrend, Scaler
from keras_tsad.layers._common import to_numpy
from keras_tsad.layers._host import in_numpy, twin_of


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


class Scaling(Transform):
    """Min-max, range or standard scaling, as the papers have it. `validation_data` has no say."""

    def __init__(self, scaler: Scaler) -> None:
        super().__init__()
        self.scaler = scaler

    def adapt(self, series: Series) -> None:
        given = slice(series.rows.given)
        self.scaler.adapt_scale(series.values[given][series.rows.age[given] >= series.warm_up])
        with in_numpy():
            series.values = twin_of(self.scaler).rescale(in_float32(series.values))

    def apply(self, frame: Frame) -> tuple[Frame, None]:
        return frame.with_values(self.scaler.rescale(frame.values)), None

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        return SensorSizes(*np.multiply(of_outputs, to_numpy(self.scaler.scale)))
