"""What the inputs explain, be they numbers or codes: two components of `Decomposition`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from keras_tsad._series.running import running_mean
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import (
    Tensor,
    add_state,
    product,
    products_are_rounded,
    trailing_mean,
    trimmed,
)
from keras_tsad.layers._host import ops
from keras_tsad.layers._linear_forecast import FOLDS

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

_UNUSED = 1e30

# In the second round, each input's table is fitted without what the others explain.
_CODE_ROUNDS = 2
# Codes have an effect on a sensor if chance would show one this seldom.
_SIGNIFICANCE = 1e-3
# A code that came too seldom for that has one if it brings its rows' error down to this share.
_CLEAR_SHARE = 0.6
# So must slopes of its own, which also take this many rows.
_FEWEST_ROWS = 50
# A delay must bring the error down to this share, or the response counts as immediate.
_CODE_NEEDED_SHARE = 0.95
# With a code that training did not have, residuals count this much, and bands widen to match.
_UNSEEN_CONFIDENCE = 0.01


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


def _differ(one_hot: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Kruskal and Wallis's test of each sensor. A stretch of one code is one sample."""
    from scipy.stats import chi2

    codes = one_hot.argmax(axis=1)
    firsts = np.diff(codes, prepend=-1) != 0
    ranks = pd.DataFrame(values).groupby(np.cumsum(firsts)).median().rank()
    between = ranks.groupby(codes[firsts]).transform("mean").var(ddof=0).to_numpy()
    statistic = (len(ranks) - 1) * between / (ranks.var(ddof=0).to_numpy() + 1e-20)
    return chi2.sf(statistic, max(one_hot.shape[1] - 1, 1)) < _SIGNIFICANCE


def _medians(one_hot: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Under each code; but 0 where chance explains it, as when a sensor has two levels."""
    groups = [values[rows] for rows in one_hot.T]
    medians = np.array([np.median(group, axis=0) for group in groups])
    clear = [
        np.abs(group - own).sum(axis=0) < _CLEAR_SHARE * np.abs(group).sum(axis=0)
        for group, own in zip(groups, medians, strict=True)
    ]
    return medians * (_differ(one_hot, values) | clear)


def _lines(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each sensor's intercept and slopes, in columns; 0 unless they pay on rows left out."""
    lines = np.zeros((1 + numbers.shape[1], values.shape[1]))
    for sensor, column in enumerate(values.T if len(values) >= _FEWEST_ROWS else ()):
        line, fitted = robust_fit(numbers, column)
        if np.abs(column - fitted).sum() < _CLEAR_SHARE * np.abs(column).sum():
            lines[:, sensor] = line
    return lines


class CodeEffect(Part):
    """A table of each sensor's median under each code, which it reaches with a fitted delay.

    A code may also change the slope on each of the other inputs, as a product does that on a load.

    Args:
        counts: The number of codes of each input.
        numbers: The number of inputs that are quantities.
        lags: The rows that the delay may last.
    """

    def __init__(self, counts: tuple[int, ...], numbers: int, sensors: int, lags: int) -> None:
        super().__init__()
        self._lags, self._lengths = lags, lag_lengths(lags)
        self._owners = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        self.codes = add_state(self, "codes", (sum(counts),), _UNUSED)
        self.tolerances = add_state(self, "tolerances", (sum(counts),))
        self.table = add_state(self, "table", (1 + numbers, sum(counts), sensors))
        self.delays = add_state(self, "delays", (len(self._lengths), sensors))
        self.guard_products = products_are_rounded()

    def adapt_codes(self, inputs: np.ndarray) -> np.ndarray:
        """The one-hot codes of `(rows, inputs)` values. If there are too many, the commonest."""
        codes, tolerances = np.full(len(self._owners), _UNUSED), np.zeros(len(self._owners))
        for number, column in enumerate(inputs.T):
            places = np.flatnonzero(self._owners == number)
            values, counts = np.unique(column, return_counts=True)
            kept = np.sort(values[np.argsort(-counts, kind="stable")[: len(places)]])
            codes[places[: len(kept)]] = kept
            tolerances[places] = max(np.diff(values).min(initial=1) / 1000, 1e-6)
        self.codes.assign(codes)
        self.tolerances.assign(tolerances)
        return np.abs(inputs[:, self._owners] - codes) < tolerances

    def confidence_in(self, one_hot: np.ndarray) -> np.ndarray:
        coded = one_hot.sum(axis=1, keepdims=True) > self._owners[-1]
        return np.where(coded, 1, _UNSEEN_CONFIDENCE)

    def adapt(self, one_hot: np.ndarray, numbers: np.ndarray, target: np.ndarray) -> np.ndarray:
        table, target = np.zeros(self.table.shape), target - np.median(target, axis=0)
        inputs, factors = self._owners[-1] + 1, np.column_stack([np.ones(len(target)), numbers]).T

        def steady() -> np.ndarray:
            return np.sum(
                [x[:, None] * (one_hot @ own) for x, own in zip(factors, table, strict=True)],
                axis=0,
            )

        for number in np.tile(np.arange(inputs), _CODE_ROUNDS if inputs > 1 else 1):
            table[:, self._owners == number] = 0
            left = target - steady()
            codes = np.flatnonzero((self._owners == number) & one_hot.any(axis=0))
            table[0, codes] = _medians(one_hot[:, codes], left)
            for code in codes if numbers.any() else ():
                rows = one_hot[:, code]
                table[:, code] += _lines(numbers[rows], left[rows] - table[0, code])
        effect, delays = steady(), np.zeros(self.delays.shape)
        delays[0] = 1
        for sensor, column in enumerate(target.T):
            means = np.hstack([running_mean(effect[:, [sensor]], n) for n in self._lengths])
            (intercept, *slopes), fitted = robust_fit(means, column)
            of_delayed, of_immediate = (np.abs(column - x).mean() for x in (fitted, means[:, 0]))
            if of_delayed < _CODE_NEEDED_SHARE * of_immediate:
                delays[:, sensor], effect[:, sensor] = slopes, fitted - intercept
        self.table.assign(table)
        self.delays.assign(delays)
        return effect

    def effect(self, inputs: Tensor, numbers: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """And the confidence and the one-hot codes, for all rows but the first `lags - 1`."""
        gaps = ops.abs(ops.take(inputs, self._owners, axis=2) - self.codes)
        one_hot = ops.cast(gaps < self.tolerances, "float32")
        steady = product(one_hot, self.table[0], self.guard_products)
        for at, x in enumerate(numbers, start=1):
            steady = steady + x * product(one_hot, self.table[at], self.guard_products)
        unseen = ops.minimum(int(self._owners[-1]) + 1 - ops.sum(one_hot, -1, keepdims=True), 1.0)
        effect = doubt = ops.convert_to_tensor(0.0, "float32")
        for number, length in enumerate(self._lengths.tolist()):
            mean, of_unseen = (
                trailing_mean(trimmed(x, self._lags - length), length) for x in (steady, unseen)
            )
            effect = effect + self.delays[number] * mean
            doubt = doubt + ops.abs(self.delays[number]) * of_unseen
        # The doubt lasts for as long as a sensor still feels the unseen code.
        doubt = ops.maximum(ops.minimum(doubt, 1.0), trimmed(unseen, self._lags - 1))
        confidence = 1 / (1 + doubt * (1 / _UNSEEN_CONFIDENCE - 1))
        return effect, confidence, trimmed(one_hot, self._lags - 1)
