"""Forecasting each sensor from its own past, in closed form."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from keras_tsad import _arguments
from keras_tsad._constants import tunable
from keras_tsad.layers._adaptable import Adaptable, ages_of
from keras_tsad.layers._common import Shape, Tensor, add_state, register, shortened, trimmed, unfold
from keras_tsad.layers._host import in_threads, ops

# Of every cross-validation.
FOLDS = 5
MOST_ROWS = 32_768


@tunable
class Constants:
    # The ridge penalty weighs as much as this many rows, which matters only on short series.
    ridge_rows: float = 10
    # Rounds of reweighting, after which spikes hardly pull the fit.
    rounds: int = 2
    # An error of more than twice this quantile of them all gets less weight.
    usual_quantile: float = 0.98


def _ridge(gram: np.ndarray, moment: np.ndarray, penalty: float) -> np.ndarray:
    """The first coefficient, the bias, is all but free."""
    penalties = np.append(0, np.full(len(gram) - 1, penalty)) + 1e-9 * (1 + np.diag(gram))
    return np.linalg.solve(gram + np.diag(penalties), moment)


def _fit(series: np.ndarray, usable: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The bias and the taps, newest first, and each row's error by a fit to other rows."""
    lags = sliding_window_view(np.pad(series, (order, 0), "edge")[:-1], order)[:, ::-1]
    design = np.column_stack([np.ones(len(series)), lags])
    rows = np.flatnonzero(usable)[:: int(usable.sum()) // MOST_ROWS + 1]
    x, y, weights = design[rows], series[rows], np.ones(len(rows))
    errors = y - x[:, 1]
    for _ in range(Constants.rounds):
        penalty = Constants.ridge_rows * np.average(errors**2, weights=weights)
        errors = y - x @ _ridge((x.T * weights) @ x, (x.T * weights) @ y, penalty)
        weights = (
            np.maximum(
                np.abs(errors) / (2 * np.quantile(np.abs(errors), Constants.usual_quantile) + 1e-9),
                1,
            )
            ** -2
        )
    fold_of = np.arange(len(series)) * FOLDS // len(series)
    folds = [fold_of[rows] == fold for fold in range(FOLDS)]
    grams = np.array([(x[own].T * weights[own]) @ x[own] for own in folds])
    moments = np.array([(x[own].T * weights[own]) @ y[own] for own in folds])
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)

    def criterion(size: int) -> float:
        """Schwarz's. Taps that only fit noise would echo a fault long after its end."""
        misses = y - x[:, :size] @ _ridge(gram[:size, :size], moment[:size], penalty)
        return len(y) * np.log(weights @ misses**2 + 1e-12) + size * np.log(len(y))

    size = min(
        (1 + taps for taps in sorted({0, order, *(order >> n for n in range(6))})), key=criterion
    )
    errors = np.empty(len(series))
    for fold in range(FOLDS):
        rest = (gram - grams[fold])[:size, :size], (moment - moments[fold])[:size]
        own = fold_of == fold
        errors[own] = series[own] - design[own, :size] @ _ridge(*rest, penalty)
    return np.pad(_ridge(gram[:size, :size], moment[:size], penalty), (0, order + 1 - size)), errors


@register
class LinearForecast(Adaptable):
    """Each sensor's error under a ridge autoregression on its own last rows. Call `adapt` first.

    The fit discounts outliers, and each sensor uses only as many taps as pay.

    Args:
        order: The most rows that a forecast sees.

    Shape: `(batch, time, sensors)` -> `(batch, time - order, sensors)`.
    `adapt` takes `(time,)`, `(time, sensors)` or `(batch, time, sensors)`.

    >>> layer, wave = LinearForecast(4), np.sin(np.arange(500.0) / 3)[:, None]
    >>> held_out_errors = layer.adapt(wave)
    >>> bool(ops.max(ops.abs(layer(wave[None]))) < 1e-3)
    True
    """

    def __init__(self, order: int = 32, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.order = _arguments.integer("order", order)

    def build(self, input_shape: Shape) -> None:
        self.taps = add_state(self, "taps", (self.order, input_shape[-1]))
        self.bias = add_state(self, "bias", (input_shape[-1],))

    def adapt(self, data: ArrayLike, usable: np.ndarray | None = None) -> np.ndarray:
        """Fit to normal rows, and return each one's error by a fit that left it out.

        `usable` marks the rows to learn from; by default, all that have `order` rows before them.
        """
        runs = self._runs(data, np.float64, self.order + 1 if usable is None else 1)
        rows = runs.reshape(-1, runs.shape[-1])
        usable = ages_of(runs) >= self.order if usable is None else np.ravel(usable)
        if not usable.any():
            raise ValueError("`usable` must mark at least one row.")
        fits, errors = zip(
            *in_threads(lambda series: _fit(series, usable, self.order), rows.T), strict=True
        )
        self.bias.assign(np.array(fits, np.float32)[:, 0])
        self.taps.assign(np.array(fits, np.float32)[:, :0:-1].T.copy())
        return np.array(errors, np.float32).T.reshape(np.shape(data))

    def call(self, inputs: Tensor) -> Tensor:
        self._warn_if_unadapted()
        forecast = ops.sum(unfold(trimmed(inputs, 0, 1), self.order) * self.taps, axis=2)
        return trimmed(inputs, self.order) - forecast - self.bias

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return shortened(input_shape, self.order)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "order": self.order}
