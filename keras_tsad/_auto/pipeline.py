"""`AutoDetector`'s parts, put together."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import keras
import numpy as np

from keras_tsad._alarming.norms import levels_of
from keras_tsad._auto import choosing, describing
from keras_tsad._auto.calendar import possible_slots
from keras_tsad._auto.conditioning import Conditioning, lead_of
from keras_tsad._auto.evidence import Evidence, Lesson, caution, lookahead_of, reach_of
from keras_tsad._auto.network import SEEN_ROWS
from keras_tsad._auto.roles import Roles
from keras_tsad._auto.study import Study
from keras_tsad._pipeline.base import OptimizedPipeline
from keras_tsad._pipeline.layout import Layout
from keras_tsad._pipeline.planning import check_room
from keras_tsad._pipeline.scoring import Outputs, ThresholdRule
from keras_tsad._pipeline.settings import Settings
from keras_tsad._runtime.engine import GraphInputs, Mode
from keras_tsad._runtime.fitted import Fitted, SensorSizes
from keras_tsad._runtime.past import Past
from keras_tsad._series.incidents import habitual_peak, unrest
from keras_tsad._series.rows import Rows
from keras_tsad._time.clock import AGE, CLOCK_WIDTH, INTERVAL, clock_of
from keras_tsad._time.stamps import Times
from keras_tsad._training.calibration import Incidents
from keras_tsad._training.crops import Cutter
from keras_tsad._training.epochs import FitOptions, StillTraining, Student, Training
from keras_tsad._training.gradient import Budget, GradientTraining
from keras_tsad._training.sampling import diverged
from keras_tsad._warnings import warn
from keras_tsad.layers import Scaler
from keras_tsad.layers._common import add_state, to_numpy, trimmed, widened
from keras_tsad.layers._host import in_numpy, ops, twin_of
from keras_tsad.thresholds import AlarmRules

ARGUMENTS = (
    *("seed", "false_alarm_rate", "learning_rate", "batch_size"),
    *("max_epochs", "patience", "steps_per_epoch"),
)
MOST_SENSORS = 500
_MOST_LAGS = 64
_FEWEST_ROWS = 8
_MOST_CELLS, _MOST_ROWS, _BLOCKS = 1 << 22, 1 << 17, 8
_TARGETS_PER_CROP, _BATCH_SIZE, _STEPS = 64, 8, 25
# On the scale where 1 is the 99th percentile of each view.
_QUIET, _SHARP = 0.96, 1.7
_ABOVE_HABIT, _ABOVE_ALL = 2.3, 1.2
# Three float32 terms hold a float64.
_TERMS = 3


@dataclass(frozen=True)
class Choices:
    """`AutoDetector`'s own arguments, checked."""

    roles: Roles
    network: bool
    emphasis: dict[str, float]
    stretch: float
    has_rate: bool


