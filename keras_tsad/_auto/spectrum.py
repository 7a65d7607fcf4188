"""The distance of a window's spectrum from the normal one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from keras_tsad.layers._common import (
    Tensor,
    add_state,
    product,
    products_are_rounded,
    trailing_mean,
    unfold,
)
from keras_tsad.layers._host import in_numpy, ops
from keras_tsad.layers._mode import Mode
from keras_tsad.layers._scorer import CalibrationData, Errors, Scorer
from keras_tsad.layers._transform import FitSeries, Frame

# The rows of one periodogram. It sets the shapes of saved weights.
_SEGMENT = 64
_FREQUENCIES = _SEGMENT // 2 - 1
_ROWS_AT_ONCE = 4096

# Tones are looked for in segments of this many rows, so that they stand out from other swings,
_SEARCH_ROWS = 2048
# and the rows must fill this many segments, so that noise is averaged out.
_FEWEST_SEGMENTS = 4
# A slower wave than this many cycles in a segment is left to the views of shapes.
_FEWEST_CYCLES = 8
# A tone stands this many times above the median power of the frequencies around it,
_TONE_HEIGHT = 30
# of which this many are taken: several times the four that a pure tone covers.
_NEIGHBOURHOOD = 15
# Tones must hold this share of the average sensor's variance: one timed job is no vibration.
_TONAL_SHARE = 0.5
# And this share of the noise between the tones must lie above the lowest quarter of the
# frequencies. White noise has 0.75; heartbeats and daily loads, which shapes suit better, 0.1.
_BROADBAND_SHARE = 0.3
# The views' lengths. The short one finds a tone soon, and the long one a faint tone.
_SHORT_ROWS = 128
_LONG_ROWS = 256
# The weight of each, for half in all: the other views see little of a new tone.
_WEIGHT = 5.0
# A spread is at least this share of its mean, since no machine runs as evenly as it did.
_LEAST_SPREAD = 0.05


def tonal_share(column: np.ndarray) -> float:
    """The share of its variance that lies in narrow peaks; 0 unless its noise is broadband."""
    from scipy.ndimage import median_filter
    from scipy.signal import welch

    if len(column) < _FEWEST_SEGMENTS * _SEARCH_ROWS:
        return 0.0
    power = welch(column, nperseg=_SEARCH_ROWS)[1]
    noise = median_filter(power, _NEIGHBOURHOOD)
    if noise[len(noise) // 4 :].sum() < _BROADBAND_SHARE * noise.sum():
        return 0.0
    tones = power > _TONE_HEIGHT * noise
    tones[:_FEWEST_CYCLES] = False
    return float(power[tones].sum() / (power.sum() + 1e-30))


def _fourier_basis() -> np.ndarray:
    """`(rows, cosines and sines)` under a Hann window, so that white noise keeps its variance.

    A product with it is a Fourier transform that every back end and ONNX can run.
    """
    rows = np.arange(_SEGMENT)[:, None]
    angles = 2 * np.pi * rows * np.arange(1, _FREQUENCIES + 1) / _SEGMENT
    window = np.sin(np.pi * rows / _SEGMENT) ** 2
    basis = np.hstack([np.cos(angles), np.sin(angles)]) * window / np.linalg.norm(window)
    return (basis - basis.mean(axis=0)).astype(np.float32)


class SpectrumScorer(Scorer):
    """`max over frequencies f of ((sqrt(P(f)) - mean(f)) / spread(f))^2`.

    `P` is the power in the last rows by Welch's method: the mean of overlapping periodograms. The
    mean and the spread are those of normal rows. It finds a new tone, such as a worn bearing's,
    that hardly changes the size or the shape of a vibration.

    Reference: https://docs.scipy.org/doc/scipy/reference/generated/scipy.signal.welch.html
    """

    kind = label = "spectrum"
    of_one_length = True
    # A tone is in one sensor. Pooling broadly would flatten its onset, which then passes for drift.
    breadth = 0.0
    # No few rows show a tone, and without this its alarm would be released while it lasts.
    present_rows = 2 * _SEGMENT

    def __init__(self, length: int, shaped: Sequence[int], floor: float) -> None:
        super().__init__()
        self.context = self.span = length
        self.columns, self._floor = np.array(shaped, np.int32), floor
        self.mean = add_state(self, "mean", (len(shaped), _FREQUENCIES))
        self.spread = add_state(self, "spread", (len(shaped), _FREQUENCIES), 1.0)
        self._basis, self.guard_products = _fourier_basis(), products_are_rounded()

    @classmethod
    def proposed(
        cls, series: FitSeries, shaped: Sequence[int]
    ) -> list[tuple[float, Sequence[float]]]:
        columns = series.values[series.rows.longest].T[list(shaped)]
        has_tones = np.mean(list(map(tonal_share, columns))) > _TONAL_SHARE
        return [(_WEIGHT, (_SHORT_ROWS, _LONG_ROWS))] if has_tones else []

    @classmethod
    def usable_length(cls, wanted: int, sensors: int) -> int:
        return max(wanted, _SEGMENT)

    def _amplitudes(self, values: Tensor) -> Tensor:
        """`(batch, windows, sensors, frequencies)`."""
        segments = ops.transpose(unfold(self.own(values), _SEGMENT), (0, 1, 3, 2))
        flat, basis = ops.reshape(segments, (-1, _SEGMENT)), ops.convert_to_tensor(self._basis)
        squares = ops.square(product(flat, basis, self.guard_products))
        power = squares[:, :_FREQUENCIES] + squares[:, _FREQUENCIES:]
        power = ops.reshape(power, (ops.shape(values)[0], -1, segments.shape[2], _FREQUENCIES))
        return ops.sqrt(trailing_mean(power, self.span - _SEGMENT + 1))

    def adapt(self, data: CalibrationData) -> np.ndarray:
        """So few numbers are fitted that leaving a row out would change nothing."""
        padded = np.pad(data.values, [(self.span - 1, 0), (0, 0)], "edge")[None]
        with in_numpy():
            amplitudes = np.concatenate(
                [
                    self._amplitudes(padded[:, start : start + _ROWS_AT_ONCE + self.span - 1])[0]
                    for start in range(0, len(data.values), _ROWS_AT_ONCE)
                ]
            )
        normal = amplitudes[data.normal(self.span)]
        mean, spread = normal.mean(axis=0, dtype=float), normal.std(axis=0, dtype=float)
        self.mean.assign(mean)
        self.spread.assign(spread := np.maximum(spread, _LEAST_SPREAD * mean) + self._floor)
        return np.square((amplitudes - np.float32(mean)) / np.float32(spread)).max(axis=-1)

    def call(self, frame: Frame, mode: Mode) -> Errors:
        deviations = (self._amplitudes(frame.values) - self.mean) / self.spread
        return Errors([ops.max(ops.square(deviations), axis=-1)])
