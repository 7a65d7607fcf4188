"""What the gain network is told of each view: its kind, and how it behaved on normal rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from keras_tsad._combining.weighted_sum import Term
from keras_tsad._config.layout import View
from keras_tsad._series.incidents import habitual_peak, quantiles

# The kinds that it was trained on. Any other has zeros in their place, as some had in training.
KINDS = ("level", "forecast", "raw", "centered", "normalized", "statistics", "spectrum", "relation")
DESCRIPTORS = len(KINDS) + 9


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
