"""The little that differs between back ends. Each imports its library only once it is used."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeAlias

import keras
import numpy as np

from keras_tsad import _upstream
from keras_tsad._series.clock import CLOCK_WIDTH
from keras_tsad.layers._common import Tensor
from keras_tsad.layers._mode import Outputs

# From rows, their differences and their clock, to named outputs.
Graph: TypeAlias = Callable[..., Outputs]
# Its first item is the dict of training crops.
Batch: TypeAlias = Sequence[Outputs]
# From the `(steps, batch)` last rows of crops, to what Keras's `fit` takes.
Feed: TypeAlias = Callable[[np.ndarray], Any]
# Returning to Python would take a third of each of USAD's steps, and most of any step on a GPU.
STEPS_PER_EXECUTION = 25


class Player(NamedTuple):
    """The name of a loss among a model's `training_losses`, and what minimises it."""

    loss: str
    weights: list[keras.Variable]
    optimizer: keras.optimizers.Optimizer


def _terms(model: keras.Model, data: Batch) -> Outputs:
    return model(keras.utils.unpack_x_y_sample_weight(data)[0], training=True)


def _losses(players: list[Player], terms: Outputs) -> list[Tensor]:
    return [player.optimizer.scale_loss(terms[player.loss]) for player in players]


def _applied(
    model: keras.Model, players: list[Player], gradients: Sequence[Sequence[Tensor]], terms: Outputs
) -> Outputs:
    """Apply each player's gradients, and return the logs."""
    for player, own in zip(players, gradients, strict=True):
        player.optimizer.apply(list(own), player.weights)
    _upstream.loss_tracker(model).update_state(terms["loss"])
    return model.compute_metrics(None, None, terms)


class Backend:
    """Each also defines `compile_inference`, `count_gpus` and `two_player_step`."""

    fixed_shapes = False

    def scope(self, model: keras.Model) -> AbstractContextManager[object]:
        """That of the strategy which the model was made under."""
        return nullcontext()

    def feed(self, values: np.ndarray, offsets: np.ndarray) -> Feed | None:
        """A quicker way to read crops than a `PyDataset`, if it has one."""
        return None

    def compile_options(self, model: keras.Model, *, two_players: bool) -> dict[str, Any]:
        """Its defaults for `compile`."""
        return {}

    def forget_compiled(self) -> None:
        """Free what it keeps for models that are long gone."""


class _TensorFlow(Backend):
    def scope(self, model: keras.Model) -> AbstractContextManager[object]:
        """Detectors build in `fit`, by when that strategy may have been left."""
        import tensorflow as tf

        strategy = model.distribute_strategy
        return nullcontext() if strategy is tf.distribute.get_strategy() else strategy.scope()

    def feed(self, values: np.ndarray, offsets: np.ndarray) -> Feed:
        """Crops are cut without Python.

        On Python 3.11, reading from a generator makes TensorFlow change how the whole process
        allocates memory. Work in NumPy then takes up to three times as long.
        """
        import tensorflow as tf

        with tf.device("CPU"):
            table = tf.constant(values)
        options = tf.data.Options()
        # Rewriting so small a pipeline takes longer than running it. But a strategy needs that:
        # else TensorFlow 2.22 can corrupt its memory when Keras drops an iterator half read.
        if not tf.distribute.has_strategy():
            options.experimental_optimization.apply_default_optimizations = False
            options.autotune.enabled = False

        @tf.autograph.experimental.do_not_convert
        def cut(ends: Tensor) -> Batch:
            return ({"crops": tf.gather(table, ends[:, None] + offsets)},)

        return lambda ends: tf.data.Dataset.from_tensor_slices(ends).map(cut).with_options(options)

    def compile_inference(self, model: keras.Model, function: Graph, sensors: int) -> Graph:
        import tensorflow as tf

        widths = sensors, sensors, CLOCK_WIDTH
        signature = [tf.TensorSpec((1, None, width), tf.float32) for width in widths]
        traced = tf.function(function, input_signature=signature, autograph=False)
        return traced.get_concrete_function()

    def count_gpus(self) -> int:
        import tensorflow as tf

        return len(tf.config.list_physical_devices("GPU"))

    def compile_options(self, model: keras.Model, *, two_players: bool) -> dict[str, Any]:
        import tensorflow as tf

        with self.scope(model):
            # Under a strategy, Keras's loop of several steps fails.
            pays = not tf.distribute.has_strategy() and (two_players or self.count_gpus())
        return {"steps_per_execution": STEPS_PER_EXECUTION} if pays else {}

    def two_player_step(self, model: keras.Model, players: list[Player], data: Batch) -> Outputs:
        import tensorflow as tf

        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        with tf.GradientTape(persistent=True) as tape:
            terms = _terms(model, data)
            losses = [loss / replicas for loss in _losses(players, terms)]
        gradients = [
            tape.gradient(loss, player.weights, unconnected_gradients="zero")
            for loss, player in zip(losses, players, strict=True)
        ]
        return _applied(model, players, gradients, terms)


