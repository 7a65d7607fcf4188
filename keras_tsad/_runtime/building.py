"""Making a detector's layers."""

from __future__ import annotations

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import keras

_LOCK = threading.RLock()


@contextmanager
def building(seed: int | None, policy: keras.DTypePolicy) -> Iterator[None]:
    """Give every layer made in the block this policy, and seeds that follow from `seed`.

    Keras draws unset seeds from Python's generator, whose state is put back afterwards.
    """
    with _LOCK:
        outer_policy, outer_state = keras.config.dtype_policy(), random.getstate()
        keras.config.set_dtype_policy(policy)
        if seed is not None:
            random.seed(seed)
        try:
            yield
        finally:
            keras.config.set_dtype_policy(outer_policy)
            if seed is not None:
                random.setstate(outer_state)
