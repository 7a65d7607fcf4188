"""The contract that every detector keeps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NoReturn, TypedDict, Unpack, overload

import keras
import numpy as np
import pandas as pd
from keras import ops
from numpy.typing import ArrayLike

from keras_tsad import _arguments, _upstream
from keras_tsad._base.steerable_model import SteerableModel
from keras_tsad._fitting import settings
from keras_tsad._fitting.settings import Settings
from keras_tsad._fitting.snapshot import undone_on_failure
from keras_tsad._fitting.training import FitOptions
from keras_tsad._messages import keras_verbosity, warn
from keras_tsad._pipeline.network_preset import NetworkPreset
from keras_tsad._pipeline.preset import Preset
from keras_tsad._scoring import inference
from keras_tsad._scoring.backends import backend
from keras_tsad._series.runs import Series, is_list_of_runs, is_windows
from keras_tsad.errors import _UnsupportedError
from keras_tsad.layers._common import Shape, Tensor, differences_of, shortened, to_numpy
from keras_tsad.layers._mode import GraphInputs, Mode, Outputs
from keras_tsad.report import Report
from keras_tsad.streaming import Stream
from keras_tsad.thresholds import AlarmRules


class _Options(TypedDict, total=False):
    batch_size: int | None
    hindsight: bool
    verbose: int | str


class Detector(SteerableModel):
    """What all detectors share: `fit` on normal rows, then `detect` on later ones.

    As a Keras model it maps raw rows to scores, `(batch, time, sensors)` to
    `(batch, time - context + 1)`. No score depends on a later row. All that `fit` learns, from the
    scaling to the threshold, is held as weights.

    A new detector defines `build_network` and `errors`, and keeps each argument of its `__init__`
    in an attribute of the same name. `internals` holds the parts, and may change in any release.

    Args:
        **kwargs: The shared arguments.
    """

    _ASSEMBLED_FROM: ClassVar[Sequence[str]] = settings.NAMES

    def __init__(self, *, alarm_rules: AlarmRules | None = None, **kwargs: Any) -> None:
        backend()
        given = {name: kwargs.pop(name) for name in self._ASSEMBLED_FROM if name in kwargs}
        super().__init__(autocast=False, **kwargs)
        self.internals = self._assemble(given)
        if alarm_rules is not None:
            self.alarm_rules = alarm_rules

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.__doc__ = settings.documented(cls.__doc__)

    def _assemble(self, given: dict[str, Any]) -> Preset:
        """The parts, from those arguments in `_ASSEMBLED_FROM` that were given."""
        self._settings = Settings(**{**self._DEFAULTS.settings, **given})
        return NetworkPreset(self, self._settings, self._DEFAULTS, self._as_network())

    # Fitting.

    def fit(
        self,
        x: Any = None,
        y: None = None,
        batch_size: int | None = None,
        epochs: int | None = None,
        verbose: int | str = "auto",
        callbacks: Any = None,
        validation_split: float = 0.2,
        validation_data: Any = None,
        shuffle: bool = True,
        class_weight: None = None,
        sample_weight: None = None,
        initial_epoch: int = 0,
        steps_per_epoch: int | None = None,
        validation_steps: int | None = None,
        validation_batch_size: int | None = None,
        validation_freq: int = 1,
    ) -> keras.callbacks.History:
        """Learn what normal rows look like, then set the threshold on held-out ones.

        A second call continues from the present weights. If it fails or is interrupted, the
        detector is as it was before. Arguments not listed are Keras's.

        Args:
            x: Normal rows: a DataFrame, a Series, a `(time,)` or `(time, sensors)` array, a list
                of these for separate runs, or `(batch, time, sensors)` windows as an array, a
                `PyDataset` or a `tf.data.Dataset`.
            epochs: If left out, at most `max_epochs`, with early stopping.
            validation_split: The share held out at the end of each run.
            validation_data: Normal rows to hold out instead, in any form that `x` takes.
        """
        if y is not None:
            raise ValueError(
                "`fit` takes normal rows only, and no `y`. To choose the threshold with labels, "
                "call `calibrate(x, labels=y)` afterwards."
            )
        _arguments.unused("fit", class_weight=class_weight, sample_weight=sample_weight)
        _arguments.number("validation_split", validation_split, 0, 1)
        _arguments.integer("initial_epoch", initial_epoch, 0)
        _arguments.integer_or("epochs", epochs, None)
        options = FitOptions(
            batch_size=batch_size,
            steps_per_epoch=steps_per_epoch,
            validation_steps=validation_steps,
            validation_batch_size=validation_batch_size,
            validation_freq=validation_freq,
            shuffle=shuffle,
        )
        if isinstance(validation_data, tuple):
            validation_data = validation_data[0]
        batches = steps_per_epoch and steps_per_epoch * (epochs or 1)
        rows = self.internals.gathered(x, validation_data, validation_split, most_batches=batches)
        callbacks = list(keras.tree.flatten(callbacks)) if callbacks else []
        return self.internals.fit(
            rows,
            options,
            initial_epoch=initial_epoch,
            epochs=epochs,
            callbacks=callbacks,
            verbose=verbose,
        )

    def calibrate(
        self,
        x: Series | Sequence[Series],
        labels: Any = None,
        *,
        false_alarm_rate: float | None = None,
        beta: float | None = None,
    ) -> float:
        """Set and return a new threshold, without refitting.

        Args:
            x: Rows that the model was not trained on: normal ones, unless `labels` is given.
            labels: 1 for each anomalous row. The threshold then maximises F-beta.
            false_alarm_rate: Without labels, the share of normal rows that may be flagged.
            beta: With labels, the weight of recall against precision; 1 if left out.
        """
        parts = self.internals
        if (beta if labels is None else false_alarm_rate) is not None:
            raise ValueError("Pass either `false_alarm_rate`, or `labels` with an optional `beta`.")
        scores, best = inference.calibration(parts.fitted(), x, labels, beta)
        with undone_on_failure(self):
            parts.choose_threshold(scores, best or parts.rule_for(false_alarm_rate))
            if best is not None:
                self._fix_threshold()
        return parts.fitted().threshold

    # Using.

    @overload
    def score(
        self, x: np.ndarray, history: Any = None, **options: Unpack[_Options]
    ) -> np.ndarray: ...
    @overload
    def score(
        self, x: list[Series], history: Any = None, **options: Unpack[_Options]
    ) -> list[pd.Series | np.ndarray]: ...
    @overload
    def score(
        self, x: pd.DataFrame | pd.Series, history: Any = None, **options: Unpack[_Options]
    ) -> pd.Series: ...
    def score(
        self,
        x: Any,
        history: Any = None,
        *,
        batch_size: int | None = None,
        hindsight: bool = False,
        verbose: int | str = "auto",
    ) -> Any:
        """One score a row; higher is more anomalous. Output mirrors input.

        Args:
            x: A DataFrame, a Series, an array, or a list of these for separate runs.
            history: The rows before `x`. Without them, the first `context - 1` rows are a warm-up.
                `AutoDetector` scores those with its shorter views; the others give them 0.
            batch_size: The rows scored at once. It changes speed and memory, not scores.
            hindsight: For a finished series: also use later rows. Scores then rise and fall
                together with a fault, and there is no warm-up.
            verbose: 1 shows progress and 0 does not; "auto" shows it on long input. The bar
                appears in a terminal or a notebook, never in a log.
        """
        return inference.score(
            self.internals.fitted(),
            x,
            history,
            batch_size=batch_size,
            hindsight=hindsight,
            verbose=verbose,
        )

    @overload
    def detect(
        self, x: list[Series], history: Any = None, **options: Unpack[_Options]
    ) -> list[Report]: ...
    @overload
    def detect(self, x: Series, history: Any = None, **options: Unpack[_Options]) -> Report: ...
    def detect(
        self,
        x: Any,
        history: Any = None,
        *,
        batch_size: int | None = None,
        hindsight: bool = False,
        verbose: int | str = "auto",
    ) -> Any:
        """A `Report` of scores, alarms and the sensors to blame; a list of them for a list.

        The arguments are those of `score`.
        """
        found = inference.detect(
            self.internals.fitted(),
            x,
            history,
            batch_size=batch_size,
            hindsight=hindsight,
            verbose=verbose,
        )
        return list(map(Report, found)) if is_list_of_runs(x) else Report(found[0])

    def stream(self) -> Stream:
        """A new `Stream`, which scores rows as they arrive."""
        return Stream(self.internals)

    def predict(
        self,
        x: Any,
        batch_size: int | None = None,
        verbose: int | str = "auto",
        steps: int | None = None,
        callbacks: Any = None,
    ) -> np.ndarray | list[np.ndarray]:
        """The values of `score`; for `(batch, time, sensors)` windows, the model's output."""
        if is_windows(x):
            inputs = inference.window_inputs(self.internals.fitted(), x)
            return super().predict(inputs, batch_size, keras_verbosity(verbose), steps, callbacks)
        _arguments.unused("predict", steps=steps, callbacks=callbacks or None)
        scores = self.score(x, batch_size=batch_size, verbose=verbose)
        return [np.asarray(run) for run in scores] if is_list_of_runs(x) else np.asarray(scores)

    def evaluate(
        self,
        x: Any = None,
        y: ArrayLike | None = None,
        batch_size: int | None = None,
        verbose: int | str = "auto",
        sample_weight: None = None,
        steps: int | None = None,
        callbacks: Any = None,
        return_dict: bool = False,
        *,
        window: int = 100,
        **kwargs: Any,
    ) -> float | list[float] | dict[str, float]:
        """With labels `y`, the dict of `metrics.evaluate`; without, the losses, as in Keras."""
        options = {
            "verbose": keras_verbosity(verbose),
            "steps": steps,
            "callbacks": callbacks,
            "return_dict": return_dict,
        }
        if _upstream.comes_from_fit(kwargs):
            return super().evaluate(x, **options, **kwargs)
        if kwargs:
            raise TypeError(f"`evaluate` got the unexpected argument(s) {sorted(kwargs)}.")
        _arguments.unused("evaluate", sample_weight=sample_weight)
        fitted = self.internals.fitted()
        if y is not None:
            return inference.grade(fitted, x, y, window, batch_size)
        rows = self.internals.gathered(x)
        inference.check_length(fitted, rows.room, "x")
        return self.internals.losses(rows, batch_size, **options)

    # State.

    @property
    def context(self) -> int:
        """The rows that one score depends on: the row itself and those before it."""
        return self.internals.context

    @property
    def columns(self) -> list[Any] | None:
        """The sensors' names in the model's order, if it was fitted on named columns."""
        columns = self.internals.layout.columns
        return None if columns is None else list(columns)

    @property
    def epochs_trained(self) -> int:
        """The epochs that it has been trained for, over all calls of `fit`."""
        return int(to_numpy(self.internals.epochs_done)) if self.built else 0

    @property
    def threshold(self) -> float | None:
        """The score above which a row is anomalous; None before `fit`.

        Setting it switches off the rules `follow` and `release`, which could overrule it.
        """
        return self.internals.current_threshold()

    @threshold.setter
    def threshold(self, value: float) -> None:
        self.internals.fitted()
        self.internals.threshold.assign(_arguments.number("threshold", value))
        self.internals.weights_changed()
        self._fix_threshold()

    def _fix_threshold(self) -> None:
        """A threshold that was chosen by hand, or with labels, is taken at its word."""
        self.alarm_rules = replace(self.alarm_rules, follow=False, release=False)

    @property
    def alarm_rules(self) -> AlarmRules:
        """How scores above the threshold become alarms. It can be set."""
        return self.internals.rules

    @alarm_rules.setter
    def alarm_rules(self, rules: AlarmRules) -> None:
        if not isinstance(rules, AlarmRules):
            raise ValueError(
                f"`alarm_rules` must be a `thresholds.AlarmRules`. Received: {rules!r}"
            )
        self.internals.rules = rules

    # What Keras calls.

    def build(self, input_shape: Shape) -> None:
        if not self.built:
            self.internals.build(input_shape[-1])
            with backend().scope(self):
                self._trackers = [keras.metrics.Mean(name) for name in self._DEFAULTS.logged]

    def call(self, inputs: Tensor | Outputs, training: bool = False) -> Tensor | Outputs:
        # `fit` and `predict` send dicts, of rows that they have scaled or centred already.
        if isinstance(inputs, dict) and "crops" in inputs:
            losses = self.training_losses(inputs["crops"], training)
            self.add_loss(losses["loss"])
            return losses
        if isinstance(inputs, dict):
            given = GraphInputs(**inputs)
        else:
            inference.check_windows(tuple(inputs.shape), self.internals.sensors, self.context)
            centered = self.internals.scaler.center(ops.cast(inputs, "float32"))
            centered = self._as_in_training(centered)
            given = GraphInputs(centered, differences_of(centered))
        mode = Mode(timed=given.clock is not None, muted=self._muted_columns())
        outputs = self.internals.measure(given, mode)
        return ops.sum(outputs["contributions"], axis=-1)

    def compute_output_spec(self, inputs: Tensor, training: bool = False) -> Tensor:
        if isinstance(inputs, dict):
            return super().compute_output_spec(inputs, training=training)
        return keras.KerasTensor(shortened(inputs.shape, self.context - 1)[:2], "float32")

    def compute_metrics(self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None) -> Any:
        for tracker in self._trackers:
            tracker.update_state(y_pred[tracker.name])
        return self.get_metrics_result()

    def compile(self, optimizer: Any = None, loss: Any = None, **kwargs: Any) -> None:
        """Optional: set your own optimizer, `jit_compile` or `steps_per_execution`."""
        unused = [kwargs.pop(name, None) for name in ("metrics", "weighted_metrics")]
        if loss is not None or any(unused):
            warn("A detector has its own losses, so `loss` and `metrics` are ignored.")
        with backend().scope(self):
            self.internals.optimizers.compile(optimizer, **kwargs)

    def train_on_batch(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused, as is `test_on_batch`."""
        raise _UnsupportedError(
            "A detector cannot be trained or tested one batch at a time: its scaling, error model "
            "and threshold come from all the rows. Call `fit(x, epochs=1)` or `evaluate(x)`."
        )

    test_on_batch = train_on_batch

    def quantize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused."""
        raise _UnsupportedError(
            "A detector cannot be quantized: its error model and threshold are fitted to errors "
            'smaller than that rounding. For less memory, fit with `dtype="mixed_float16"`.'
        )


Detector.__doc__ = settings.documented(Detector.__doc__)
