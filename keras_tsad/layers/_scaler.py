"""Raw sensor units to numbers that a network can learn from."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_tsad import _arguments
from keras_tsad.layers._base import Adaptable
from keras_tsad.layers._common import Shape, Tensor, add_state, register, to_numpy
from keras_tsad.layers._host import T, ops

_LIMIT = 1e4

# A constant sensor has no range to measure a move by, so any move is this many ranges.
CONSTANT_JUMP = 0.25
# A sensor that stays at its rarer value for fewer rows than this is a command, not a state.
LONGEST_PULSE = 4


def is_constant(span: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Whether float64's rounding of values of this size explains their whole span."""
    return span <= np.maximum(size * 1e-14, 1e-30)


def move_tolerance(origin: np.ndarray) -> np.ndarray:
    """How far float32 may move a constant, which is no move of the sensor's."""
    rounding = 2 * np.abs(origin - origin.astype(np.float32))
    return np.maximum(np.clip(np.abs(origin) * 2e-7, 1e-12, 0.25), rounding)


def scaled(
    centered: T,
    scale: Tensor,
    *,
    jump: Tensor,
    tolerance: Tensor,
    limit: float,
    shift: Tensor | float = 0.0,
) -> T:
    moved = ops.cast(ops.abs(centered) > tolerance, "float32") * ops.sign(centered)
    return ops.clip(centered / scale + shift + moved * jump, -limit, limit)


def _pulsing(values: np.ndarray) -> np.ndarray:
    """Which sensors have two values, and leave the rarer one within a few rows."""
    high = values == values.max(axis=0)
    two_valued = (high | (values == values.min(axis=0))).all(axis=0)
    rare_rows = np.minimum(high.sum(axis=0), (~high).sum(axis=0))
    visits = (high[1:] != high[:-1]).sum(axis=0) / 2
    return two_valued & (rare_rows < LONGEST_PULSE * visits)


@register
class Scaler(Adaptable):
    """Scales each sensor by statistics of normal rows. Call `adapt` first.

    A sensor that was constant jumps by a quarter of a unit as soon as it moves, whatever its
    units. Outputs are clipped to ±10,000, so that what follows stays finite.

    Args:
        method: "range" subtracts the mean and divides by the range; "minmax" maps the range to
            [0, 1]; "standard" subtracts the mean and divides by the standard deviation.
        pulse_weight: A factor for two-valued sensors that only pulse, such as commands. Their
            timing cannot be predicted, and at full size they drown the other sensors.

    Shape: `(..., sensors)` in and out.
    `adapt` takes `(time,)`, `(time, sensors)` or `(batch, time, sensors)`.

    >>> scaler = Scaler("minmax")
    >>> scaler.adapt(np.array([[10.0], [20.0], [30.0]]))
    >>> ops.convert_to_numpy(scaler(np.array([[25.0]]))).tolist()
    [[0.75]]
    """

    _ARGUMENTS = ("method", "pulse_weight")

    def __init__(self, method: str = "range", pulse_weight: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.method = _arguments.choice("method", method, ["range", "minmax", "standard"])
        self.pulse_weight = _arguments.number("pulse_weight", pulse_weight, 0, 1, ends="(]")

    def build(self, input_shape: Shape) -> None:
        sensors = input_shape[-1]
        # Two float32 terms hold the mean to 14 digits: not every back end has float64 weights.
        self.origin = add_state(self, "origin", (2, sensors))
        self.scale = add_state(self, "scale", (sensors,), 1.0)
        self.shift = add_state(self, "shift", (sensors,))
        self.jump = add_state(self, "jump", (sensors,))
        self.tolerance = add_state(self, "tolerance", (sensors,))

    def adapt(self, data: ArrayLike) -> None:
        """Measure normal rows."""
        runs = self._runs(data, np.float64)
        values = runs.reshape(-1, runs.shape[-1])
        self.adapt_origin(values)
        self.adapt_scale(values - self.mean())

    def adapt_origin(self, values: np.ndarray) -> None:
        """The first half of `adapt`: the mean of `(rows, sensors)` values."""
        mean = values[0] + (values - values[0]).mean(axis=0)
        coarse = mean.astype(np.float32)
        self.origin.assign(np.stack([coarse, (mean - coarse).astype(np.float32)]))

    def adapt_scale(self, centered: np.ndarray) -> None:
        """The second half, for rows that may have been changed since they were centred."""
        size, span = np.abs(self.mean()), np.ptp(centered, axis=0)
        constant = is_constant(span, size)
        scale = centered.std(axis=0) if self.method == "standard" else span
        scale = np.where(_pulsing(centered), scale / self.pulse_weight, scale)
        scale = np.where(constant, np.maximum(size, 1), scale)
        base = centered.min(axis=0) if self.method == "minmax" else centered.mean(axis=0)
        self.scale.assign(scale)
        self.shift.assign(-base / scale)
        self.jump.assign(constant * CONSTANT_JUMP)
        self.tolerance.assign(move_tolerance(self.mean()))

    def mean(self) -> np.ndarray:
        """The origin, in float64."""
        return to_numpy(self.origin).sum(axis=0, dtype=np.float64)

    def center(self, inputs: Tensor) -> Tensor:
        """The first half of a call."""
        return inputs - self.origin[0] - self.origin[1]

    def rescale(self, centered: Tensor) -> Tensor:
        """The second half."""
        moves = {"jump": self.jump, "tolerance": self.tolerance}
        return scaled(centered, self.scale, shift=self.shift, limit=_LIMIT, **moves)

    def call(self, inputs: Tensor) -> Tensor:
        self._warn_if_unadapted()
        return self.rescale(self.center(ops.cast(inputs, "float32")))
