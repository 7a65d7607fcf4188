"""Training a network on crops of the rows. Keras runs the steps of each epoch."""

from __future__ import annotations

import random
from collections.abc import Callable
from dataclasses import dataclass

import keras
import numpy as np

from keras_tsad._config.settings import Settings
from keras_tsad._training.crops import Cutter
from keras_tsad._training.epochs import FitOptions, Logs, Training, TrainingState
from keras_tsad._training.optimizers import average_held_back, fixed_rate, set_rate
from keras_tsad.layers._common import to_numpy

_MOST_STEPS = 200
_MOST_VALIDATION_STEPS = 8


@dataclass(frozen=True)
class Budget:
    """How long to train. An "auto" epoch has at least `fewest_steps`."""

    settings: Settings
    seed: int | None
    fewest_steps: int

    def steps(self, one_pass: int, window: int) -> int:
        if isinstance(asked := self.settings.steps_per_epoch, int):
            return asked
        if asked == "all":
            return one_pass
        return int(np.clip(one_pass // window, self.fewest_steps, _MOST_STEPS))


class _Relay(keras.callbacks.CallbackList):
    """Passes on the batches of one epoch of Keras's `fit`, and keeps that epoch's logs."""

    def __init__(
        self, training: Training, hooks: keras.callbacks.CallbackList, first_step: int
    ) -> None:
        super().__init__()
        self._training, self._hooks, self._first_step = training, hooks, first_step
        # Reading `hooks.model` in mid-epoch would make JAX copy its state back.
        self._watched = hooks.model or training.state.model
        self.logs: Logs = {}
        for event in ("begin", "end", "batch_begin", "batch_end"):
            setattr(self, f"on_test_{event}", getattr(hooks, f"on_test_{event}"))

    def on_train_batch_begin(self, batch: int, logs: dict[str, float] | None = None) -> None:
        self._hooks.on_train_batch_begin(self._first_step + batch, logs)
        self._training.weights_changed()

    def on_train_batch_end(self, batch: int, logs: dict[str, float] | None = None) -> None:
        self._hooks.on_train_batch_end(self._first_step + batch, logs)
        if getattr(self._watched, "stop_training", False):
            self._training.state.model.stop_training = True

    def on_epoch_end(self, epoch: int, logs: dict[str, float] | None = None) -> None:
        self.logs = {name: float(to_numpy(value)) for name, value in (logs or {}).items()}


class GradientTraining(Training):
    """For a network. `optimizers` gives its own, first the one that callbacks see."""

    def __init__(
        self,
        state: TrainingState,
        cutter: Cutter,
        budget: Budget,
        options: FitOptions,
        optimizers: Callable[[], list[keras.optimizers.Optimizer]],
    ) -> None:
        super().__init__(state)
        self._options = options
        self._patience = budget.settings.patience
        self._optimizers = optimizers
        self._seed = random.getrandbits(32) if budget.seed is None else budget.seed
        self.crops = cutter.for_training(
            options.batch_size,
            lambda one_pass: options.steps_per_epoch or budget.steps(one_pass, cutter.window),
        )
        self.validation = None
        if cutter.rows.held_out.any():
            size = options.validation_batch_size or options.batch_size
            steps = options.validation_steps
            self.validation = cutter.for_validation(
                size, steps or _MOST_VALIDATION_STEPS, at_once=not (size or steps)
            )
        self._held_out = None if self.validation is None else self.validation.for_keras(state.model)
        self.steps, self.budget = len(self.crops), budget.settings.max_epochs

    def early_stopping(self) -> list[keras.callbacks.Callback]:
        if self._patience is None:
            return []
        monitor = "loss" if self.validation is None else "val_loss"
        return [
            keras.callbacks.EarlyStopping(monitor, 0, self._patience, restore_best_weights=True)
        ]

    def _run_epoch(self, epoch: int, hooks: keras.callbacks.CallbackList, first_step: int) -> Logs:
        model, (first, *others) = self.state.model, self._optimizers()
        for optimizer in others:
            set_rate(optimizer, fixed_rate(first))
        if self._options.shuffle:
            self.crops.shuffle(self._seed, int(to_numpy(self.state.epochs_done)))
        relay = _Relay(self, hooks, first_step)
        model.history = getattr(model, "history", None)  # Keras's `fit` returns it.
        with average_held_back(first):
            keras.Model.fit(
                model,
                self.crops.for_keras(model),
                epochs=epoch + 1,
                initial_epoch=epoch,
                callbacks=relay,
                verbose=0,
                validation_data=self._held_out,
                validation_freq=self._options.validation_freq,
                shuffle=False,
            )
        return relay.logs

    def last_epoch_ended(self) -> None:
        if self.epochs_run:
            model = self.state.model
            model.optimizer.finalize_variable_values(model.trainable_weights)
            self.weights_changed()

    def finish(self) -> None:
        # EarlyStopping may have put back older weights.
        self.weights_changed()
        self.calibrate()
