"""Running a layer's own code in NumPy.

A graph of thousands of small operations takes longer to trace and compile than NumPy takes to run
it on a CPU. Layers that take `ops` from here run either way, so there is one version of their
mathematics.
"""

from __future__ import annotations

import inspect
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import ModuleType
from typing import Any, Protocol, TypeAlias, TypeVar

import keras
import numpy as np
from threadpoolctl import ThreadpoolController

_T = TypeVar("_T")
_MOST_THREADS = 8
_LIMITING = threading.Lock()
_ON_HOST = ContextVar("on_host", default=False)


class Tensor(Protocol):
    """What this package asks of a back end's tensor, or of a NumPy array in its place."""

    @property
    def shape(self) -> tuple[Any, ...]: ...
    def __array__(self) -> Any: ...
    def __getitem__(self, key: Any, /) -> Any: ...
    def __neg__(self) -> Any: ...
    def __add__(self, other: Any, /) -> Any: ...
    def __radd__(self, other: Any, /) -> Any: ...
    def __sub__(self, other: Any, /) -> Any: ...
    def __rsub__(self, other: Any, /) -> Any: ...
    def __mul__(self, other: Any, /) -> Any: ...
    def __rmul__(self, other: Any, /) -> Any: ...
    def __truediv__(self, other: Any, /) -> Any: ...
    def __rtruediv__(self, other: Any, /) -> Any: ...
    def __gt__(self, other: Any, /) -> Any: ...
    def __ge__(self, other: Any, /) -> Any: ...


# For a function that returns an array if it is given one.
T = TypeVar("T", bound=Tensor)


def _expand_dims(x: np.ndarray, axis: int) -> np.ndarray:
    return x[..., None] if axis == -1 else x[(slice(None),) * axis + (None,)]


def _stack(parts: Sequence[np.ndarray], axis: int = 0) -> np.ndarray:
    return np.concatenate([_expand_dims(x, axis) for x in parts], axis)


def _unstack(x: np.ndarray, count: int | None = None, axis: int = 0) -> list[np.ndarray]:
    return [x[(slice(None),) * axis + (at,)] for at in range(x.shape[axis])]


def _pad(x: np.ndarray, widths: Sequence[Sequence[int]]) -> np.ndarray:
    own = [slice(before, before + size) for size, (before, _) in zip(x.shape, widths, strict=True)]
    padded = np.zeros(
        [at.stop + after for at, (_, after) in zip(own, widths, strict=True)], x.dtype
    )
    padded[tuple(own)] = x
    return padded


def _split(x: np.ndarray, count: int, axis: int) -> list[np.ndarray]:
    assert axis == -1
    width = x.shape[-1] // count
    return [x[..., part * width : (part + 1) * width] for part in range(count)]


def _sigmoid(x: np.ndarray) -> np.ndarray:
    result = np.exp(-x)
    result += 1
    return np.reciprocal(result, out=result)


_IN_NUMPY: dict[str, Callable[..., Any]] = {
    # Those operations of Keras that NumPy lacks, or spells otherwise,
    "cast": lambda x, dtype: x.astype(dtype, copy=False),
    "convert_to_tensor": np.asarray,
    "linear": lambda x: x,
    "relu": lambda x: np.maximum(x, 0),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "sigmoid": _sigmoid,
    "unstack": _unstack,
    # and those whose checks would take longer than their work on one row.
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "expand_dims": _expand_dims,
    "max": lambda x, axis=None, keepdims=False: np.maximum.reduce(x, axis, keepdims=keepdims),
    "pad": _pad,
    "reshape": lambda x, shape: x.reshape(shape),
    "split": _split,
    "stack": _stack,
    "sum": lambda x, axis=None, keepdims=False: np.add.reduce(x, axis, keepdims=keepdims),
    "take": lambda x, places, axis: x.take(places, axis),
}


class _Operations:
    """`keras.ops`, or NumPy inside `in_numpy`."""

    def __getattribute__(self, name: str) -> Any:
        if not _ON_HOST.get():
            return getattr(keras.ops, name)
        return _IN_NUMPY.get(name) or getattr(np, name)


ops = _Operations()
# `ops`, or NumPy itself.
Math: TypeAlias = _Operations | ModuleType
on_host = _ON_HOST.get


@contextmanager
def in_numpy(wanted: bool = True) -> Iterator[None]:
    """For this thread only. Overflows are as silent as in a graph."""
    token = _ON_HOST.set(wanted)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _ON_HOST.reset(token)


def to_numpy(x: Any) -> Any:
    """A variable's or tensor's values. Keras's own conversion makes NumPy 2 warn."""
    x = x.value if isinstance(x, keras.Variable) else x
    x = x.detach().cpu() if hasattr(x, "detach") else x
    return np.array(x.numpy() if hasattr(x, "numpy") else x)


class HoldsWeights:
    """No layer, but it holds some, or their methods. So `twin_of` gives it a twin too."""


class _Twin:
    """Has a layer's methods, and its attributes as `twin_of` gives them when first used."""

    def __init__(self, layer: keras.layers.Layer | HoldsWeights) -> None:
        self._layer = layer

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `super()` works in the layer's methods."""
        return type(self._layer)

    def __getattr__(self, name: str) -> Any:
        member = getattr(type(self._layer), name, None)
        if inspect.isfunction(member):
            found: Any = member.__get__(self)
            found = cache(found) if hasattr(member, "is_kept") else found
        else:
            found = twin_of(getattr(self._layer, name))
        setattr(self, name, found)
        return found

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        if isinstance(self._layer, HoldsWeights):
            return self.__getattr__("__call__")(*inputs, **options)
        return self.call(*inputs, **options)


def once_in_a_twin(method: Callable[[Any], _T]) -> Callable[[Any], _T]:
    """Marks a method whose result follows from the weights alone, so that a twin can keep it."""
    vars(method)["is_kept"] = True
    return method


def _dense_twin(layer: keras.layers.Dense) -> Callable[[np.ndarray], np.ndarray]:
    kernel, bias = to_numpy(layer.kernel), to_numpy(layer.bias)
    activation = _IN_NUMPY[layer.activation.__name__]

    def call(inputs: np.ndarray) -> np.ndarray:
        outputs = inputs @ kernel
        outputs += bias
        return activation(outputs)

    return call


def twin_of(x: Any) -> Any:
    """A stand-in to use `in_numpy`: for a weight, a layer, its method, or a sequence of those."""
    if isinstance(x, keras.Variable):
        return to_numpy(x)
    if isinstance(x, keras.layers.Dense):
        return _dense_twin(x)
    if isinstance(x, keras.layers.Layer | HoldsWeights):
        return _Twin(x)
    if inspect.ismethod(x) and isinstance(x.__self__, keras.layers.Layer):
        return x.__func__.__get__(_Twin(x.__self__))
    if type(x) is tuple:
        return tuple(map(twin_of, x))
    return list(map(twin_of, x)) if isinstance(x, list) else x


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(allowed or 1, int(limit) if limit.isdigit() else _MOST_THREADS), 1)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Its own threads would fight ours. The limit is the process's, so one caller sets it."""
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING.release()


def in_threads(work: Callable[[Any], _T], items: Iterable[Any]) -> list[_T]:
    """`map` on several cores: NumPy lets go of the interpreter while it computes."""
    items = list(items)
    if (count := min(cores(), len(items))) < 2:
        return list(map(work, items))
    with _one_blas_thread(), ThreadPoolExecutor(count) as threads:
        return list(threads.map(work, items))
