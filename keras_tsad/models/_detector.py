"""The contract that every detector keeps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import keras
import numpy as np

from keras_tsad import _arguments
from keras_tsad._fitting import settings
from keras_tsad._fitting.crops import Cutter
from keras_tsad._fitting.hold_out import HoldOut
from keras_tsad._fitting.layout import FEWEST_TRAINING_ROWS, Layout, plan
from keras_tsad._fitting.network import (
    ErrorModel,
    GaussianErrors,
    NetworkScorer,
    adapt_linear_scorers,
    by_sensor,
    combiner_for,
)
from keras_tsad._fitting.settings import CENTERING, VIEWS, Defaults
from keras_tsad._fitting.training import FitOptions, LabelledValidation
from keras_tsad._scoring import inference
from keras_tsad._scoring.fitted import Fitted
from keras_tsad._series.rows import Rows
from keras_tsad._series.running import running_mean
from keras_tsad.errors import _UnsupportedError
from keras_tsad.layers._common import Tensor, differences_of, median_of, shortened, trimmed
from keras_tsad.layers._host import in_numpy, ops, twin_of
from keras_tsad.layers._mode import PLAIN, GraphInputs, Mode, Outputs, graph_inputs
from keras_tsad.layers._pipeline import Pipeline, adapt_transforms
from keras_tsad.layers._scaler import Scaler
from keras_tsad.layers._trailing_means import Detrend
from keras_tsad.layers._transform import FitSeries, Scaling
from keras_tsad.models._fittable import Adapted
from keras_tsad.models._scorable import Scorable
from keras_tsad.thresholds import AlarmRules

_CROP_ROWS_PER_BATCH = 4096


class Detector(Scorable):
    """What all detectors share: `fit` on normal rows, then `detect` on later ones.

    As a Keras model it maps raw rows to scores, `(batch, time, sensors)` to
    `(batch, time - context + 1)`. No score depends on a later row. All that `fit` learns, from the
    scaling to the threshold, is held as weights.

    A new detector defines `build_network` and `errors`, and keeps each argument of its `__init__`
    in an attribute of the same name.

    Args:
        **kwargs: The shared arguments.

    Attributes:
        newest_error: Where `errors` gives each sensor several, the number of the one that is the
            newest row's own. `Report.expected` follows from it.
    """

    newest_error: int | None = None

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
        """Readings less predictions: `(batch, time, sensors) -> (batch, later, k * sensors)`.

        `later` is `time - rows_per_error(window) + 1`. A Gaussian is fitted to the last axis, which
        holds `k` errors for each sensor, the sensor varying fastest.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `errors`.")

    def rows_per_error(self, window: int) -> int:
        """The rows that one error depends on, its own included."""
        return window

    def training_losses(self, scaled: Tensor, training: bool = False) -> dict[str, Tensor]:
        """A batch's scalar losses, logged by their names; "loss" is minimised."""
        errors = by_sensor(ops.cast(self.errors(scaled, training), "float32"), scaled.shape[-1])
        newest = ops.expand_dims(self._newest_points(scaled), 2)
        return {"loss": self.error_loss(ops.broadcast_to(newest, ops.shape(errors)), errors)}

    def error_loss(self, readings: Tensor, errors: Tensor) -> Tensor:
        """For `training_losses`: the loss that `compile` was given, or the mean squared error."""
        self._has_error_loss = True
        if self.loss is None:
            return ops.mean(ops.square(errors))
        return ops.mean(self.loss(readings, readings - errors))

    def codes(self, scaled: Tensor) -> Tensor:
        """For `encode`: `(batch, time, sensors) -> (batch, later, units)`, as for `errors`."""
        raise _UnsupportedError(
            f"To encode rows, {type(self).__name__} must define `codes(self, scaled)`. It returns "
            "a hidden layer's outputs, for the same rows as `errors`."
        )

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

    def _newest_points(self, scaled: Tensor) -> Tensor:
        """Those that `newest_error` is about."""
        return trimmed(scaled, self.rows_per_error(self.window) - 1)

    def _with_predictions(self, scaled: Tensor, mode: Mode) -> Outputs:
        outputs = self._network_outputs(scaled, mode)
        if mode.inspecting:
            outputs["codes"] = ops.cast(self.codes(scaled), "float32")
        if self.newest_error is not None and not mode.network_only:
            errors = by_sensor(outputs["errors"], scaled.shape[-1])
            newest = ops.take(errors, self.newest_error % errors.shape[2], axis=2)
            outputs["predicted"] = self._newest_points(scaled) - newest
        return outputs

    def _as_trained(self) -> Fitted:
        return replace(super()._as_trained(), predicts=self.newest_error is not None)

    def _loss_names(self) -> Iterable[str]:
        """A user's own losses show in a trial, which also builds the layers that only they use."""
        if self.training_losses.__module__.startswith("keras_tsad."):
            return self.DEFAULTS.logged
        self._has_error_loss = False
        rows = self.rows_per_error(self.window)
        return self.training_losses(ops.zeros((2, rows, self.layout.sensors)))

    def _make_error_model(self, sensors: int) -> ErrorModel:
        """How those outputs are judged. This also builds the layers that were left unbuilt."""
        trial = ops.zeros((1, self.rows_per_error(self.window) + 1, sensors))
        shape = tuple(self.errors(trial).shape)
        if shape[:2] != (1, 2) or shape[-1] % sensors:
            raise ValueError(
                f"`errors` must map {tuple(trial.shape)} to (1, 2, k * {sensors}), but gave "
                f"{shape}. Check it against `rows_per_error`."
            )
        if shape[2:] == (sensors,):
            self.newest_error = 0
        return GaussianErrors(sensors, int(shape[-1]), self._settings)

    def _floats_per_row(self, sensors: int) -> int:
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
            self._with_predictions,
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

    def _scaled(self, rows: Rows, values: np.ndarray, *, anew: bool = False) -> FitSeries:
        """The `values` of these rows as the network sees them, after scaling `anew` if asked."""
        transforms, lead = self.pipelines[0].transforms, self.layout.baseline - 1
        if anew:
            self.scaler.adapt_origin(values[: rows.given])
            mean = self.scaler.mean()
            return adapt_transforms(transforms, FitSeries(rows, values - mean, mean))
        mean = self.scaler.mean()
        given = graph_inputs(np.pad(values - mean, [(lead, 0), (0, 0)], "edge")[None])
        with in_numpy():
            scaled = twin_of(self.pipelines[0]).transformed(given)[0][-1].values[0]
        return FitSeries(rows, scaled, mean, warm_up=lead)

    def _adapt(self, rows: Rows, options: FitOptions) -> Adapted:
        """With `adapt="each"`, all but the network is that of the last run."""
        (pipeline,), cleaned = self.pipelines, self._settings.cleaned
        parts = []
        for last in rows.by_source if options.adapt == "each" else [rows]:
            parts.append(self._scaled(last, cleaned(last), anew=bool(options.adapt)))
        scaled = np.concatenate([part.values for part in parts])
        self._adapt_network(scaled, rows)
        adapt_linear_scorers(pipeline, parts[-1])
        self.alarm_norms.learn_from_raw_rows(last, self.scaler.mean(), self.layout.detrends)
        learned = self.sampler_of(last, cleaned=True)
        validation = HoldOut(
            sampler=self.sampler_of(last),
            learned=learned,
            adapt_errors=partial(pipeline.scorers[-1].error_model.adapt, learned),
            safeguards=self._settings.safeguards,
            scaled=pipeline.combiner if pipeline.combiner.scales else None,
        )
        return Adapted([validation], cutter=partial(self._cutter, rows, scaled))

    def _cutter(self, rows: Rows, scaled: np.ndarray) -> Cutter:
        layout, batch_size = self.layout, self._settings.batch_size
        if isinstance(batch_size, str):
            # Shrinks as windows grow, so that memory does not; eights split across devices.
            fitting = _CROP_ROWS_PER_BATCH // layout.window // 8 * 8
            batch_size = int(np.clip(fitting, 8, self.DEFAULTS.largest_batch))
        targets = self.DEFAULTS.targets_per_crop
        if rows.weights is not None and targets > 1:
            # A crop is drawn by its weight, so it must stand for one row.
            targets, batch_size = 1, max(batch_size, Defaults.largest_batch)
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
            targets=targets,
            batch_size=batch_size,
            stride=self._settings.stride,
            spacing=layout.spacing * layout.thinning,
            span=self.pipelines[0].scorers[-1].span,
            of_others=lambda others: self._cutter(
                others, self._scaled(others, self._settings.cleaned(others)).values
            ),
        )

    def _mean_losses(self, rows: Rows, batch_size: int | None, **options: Any) -> Any:
        if not self.trainable_weights:
            sampler = self.sampler_of(rows)
            return float(sampler.signals(held_out=False, most=len(rows.values))[1].mean())
        if not self.compiled:
            self.compile()
        scaled = self._scaled(rows, rows.values).values
        cutter = self._cutter(replace(rows, held_out=np.ones_like(rows.held_out)), scaled)
        crops = cutter.for_validation(batch_size, None)
        return keras.Model.evaluate(self, crops.for_keras(self), **options)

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
        sample_weight: Any = None,
        initial_epoch: int = 0,
        steps_per_epoch: int | None = None,
        validation_steps: int | None = None,
        validation_batch_size: int | None = None,
        validation_freq: int = 1,
        *,
        adapt: bool | str = True,
    ) -> keras.callbacks.History:
        """Learn what normal rows look like, then set the threshold on held-out ones.

        A second call continues from the present weights. If it fails or is interrupted, the
        detector is as it was before. Arguments not listed are Keras's.

        Args:
            x: Normal rows: a DataFrame, a Series, a `(time,)` or `(time, sensors)` array, a list
                of these for separate runs, or `(batch, time, sensors)` windows. A memory-mapped
                array, a `PyDataset`, a `tf.data.Dataset` or a `DataLoader` may be of any size.
            epochs: If left out, at most `max_epochs`, with early stopping.
            validation_split: The share held out at the end of each run.
            validation_data: Normal rows to hold out instead, in any form that `x` takes. As
                `(rows, labels)`, the labelled faults are left out, and `val_vus_pr` is logged.
            sample_weight: One for each row, or a list of those for runs. Rows of weight 0 are
                left out altogether. The network sees the others in proportion to their weights.
            adapt: False keeps the scale of a fitted detector. "each" scales each run by its own
                rows, and leaves the detector adapted to the last.
        """
        if y is not None or class_weight is not None:
            raise ValueError(
                "`fit` takes normal rows only, and no `y` or `class_weight`. To choose the "
                "threshold with labels, call `calibrate(x, labels=y)` afterwards."
            )
        _arguments.integer("initial_epoch", initial_epoch, 0)
        _arguments.integer_or("epochs", epochs, None)
        options = FitOptions(
            batch_size=batch_size,
            steps_per_epoch=steps_per_epoch,
            validation_steps=validation_steps,
            validation_batch_size=validation_batch_size,
            validation_freq=validation_freq,
            shuffle=shuffle,
            adapt=adapt,
        )
        callbacks = list(keras.tree.flatten(callbacks)) if callbacks else []
        validation_weights = None
        if isinstance(validation_data, tuple):
            validation_data, labels, validation_weights = keras.utils.unpack_x_y_sample_weight(
                validation_data
            )
            if labels is not None:
                validation = LabelledValidation(validation_data, labels)
                validation_weights = validation.of_normal_rows(validation_weights)
                callbacks.insert(0, validation)
        rows = self.gather_rows(
            x,
            validation_data,
            validation_split,
            weights=sample_weight,
            validation_weights=validation_weights,
            most_batches=steps_per_epoch and steps_per_epoch * (epochs or 1),
        )
        return self._fit(rows, options, initial_epoch, epochs, callbacks, verbose)

    def adapt(self, x: Any, *, validation_split: float = 0.2, sample_weight: Any = None) -> None:
        """Take the scale, the error model, the limits and the threshold from other normal rows.

        The network stays as it is. The arguments are those of `fit`.
        """
        self.fitted()
        if self._chooses():
            raise ValueError("An AutoDetector chooses all its parts from the rows, so call `fit`.")
        rows = self.gather_rows(x, None, validation_split, weights=sample_weight)
        needed, is_one_run = self.rows_needed(self.layout), rows.age[-1] == len(rows.age) - 1
        if is_one_run and FEWEST_TRAINING_ROWS <= rows.room < 2 * needed:
            # Else most of so few rows would serve only as the context of the others.
            rows = rows.with_lead_in(needed)
        self._fit(rows, FitOptions(), 0, 0, [], 0)

    # What Keras calls.

    def call(self, inputs: Any, training: bool = False) -> Tensor | Outputs:
        # `fit` and `predict` send dicts, of rows that they have scaled or centred already.
        if isinstance(inputs, dict) and "centered" not in inputs:
            on_device = self.device_rows if "ends" in inputs else None
            crops = inputs["crops"] if on_device is None else on_device.crops(inputs["ends"])
            losses = self.training_losses(crops, training)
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
        for tracker in self._trackers.means:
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
