"""Importing optional dependencies."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise ImportError(
            f"{purpose} needs {module}. Install keras_tsad with its `{extra}` extra: "
            f'`pip install ".[{extra}]"` in a clone.'
        )


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    require(module, extra, purpose)
    return import_module(module)
