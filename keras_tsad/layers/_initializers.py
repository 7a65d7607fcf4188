"""Keras's own first weights, without the wait for JAX to compile its generator for each shape.

On JAX, the first values of a long draw are those of a short one. So one length serves all shapes.
"""

from __future__ import annotations

import math
from typing import Any

import keras
import numpy as np

from keras_tsad.layers._common import Shape, Tensor

_LONG_DRAW = (1 << 16,)


def _can_be_cut(shape: Shape) -> bool:
    return keras.backend.backend() == "jax" and math.prod(shape) <= _LONG_DRAW[0]


def _cut(drawn: Tensor, shape: Shape) -> np.ndarray:
    return np.asarray(drawn)[: math.prod(shape)].reshape(shape)


class GlorotUniform(keras.initializers.GlorotUniform):
    def __call__(self, shape: Shape, dtype: Any = None) -> Any:
        if len(shape) != 2 or not _can_be_cut(shape):
            return super().__call__(shape, dtype)
        limit = math.sqrt(6 / sum(shape))
        return _cut(keras.random.uniform(_LONG_DRAW, -limit, limit, dtype, self.seed), shape)


class RandomNormal(keras.initializers.RandomNormal):
    def __call__(self, shape: Shape, dtype: Any = None) -> Any:
        if not _can_be_cut(shape):
            return super().__call__(shape, dtype)
        return _cut(super().__call__(_LONG_DRAW, dtype), shape)
