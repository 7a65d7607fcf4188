"""PyTorch's side of inference and of training steps."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

import keras
import numpy as np
import torch

from keras_tsad import _upstream
from keras_tsad._runtime.backends import Batch, Feed, Game, Graph, Logs, Moments
from keras_tsad.layers._common import Tensor

FIXED_SHAPES = False


def scope(model: keras.Model) -> AbstractContextManager[object]:
    return nullcontext()


def loops_in_graph(model: keras.Model) -> bool:
    return False


def feed(values: np.ndarray, offsets: np.ndarray) -> Feed | None:
    return None


def compile_inference(model: keras.Model, function: Graph, sensors: int) -> Graph:
    def run(*inputs: Tensor) -> dict[str, Tensor]:
        with torch.no_grad():
            return function(*map(keras.ops.convert_to_tensor, inputs))

    return run


def fused_adam_step(
    optimizer: keras.optimizers.Adam,
    moments: list[Moments],
    gradients: list[torch.Tensor],
    rate: torch.Tensor,
) -> bool:
    """One pass over each weight, in place of ten. False if that cannot be done."""
    # The step count is read on the host, which would stall a GPU.
    if (kernel := _upstream.torch_adam_kernel()) is None or not gradients[0].is_cpu:
        return False
    step = float(optimizer.iterations.numpy()) + 1
    weights, first, second = ([v.value for v in group] for group in zip(*moments, strict=True))
    with torch.no_grad():
        kernel(
            weights,
            [gradient.contiguous() for gradient in gradients],
            first,
            second,
            [],
            [torch.tensor(step)] * len(weights),
            lr=float(getattr(rate, "value", rate)),
            beta1=optimizer.beta_1,
            beta2=optimizer.beta_2,
            # Keras adds its epsilon before the bias correction, and PyTorch after it.
            eps=optimizer.epsilon / (1 - optimizer.beta_2**step) ** 0.5,
            weight_decay=0.0,
            amsgrad=False,
            maximize=False,
        )
    return True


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


def forget_compiled() -> None:
    pass
