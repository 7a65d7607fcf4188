"""In hindsight, the whole series is a second reference beside the training rows."""

from __future__ import annotations

import numpy as np

from keras_tsad._alarming.signals import Signals

# Keeps the gain near 1 on rows with next to no evidence.
_QUIET = 0.02

# A view's usual level is this quantile of its evidence: high, but below that of rare faults.
_USUAL_QUANTILE = 0.97
# This is added to it, so that a view which never stirs does not get all the weight.
_LEAST_LEVEL = 0.5


class Reweighting:
    """Collects the views' evidence over a series, and then weights the views anew.

    A view that is high on much of the series, as after a drift, says little about any row of it.
    So each weight is divided by the square of its view's usual level, and the root mean square of
    the evidence takes the place of its mean.

    Args:
        training_rows: As in `Fitted`. Rows that the fit left out are then not usual ones.

    Attributes:
        least_gains: For each row, the share of its score that it keeps in any case.
    """

    def __init__(
        self, weights: np.ndarray, rows: int, training_rows: np.ndarray | None = None
    ) -> None:
        self._weights = weights
        self._usual = (
            slice(None) if training_rows is None else np.diff(training_rows, prepend=-1) > 0
        )
        self.evidence = np.zeros((rows, len(weights)), np.float32)
        self.least_gains = np.ones(rows, np.float32)

    def gains(self) -> np.ndarray:
        usual = np.quantile(self.evidence[self._usual], _USUAL_QUANTILE, axis=0)
        weights = self._weights / (usual + _LEAST_LEVEL) ** 2
        anew = np.sqrt(np.square(self.evidence, dtype=float) @ weights / weights.sum())
        gains = (anew + _QUIET) / (self.evidence @ self._weights + _QUIET)
        return np.maximum(gains, self.least_gains).astype(np.float32)

    def apply(self, signals: Signals) -> None:
        gains = self.gains()[:, None]
        signals.scores[:] *= gains[:, 0]
        signals.contributions[:] *= gains
        lowered = signals.sensor_scores * np.minimum(gains, 1)
        signals.sensor_scores[:] = np.maximum(lowered, signals.contributions)
