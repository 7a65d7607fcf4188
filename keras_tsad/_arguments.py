"""Checks of what a call needs: its arguments, and any optional dependency."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Iterable
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T")


def integer(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(
            f"`{name}` must be an integer of at least {minimum}. Received: {name}={value!r}"
        )
    return int(value)


def integer_or(name: str, value: Any, *others: str | None, minimum: int = 1) -> Any:
    """An integer, or one of a few special values such as "auto"."""
    if value is None or isinstance(value, str):
        if value in others:
            return value
        listed = " or ".join(map(repr, others))
        raise ValueError(f"`{name}` must be an integer or {listed}. Received: {name}={value!r}")
    return integer(name, value, minimum)


def integers(name: str, values: Any, minimum: int = 1) -> tuple[int, ...]:
    if isinstance(values, str) or not isinstance(values, Iterable) or not (items := list(values)):
        raise ValueError(f"`{name}` must be a list of integers. Received: {name}={values!r}")
    return tuple(integer(name, item, minimum) for item in items)


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, ends: str = "[)"
) -> float:
    """Check that `value` lies in an interval, whose `ends` are written as in mathematics."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        real = float(value)
        above = real >= low if ends[0] == "[" else real > low
        below = real <= high if ends[1] == "]" else real < high
        if above and below:
            return real
    raise ValueError(
        f"`{name}` must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}. "
        f"Received: {name}={value!r}"
    )


def choice(name: str, value: T, options: Collection[Any]) -> T:
    if value not in list(options):
        listed = ", ".join(map(repr, options))
        raise ValueError(f"`{name}` must be one of {listed}. Received: {name}={value!r}")
    return next(option for option in options if option == value)


def as_list(given: Any) -> list[Any]:
    """For an argument that takes None, one value, or several."""
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def unused(method: str, **arguments: Any) -> None:
    """Refuse those of Keras's arguments that a detector cannot honour, unless they are None."""
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"`{method}` of a detector cannot use `{name}` here. Leave it out.")


def require(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise ImportError(
            f"{purpose} needs {module}. Install keras_tsad with its `{extra}` extra: "
            f'`pip install ".[{extra}]"` in a clone.'
        )


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    require(module, extra, purpose)
    return import_module(module)
