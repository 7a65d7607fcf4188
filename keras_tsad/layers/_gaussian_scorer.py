"""The Mahalanobis distance of error vectors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_tsad import _arguments
from keras_tsad.layers._base import Adaptable
from keras_tsad.layers._common import (
    Shape,
    Tensor,
    add_state,
    product,
    products_are_rounded,
    register,
)
from keras_tsad.layers._host import ops

# Where no argument gives one: enough that near-duplicate features do not make a hair trigger.
SHRINKAGE = 0.05


class Moments:
    """The sums of vectors and of their products, about an origin among them so as not to cancel."""

    def __init__(self) -> None:
        self.count = 0
        self.origin = self.first = self.second = np.zeros(())

    def add(self, block: np.ndarray) -> None:
        if not block.size:
            return
        vectors = block.astype(np.float64, copy=False).reshape(-1, block.shape[-1])
        self.origin = self.origin if self.count else vectors.mean(axis=0)
        vectors = vectors - self.origin
        self.count += len(vectors)
        self.first = self.first + vectors.sum(axis=0)
        self.second = self.second + vectors.T @ vectors


@register
class GaussianScorer(Adaptable):
    """Splits the squared Mahalanobis distance of each vector among its features.

    The outputs are the squares of the symmetrically whitened input. They are non-negative, stay
    with their own feature, and sum to `(e - mean)' inverse(covariance) (e - mean)`. Call `adapt`
    first.

    Args:
        floor: A standard deviation added to every feature, which keeps a singular covariance
            (constant or duplicated features) invertible.
        shrinkage: How far the covariance is moved towards its diagonal, from 0 to 1.

    Shape: `(..., features)` in and out.
    `adapt` takes `(time,)`, `(time, sensors)` or `(batch, time, sensors)`.

    >>> scorer = GaussianScorer(floor=1e-6)
    >>> scorer.adapt(np.array([[-2.0], [2.0]]))
    >>> round(float(scorer(np.array([[6.0]]))[0, 0]), 3)
    9.0
    """

    _ARGUMENTS = ("floor", "shrinkage")

    def __init__(self, floor: float = 1e-4, shrinkage: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.floor = _arguments.number("floor", floor, ends="()")
        self.shrinkage = _arguments.number("shrinkage", shrinkage, 0, 1, ends="[]")

    def build(self, input_shape: Shape) -> None:
        features = input_shape[-1]
        self.mean = add_state(self, "mean", (features,))
        self.whitening = add_state(self, "whitening", (features, features))
        self.whitening.assign(np.eye(features, dtype=np.float32))
        self.guard_products = products_are_rounded()

    def adapt(self, data: ArrayLike | Iterator[ArrayLike], apart: np.ndarray | None = None) -> None:
        """Fit by maximum likelihood to normal rows, or to an iterator of such arrays.

        The features marked `apart` are taken to be independent of all others.
        """
        moments = Moments()
        for block in data if isinstance(data, Iterator) else [data]:
            if np.size(block):
                moments.add(self._runs(block, np.float64))
        fit_gaussian(self, moments, apart)

    def call(self, inputs: Tensor) -> Tensor:
        self._warn_if_unadapted()
        return marginal_errors(self, inputs, ())


def fit_gaussian(
    gaussian: GaussianScorer, moments: Moments, apart: np.ndarray | None = None
) -> None:
    """The second half of its `adapt`."""
    if not moments.count or not np.isfinite(moments.second).all():
        raise ValueError("`data` must hold at least one vector, and only finite values.")
    mean = moments.first / moments.count
    covariance = moments.second / moments.count - np.outer(mean, mean)
    variance = np.maximum(np.diag(covariance), 0)
    if apart is not None:
        covariance *= np.outer(~apart, ~apart) | np.eye(len(apart), dtype=bool)
    covariance *= 1 - gaussian.shrinkage
    covariance += np.diag(gaussian.shrinkage * variance + gaussian.floor**2)
    # Whitening the correlations keeps the split fair between large and small features.
    deviation = np.sqrt(variance + gaussian.floor**2)
    strengths, axes = np.linalg.eigh(covariance / np.outer(deviation, deviation))
    whitening = (axes / np.sqrt(np.maximum(strengths, 1e-8))) @ axes.T
    gaussian.mean.assign(moments.origin + mean)
    gaussian.whitening.assign(whitening / deviation[:, None])


def marginal_errors(gaussian: GaussianScorer, inputs: Tensor, ignored: Sequence[int]) -> Tensor:
    """Its outputs if the `ignored` features had the values that the others make likeliest."""
    whitening = ops.convert_to_tensor(gaussian.whitening)
    for feature in ignored:
        # Gram-Schmidt: remove the direction in which this feature moves the whitened vector.
        own = whitening[feature] * ops.rsqrt(ops.sum(ops.square(whitening[feature])))
        whitening = whitening - ops.sum(whitening * own, axis=1, keepdims=True) * own
    return ops.square(product(inputs - gaussian.mean, whitening, gaussian.guard_products))
