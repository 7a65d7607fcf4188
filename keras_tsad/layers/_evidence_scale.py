"""One scale for every kind of evidence."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from keras_tsad import _arguments
from keras_tsad._series.incidents import habitual_peak, quantiles
from keras_tsad.layers._base import Adaptable
from keras_tsad.layers._common import Shape, Tensor, add_state, register, to_numpy
from keras_tsad.layers._host import Math, T, on_host, ops

# Its square must fit float32.
_MOST_ENERGY = 1e12
# In NumPy, stacking more errors than this costs more than it saves.
_MOST_STACKED_CELLS = 2048

# This quantile of the normal rows is at 1 on the scale,
_HIGH_QUANTILE = 0.99
# unless a habitual peak, however rare, would then stand above this.
_HABITUAL_HEIGHT = 1.5
# A sensor's high level includes this share of the median one's, lest a quiet sensor shout.
_SHARED_LEVEL = 0.2
# The unit is this many high levels less the median, so it is not 0 where the two are equal.
_UNIT_MARGIN = 1.05
# Where the high level is below the floor over this, the floor gives the unit instead.
_FLOOR_MARGIN = 1.2
# The width over which `max(z, 0)` is softened, so that quiet rows keep their order.
_SOFTNESS = 0.1


def _high(amplitudes: np.ndarray) -> float:
    middle, high = quantiles(amplitudes, 0.5, _HIGH_QUANTILE)
    return max(high, middle + (habitual_peak(amplitudes) - middle) / _HABITUAL_HEIGHT)


def _pooled(energies: T, broadly: int, math: Math) -> T:
    """The worst sensor, or a sum in which no sensor can say much."""
    if broadly:
        return math.sqrt(math.sum(math.log(1 + energies), axis=-1))
    return math.sqrt(math.max(energies, axis=-1))


def _relative(energies: Tensor, levels: Tensor, math: Math) -> Tensor:
    return math.minimum(energies / levels, _MOST_ENERGY)


def _softened(z: Tensor, math: Math) -> Tensor:
    return (z + math.sqrt(z * z + _SOFTNESS**2)) / 2


def _evidence(relative: Tensor, knots: Tensor, breadth: float, math: Math) -> tuple[Tensor, Tensor]:
    """And that of the worst sensor alone."""

    def standardized(broadly: int) -> Tensor:
        z = (_pooled(relative, broadly, math) - knots[broadly][0]) / knots[broadly][1]
        return _softened(z, math)

    worst = standardized(0)
    return (1 - breadth) * worst + breadth * standardized(1) if breadth else worst, worst


def _split(relative: Tensor, evidence: Tensor) -> Tensor:
    # Squared, so that the sensors that are merely noisy get next to no blame.
    relative = relative + 1e-10
    shares = ops.square(relative / ops.max(relative, axis=-1, keepdims=True))
    return shares * (ops.expand_dims(evidence, -1) / ops.sum(shares, axis=-1, keepdims=True))


class Evidence(NamedTuple):
    """What one scale makes of some errors.

    Attributes:
        shares: Each sensor's part of the evidence.
        worst: The evidence of the worst sensor, without the others.
        alone: If asked for, the evidence that each sensor would give as the only odd one.
    """

    shares: Tensor
    worst: Tensor
    alone: Tensor | None = None


def _shares(
    energies: Tensor, levels: Tensor, knots: Tensor, breadth: float, by_sensor: bool = False
) -> Evidence:
    relative = _relative(energies, levels, ops)
    evidence, worst = _evidence(relative, knots, breadth, ops)
    if not by_sensor:
        return Evidence(_split(relative, evidence), worst)
    middle, unit = (ops.expand_dims(knots[0][n], -1) for n in (0, 1))
    each = _softened((ops.sqrt(relative) - middle) / unit, ops)
    alone = each * ops.expand_dims(ops.minimum(evidence / (worst + 1e-20), 1.0), -1)
    return Evidence(_split(relative, evidence), worst, alone)


def _through_alike(
    scales: Sequence[EvidenceScale], energies: Sequence[Tensor], by_sensor: bool
) -> list[Evidence]:
    first = scales[0]
    if len(scales) == 1:
        return [_shares(energies[0], first.levels, first.knots, first.breadth, by_sensor)]
    # TensorFlow cannot stack Keras's variables.
    levels = ops.stack([1 * scale.levels for scale in scales])
    knots = ops.stack([1 * scale.knots for scale in scales], axis=-1)
    stacked = _shares(ops.stack(energies, axis=2), levels, knots, first.breadth, by_sensor)
    apart = (ops.unstack(x, len(scales), axis=2) for x in stacked if x is not None)
    return [Evidence(*own) for own in zip(*apart, strict=True)]


def through_scales(
    scales: Sequence[EvidenceScale], energies: Sequence[Tensor], by_sensor: bool
) -> list[Evidence]:
    """That of each of several scales."""
    # One pass for all that are alike makes a much smaller graph. In NumPy it pays on a few rows.
    alike: dict[Hashable, list[int]] = {}
    for number, (scale, x) in enumerate(zip(scales, energies, strict=True)):
        apart = on_host() and np.size(x) > _MOST_STACKED_CELLS
        alike.setdefault(number if apart else (scale.breadth, x.shape[-1]), []).append(number)
    found: dict[int, Evidence] = {}
    for numbers in alike.values():
        own, errors = [scales[n] for n in numbers], [energies[n] for n in numbers]
        found.update(zip(numbers, _through_alike(own, errors, by_sensor), strict=True))
    return [found[number] for number in range(len(scales))]


@register
class EvidenceScale(Adaptable):
    """Pools the sensors' squared errors onto a scale where normal rows lie between 0 and 1.

    0 is their median and about 1 their 99th percentile. Each sensor is first set against its own
    high level, so a noisy one cannot drown the others. Call `adapt` first.

    Args:
        breadth: The weight of how many sensors are odd, against how odd the worst one is.
        floor: A squared error that counts as noise.

    Shape: `(..., sensors)` in and out. The outputs are positive, and sum to the evidence.
    `adapt` takes `(time,)`, `(time, sensors)` or `(batch, time, sensors)`.

    >>> scale = EvidenceScale(breadth=0)
    >>> normal = scale.adapt(np.random.default_rng(0).normal(size=(9999, 1)) ** 2)
    >>> round(float(np.quantile(normal, 0.99)))
    1
    """

    _ARGUMENTS = ("breadth", "floor")

    def __init__(self, breadth: float = 0.5, floor: float = 1e-6, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.breadth = _arguments.number("breadth", breadth, 0, 1, ends="[]")
        self.floor = _arguments.number("floor", floor, ends="()")

    def build(self, input_shape: Shape) -> None:
        self.levels = add_state(self, "levels", (input_shape[-1],), 1.0)
        self.knots = add_state(self, "knots", (2, 2), 1.0)

    def adapt(
        self, data: ArrayLike, normal: np.ndarray | None = None, floors: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Measure the `normal` ones of some rows. Returns the evidence of all.

        `floors` adds to `floor`, for each sensor.
        """
        runs = self._runs(data, np.float32)
        energies = runs.reshape(-1, runs.shape[-1])
        chosen = slice(None) if normal is None else np.ravel(normal)
        levels = np.square([_high(own) for own in np.sqrt(energies[chosen].T, order="C")])
        self.levels.assign(levels + np.median(levels) * _SHARED_LEVEL + self.floor + floors)
        knots, relative = [], energies[chosen] / to_numpy(self.levels)
        for amplitudes in (_pooled(relative, broadly, np) for broadly in (0, 1)):
            middle, high = np.median(amplitudes), _high(amplitudes)
            knots.append(
                [
                    middle,
                    max(_UNIT_MARGIN * high - middle, 1 - _FLOOR_MARGIN * high),
                ]
            )
        self.knots.assign(np.array(knots, np.float32))
        return np.reshape(self.evidence(energies, np), np.shape(data)[:-1] or -1)

    def evidence(self, energies: Tensor, math: Math = ops, breadth: float | None = None) -> Tensor:
        """The sum of the outputs, for tensors or, with `math=np`, for arrays."""
        levels, knots = (to_numpy(w) if math is np else w for w in (self.levels, self.knots))
        breadth = self.breadth if breadth is None else breadth
        return _evidence(_relative(energies, levels, math), knots, breadth, math)[0]

    def call(self, inputs: Tensor) -> Tensor:
        self._warn_if_unadapted()
        return _shares(inputs, self.levels, self.knots, self.breadth).shares
