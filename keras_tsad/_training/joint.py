"""Training several detectors side by side."""

from __future__ import annotations

import copy
import math

import keras

from keras_tsad._training.epochs import Logs, Training, TrainingState
from keras_tsad._training.optimizers import SharedRate


class _Unheard(keras.callbacks.CallbackList):
    """On JAX, even an empty list hands batches to a thread, which only `on_train_begin` starts."""

    def on_train_batch_end(self, batch: int, logs: dict[str, float] | None = None) -> None:
        pass


class JointTraining(Training):
    """An epoch is one epoch of each member that is still learning.

    Callbacks see the batches of every member that trains, and the optimizer of the first.
    """

    def __init__(self, state: TrainingState, members: list[Training], rate: SharedRate) -> None:
        super().__init__(state)
        self.members, self._rate = members, rate
        for member in members:
            member.outer = self
        # The constant losses of members that learn nothing would drown the others.
        self._counted = [m for m in members if m.state.model.trainable_weights] or members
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
                stopper.set_model(member.state.model)
                stopper.on_train_begin()
        return []

    def for_members(
        self, callbacks: list[keras.callbacks.Callback]
    ) -> dict[keras.Model, list[keras.callbacks.Callback]]:
        swaps = [c for c in callbacks if isinstance(c, keras.callbacks.SwapEMAWeights)]
        others = [m.state.model for m in self._counted[1:]]
        return {model: list(map(copy.copy, swaps)) for model in others}

    def _run_epoch(self, epoch: int, hooks: keras.callbacks.CallbackList, first_step: int) -> Logs:
        self._rate.pass_on([member.state.model.optimizer for member in self._counted])
        for member in self.members:
            if self.epochs_run >= self._budgets[member]:
                continue
            heard = hooks if member in self._counted else _Unheard()
            self._latest[member] = member.epoch(epoch, heard, first_step)
            first_step += member.steps if member in self._counted else 0
            for stopper in self._stoppers[member]:
                stopper.on_epoch_end(epoch, self._latest[member])
                if member.state.model.stop_training:
                    self._budgets[member] = 0
        if self.epochs_run + 1 >= max(self._budgets.values()):
            self.state.model.stop_training = True
        return self._logs()

    def _logs(self) -> Logs:
        counted = [self._latest[member] for member in self._counted]
        names = [name for name in ("loss", "val_loss") if all(name in own for own in counted)]
        logs = {name: sum(own[name] for own in counted) for name in names}
        for number, member in enumerate(self.members):
            label = f"{type(member.state.model).__name__.lower()}_{number}_loss"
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
