"""What every detector holds: its layout, its pipelines, its threshold and the fit in progress."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import keras
import numpy as np

from keras_tsad import _upstream
from keras_tsad._alarms.policy import levels_of
from keras_tsad._fitting.calibration import Incidents, ThresholdRule, Validation
from keras_tsad._fitting.crops import Cutter
from keras_tsad._fitting.hold_out import Sampler, diverged
from keras_tsad._fitting.layout import Layout
from keras_tsad._fitting.norms import NormWeights
from keras_tsad._fitting.planning import check_room
from keras_tsad._fitting.settings import Defaults, Settings
from keras_tsad._fitting.snapshot import Snapshot, building
from keras_tsad._fitting.training import (
    Budget,
    FitOptions,
    GradientTraining,
    JointTraining,
    MemberOptimizers,
    NoTraining,
    OwnOptimizers,
    Training,
    TrainingState,
    run_epochs,
)
from keras_tsad._formats.models import with_limits
from keras_tsad._messages import warn
from keras_tsad._pipeline import replanning
from keras_tsad._scoring.adjustments import Adjustments, adjusted
from keras_tsad._scoring.backends import backend
from keras_tsad._scoring.engine import Engine, Measure
from keras_tsad._scoring.fitted import Fitted
from keras_tsad._series.clock import clock_of
from keras_tsad._series.rows import Rows, gather_rows
from keras_tsad._series.runs import Names, listed
from keras_tsad.errors import DivergedError, NotFittedError
from keras_tsad.layers import Scaler
from keras_tsad.layers._base import adapted_by
from keras_tsad.layers._common import add_state, to_numpy
from keras_tsad.layers._host import in_numpy, twin_of
from keras_tsad.layers._mode import OF_THE_COMBINER, GraphInputs, Mode, Outputs
from keras_tsad.layers._pipeline import Pipeline
from keras_tsad.layers._transform import SensorSizes
from keras_tsad.thresholds import AlarmRules, false_alarm_threshold

_UNFITTED = -1.0


class Adapted(NamedTuple):
    """What is left to do, once the parts have learned all that needs no training.

    Attributes:
        validations: One for each pipeline.
        cutter: Gives the crops that the detector's own network trains on.
        members: The training of each of its members.
    """

    validations: Sequence[Validation]
    cutter: Callable[[], Cutter] | None = None
    members: Sequence[Training] = ()


def _not_fitted(model: keras.Model) -> NotFittedError:
    name = type(model).__name__
    return NotFittedError(f"This {name} is not fitted. Call `fit` on normal rows first.")


class Preset(ABC):
    """A detector's `internals`. A subclass says which parts its pipelines have; this does the rest.

    Attributes:
        model: The Keras model that carries the weights. It has a second pipeline if the first
            needs time stamps, for rows that come without.
        members: Those of the detectors inside it.
        training: The fit in progress, or one that was interrupted; else None.
        inputs: The names of the columns that may hold text.
        expects: Whether it says what each sensor should have read.
        runs_in_numpy: Whether all its parts take their `ops` from `layers/_host`.
        chooses_parts: Whether its layout follows from the rows, so that each fit plans it anew.
        unbuilt: Its model as it was before it was built.
        revision: A new object whenever its weights have changed, which streams go by.
    """

    inputs: Names = ()
    expects = runs_in_numpy = chooses_parts = False

    def __init__(
        self,
        model: keras.Model,
        settings: Settings,
        defaults: Defaults,
        members: Sequence[Preset] = (),
    ) -> None:
        self.model, self.settings, self.defaults, self.members = model, settings, defaults, members
        self.rules, self.seed, self.engine = defaults.alarm_rules, settings.seed, Engine(self)
        self.optimizers: OwnOptimizers | MemberOptimizers = (
            MemberOptimizers(model, members)
            if members
            else OwnOptimizers(model, settings.learning_rate)
        )
        self.adjustments, self.revision = Adjustments(), object()
        self.planned: Layout | None = None
        self.unbuilt: Snapshot | None = None
        self.training: Training | None = None
        self.incidents, self._told_of_missing_time = Incidents(), False
        for number, member in enumerate(members):
            if self.seed is not None and member.seed is None:
                member.seed = self.seed + number

    # What a preset defines.

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The shared arguments that it was made with."""

    @abstractmethod
    def plan(self, sensors: int, rows: Rows | None) -> Layout:
        """The sizes that suit these rows."""

    @abstractmethod
    def rows_needed(self, layout: Layout) -> int:
        """The fewest rows of one run that a fit can use."""

    @abstractmethod
    def _build_pipelines(self, layout: Layout) -> list[Pipeline]: ...

    @abstractmethod
    def _adapt(self, rows: Rows, options: FitOptions) -> Adapted: ...

    @abstractmethod
    def losses(self, rows: Rows, batch_size: int | None, **options: Any) -> Any:
        """What Keras's `evaluate` returns."""

    @abstractmethod
    def floats_per_row(self) -> int:
        """About how much memory the graph needs, which sets the size of chunks."""

    def as_member(self, rows: Rows) -> Rows:
        """Those that it may learn from, inside a detector that judges it on the held-out ones."""
        return rows

    def _for_members(self, rows: Rows) -> Rows:
        return rows

    def take_findings_of(self, planner: Self) -> None:
        """Keep what a detector of the same kind found out while planning, for the next fit."""
        for member, other in zip(self.members, planner.members, strict=True):
            member.take_findings_of(other)

    def rule_for(self, rate: float | None) -> ThresholdRule:
        """From normal scores to a threshold."""
        rate = self.settings.false_alarm_rate if rate is None else rate
        return partial(
            false_alarm_threshold, false_alarm_rate=rate, cautious=not self.settings.safeguards
        )

    # The graph.

    @property
    def layout(self) -> Layout:
        if self.planned is None:
            raise _not_fitted(self.model)
        return self.planned

    @property
    def sensors(self) -> int:
        return self.layout.sensors

    @property
    def scaler(self) -> Scaler:
        """The layer whose origin centres the rows."""
        return self.model.scaler

    @property
    def context(self) -> int:
        return self._context if self.layout else 0

    @property
    def learns(self) -> bool:
        """Whether it has weights to train; a guess until it is built."""
        if self.members:
            return any(member.learns for member in self.members)
        return bool(self.model.trainable_weights) if self.model.built else self.defaults.learns

    def reach(self, output: str) -> int:
        """The rows that one value of an output of `measure` depends on."""
        return self.context - (0 if output in OF_THE_COMBINER else self.layout.smoothing - 1)

    def measure(self, inputs: GraphInputs, mode: Mode, model: keras.Model | None = None) -> Outputs:
        """See `Pipeline.measure`. `model` is a stand-in for its own, to run in NumPy."""
        model = self.model if model is None else model
        number = 0 if mode.timed else len(model.pipelines) - 1
        pipeline = model.pipelines[number]
        spare = self.context - pipeline.context
        unseen = (self.lookahead - pipeline.combiner.lookahead) * mode.hindsight
        outputs = pipeline.measure(inputs.trimmed(spare, unseen), mode)
        for name, place in (("contributions", 0), ("sensor_scores", 0), ("present", 1)):
            if number and name in outputs:
                outputs[name] = outputs[name] * model.gains[number][place]
        return outputs

    def numpy_measure(self) -> Measure | None:
        """`measure` for arrays, with the present weights; None if it needs the back end."""
        twin = twin_of(self.model)

        def measure(inputs: GraphInputs, mode: Mode) -> Outputs:
            with in_numpy():
                return self.measure(inputs, mode, twin)

        return measure if self.runs_in_numpy and self.model.compute_dtype == "float32" else None

    def sizes(self) -> SensorSizes:
        """What decides whether float32 can hold the rows."""
        return self.model.pipelines[0].sizes(self.sensors, self.layout.timing)

    def signs(self) -> np.ndarray:
        """Each sensor's `direction`: 1 for up, -1 for down, and 0 for both."""
        return np.zeros(self.sensors)

    # State.

    def current_threshold(self) -> float | None:
        self.calibrate_if_due()
        value = float(to_numpy(self.threshold)) if self.model.built else _UNFITTED
        return None if value == _UNFITTED else value

    def warn_of_missing_time(self) -> None:
        if not self._told_of_missing_time:
            self._told_of_missing_time = True
            warn(
                "This model learned from time stamps, but these rows have none. They are scored "
                "by the parts that need no time, which see less. Pass rows with a DatetimeIndex."
            )

    def adjust(self, adjustments: Adjustments) -> None:
        old = self.adjustments
        if (adjustments.muted, adjustments.accepted) != (old.muted, old.accepted):
            self.model.predict_function = None  # It has the old ones built in.
        self.adjustments = adjustments

    def weights_changed(self) -> None:
        self.revision = object()

    def fitted(self) -> Fitted:
        return adjusted(self.as_trained(), self.adjustments)

    def as_trained(self) -> Fitted:
        """Without its `adjustments`."""
        if (threshold := self.current_threshold()) is None:
            raise _not_fitted(self.model)
        layout, mean, pipeline = self.layout, self.scaler.mean(), self.model.pipelines[0]
        meters = pipeline.meters() or self.norms.meters()
        norms, sizes = self.norms.read(mean, meters), self.sizes()
        if not norms.limits.margin.any():  # An older file has none.
            follows = any(one.expects for one in (self, *self.members))
            norms = with_limits(norms, mean, sizes, meters, follows)
        return Fitted(
            engine=self.engine,
            columns=layout.columns,
            context=self.context,
            lookahead=self.lookahead,
            mean=mean,
            threshold=threshold,
            rules=self.rules,
            norms=norms,
            spreads=sizes.spread,
            gains=np.ones(layout.sensors),
            timing=layout.timing,
            needs_time=layout.needs_time,
            starts_at_once=pipeline.starts_at_once,
            expects=self.expects,
            inputs=layout.inputs,
            categories=layout.categories,
            bounds=layout.bounds,
            holidays_until=layout.holidays_until,
            meters=meters,
            signs=self.signs(),
            on_missing_time=self.warn_of_missing_time,
        )

    def state(self) -> list[keras.Variable]:
        """Every variable that a fit changes."""
        of_optimizers = [v for optimizer in self.optimizers.in_use() for v in optimizer.variables]
        return [*self.model.variables, *self.model.metrics_variables, *of_optimizers]

    def adopt(self, layout: Layout, rules: AlarmRules) -> None:
        """Take the notes of a file whose weights are being loaded."""
        found, own = layout.shapes(), self.layout.shapes()
        if differing := [name for name in own if found[name] != own[name]]:
            raise ValueError(
                f"These weights are for a model with other {listed(differing)} than this one was "
                "built with. Load them into a new, unbuilt model."
            )
        self.planned, self.rules = layout, rules
        if self.training is not None:
            self.training.calibrated = True  # The file brings its own calibration.

    # Building.

    def build_as(self, layout: Layout) -> None:
        if not self.model.built:
            self.unbuilt, self.planned = Snapshot(self.model), layout
            self.model.build((None, None, layout.sensors))

    def build(self, sensors: int) -> None:
        """The body of the model's `build`."""
        model, layout = self.model, self.planned or self.plan(sensors, None)
        self.planned = layout
        with building(self.seed, model.dtype_policy), backend().scope(model):
            self.threshold = add_state(model, "threshold", (), _UNFITTED)
            self.epochs_done = add_state(model, "epochs_done", ())
            self.norms = NormWeights(model, self.sensors)
            for member, own in zip(self.members, layout.members, strict=True):
                member.build_as(own)
            # The names and the order of the model's attributes are the paths in its saved file.
            model.pipelines = pipelines = self._build_pipelines(layout)
        adapted_by(model)
        self._context = max(pipeline.context for pipeline in pipelines)
        self.lookahead = max(pipeline.combiner.lookahead for pipeline in pipelines)
        self.power = pipelines[0].combiner.power
        # Keras chose `jit_compile` before these layers existed, and XLA cannot run cuDNN's.
        if model.compiled and not all(x.supports_jit for x in _upstream.nested_layers(model)):
            model.jit_compile = False

    # Fitting.

    def gathered(self, x: Any, *held_out: Any, most_batches: int | None = None) -> Rows:
        """What `fit` was given, checked and arranged. `held_out` is as for `gather_rows`."""
        known = self.layout.known if self.model.built else None
        return self.arranged(
            gather_rows(x, *held_out, known=known, inputs=self.inputs, most_batches=most_batches)
        )

    def arranged(self, rows: Rows) -> Rows:
        """The rows as this detector takes them."""
        return rows.on_grid if self.settings.safeguards else rows.without_time

    def plan_for(self, rows: Rows) -> Layout:
        return self.layout if self.model.built else self.plan(rows.sensors, rows)

    def _check_room(self, layout: Layout, rows: Rows) -> None:
        check_room(type(self.model).__name__, self.rows_needed(layout), rows)

    def prepare(self, rows: Rows) -> None:
        """Build and compile for these rows, unless that is done, or refuse them."""
        layout = self.plan_for(rows)
        self._check_room(layout, rows)
        self.build_as(layout)
        for member in self.members:
            member.prepare(member.as_member(self._for_members(rows)))
        members = tuple(member.layout for member in self.members)
        self.planned = dataclasses.replace(
            self.layout, columns=rows.columns, timing=rows.timing, members=members
        )
        if not self.model.compiled:
            self.model.compile()
        self.optimizers.build()

    def start(self, rows: Rows, options: FitOptions, *, alarms: bool = True) -> Training:
        """Set what comes straight from the rows, and prepare the epochs.

        A detector that is only a scorer for another raises no `alarms`, and gets no threshold.
        """
        adapted, self._told_of_missing_time = self._adapt(rows, options), False
        state = TrainingState(
            self.model, self.epochs_done, partial(self._calibrate, adapted, alarms)
        )
        if isinstance(self.optimizers, MemberOptimizers):
            return JointTraining(state, list(adapted.members), self.optimizers.rate)
        if adapted.cutter is None or not self.model.trainable_weights:
            return NoTraining(state, adapted.validations[0].mean_scores)
        budget = Budget(self.settings, self.seed, self.defaults.fewest_steps)
        return GradientTraining(state, adapted.cutter(), budget, options, self.optimizers.in_use)

    def fit(
        self,
        rows: Rows,
        options: FitOptions,
        *,
        initial_epoch: int,
        epochs: int | None,
        callbacks: list[keras.callbacks.Callback],
        verbose: int | str,
    ) -> keras.callbacks.History:
        """A fit that fails is undone. Only a first fit that is interrupted keeps its epochs."""
        was_fitted, self.training = self.current_threshold() is not None, None
        before = Snapshot(self.model)
        try:
            replanning.prepare(self, rows)
            # The rows show the normal levels anew.
            self.adjust(dataclasses.replace(self.adjustments, accepted=()))
            if not rows.held_out.any():
                warn(
                    "No rows are held out, so the threshold comes from training rows "
                    "and may be low."
                )
            self.training = training = self.start(rows, options)
            if initial_epoch:
                self.epochs_done.assign(initial_epoch)
            if epochs is None:
                epochs = initial_epoch + training.budget
                callbacks = [*callbacks, *training.early_stopping()]
            history = run_epochs(training, initial_epoch, epochs, callbacks, verbose)
        except BaseException as error:
            begun = self.training is not None and self.training.epochs_run > 0
            # A JAX step that is stopped halfway has given up its variables.
            whole = begun and all(map(_upstream.holds_a_value, self.state()))
            if was_fitted or isinstance(error, DivergedError) or not whole:
                before.restore()
            raise
        finally:
            self.weights_changed()
        self.training = None
        self.incidents.warn(rows)
        return history

    # Calibrating.

    def _calibrate(self, adapted: Adapted, alarms: bool) -> None:
        """Fit all that follows from the networks: error models, scales, threshold and levels."""
        for member in adapted.members:
            member.calibrate()
        try:
            for validation in adapted.validations:
                validation.adapt()
        except FloatingPointError:
            raise diverged(type(self.model).__name__, "its outputs are no longer finite") from None
        if not alarms:
            return
        found, rule = [own.normal_scores() for own in adapted.validations], self.rule_for(None)
        self._prepare_threshold(found[0].rescored, rule)
        thresholds = [max(rule(own.scores), 0.0) for own in found]
        levels = [levels_of(x.scores, x.present, sharp=x.sharp, power=self.power) for x in found]
        self.threshold.assign(thresholds[0])
        for validation, threshold in zip(adapted.validations, thresholds, strict=True):
            validation.set_threshold(threshold)
        self.norms.set_levels(levels[0])
        if len(found) > 1:
            limits = np.column_stack([thresholds, [own.sharp for own in levels]])
            self.model.gains.assign(limits[0] / limits)
        rows, scores = found[0].incidents.rows, found[0].incidents.scores
        self.incidents = Incidents(rows, (scores / thresholds[0]) ** (1 / self.power))

    def calibrate_if_due(self) -> None:
        if self.training is not None:
            self.training.calibrate()

    def _prepare_threshold(
        self, score: Callable[[], np.ndarray] | None, rule: ThresholdRule
    ) -> None:
        for scorer in self.model.pipelines[0].scorers if score else ():
            scorer.prepare_threshold(score, rule)

    def choose_threshold(self, score: Callable[[], np.ndarray], rule: ThresholdRule) -> None:
        self._prepare_threshold(score, rule)
        self.threshold.assign(max(rule(score()), 0.0))
        self.weights_changed()

    def learned_values(self, rows: Rows) -> np.ndarray:
        if not self.settings.despike:
            return rows.values
        return rows.without_incidents if self.settings.safeguards else rows.despiked

    def sampler(self, rows: Rows, values: np.ndarray) -> Sampler:
        timed = self.layout.needs_time and rows.times is not None
        clock = clock_of(rows.age, rows.times, self.layout.timing) if timed else None
        centered = values - self.scaler.mean()
        return Sampler(type(self.model).__name__, self.engine, rows, centered, clock)