class _JAX(Backend):
    fixed_shapes = True

    def compile_inference(self, model: keras.Model, function: Graph, sensors: int) -> Graph:
        import jax

        weights = model.weights

        # The weights are arguments: as constants they would go stale when the model changes.
        @jax.jit
        def pure(values: list[Tensor], *inputs: Tensor) -> Outputs:
            with keras.StatelessScope(list(zip(weights, values, strict=True))):
                return function(*inputs)

        return lambda *inputs: pure([weight.value for weight in weights], *inputs)

    def count_gpus(self) -> int:
        import jax

        return sum(device.platform == "gpu" for device in jax.devices())

    def compile_options(self, model: keras.Model, *, two_players: bool) -> dict[str, Any]:
        """Keras's dynamic loss scaling cannot run twice inside one step."""
        steps = STEPS_PER_EXECUTION if self.count_gpus() else 1
        return {"steps_per_execution": steps, "auto_scale_loss": not two_players}

    def two_player_step(
        self, model: keras.Model, players: list[Player], state: Any, data: Batch
    ) -> tuple[Outputs, Any]:
        """`state` holds the values of the `groups` of variables."""
        import jax

        groups = (
            model.trainable_variables,
            model.non_trainable_variables,
            model.optimizer.variables,
            model.metrics_variables,
        )
        mapping = [
            pair for both in zip(groups, state, strict=True) for pair in zip(*both, strict=True)
        ]
        frozen = mapping[len(state[0]) :]

        def losses(trainable: list[Tensor]) -> tuple[list[Tensor], tuple[Outputs, list[Tensor]]]:
            values = [*zip(groups[0], trainable, strict=True), *frozen]
            with keras.StatelessScope(values, collect_losses=True) as scope:
                terms = _terms(model, data)
                return _losses(players, terms), (
                    terms,
                    list(map(scope.get_current_value, groups[1])),
                )

        # The forward pass moves batch statistics and the seeds of dropout.
        _, pull_back, (terms, moved) = jax.vjp(losses, list(state[0]), has_aux=True)
        gradients = []
        for seed, player in zip(([1.0, 0.0], [0.0, 1.0]), players, strict=True):
            by_weight = dict(zip(map(id, groups[0]), pull_back(seed)[0], strict=True))
            gradients.append([by_weight[id(weight)] for weight in player.weights])
        with keras.StatelessScope([*mapping, *zip(groups[1], moved, strict=True)]) as updated:
            logs = _applied(model, players, gradients, terms)
        return logs, tuple([updated.get_current_value(v) for v in group] for group in groups)

    def forget_compiled(self) -> None:
        import jax

        jax.clear_caches()


class _Torch(Backend):
    def compile_inference(self, model: keras.Model, function: Graph, sensors: int) -> Graph:
        import torch

        def run(*inputs: Tensor) -> Outputs:
            with torch.no_grad():
                return function(*map(keras.ops.convert_to_tensor, inputs))

        return run

    def count_gpus(self) -> int:
        import torch

        return torch.cuda.device_count()

    def two_player_step(self, model: keras.Model, players: list[Player], data: Batch) -> Outputs:
        import torch

        terms, gradients = _terms(model, data), []
        for loss, player in zip(_losses(players, terms), players, strict=True):
            values = [weight.value for weight in player.weights]
            gradients.append(
                torch.autograd.grad(loss, values, retain_graph=True, materialize_grads=True)
            )
        with torch.no_grad():
            return _applied(model, players, gradients, terms)


_SUPPORTED = {"tensorflow": _TensorFlow(), "jax": _JAX(), "torch": _Torch()}


def backend() -> Any:
    if (name := keras.backend.backend()) not in _SUPPORTED:
        raise ValueError(
            f"The Keras back end {name!r} is not supported by keras_tsad. Set KERAS_BACKEND to one "
            f"of {', '.join(_SUPPORTED)} before Keras is imported."
        )
    return _SUPPORTED[name]
