"""The views of the residuals, each on one scale, and their sum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_tsad._auto.network import SEEN_ROWS, Corrector
from keras_tsad._pipeline.layout import Recipe, View
from keras_tsad._pipeline.shapes import FEW_SENSORS
from keras_tsad._series.incidents import habitual_peak, incident_rows, unrest
from keras_tsad._training.calibration import LEAST_INCIDENT
from keras_tsad.layers import EvidenceScale, GaussianScorer, LinearForecast, NearestNormal
from keras_tsad.layers._common import (
    Tensor,
    add_state,
    lagged,
    rescaled,
    to_numpy,
    trailing_mean,
    trimmed,
    widened,
)
from keras_tsad.layers._hindsight import covering_mean
from keras_tsad.layers._host import in_numpy, in_threads, ops, twin_of
from keras_tsad.layers._nearest_normal import KINDS, pooling
from keras_tsad.layers._neighbours import running_mean

_SHRINKAGE = 0.05
# Views this short say whether the newest rows are odd.
PRESENT_ROWS = 4
_SPIKE, _SPIKE_ABOVE_HABIT, _MOST_UNREST = 1.9, 1.6, 3
_MOST_FOR_A_SPIKE = 2.0
# A level this many deviations out, and this far beyond the habitual peaks, is an incident.
_LEAST_LEVEL, _ABOVE_HABIT, _PASSES = 4.5, 1.3, 3
_STATISTICS_MEMORY = 512


def most_points(sensors: int) -> int:
    return 32 if sensors <= FEW_SENSORS else 8


def caution(rows: Any, strength: float = 6) -> float:
    """A factor on limits, for how little few rows say of their own extremes."""
    return float(1 + strength / rows**0.5)


def _forecast_rows(recipe: Recipe) -> int:
    return max(recipe.order, SEEN_ROWS * recipe.network)


def _reach(view: View, recipe: Recipe) -> int:
    return view.length + (_forecast_rows(recipe) if view.kind == "forecast" else 0)


def _analogue(recipe: Recipe) -> View:
    """The view whose neighbour says what to expect of the next row."""
    return max((view for view in recipe.views if view.kind == "raw"), key=lambda view: view.length)


def _sharpest_forecast(recipe: Recipe) -> int | None:
    lengths = {view.length: n for n, view in enumerate(recipe.views) if view.kind == "forecast"}
    return lengths[min(lengths)] if lengths else None


def _expected_rows(recipe: Recipe) -> int:
    """A direction is judged over a view's whole reach, so each of those rows needs expecting."""
    return max(_reach(view, recipe) for view in recipe.views) if recipe.directed else 1


def reach_of(recipe: Recipe) -> int:
    """The residuals that one score depends on."""
    reaches = [_reach(view, recipe) for view in recipe.views]
    return max(*reaches, _analogue(recipe).length + _expected_rows(recipe))


def _since(marked: np.ndarray) -> np.ndarray:
    """For each row, how many rows ago the last marked one was; 0 for a marked one."""
    rows = np.arange(len(marked))
    return rows - np.maximum.accumulate(np.where(marked, rows, -(1 << 30)))


@dataclass
class Lesson:
    """The training rows as `Evidence.adapt` left them, for `Evidence.calibrate`.

    Attributes:
        age: The rows of its run before each.
        clean: Those since the last incident, or the start of the run, the row itself included.
        errors: The linear forecast's, out of sample.
        evidence: Each view's, out of sample.
        peaks: The same for the worst sensor alone.
    """

    residuals: np.ndarray
    age: np.ndarray
    held_out: np.ndarray
    clean: np.ndarray
    errors: np.ndarray
    evidence: dict[int, np.ndarray]
    peaks: dict[int, np.ndarray]

    def normal(self, reach: int) -> np.ndarray:
        """The rows that end `reach` rows without an incident; with too few, any that many."""
        whole = self.age >= min(reach - 1, self.age.max())
        clean = self.clean >= reach
        return clean if clean.sum() > whole.sum() / 4 else whole


