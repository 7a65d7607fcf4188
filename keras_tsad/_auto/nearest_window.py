"""The distance to the nearest normal window."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from keras_tsad._series.clock import AGE, TRAINING_ROW
from keras_tsad._series.traits import has_few
from keras_tsad.layers._common import Tensor, add_state, trimmed
from keras_tsad.layers._host import on_host, ops
from keras_tsad.layers._mode import Mode
from keras_tsad.layers._nearest_normal import NearestNormal, pooling
from keras_tsad.layers._neighbours import Exclusion, exclusion_zone, near_in_time
from keras_tsad.layers._scorer import CalibrationData, Errors, Scorer
from keras_tsad.layers._transform import Frame

# These set the shapes of saved weights: the points of a window, with few sensors and with many,
_MOST_POINTS = {True: 32, False: 8}
# and the windows that are remembered by their three statistics.
_STATISTICS_MEMORY = 512
# That of a window which counts only where no other covers a row.
_SLIGHT_WEIGHT = 1e-4

# In hindsight a row gets the mean of the windows that hold it. This many of them are enough.
_QUERIES_IN_A_WINDOW = 16


class NearestWindowScorer(Scorer):
    """1-nearest-neighbour distance of subsequences: `min over normal v of mean((w - v)^2)`.

    This is the matrix profile of new rows against a sample of the normal ones. Subclasses differ
    in what is done to both windows first; see `NearestNormal`.

    Args:
        number: That of its view, so that each remembers another sample.
        strided: Whether hindsight searches for only some of the windows.
    """

    kind = "centered"
    of_one_length = True

    def __init__(
        self,
        length: int,
        shaped: Sequence[int],
        floor: float,
        memory: int,
        number: int,
        strided: bool = True,
    ) -> None:
        super().__init__()
        self.label, self.noise = f"nearest window, {self.kind}", floor**2
        self.context = self.span = length
        self.columns, self._number = np.array(shaped, np.int32), number
        if self.kind == "statistics":
            self.memory = NearestNormal(length, 1, self.kind, min(memory, _STATISTICS_MEMORY))
        else:
            points, pool = pooling(length, _MOST_POINTS[has_few(len(shaped))])
            self.memory = NearestNormal(points, pool, self.kind, memory)
        self.memory.build((None, None, len(shaped)))
        self._near: Callable[[np.ndarray], Exclusion] | None = None
        # A power of two, as is the age at which a clock stops counting.
        longest = max(length // _QUERIES_IN_A_WINDOW, 1) if strided else 1
        self._stride = 2 ** (longest.bit_length() - 1)

    @classmethod
    def usable_length(cls, wanted: int, sensors: int) -> int:
        return math.prod(pooling(wanted, _MOST_POINTS[has_few(sensors)]))

    def _remember(self, data: CalibrationData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        searched = data.may_explain[self.columns]
        ends = np.flatnonzero(data.normal(self.span))
        gaps, nearest, kept = self.memory.remember(
            data.values[:, self.columns],
            ends=ends,
            searched=searched | ~searched.any(),
            seed=data.seed + self._number,
            company=data.min_neighbours,
        )
        numbers = kept if data.numbers is None else data.numbers[kept]
        zone = exclusion_zone(self.span, len(data.values), ends)
        # Spare slots repeat the first windows, and are never matched.
        self._near = partial(near_in_time, np.unique(numbers), zone)
        return gaps, nearest, kept

    def adapt(self, data: CalibrationData) -> np.ndarray:
        return self._remember(data)[0]

    def _search(
        self, frame: Frame, mode: Mode, only: np.ndarray | None = None
    ) -> tuple[Tensor, Tensor]:
        allowed, excluded = self.unmuted(frame.values.shape[-1], mode), None
        if mode.self_join:
            assert frame.clock is not None and self._near is not None
            rows = np.ravel(trimmed(frame.clock, self.span - 1)[..., TRAINING_ROW])
            excluded = self._near(rows if only is None else rows[only])
        return self.memory.search(self.own(frame.values), allowed, excluded, only)

    def _queried(self, clock: Tensor) -> Tensor:
        """Every `stride`-th window of a run, by its age, so that all chunks take the same ones.

        Those at a run's ends get a slight weight, for the rows that no other window covers.
        """
        age = trimmed(clock, self.span - 1)[..., AGE]
        is_last = ops.pad(trimmed(age, 1), [[0, 0], [0, 1]]) < 0
        at_an_end = ops.cast(ops.logical_or(age < 2 * self.span, is_last), "float32")
        return ops.where(ops.mod(age, self._stride) > 0, _SLIGHT_WEIGHT * at_an_end, 1.0)

    def call(self, frame: Frame, mode: Mode) -> Errors:
        if not mode.hindsight or self._stride == 1:
            return Errors([self._search(frame, mode)[0]])
        assert frame.clock is not None
        queried = self._queried(frame.clock)
        if not on_host():
            return Errors([self._search(frame, mode)[0]], queried=queried)
        gaps = np.zeros((*queried.shape, self.own(frame.values).shape[-1]), np.float32)
        if len(wanted := np.flatnonzero(np.any(queried, axis=0))):
            gaps[:, wanted] = self._search(frame, mode, wanted)[0]
        return Errors([gaps], queried=queried)


class NormalizedWindowScorer(NearestWindowScorer):
    kind = "normalized"


class WindowStatisticsScorer(NearestWindowScorer):
    kind = "statistics"


class RawWindowScorer(NearestWindowScorer):
    kind = "raw"

    def extra_noise(self, data: CalibrationData) -> np.ndarray:
        """A level that changes slowly will reach values that no remembered window has."""
        return data.overshoot[self.columns] * data.values[:, self.columns].var(axis=0) / 2


class AnalogueForecastScorer(RawWindowScorer):
    """Also expects of each row what followed the nearest window to the rows before it.

    That is Lorenz's method of analogues. Each sensor's forecast is shrunk towards 0 by least
    squares, as far as it misleads.

    Reference: https://doi.org/10.1175/1520-0469(1969)26%3C636:APARBN%3E2.0.CO;2
    """

    forecasts = True

    def __init__(
        self,
        length: int,
        shaped: Sequence[int],
        floor: float,
        memory: int,
        number: int,
        sensors: int,
        strided: bool = True,
    ) -> None:
        super().__init__(length, shaped, floor, memory, number, strided)
        self.next_rows = add_state(self, "next_rows", (memory, sensors))

    def adapt(self, data: CalibrationData) -> np.ndarray:
        gaps, nearest, kept = self._remember(data)
        next_rows = data.values[np.minimum(kept + 1, len(data.values) - 1)]
        ends = np.flatnonzero(data.normal(self.span)[:-1])
        forecast, actual = next_rows[nearest[ends]], data.values[ends + 1]
        share = np.sum(forecast * actual, axis=0) / (np.sum(forecast**2, axis=0) + 1e-20)
        self.next_rows.assign(next_rows := next_rows * np.clip(share, 0, 1))
        data.misses[self] = data.values - next_rows[np.roll(nearest, 1)]
        return gaps

    def call(self, frame: Frame, mode: Mode) -> Errors:
        gaps, nearest = self._search(frame, mode)
        found = ops.take(self.next_rows, ops.reshape(nearest, (-1,)), axis=0)
        expected = ops.reshape(found, (ops.shape(gaps)[0], -1, frame.values.shape[-1]))
        return Errors([gaps], expected=trimmed(expected, 0, 1))
