"""JAX's side of compiled inference and of training steps."""

from __future__ import annotations

from typing import TypeAlias

import jax
import keras

from keras_tsad._runtime.backends import Batch, Game, Graph, Logs
from keras_tsad.layers._common import Tensor

FIXED_SHAPES = True
# The values of the trainable, the other, the optimizer's and the metrics' variables.
State: TypeAlias = tuple[list[Tensor], ...]


def compile_inference(model: keras.Model, function: Graph, sensors: int) -> Graph:
    weights = model.weights

    # The weights are arguments: as constants they would go stale when the model changes.
    @jax.jit
    def pure(values: list[Tensor], *inputs: Tensor) -> dict[str, Tensor]:
        with keras.StatelessScope(list(zip(weights, values, strict=True))):
            return function(*inputs)

    return lambda *inputs: pure([weight.value for weight in weights], *inputs)


def count_gpus() -> int:
    return sum(device.platform == "gpu" for device in jax.devices())


def two_player_step(
    model: keras.Model, game: Game, state: State, data: Batch
) -> tuple[Logs, State]:
    groups = (
        model.trainable_variables,
        model.non_trainable_variables,
        model.optimizer.variables,
        model.metrics_variables,
    )
    mapping = [pair for both in zip(groups, state, strict=True) for pair in zip(*both, strict=True)]
    frozen = mapping[len(state[0]) :]

    def losses(trainable: list[Tensor]) -> tuple[list[Tensor], dict[str, Tensor]]:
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
