"""Warnings that point at the caller's line, and can be silenced without a global filter."""

import inspect
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from keras_tsad._terminal import printable

_PACKAGE = os.path.dirname(__file__) + os.sep
_SILENCED: ContextVar[tuple[str, ...]] = ContextVar("silenced", default=())


@contextmanager
def silenced(pattern: str = "") -> Iterator[None]:
    """Drop those of our warnings that start like this, in this thread alone.

    `warnings.catch_warnings` would change the filters of every thread.
    """
    token = _SILENCED.set((*_SILENCED.get(), pattern))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn(message: str) -> None:
    if any(re.match(pattern, message) for pattern in _SILENCED.get()):
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), UserWarning, stacklevel=level)
