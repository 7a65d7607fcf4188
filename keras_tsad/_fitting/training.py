"""The epochs of a fit: of one network, of several side by side, or of none."""

from __future__ import annotations

import copy
import math
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import repeat
from statistics import fmean
from typing import Any, TypeAlias

import keras
import numpy as np

from keras_tsad import _arguments, _upstream
from keras_tsad._fitting.crops import Crops, Cutter, DeviceRows
from keras_tsad._fitting.hold_out import diverged
from keras_tsad._fitting.settings import Settings
from keras_tsad._messages import keras_verbosity, silenced
from keras_tsad._scoring import inference
from keras_tsad._scoring.backends import STEPS_PER_EXECUTION, backend
from keras_tsad._scoring.engine import GPU_FACTOR
from keras_tsad._series.runs import as_runs, is_list_of_runs
from keras_tsad.layers._common import to_numpy
from keras_tsad.metrics import vus_pr

Optimizer: TypeAlias = keras.optimizers.Optimizer

Logs = dict[str, float]
Hooks: TypeAlias = keras.callbacks.CallbackList
# Scaled rows are of order 1, and a loss of 1e8 can still come back down.
_DIVERGED_LOSS = 1e12

# These two bound the time of an "auto" epoch, however long the series.
_MOST_STEPS = 200
_MOST_VALIDATION_STEPS = 8
# Fewer rows cannot fill a GPU. They stay on the host, so a fleet's models share a compiled step.
_FEWEST_DEVICE_ROWS = 8192


def cloned(optimizer: Optimizer) -> Optimizer:
    """A new optimizer with the same settings."""
    return type(optimizer).from_config(_upstream.optimizer_config(optimizer))


def fixed_rate(optimizer: Optimizer) -> float | None:
    """The learning rate; None for a schedule, which no callback can change."""
    rate = optimizer.learning_rate
    return float(to_numpy(rate)) if isinstance(rate, keras.Variable) else None


def set_rate(optimizer: Optimizer, rate: float | None) -> None:
    if rate is not None and fixed_rate(optimizer) is not None:
        optimizer.learning_rate = rate


@contextmanager
def average_held_back(optimizer: Optimizer) -> Iterator[None]:
    """Keras swaps in the weights' moving average whenever `fit` returns, here each epoch."""
    optimizer.finalize_variable_values = lambda var_list: None
    try:
        yield
    finally:
        del optimizer.finalize_variable_values


class Trackers:
    """The means of the named losses. Held in here, they are no part of a saved file."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self.means = [keras.metrics.Mean(name) for name in names if name != "loss"]


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit` that shape the scale and an epoch."""

    batch_size: int | None = None
    steps_per_epoch: int | None = None
    validation_steps: int | None = None
    validation_batch_size: int | None = None
    validation_freq: int = 1
    shuffle: bool = True
    adapt: bool | str = True

    def __post_init__(self) -> None:
        _arguments.choice("adapt", self.adapt, [True, False, "each"])
        for name in ("batch_size", "steps_per_epoch", "validation_steps", "validation_batch_size"):
            object.__setattr__(self, name, _arguments.integer_or(name, getattr(self, name), None))


