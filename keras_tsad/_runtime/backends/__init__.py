"""The little that differs between back ends. Only the active one's module is imported.

Every module defines the same names.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import keras

_SUPPORTED = ("tensorflow", "jax", "torch")


@dataclass(frozen=True)
class Game:
    """A training step of two players, short of the gradients that a back end supplies.

    Attributes:
        weights: Each player's.
        losses: From the terms of one forward pass, each player's loss.
        finish: Applies each player's gradients, given the terms too, and returns the logs.
    """

    weights: list[list[keras.Variable]]
    losses: Callable[[dict[str, Any]], list[Any]]
    finish: Callable[[list[Any], dict[str, Any]], dict[str, Any]]


def active() -> ModuleType:
    if (name := keras.backend.backend()) not in _SUPPORTED:
        raise ValueError(
            f"The Keras back end {name!r} is not supported by keras_tsad. Set KERAS_BACKEND to one "
            f"of {', '.join(_SUPPORTED)} before Keras is imported."
        )
    return import_module(f"{__name__}.{name}")
