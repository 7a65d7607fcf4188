"""Each sensor against the others at the same moment."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from keras_tsad._series.traits import has_few
from keras_tsad.layers._common import Tensor, add_state, product, products_are_rounded
from keras_tsad.layers._host import in_numpy, ops
from keras_tsad.layers._mode import Mode
from keras_tsad.layers._scorer import CalibrationData, Errors, Scorer
from keras_tsad.layers._transform import FitSeries, Frame

# Enough to tell whether any sensors are related.
_SAMPLED_ROWS = 8192

# A sensor is watched if, on unseen rows, the others leave at most this share of its variance.
_UNEXPLAINED_SHARE = 0.1
# Those rows are each of this many blocks in turn, so a relation that drifts is not trusted.
_FOLDS = 4
# The views' lengths. The short one finds a break soon, and the long one a faint break.
_SHORT_ROWS = 4
_LONG_ROWS = 32
# The weight of each. More would flag the days on which a server's mix of requests changes.
_WEIGHT = 0.75


def _precision(rows: np.ndarray, related: np.ndarray | bool, floor: float) -> np.ndarray:
    """The inverse of their covariance, in which only the `related` pairs of sensors count."""
    same = np.eye(rows.shape[1], dtype=bool)
    return np.linalg.inv(np.cov(rows.T, bias=True) * (related | same) + floor**2 * same)


def _out_of_fold(
    values: np.ndarray, normal: np.ndarray, related: np.ndarray | bool, floor: float
) -> np.ndarray:
    """The residuals of each block of rows, by a fit to the normal rows of the other blocks."""
    folds = np.maximum(np.cumsum(normal) - 1, 0) * _FOLDS // normal.sum()
    residuals = np.zeros(values.shape)
    for fold in np.unique(folds):
        others, own = values[normal & (folds != fold)], folds == fold
        precision = _precision(others, related, floor)
        residuals[own] = (values[own] - others.mean(axis=0)) @ (precision / np.diag(precision))
    return residuals


def _gains(values: np.ndarray, residuals: np.ndarray, floor: float) -> np.ndarray:
    """One over the usual size of each sensor's residuals; 0 if the others do not explain it."""
    left = np.mean(residuals**2, axis=0) + floor**2
    return (left < _UNEXPLAINED_SHARE * values.var(axis=0)) / np.sqrt(left)


def _energies(residuals: Tensor) -> Tensor:
    """A fault of one sensor shifts the others' residuals too, but less. That is damped."""
    squares = ops.square(residuals)
    return squares * (squares / (ops.max(squares, axis=-1, keepdims=True) + 1e-12))


class RelationScorer(Scorer):
    """`((x[j] - ridge regression of x[j] on the other sensors) / its usual size)^2`, for the worst.

    Where sensors move together, one can leave the others by many times its noise and still look
    ordinary by itself. Only those that the others explain closely are watched. In process control
    this is called regression adjustment.
    """

    kind, label = "relation", "relations between sensors"
    # One broken relation must not be averaged away.
    breadth = 0.0
    spills = True

    def __init__(self, shaped: Sequence[int], floor: float) -> None:
        super().__init__()
        self.columns, self._floor = np.array(shaped, np.int32), floor
        self.mean = add_state(self, "mean", (sensors := len(shaped),))
        self.precision = add_state(self, "precision", (sensors, sensors))
        self.precision.assign(np.eye(sensors, dtype=np.float32))
        self.gains = add_state(self, "gains", (sensors,))
        self.guard_products = products_are_rounded()

    @classmethod
    def proposed(
        cls, series: FitSeries, shaped: Sequence[int]
    ) -> list[tuple[float, Sequence[float]]]:
        if has_few(len(shaped)):
            return []
        values = series.values[:: 1 + len(series.values) // _SAMPLED_ROWS, shaped].astype(float)
        residuals = _out_of_fold(values, np.ones(len(values), bool), True, series.noise_floor)
        any_related = _gains(values, residuals, series.noise_floor).any()
        return [(_WEIGHT, (_SHORT_ROWS, _LONG_ROWS))] if any_related else []

    def adapt(self, data: CalibrationData) -> np.ndarray:
        values, normal = data.values[:, self.columns].astype(float), data.normal(1)
        explains = data.may_explain[self.columns]
        related = np.outer(explains, explains)
        residuals = _out_of_fold(values, normal, related, self._floor)
        self.mean.assign(values[normal].mean(axis=0))
        self.precision.assign(_precision(values[normal], related, self._floor))
        self.gains.assign(gains := _gains(values[normal], residuals[normal], self._floor))
        with in_numpy():
            return np.asarray(_energies((residuals * gains).astype(np.float32)))

    def call(self, frame: Frame, mode: Mode) -> Errors:
        precision = whole = ops.convert_to_tensor(self.precision)
        same = ops.convert_to_tensor(np.eye(whole.shape[0], dtype=np.float32))
        for muted in np.flatnonzero(self.unmuted(frame.values.shape[-1], mode) == 0).tolist():
            # The Schur complement: the precision of the others, if this one had never been read.
            own = precision[muted : muted + 1]
            precision = precision - ops.transpose(own) * own / own[0, muted]
        # Without the muted sensors the residuals are larger, so they are scaled down to match.
        diagonals = ops.sum(precision * same, axis=0) * ops.sum(whole * same, axis=0)
        kernel = precision * self.gains * ops.rsqrt(ops.maximum(diagonals, 1e-6))
        centered = self.own(frame.values) - self.mean
        return Errors([_energies(product(centered, kernel, self.guard_products))])
