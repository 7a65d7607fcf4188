"""Training an ensemble's members side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from keras_tsad.layers._common import to_numpy
from keras_tsad.models._training import Training

if TYPE_CHECKING:
    from keras_tsad.models._ensemble import Ensemble


class JointTraining(Training):
    """An epoch of the ensemble is one epoch of each member that is still learning."""

    model: Ensemble

    def _prepare(self, **options: Any) -> None:
        members = self.model.members
        self.members = [member._start_training(self.rows, **options) for member in members]
        self.model.scaler.origin.assign(to_numpy(members[0].scaler.origin))
        self._stoppers: list[list[keras.callbacks.Callback]] = [[] for _ in members]
        self._budgets = [np.inf] * len(members)
        self._latest: list[dict[str, float]] = [{} for _ in members]

    def default_epochs(self) -> int:
        return max(training.default_epochs() for training in self.members)

    def early_stopping(self) -> list[keras.callbacks.Callback]:
        """Each member keeps its own budget and stops by itself."""
        self._budgets = [training.default_epochs() for training in self.members]
        self._stoppers = [training.early_stopping() for training in self.members]
        for training, stoppers in zip(self.members, self._stoppers, strict=True):
            for stopper in stoppers:
                stopper.set_model(training.model)
                stopper.on_train_begin()
        return []

    def run_epoch(self, epoch: int) -> dict[str, float]:
        logs = {}
        for number, training in enumerate(self.members):
            member = training.model
            if self.epochs_run < self._budgets[number]:
                self.model._share_learning_rate(member)
                self._latest[number] = training.run_epoch(epoch)
                for stopper in self._stoppers[number]:
                    stopper.on_epoch_end(epoch, self._latest[number])
                    if member.stop_training:
                        self._budgets[number] = 0
            for name in ("loss", "val_loss")[: 1 + self.held_out]:
                label = f"{type(member).__name__.lower()}_{number}_loss"
                logs[name.replace("loss", label)] = self._latest[number][name]
        if self.epochs_run + 1 >= max(self._budgets):
            self.model.stop_training = True
        pairs = zip(self.model.members, self._latest, strict=True)
        # The constant losses of members that learn nothing would drown the others.
        counted = [own for member, own in pairs if member.trainable_weights] or self._latest
        names = ("loss", "val_loss")[: 1 + self.held_out]
        return {**{name: sum(own[name] for own in counted) for name in names}, **logs}

    def finish(self) -> None:
        for training, stoppers in zip(self.members, self._stoppers, strict=True):
            for stopper in stoppers:
                stopper.on_train_end()
            training.finish()
        self.calibrated = False
        self.calibrate()
