"""One scale for every kind of evidence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_tsad import _arguments
from keras_tsad._series.incidents import habitual_peak, quantiles
from keras_tsad.layers._common import Shape, Tensor, add_state, register, to_numpy
from keras_tsad.layers._host import ops

# A habitual peak, however rare, stands no higher than this on the scale.
_HABIT = 1.5
_SOFTNESS = 0.1
_MOST_ENERGY = 1e12


def _high(amplitudes: np.ndarray) -> float:
    middle, high = quantiles(amplitudes, 0.5, 0.99)
    return max(high, middle + (habitual_peak(amplitudes) - middle) / _HABIT)


def _pooled(energies: Any, broadly: int, math: Any) -> Any:
    """The worst sensor, or a sum in which no sensor can say much. `math` is NumPy or `ops`."""
    if broadly:
        return math.sqrt(math.sum(math.log(1 + energies), axis=-1))
    return math.sqrt(math.max(energies, axis=-1))


def _relative(energies: Any, levels: Any, math: Any) -> Any:
    return math.minimum(energies / levels, _MOST_ENERGY)


def _evidence(relative: Any, knots: Any, breadth: float, math: Any) -> Any:
    total = 0.0
    for number, weight in enumerate((1 - breadth, breadth)):
        if weight:
            z = (_pooled(relative, number, math) - knots[number][0]) / knots[number][1]
            # A softened `max(z, 0)`, so that quiet rows keep their order.
            total = total + weight * (z + math.sqrt(z * z + _SOFTNESS**2)) / 2
    return total


def _split(relative: Tensor, evidence: Tensor) -> Tensor:
    # Squared, so that the sensors that are merely noisy get next to no blame.
    relative = relative + 1e-10
    shares = ops.square(relative / ops.max(relative, axis=-1, keepdims=True))
    return shares * (ops.expand_dims(evidence, -1) / ops.sum(shares, axis=-1, keepdims=True))


def side_by_side(scales: Sequence[EvidenceScale], energies: Tensor) -> tuple[Tensor, Tensor]:
    """The outputs of several scales of one breadth, and the evidence of their worst sensors.

    `energies` is `(..., scales, sensors)`. One pass for all makes a much smaller graph.
    """
    levels = ops.stack([scale.levels.value for scale in scales])
    knots = ops.stack([scale.knots.value for scale in scales], axis=-1)
    relative = _relative(energies, levels, ops)
    shares = _split(relative, _evidence(relative, knots, scales[0].breadth, ops))
    return shares, _evidence(relative, knots, 0, ops)


@register
class EvidenceScale(keras.layers.Layer):
    """Pools the sensors' squared errors onto a scale where normal rows lie between 0 and 1.

    0 is their median and about 1 their 99th percentile. Each sensor is first set against its own
    high level, so a noisy one cannot drown the others. Call `adapt` first.

    Args:
        breadth: The weight of how many sensors are odd, against how odd the worst one is.
        floor: A squared error that counts as noise.

    Shape: `(..., sensors)` in and out. The outputs are positive, and sum to the evidence.

    >>> scale = EvidenceScale(breadth=0)
    >>> normal = scale.adapt(np.random.default_rng(0).normal(size=(9999, 1)) ** 2)
    >>> round(float(np.quantile(normal, 0.99)))
    1
    """

    def __init__(self, breadth: float = 0.5, floor: float = 1e-6, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float32", **kwargs})
        self.breadth = _arguments.number("breadth", breadth, 0, 1, ends="[]")
        self.floor = _arguments.number("floor", floor, ends="()")

    def build(self, input_shape: Shape) -> None:
        self.levels = add_state(self, "levels", (input_shape[-1],), 1.0)
        self.knots = add_state(self, "knots", (2, 2), 1.0)

    def adapt(self, data: Any, normal: np.ndarray | None = None, floors: Any = 0.0) -> np.ndarray:
        """Measure the `normal` ones of `(time, sensors)` rows. Returns the evidence of all.

        `floors` adds to `floor`, for each sensor.
        """
        energies = np.asarray(data, np.float32)
        chosen = slice(None) if normal is None else normal
        if not self.built:
            self.build(energies.shape)
        levels = np.square([_high(own) for own in np.sqrt(energies[chosen].T, order="C")])
        self.levels.assign(levels + np.median(levels) / 5 + self.floor + floors)
        knots, relative = [], energies[chosen] / to_numpy(self.levels)
        for amplitudes in (_pooled(relative, broadly, np) for broadly in (0, 1)):
            middle, high = np.median(amplitudes), _high(amplitudes)
            # Where normal rows barely differ, the floor gives the unit.
            knots.append([middle, max(1.05 * high - middle, 1 - 1.2 * high)])
        self.knots.assign(np.array(knots, np.float32))
        return self.evidence(energies, np)

    def evidence(self, energies: Any, math: Any = ops, breadth: float | None = None) -> Any:
        """The sum of the outputs, for tensors or, with `math=np`, for arrays."""
        levels, knots = (to_numpy(w) if math is np else w for w in (self.levels, self.knots))
        breadth = self.breadth if breadth is None else breadth
        return _evidence(_relative(energies, levels, math), knots, breadth, math)

    def call(self, inputs: Tensor) -> Tensor:
        relative = _relative(inputs, self.levels, ops)
        return _split(relative, _evidence(relative, self.knots, self.breadth, ops))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "breadth": self.breadth, "floor": self.floor}
