"""The network that says how far to believe the weighted sum of views, and what it is told."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from keras_tsad._combining.weighted_sum import Term
from keras_tsad._config.layout import View
from keras_tsad._series.incidents import habitual_peak, quantiles
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, lagged
from keras_tsad.layers._host import ops

# The kinds that it was trained on. Any other has zeros in their place, as some had in training.
KINDS = ("level", "forecast", "raw", "centered", "normalized", "statistics", "spectrum", "relation")
DESCRIPTORS = len(KINDS) + 9

WEIGHTS_FILE = Path(__file__).with_name("gain_network.npz")
# The sizes below are those of the weights in that file and in saved models.
_GROUPS, _FILTERS = 12, 24
_DILATIONS = (1, 4, 16)
# The earlier rows that one output depends on.
LEAD = 2 * sum(_DILATIONS)
_MOST_LOG_GAIN = 3.0
# Evidence is read on a log scale between these. Below is noise, and above all faults are alike.
_EVIDENCE_RANGE = 0.3, 30.0
SHAPES = {
    "embedding": (DESCRIPTORS, _FILTERS),
    "attention": (2 * _FILTERS, _GROUPS),
    "condition": (_FILTERS, _FILTERS),
    "stem": (2 * _GROUPS + 1, _FILTERS),
    **{f"dilated_{dilation}": (3 * _FILTERS, _FILTERS) for dilation in _DILATIONS},
    "head": (_FILTERS, 1),
}


def _log(evidence: np.ndarray | float) -> np.ndarray:
    return np.log(0.3 + np.minimum(evidence, 30))


def describe(
    views: Sequence[View],
    terms: Sequence[Term],
    evidence: np.ndarray,
    scores: np.ndarray,
    *,
    unit: float,
    sensors: int,
) -> np.ndarray:
    """`(views, DESCRIPTORS)`, each scaled to about -1 to 1.

    Args:
        evidence, scores: `(views, rows)` and its weighted sum, on normal rows.
        unit: The threshold of that sum.
    """
    of_series = [
        np.log(sensors) / 2 - 1,
        np.log(min(len(scores), 10_000) / 2000) / 2,
        _log(unit),
        _log(habitual_peak(scores) / unit),
        _log(scores.max() / unit),
    ]
    return np.array(
        [
            [
                *(view.kind == kind for kind in KINDS),
                term.scorer.echoes,
                np.log(term.span) / 2 - 1,
                *_log(quantiles(own, 0.9, 0.999)),
                *of_series,
            ]
            for view, term, own in zip(views, terms, evidence, strict=True)
        ],
        np.float32,
    )


@cache
def pretrained() -> dict[str, np.ndarray]:
    """The weights that `python -m pretraining` wrote."""
    with np.load(WEIGHTS_FILE, allow_pickle=False) as saved:
        return dict(saved)


def _compressed(evidence: Tensor) -> Tensor:
    low, high = _EVIDENCE_RANGE
    return ops.log(low + ops.minimum(evidence, high))


class GainNetwork(Part):
    """A causal convolutional network over the evidence of any number of views, in any order.

    Attention over the views' descriptors pools their evidence into a fixed number of groups.
    Residual dilated convolutions then give each row the logarithm of a gain.

    Args:
        values: For each affine map, its kernel with the bias as a last row.
    """

    def __init__(self, values: Mapping[str, np.ndarray], *, trainable: bool = False) -> None:
        super().__init__()
        self.maps = [
            self.add_weight(
                name=name,
                shape=values[name].shape,
                initializer=lambda shape, dtype, own=values[name]: own.astype(dtype),
                trainable=trainable,
                autocast=False,
            )
            for name in SHAPES
        ]

    def call(self, evidence: Tensor, score: Tensor, descriptors: Tensor, weights: Tensor) -> Tensor:
        """`(batch, time - LEAD)` log gains.

        Args:
            evidence: `(batch, time, 2, views)`: that of the worst sensor, and of all.
            score: `(batch, time)`: its weighted sum, in units of that sum's threshold.
            descriptors: `(batch, views, DESCRIPTORS)`.
            weights: `(batch, views)`, summing to 1. A view of weight 0 has no say.
        """
        embedding, attention, condition, stem, *convolutions, head = self.maps

        def affine(x: Tensor, weight: Tensor) -> Tensor:
            return ops.matmul(x, weight[:-1]) + weight[-1]

        shares, views = ops.expand_dims(weights, -1), ops.tanh(affine(descriptors, embedding))
        series = ops.sum(shares * views, axis=1, keepdims=True)
        logits = affine(ops.concatenate([views, 0 * views + series], axis=-1), attention)
        pooling = shares * ops.exp(logits - ops.max(logits, axis=1, keepdims=True))
        pooling = pooling / (ops.sum(pooling, axis=1, keepdims=True) + 1e-30)
        groups = [ops.matmul(_compressed(evidence[:, :, n]), pooling) for n in (0, 1)]
        x = ops.concatenate([*groups, ops.expand_dims(_compressed(score), -1)], axis=-1)
        x = ops.relu(affine(x, stem) + affine(series, condition))
        for dilation, weight in zip(_DILATIONS, convolutions, strict=True):
            taps = lagged(x, 3, dilation)
            x = taps[-1] + ops.relu(affine(ops.concatenate(taps, axis=-1), weight))
        return _MOST_LOG_GAIN * ops.tanh(affine(x, head)[..., 0] / _MOST_LOG_GAIN)
