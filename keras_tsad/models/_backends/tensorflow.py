"""TensorFlow's side of compiled inference and of training steps."""

from __future__ import annotations

import ctypes
import os
import platform
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import tensorflow as tf

FIXED_SHAPES = False


def _keep_freed_memory() -> None:
    """Have glibc reuse freed memory, unless the user has tuned it.

    TensorFlow allocates every tensor anew. By default glibc hands the memory back to the kernel in
    between, and the page faults cost about a fifth of a large THOC step on a CPU.
    """
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not tuned:
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, megabytes in ((trim_threshold, 128), (top_pad, 64), (mmap_threshold, 32)):
            ctypes.CDLL(None).mallopt(option, megabytes << 20)


_keep_freed_memory()


def scope(model: Any) -> AbstractContextManager[Any]:
    """Detectors build in `fit`, by when the strategy they were made under may have been left."""
    strategy = model.distribute_strategy
    return nullcontext() if strategy is tf.distribute.get_strategy() else strategy.scope()


def loops_in_graph(model: Any) -> bool:
    """Whether `steps_per_execution` helps. Under a strategy, Keras's loop fails on USAD's step."""
    with scope(model):
        return not tf.distribute.has_strategy()


def compile_inference(model: Any, function: Callable[..., Any], sensors: int) -> Callable[..., Any]:
    signature = [tf.TensorSpec((1, None, sensors), tf.float32)]
    return tf.function(function, input_signature=signature, autograph=False).get_concrete_function()


def run_once(function: Callable[[Any], Any], rows: Any) -> Any:
    return function(tf.convert_to_tensor(rows))


def fused_adam_step(optimizer: Any, moments: list[Any], gradients: list[Any], rate: Any) -> bool:
    """One kernel for each weight, in place of some 25 operations. False if that cannot be done."""
    if tf.distribute.has_strategy():
        return False
    step = tf.cast(optimizer.iterations + 1, tf.float32)
    beta1, beta2 = tf.constant(float(optimizer.beta_1)), tf.constant(float(optimizer.beta_2))
    shared = {
        **{"beta1": beta1, "beta1_power": beta1**step, "beta2": beta2, "beta2_power": beta2**step},
        **{"lr": tf.cast(rate, tf.float32), "epsilon": tf.constant(float(optimizer.epsilon))},
    }
    for variables, gradient in zip(moments, gradients, strict=True):
        var, m, v = (variable.value.handle for variable in variables)
        tf.raw_ops.ResourceApplyAdam(var=var, m=m, v=v, grad=gradient, **shared)
    return True


def is_usable(variable: Any) -> bool:
    return True


def two_player_step(model: Any, data: Any) -> Any:
    replicas = tf.distribute.get_strategy().num_replicas_in_sync
    with tf.GradientTape(persistent=True) as tape:
        terms = model(data[0], training=True)
        losses = [loss / replicas for loss in model._player_losses(terms)]
    gradients = [
        tape.gradient(loss, weights, unconnected_gradients="zero")
        for loss, weights in zip(losses, model._player_weights(), strict=True)
    ]
    return model._finish_step(gradients, terms)


def forget_compiled() -> None:
    pass
