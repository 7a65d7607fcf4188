"""What the user is told: warnings, progress bars and names. Imports nothing heavy."""

from __future__ import annotations

import inspect
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TextIO

from tqdm import tqdm

# Control characters, line and paragraph separators, and the marks that reorder text.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")

_PACKAGE = os.path.dirname(__file__) + os.sep
_SILENCED: ContextVar[tuple[str, ...]] = ContextVar("silenced", default=())


def printable(text: object) -> str:
    r"""With control characters spelled out, so that a name cannot steer a terminal.

    >>> print(printable("pump\x1b[2J"))
    pump\x1b[2J
    """
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def is_interactive(stream: TextIO | None) -> bool:
    """Whether it is a terminal's or a notebook's, where a line can be drawn anew."""
    in_notebook = type(stream).__module__.partition(".")[0] in ("ipykernel", "google", "marimo")
    return in_notebook or (hasattr(stream, "isatty") and stream is not None and stream.isatty())


def progress_bar(
    items: Iterable[Any] | None = None, *, wanted: bool = True, **options: Any
) -> tqdm[Any]:
    """A `tqdm` that stays out of logs."""
    return tqdm(items, disable=not (wanted and is_interactive(sys.stderr)), **options)


def keras_verbosity(verbose: Any) -> Any:
    """Keras's "auto" draws a bar wherever it prints. A log gets one line an epoch instead."""
    return 2 if verbose == "auto" and not is_interactive(sys.stdout) else verbose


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
