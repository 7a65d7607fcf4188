"""Training a network on crops of the rows, with Keras's own loop."""

from __future__ import annotations

import dataclasses
import math
import random
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from keras_tsad.data._crops import Crops, evenly
from keras_tsad.data._rows import Rows
from keras_tsad.models._training import Progress, Training, scaled_rows

if TYPE_CHECKING:
    from keras_tsad.models._detector import Detector

_MOST_STEPS = 200
_MOST_VALIDATION_STEPS = 8


def _crops_of(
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


def covering_crops(model: Detector, rows: Rows, batch_size: int | None) -> Crops:
    """Crops whose targets cover all the rows, for `evaluate`."""
    return _crops_of(
        model,
        dataclasses.replace(rows, held_out=np.ones_like(rows.held_out)),
        scaled_rows(model, model._center(rows.values)),
        held_out=True,
        batch_size=batch_size,
        steps=lambda count, batch: math.ceil(count / batch),
    )


class GradientTraining(Training):
    """Fits a network with Keras's own `fit`."""

    def _prepare(
        self, batch_size: int | None = None, steps_per_epoch: int | None = None, **options: Any
    ) -> None:
        super()._prepare()
        model = self.model
        cut = partial(_crops_of, model, self.rows, self.scaled)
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
            callbacks=[Progress(self), *callbacks, last],
            verbose=verbose,
            validation_data=self._validation,
            validation_freq=options.get("validation_freq", 1),
            shuffle=False,
        )
