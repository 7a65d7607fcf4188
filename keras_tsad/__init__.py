"""Time-series anomaly detection as Keras 3 models."""

import sys
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_tsad._version import __version__ as __version__

if TYPE_CHECKING:
    from keras_tsad import (
        datasets,
        errors,
        fleet,
        layers,
        metrics,
        models,
        thresholds,
        tuning,
        wrappers,
    )
    from keras_tsad._reading import read_series
    from keras_tsad._scanning.scan import scan

__all__ = [
    "datasets",
    "errors",
    "fleet",
    "layers",
    "metrics",
    "models",
    "read_series",
    "scan",
    "thresholds",
    "tuning",
    "wrappers",
]


def __getattr__(name: str) -> Any:
    if name == "read_series":
        return import_module("keras_tsad._reading").read_series
    if name == "scan":
        return import_module("keras_tsad._scanning.scan").scan
    if name in __all__:
        return import_module(f"keras_tsad.{name}")
    raise AttributeError(f"module 'keras_tsad' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _is_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    return Path(program).stem == "keras-tsad" or (program == "-m" and __name__ in sys.orig_argv)


# Importing the package must register its classes, so that `load_model` finds them. Only the
# command puts that off, to answer `--help` at once and to quieten TensorFlow first.
if not _is_command():
    import_module("keras_tsad.models")
