"""The tuned numbers of all parts, by name, so that a benchmark can change one at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)
_OWNERS: dict[str, type] = {}


def tunable(constants: _Class) -> _Class:
    """Make a part's class of constants a dataclass, and list each as "<file>.<field>"."""
    part = constants.__module__.rpartition(".")[2].lstrip("_")
    for field in dataclasses.fields(dataclasses.dataclass(constants)):
        _OWNERS[f"{part}.{field.name}"] = constants
    return constants


def current() -> dict[str, float]:
    return {name: getattr(owner, name.partition(".")[2]) for name, owner in sorted(_OWNERS.items())}


def _assign(values: Mapping[str, float]) -> None:
    for name, value in values.items():
        setattr(_OWNERS[name], name.partition(".")[2], value)


@contextmanager
def changed(values: Mapping[str, float]) -> Iterator[None]:
    """For the whole process, so only for benchmarks. A saved model does not record the change."""
    before = current()
    if unknown := sorted(values.keys() - before.keys()):
        raise ValueError(f"There is no constant {unknown[0]!r}. There are: {', '.join(before)}.")
    _assign(values)
    try:
        yield
    finally:
        _assign(before)
