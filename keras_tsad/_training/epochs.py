"""The epoch loop, and the state of one call of `fit`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import keras

from keras_tsad import _arguments, _upstream
from keras_tsad._terminal import keras_verbosity
from keras_tsad._training.sampling import diverged

Logs = dict[str, float]
# Scaled rows are of order 1, so no healthy loss comes near this.
_DIVERGED_LOSS = 1e8


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit` that shape an epoch."""

    batch_size: int | None = None
    steps_per_epoch: int | None = None
    validation_steps: int | None = None
    validation_batch_size: int | None = None
    validation_freq: int = 1
    shuffle: bool = True

    def __post_init__(self) -> None:
        for name in ("batch_size", "steps_per_epoch", "validation_steps", "validation_batch_size"):
            object.__setattr__(self, name, _arguments.integer_or(name, getattr(self, name), None))


@dataclass(frozen=True)
class TrainingState:
    """What is being fitted.

    Attributes:
        model: What callbacks see.
        epochs_done: The weight that counts its epochs.
        calibrate: Fits all that follows from the network.
    """

    model: keras.Model
    epochs_done: keras.Variable
    calibrate: Callable[[], None]


class Training(ABC):
    """One call of `fit`. Calibration is put off until something saves or scores.

    Attributes:
        steps: The batches in an epoch.
        budget: The epochs of a fit that is not told how many to run.
        outer: The training of the ensemble that this one is part of.
    """

    steps = 1
    budget = 1

    def __init__(self, state: TrainingState) -> None:
        self.state = state
        self.calibrated = False
        self.epochs_run = 0
        self.outer: Training | None = None

    def calibrate(self) -> None:
        if not self.calibrated:
            self.state.calibrate()
            self.calibrated = True

    def weights_changed(self) -> None:
        self.calibrated = False
        if self.outer is not None:
            self.outer.weights_changed()

    def epoch(self, epoch: int, hooks: keras.callbacks.CallbackList, first_step: int = 0) -> Logs:
        """Run and count an epoch, before callbacks hear of it: what they save must be sound."""
        logs = self._run_epoch(epoch, hooks, first_step)
        if not abs(logs["loss"]) < _DIVERGED_LOSS or not math.isfinite(logs.get("val_loss", 0)):
            evidence = f"the loss was {logs['loss']:g} in epoch {epoch + 1}"
            raise diverged(type(self.state.model).__name__, evidence)
        self.state.epochs_done.assign_add(1)
        self.epochs_run += 1
        return logs

    @abstractmethod
    def _run_epoch(self, epoch: int, hooks: keras.callbacks.CallbackList, first_step: int) -> Logs:
        """Tell `hooks` of each batch, numbered from `first_step`."""

    def early_stopping(self) -> list[keras.callbacks.Callback]:
        """The callbacks of a fit that runs on its own budget."""
        return []

    def for_members(
        self, callbacks: list[keras.callbacks.Callback]
    ) -> dict[keras.Model, list[keras.callbacks.Callback]]:
        """Copies of those callbacks that must also act on other models than the state."""
        return {}

    def last_epoch_ended(self) -> None:  # noqa: B027
        """Settle the weights, before callbacks hear that training has ended."""

    def finish(self) -> None:
        self.calibrate()


class NoTraining(Training):
    """For a detector with nothing to learn by gradient descent. Its losses are mean scores."""

    def __init__(self, state: TrainingState, mean_scores: Callable[[], Logs]) -> None:
        super().__init__(state)
        self._mean_scores = mean_scores
        self._logs: Logs = {}

    def _run_epoch(self, epoch: int, hooks: keras.callbacks.CallbackList, first_step: int) -> Logs:
        hooks.on_train_batch_begin(first_step)
        if not self._logs:
            self.calibrate()
            self._logs = self._mean_scores()
        hooks.on_train_batch_end(first_step, {"loss": self._logs["loss"]})
        return dict(self._logs)


def run_epochs(
    training: Training,
    initial_epoch: int,
    epochs: int,
    callbacks: list[keras.callbacks.Callback],
    verbose: int | str,
) -> keras.callbacks.History:
    """Call the callbacks as Keras's `fit` does."""
    model, bound = training.state.model, training.for_members(callbacks)
    hooks = keras.callbacks.CallbackList(
        [*(callback for own in bound.values() for callback in own), *callbacks],
        add_history=True,
        add_progbar=verbose != 0,
        model=model,
        verbose=keras_verbosity(verbose),
        epochs=epochs,
        steps=training.steps,
    )
    for member, own in bound.items():
        for callback in own:
            callback.set_model(member)
    model.stop_training, logs = False, {}
    _upstream.take_resumed_epoch(model)
    hooks.on_train_begin()
    for epoch in range(_upstream.take_resumed_epoch(model) or initial_epoch, epochs):
        hooks.on_epoch_begin(epoch)
        logs = training.epoch(epoch, hooks)
        hooks.on_epoch_end(epoch, logs)
        if model.stop_training:
            break
    training.last_epoch_ended()
    hooks.on_train_end(logs)
    training.finish()
    return model.history
