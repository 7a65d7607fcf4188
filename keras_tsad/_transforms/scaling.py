"""The layer `Scaler` as a transform."""

from __future__ import annotations

import numpy as np

from keras_tsad._runtime.engine import in_float32
from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._time.sampling import Timing
from keras_tsad._transforms.base import Frame, Series, Transform
from keras_tsad.layers import Scaler
from keras_tsad.layers._common import to_numpy
from keras_tsad.layers._host import in_numpy, twin_of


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
