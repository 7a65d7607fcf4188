"""The distance to the nearest of several spheres that hold the normal vectors."""

from __future__ import annotations

import numpy as np
from keras import ops

from keras_tsad.layers import _gaussian_scorer
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state
from keras_tsad.layers._gaussian_scorer import GaussianScorer
from keras_tsad.layers._precision import product

_ROUNDS = 10
# Features lie within ±1, and rounding moves them by far less than this.
_FLOOR = 1e-3


class Spheres(Part):
    """`(..., units)` -> `(...)`: the mean squared gap to the nearest centre, in normal spreads.

    The spread is that of normal vectors around their own centres, so the distance keeps its
    meaning however close together training has drawn them.
    """

    def __init__(self, count: int, units: int, name: str | None = None) -> None:
        super().__init__(name)
        self.spread = GaussianScorer(_FLOOR, _gaussian_scorer.SHRINKAGE)
        self.spread.build((None, units))
        self.centers = add_state(self, "centers", (count, units))

    def adapt(self, vectors: np.ndarray) -> None:
        """Lloyd's rounds on standardised `(rows, units)` vectors, from a sample of them."""
        scaled = (vectors - vectors.mean(axis=0)) / (vectors.std(axis=0) + _FLOOR)
        picks = np.random.default_rng(0).choice(len(vectors), self.centers.shape[0])
        centers, means = scaled[picks], vectors[picks]
        for _ in range(_ROUNDS):
            nearest = np.argmax(scaled @ centers.T - np.square(centers).sum(axis=1) / 2, axis=1)
            for number in np.unique(nearest):
                own = nearest == number
                centers[number], means[number] = scaled[own].mean(axis=0), vectors[own].mean(axis=0)
        self.spread.adapt(vectors - means[nearest])
        self.centers.assign(means)

    def call(self, inputs: Tensor) -> Tensor:
        # Measured from one centre, so that rounding is relative to the spread.
        origin = self.centers[0]
        whitened, centers = (
            product(x - origin, self.spread.whitening, self.spread.guard_products)
            for x in (inputs, self.centers)
        )
        gaps = ops.expand_dims(whitened, -2) - centers
        return ops.min(ops.mean(ops.square(gaps), axis=-1), axis=-1)
