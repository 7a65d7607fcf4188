"""The temporal convolutional forecaster."""

from __future__ import annotations

import math
from typing import Any, Self, Unpack

import keras
import numpy as np
import pandas as pd

from keras_tsad import _arguments
from keras_tsad._fitting.network import ErrorModel, GaussianErrors
from keras_tsad._fitting.settings import AS_PUBLISHED, Defaults, SharedArguments
from keras_tsad._scoring import inference
from keras_tsad._series.runs import Series
from keras_tsad.layers._base import GlorotUniform
from keras_tsad.layers._common import Tensor, register, to_numpy, trailing_mean, trimmed
from keras_tsad.layers._host import ops
from keras_tsad.layers._tcn_block import TCNBlock
from keras_tsad.models._detector import Detector

_PAPER_WINDOWS = {"ecg": 300, "space_shuttle": 500, "gesture": 150}
# As in the paper's TCN-ms.
_HEAD_SCALES = 3
# The mean of half a shorter window is too noisy to be taken out.
_SHORTEST_CENTERED = 16


@register
class TCN(Detector):
    """Forecasts several rows ahead, and scores each row by its errors under a Gaussian.

    He and Zhao (2019), "Temporal Convolutional Networks for Anomaly Detection in Time Series".
    https://doi.org/10.1088/1742-6596/1213/4/042050

        rows -> stem -> blocks -> head -> forecasts of the next `horizon` rows
        e[t] = x[t] - each of its forecasts, made 1 to `horizon` rows before
        a[t] = (e[t] - mean)' inverse(covariance) (e[t] - mean)

    The network runs once along the series, so it is the fastest of the deep detectors.

    Args:
        window: The rows that a forecast sees. Blocks are stacked until they cover it.
        horizon: Each row is forecast from 1 to this many rows before it.
        filters: The width of the blocks.
        kernel_size: The taps of each convolution.
        multi_scale: Forecast from the last three blocks (TCN-ms), not from the last alone.
        persistence: Add a learned multiple of each sensor's last value to its forecast.
        dropout: The rate inside the blocks.
        weight_norm: Use weight normalisation in the blocks.
        **kwargs: The shared arguments.

    >>> from keras_tsad.datasets import make_plant
    >>> plant, model = make_plant(), TCN(seed=0)
    >>> history = model.fit(plant.train, epochs=1, verbose=0)
    >>> model.score(plant.test).shape
    (2000,)
    """

    DEFAULTS = Defaults({"views": True}, windows=(28, 64), largest_batch=8, targets_per_crop=64)
    _RUNS_IN_NUMPY = True
    newest_error = 0

    def __init__(
        self,
        window: int | str = "auto",
        *,
        horizon: int = 4,
        filters: int = 32,
        kernel_size: int = 3,
        multi_scale: bool = True,
        persistence: bool = True,
        dropout: float = 0.0,
        weight_norm: bool = False,
        seed: int | None = None,
        **kwargs: Unpack[SharedArguments],
    ) -> None:
        super().__init__(window=window, seed=seed, **kwargs)
        self.horizon = _arguments.integer("horizon", horizon)
        self.filters = _arguments.integer("filters", filters)
        self.kernel_size = _arguments.integer("kernel_size", kernel_size, 2)
        self.dropout = _arguments.number("dropout", dropout, 0, 1)
        self.multi_scale = bool(multi_scale)
        self.persistence = bool(persistence)
        self.weight_norm = bool(weight_norm)

    @classmethod
    def from_paper(cls, name: str = "ecg", **overrides: Any) -> Self:
        """TCN-ms for "ecg", "space_shuttle" or "gesture"; pass `multi_scale=False` for TCN."""
        window = _PAPER_WINDOWS[_arguments.choice("name", str(name).lower(), _PAPER_WINDOWS)]
        paper = {"window": window, "horizon": 10, "persistence": False, "scaling": "standard"}
        budget = {"max_epochs": 60, "patience": 8, "steps_per_epoch": "auto", "batch_size": 8}
        return cls(**{**AS_PUBLISHED, **paper, **budget, **overrides})

    def _dilations(self, window: int) -> list[int]:
        """Doubling, with the last one sized so that the stack just covers the window."""
        dilations: list[int] = []
        left = max(math.ceil((window - 1) / (2 * self.kernel_size - 2)), 1)
        while left >= 2 * (dilation := 2 ** len(dilations)):
            dilations.append(dilation)
            left -= dilation
        return [*dilations, left]

    def _level_rows(self, window: int) -> int:
        """The rows whose mean is the level that is taken out; 1 for none."""
        return window // 2 if self._centers and window >= _SHORTEST_CENTERED else 1

    def _seen_rows(self, window: int) -> int:
        return 1 + (2 * self.kernel_size - 2) * sum(self._dilations(window))

    def rows_per_error(self, window: int) -> int:
        return self._level_rows(window) - 1 + self._seen_rows(window) + self.horizon

    def build_network(self, sensors: int) -> None:
        self.stem = keras.layers.Dense(self.filters, None, True, GlorotUniform(), name="stem")
        self.stem.build((None, None, sensors))
        self.blocks = [
            TCNBlock(
                self.filters, self.kernel_size, dilation, self.dropout, self.weight_norm, "valid"
            )
            for dilation in self._dilations(self.window)
        ]
        for block in self.blocks:
            block.build((None, None, self.filters))
        # Starting from zero, the head adds no noise that training would first have to remove.
        self.head = keras.layers.Dense(self.horizon * sensors, None, True, "zeros", name="head")
        self.head.build((None, None, self.filters * len(self.blocks[-self._scales :])))
        if self.persistence:
            half = keras.initializers.Constant(0.5)
            self.carry = self.add_weight((self.horizon * sensors,), half, name="carry")

    @property
    def _scales(self) -> int:
        return _HEAD_SCALES if self.multi_scale else 1

    def _make_error_model(self, sensors: int) -> ErrorModel:
        return GaussianErrors(sensors, self.horizon * sensors, self._settings)

    def _floats_per_row(self, sensors: int) -> int:
        return 4 * (self.horizon * sensors + self.filters)

    def _features(self, scaled: Tensor, training: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """What the head sees; the rows; and those without their level, as the stem sees them."""
        level_rows = self._level_rows(self.window)
        rows = inputs = trimmed(scaled, level_rows - 1)
        if level_rows > 1:
            inputs = rows - trailing_mean(scaled, level_rows)
        x = self.stem(inputs)
        scales: list[Tensor] = []
        for block in self.blocks:
            x = block(x, training=training)
            scales = [*(trimmed(scale, block.receptive_field - 1) for scale in scales), x]
            scales = scales[-self._scales :]
        return ops.concatenate(scales, axis=-1), rows, inputs

    def codes(self, scaled: Tensor) -> Tensor:
        return self._features(trimmed(scaled, self.horizon))[0]

    def errors(self, scaled: Tensor, training: bool = False) -> Tensor:
        horizon, level_rows = self.horizon, self._level_rows(self.window)
        features, rows, inputs = self._features(scaled, training)
        forecasts = ops.cast(self.head(features), "float32")
        rows, inputs = (trimmed(x, self._seen_rows(self.window) - 1) for x in (rows, inputs))
        if level_rows > 1:
            forecasts = forecasts + ops.concatenate([rows - inputs] * horizon, axis=-1)
        if self.persistence:
            last = ops.concatenate([inputs] * horizon, axis=-1)
            forecasts = forecasts + ops.cast(self.carry, "float32") * last
        by_step = ops.split(forecasts, horizon, axis=-1) if horizon > 1 else [forecasts]
        target = trimmed(rows, horizon)
        errors = [
            target - trimmed(forecast, horizon - step, step)
            for step, forecast in enumerate(by_step, start=1)
        ]
        return ops.concatenate(errors, axis=-1)

    def forecast(self, x: Series, steps_ahead: int = 1) -> pd.DataFrame | np.ndarray:
        """Each row of a series as it was forecast `steps_ahead` rows earlier, in raw units.

        With an "auto" window, the network may skip rows in order to see a long shape. Each step is
        then that many rows.
        """
        _arguments.choice("steps_ahead", steps_ahead, range(1, self.horizon + 1))
        run, values, errors = inference.inner_output(self.fitted(), x, "errors")
        errors = errors.reshape(len(run), self.horizon, -1)[:, steps_ahead - 1]
        return run.mirrored(values - errors * to_numpy(self.scaler.scale), run.columns)
