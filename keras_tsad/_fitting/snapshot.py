"""Changing a detector cleanly: it is built from its seed, and a call that fails is undone."""

from __future__ import annotations

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np

from keras_tsad import _upstream
from keras_tsad.layers._common import to_numpy

_CONTAINERS = (list, set, dict)

_LOCK = threading.RLock()


def _is_part(thing: object) -> bool:
    """Whether it is of a class of Keras or of this package, or of one derived from those."""
    packages = (kind.__module__.partition(".")[0] for kind in type(thing).__mro__)
    return any(package in ("keras", "keras_tsad") for package in packages)


class Snapshot:
    """A model's variables, and the attributes of all its parts: layers, optimizers and pipelines.

    The attributes matter as much as the weights. They hold the layout and the alarm rules, and
    which layers exist at all: restoring them also takes back the building of a new model.
    """

    def __init__(self, model: keras.Model) -> None:
        self._values: list[tuple[keras.Variable, np.ndarray]] = []
        self._contents: list[tuple[type, Any, Any]] = []
        waiting: list[Any] = [model]
        seen: dict[int, Any] = {}
        while waiting:
            if id(thing := waiting.pop()) not in seen:
                seen[id(thing)] = thing
                waiting.extend(self._record(thing))

    def _record(self, thing: Any) -> list[Any]:
        """Returns what it holds."""
        if isinstance(thing, keras.Variable):
            if _upstream.holds_a_value(thing):
                self._values.append((thing, to_numpy(thing)))
            return []
        # Through the built-in type, since Keras's own lists react to being changed.
        kind: Any = next((kind for kind in _CONTAINERS if issubclass(type(thing), kind)), None)
        if kind is not None:
            self._contents.append((kind, thing, kind.copy(thing)))
        held = list(thing) if isinstance(thing, list | tuple) else []
        if isinstance(thing, dict):
            held += thing.values()
        if (kind is not None or _is_part(thing)) and hasattr(thing, "__dict__"):
            held.append(vars(thing))
        return held

    def restore(self) -> None:
        for kind, container, contents in self._contents:
            if kind is list:
                list.__setitem__(container, slice(None), contents)
            elif kind is set:
                set.clear(container)
                set.update(container, contents)
            else:
                for key in container.keys() - contents.keys():
                    del container[key]
                dict.update(container, contents)
        self.restore_variables()

    def restore_variables(self) -> None:
        for variable, value in self._values:
            variable.assign(value)


@contextmanager
def undone_on_failure(model: keras.Model) -> Iterator[None]:
    before = Snapshot(model)
    try:
        yield
    except BaseException:
        before.restore()
        raise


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
