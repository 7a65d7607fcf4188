"""PyTorch's side of inference and of training steps."""

from __future__ import annotations

import keras
import torch

from keras_tsad._runtime.backends import Batch, Game, Graph, Logs
from keras_tsad.layers._common import Tensor

FIXED_SHAPES = False


def compile_inference(model: keras.Model, function: Graph, sensors: int) -> Graph:
    def run(*inputs: Tensor) -> dict[str, Tensor]:
        with torch.no_grad():
            return function(*map(keras.ops.convert_to_tensor, inputs))

    return run


def count_gpus() -> int:
    return torch.cuda.device_count()


def two_player_step(model: keras.Model, game: Game, data: Batch) -> Logs:
    terms = model(data[0], training=True)
    gradients = [
        torch.autograd.grad(
            loss, [weight.value for weight in weights], retain_graph=True, materialize_grads=True
        )
        for loss, weights in zip(game.losses(terms), game.weights, strict=True)
    ]
    with torch.no_grad():
        return game.finish(gradients, terms)
