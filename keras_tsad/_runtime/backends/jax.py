"""JAX's side of compiled inference and of training steps."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import keras

from keras_tsad._runtime.backends import Game

FIXED_SHAPES = True


def scope(model: Any) -> AbstractContextManager[Any]:
    return nullcontext()


def loops_in_graph(model: Any) -> bool:
    return False


def compile_inference(model: Any, function: Callable[..., Any], sensors: int) -> Callable[..., Any]:
    weights = model.weights

    # The weights are arguments: as constants they would go stale when the model changes.
    @jax.jit
    def pure(values: list[Any], *inputs: Any) -> Any:
        with keras.StatelessScope(list(zip(weights, values, strict=True))):
            return function(*inputs)

    return lambda *inputs: pure([weight.value for weight in weights], *inputs)


def fused_adam_step(optimizer: Any, moments: list[Any], gradients: list[Any], rate: Any) -> bool:
    """XLA fuses Keras's own."""
    return False


def count_gpus() -> int:
    return sum(device.platform == "gpu" for device in jax.devices())


def two_player_step(model: Any, game: Game, state: tuple[list[Any], ...], data: Any) -> Any:
    groups = (
        model.trainable_variables,
        model.non_trainable_variables,
        model.optimizer.variables,
        model.metrics_variables,
    )
    mapping = [pair for both in zip(groups, state, strict=True) for pair in zip(*both, strict=True)]
    frozen = mapping[len(state[0]) :]

    def losses(trainable: list[Any]) -> Any:
        with keras.StatelessScope([*zip(groups[0], trainable, strict=True), *frozen]):
            terms = model(data[0], training=True)
            return game.losses(terms), terms

    _, pull_back, terms = jax.vjp(losses, list(state[0]), has_aux=True)
    gradients = []
    for seed, weights in zip(([1.0, 0.0], [0.0, 1.0]), game.weights, strict=True):
        by_weight = dict(zip(map(id, groups[0]), pull_back(seed)[0], strict=True))
        gradients.append([by_weight[id(weight)] for weight in weights])
    with keras.StatelessScope(mapping) as updated:
        logs = game.finish(gradients, terms)
    return logs, tuple([updated.get_current_value(v) for v in group] for group in groups)


def forget_compiled() -> None:
    """JAX keeps what it compiled for models that are long gone."""
    jax.clear_caches()
