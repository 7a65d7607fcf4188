"""Planning, building, training and calibrating: the steps of every `fit`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import keras
import numpy as np

from keras_tsad import _upstream
from keras_tsad._alarms.policy import levels_of
from keras_tsad._fitting.calibration import Incidents, ThresholdRule, Validation
from keras_tsad._fitting.crops import Cutter, DeviceRows
from keras_tsad._fitting.hold_out import Sampler, diverged
from keras_tsad._fitting.layout import Layout, check_room
from keras_tsad._fitting.norms import NormWeights
from keras_tsad._fitting.settings import DEFAULT_RULES, NAMES, Defaults, Settings
from keras_tsad._fitting.snapshot import Snapshot, building
from keras_tsad._fitting.training import (
    FitOptions,
    GradientTraining,
    JointTraining,
    Optimizer,
    Trackers,
    Training,
    cloned,
    fixed_rate,
    run_epochs,
)
from keras_tsad._messages import warn
from keras_tsad._scoring.adjustments import Adjustments
from keras_tsad._scoring.backends import backend
from keras_tsad._scoring.engine import Engine
from keras_tsad._series.clock import clock_of
from keras_tsad._series.rows import Rows, gather_rows
from keras_tsad._series.runs import Names
from keras_tsad.errors import DivergedError, NotFittedError
from keras_tsad.layers._base import adapted_by
from keras_tsad.layers._common import Shape, add_state
from keras_tsad.layers._host import to_numpy
from keras_tsad.layers._pipeline import Pipeline
from keras_tsad.thresholds import false_alarm_threshold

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


class Fittable(keras.Model):
    """A model that `fit` builds. Subclasses say which pipelines it has.

    Its members are other detectors inside it. Its names without an underscore are for those, and
    for the rest of this package. They are not public unless the manual lists them.

    Attributes:
        explaining_columns: The names of those that may hold text.
        engine, alarm_norms: Once it is built, what runs it, and what the alarm rules have learned.
        device_rows: Those that it is training on, while they are on the device.
    """

    DEFAULTS: ClassVar[Defaults] = Defaults()
    # The shared arguments that it takes.
    _SHARED: ClassVar[Sequence[str]] = NAMES
    # Whether it chooses its layers from the rows, anew in each fit, and expects their values.
    _AUTOMATIC: ClassVar[bool] = False
    # Whether its `train_step` is the back end's for two optimizers.
    _TWO_PLAYERS: ClassVar[bool] = False
    explaining_columns: Names = ()
    device_rows: DeviceRows | None = None
    # Whether its losses include the one that `compile` may be given.
    _has_error_loss = True

    def __init__(self, **kwargs: Any) -> None:
        backend()
        given = {name: kwargs.pop(name) for name in self._SHARED if name in kwargs}
        super().__init__(autocast=False, **kwargs)
        self._settings = Settings(**{**self.DEFAULTS.settings, **given})
        self._rules, self.adjustments = DEFAULT_RULES, Adjustments()
        self._members: Sequence[Any] = ()
        self._layout: Layout | None = None
        # The model as it was before it was built.
        self._unbuilt: Snapshot | None = None
        # The fit in progress, or one that was interrupted.
        self._training: Training | None = None
        self._told_of_missing_time, self._trackers = False, Trackers()
        self._changed()

    def _take_members(self, members: Sequence[Fittable]) -> None:
        self._members = tuple(members)
        self.seed_if_unset(self._settings.seed)

    def seed_if_unset(self, seed: int | None) -> None:
        if self._settings.seed is None:
            self._settings = replace(self._settings, seed=seed)
        if (seed := self._settings.seed) is not None:
            for number, member in enumerate(self._members):
                member.seed_if_unset(seed + number)

    def _changed(self) -> None:
        """Tells its streams to read it anew."""
        self._revision = object()

    def _adjust(self, adjustments: Adjustments) -> None:
        old = self.adjustments
        if (adjustments.muted, adjustments.accepted) != (old.muted, old.accepted):
            self.predict_function = None  # It has the old ones built in.
        self.adjustments = adjustments
        self._changed()

    # What a subclass defines.

    def plan_layout(self, sensors: int, rows: Rows | None) -> Layout:
        """The sizes that suit these rows."""
        raise NotImplementedError

    def rows_needed(self, layout: Layout) -> int:
        """The fewest rows of one run that a fit can use."""
        raise NotImplementedError

    def _build_pipelines(self, layout: Layout) -> list[Pipeline]:
        raise NotImplementedError

    def _floats_per_row(self, sensors: int) -> int:
        """About the memory that scoring one row takes."""
        raise NotImplementedError

    def _adapt(self, rows: Rows, options: FitOptions) -> Adapted:
        """Set all that needs no training."""
        raise NotImplementedError

    def _loss_names(self) -> Iterable[str]:
        raise NotImplementedError

    def _for_members(self, rows: Rows) -> Rows:
        return rows

    def _threshold_rule(self, rate: float | None = None) -> ThresholdRule:
        """From normal scores to a threshold."""
        rate = self._settings.false_alarm_rate if rate is None else rate
        cautious = not self._settings.safeguards
        return partial(false_alarm_threshold, false_alarm_rate=rate, cautious=cautious)

    def _prepare_threshold(self, score: Callable[[], np.ndarray], rule: ThresholdRule) -> None:
        """Told of each new threshold, for a model with a setting that can change afterwards."""

    # Building.

    @property
    def layout(self) -> Layout:
        if self._layout is None:
            raise self._not_fitted()
        return self._layout

    def _not_fitted(self) -> NotFittedError:
        name = type(self).__name__
        return NotFittedError(f"This {name} is not fitted. Call `fit` on normal rows first.")

    def layout_for(self, rows: Rows) -> Layout:
        return self.layout if self.built else self.plan_layout(rows.sensors, rows)

    def build_as(self, layout: Layout) -> None:
        if not self.built:
            self._unbuilt, self._layout = Snapshot(self), layout
            self.build((None, None, layout.sensors))

    def build(self, input_shape: Shape) -> None:
        if self.built:
            return
        self._layout = layout = self._layout or self.plan_layout(input_shape[-1], None)
        with backend().scope(self), building(self._settings.seed, self.dtype_policy):
            self._threshold = add_state(self, "threshold", (), _UNFITTED)
            self._epochs_done = add_state(self, "epochs_done", ())
            self.alarm_norms = NormWeights(self, layout.sensors)
            for member, own in zip(self._members, layout.members, strict=True):
                member.build_as(own)
            # The names and the order of the attributes are the paths in a saved file.
            self.pipelines = self._build_pipelines(layout)
            self._trackers = Trackers(self._loss_names())
        adapted_by(self)
        # A subclass may take `ops` from Keras, so it does not inherit this.
        in_numpy = self._AUTOMATIC or vars(type(self)).get("_RUNS_IN_NUMPY", False)
        floats = self._floats_per_row(layout.sensors)
        self.engine = Engine(self, layout.sensors, layout.smoothing, floats, in_numpy)
        # Keras chose `jit_compile` before these layers existed, and XLA cannot run cuDNN's.
        if self.compiled and not all(x.supports_jit for x in _upstream.nested_layers(self)):
            self.jit_compile = False

    def _chooses(self) -> bool:
        return self._AUTOMATIC or any(map(Fittable._chooses, self._members))

    def _has_chosen(self) -> bool:
        """Whether it, or a member, has layers that were chosen for earlier rows."""
        chosen = self._AUTOMATIC and self._current_threshold() is not None
        return chosen or any(map(Fittable._has_chosen, self._members))

    def _unbuild(self) -> None:
        """It keeps what the operator has told it."""
        told = self._rules, self.adjustments
        members = [x for x in self._members if self._AUTOMATIC or Fittable._has_chosen(x)]
        if self._unbuilt is not None:
            self._unbuilt.restore()
        self._rules, self.adjustments = told
        for member in members:
            Fittable._unbuild(member)

    def _plan_anew(self, rows: Rows) -> None:
        """It goes on from its weights, unless these rows need other layers."""
        before, compiled, shapes = Snapshot(self), self.get_compile_config(), self._layout
        self._unbuild()
        layout = self.plan_layout(rows.sensors, rows)
        if shapes is not None and layout.shapes() == shapes.shapes():
            before.restore()
        else:
            self.build_as(layout)
            if compiled and not self._members:
                self.compile_from_config(compiled)

    # Optimizers.

    @property
    def learns(self) -> bool:
        """Whether it has weights to train; a guess until it is built."""
        if self._members:
            return any(member.learns for member in self._members)
        return bool(self.trainable_weights) if self.built else self.DEFAULTS.learns

    def _shown_member(self) -> keras.Model:
        """Each member has its own optimizer. Callbacks see that of the first one that trains."""
        return next((member for member in self._members if member.learns), self._members[0])

    @property
    def metrics(self) -> list[keras.Metric]:
        return [*super().metrics, *self._trackers.means]

    @property
    def non_trainable_variables(self) -> list[keras.Variable]:
        # JAX's steps see only these.
        rows = [] if self.device_rows is None else [self.device_rows.table]
        return [*super().non_trainable_variables, *rows]

    def _takes_loss(self) -> bool:
        if self._members:
            return any(map(Fittable._takes_loss, self._members))
        return self.DEFAULTS.learns and self._has_error_loss and not self._AUTOMATIC

    def _check_loss(self, loss: Any) -> None:
        if loss is not None and not self._takes_loss():
            raise ValueError(
                f"This {type(self).__name__} minimises no squared error that `loss` could replace. "
                "Leave it out, or have your `training_losses` call `self.error_loss`."
            )

    def compile(self, optimizer: Any = None, loss: Any = None, **kwargs: Any) -> None:
        """Optional, and as in Keras. `loss` takes the place of the squared or absolute error."""
        for name in ("metrics", "weighted_metrics", "loss_weights"):
            if kwargs.pop(name, None):
                raise ValueError(
                    f"A detector has no targets for `{name}`. Give `fit` labelled "
                    "`validation_data`, or name and weight your own terms in `training_losses`."
                )
        self._check_loss(loss)
        with backend().scope(self):
            if not self._members:
                optimizer = optimizer or keras.optimizers.Adam(self._settings.learning_rate)
                loss = None if loss is None else keras.losses.get(loss)
                options = backend().compile_options(self, two_players=self._TWO_PLAYERS)
                super().compile(optimizer, **{**options, **kwargs})
                self.loss = loss
                return
            given, shown = optimizer and keras.optimizers.get(optimizer), self._shown_member()
            for member in self._members:
                own = loss if Fittable._takes_loss(member) else None
                if given is not None:
                    first = given if member is shown else cloned(given)
                    member.compile(first, own or member.loss, **kwargs)
                elif own or kwargs or not member.compiled:
                    member.compile(None, own or member.loss, **kwargs)
            # Without loss scaling: the member has wrapped its optimizer if it needs that.
            super().compile(shown.optimizer, **{**kwargs, "auto_scale_loss": False})
            self._compiled_rate = fixed_rate(self.optimizer)

    def _own_optimizers(self) -> list[Optimizer]:
        return [self.optimizer]

    def build_optimizers(self) -> None:
        if self._members:
            # Which members train is sure only once they are built.
            if self.compiled and self.optimizer is not self._shown_member().optimizer:
                self.compile()
            for member in self._members:
                member.build_optimizers()
        elif self.compiled and self.trainable_variables:
            with backend().scope(self):
                for optimizer in self._own_optimizers():
                    if not optimizer.built:
                        optimizer.build(self.trainable_variables)

    # Fitting.

    def gather_rows(self, x: Any, *held_out: Any, **options: Any) -> Rows:
        """What `fit` was given, checked and arranged. The arguments are the function's."""
        known, inputs = self.layout.known if self.built else None, self.explaining_columns
        rows = gather_rows(x, *held_out, known=known, inputs=inputs, **options)
        return rows.on_grid if self._settings.safeguards else rows.without_time

    def rows_as_member(self, rows: Rows) -> Rows:
        """Those that it may learn from, inside a detector that judges it on the held-out ones."""
        return rows.learned_part if self.DEFAULTS.remembers_rows else rows

    def sampler_of(self, rows: Rows, *, cleaned: bool = False) -> Sampler:
        """Of the rows as they are, or `cleaned` of what it is not to learn."""
        values, layout = self._settings.cleaned(rows) if cleaned else rows.values, self.layout
        timed = layout.needs_time and rows.times is not None
        clock = clock_of(rows.age, rows.times, layout.timing) if timed else None
        return Sampler(self.engine, rows, values - self.scaler.mean(), clock)

    def _check_room(self, layout: Layout, rows: Rows) -> None:
        check_room(type(self).__name__, self.rows_needed(layout), rows)

    def prepare_for(self, rows: Rows) -> None:
        """Build and compile for these rows, unless that is done, or refuse them."""
        layout = self.layout_for(rows)
        self._check_room(layout, rows)
        self.build_as(layout)
        self._check_loss(self.loss)
        for member in self._members:
            member.prepare_for(member.rows_as_member(self._for_members(rows)))
        members = tuple(member.layout for member in self._members)
        self._layout = replace(
            self.layout, columns=rows.columns, timing=rows.timing, members=members
        )
        if not self.compiled:
            self.compile()
        self.build_optimizers()

    def stand_in_for(self, planner: Self) -> None:
        """Take over from a new detector with the same arguments and shapes, to save its build."""
        self._rules = planner._rules
        self._adjust(planner.adjustments)
        for member, other in zip(self._members, planner._members, strict=True):
            member.stand_in_for(other)

    def start_training(self, rows: Rows, options: FitOptions, *, alarms: bool = True) -> Training:
        """Set what comes straight from the rows, and prepare the epochs.

        A detector that is only a scorer for another raises no `alarms`, and gets no threshold.
        """
        adapted, self._told_of_missing_time = self._adapt(rows, options), False
        calibrate = partial(self._calibrate, adapted, alarms)
        state = self, self._epochs_done, calibrate, adapted.validations[0].mean_scores
        if self._members:
            return JointTraining(*state, adapted.members, self._compiled_rate)
        if adapted.cutter is None or not self.trainable_weights:
            return Training(*state)
        steps, optimizers = self.DEFAULTS.fewest_steps, self._own_optimizers()
        return GradientTraining(
            *state, adapted.cutter(), self._settings, options, steps, optimizers
        )

    def _check_options(self, rows: Rows, options: FitOptions, epochs: int | None) -> None:
        name = type(self).__name__
        trains_network = self.learns and (self._members or not self._AUTOMATIC) and epochs != 0
        if rows.weights is not None and not trains_network:
            raise ValueError(
                f"This {name} trains no network on the rows here, so it can only leave some out. "
                "Give `sample_weight` the values 0 and 1."
            )
        if options.adapt is not True and self._chooses():
            raise ValueError(
                "An AutoDetector takes all its parts from the rows: leave `adapt` out."
            )
        if not options.adapt and self._current_threshold() is None:
            raise ValueError(f"This {name} has no scale to keep. Fit it with `adapt=True` first.")
        if options.adapt == "each" and (rows.archive or rows.windows):
            raise ValueError(
                '`adapt="each"` takes a list of series in memory. Pass a part of each.'
            )

    def _fit(
        self,
        rows: Rows,
        options: FitOptions,
        initial_epoch: int,
        epochs: int | None,
        callbacks: list[keras.callbacks.Callback],
        verbose: int | str,
    ) -> keras.callbacks.History:
        """A fit that fails is undone. Only a first fit that is interrupted keeps its epochs."""
        self._check_options(rows, options, epochs)
        was_fitted, self._training = self._current_threshold() is not None, None
        before = Snapshot(self)
        try:
            if self._has_chosen():
                self._plan_anew(rows)
            self.prepare_for(rows)
            for run in rows.by_source if options.adapt == "each" else ():
                self._check_room(self.layout, run)
            # The rows show the normal levels anew.
            self._adjust(replace(self.adjustments, accepted=()))
            if not rows.held_out.any():
                warn(
                    "No rows are held out, so the threshold comes from training rows "
                    "and may be low."
                )
            self._training = training = self.start_training(rows, options)
            if initial_epoch:
                self._epochs_done.assign(initial_epoch)
            if epochs is None:
                epochs = initial_epoch + training.budget
                if not any(isinstance(own, keras.callbacks.EarlyStopping) for own in callbacks):
                    callbacks = [*callbacks, *training.early_stopping()]
            history = run_epochs(training, initial_epoch, epochs, callbacks, verbose)
        except BaseException as error:
            begun = self._training is not None and self._training.epochs_run > 0
            # A JAX step that is stopped halfway has given up its variables.
            whole = begun and all(map(_upstream.holds_a_value, self.variables))
            if was_fitted or isinstance(error, DivergedError) or not whole:
                before.restore()
            raise
        finally:
            self._changed()
        self._training = None
        self._incidents.warn(rows.by_source[-1] if options.adapt == "each" else rows)
        return history

    def _calibrate(self, adapted: Adapted, alarms: bool) -> None:
        """Fit all that follows from the networks: error models, scales, threshold and levels."""
        for member in adapted.members:
            member.calibrate()
        try:
            for validation in adapted.validations:
                validation.adapt()
        except FloatingPointError:
            raise diverged(self, "its outputs are no longer finite") from None
        if not alarms:
            return
        found, rule = [own.normal_scores() for own in adapted.validations], self._threshold_rule()
        if found[0].rescored is not None:
            self._prepare_threshold(found[0].rescored, rule)
        thresholds = [max(rule(own.scores), 0.0) for own in found]
        levels = [
            levels_of(x.scores, x.present, sharp=x.sharp, power=self.engine.power) for x in found
        ]
        self._threshold.assign(thresholds[0])
        for validation, threshold in zip(adapted.validations, thresholds, strict=True):
            validation.set_threshold(threshold)
        self.alarm_norms.set_levels(levels[0])
        if len(found) > 1:
            limits = np.column_stack([thresholds, [own.sharp for own in levels]])
            self.gains.assign(limits[0] / limits)
        rows, scores = found[0].incidents.rows, found[0].incidents.scores
        self._incidents = Incidents(rows, (scores / thresholds[0]) ** (1 / self.engine.power))

    def _current_threshold(self) -> float | None:
        """In the midst of a fit, this calibrates."""
        if self._training is not None:
            self._training.calibrate()
        value = float(to_numpy(self._threshold)) if self.built else _UNFITTED
        return None if value == _UNFITTED else value
