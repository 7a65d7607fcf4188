"""The contract that every detector keeps."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import keras
import numpy as np
from keras import ops
from numpy.typing import ArrayLike

from keras_tsad import _arguments
from keras_tsad._warnings import warn
from keras_tsad.data._crops import Crops
from keras_tsad.data._rows import Rows, gather_rows
from keras_tsad.data._series import Names, is_list_of_runs, is_windows
from keras_tsad.errors import NotFittedError
from keras_tsad.layers import CausalSmoothing, Detrend, GaussianScorer, Scaler
from keras_tsad.layers._common import Shape, Tensor, add_state, shortened, to_numpy
from keras_tsad.models import _backends, _export, _inference, _planning, _storage
from keras_tsad.models._building import building
from keras_tsad.models._engine import Engine
from keras_tsad.models._gradient_training import GradientTraining, covering_crops
from keras_tsad.models._optimizers import fuse
from keras_tsad.models._settings import Layout, Settings
from keras_tsad.models._training import Training, recoverable
from keras_tsad.streaming import Stream
from keras_tsad.thresholds import AlarmRules

_UNFITTED = -1.0
_CROP_ROWS_PER_BATCH = 4096
# The oldest smoothed row weighs exp(-4) of the newest.
_SMOOTHING_FADE = 4.0


class Detector(keras.Model):
    """Maps raw rows to causal scores: `(batch, time, sensors) -> (batch, time - context + 1)`.

    All that `fit` learns (scaling, network, error distribution, threshold) is held as weights.
    A new detector defines `build_network` and `errors`, and keeps each argument of its `__init__`
    in an attribute of the same name.

    Args:
        window: The rows that the network sees. "auto" follows the data's dominant period.
        smoothing: The rows that scores are averaged over, recent ones weighing most; 1 for none.
        current_weight: The share of a score that is left unsmoothed, for sharper peaks.
        scaling: "range", "minmax" or "standard"; see `layers.Scaler`.
        pulse_weight: The weight of two-valued sensors that only pulse; see `layers.Scaler`.
        despike: Keep brief, large spikes in the training rows out of what is learned.
        detrend: Score the changes, not the level, of sensors that wander in the training rows.
        error_floor: Errors below this size, in scaled units, count as noise.
        shrinkage: How far the errors' covariance is moved towards its diagonal.
        false_alarm_rate: The share of normal rows that the threshold set by `fit` may flag.
        alarm_rules: A `thresholds.AlarmRules`.
        learning_rate: Adam's, unless you call `compile`.
        batch_size: Used if `fit` is not given one.
        max_epochs: The budget when `fit` is not given `epochs`.
        patience: The epochs without a better `val_loss` that end such a fit; None for no limit.
        steps_per_epoch: A number, "auto" (grows with the rows, within limits) or "all" windows.
        stride: The rows between the starts of training windows.
        seed: Fixes the initial weights, the batches and dropout.
    """

    _DEFAULTS: ClassVar[dict[str, Any]] = {}
    _ALARM_RULES: ClassVar[AlarmRules] = AlarmRules()
    _LOGGED: ClassVar[tuple[str, ...]] = ()
    _USES_PERIOD: ClassVar[bool] = True
    _WINDOWS: ClassVar[tuple[int, int]] = (16, 32)
    _SMOOTHING_ROWS: ClassVar[int] = 48
    _STEPS: ClassVar[int] = 25
    _BATCH_SIZE: ClassVar[int] = 64
    _TARGETS_PER_CROP: ClassVar[int] = 1
    _SAY_IN_BLAME: ClassVar[float] = 1.0

    def __init__(self, *, alarm_rules: AlarmRules | None = None, **kwargs: Any) -> None:
        names = [field.name for field in dataclasses.fields(Settings)]
        given = {name: kwargs.pop(name) for name in names if name in kwargs}
        super().__init__(autocast=False, **kwargs)
        self._settings = Settings(**{**self._DEFAULTS, **given})
        self.alarm_rules = self._ALARM_RULES if alarm_rules is None else alarm_rules
        self._engine = Engine()
        self._pending: Training | None = None

    # What a detector defines.

    def build_network(self, sensors: int) -> None:
        """Create the layers, as attributes. `self.window` is a number by now."""
        raise NotImplementedError(f"{type(self).__name__} must define `build_network`.")

    def errors(self, scaled: Tensor, training: bool = False) -> Tensor:
        """Signed errors: `(batch, time, sensors) -> (batch, time - rows + 1, k * sensors)`.

        `rows` is `rows_per_error(window)`. A Gaussian is fitted to the last axis, which holds `k`
        errors for each sensor, the sensor varying fastest.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `errors`.")

    def rows_per_error(self, window: int) -> int:
        """The rows that one error depends on, its own included."""
        return window

    def training_losses(self, scaled: Tensor, training: bool = False) -> dict[str, Tensor]:
        """A batch's scalar losses by name; "loss" is minimised. By default, the squared errors."""
        return {"loss": ops.mean(ops.square(ops.cast(self.errors(scaled, training), "float32")))}

    def _auto_window(self, period: int | None) -> int:
        shortest, longest = self._WINDOWS
        fits = period is not None and shortest < period <= longest
        # Rounding up lets the models of a fleet share one shape.
        return 8 * math.ceil(period / 8) if period and fits else shortest

    def _shortest_window(self) -> int:
        return 2

    def _error_width(self) -> int:
        """Runs the network once, which also builds the layers that were left unbuilt."""
        layout = self._layout
        trial = ops.zeros((1, self.rows_per_error(layout.window) + 1, layout.sensors))
        shape = tuple(self.errors(trial).shape)
        if shape[:2] != (1, 2) or shape[-1] % layout.sensors:
            raise ValueError(
                f"`errors` must map {tuple(trial.shape)} to (1, 2, k * {layout.sensors}), but gave "
                f"{shape}. Check it against `rows_per_error`."
            )
        return int(shape[-1])

    def _floats_per_row(self) -> int:
        return self._layout.window * (self._layout.sensors + 128)

    def _adapt(self, training: Training) -> None:
        """Set what comes straight from the rows, before any epoch."""

    def _begin_epoch(self) -> None:
        """Called after the user's callbacks have begun an epoch."""

    def _inspect(self, scaled: Tensor) -> dict[str, Tensor]:
        return {"errors": ops.cast(self.errors(scaled), "float32")}

    def _attribute(self, outputs: dict[str, Tensor]) -> Tensor:
        """Each sensor's part of the unsmoothed score."""
        return self._by_sensor(self.scorer(outputs["errors"]))

    def _fit_scorer(self, training: Training) -> None:
        self.scorer.adapt(training.training_errors("errors"))

    # Building.

    def _plan(self, sensors: int, rows: Rows | None) -> Layout:
        return _planning.plan(self, sensors, rows)

    def _context_of(self, layout: Layout) -> int:
        return self.rows_per_error(layout.window) + layout.baseline + layout.smoothing - 2

    def build(self, input_shape: Shape) -> None:
        if self.built:
            return
        if not hasattr(self, "_layout"):
            self._layout = self._plan(input_shape[-1], None)
        with building(self._settings.seed, self.dtype_policy), _backends.active().scope(self):
            self._threshold = add_state(self, "threshold", (), _UNFITTED)
            self._epochs_done = add_state(self, "epochs_done", ())
            self._trackers = [keras.metrics.Mean(name) for name in self._LOGGED]
            self._build_layers(self._layout)

    def _build_layers(self, layout: Layout) -> None:
        settings, shape = self._settings, (None, None, layout.sensors)
        self.scaler = Scaler(settings.scaling, settings.pulse_weight, name="scaler")
        self.scaler.build(shape)
        self.detrender = None
        if layout.baseline > 1:
            self.detrender = Detrend(layout.baseline, name="detrender")
            self.detrender.build(shape)
        self.build_network(layout.sensors)
        if width := self._error_width():
            self.scorer = GaussianScorer(settings.error_floor, settings.shrinkage, name="scorer")
            self.scorer.build((None, width))
        decay = math.exp(-_SMOOTHING_FADE / layout.smoothing)
        self.smoother = CausalSmoothing(
            layout.smoothing, decay, settings.current_weight, name="smoother"
        )

    def _build_as(self, layout: Layout) -> None:
        if not self.built:
            self._layout = layout
            self.build((None, None, layout.sensors))

    def compile(self, optimizer: Any = None, loss: Any = None, **kwargs: Any) -> None:
        """Optional: set your own optimizer, `jit_compile` or `steps_per_execution`."""
        unused = [kwargs.pop(name, None) for name in ("metrics", "weighted_metrics")]
        if loss is not None or any(unused):
            warn("A detector has its own losses, so `loss` and `metrics` are ignored.")
        with _backends.active().scope(self):
            optimizer = optimizer or keras.optimizers.Adam(self._settings.learning_rate)
            super().compile(optimizer, **kwargs)

    def _optimizers(self) -> list[keras.optimizers.Optimizer]:
        return [self.optimizer] if self.compiled and self.trainable_variables else []

    def _build_optimizers(self) -> None:
        with _backends.active().scope(self):
            for optimizer in self._optimizers():
                if not optimizer.built:
                    optimizer.build(self.trainable_variables)
                fuse(optimizer)

    def _state(self) -> list[keras.Variable]:
        of_optimizers = [v for optimizer in self._optimizers() for v in optimizer.variables]
        return [*self.variables, *self.metrics_variables, *of_optimizers]

    # The graph.

    def _scale(self, centered: Tensor) -> Tensor:
        return self.scaler._rescale(
            centered if self.detrender is None else self.detrender(centered)
        )

    def _by_sensor(self, shares: Tensor) -> Tensor:
        sensors = self._layout.sensors
        groups = math.prod(shares.shape[2:]) // sensors
        return ops.sum(ops.reshape(shares, (ops.shape(shares)[0], -1, groups, sensors)), axis=2)

    def _measure(self, centered: Tensor) -> dict[str, Tensor]:
        outputs = self._inspect(self._scale(centered))
        return {**outputs, "contributions": self.smoother(self._attribute(outputs))}

    def _reach(self, output: str) -> int:
        """The rows that one value of an output of `_measure` depends on."""
        return self.context - (0 if output == "contributions" else self._layout.smoothing - 1)

    def call(self, inputs: Tensor, training: bool = False) -> Tensor:
        # `fit` and `predict` send dicts, of rows that they have scaled or centred already.
        if isinstance(inputs, dict) and "crops" in inputs:
            losses = self.training_losses(inputs["crops"], training)
            self.add_loss(losses["loss"])
            return losses
        if isinstance(inputs, dict):
            centered = inputs["centered"]
        else:
            _inference.check_windows(self, tuple(inputs.shape))
            centered = self.scaler._center(ops.cast(inputs, "float32"))
        return ops.sum(self._measure(centered)["contributions"], axis=-1)

    def compute_output_spec(self, inputs: Tensor, training: bool = False) -> Tensor:
        if isinstance(inputs, dict):
            return super().compute_output_spec(inputs, training=training)
        return keras.KerasTensor(shortened(inputs.shape, self.context - 1)[:2], "float32")

    def compute_metrics(self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None) -> Any:
        for tracker in self._trackers:
            tracker.update_state(y_pred[tracker.name])
        return self.get_metrics_result()

    # State.

    def _not_fitted(self) -> NotFittedError:
        return NotFittedError(
            f"This {type(self).__name__} is not fitted. Call `fit` on normal rows first."
        )

    def _require_built(self) -> Layout:
        if not hasattr(self, "_layout"):
            raise self._not_fitted()
        return self._layout

    def _require_fitted(self) -> float:
        if (threshold := self.threshold) is None:
            raise self._not_fitted()
        return threshold

    @property
    def window(self) -> Any:
        """The rows that the network sees; until `fit`, what was asked for."""
        return getattr(self, "_layout", self._settings).window

    @property
    def context(self) -> int:
        """The rows that one score depends on: the row itself and those before it."""
        return self._context_of(self._require_built())

    @property
    def columns(self) -> list[Any] | None:
        """The sensors' names in the model's order, if it was fitted on named columns."""
        columns = self._require_built().columns
        return None if columns is None else list(columns)

    @property
    def epochs_trained(self) -> int:
        """The epochs behind the present weights, over all calls of `fit`."""
        return int(to_numpy(self._epochs_done)) if self.built else 0

    @property
    def threshold(self) -> float | None:
        """The score above which a row is anomalous; None before `fit`. It can be set."""
        if self._pending is not None:
            self._pending.calibrate()
        value = float(to_numpy(self._threshold)) if self.built else _UNFITTED
        return None if value == _UNFITTED else value

    @threshold.setter
    def threshold(self, value: float) -> None:
        self._require_fitted()
        self._threshold.assign(_arguments.number("threshold", value))

    @property
    def alarm_rules(self) -> AlarmRules:
        """How scores above the threshold become alarms. It can be set."""
        return self._alarm_rules

    @alarm_rules.setter
    def alarm_rules(self, rules: AlarmRules) -> None:
        if not isinstance(rules, AlarmRules):
            raise ValueError(
                f"`alarm_rules` must be a `thresholds.AlarmRules`. Received: {rules!r}"
            )
        self._alarm_rules = rules

    @property
    def _known(self) -> tuple[Names | None, int]:
        return self._layout.columns, self._layout.sensors

    def _mean(self) -> np.ndarray:
        return self.scaler._mean()

    def _center(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values - self._mean(), -1e35, 1e35).astype(np.float32)

    def _explain(self, values: np.ndarray, batch_size: int | None) -> np.ndarray:
        return self._engine.run(self, self._center(values), "contributions", batch_size)

    # Fitting.

    def _batch_size(self) -> int:
        if isinstance(self._settings.batch_size, int):
            return self._settings.batch_size
        # Shrinks as windows grow, so that memory does not; a multiple of 8 splits across devices.
        return int(np.clip(_CROP_ROWS_PER_BATCH // self.window // 8 * 8, 8, self._BATCH_SIZE))

    def _get_ready(self, rows: Rows, validation_split: float) -> None:
        layout = self._layout if self.built else self._plan(rows.sensors, rows)
        _planning.check_room(self, layout, rows, validation_split)
        self._build_as(layout)
        self._layout = dataclasses.replace(self._layout, columns=rows.columns)
        if not self.compiled:
            self.compile()
        self._build_optimizers()

    def _start_training(self, rows: Rows, **options: Any) -> Training:
        return (GradientTraining if self.trainable_weights else Training)(self, rows, **options)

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
        *,
        initial_epoch: int = 0,
        steps_per_epoch: int | None = None,
        shuffle: bool = True,
        validation_steps: int | None = None,
        validation_batch_size: int | None = None,
        validation_freq: int = 1,
    ) -> keras.callbacks.History:
        """Learn what normal rows look like, then set the threshold on held-out ones.

        A second call continues from the present weights. Arguments not listed are Keras's.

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
        _arguments.number("validation_split", validation_split, 0, 1)
        _arguments.integer("initial_epoch", initial_epoch, 0)
        _arguments.integer_or("epochs", epochs, None)
        options = {
            "batch_size": batch_size,
            "steps_per_epoch": steps_per_epoch,
            "validation_steps": validation_steps,
            "validation_batch_size": validation_batch_size,
        }
        options = {name: _arguments.integer_or(name, options[name], None) for name in options}
        if isinstance(validation_data, tuple):
            validation_data = validation_data[0]
        known = self._known if self.built else None
        batches = steps_per_epoch and steps_per_epoch * (epochs or 1)
        rows = gather_rows(x, validation_data, validation_split, known=known, most_batches=batches)
        self._get_ready(rows, validation_split)
        if not rows.held_out.any():
            warn("No rows are held out, so the threshold comes from training rows and may be low.")
        callbacks = list(keras.tree.flatten(callbacks)) if callbacks else []
        with recoverable(self):
            self._pending = training = self._start_training(rows, **options)
            if initial_epoch:
                self._epochs_done.assign(initial_epoch)
            if epochs is None:
                epochs = initial_epoch + training.default_epochs()
                callbacks += training.early_stopping()
            self._initial_epoch = None
            history = training.run_epochs(
                initial_epoch,
                epochs,
                callbacks,
                verbose,
                shuffle=shuffle,
                validation_freq=validation_freq,
            )
            training.finish()
            self._pending = None
        return history

    def _choose_threshold(
        self, score: Callable[[], np.ndarray], rule: Callable[[np.ndarray], float]
    ) -> np.ndarray:
        scores = score()
        self._threshold.assign(max(rule(scores), 0.0))
        return scores

    def calibrate(
        self,
        x: Any,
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
        self._require_fitted()
        self._choose_threshold(*_inference.calibration(self, x, labels, false_alarm_rate, beta))
        return self._require_fitted()

    # Using.

    def score(self, x: Any, history: Any = None, *, batch_size: int | None = None) -> Any:
        """One score a row; higher is more anomalous. Output mirrors input.

        Args:
            x: A DataFrame, a Series, an array, or a list of these for separate runs.
            history: The rows before `x`. Without them, the first `context - 1` rows score 0.
            batch_size: The rows scored at once. It changes speed and memory, not scores.
        """
        return _inference.score(self, x, history, batch_size)

    def detect(self, x: Any, history: Any = None, *, batch_size: int | None = None) -> Any:
        """A `Report` of scores, alarms and the sensors to blame; a list of them for a list.

        The arguments are those of `score`.
        """
        return _inference.detect(self, x, history, batch_size)

    def predict(
        self, x: Any, batch_size: int | None = None, verbose: Any = "auto", **kw: Any
    ) -> Any:
        """The values of `score`; for `(batch, time, sensors)` windows, the model's output."""
        if is_windows(x):
            centered = _inference.centered_windows(self, x)
            return super().predict({"centered": centered}, batch_size, verbose, **kw)
        scores = self.score(x, batch_size=batch_size)
        return [np.asarray(run) for run in scores] if is_list_of_runs(x) else np.asarray(scores)

    def evaluate(
        self, x: Any = None, y: ArrayLike | None = None, *, window: int = 100, **kwargs: Any
    ) -> Any:
        """With labels `y`, the dict of `metrics.evaluate`; without, the losses, as in Keras."""
        if isinstance(x, Crops):
            return super().evaluate(x, **kwargs)
        self._require_fitted()
        if (y := kwargs.pop("labels", y)) is None:
            rows = gather_rows(x, known=self._known)
            _inference.check_length(self, rows.room, "x")
            return self._evaluate_losses(rows, **kwargs)
        return _inference.grade(self, x, y, window)

    def _evaluate_losses(self, rows: Rows, batch_size: int | None = None, **kwargs: Any) -> Any:
        if not self.trainable_weights:
            scores = self._explain(rows.values, None).sum(axis=1)
            loss = float(scores[rows.ends(self.context, held_out=False) - self.context + 1].mean())
            return {"loss": loss} if kwargs.get("return_dict") else loss
        if not self.compiled:
            self.compile()
        return super().evaluate(covering_crops(self, rows, batch_size), **kwargs)

    def stream(self) -> Stream:
        """A new `Stream`, which scores rows as they arrive."""
        self._require_fitted()
        return Stream(self)

    # Saving.

    def export(
        self,
        filepath: Any,
        format: str = "tf_saved_model",
        verbose: Any = None,
        *,
        dtype: str = "float32",
    ) -> None:
        """Write a "tf_saved_model" folder or an "onnx" file that maps raw rows to scores.

        `dtype` is the input's: choose "float64" for sensors such as 1e9 ± 1.
        """
        _export.export(self, filepath, format, dtype)

    def save(self, filepath: Any, overwrite: bool = True, **kwargs: Any) -> None:
        """Write a `.keras` file. If that fails, an older file of the name stays whole."""
        write = partial(super().save, overwrite=overwrite, **kwargs)
        _storage.write_whole(write, filepath, ".keras", overwrite)

    def save_weights(self, filepath: Any, overwrite: bool = True, **kwargs: Any) -> None:
        write = partial(super().save_weights, overwrite=overwrite, **kwargs)
        if kwargs.get("max_shard_size"):
            write(filepath)
        else:
            _storage.write_whole(write, filepath, ".weights.h5", overwrite)

    def load_weights(self, filepath: Any, skip_mismatch: bool = False, **kwargs: Any) -> None:
        """Restore a checkpoint. An unbuilt model with the same arguments takes its sizes."""
        if not self.built and (notes := _storage.read_notes(filepath)):
            self._build_as(Layout.from_dict(notes["layout"]))
        self._build_optimizers()
        super().load_weights(filepath, skip_mismatch, **kwargs)

    def save_own_variables(self, store: Any) -> None:
        if self.built:
            _storage.write_own_state(self, store)

    def load_own_variables(self, store: Any) -> None:
        if self.built:
            _storage.read_own_state(self, store)

    def get_config(self) -> dict[str, Any]:
        config = {
            "format_version": _storage.FORMAT_VERSION,
            "name": self.name,
            "trainable": self.trainable,
            "dtype": self.dtype_policy.name,
            "alarm_rules": dict(vars(self.alarm_rules)),
            **vars(self._settings),
        }
        for name, parameter in inspect.signature(type(self).__init__).parameters.items():
            if name not in (*config, "self") and parameter.kind is not parameter.VAR_KEYWORD:
                value = getattr(self, name)
                config[name] = list(value) if isinstance(value, list | tuple) else value
        return config

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        config = _storage.migrated(config)
        return cls(**{**config, "alarm_rules": AlarmRules(**config["alarm_rules"])})

    def get_build_config(self) -> dict[str, Any] | None:
        return self._layout.to_dict() if self.built else None

    def build_from_config(self, config: dict[str, Any] | None) -> None:
        if config:
            self._build_as(Layout.from_dict(config))

    def compile_from_config(self, config: dict[str, Any]) -> None:
        config = keras.saving.deserialize_keras_object(config)
        # What pays depends on the back end and the device, not on the file.
        for option in ("jit_compile", "steps_per_execution"):
            config.pop(option, None)
        self.compile(**config)
        self._build_optimizers()