@dataclass(eq=False)
class Training:
    """One call of `fit`. Calibration is put off until something saves or scores.

    By itself it is for a detector with nothing to learn by gradient descent.

    Attributes:
        model: What callbacks see.
        epochs_done: The weight that counts its epochs.
        fit_the_rest: Fits all that follows from the network.
        mean_scores: Gives the losses of such a detector.
        steps: The batches in an epoch.
        budget: The epochs of a fit that is not told how many to run.
        outer: The training of the ensemble that this one is part of.
    """

    model: keras.Model
    epochs_done: keras.Variable
    fit_the_rest: Callable[[], None]
    mean_scores: Callable[[], Logs]
    steps = budget = 1
    epochs_run = 0
    calibrated = False
    outer: Training | None = field(default=None, init=False)

    def calibrate(self) -> None:
        if not self.calibrated:
            self.fit_the_rest()
            self.calibrated = True

    def weights_changed(self) -> None:
        self.calibrated = False
        if self.outer is not None:
            self.outer.weights_changed()

    def epoch(self, epoch: int, hooks: Hooks, first_step: int = 0) -> Logs:
        """Run and count an epoch, before callbacks hear of it: what they save must be sound."""
        logs = self._run_epoch(epoch, hooks, first_step)
        if not abs(logs["loss"]) < _DIVERGED_LOSS or not math.isfinite(logs.get("val_loss", 0)):
            evidence = f"the loss was {logs['loss']:g} in epoch {epoch + 1}"
            raise diverged(self.model, evidence)
        self.epochs_done.assign_add(1)
        self.epochs_run += 1
        return logs

    @cached_property
    def _constant_logs(self) -> Logs:
        self.calibrate()
        return self.mean_scores()

    def _run_epoch(self, epoch: int, hooks: Hooks, first_step: int) -> Logs:
        """Tell `hooks` of each batch, numbered from `first_step`. An ensemble may give none."""
        if hooks is not None:
            hooks.on_train_batch_begin(first_step)
            hooks.on_train_batch_end(first_step, {"loss": self._constant_logs["loss"]})
        return dict(self._constant_logs)

    def early_stopping(self) -> list[keras.callbacks.Callback]:
        """The callbacks of a fit that runs on its own budget."""
        return []

    def for_members(
        self, callbacks: list[keras.callbacks.Callback]
    ) -> dict[keras.Model, list[keras.callbacks.Callback]]:
        """Copies of those callbacks that must also act on other models than its own."""
        return {}

    def last_epoch_ended(self) -> None:
        """Settle the weights, before callbacks hear that training has ended."""

    def finish(self) -> None:
        self.calibrate()


def run_epochs(
    training: Training,
    initial_epoch: int,
    epochs: int,
    callbacks: list[keras.callbacks.Callback],
    verbose: int | str,
) -> keras.callbacks.History:
    """Call the callbacks as Keras's `fit` does."""
    model, bound = training.model, training.for_members(callbacks)
    epochs = min(epochs, keras.config.max_epochs() or epochs)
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


class LabelledValidation(keras.callbacks.Callback):
    """Adds `val_vus_pr` to the logs of each epoch that has a `val_loss`."""

    def __init__(self, x: Any, labels: Any) -> None:
        super().__init__()
        self._x, self._labels = x, inference.labels_by_run(as_runs(x, "validation_data"), labels)

    def of_normal_rows(self, weights: Any) -> Any:
        """The weights that were given, if any, with 0 on the faults."""
        given = weights if is_list_of_runs(self._x) and weights is not None else repeat(weights)
        found = [
            np.where(faults, 0, 1 if own is None else own)
            for faults, own in zip(self._labels, given, strict=False)
        ]
        return found if is_list_of_runs(self._x) else found[0]

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if "val_loss" in logs and (labels := np.concatenate(self._labels)).any():
            with silenced():  # The fit has said what is odd in these rows.
                scores = keras.tree.flatten(self.model.predict(self._x, verbose=0))
            logs["val_vus_pr"] = vus_pr(labels, np.concatenate(scores))


class _Relay(keras.callbacks.CallbackList):
    """Passes on the batches of one epoch of Keras's `fit`, and keeps that epoch's logs."""

    def __init__(self, training: Training, hooks: Hooks, first_step: int) -> None:
        super().__init__()
        self._training, self._hooks, self._first_step = training, hooks, first_step
        # Reading `hooks.model` in mid-epoch would make JAX copy its state back.
        self._watched = hooks.model or training.model
        self.logs: Logs = {}
        for event in ("begin", "end", "batch_begin", "batch_end"):
            setattr(self, f"on_test_{event}", getattr(hooks, f"on_test_{event}"))

    def on_train_batch_begin(self, batch: int, logs: dict[str, float] | None = None) -> None:
        self._hooks.on_train_batch_begin(self._first_step + batch, logs)
        self._training.weights_changed()

    def on_train_batch_end(self, batch: int, logs: dict[str, float] | None = None) -> None:
        self._hooks.on_train_batch_end(self._first_step + batch, logs)
        if getattr(self._watched, "stop_training", False):
            self._training.model.stop_training = True

    def on_epoch_end(self, epoch: int, logs: dict[str, float] | None = None) -> None:
        self.logs = {name: float(to_numpy(value)) for name, value in (logs or {}).items()}


