"""A detector as an estimator of scikit-learn."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_is_fitted

from keras_tsad._pool import new_like
from keras_tsad.models import AutoDetector, Detector

__all__ = ["SKLearnDetector"]


class SKLearnDetector(OutlierMixin, BaseEstimator):
    """An outlier detector for a `Pipeline`. The rows must be in the order of time.

    Args:
        model: A detector, by default an `AutoDetector`. `fit` fits a new one with its arguments,
            and keeps that as `model_`.
        fit_kwargs: For that detector's `fit`, such as `{"epochs": 5}`.
    """

    def __init__(
        self, model: Detector | None = None, fit_kwargs: dict[str, Any] | None = None
    ) -> None:
        self.model, self.fit_kwargs = model, fit_kwargs

    def __sklearn_clone__(self) -> Self:
        """The default would copy the model through a file, though `fit` never changes it."""
        return type(self)(**self.get_params(deep=False))

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from normal rows. As in scikit-learn's own outlier detectors, `y` is not used."""
        model = AutoDetector() if self.model is None else new_like(self.model)
        model.fit(X, sample_weight=sample_weight, **{"verbose": 0, **(self.fit_kwargs or {})})
        self.model_, self.n_features_in_ = model, model.layout.sensors
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The negated scores: lower is more anomalous."""
        check_is_fitted(self)
        return -np.asarray(self.model_.score(X, verbose=0))

    def decision_function(self, X: Any) -> np.ndarray:
        """Each row's `Report.limit` less its score. It is negative where the alarm is on."""
        check_is_fitted(self)
        report = self.model_.detect(X, verbose=0)
        return np.asarray(report.limit - report.scores)

    def predict(self, X: Any) -> np.ndarray:
        """-1 where the alarm is on, and 1 elsewhere."""
        return np.where(self.decision_function(X) < 0, -1, 1)
