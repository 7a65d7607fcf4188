"""The Mahalanobis distance of each row, or of a linear forecast's errors."""

from __future__ import annotations

import numpy as np

from keras_tsad._runtime.engine import Mode
from keras_tsad._scorers.base import CalibrationData, Errors, Scorer, ViewPlan
from keras_tsad._series.incidents import quantiles
from keras_tsad._tensor import T
from keras_tsad._transforms.base import Frame
from keras_tsad.layers import GaussianScorer, LinearForecast, _gaussian_scorer
from keras_tsad.layers._common import soft_clip, to_numpy
from keras_tsad.layers._gaussian_scorer import marginal_errors
from keras_tsad.layers._host import in_numpy

# The Gaussian is fitted to values clipped at twice this quantile, so spikes do not widen it.
_WINSORIZED_QUANTILE = 0.995


class MahalanobisScorer(Scorer):
    """`(x - mean)' inverse(covariance) (x - mean)`, split among the sensors by `GaussianScorer`.

    Args:
        floor, shrinkage: That layer's.
        clip_range: If the values have not been soft-clipped, the size of a sensor's range.
    """

    LABEL = "level"

    def __init__(
        self,
        sensors: int,
        *,
        floor: float,
        shrinkage: float | None = None,
        clip_range: float | None = None,
    ) -> None:
        super().__init__()
        self._clip_range = clip_range
        self.gaussian = GaussianScorer(
            floor, _gaussian_scorer.SHRINKAGE if shrinkage is None else shrinkage
        )
        self.gaussian.build((None, None, sensors))

    @classmethod
    def for_view(cls, plan: ViewPlan) -> Scorer:
        return cls(plan.sensors, floor=plan.recipe.floor)

    def _clipped(self, x: T) -> T:
        return self._clip_range * soft_clip(x / self._clip_range) if self._clip_range else x

    def _values(self, data: CalibrationData) -> np.ndarray:
        with in_numpy():
            return self._clipped(data.values)

    def fit_to(self, vectors: np.ndarray, normal: np.ndarray, data: CalibrationData) -> np.ndarray:
        """Fit the Gaussian to the `normal` ones of some vectors, and return the errors of all."""
        gaussian, sample = self.gaussian, vectors[normal]
        if data.winsorize:
            middle = quantiles(sample, 0.5)[0].astype(sample.dtype)
            usual = quantiles(np.abs(sample - middle), _WINSORIZED_QUANTILE)[0]
            limit = (2 * usual + gaussian.floor).astype(sample.dtype)
            sample = np.clip(sample, middle - limit, middle + limit)
        # A sensor with a direction must not spill into others.
        gaussian.adapt(sample, apart=data.directions != 0)
        return np.square((vectors - to_numpy(gaussian.mean)) @ to_numpy(gaussian.whitening))

    def adapt(self, data: CalibrationData) -> np.ndarray:
        return self.fit_to(self._values(data), data.normal(1), data)

    def errors(self, frame: Frame, mode: Mode) -> Errors:
        return Errors([marginal_errors(self.gaussian, self._clipped(frame.values), mode.muted)])


class AutoregressionScorer(MahalanobisScorer):
    """The Mahalanobis distance of `x[t] - (b + a1 x[t-1] + ... + ap x[t-p])`, for order `p`.

    Each sensor has its own coefficients; see `LinearForecast`.
    """

    LABEL = "linear forecast"
    echoes = True

    def __init__(self, sensors: int, *, order: int, floor: float, **options: float) -> None:
        super().__init__(sensors, floor=floor, **options)
        self.forecast, self.reach = LinearForecast(order), order + 1
        self.forecast.build((None, None, sensors))

    @classmethod
    def for_view(cls, plan: ViewPlan) -> Scorer:
        return cls(plan.sensors, order=plan.recipe.order, floor=plan.recipe.floor)

    def adapt(self, data: CalibrationData) -> np.ndarray:
        normal = data.normal(self.reach)
        return self.fit_to(self.forecast.adapt(self._values(data), normal), normal, data)

    def errors(self, frame: Frame, mode: Mode) -> Errors:
        misses = self.forecast(self._clipped(frame.values))
        return Errors([marginal_errors(self.gaussian, misses, mode.muted)])
