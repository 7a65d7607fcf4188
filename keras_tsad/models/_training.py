"""One call of `fit`: preparing the rows, running the epochs, calibrating."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import keras
import numpy as np
import pandas as pd

from keras_tsad.data._crops import evenly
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
_ENOUGH_SCORER_VECTORS = 100_000
# Scaled rows are of order 1, so no healthy loss comes near this.
_DIVERGED_LOSS = 1e8


def diverged(model: Detector, evidence: str) -> DivergedError:
    return DivergedError(
        f"Training of {type(model).__name__} diverged: {evidence}. Lower the learning rate, or "
        "compile with an optimizer that clips gradients."
    )


@contextmanager
def recoverable(model: Detector) -> Iterator[None]:
    """Undo a fit that diverges, fails in its first epoch, or stops inside a JAX step."""
    if model._pending is not None:
        model._pending.calibrate()
        model._pending = None
    before = [(variable, to_numpy(variable)) for variable in model._state()]
    try:
        yield
    except BaseException as error:
        usable = _backends.active().is_usable
        worth_keeping = model._pending is not None and model._pending.epochs_run > 0
        if isinstance(error, DivergedError) or not (
            worth_keeping and all(usable(v) for v, _ in before)
        ):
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
    return to_numpy(_backends.active().run_once(model.scaler._rescale, _detrended(model, centered)))


class Progress(keras.callbacks.Callback):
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
        self._training.epochs_run += 1


class Training:
    """Fits a detector that has nothing to learn by gradient descent.

    It stays attached to the model while epochs run, so that a checkpoint or a callback's `score`
    can have the model calibrated first.
    """

    def __init__(self, model: Detector, rows: Rows, **options: Any) -> None:
        self.model, self.rows = model, rows
        self.calibrated = False
        self.epochs_run = 0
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
        """Errors to fit a Gaussian to. Overlapping windows repeat rows, so some may be skipped."""
        rows = min(int(np.sum(~self.rows.held_out)), _MOST_SCORER_ROWS)
        for chunk in self.measure(output, held_out=False, most=_MOST_SCORER_ROWS):
            per_row = math.prod(chunk.shape[1:-1])
            yield chunk[:: max(rows * per_row // _ENOUGH_SCORER_VECTORS, 1)]

    def usual_contributions(self) -> np.ndarray:
        """Each sensor's mean part of the score of held-out rows, leaving out their spikes."""
        chunks = self.measure("contributions", held_out=True, most=_MOST_SCORER_ROWS)
        return np.concatenate(list(chunks)).mean(axis=0, dtype=np.float64)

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
            [Progress(self), *callbacks],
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
