"""The little that differs between back ends. Only the active one's module is imported.

Every module defines the same names.
"""

from importlib import import_module
from types import ModuleType

import keras


def active() -> ModuleType:
    return import_module(f"{__name__}.{keras.backend.backend()}")
