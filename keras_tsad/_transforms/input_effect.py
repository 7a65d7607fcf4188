"""What the input columns explain: one component of `Decomposition`."""

from __future__ import annotations

import numpy as np

from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state, trailing_mean, trimmed
from keras_tsad.layers._host import ops
from keras_tsad.layers._linear_forecast import FOLDS
from keras_tsad.layers._neighbours import running_mean
from keras_tsad.layers._precision import product, products_are_rounded

# These two set the shapes of saved weights. An input explains through its means over such rows,
_LAG_LENGTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
# and its effect may bend at these quantiles.
_KNOTS = (0.02, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.98)
MOST_LAGS = _LAG_LENGTHS[-1]

# Rounds of reweighting, after which incidents hardly pull the fit.
_ROUNDS = 4
# An error of more than this many upper quartiles gets less weight, as in Huber's loss.
_OUTLIER_QUARTILES = 2
# Bends extrapolate badly, so they must bring the error down to this share of a line's.
_NEEDED_SHARE = 0.9
# Neighbouring rows are not independent, so leverage understates the variance by about this.
_VARIANCE_INFLATION = 10.0


def lag_lengths(lags: int) -> np.ndarray:
    return np.array([length for length in _LAG_LENGTHS if length <= lags])


def robust_fit(features: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intercept and coefficients, and each row's value by a fit to the other folds."""
    x, weights = np.column_stack([np.ones(len(target)), features]), np.ones(len(target))

    def solve(weights: np.ndarray) -> np.ndarray:
        gram = (x.T * weights) @ x
        return np.linalg.solve(gram + np.eye(len(gram)) * 1e-7 * len(x), (x.T * weights) @ target)

    for _ in range(_ROUNDS):
        errors = np.abs(target - x @ solve(weights))
        usual = _OUTLIER_QUARTILES * np.quantile(errors, 0.75) + 1e-9
        weights = 1 / np.maximum(errors / usual, 1)
    folds = np.arange(len(target)) * FOLDS // len(target)
    fitted = [x[folds == fold] @ solve(weights * (folds != fold)) for fold in range(FOLDS)]
    return solve(weights), np.concatenate(fitted)


class InputEffect(Part):
    """A distributed-lag regression on the inputs' recent means, with hinges where those pay.

    It also gives a confidence, `1 / sqrt(1 + c * leverage)`, which falls as the inputs leave what
    the fit has seen.

    Args:
        lags: The rows of the inputs to use.
    """

    def __init__(self, inputs: int, sensors: int, lags: int) -> None:
        super().__init__()
        self._lags, self._lengths = lags, lag_lengths(lags)
        self._linear = inputs * len(self._lengths)
        features = self._linear + 2 * inputs * len(_KNOTS)
        self.coefficients = add_state(self, "coefficients", (features, sensors))
        self.whitening = add_state(self, "whitening", (features, features))
        self.feature_mean = add_state(self, "feature_mean", (features,))
        self.knots = add_state(self, "knots", (len(_KNOTS), inputs))
        self.guard_products = products_are_rounded()

    def adapt_features(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features of `(rows, inputs)` values, and each row's confidence."""
        means = [running_mean(inputs, length) for length in self._lengths]
        knots, bent = np.quantile(inputs, _KNOTS, axis=0), (means[0], means[len(means) // 2])
        features = np.hstack(means + [np.maximum(x - knot, 0) for x in bent for knot in knots])
        centered = features - features.mean(axis=0)
        strengths, axes = np.linalg.eigh(centered.T @ centered)
        whitening = axes / np.sqrt(np.maximum(strengths, 0) + 1e-5 * len(features))
        self.knots.assign(knots)
        self.whitening.assign(whitening)
        self.feature_mean.assign(features.mean(axis=0))
        leverage = np.square(centered @ whitening).sum(axis=1, keepdims=True)
        return features, 1 / np.sqrt(1 + _VARIANCE_INFLATION * leverage)

    def adapt(self, features: np.ndarray, target: np.ndarray) -> np.ndarray:
        table, effect = np.zeros(self.coefficients.shape), np.empty_like(target)
        for sensor, column in enumerate(target.T):
            line = robust_fit(features[:, : self._linear], column)
            bends = robust_fit(features, column)
            of_line, of_bends = (np.abs(column - fitted).mean() for _, fitted in (line, bends))
            (intercept, *slopes), fitted = bends if of_bends < _NEEDED_SHARE * of_line else line
            table[: len(slopes), sensor], effect[:, sensor] = slopes, fitted - intercept
        self.coefficients.assign(table)
        return effect

    def effect(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """And the confidence, for all rows but the first `lags - 1`."""
        means = [trailing_mean(trimmed(inputs, self._lags - n), n) for n in self._lengths.tolist()]
        bent = means[0], means[len(means) // 2]
        hinges = [ops.relu(x - self.knots[n]) for x in bent for n in range(len(_KNOTS))]
        features = ops.concatenate(means + hinges, axis=-1)
        # Large coefficients cancel here, which a GPU's rounded products would spoil.
        whitened = product(features - self.feature_mean, self.whitening, self.guard_products)
        leverage = ops.sum(ops.square(whitened), axis=-1, keepdims=True)
        confidence = ops.rsqrt(1 + _VARIANCE_INFLATION * leverage)
        return product(features, self.coefficients, self.guard_products), confidence
