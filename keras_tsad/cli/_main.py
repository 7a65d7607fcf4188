"""Starting quietly, and turning a user's mistake into one line."""

from __future__ import annotations

import io
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

from keras_tsad._messages import silenced
from keras_tsad.cli._parser import build_parser, say

_QUIET_AND_HEADLESS = {"TF_CPP_MIN_LOG_LEVEL": "3", "MPLBACKEND": "Agg"}
_SAID_BY_THE_READER = r"`x\S*` has \d+ repeated time stamp"


def _import_commands() -> ModuleType:
    """TensorFlow's start-up messages bypass Python, so the file descriptor is redirected."""
    sys.stderr.flush()
    real = os.dup(2)
    with tempfile.TemporaryFile() as noise:
        os.dup2(noise.fileno(), 2)
        try:
            commands = import_module("keras_tsad.cli._commands")
            # The first operation looks for GPUs, and says so.
            import_module("keras").ops.zeros(1)
        finally:
            sys.stderr.flush()
            os.dup2(real, 2)
            os.close(real)
    return commands


def _show_warning(message: Any, category: type, *rest: Any, **more: Any) -> None:
    if category is UserWarning:
        say("warning", message)


@contextmanager
def _as_a_command() -> Iterator[ModuleType]:
    """Set the process up for the commands, and put it back for a program that has called `main`."""
    with ExitStack() as undo:
        for name in _QUIET_AND_HEADLESS.keys() - os.environ.keys():
            os.environ[name] = _QUIET_AND_HEADLESS[name]
            undo.callback(os.environ.pop, name, None)
        if isinstance(sys.stdout, io.TextIOWrapper):
            undo.callback(sys.stdout.reconfigure, errors=sys.stdout.errors)
            # A pipe's code page may lack the letters of a sensor's name.
            sys.stdout.reconfigure(errors="backslashreplace")
        undo.enter_context(warnings.catch_warnings())
        warnings.showwarning = _show_warning
        undo.enter_context(silenced(_SAID_BY_THE_READER))
        commands = _import_commands()
        if "tensorflow" in sys.modules:
            log = sys.modules["tensorflow"].get_logger()
            undo.callback(log.setLevel, log.level)
            log.setLevel("ERROR")
        yield commands


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    try:
        with _as_a_command() as commands:
            return getattr(commands, arguments.command)(arguments) or 0
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError) as error:
        named = isinstance(error, OSError) and error.filename
        say("error", f"{error.filename}: {error.strerror}" if named else error)  # type: ignore[union-attr]
        return 1
