"""The distance to the nearest normal window."""

from __future__ import annotations

import math

import numpy as np

from keras_tsad._fitting.layout import Recipe
from keras_tsad._series.clock import AGE, TRAINING_ROW
from keras_tsad._series.traits import has_few
from keras_tsad.layers import NearestNormal
from keras_tsad.layers._common import Tensor, add_state, trimmed
from keras_tsad.layers._host import on_host, ops
from keras_tsad.layers._mode import Mode
from keras_tsad.layers._nearest_normal import pooling
from keras_tsad.layers._neighbours import Origins, exclusion_zone
from keras_tsad.layers._scorer import CalibrationData, Errors, Scorer, ViewPlan
from keras_tsad.layers._transform import Frame

# These set the shapes of saved weights: the points of a window, with few sensors and with many,
_MOST_POINTS = {True: 32, False: 8}
# and the windows that are remembered by their three statistics.
_STATISTICS_MEMORY = 512
_SLIGHT_WEIGHT = 1e-4

# In hindsight a row gets the mean of the windows that hold it. This many of them are enough.
_QUERIES_IN_A_WINDOW = 16


class NearestWindowScorer(Scorer):
    """1-nearest-neighbour distance of subsequences: `min over normal v of mean((w - v)^2)`.

    This is the matrix profile of new rows against a sample of the normal ones. Subclasses differ
    in what is done to both windows first; see `NearestNormal`.
    """

    KIND = "centered"
    LABEL = "nearest window, centered"
    of_one_length = True

    def __init__(self, plan: ViewPlan) -> None:
        super().__init__()
        recipe, self.reach, self.span = plan.recipe, plan.view.length, plan.view.length
        self.columns, self._number = np.array(recipe.shaped, np.int32), plan.number
        self.noise, self.memory = recipe.floor**2, self._new_memory(recipe)
        self.memory.build((None, None, len(recipe.shaped)))
        self._origins: Origins | None = None
        # A power of two, as is the age at which a clock stops counting. Older files keep 1.
        longest = max(self.span // _QUERIES_IN_A_WINDOW, 1) if recipe.has_distribution else 1
        self._stride = 2 ** (longest.bit_length() - 1)

    @classmethod
    def usable_length(cls, wanted: int, sensors: int) -> int:
        return math.prod(pooling(wanted, _MOST_POINTS[has_few(sensors)]))

    @classmethod
    def for_view(cls, plan: ViewPlan) -> Scorer:
        return cls(plan)

    def _new_memory(self, recipe: Recipe) -> NearestNormal:
        points, pool = pooling(self.span, _MOST_POINTS[has_few(len(recipe.shaped))])
        return NearestNormal(points, pool, self.KIND, recipe.memory)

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
        self._origins = Origins(numbers, exclusion_zone(self.span, len(data.values), ends))
        return gaps, nearest, kept

    def adapt(self, data: CalibrationData) -> np.ndarray:
        return self._remember(data)[0]

    def _search(
        self, frame: Frame, mode: Mode, only: np.ndarray | None = None
    ) -> tuple[Tensor, Tensor]:
        allowed, excluded = self.unmuted(frame.values.shape[-1], mode), None
        if mode.self_join:
            assert frame.clock is not None and self._origins is not None
            rows = np.ravel(trimmed(frame.clock, self.span - 1)[..., TRAINING_ROW])
            excluded = self._origins.near(rows if only is None else rows[only])
        return self.memory.search(self.own(frame.values), allowed, excluded, only)

    def _queried(self, clock: Tensor) -> Tensor:
        """Every `stride`-th window of a run, by its age, so that all chunks take the same ones.

        Those at a run's ends get a slight weight, for the rows that no other window covers.
        """
        age = trimmed(clock, self.span - 1)[..., AGE]
        is_last = ops.pad(trimmed(age, 1), [[0, 0], [0, 1]]) < 0
        at_an_end = ops.cast(ops.logical_or(age < 2 * self.span, is_last), "float32")
        return ops.where(ops.mod(age, self._stride) > 0, _SLIGHT_WEIGHT * at_an_end, 1.0)

    def errors(self, frame: Frame, mode: Mode) -> Errors:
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
    KIND = "normalized"
    LABEL = "nearest window, normalized"


class WindowStatisticsScorer(NearestWindowScorer):
    KIND = "statistics"
    LABEL = "nearest window, statistics"

    def _new_memory(self, recipe: Recipe) -> NearestNormal:
        return NearestNormal(self.span, kind=self.KIND, size=min(recipe.memory, _STATISTICS_MEMORY))


class RawWindowScorer(NearestWindowScorer):
    KIND = "raw"
    LABEL = "nearest window, raw"

    @classmethod
    def for_view(cls, plan: ViewPlan) -> Scorer:
        longest = max(view.length for view in plan.recipe.views if view.kind == cls.KIND)
        return (AnalogueForecastScorer if plan.view.length == longest else cls)(plan)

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

    def __init__(self, plan: ViewPlan) -> None:
        super().__init__(plan)
        self.next_rows = add_state(self, "next_rows", (plan.recipe.memory, plan.sensors))

    def adapt(self, data: CalibrationData) -> np.ndarray:
        gaps, nearest, kept = self._remember(data)
        next_rows = data.values[np.minimum(kept + 1, len(data.values) - 1)]
        ends = np.flatnonzero(data.normal(self.span)[:-1])
        forecast, actual = next_rows[nearest[ends]], data.values[ends + 1]
        share = np.sum(forecast * actual, axis=0) / (np.sum(forecast**2, axis=0) + 1e-20)
        self.next_rows.assign(next_rows := next_rows * np.clip(share, 0, 1))
        data.misses[self] = data.values - next_rows[np.roll(nearest, 1)]
        return gaps

    def errors(self, frame: Frame, mode: Mode) -> Errors:
        gaps, nearest = self._search(frame, mode)
        found = ops.take(self.next_rows, ops.reshape(nearest, (-1,)), axis=0)
        expected = ops.reshape(found, (ops.shape(gaps)[0], -1, frame.values.shape[-1]))
        return Errors([gaps], expected=trimmed(expected, 0, 1))