class Evidence(keras.layers.Layer):
    """Scores residuals by a recipe's views."""

    def __init__(self, recipe: Recipe, sensors: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._recipe, shape = recipe, (None, None, sensors)
        self._shaped = np.array(recipe.shaped, np.int32)
        self.forecast = LinearForecast(recipe.order, name="forecast")
        self.corrector = Corrector(sensors, name="corrector") if recipe.network else None
        self.error_scorer = GaussianScorer(recipe.floor, _SHRINKAGE, name="error_scorer")
        self.level_scorer = GaussianScorer(recipe.floor, _SHRINKAGE, name="level_scorer")
        self.memories, self.scales = [], []
        for view in recipe.views:
            floor = 1.0
            if view.kind in KINDS:
                few = view.kind == "statistics"
                size = min(recipe.memory, _STATISTICS_MEMORY) if few else recipe.memory
                sizes = (
                    (view.length, 1)
                    if few
                    else pooling(view.length, most_points(len(self._shaped)))
                )
                self.memories.append(NearestNormal(*sizes, view.kind, size))
                floor = recipe.floor**2 * (1 if view.kind in ("raw", "centered") else 100)
                self.memories[-1].build((None, None, len(self._shaped)))
            self.scales.append(EvidenceScale(recipe.breadth, floor))
            self.scales[-1].build((len(self._shaped) if view.kind in KINDS else sensors,))
        for layer in (self.forecast, self.error_scorer, self.level_scorer):
            layer.build(shape)
        # What is both unforeseen and unusual beyond this adds in full: a spike is no average.
        self.spike = add_state(self, "spike", (), 1e30)
        self.directions = add_state(self, "directions", (sensors,))
        # What followed each window of the longest raw view, shrunk as far as it misleads.
        self.sequels = add_state(self, "sequels", (recipe.memory, sensors))
        self.built = True

    def _views(self) -> list[tuple[View, EvidenceScale, NearestNormal | None]]:
        memories = iter(self.memories)
        return [
            (view, scale, next(memories) if view.kind in KINDS else None)
            for view, scale in zip(self._recipe.views, self.scales, strict=True)
        ]

    # Fitting, in NumPy.

    def _whitened(
        self, scorer: GaussianScorer, values: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        """Adapt a scorer and apply it. A sensor with a direction must not spill into others."""
        middle = np.median(values[normal], axis=0)
        limit = 2 * np.quantile(np.abs(values[normal] - middle), 0.995, axis=0) + self._recipe.floor
        tame = np.clip(values[normal], middle - limit, middle + limit)
        scorer.adapt(tame, apart=to_numpy(self.directions) != 0)
        return np.square((values - to_numpy(scorer.mean)) @ to_numpy(scorer.whitening))

    def _learn(self, lesson: Lesson, number: int, energies: np.ndarray, floors: Any = 0.0) -> None:
        view, scale = self._recipe.views[number], self.scales[number]
        reach = _reach(view, self._recipe)
        whole = lesson.age >= reach - 1
        lesson.evidence[number] = scale.adapt(energies, lesson.normal(reach), floors) * whole
        lesson.peaks[number] = scale.evidence(energies, np, 0) * whole

    def adapt(
        self,
        residuals: np.ndarray,
        age: np.ndarray,
        held_out: np.ndarray,
        directions: np.ndarray,
        unsettled: np.ndarray,
        seed: int,
        company: int,
    ) -> Lesson:
        """Learn all that does not depend on the network."""
        self.directions.assign(directions)
        order, free = self._recipe.order, (directions == 0) | (directions != 0).all()
        # The level first shows the gross incidents, which nothing else should then learn.
        incidents = np.zeros(len(age), bool)
        for _ in range(_PASSES):  # Large ones hide the smaller at first.
            level = self._whitened(self.level_scorer, residuals, ~incidents)
            incidents = incident_rows(
                np.sqrt(level.max(axis=1)) * (age >= 0), _LEAST_LEVEL, _ABOVE_HABIT
            )
        clean = np.minimum(age + 1, _since(incidents))
        lesson = Lesson(residuals, age, held_out, clean, residuals, {}, {})
        lesson.errors = self.forecast.adapt(residuals, lesson.normal(order + 1))
        level = self._whitened(self.level_scorer, residuals, lesson.normal(1))
        if self.corrector is not None:
            self.corrector.heard.assign(free.astype(np.float32))
            self.corrector.units.assign(
                lesson.errors[lesson.normal(order + 1)].std(axis=0) + self._recipe.floor
            )
        shaped, searched = (
            residuals[:, self._shaped],
            free[self._shaped] | ~free[self._shaped].any(),
        )
        views = self._views()

        def learn(number: int) -> None:
            view, _, memory = views[number]
            if view.kind == "level":
                self._learn(lesson, number, running_mean(level, view.length))
            elif memory is not None:
                ends = np.flatnonzero(lesson.normal(view.length))
                gaps, nearest, kept = memory.remember(
                    shaped, ends, searched, seed + number, company
                )
                # A level that changes slowly will reach values that no remembered window has.
                variances = {"raw": shaped.var(axis=0), "statistics": 1 / 3}.get(view.kind, 0)
                self._learn(lesson, number, gaps, unsettled[self._shaped] * variances / 2)
                if view == _analogue(self._recipe):
                    self._learn_sequels(residuals, ends, nearest, kept)

        in_threads(learn, range(len(views)))
        return lesson

    def _learn_sequels(
        self, residuals: np.ndarray, ends: np.ndarray, nearest: np.ndarray, kept: np.ndarray
    ) -> None:
        last = len(residuals) - 1
        sequels, ends = residuals[np.minimum(kept + 1, last)], ends[ends < last]
        said, came = sequels[nearest[ends]], residuals[ends + 1]
        share = np.sum(said * came, axis=0) / (np.sum(said**2, axis=0) + 1e-20)
        self.sequels.assign(sequels * np.clip(share, 0, 1))

    def calibrate(self, lesson: Lesson) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Learn the rest. Returns the rows' scores and present evidence, and which rows are
        normal and which are incidents."""
        recipe, errors = self._recipe, lesson.errors
        normal = lesson.normal(_forecast_rows(recipe) + 1)
        if self.corrector is not None:
            padded = np.pad(lesson.residuals, [(SEEN_ROWS, 0), (0, 0)], "edge")[None]
            with in_numpy():
                corrections = twin_of(self.corrector).correction(padded)[0]
            if not np.isfinite(corrections).all():
                raise FloatingPointError
            errors = self.corrector.judge(
                errors, corrections, normal & ~lesson.held_out, normal & lesson.held_out
            )
        energies = self._whitened(self.error_scorer, errors, normal)
        in_threads(
            lambda n: self._learn(lesson, n, running_mean(energies, recipe.views[n].length)),
            [n for n, view in enumerate(recipe.views) if view.kind == "forecast"],
        )
        scores = np.array([view.weight for view in recipe.views]) @ np.array(
            [lesson.evidence[n] for n in range(len(recipe.views))]
        )
        present = np.max(
            [lesson.peaks[n] for n, view in enumerate(recipe.views) if _is_present(view)], axis=0
        )
        incidents = ((lesson.clean == 0) & (lesson.age >= 0)) | incident_rows(
            scores, LEAST_INCIDENT
        )
        lesson = Lesson(**{**vars(lesson), "clean": np.minimum(lesson.age + 1, _since(incidents))})
        normal = lesson.normal(max(_reach(view, recipe) for view in recipe.views))
        if (sharpest := _sharpest_forecast(recipe)) is not None:
            abrupt = np.minimum(present, lesson.peaks[sharpest])
            habit = _SPIKE_ABOVE_HABIT * habitual_peak(abrupt[normal])
            spike = max(_SPIKE * caution(normal.sum(), 3), habit) * min(
                unrest(present[normal]), _MOST_UNREST
            )
            self.spike.assign(spike)
            scores = scores + np.clip(abrupt - spike, 0, _MOST_FOR_A_SPIKE)
        return scores, present, normal, incidents

    # The graph.

    def errors(self, residuals: Tensor) -> Tensor:
        """The linear forecast's, for the rows that have all that the network needs too."""
        return self.forecast(trimmed(residuals, _forecast_rows(self._recipe) - self._recipe.order))

    def loss(self, residuals: Tensor) -> Tensor:
        assert self.corrector is not None
        spare = _forecast_rows(self._recipe) - SEEN_ROWS
        return self.corrector.loss(self.errors(residuals), trimmed(residuals, spare))

    def _of_shaped(self, x: Tensor) -> Tensor:
        return x if x.shape[-1] == len(self._shaped) else ops.take(x, self._shaped, axis=2)

    def _energies(self, residuals: Tensor) -> tuple[list[Tensor], Tensor]:
        """Each view's squared errors, and the expected residuals, for rows with a whole reach.

        With directions, the expected ones start `_expected_rows - 1` earlier.
        """
        recipe, reach = self._recipe, reach_of(self._recipe)

        def last(rows: int) -> Tensor:
            return trimmed(residuals, reach - rows)

        longest = {
            kind: max((view.length for view in recipe.views if view.kind == kind), default=0)
            for kind in ("level", "forecast")
        }
        rows = {"level": self.level_scorer(last(max(longest["level"], 1)))}
        if longest["forecast"]:
            errors = self.errors(last(longest["forecast"] + _forecast_rows(recipe)))
            if (corrector := self.corrector) is not None:
                errors -= corrector.trust * corrector.correction(
                    last(longest["forecast"] + SEEN_ROWS)
                )
            rows["forecast"] = self.error_scorer(errors)
        energies, shaped, more = [], self._of_shaped(residuals), _expected_rows(recipe)
        for view, _, memory in self._views():
            if memory is None:
                own = trimmed(rows[view.kind], longest[view.kind] - view.length)
                energies.append(trailing_mean(own, view.length))
            elif view == _analogue(self._recipe):
                gaps, nearest = memory.search(trimmed(shaped, reach - view.length - more))
                sequels = ops.take(self.sequels, ops.reshape(nearest, (-1,)), axis=0)
                expected = trimmed(
                    ops.reshape(sequels, (ops.shape(gaps)[0], -1, residuals.shape[-1])), 0, 1
                )
                energies.append(trimmed(gaps, more))
            else:
                energies.append(memory(trimmed(shaped, reach - view.length)))
        return energies, expected

    def score(
        self, residuals: Tensor, age: Tensor, hindsight: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The contributions, the present evidence and the expected residuals.

        `age` is that of the rows with a whole reach. In hindsight, the last rows are dropped.
        """
        recipe, (energies, expected) = self._recipe, self._energies(residuals)
        more, ahead = _expected_rows(recipe), lookahead_of(recipe) * hindsight
        deviations = trimmed(residuals, reach_of(recipe) - more) - expected
        known = ops.cast(age >= _analogue(recipe).length, "float32")
        expected = trimmed(expected, more - 1) * ops.expand_dims(known, -1)
        parts, peaks = {False: 0.0, True: 0.0}, []
        abrupt = None
        for number, ((view, scale, _), energy) in enumerate(
            zip(self._views(), energies, strict=True)
        ):
            valid = ops.cast(age >= _reach(view, recipe) - 1, "float32")
            if recipe.directed:
                wanted = self._wanted(
                    trimmed(deviations, more - _reach(view, recipe)), _reach(view, recipe)
                )
                energy = energy * (self._of_shaped(wanted) if view.kind in KINDS else wanted)
            shares = scale(energy)
            if number == _sharpest_forecast(recipe):
                abrupt = trimmed(scale.evidence(energy, ops, 0) * valid, 0, ahead)
            peak = scale.evidence(energy, ops, 0) * valid if _is_present(view) else None
            if hindsight:
                spare = ahead - view.length + 1
                shares = trimmed(covering_mean(shares, valid, view.length), 0, spare)
                if peak is not None:
                    peak = trimmed(_covering_min(peak, valid, view.length), 0, spare)
            else:
                shares = shares * ops.expand_dims(valid, -1)
            parts[view.kind in KINDS] += view.weight * shares
            peaks += [] if peak is None else [peak]
        others = np.setdiff1d(np.arange(residuals.shape[-1]), self._shaped).tolist()
        total = parts[False] + widened(parts[True], others)
        present = ops.max(ops.stack(peaks, -1), axis=-1)
        if abrupt is not None:
            spike = ops.clip(ops.minimum(present, abrupt) - self.spike, 0.0, _MOST_FOR_A_SPIKE)
            total = rescaled(total, ops.sum(total, axis=-1) + spike)
        return total, present, trimmed(expected, 0, ahead)

    def _wanted(self, deviations: Tensor, rows: int) -> Tensor:
        """0 where a sensor's last rows deviate in the direction that does not matter, else 1."""
        signed = trailing_mean(deviations * ops.abs(deviations), rows)
        return ops.cast(signed * self.directions >= 0, "float32")


def lookahead_of(recipe: Recipe) -> int:
    return max(view.length for view in recipe.views) - 1


def _is_present(view: View) -> bool:
    """Forecasts do not count: a fault goes on spoiling them after its end."""
    return view.length <= PRESENT_ROWS and view.kind != "forecast"


def _covering_min(values: Tensor, valid: Tensor, span: int) -> Tensor:
    """A row is odd only if every window that holds it is."""
    lowest = ops.min(ops.stack(lagged(values + 1e30 * (1 - valid), span), -1), axis=-1)
    return lowest * ops.cast(lowest < 1e29, "float32")
