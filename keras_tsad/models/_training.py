"""One call of `fit`: preparing the rows, running the epochs, calibrating."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import keras
import numpy as np
import pandas as pd

from keras_tsad.data._crops import Crops, evenly
from keras_tsad.data._rows import Rows
from keras_tsad.errors import DivergedError
from keras_tsad.layers._common import to_numpy
from keras_tsad.models import _backends
from keras_tsad.thresholds import false_alarm_threshold

if TYPE_CHECKING:
    from keras_tsad.models._detector import Detector

_SAMPLE_BLOCK = 512
_MOST_CALIBRATION_ROWS = 200_000
_MOST_SCORER_ROWS = 32_768
_LOWEST_LEVEL = 1e-2
_MOST_STEPS = 200
_MOST_VALIDATION_STEPS = 8
# Scaled rows are of order 1, so no healthy loss comes near this.
_DIVERGED_LOSS = 1e8


def diverged(model: Detector, evidence: str) -> DivergedError:
    return DivergedError(
        f"Training of {type(model).__name__} diverged: {evidence}. Lower the learning rate, or "
        "compile with an optimizer that clips gradients."
    )


@contextmanager
def recoverable(model: Detector) -> Iterator[None]:
    """Undo a fit that diverges, or that is interrupted while a step holds the variables."""
    before = [(variable, to_numpy(variable).copy()) for variable in model._state()]
    try:
        yield
    except BaseException as error:
        usable = _backends.active().is_usable
        if isinstance(error, DivergedError) or not all(usable(v) for v, _ in before):
            model._pending = None
            for variable, value in before:
                variable.assign(value)
        raise


def _detrended(model: Detector, centered: np.ndarray) -> np.ndarray:
    if model.detrender is None:
        return centered
    wandering, result = to_numpy(model.detrender.wandering) > 0, centered.copy()
    frame = pd.DataFrame(centered[:, wandering])
    result[:, wandering] -= frame.rolling(model.detrender.length, min_periods=1).mean().to_numpy()
    return result


def scaled_rows(model: Detector, centered: np.ndarray) -> np.ndarray:
    """Every row as the network sees it, computed once and not for each crop."""
    tensor = keras.ops.convert_to_tensor(_detrended(model, centered))
    return keras.ops.convert_to_numpy(model.scaler._rescale(tensor))


class _Progress(keras.callbacks.Callback):
    """Goes before the user's callbacks, so that what they save is current and sound."""

    def __init__(self, training: Training) -> None:
        super().__init__()
        self._training = training

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        self._training.calibrated = False

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        model = self._training.model
        if not abs(logs["loss"]) < _DIVERGED_LOSS or not math.isfinite(logs.get("val_loss", 0)):
            raise diverged(model, f"the loss was {logs['loss']:g} in epoch {epoch + 1}")
        model._epochs_done.assign_add(1)


