"""TensorFlow's side of compiled inference and of training steps."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

import keras
import numpy as np
import tensorflow as tf

from keras_tsad._runtime.backends import Batch, Feed, Game, Graph, Logs
from keras_tsad._time.clock import CLOCK_WIDTH
from keras_tsad.layers._common import Tensor

FIXED_SHAPES = False


def scope(model: keras.Model) -> AbstractContextManager[object]:
    """Detectors build in `fit`, by when the strategy they were made under may have been left."""
    strategy = model.distribute_strategy
    return nullcontext() if strategy is tf.distribute.get_strategy() else strategy.scope()


def loops_in_graph(model: keras.Model) -> bool:
    """Whether `steps_per_execution` helps. Under a strategy, Keras's loop fails on USAD's step."""
    with scope(model):
        return not tf.distribute.has_strategy()


def feed(values: np.ndarray, offsets: np.ndarray) -> Feed:
    """Crops are cut without Python.

    On Python 3.11, reading from a generator makes TensorFlow change how the whole process allocates
    memory. Work in NumPy then takes up to three times as long.
    """
    with tf.device("CPU"):
        table = tf.constant(values)
    options = tf.data.Options()
    # Rewriting so small a pipeline takes longer than running it. But a strategy needs the rewrites:
    # without them, TensorFlow 2.22 can corrupt its memory when Keras drops an iterator half read.
    if not tf.distribute.has_strategy():
        options.experimental_optimization.apply_default_optimizations = False
        options.autotune.enabled = False

    @tf.autograph.experimental.do_not_convert
    def cut(ends: Tensor) -> Batch:
        return ({"crops": tf.gather(table, ends[:, None] + offsets)},)

    return lambda order: tf.data.Dataset.from_tensor_slices(order).map(cut).with_options(options)


def compile_inference(model: keras.Model, function: Graph, sensors: int) -> Graph:
    widths = sensors, sensors, CLOCK_WIDTH
    signature = [tf.TensorSpec((1, None, width), tf.float32) for width in widths]
    traced = tf.function(function, input_signature=signature, autograph=False)
    return traced.get_concrete_function()


def count_gpus() -> int:
    return len(tf.config.list_physical_devices("GPU"))


def two_player_step(model: keras.Model, game: Game, data: Batch) -> Logs:
    replicas = tf.distribute.get_strategy().num_replicas_in_sync
    with tf.GradientTape(persistent=True) as tape:
        terms = model(data[0], training=True)
        losses = [loss / replicas for loss in game.losses(terms)]
    gradients = [
        tape.gradient(loss, weights, unconnected_gradients="zero")
        for loss, weights in zip(losses, game.weights, strict=True)
    ]
    return game.finish(gradients, terms)
