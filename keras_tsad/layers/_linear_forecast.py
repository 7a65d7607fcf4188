"""Forecasting each sensor from its own past, in closed form."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from keras_tsad import _arguments
from keras_tsad._series.incidents import quantiles
from keras_tsad.layers._base import Adaptable, ages_of
from keras_tsad.layers._common import Shape, Tensor, add_state, register, trimmed, unfold
from keras_tsad.layers._host import in_threads, on_host, ops

# Of every cross-validation.
FOLDS = 5
# More would take longer, and hardly change a few dozen coefficients.
MOST_ROWS = 32_768

# The ridge penalty weighs as much as this many rows, which matters only on short series.
_RIDGE_ROWS = 10
# Rounds of reweighting, after which spikes hardly pull the fit.
_ROUNDS = 2
# An error of more than twice this quantile of them all gets less weight.
_USUAL_QUANTILE = 0.98


def _ridge(products: np.ndarray, size: int, penalty: float) -> np.ndarray:
    """The first `size` coefficients, padded with zeros. The first, the bias, is all but free.

    `products` are those of the regressors and, last, the target.
    """
    gram, coefficients = products[:size, :size], np.zeros(len(products) - 1)
    penalties = np.append(0, np.full(size - 1, penalty)) + 1e-9 * (1 + np.diag(gram))
    coefficients[:size] = np.linalg.solve(gram + np.diag(penalties), products[:size, -1])
    return coefficients


def _products(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = table * np.sqrt(weights)
    return weighted @ weighted.T


def _fit(series: np.ndarray, usable: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The bias and the taps, newest first, and each row's error by a fit to other rows."""
    lags = sliding_window_view(np.pad(series, (order, 0), "edge")[:-1], len(series))[::-1]
    everything = np.vstack([np.ones(len(series)), lags, series])
    rows = np.flatnonzero(usable)[:: int(usable.sum()) // MOST_ROWS + 1]
    table, weights = everything.take(rows, axis=1), np.ones(len(rows))
    x, y = table[:-1], table[-1]
    errors = y - x[1]
    for _ in range(_ROUNDS):
        penalty = _RIDGE_ROWS * np.average(errors**2, weights=weights)
        errors = y - _ridge(_products(table, weights), order + 1, penalty) @ x
        usual = 2 * quantiles(np.abs(errors), _USUAL_QUANTILE) + 1e-9
        weights = 1 / np.maximum(np.abs(errors) / usual, 1) ** 2
    borders = -(-np.arange(FOLDS + 1) * len(series) // FOLDS)
    folds = [slice(*pair) for pair in itertools.pairwise(np.searchsorted(rows, borders))]
    by_fold = np.array([_products(table[:, own], weights[own]) for own in folds])
    products = by_fold.sum(axis=0)
    sizes = 1 + np.unique([0, *(order >> n for n in range(6))])
    fits = np.array([_ridge(products, size, penalty) for size in sizes])
    # Schwarz's criterion. Taps that only fit noise would echo a fault long after its end.
    misfits = len(y) * np.log(np.square(y - fits @ x) @ weights + 1e-12)
    best = np.argmin(misfits + sizes * np.log(len(y)))
    forecasts = [
        _ridge(products - own, sizes[best], penalty) @ everything[:-1, start:stop]
        for own, (start, stop) in zip(by_fold, itertools.pairwise(borders), strict=True)
    ]
    return fits[best], series - np.concatenate(forecasts)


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

    _ARGUMENTS = ("order",)

    def __init__(self, order: int = 32, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.order = _arguments.integer("order", order)
        self.context = self.order + 1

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
        windows = unfold(trimmed(inputs, 0, 1), self.order)
        if on_host():
            forecast = np.einsum("btks,ks->bts", windows, self.taps)  # With no copy of them.
        else:
            forecast = ops.sum(windows * self.taps, axis=2)
        return trimmed(inputs, self.order) - forecast - self.bias
