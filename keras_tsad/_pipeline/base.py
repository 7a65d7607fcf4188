"""What every detector holds: its sizes, its graph, its threshold and the fit in progress."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import keras
import numpy as np

from keras_tsad import _upstream
from keras_tsad._alarming.norms import levels_of, sharp_level
from keras_tsad._pipeline.layout import Layout
from keras_tsad._pipeline.planning import check_room
from keras_tsad._pipeline.scoring import Outputs, ThresholdRule
from keras_tsad._pipeline.settings import Settings
from keras_tsad._runtime import backends
from keras_tsad._runtime.building import building
from keras_tsad._runtime.engine import Engine, GraphInputs, Mode
from keras_tsad._runtime.fitted import Fitted, SensorSizes
from keras_tsad._runtime.snapshot import Snapshot
from keras_tsad._series.rows import Rows
from keras_tsad._series.runs import listed
from keras_tsad._training.calibration import Incidents, NormalSignals, NormWeights, SignalSource
from keras_tsad._training.epochs import FitOptions, Student, Training, run_epochs
from keras_tsad._training.optimizers import fuse
from keras_tsad._training.sampling import Sampler
from keras_tsad._warnings import warn
from keras_tsad.errors import DivergedError, NotFittedError
from keras_tsad.layers import Scaler
from keras_tsad.layers._common import add_state, to_numpy
from keras_tsad.thresholds import AlarmRules, false_alarm_threshold

_UNFITTED = -1.0


class Pipeline(ABC):
    """A detector's parts. `model` is only the Keras model that carries their weights.

    Attributes:
        training: The fit in progress, or one that was interrupted; else None.
        say_in_blame: Its weight, as an ensemble's member, in naming the sensors at fault.
        echoes: Whether a fault goes on spoiling its errors afterwards.
        sharp_margin: How far present evidence must exceed the normal to end an alarm later.
        power: Its scores grow with this power of a deviation.
    """

    say_in_blame, echoes, sharp_margin, power = 1.0, True, 1.0, 2

    def __init__(self, model: keras.Model, settings: Settings, rules: AlarmRules) -> None:
        self.model, self.settings, self.rules, self.seed = model, settings, rules, settings.seed
        self.engine = Engine(self)
        self.planned: Layout | None = None
        self.training: Training | None = None
        self.incidents = Incidents()

    # What a way of putting parts together defines.

    @abstractmethod
    def plan(self, sensors: int, rows: Rows | None) -> Layout:
        """The sizes that suit these rows."""

    @abstractmethod
    def context_of(self, layout: Layout) -> int: ...

    @abstractmethod
    def _build_parts(self, layout: Layout) -> None: ...

    @property
    @abstractmethod
    def scaler(self) -> Scaler:
        """The layer whose origin centres the rows."""

    @abstractmethod
    def measure(self, inputs: GraphInputs, mode: Mode) -> Outputs:
        """The graph: "contributions", which sum to the score, and the "present" evidence."""

    @property
    @abstractmethod
    def lookahead(self) -> int:
        """The later rows that a score depends on in hindsight."""

    @abstractmethod
    def floats_per_row(self) -> int:
        """About how much memory the graph needs, which sets the size of chunks."""

    @abstractmethod
    def start(self, rows: Rows, options: FitOptions) -> Training:
        """Set what comes straight from the rows, and prepare the epochs."""

    @abstractmethod
    def losses(self, rows: Rows, batch_size: int | None, **options: Any) -> Any:
        """What Keras's `evaluate` returns."""

    @property
    @abstractmethod
    def learns(self) -> bool:
        """Whether it has weights to train; a guess until it is built."""

    @abstractmethod
    def compile(self, optimizer: Any, **options: Any) -> None:
        """The body of the model's `compile`."""

    @abstractmethod
    def optimizers(self) -> list[keras.optimizers.Optimizer]:
        """Those that train the weights."""

    @abstractmethod
    def build_optimizers(self) -> None: ...

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The shared arguments that it was made with."""

    @abstractmethod
    def sizes(self) -> SensorSizes:
        """What decides whether float32 can hold the rows."""

    def numpy_measure(self) -> Callable[..., Outputs] | None:
        """`measure` for arrays, with the present weights; None if it needs the back end."""
        return None

    def reach(self, output: str) -> int:
        """The rows that one value of an output of `measure` depends on."""
        return self.context

    # State.

    def _not_fitted(self) -> NotFittedError:
        return NotFittedError(
            f"This {type(self.model).__name__} is not fitted. Call `fit` on normal rows first."
        )

    def require_built(self) -> Layout:
        if self.planned is None:
            raise self._not_fitted()
        return self.planned

    @property
    def layout(self) -> Layout:
        return self.require_built()

    @property
    def sensors(self) -> int:
        return self.layout.sensors

    @property
    def context(self) -> int:
        return self.context_of(self.layout)

    def current_threshold(self) -> float | None:
        self.calibrate_if_due()
        value = float(to_numpy(self.threshold)) if self.model.built else _UNFITTED
        return None if value == _UNFITTED else value

    def fitted(self) -> Fitted:
        if (threshold := self.current_threshold()) is None:
            raise self._not_fitted()
        layout, mean = self.layout, self.scaler.mean()
        sizes, norms = (self.context, self.lookahead), self.norms.read(mean)
        return Fitted(
            self.engine,
            layout.columns,
            *sizes,
            mean,
            threshold,
            self.rules,
            norms,
            layout.timing,
            meters=self.norms.meters(),
        )

    def state(self) -> list[keras.Variable]:
        """Every variable that a fit changes."""
        of_optimizers = [v for optimizer in self.optimizers() for v in optimizer.variables]
        return [*self.model.variables, *self.model.metrics_variables, *of_optimizers]

    def adopt(self, layout: Layout, rules: AlarmRules) -> None:
        """Take the notes of a file whose weights are being loaded."""
        found, own = vars(layout.shapes()), vars(self.layout.shapes())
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
            self.planned = layout
            self.model.build((None, None, layout.sensors))

    def build(self, sensors: int) -> None:
        """The body of the model's `build`."""
        model, self.planned = self.model, self.planned or self.plan(sensors, None)
        with building(self.seed, model.dtype_policy), backends.active().scope(model):
            self.threshold = add_state(model, "threshold", (), _UNFITTED)
            self.epochs_done = add_state(model, "epochs_done", ())
            self.norms = NormWeights(model, self.sensors)
            self._build_parts(self.layout)
        # Keras chose `jit_compile` before these layers existed, and XLA cannot run cuDNN's.
        if model.compiled and not all(x.supports_jit for x in _upstream.nested_layers(model)):
            model.jit_compile = False

    # Fitting.

    def arranged(self, rows: Rows) -> Rows:
        """The rows as this detector takes them."""
        return rows.on_grid if self.settings.safeguards else rows.without_time

    def plan_for(self, rows: Rows) -> Layout:
        return self.layout if self.model.built else self.plan(rows.sensors, rows)

    def take_findings_of(self, planner: Self) -> None:  # noqa: B027
        """Keep what a detector of the same kind found out while planning, for the next fit."""

    def _check_room(self, layout: Layout, rows: Rows, validation_split: float) -> None:
        check_room(type(self.model).__name__, self.context_of(layout), rows, validation_split)

    def prepare(self, rows: Rows, validation_split: float) -> None:
        """Build and compile for these rows, unless that is done, or refuse them."""
        layout = self.plan_for(rows)
        self._check_room(layout, rows, validation_split)
        self.build_as(layout)
        self.planned = dataclasses.replace(self.layout, columns=rows.columns, timing=rows.timing)
        if not self.model.compiled:
            self.model.compile()
        self.build_optimizers()

    def fit(
        self,
        rows: Rows,
        validation_split: float,
        options: FitOptions,
        initial_epoch: int,
        epochs: int | None,
        callbacks: list[Any],
        verbose: Any,
    ) -> keras.callbacks.History:
        """A fit that fails is undone. Only a first fit that is interrupted keeps its epochs."""
        was_fitted, self.training = self.current_threshold() is not None, None
        before = Snapshot(self.model)
        try:
            self.prepare(rows, validation_split)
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
        self.training = None
        self.incidents.warn(rows)
        return history

    def calibrate_if_due(self) -> None:
        if self.training is not None:
            self.training.calibrate()

    def choose_threshold(self, score: Callable[[], np.ndarray], rule: ThresholdRule) -> None:
        self.prepare_threshold(score, rule)
        self.threshold.assign(max(rule(score()), 0.0))

    def prepare_threshold(self, score: Callable[[], np.ndarray], rule: ThresholdRule) -> None:  # noqa: B027
        """Told of each new threshold; see `Scoring.prepare_threshold`."""

    def fix_threshold(self) -> None:
        """A threshold that was chosen by hand, or with labels, is taken at its word."""
        self.rules = dataclasses.replace(self.rules, follow=False, release=False)

    def rule_for(self, rate: float | None) -> ThresholdRule:
        """From normal scores to a threshold."""
        rate = self.settings.false_alarm_rate if rate is None else rate
        return partial(
            false_alarm_threshold, false_alarm_rate=rate, cautious=not self.settings.safeguards
        )

    def learned_values(self, rows: Rows) -> np.ndarray:
        if not self.settings.despike:
            return rows.values
        return rows.calmed if self.settings.safeguards else rows.despiked

    def sampler(self, rows: Rows, values: np.ndarray) -> Sampler:
        return Sampler(type(self.model).__name__, self.engine, rows, values - self.scaler.mean())

    def _student(self, rows: Rows, adapt_scoring: Callable[[Sampler], SignalSource]) -> Student:
        """`adapt_scoring` is given the rows with their spikes, and returns their signals."""
        power = self.power
        self.norms.learn_sensors(
            rows, self.scaler.mean(), np.ones(rows.sensors, bool), rows.wandering
        )
        self.norms.learn_meters(rows, rows.wandering & self.layout.detrends)

        def calibrate() -> None:
            # With their spikes: what often happens in normal operation must not raise alarms.
            source = adapt_scoring(self.sampler(rows, rows.values))
            normal = NormalSignals(source, self.settings.safeguards, power)
            self.prepare_threshold(normal.rescored, self.rule_for(None))
            self.threshold.assign(max(self.rule_for(None)(normal.scores), 0.0))
            sharp = self.sharp_margin * sharp_level(normal.present)
            self.norms.set_levels(
                levels_of(normal.scores, normal.present, sharp, power, normal.unrest)
            )
            heights = (normal.incidents.scores / to_numpy(self.threshold)) ** (1 / power)
            self.incidents = Incidents(normal.incidents.rows, heights)

        return Student(self.model, self.epochs_done, calibrate)


class OptimizedPipeline(Pipeline):
    """One whose model has an optimizer of its own, and `more_optimizers` beside that."""

    more_optimizers: Sequence[keras.optimizers.Optimizer] = ()

    def compile(self, optimizer: Any, **options: Any) -> None:
        optimizer = optimizer or keras.optimizers.Adam(self.settings.learning_rate)
        keras.Model.compile(self.model, optimizer, **options)

    def optimizers(self) -> list[keras.optimizers.Optimizer]:
        trains = self.model.compiled and self.model.trainable_variables
        return [self.model.optimizer, *self.more_optimizers] if trains else []

    def build_optimizers(self) -> None:
        with backends.active().scope(self.model):
            for optimizer in self.optimizers():
                if not optimizer.built:
                    optimizer.build(self.model.trainable_variables)
                fuse(optimizer)
