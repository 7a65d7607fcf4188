"""The contract that every detector keeps."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NoReturn, TypedDict, Unpack, overload

import keras
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_tsad import _arguments, _upstream
from keras_tsad._fitting import settings
from keras_tsad._fitting.crops import Cutter
from keras_tsad._fitting.hold_out import HoldOut
from keras_tsad._fitting.layout import Layout, plan
from keras_tsad._fitting.network import (
    ErrorModel,
    GaussianErrors,
    NetworkScorer,
    adapt_linear_scorers,
    combiner_for,
)
from keras_tsad._fitting.settings import CENTERING, VIEWS
from keras_tsad._fitting.training import FitOptions
from keras_tsad._messages import keras_verbosity
from keras_tsad._scoring import inference
from keras_tsad._scoring.adjustments import adjusted
from keras_tsad._scoring.fitted import Fitted
from keras_tsad._series.rows import Rows
from keras_tsad._series.running import running_mean
from keras_tsad._series.runs import Series, is_list_of_runs, is_windows
from keras_tsad.errors import _UnsupportedError
from keras_tsad.layers._common import Tensor, differences_of, median_of, shortened
from keras_tsad.layers._host import in_numpy, ops, twin_of
from keras_tsad.layers._mode import PLAIN, GraphInputs, Mode, Outputs, graph_inputs
from keras_tsad.layers._pipeline import Pipeline, adapt_transforms
from keras_tsad.layers._scaler import Scaler
from keras_tsad.layers._trailing_means import Detrend
from keras_tsad.layers._transform import FitSeries, Scaling
from keras_tsad.models._fittable import Adapted
from keras_tsad.models._saveable import Saveable
from keras_tsad.report import Report
from keras_tsad.streaming import Stream
from keras_tsad.thresholds import AlarmRules

_CROP_ROWS_PER_BATCH = 4096


class _Options(TypedDict, total=False):
    batch_size: int | None
    hindsight: bool
    verbose: int | str


class Detector(Saveable):
    """What all detectors share: `fit` on normal rows, then `detect` on later ones.

    As a Keras model it maps raw rows to scores, `(batch, time, sensors)` to
    `(batch, time - context + 1)`. No score depends on a later row. All that `fit` learns, from the
    scaling to the threshold, is held as weights.

    A new detector defines `build_network` and `errors`, and keeps each argument of its `__init__`
    in an attribute of the same name.

    Args:
        **kwargs: The shared arguments.
    """

    def __init__(self, *, alarm_rules: AlarmRules | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if alarm_rules is not None:
            self.alarm_rules = alarm_rules

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.__doc__ = settings.documented(cls.__doc__)

    # What a new detector defines.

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

    # What built-in detectors also decide.

    def _choose_window(self, period: int | None, longest: int) -> int:
        """The "auto" window. The rows leave room for `longest`."""
        return max(min(self.DEFAULTS.window_for(period), longest), 2)

    def _refined(self, layout: Layout) -> Layout:
        """The planned layout, with what only this kind of detector puts in it."""
        return layout

    @property
    def _centers(self) -> bool:
        """Whether the network is to take each window's level out."""
        return CENTERING in (self._layout or self._settings).parts

    def _adapt_network(self, scaled: np.ndarray, rows: Rows) -> None:
        """Set the weights that come straight from the rows, before any epoch."""

    def _network_outputs(self, scaled: Tensor, mode: Mode = PLAIN) -> Outputs:
        """What scoring needs of the network; when inspecting, all that users may ask for."""
        return {"errors": ops.cast(self.errors(scaled), "float32")}

    def _make_error_model(self, sensors: int) -> ErrorModel:
        """How those outputs are judged. This also builds the layers that were left unbuilt."""
        trial = ops.zeros((1, self.rows_per_error(self.window) + 1, sensors))
        shape = tuple(self.errors(trial).shape)
        if shape[:2] != (1, 2) or shape[-1] % sensors:
            raise ValueError(
                f"`errors` must map {tuple(trial.shape)} to (1, 2, k * {sensors}), but gave "
                f"{shape}. Check it against `rows_per_error`."
            )
        return GaussianErrors(sensors, int(shape[-1]), self._settings)

    def _floats_per_row(self, sensors: int) -> int:
        """About the memory that scoring one row takes."""
        return self.window * (sensors + 128)

    # The pipeline around the network.

    def plan_layout(self, sensors: int, rows: Rows | None) -> Layout:
        return self._refined(
            plan(self._settings, sensors, rows, self._choose_window, self.rows_per_error)
        )

    def _pool(self, layout: Layout) -> int:
        """The rows that are averaged into each point of the network's window."""
        return layout.spacing if self.DEFAULTS.pools_rows else 1

    def _reach(self, layout: Layout) -> int:
        """In rows, where the network counts points."""
        return self._pool(layout) + (self.rows_per_error(layout.window) - 1) * layout.spacing

    def _training_reach(self, layout: Layout) -> int:
        return self._reach(layout) * layout.thinning + layout.baseline - 1

    def rows_needed(self, layout: Layout) -> int:
        context = self._reach(layout) + layout.baseline + layout.smoothing - 2
        return max(context, self._training_reach(layout))

    def _build_pipelines(self, layout: Layout) -> list[Pipeline]:
        """`[detrender ->] scaler -> the network -> its error model -> smoothing`."""
        settings, shape = self._settings, (None, None, layout.sensors)
        self.scaler = Scaler(settings.scaling, settings.pulse_weight, name="scaler")
        self.scaler.build(shape)
        self.detrender: Detrend | None = None
        if layout.baseline > 1:
            self.detrender = Detrend(layout.baseline, name="detrender")
            self.detrender.build(shape)
        self.build_network(layout.sensors)
        error_model = self._make_error_model(layout.sensors)
        for name, layer in error_model.layers.items():
            setattr(self, name, layer)
        network = NetworkScorer(
            self._network_outputs,
            error_model,
            context=self._reach(layout),
            spacing=layout.spacing,
            pool=self._pool(layout),
            separate=VIEWS in layout.parts,
        )
        combiner = combiner_for(network, layout, settings)
        return [
            Pipeline([Scaling(self.scaler, self.detrender)], combiner.formula.scorers, combiner)
        ]

    def _adapt(self, rows: Rows, options: FitOptions) -> Adapted:
        values, (pipeline,) = self._settings.cleaned(rows), self.pipelines
        self.scaler.adapt_origin(values[: rows.given])
        mean, learned = self.scaler.mean(), self.sampler_of(rows, cleaned=True)
        series = adapt_transforms(pipeline.transforms, FitSeries(rows, values - mean, mean))
        self._adapt_network(series.values, rows)
        adapt_linear_scorers(pipeline, series)
        self.alarm_norms.learn_from_raw_rows(rows, mean, self.layout.detrends)
        validation = HoldOut(
            sampler=self.sampler_of(rows),
            learned=learned,
            adapt_errors=partial(pipeline.scorers[-1].error_model.adapt, learned),
            safeguards=self._settings.safeguards,
            scaled=pipeline.combiner if pipeline.combiner.scales else None,
        )
        return Adapted([validation], cutter=partial(self._cutter, rows, series.values))

    def _cutter(self, rows: Rows, scaled: np.ndarray) -> Cutter:
        layout, batch_size = self.layout, self._settings.batch_size
        if isinstance(batch_size, str):
            # Shrinks as windows grow, so that memory does not; eights split across devices.
            fitting = _CROP_ROWS_PER_BATCH // layout.window // 8 * 8
            batch_size = int(np.clip(fitting, 8, self.DEFAULTS.largest_batch))
        if layout.thinning > 1:
            padded = np.pad(scaled, [(layout.thinning - 1, 0), (0, 0)], "edge")
            with in_numpy():
                scaled = median_of([padded[n:][: len(scaled)] for n in range(layout.thinning)])
        elif self.DEFAULTS.pools_rows:
            scaled = running_mean(scaled, layout.spacing)
        return Cutter(
            rows,
            scaled,
            window=layout.window,
            length=self.rows_per_error(layout.window),
            reach=self._training_reach(layout),
            targets=self.DEFAULTS.targets_per_crop,
            batch_size=batch_size,
            stride=self._settings.stride,
            spacing=layout.spacing * layout.thinning,
        )

    def _mean_losses(self, rows: Rows, batch_size: int | None, **options: Any) -> Any:
        if not self.trainable_weights:
            sampler = self.sampler_of(rows)
            loss = float(sampler.signals(held_out=False, most=len(rows.values))[1].mean())
            return {"loss": loss} if options.get("return_dict") else loss
        if not self.compiled:
            self.compile()
        lead = [(self.layout.baseline - 1, 0), (0, 0)]
        given = graph_inputs(np.pad(rows.values - self.scaler.mean(), lead, "edge")[None])
        with in_numpy():
            scaled = twin_of(self.pipelines[0]).transformed(given)[0][-1].values[0]
        cutter = self._cutter(replace(rows, held_out=np.ones_like(rows.held_out)), scaled)
        crops = cutter.for_validation(batch_size, None)
        return super().evaluate(crops.for_keras(self), **options)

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
        rows = self.gather_rows(x, validation_data, validation_split, most_batches=batches)
        callbacks = list(keras.tree.flatten(callbacks)) if callbacks else []
        return self._fit(rows, options, initial_epoch, epochs, callbacks, verbose)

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
            self.fitted(),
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
            self.fitted(),
            x,
            history,
            batch_size=batch_size,
            hindsight=hindsight,
            verbose=verbose,
        )
        return list(map(Report, found)) if is_list_of_runs(x) else Report(found[0])

    def stream(self) -> Stream:
        """A new `Stream`, which scores rows as they arrive."""

        @lru_cache(maxsize=1)
        def at(revision: object) -> Fitted:
            """Reading all the weights takes longer than scoring a row."""
            trained = replace(self._as_trained(), engine=self.engine.for_a_stream())
            return adjusted(trained, self.adjustments)

        return Stream(lambda: self.fitted() if self._training else at(self._revision))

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
            inputs = inference.window_inputs(self.fitted(), x)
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
        fitted = self.fitted()
        if y is not None:
            return inference.grade(fitted, x, y, window, batch_size)
        rows = self.gather_rows(x)
        inference.check_length(fitted, rows.room, "x")
        return self._mean_losses(rows, batch_size, **options)

    # What Keras calls.

    def call(self, inputs: Any, training: bool = False) -> Tensor | Outputs:
        # `fit` and `predict` send dicts, of rows that they have scaled or centred already.
        if isinstance(inputs, dict) and "crops" in inputs:
            losses = self.training_losses(inputs["crops"], training)
            self.add_loss(losses["loss"])
            return losses
        if isinstance(inputs, dict):
            given = GraphInputs(**inputs)
        else:
            rows, clock = inputs if isinstance(inputs, list | tuple) else (inputs, None)
            inference.check_windows(tuple(rows.shape), self.layout.sensors, self.context)
            if clock is None and self.layout.needs_time:
                self._warn_of_missing_time()
            centered = self._as_in_training(self.scaler.center(ops.cast(rows, "float32")))
            given = GraphInputs(centered, differences_of(centered), clock)
        mode = Mode(timed=given.clock is not None, muted=self._muted_columns())
        outputs = self.engine.measure(given, mode)
        return ops.sum(outputs["contributions"], axis=-1)

    def compute_output_spec(self, inputs: Any, training: bool = False) -> Tensor:
        if isinstance(inputs, dict):
            return super().compute_output_spec(inputs, training=training)
        return keras.KerasTensor(
            shortened(keras.tree.flatten(inputs)[0].shape, self.context - 1)[:2], "float32"
        )

    def compute_metrics(self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None) -> Any:
        for tracker in self._trackers:
            tracker.update_state(y_pred[tracker.name])
        return self.get_metrics_result()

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
