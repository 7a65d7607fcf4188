"""What every detector holds: its sizes, its graph, its threshold and the fit in progress."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import keras
import numpy as np

from keras_tsad import _upstream
from keras_tsad._pipeline.layout import Layout
from keras_tsad._pipeline.planning import check_room
from keras_tsad._pipeline.scoring import Outputs, ThresholdRule
from keras_tsad._runtime import backends
from keras_tsad._runtime.building import building
from keras_tsad._runtime.engine import Engine
from keras_tsad._runtime.fitted import Fitted, centered
from keras_tsad._series.rows import Rows
from keras_tsad._training.epochs import FitOptions, Student, Training, run_epochs
from keras_tsad._training.sampling import Sampler
from keras_tsad.errors import DivergedError, NotFittedError
from keras_tsad.layers import Scaler
from keras_tsad.layers._common import Tensor, add_state, to_numpy
from keras_tsad.thresholds import AlarmRules, false_alarm_threshold

_UNFITTED = -1.0
_MOST_CALIBRATION_ROWS = 200_000


class Pipeline(ABC):
    """A detector's parts. `model` is only the Keras model that carries their weights.

    Attributes:
        training: The fit in progress, or one that was interrupted; else None.
        say_in_blame: Its weight, as an ensemble's member, in naming the sensors at fault.
    """

    say_in_blame = 1.0

    def __init__(
        self, model: keras.Model, seed: int | None, false_alarm_rate: float, rules: AlarmRules
    ) -> None:
        self.model, self.seed = model, seed
        self.false_alarm_rate, self.rules = false_alarm_rate, rules
        self.engine = Engine(self)
        self.planned: Layout | None = None
        self.training: Training | None = None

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
    def measure(self, centered: Tensor) -> Outputs:
        """The graph. Its output "contributions" sums to the score."""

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
        columns, mean = self.layout.columns, self.scaler.mean()
        return Fitted(self.engine, columns, self.context, mean, threshold, self.rules)

    def state(self) -> list[keras.Variable]:
        """Every variable that a fit changes."""
        of_optimizers = [v for optimizer in self.optimizers() for v in optimizer.variables]
        return [*self.model.variables, *self.model.metrics_variables, *of_optimizers]

    def adopt(self, layout: Layout, rules: AlarmRules) -> None:
        """Take the notes of a file whose weights are being loaded."""
        if self.context_of(layout) != self.context or layout.sensors != self.sensors:
            raise ValueError(
                f"These weights are for {layout}, but this model was built for {self.layout}. "
                "Load them into a new, unbuilt model."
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
            self._build_parts(self.layout)
        # Keras chose `jit_compile` before these layers existed, and XLA cannot run cuDNN's.
        if model.compiled and not all(x.supports_jit for x in _upstream.nested_layers(model)):
            model.jit_compile = False

    # Fitting.

    def prepare(self, rows: Rows, validation_split: float) -> None:
        """Build and compile for these rows, unless that is done, or refuse them."""
        layout = self.layout if self.model.built else self.plan(rows.sensors, rows)
        check_room(type(self.model).__name__, self.context_of(layout), rows, validation_split)
        self.build_as(layout)
        self.planned = dataclasses.replace(self.layout, columns=rows.columns)
        if not self.model.compiled:
            self.model.compile()
        self.build_optimizers()

    def fit(
        self,
        rows: Rows,
        options: FitOptions,
        initial_epoch: int,
        epochs: int | None,
        callbacks: list[Any],
        verbose: Any,
    ) -> keras.callbacks.History:
        """Undoes a fit that diverges, fails in its first epoch, or stops inside a JAX step."""
        self.calibrate_if_due()
        self.training = None
        before = [(variable, to_numpy(variable)) for variable in self.state()]
        try:
            self.training = training = self.start(rows, options)
            if initial_epoch:
                self.epochs_done.assign(initial_epoch)
            if epochs is None:
                epochs = initial_epoch + training.budget
                callbacks = [*callbacks, *training.early_stopping()]
            history = run_epochs(training, initial_epoch, epochs, callbacks, verbose)
        except BaseException as error:
            begun = self.training is not None and self.training.epochs_run > 0
            whole = all(_upstream.holds_a_value(variable) for variable, _ in before)
            if isinstance(error, DivergedError) or not (begun and whole):
                self.training = None
                for variable, value in before:
                    variable.assign(value)
            raise
        self.training = None
        return history

    def calibrate_if_due(self) -> None:
        if self.training is not None:
            self.training.calibrate()

    def choose_threshold(self, score: Callable[[], np.ndarray], rule: ThresholdRule) -> None:
        self.threshold.assign(max(rule(score()), 0.0))

    def _sampler(self, rows: Rows, values: np.ndarray) -> Sampler:
        rows_in = centered(values, self.scaler.mean())
        return Sampler(type(self.model).__name__, self.engine, rows, rows_in)

    def _student(self, sampler: Sampler, adapt_scoring: Callable[[], None]) -> Student:
        def calibrate() -> None:
            adapt_scoring()
            # With their spikes: what happens in normal operation must not raise alarms.
            as_given = self._sampler(sampler.rows, sampler.rows.values)
            self.choose_threshold(
                partial(as_given.scores, held_out=True, most=_MOST_CALIBRATION_ROWS),
                partial(false_alarm_threshold, false_alarm_rate=self.false_alarm_rate),
            )

        return Student(self.model, self.epochs_done, sampler, calibrate)
