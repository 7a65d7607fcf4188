"""The little that differs between back ends. Only the active one's module is imported.

Every module defines `FIXED_SHAPES`, `compile_inference`, `count_gpus` and `two_player_step`.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any, TypeAlias

import keras
import numpy as np

from keras_tsad import _upstream
from keras_tsad.layers._common import Tensor

_SUPPORTED = ("tensorflow", "jax", "torch")

# From rows, their differences and their clock, to named outputs.
Graph: TypeAlias = Callable[..., dict[str, Tensor]]
# Its first item is the dict of training crops.
Batch: TypeAlias = Sequence[dict[str, Tensor]]
# From the `(steps, batch)` last rows of crops, to what Keras's `fit` takes.
Feed: TypeAlias = Callable[[np.ndarray], Any]
Logs: TypeAlias = dict[str, Tensor]


@dataclass(frozen=True)
class Player:
    """The name of a loss among a model's `training_losses`, and what minimises it."""

    loss: str
    weights: list[keras.Variable]
    optimizer: keras.optimizers.Optimizer


@dataclass(frozen=True)
class Game:
    """A training step of two players, short of the gradients that a back end supplies."""

    model: keras.Model
    players: list[Player]

    @property
    def weights(self) -> list[list[keras.Variable]]:
        return [player.weights for player in self.players]

    def losses(self, terms: dict[str, Tensor]) -> list[Tensor]:
        return [player.optimizer.scale_loss(terms[player.loss]) for player in self.players]

    def finish(self, gradients: Sequence[Sequence[Tensor]], terms: dict[str, Tensor]) -> Logs:
        """Apply each player's gradients, and return the logs."""
        for player, own in zip(self.players, gradients, strict=True):
            player.optimizer.apply(list(own), player.weights)
        _upstream.loss_tracker(self.model).update_state(terms["loss"])
        return self.model.compute_metrics(None, None, terms)


def active() -> ModuleType:
    if (name := keras.backend.backend()) not in _SUPPORTED:
        raise ValueError(
            f"The Keras back end {name!r} is not supported by keras_tsad. Set KERAS_BACKEND to one "
            f"of {', '.join(_SUPPORTED)} before Keras is imported."
        )
    return import_module(f"{__name__}.{name}")


def is_active(name: str) -> bool:
    return keras.backend.backend() == name


def scope(model: keras.Model) -> AbstractContextManager[object]:
    """That of the strategy which the model was made under. Only TensorFlow has those."""
    return active().scope(model) if is_active("tensorflow") else nullcontext()
