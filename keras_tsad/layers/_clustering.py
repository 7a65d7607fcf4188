"""THOC's clusters: the hierarchy that it trains, and the spheres that hold normal vectors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_tsad import _arguments
from keras_tsad.layers import _gaussian_scorer
from keras_tsad.layers._base import Layer, Part
from keras_tsad.layers._common import Shape, Tensor, add_state, product, register
from keras_tsad.layers._gaussian_scorer import GaussianScorer

# Of k-means. The centres need only cover the normal vectors, not settle.
_ROUNDS = 10
# Features lie within ±1, and rounding moves them by far less than this.
_FLOOR = 1e-3


def _inverse_length(x: Tensor) -> Tensor:
    return ops.rsqrt(ops.sum(ops.square(x), axis=-1, keepdims=True) + 1e-12)


def _cosines(features: Tensor, centers: Tensor) -> Tensor:
    """`(..., units)` -> `(..., centres)`. Scaling the products is cheaper than the features."""
    features, directions = ops.cast(features, "float32"), centers * _inverse_length(centers)
    return ops.matmul(features, ops.transpose(directions)) * _inverse_length(features)


def _softmax(x: Tensor) -> Tensor:
    # Keras warns of a softmax over one value, which is what a single hypersphere has.
    return ops.softmax(x, axis=-1) if x.shape[-1] > 1 else 0 * x + 1


def _orthogonality(centers: Tensor, weight: float = 1.0) -> Tensor:
    """`weight * ||C C' - I||^2` of one level's centres `C`, in Frobenius's norm."""
    gap = ops.matmul(centers, ops.transpose(centers)) - ops.eye(centers.shape[0])
    return weight * ops.sum(ops.square(gap))


@register
class HierarchicalSoftClustering(Layer):
    """Assigns features softly to cluster centres, level by level, fusing one scale at each.

    Equations 5-8, 10 and 11 of Shen, Li and Kwok (2020), "Timeseries Anomaly Detection using
    Temporal Hierarchical One-Class Network". At the first level the relevance is the assignment
    itself, as in the paper's text; its equation 10 would apply a second softmax there.

    Args:
        clusters: The number of centres at each level, lowest first.
        temperature: Divides the cosine similarities; a low one makes assignments hard.
        orthogonality_weight: This times `orthogonality_loss()` is in `losses`, so Keras adds it by
            itself.

    Shape: a list with one `(..., units)` a level -> `(distances, relevance)`, both
    `(..., clusters[-1])`: the cosine distance of each fused feature to its top-level centre, and
    that centre's relevance. The sum of their products is THOC's anomaly score.

    >>> import numpy as np
    >>> distances, relevance = HierarchicalSoftClustering([3, 2])([np.ones((5, 4))] * 2)
    >>> relevance.shape == (5, 2)
    True
    """

    _ARGUMENTS = ("clusters", "temperature", "orthogonality_weight")

    def __init__(
        self,
        clusters: Sequence[int] = (6, 6, 6),
        temperature: float = 1.0,
        orthogonality_weight: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.clusters = _arguments.integers("clusters", clusters)
        self.temperature = _arguments.number("temperature", temperature, ends="()")
        self.orthogonality_weight = _arguments.number("orthogonality_weight", orthogonality_weight)

    def build(self, input_shape: list[Shape]) -> None:
        if len(input_shape) != len(self.clusters) or len({s[-1] for s in input_shape}) != 1:
            raise ValueError(
                f"`clusters` has {len(self.clusters)} levels, so the input must be a list of as "
                f"many tensors of one width. Received shapes {input_shape}."
            )
        units = input_shape[0][-1]
        share = self.orthogonality_weight / len(self.clusters)
        penalty = partial(_orthogonality, weight=share) if share else None
        self.centers = [
            self.add_weight(
                (count, units),
                "glorot_uniform",
                name=f"centers_{n}",
                autocast=False,
                regularizer=penalty,
            )
            for n, count in enumerate(self.clusters)
        ]
        self.updates = [self._dense(units, units, "relu") for _ in self.clusters]
        self.fusions = [self._dense(2 * units, units, None) for _ in self.clusters[1:]]

    def _dense(self, width: int, units: int, activation: str | None) -> keras.layers.Dense:
        layer = keras.layers.Dense(units, activation, dtype=self.dtype_policy)
        layer.build((None, width))
        return layer

    def call(self, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
        features, relevance = ops.expand_dims(inputs[0], -2), None
        for level, centers in enumerate(self.centers):
            assignment = _softmax(_cosines(features, centers) / self.temperature)
            if relevance is None:
                relevance = ops.squeeze(assignment, -2)
            else:
                relevance = _softmax(ops.sum(assignment * ops.expand_dims(relevance, -1), axis=-2))
            shares = ops.cast(ops.swapaxes(assignment, -1, -2), self.compute_dtype)
            updated = self.updates[level](features)
            if level < len(self.fusions):
                features = self._fused(self.fusions[level], shares, updated, inputs[level + 1])
            else:
                features = ops.matmul(shares, updated)
        own = ops.sum(_cosines(features, self.centers[-1]) * ops.eye(self.clusters[-1]), axis=-1)
        assert relevance is not None
        return ops.relu(1 - own), relevance

    @staticmethod
    def _fused(
        fusion: keras.layers.Dense, shares: Tensor, updated: Tensor, scale: Tensor
    ) -> Tensor:
        """`fusion([shares @ updated, scale])`. It is linear, so each half is projected once."""
        below, beside = ops.split(ops.convert_to_tensor(fusion.kernel), 2, axis=0)
        common = ops.expand_dims(ops.matmul(scale, beside) + fusion.bias, -2)
        return ops.matmul(shares, ops.matmul(updated, below)) + common

    def orthogonality_loss(self) -> Tensor:
        """Equation 11: how far each level's centres are from orthonormal, averaged over levels."""
        return ops.mean(ops.stack(list(map(_orthogonality, self.centers))))

    def compute_output_spec(self, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
        shape = (*inputs[0].shape[:-1], self.clusters[-1])
        return keras.KerasTensor(shape, "float32"), keras.KerasTensor(shape, "float32")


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
        """By k-means on the standardised `(rows, units)` vectors."""
        from scipy.cluster.vq import kmeans2

        mean, units = vectors.mean(axis=0), vectors.std(axis=0) + _FLOOR
        scaled = (vectors - mean) / units
        picks = np.random.default_rng(0).choice(scaled, self.centers.shape[0])
        centers, nearest = kmeans2(scaled, np.unique(picks, axis=0), _ROUNDS, minit="matrix")
        centers = centers * units + mean
        self.spread.adapt(vectors - centers[nearest])
        self.centers.assign(np.resize(centers, self.centers.shape))

    def call(self, inputs: Tensor) -> Tensor:
        # Measured from one centre, so that rounding is relative to the spread.
        origin = self.centers[0]
        whitened, centers = (
            product(x - origin, self.spread.whitening, self.spread.guard_products)
            for x in (inputs, self.centers)
        )
        gaps = ops.expand_dims(whitened, -2) - centers
        return ops.min(ops.mean(ops.square(gaps), axis=-1), axis=-1)
