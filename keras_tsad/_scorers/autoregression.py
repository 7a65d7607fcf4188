"""The errors of a linear forecast."""

from __future__ import annotations

import numpy as np

from keras_tsad._runtime.engine import Mode
from keras_tsad._scorers.base import CalibrationData, Errors, Scorer, ViewPlan
from keras_tsad._scorers.mahalanobis import MahalanobisScorer
from keras_tsad._transforms.base import Frame
from keras_tsad.layers import LinearForecast
from keras_tsad.layers._gaussian_scorer import marginal_errors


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

    def _fit_forecast(self, data: CalibrationData) -> np.ndarray:
        """Returns its signed errors, out of sample."""
        return self.forecast.adapt(self._values(data), data.normal(self.forecast.order + 1))

    def adapt(self, data: CalibrationData) -> np.ndarray:
        return self.fit_to(self._fit_forecast(data), data.normal(self.reach), data)

    def errors(self, frame: Frame, mode: Mode) -> Errors:
        misses = self.forecast(self._clipped(frame.values))
        return Errors([marginal_errors(self.gaussian, misses, mode.muted)])
