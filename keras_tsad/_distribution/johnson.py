"""A two-piece Johnson SU distribution, which spans light tails to heavy ones, and skew."""

from __future__ import annotations

from typing import NamedTuple

from keras_tsad.layers._common import Tensor
from keras_tsad.layers._host import ops

# The hyperbolic sine of this is still far within float32.
_LARGEST_ARGUMENT = 30.0


class JohnsonSU(NamedTuple):
    """`z = asinh(tail * (x - median) / scale) / tail` is standard normal.

    The scale is `below` or `above`, by the side of the median. A `tail` near 0 gives a Gaussian,
    and one of 1 a tail like a log-normal's.

    Reference: https://doi.org/10.1093/biomet/36.1-2.149
    """

    median: Tensor
    below: Tensor
    above: Tensor
    tail: Tensor

    def _scale(self, side: Tensor) -> Tensor:
        return ops.where(side > 0, self.above, self.below)

    def normal_scores(self, x: Tensor) -> Tensor:
        errors = x - self.median
        return ops.arcsinh(self.tail * errors / self._scale(errors)) / self.tail

    def value_at(self, normal_scores: Tensor) -> Tensor:
        """The inverse of `normal_scores`."""
        stretched = ops.sinh(
            ops.clip(self.tail * normal_scores, -_LARGEST_ARGUMENT, _LARGEST_ARGUMENT)
        )
        return self.median + self._scale(normal_scores) * stretched / self.tail

    def negative_log_density(self, x: Tensor) -> Tensor:
        """Less the constant `log(2 pi) / 2`."""
        errors = x - self.median
        scale = self._scale(errors)
        stretched = self.tail * errors / scale
        squares = ops.square(ops.arcsinh(stretched) / self.tail)
        return (squares + ops.log(1 + ops.square(stretched))) / 2 + ops.log(scale)
