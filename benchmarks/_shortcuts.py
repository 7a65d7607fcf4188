"""What makes an ablation affordable: skipping where a part does nothing, and reusing results."""

from __future__ import annotations

import hashlib
import inspect
import pickle
import pkgutil
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property
from types import FrameType, FunctionType
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks._parts import Switches
from keras_tsad._scoring.engine import Engine
from keras_tsad.layers import _nearest_normal, _neighbours

# It also writes to its argument, so its result does not show all that it does.
_IMPURE = {"_allowed_shifts"}
_WRAPPERS = property, cached_property, classmethod, staticmethod


@contextmanager
def switched(switches: Switches) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in switches.items():
            stack.enter_context(patch(f"keras_tsad.{name}", value))
        yield


def _digest(*values: Any) -> bytes:
    return hashlib.sha1(pickle.dumps(values)).digest()


@cache
def _sources() -> dict[FunctionType, str]:
    modules = [x for name, x in sys.modules.items() if name.startswith("keras_tsad.")]
    found = [x for module in modules for x in vars(module).values()]
    found += [x for kind in found if inspect.isclass(kind) for x in vars(kind).values()]
    # Those inside properties, cached properties, and class and static methods.
    wrappers = [x for x in found if isinstance(x, _WRAPPERS)]
    found += [getattr(x, name, None) for x in wrappers for name in ("fget", "func", "__func__")]
    functions = {x for x in found if inspect.isfunction(x)}
    return {x: inspect.getsource(x) for x in functions if "keras_tsad/" in x.__code__.co_filename}


@cache
def _users(name: str) -> list[FunctionType]:
    """The function of that name, or those that use the constant."""
    module, _, short = f"keras_tsad.{name}".rpartition(".")
    if callable(value := getattr(pkgutil.resolve_name(module), short)):
        return [value]
    return [
        function
        for function, source in _sources().items()
        if re.search(rf"\b{short}\b", source) and (function.__module__ == module or short[0] != "_")
    ]


def _changes(function: FunctionType, frame: FrameType, name: str, switches: Switches) -> bool:
    """Whether the call that is beginning would give another result. A method may always."""
    if "." in function.__qualname__ or function.__name__ in _IMPURE:
        return True
    signature = inspect.signature(function)
    call = signature.bind(**{own: frame.f_locals[own] for own in signature.parameters})
    before = _digest(function(*call.args, **call.kwargs))
    with switched(switches):
        other = switches[name] if callable(switches[name]) else function
        return _digest(other(*call.args, **call.kwargs)) != before


@contextmanager
def acting(parts: Mapping[str, Switches], *, tries_calls: bool) -> Iterator[set[str]]:
    """Collects the parts whose code runs in the block; if it `tries_calls`, to some effect."""
    found: set[str] = set()
    watched = defaultdict(list)
    for part, switches in parts.items():
        for name in switches:
            for function in _users(name):
                watched[function.__code__].append((part, name, function))

    def on_event(frame: FrameType, event: str, result: Any) -> None:
        if event == "call" and frame.f_code in watched:
            for part, name, function in watched[frame.f_code]:
                if part in found:
                    continue
                if not tries_calls or _changes(function, frame, name, parts[part]):
                    found.add(part)

    sys.settrace(on_event)
    try:
        yield found
    finally:
        sys.settrace(None)


def _remembered(function: Callable[..., Any], key: Callable[..., bytes]) -> Callable[..., Any]:
    results: dict[bytes, Any] = {}

    def lookup(*arguments: Any, **options: Any) -> Any:
        if (own := key(*arguments, **options)) not in results:
            results[own] = function(*arguments, **options)
        return results[own]

    return lookup


class Reuse:
    """The results of the slowest steps, for as long as one series is worked on."""

    def __init__(self) -> None:
        closest, self.graph = _neighbours.closest, b""

        def of_search(queries: Any, keys: Any, count: int, exclude: Any = None) -> bytes:
            return _digest(queries, keys, count, exclude and _neighbours._DRIFT_PARTS)

        def of_run(engine: Engine, *arguments: Any, **options: Any) -> bytes:
            return _digest(self.graph, *arguments)

        self._closest, self._run = _remembered(closest, of_search), _remembered(Engine.run, of_run)

    @contextmanager
    def active(self) -> Iterator[None]:
        with (
            patch.object(_neighbours, "closest", self._closest),
            patch.object(_nearest_normal, "closest", self._closest),
            patch.object(Engine, "run", self._run),
        ):
            yield

    def use(self, model: Any, switches: Switches) -> None:
        """Say which graph runs next: its weights, and the switches that act inside it."""
        layers = [model.gains, *(x for pipeline in model.pipelines for x in pipeline.weights)]
        inside = [name for name in switches if name.startswith("layers.")]
        self.graph = _digest(model.layout.layers, [np.asarray(x.numpy()) for x in layers], inside)