class Training:
    """Fits a detector that has nothing to learn by gradient descent.

    It stays attached to the model while epochs run, so that a checkpoint or a callback's `score`
    can have the model calibrated first.
    """

    def __init__(self, model: Detector, rows: Rows, **options: Any) -> None:
        self.model, self.rows = model, rows
        self.calibrated = False
        self.held_out = bool(rows.held_out.any())
        self.held_out_scores = np.empty(0)
        self._logs: dict[str, float] = {}
        self._prepare(**options)

    def _prepare(self, **options: Any) -> None:
        model, rows = self.model, self.rows
        values = rows.despiked if model._settings.despike else rows.values
        model.scaler._adapt_origin(values[: rows.given])
        self.centered = model._center(values)
        usable = values[: rows.given] - model._mean()
        if model.detrender is not None:
            model.detrender.wandering.assign(rows.wandering.astype(np.float32))
            settled = rows.age[: rows.given] >= model.detrender.length - 1
            usable = _detrended(model, usable)[settled]
        model.scaler._adapt_scale(usable)
        model._adapt(self)

    @cached_property
    def scaled(self) -> np.ndarray:
        return scaled_rows(self.model, self.centered)

    def measure(
        self, output: str, *, held_out: bool, most: int, centered: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """An output of the model at the training or held-out rows, at about `most` of them."""
        model = self.model
        centered = self.centered if centered is None else centered
        reach = model._reach(output)
        ends = self.rows.ends(reach, held_out=held_out and self.held_out)
        if len(ends) > most:
            blocks = evenly(np.arange(math.ceil(len(ends) / _SAMPLE_BLOCK)), most // _SAMPLE_BLOCK)
            ends = ends[np.isin(np.arange(len(ends)) // _SAMPLE_BLOCK, blocks)]
        for group in np.split(ends, np.flatnonzero(np.diff(ends) > _SAMPLE_BLOCK) + 1):
            wanted = np.zeros(group[-1] - group[0] + 1, bool)
            wanted[group - group[0]] = True
            for chunk in model._engine.chunks(
                model, centered[group[0] - reach + 1 : group[-1] + 1], output
            ):
                if not np.isfinite(chunk).all():
                    raise diverged(model, "its outputs are no longer finite")
                yield chunk[wanted[: len(chunk)]]
                wanted = wanted[len(chunk) :]

    def training_errors(self, output: str) -> Iterator[np.ndarray]:
        return self.measure(output, held_out=False, most=_MOST_SCORER_ROWS)

    def held_out_level(self) -> float:
        """The usual score of rows that the model was not trained on, leaving out their spikes."""
        scores = self.held_out_scores
        if self.model._settings.despike and (self.rows.despiked != self.rows.values).any():
            scores = self.scores(held_out=True, most=_MOST_CALIBRATION_ROWS)
        return float(scores.mean()) + _LOWEST_LEVEL

    def scores(
        self, *, held_out: bool, most: int, centered: np.ndarray | None = None
    ) -> np.ndarray:
        chunks = self.measure("contributions", held_out=held_out, most=most, centered=centered)
        return np.concatenate([chunk.sum(axis=1) for chunk in chunks])

    def calibrate(self) -> None:
        """Fit the error distribution, then the threshold, unless that is already done."""
        if self.calibrated:
            return
        model = self.model
        model._fit_scorer(self)
        # With their spikes: what happens in normal operation must not raise alarms.
        as_given = model._center(self.rows.values)
        score = partial(self.scores, held_out=True, most=_MOST_CALIBRATION_ROWS, centered=as_given)
        rule = partial(false_alarm_threshold, false_alarm_rate=model._settings.false_alarm_rate)
        self.held_out_scores = model._choose_threshold(score, rule)
        self.calibrated = True

    def finish(self) -> None:
        self.calibrate()

    def default_epochs(self) -> int:
        return 1

    def early_stopping(self) -> list[keras.callbacks.Callback]:
        return []

    def run_epoch(self, epoch: int) -> dict[str, float]:
        if not self._logs:
            self.calibrate()
            self._logs["loss"] = float(self.scores(held_out=False, most=1024).mean())
            if self.held_out:
                self._logs["val_loss"] = float(self.held_out_scores.mean())
        self.calibrated = True
        return dict(self._logs)

    def run_epochs(
        self, initial_epoch: int, epochs: int, callbacks: list[Any], verbose: Any, **options: Any
    ) -> keras.callbacks.History:
        """Keras's loop, with one step an epoch."""
        model = self.model
        hooks = keras.callbacks.CallbackList(
            [_Progress(self), *callbacks],
            add_history=True,
            add_progbar=verbose != 0,
            model=model,
            verbose=verbose,
            epochs=epochs,
            steps=1,
        )
        model.stop_training, logs = False, {}
        hooks.on_train_begin()
        # BackupAndRestore leaves the epoch to resume from here.
        for epoch in range(model._initial_epoch or initial_epoch, epochs):
            hooks.on_epoch_begin(epoch)
            hooks.on_train_batch_begin(0)
            logs = self.run_epoch(epoch)
            hooks.on_train_batch_end(0, {"loss": logs["loss"]})
            hooks.on_epoch_end(epoch, logs)
            if model.stop_training:
                break
        hooks.on_train_end(logs)
        return model.history


def crops_of(
    model: Detector,
    rows: Rows,
    scaled: np.ndarray,
    *,
    held_out: bool,
    batch_size: int | None,
    steps: Callable[[int, int], int],
) -> Crops:
    """Crops whose targets are all training rows, or all held-out ones.

    `steps` gives the number of batches from the numbers of crops and of crops in a batch.
    """
    reach = model._reach("errors")
    ends = rows.ends(reach, held_out=held_out)
    longest = np.diff(np.flatnonzero(np.diff(ends, prepend=-2, append=-2) != 1)).max()
    longest = min(longest, rows.age[ends].max() - reach + 2)
    targets = int(min(model._TARGETS_PER_CROP, max(longest // 2, 1)))
    ends = ends[np.isin(ends - targets + 1, ends) & (rows.age[ends] >= reach + targets - 2)]
    batch_size = batch_size or model._batch_size()
    if held_out:
        ends = ends[::targets]
        ends = evenly(ends, steps(len(ends), batch_size) * batch_size)
    else:
        ends = ends[(rows.age[ends] - reach - targets + 2) % model._settings.stride == 0]
    length = model.rows_per_error(model.window) + targets - 1
    return Crops(scaled, ends, length, batch_size, steps(len(ends), batch_size))


class GradientTraining(Training):
    """Fits a network with Keras's own `fit`."""

    def _prepare(
        self, batch_size: int | None = None, steps_per_epoch: int | None = None, **options: Any
    ) -> None:
        super()._prepare()
        model = self.model
        cut = partial(crops_of, model, self.rows, self.scaled)
        steps = partial(self._steps, steps_per_epoch or model._settings.steps_per_epoch)
        self._crops = cut(held_out=False, batch_size=batch_size, steps=steps)
        self._validation = None
        if self.held_out:
            most = options.get("validation_steps") or _MOST_VALIDATION_STEPS
            self._validation = cut(
                held_out=True,
                batch_size=options.get("validation_batch_size") or batch_size,
                steps=lambda crops, batch: min(math.ceil(crops / batch), most),
            )
        seed = model._settings.seed
        self._seed = random.getrandbits(32) if seed is None else seed

    def _steps(self, wanted: int | str, crops: int, batch_size: int) -> int:
        if isinstance(wanted, int):
            return wanted
        one_pass = math.ceil(crops / batch_size / self.model._TARGETS_PER_CROP)
        if wanted == "all":
            return one_pass
        return int(np.clip(one_pass // self.model._layout.window, self.model._STEPS, _MOST_STEPS))

    def finish(self) -> None:
        # EarlyStopping may have put back older weights.
        self.calibrated = False
        self.calibrate()

    def default_epochs(self) -> int:
        return self.model._settings.max_epochs

    def early_stopping(self) -> list[keras.callbacks.Callback]:
        patience = self.model._settings.patience
        if patience is None:
            return []
        monitor = "val_loss" if self.held_out else "loss"
        return [keras.callbacks.EarlyStopping(monitor, 0, patience, restore_best_weights=True)]

    def run_epoch(self, epoch: int) -> dict[str, float]:
        history = self.run_epochs(epoch, epoch + 1, [], 0)
        return {name: values[0] for name, values in history.history.items()}

    def run_epochs(
        self, initial_epoch: int, epochs: int, callbacks: list[Any], verbose: Any, **options: Any
    ) -> keras.callbacks.History:
        def begin_epoch(epoch: int, logs: Any) -> None:
            self.model._begin_epoch()
            if options.get("shuffle", True):
                self._crops.shuffle(self._seed, self.model.epochs_trained)

        last = keras.callbacks.LambdaCallback(on_epoch_begin=begin_epoch)
        return keras.Model.fit(
            self.model,
            self._crops,
            epochs=epochs,
            initial_epoch=initial_epoch,
            callbacks=[_Progress(self), *callbacks, last],
            verbose=verbose,
            validation_data=self._validation,
            validation_freq=options.get("validation_freq", 1),
            shuffle=False,
        )
