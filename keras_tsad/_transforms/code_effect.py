"""What inputs that are codes explain: one component of `Decomposition`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from keras_tsad._transforms.input_effect import lag_lengths, robust_fit
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state, trailing_mean, trimmed
from keras_tsad.layers._host import ops
from keras_tsad.layers._neighbours import running_mean
from keras_tsad.layers._precision import product, products_are_rounded

_UNUSED = 1e30

# In the second round, each input's table is fitted without what the others explain.
_ROUNDS = 2
# Codes have an effect on a sensor if chance would show one this seldom.
_SIGNIFICANCE = 1e-3
# A code that came too seldom for that has one if it brings its rows' error down to this share.
_CLEAR_SHARE = 0.6
# So must slopes of its own, which also take this many rows.
_FEWEST_ROWS = 50
# A delay must bring the error down to this share, or the response counts as immediate.
_NEEDED_SHARE = 0.95
# With a code that training did not have, residuals count this much, and bands widen to match.
_UNSEEN_CONFIDENCE = 0.01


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

        for number in np.tile(np.arange(inputs), _ROUNDS if inputs > 1 else 1):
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
            if of_delayed < _NEEDED_SHARE * of_immediate:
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