@dataclass(eq=False)
class GradientTraining(Training):
    """For a network.

    Attributes:
        fewest_steps: In an "auto" epoch.
        optimizers: Its own, first the one that callbacks see.
    """

    cutter: Cutter
    settings: Settings
    options: FitOptions
    fewest_steps: int
    optimizers: list[Optimizer]

    def __post_init__(self) -> None:
        cutter, settings, options = self.cutter, self.settings, self.options
        self._seed = random.getrandbits(32) if settings.seed is None else settings.seed
        self._on_gpu = len(cutter.scaled) >= _FEWEST_DEVICE_ROWS and backend().count_gpus() > 0
        self._device_rows: DeviceRows | None = None
        grows = self._on_gpu and not options.batch_size and settings.batch_size == "auto"
        self._growth = GPU_FACTOR if grows else 1
        self._batch_size = options.batch_size or self._growth * cutter.batch_size
        self.crops = cutter.for_training(self._batch_size, self._steps_for)
        self.validation = None
        if cutter.rows.held_out.any():
            size = options.validation_batch_size or options.batch_size
            steps = options.validation_steps
            self.validation = cutter.for_validation(
                size, steps or _MOST_VALIDATION_STEPS, at_once=not (size or steps)
            )
        self._held_out = None if self.validation is None else self.validation.for_keras(self.model)
        self.steps, self.budget = len(self.crops), settings.max_epochs

    def _steps_for(self, of_rows: int) -> int:
        """From those of one pass over the rows in memory. This also counts an epoch's samples."""
        archive = self.cutter.rows.archive
        samples = 1 if archive is None else archive.learned / archive.in_a_sample
        steps = self.options.steps_per_epoch or self.settings.steps_per_epoch
        if steps == "all":
            steps = math.ceil(of_rows * samples)
        elif steps == "auto":
            # Larger batches leave their number as it is, so a GPU trains no less than a CPU.
            of_rows *= self._growth
            steps = np.clip(of_rows * samples // self.cutter.window, self.fewest_steps, _MOST_STEPS)
            steps += -steps % STEPS_PER_EXECUTION if self._on_gpu else 0
        self._samples = math.ceil(min(int(steps) / of_rows, samples))
        return int(steps)

    def _parts(self, epoch: int) -> Iterator[Crops]:
        """The batches of an epoch: all at once, or those of each sample from an archive."""
        rows, cut = self.cutter.rows, self.cutter.of_others
        if rows.archive is None or cut is None:
            yield self.crops
            return
        parts = np.array_split(np.arange(self.steps), self._samples)
        for sample, steps in zip(rows.samples(epoch, self._samples), parts, strict=True):
            yield cut(sample).for_training(self._batch_size, lambda _: len(steps))  # noqa: B023

    @contextmanager
    def _feeding(self, crops: Crops) -> Iterator[dict[str, Any]]:
        """The arguments that give Keras's `fit` these batches."""
        # On a CPU too, an archive's samples share a table: TensorFlow would keep a copy of each.
        if not self._on_gpu and self.cutter.rows.archive is None:
            yield {"x": crops.for_keras(self.model)}
            return
        if self._device_rows is None or not self._device_rows.takes(crops):
            self._use(DeviceRows(self.model, crops))
        self.model.device_rows = self._device_rows
        try:
            ends = crops.order.ravel().astype(np.int32)
            yield {"x": {"ends": ends}, "batch_size": self._batch_size}
        finally:
            self.model.device_rows = None

    def _use(self, rows: DeviceRows | None) -> None:
        """The compiled steps have the earlier ones built in."""
        self._device_rows = rows
        self.model.train_function = self.model.test_function = None

    def early_stopping(self) -> list[keras.callbacks.Callback]:
        if self.settings.patience is None:
            return []
        monitor = "loss" if self.validation is None else "val_loss"
        return [
            keras.callbacks.EarlyStopping(
                monitor, 0, self.settings.patience, restore_best_weights=True
            )
        ]

    def _run_epoch(self, epoch: int, hooks: Hooks, first_step: int) -> Logs:
        model, (first, *others) = self.model, self.optimizers
        for optimizer in others:
            set_rate(optimizer, fixed_rate(first))
        model.history = getattr(model, "history", None)  # Keras's `fit` returns it.
        number, found, done = int(to_numpy(self.epochs_done)), [], 0
        for crops in self._parts(number):
            if self.options.shuffle:
                crops.shuffle(self._seed, number)
            relay = _Relay(self, hooks, first_step + done)
            done += len(crops)
            with average_held_back(first), self._feeding(crops) as batches:
                keras.Model.fit(
                    model,
                    **batches,
                    epochs=epoch + 1,
                    initial_epoch=epoch,
                    callbacks=relay,
                    verbose=0,
                    validation_data=self._held_out if done == self.steps else None,
                    validation_freq=self.options.validation_freq,
                    shuffle=False,
                )
            found.append(relay.logs)
            if model.stop_training:
                break
        return {name: fmean(own[name] for own in found if name in own) for name in found[-1]}

    def last_epoch_ended(self) -> None:
        if self.epochs_run:
            model = self.model
            model.optimizer.finalize_variable_values(model.trainable_weights)
            self.weights_changed()

    def finish(self) -> None:
        if self._device_rows is not None:
            self._use(None)
        # EarlyStopping may have put back older weights.
        self.weights_changed()
        self.calibrate()


@dataclass(eq=False)
class JointTraining(Training):
    """An epoch is one epoch of each member that is still learning.

    Callbacks see the batches of every member that trains, and the optimizer of the first. If its
    learning `rate` has been changed, the other members get the new one.
    """

    members: Sequence[Training]
    rate: float | None

    def __post_init__(self) -> None:
        members = self.members
        for member in members:
            member.outer = self
        # The constant losses of members that learn nothing would drown the others.
        self._counted = [m for m in members if m.model.trainable_weights] or members
        self.steps = sum(member.steps for member in self._counted)
        self.budget = max(member.budget for member in members)
        self._stoppers: dict[Training, list[keras.callbacks.Callback]] = {
            member: [] for member in members
        }
        self._budgets = dict.fromkeys(members, math.inf)
        self._latest: dict[Training, Logs] = {}

    def early_stopping(self) -> list[keras.callbacks.Callback]:
        """Each member keeps its own budget and stops by itself."""
        for member in self.members:
            self._budgets[member], self._stoppers[member] = member.budget, member.early_stopping()
            for stopper in self._stoppers[member]:
                stopper.set_model(member.model)
                stopper.on_train_begin()
        return []

    def for_members(
        self, callbacks: list[keras.callbacks.Callback]
    ) -> dict[keras.Model, list[keras.callbacks.Callback]]:
        swaps = [c for c in callbacks if isinstance(c, keras.callbacks.SwapEMAWeights)]
        others = [m.model for m in self._counted[1:]]
        return {model: list(map(copy.copy, swaps)) for model in others}

    def _run_epoch(self, epoch: int, hooks: Hooks, first_step: int) -> Logs:
        first, *others = (member.model.optimizer for member in self._counted)
        if (rate := fixed_rate(first)) != self.rate:
            self.rate = rate
            for optimizer in others:
                set_rate(optimizer, rate)
        for member in self.members:
            if self.epochs_run >= self._budgets[member]:
                continue
            heard = hooks if member in self._counted else None
            self._latest[member] = member.epoch(epoch, heard, first_step)
            first_step += member.steps if member in self._counted else 0
            for stopper in self._stoppers[member]:
                stopper.on_epoch_end(epoch, self._latest[member])
                if member.model.stop_training:
                    self._budgets[member] = 0
        if self.epochs_run + 1 >= max(self._budgets.values()):
            self.model.stop_training = True
        return self._logs()

    def _logs(self) -> Logs:
        counted = [self._latest[member] for member in self._counted]
        names = [name for name in ("loss", "val_loss") if all(name in own for own in counted)]
        logs = {name: sum(own[name] for own in counted) for name in names}
        for number, member in enumerate(self.members):
            label = f"{type(member.model).__name__.lower()}_{number}_loss"
            logs |= {name.replace("loss", label): self._latest[member][name] for name in names}
        return logs

    def last_epoch_ended(self) -> None:
        for member in self.members:
            member.last_epoch_ended()

    def finish(self) -> None:
        for member in self.members:
            for stopper in self._stoppers[member]:
                stopper.on_train_end()
            member.finish()
        self.calibrate()