def _sample(rows: Rows) -> np.ndarray:
    """The rows that the views learn from: all, or of very many, long blocks spread over them."""
    count, most = len(rows.age), min(max(_MOST_CELLS // rows.sensors, 16_384), _MOST_ROWS)
    if count <= most:
        return np.arange(count)
    starts = np.linspace(0, count - most // _BLOCKS, _BLOCKS).astype(int)
    return (starts[:, None] + np.arange(most // _BLOCKS)).ravel()


def _as_terms(values: np.ndarray) -> np.ndarray:
    terms = []
    for _ in range(_TERMS):
        terms.append(values.astype(np.float32))
        values = values - terms[-1]
    return np.array(terms)


def _above_normal(scores: np.ndarray) -> float:
    """Beyond what noise reaches on the views' common scale, and above the habitual peaks.

    Those need a wide margin, unless they are all of one height, as a machine's starts are.
    """
    peaks = min(_ABOVE_HABIT * habitual_peak(scores), _ABOVE_ALL * float(scores.max()))
    return max(_QUIET * caution(len(scores)), peaks)


class AutoPipeline(OptimizedPipeline):
    """One `Conditioning` and one `Evidence` for each recipe of its layout.

    Attributes:
        company: The other places that a shape must occur at, to be remembered as normal.
        studies: Those that planning made, with their rows, until a fit takes them.
    """

    company = 1

    def __init__(
        self, model: keras.Model, settings: Settings, rules: AlarmRules, choices: Choices
    ) -> None:
        super().__init__(model, settings, rules)
        self._choices, self._warned = choices, False
        self.studies: tuple[Rows, list[Study]] | None = None

    def arguments(self) -> dict[str, Any]:
        found = {name: getattr(self.settings, name) for name in ARGUMENTS}
        return found if self._choices.has_rate else {**found, "false_alarm_rate": "auto"}

    # Planning and building.

    def plan(self, sensors: int, rows: Rows | None) -> Layout:
        if rows is None:
            raise ValueError(
                "AutoDetector chooses its parts from the data, so only `fit` can build it."
            )
        if sensors > MOST_SENSORS:
            raise ValueError(
                f"AutoDetector takes at most {MOST_SENSORS} sensors, but `x` has {sensors}. Check "
                "that it is shaped (time, sensors), or split the sensors among several models."
            )
        self._check_room(None, rows, 0.2)
        choices, inputs = self._choices, self._choices.roles.input_columns(rows.columns, sensors)
        choices.roles.signs(rows.columns, sensors)
        lags = int(np.clip(len(rows.age) // 20, 1, _MOST_LAGS)) if inputs else 0
        timed = rows.timing is not None and rows.timing.dated
        studies = [Study(rows, inputs, timed, possible_slots(rows.timing), lags)]
        options: dict[str, Any] = {
            "emphasis": choices.emphasis,
            "stretch": choices.stretch,
            "directed": choices.roles.directed,
        }
        recipes = [choosing.choose(studies[0], network=choices.network, **options)]
        if timed and studies[0].uses_time:
            studies.append(Study(rows, inputs, False, possible_slots(None), lags))
            recipes.append(choosing.choose(studies[1], network=False, plain=True, **options))
        self.studies = rows, studies
        window = max(view.length for view in recipes[0].views)
        return Layout(sensors, window, columns=rows.columns, recipes=tuple(recipes), inputs=inputs)

    def _check_room(self, layout: Layout | None, rows: Rows, validation_split: float) -> None:
        needed = _FEWEST_ROWS
        if layout is not None and self.model.built:
            needed = max(needed, *(reach_of(recipe) for recipe in layout.recipes))
        if rows.room < max(needed, 3 * _FEWEST_ROWS):
            check_room(type(self.model).__name__, needed, rows, validation_split)

    def context_of(self, layout: Layout) -> int:
        return max(lead_of(recipe) + reach_of(recipe) for recipe in layout.recipes)

    @property
    def lookahead(self) -> int:
        return max(map(lookahead_of, self.layout.recipes))

    def floats_per_row(self) -> int:
        return self.layout.recipes[0].memory // 2 + 64 * self.sensors

    @property
    def scaler(self) -> Scaler:
        return self.model.scaler

    @property
    def learns(self) -> bool:
        return self.layout.recipes[0].network if self.model.built else self._choices.network

    def sizes(self) -> SensorSizes:
        timing = self.layout.timing
        return self.model.conditionings[0].sizes(timing.span / timing.step if timing else 1.0)

    def _build_parts(self, layout: Layout) -> None:
        model, scored = self.model, layout.sensors - len(layout.inputs)
        model.scaler = Scaler(name="scaler")
        model.scaler.build((None, None, layout.sensors))
        names = list(zip(layout.recipes, ["", "untimed_"], strict=False))
        model.conditionings = [
            Conditioning(recipe, layout.sensors, layout.inputs, name=f"{prefix}conditioning")
            for recipe, prefix in names
        ]
        model.evidences = [Evidence(r, scored, name=f"{prefix}evidence") for r, prefix in names]
        # They put each recipe's score and present evidence on the scale of the first.
        model.gains = add_state(model, "gains", (len(names), 2), 1.0)
        # The last training rows, then their two clocks; NaN where there were none.
        self._end = add_state(model, "end", (_TERMS, self.context, layout.sensors + 2), np.nan)

    # The graph.

    def measure(self, inputs: GraphInputs, mode: Mode) -> Outputs:
        return self._measure(self.model, inputs, mode)

    def numpy_measure(self) -> Callable[..., Outputs] | None:
        model = twin_of(self.model)

        def measure(inputs: GraphInputs, mode: Mode) -> Outputs:
            with in_numpy():
                return self._measure(model, inputs, mode)

        return measure if self.model.compute_dtype == "float32" else None

    def _measure(self, model: Any, given: GraphInputs, mode: Mode) -> Outputs:
        number, layout = 0 if mode.timed else len(self.layout.recipes) - 1, self.layout
        if given.clock is None:
            steady = np.zeros(CLOCK_WIDTH, np.float32)
            steady[[AGE, INTERVAL]] = self.context, 1
            clock = ops.zeros_like(given.centered[..., :1]) + ops.convert_to_tensor(steady)
            given = given._replace(clock=clock)
        recipe, reach = layout.recipes[number], reach_of(layout.recipes[number])
        spare = (
            self.context - lead_of(recipe) - reach,
            (self.lookahead - lookahead_of(recipe)) * mode.hindsight,
        )
        centered, differences, clock = given.trimmed(*spare)
        residuals, restore = model.conditionings[number].apply(centered, clock, differences)
        lead, ahead = lead_of(recipe) + reach - 1, lookahead_of(recipe) * mode.hindsight
        # An input's effect is not known until its lags have passed.
        age = trimmed(clock, lead)[..., AGE] - recipe.lags // 4
        parts, present, expected = model.evidences[number].score(residuals, age, mode.hindsight)
        expected = restore(
            ops.pad(expected, [[0, 0], [0, ahead], [0, 0]]) if ahead else expected, reach - 1
        )
        parts, expected = parts * model.gains[number][0], trimmed(expected, 0, ahead)
        if layout.inputs:
            inputs = ops.take(
                trimmed(centered, lead, ahead), np.array(layout.inputs, np.int32), axis=2
            )
            parts, expected = (
                widened(parts, layout.inputs),
                widened(expected, layout.inputs, inputs),
            )
        return {
            "contributions": parts,
            "present": present * model.gains[number][1],
            "expected": expected,
        }

    def _warn_of_missing_time(self) -> None:
        if not self._warned:
            self._warned = True
            warn(
                "This model learned from time stamps, but these rows have none. They are scored "
                "by the parts that need no time, which see less. Pass rows with a DatetimeIndex."
            )

    def fitted(self) -> Fitted:
        fitted, end = super().fitted(), None
        if fitted.timing is not None and fitted.timing.dated:
            table = to_numpy(self._end).sum(axis=0, dtype=np.float64)
            if len(table := table[~np.isnan(table[:, -1])]):
                end = Past.of(table[:, :-2], Times(table[:, -2:], fitted.timing.zone is not None))
        meters, sizes = self.model.conditionings[0].meters(), self.sizes()
        # A trend is taken out in the graph, so after the cast to float32.
        trending = (sizes.rise != 0) & ~np.isin(np.arange(self.sensors), list(meters))
        return dataclasses.replace(
            fitted,
            needs_time=len(self.layout.recipes) > 1,
            starts_at_once=True,
            expects=True,
            inputs=self.layout.inputs,
            meters=meters,
            precise_within=np.where(trending, sizes.precise_within, np.inf),
            training_end=end,
            on_missing_time=self._warn_of_missing_time,
        )

    # Fitting.

    def take_findings_of(self, planner: Self) -> None:
        self.studies = planner.studies

    def _take_studies(self, rows: Rows) -> list[Study]:
        """Those that planning made of these rows, or new ones for the layout at hand."""
        kept, self.studies, layout = self.studies, None, self.layout
        if kept is not None and kept[0] is rows:
            return kept[1]
        if len(layout.recipes) > 1 and rows.timing is None:
            raise ValueError(
                "This model was built for rows with time stamps, but `x` has none. Pass rows "
                "with a DatetimeIndex, or fit a new model."
            )
        return [
            Study(rows, layout.inputs, number + 1 < len(layout.recipes), recipe.slots, recipe.lags)
            for number, recipe in enumerate(layout.recipes)
        ]

    def _keep_end(self, rows: Rows) -> None:
        table = np.full((self.context, self.sensors + 2), np.nan)
        if rows.times is not None:
            last = int(len(rows.times) - 1 - np.argmax(rows.times[::-1, 0]))
            own = slice(last - min(rows.age[last], self.context - 1), last + 1)
            table[own.start - own.stop :] = np.hstack([rows.values[own], rows.times[own]])
        self._end.assign(_as_terms(table))

    def start(self, rows: Rows, options: FitOptions) -> Training:
        model, layout, studies = self.model, self.layout, self._take_studies(rows)
        self.scaler.adapt_origin(studies[0].origin[None])
        self._keep_end(rows)
        self._warned = False
        sample = _sample(rows)
        restarts = np.flatnonzero(np.diff(sample, prepend=-2) > 1)
        position = np.arange(len(sample))
        age = np.minimum(
            rows.age[sample], position - restarts[np.searchsorted(restarts, position, "right") - 1]
        )
        signs = self._choices.roles.signs(rows.columns, rows.sensors)[studies[0].scored]
        seed = np.random.default_rng().integers(1 << 30) if self.seed is None else self.seed
        lessons, all_residuals = [], []
        for number, (recipe, study) in enumerate(zip(layout.recipes, studies, strict=True)):
            all_residuals.append(study.residuals(recipe.block))
            model.conditionings[number].load(study)
            known = np.maximum(age - recipe.lags // 4, -1)
            lessons.append(
                model.evidences[number].adapt(
                    all_residuals[-1][sample],
                    known,
                    rows.held_out[sample],
                    signs,
                    study.unsettled,
                    100 * seed,
                    self.company,
                )
            )
        watched = ~np.isin(np.arange(rows.sensors), layout.inputs)
        self.norms.learn_sensors(rows, self.scaler.mean(), watched, studies[0].unbounded)
        self.planned = dataclasses.replace(
            layout, notes=describing.notes(studies[0], layout.recipes[0])
        )
        losses: dict[str, float] = {}

        def calibrate() -> None:
            losses.update(self._calibrate(lessons, sample))

        student = Student(model, self.epochs_done, calibrate)
        if not model.trainable_weights:
            return StillTraining(student, lambda: losses)
        settings = self.settings
        budget = Budget(
            settings.max_epochs,
            settings.patience,
            settings.steps_per_epoch,
            self.seed,
            _STEPS,
            SEEN_ROWS,
        )
        return GradientTraining(
            student, self._cutter(rows, all_residuals[0]), budget, options, self.optimizers
        )

    def _cutter(self, rows: Rows, residuals: np.ndarray) -> Cutter:
        length, size = max(self.layout.recipes[0].order, SEEN_ROWS) + 1, self.settings.batch_size
        return Cutter(
            rows,
            residuals,
            length,
            length,
            _TARGETS_PER_CROP,
            1,
            size if isinstance(size, int) else _BATCH_SIZE,
        )

    def rule_for(self, rate: float | None) -> ThresholdRule:
        automatic = rate is None and not self._choices.has_rate
        return _above_normal if automatic else super().rule_for(rate)

    def _calibrate(self, lessons: list[Lesson], sample: np.ndarray) -> dict[str, float]:
        """Set the threshold and the norms. Returns the mean scores, as losses."""
        levels: list[tuple[float, float]] = []
        for evidence, lesson in reversed(list(zip(self.model.evidences, lessons, strict=True))):
            try:
                scores, present, normal, incidents = evidence.calibrate(lesson)
            except FloatingPointError:
                raise diverged(
                    type(self.model).__name__, "its outputs are no longer finite"
                ) from None
            threshold = self.rule_for(None)(scores[normal])
            sharp = _SHARP * caution(int(normal.sum()))
            found = levels_of(scores[normal], present[normal], sharp, 1, unrest(present[normal]))
            levels.insert(0, (threshold, found.sharp))
        self.norms.set_levels(found)
        self.threshold.assign(threshold)
        self.model.gains.assign(np.array(levels[0]) / np.array(levels))
        # A run's first rows lack the inputs that would explain them, which is no incident.
        incidents &= lesson.age >= self.layout.recipes[0].lags
        self.incidents = Incidents(
            sample[incidents], np.maximum(scores, present / 2)[incidents] / threshold
        )
        parts = {"loss": ~lesson.held_out, "val_loss": lesson.held_out}
        return {name: float(scores[own].mean()) for name, own in parts.items() if own.any()}

    def losses(self, rows: Rows, batch_size: int | None, **options: Any) -> Any:
        """Its loss on given rows is their mean score: the network is only one of its views."""
        timed = len(self.layout.recipes) > 1 and rows.times is not None
        if len(self.layout.recipes) > 1 and not timed:
            self._warn_of_missing_time()
        clock = clock_of(rows.age, rows.times if timed else None, self.layout.timing)
        lead = [(self.context - 1, 0), (0, 0)]
        values, clock = (np.pad(x, lead, "edge") for x in (rows.values - self.scaler.mean(), clock))
        (parts,) = self.engine.run(values, ["contributions"], clock, Mode(timed), batch_size)
        loss = float(parts.sum(axis=1).mean())
        return {"loss": loss} if options.get("return_dict") else loss
