"""PyTorch's side of inference and of USAD's training step."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import keras
import torch

FIXED_SHAPES = False


def scope(model: Any) -> AbstractContextManager[Any]:
    return nullcontext()


def compile_inference(model: Any, function: Callable[..., Any], sensors: int) -> Callable[..., Any]:
    def run(chunk: Any) -> Any:
        with torch.no_grad():
            return function(keras.ops.convert_to_tensor(chunk))

    return run


def is_usable(variable: Any) -> bool:
    return True


def two_player_step(model: Any, data: Any) -> Any:
    terms = model(data[0], training=True)
    gradients = [
        torch.autograd.grad(
            loss, [weight.value for weight in weights], retain_graph=True, materialize_grads=True
        )
        for loss, weights in zip(model._player_losses(terms), model._player_weights(), strict=True)
    ]
    with torch.no_grad():
        return model._finish_step(gradients, terms)


def forget_compiled() -> None:
    pass
