"""Scaling what the other transforms have left."""

from __future__ import annotations

import numpy as np

from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._time.sampling import Timing
from keras_tsad._transforms.base import Frame, Inverse, Series, Transform
from keras_tsad._transforms.robust_scale import usual_range
from keras_tsad._transforms.spike_clip import LONE_ROWS, SpikeClip
from keras_tsad.layers._common import add_state, soft_clip, to_numpy
from keras_tsad.layers._host import in_numpy, twin_of

# Residuals are magnified to no less than this share of the sensor's range: no fit is exact.
_LEAST_SPREAD = 0.03
# An interpolated sensor has no noise to judge it by, so this share of its range stands in.
_INTERPOLATED_NOISE = 0.1


class ResidualScale(Transform):
    """`soft_clip(confidence * x / spread)`, so a well-explained sensor has a range of 1 again.

    Args:
        clips_spikes: Whether it has a `SpikeClip`. Older files have none.
    """

    def __init__(self, sensors: int, clips_spikes: bool) -> None:
        super().__init__()
        self.lead = LONE_ROWS * clips_spikes
        self.spikes = SpikeClip(sensors) if clips_spikes else None
        self.spread = add_state(self, "spread", (sensors,), 1.0)

    def adapt(self, series: Series) -> None:
        values, traits = series.values * series.confidence, series.traits
        explained = traits.seasonal | ((traits.slope != 0) & series.timed) | bool(series.inputs)
        explained |= traits.shift_row > 0
        magnified = explained & ~traits.nonstationary & ~traits.rare_events
        ranges = np.clip(list(map(usual_range, values.T)), _LEAST_SPREAD, 1)
        spread = np.where(magnified[series.scored], ranges, 1.0)
        spread[traits.interpolated[series.scored]] = _INTERPOLATED_NOISE / series.noise_floor
        self.spread.assign(spread)
        if self.spikes is not None:
            self.spikes.adapt(values := values / spread)
            with in_numpy():
                padded = np.pad(values, [(self.lead, 0), (0, 0)], "edge")[None]
                values = twin_of(self.spikes).clipped(padded)[0] * spread
        with in_numpy():
            series.values = soft_clip(values / spread).astype(np.float32)

    def apply(self, frame: Frame) -> tuple[Frame, Inverse]:
        values = frame.values / self.spread
        values = values if frame.confidence is None else values * frame.confidence
        values = values if self.spikes is None else self.spikes.clipped(values)
        clock = frame.without_first(self.lead).clock
        return Frame(soft_clip(values), clock), lambda values, lost: values * self.spread

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        return SensorSizes(*np.multiply(of_outputs, to_numpy(self.spread)))
