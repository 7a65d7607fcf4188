"""Refusing a file once, with all its causes."""

from __future__ import annotations

import csv
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

from keras_tsad._messages import silenced

T = TypeVar("T")
# Odd rows are left out as long as they are this share at most. More suggest a misread file.
_MOST_ODD_SHARE = 0.05
# Below this many rows, nothing says which of them is the odd one.
_FEWEST_ROWS = 5


class Unsettled(ValueError):
    """A refusal that options can settle. `options` are a guess, only to look for more causes."""

    def __init__(self, message: str, **options: Any) -> None:
        super().__init__(message)
        self.options = options


def are_few(odd: int, rows: int) -> bool:
    return rows >= _FEWEST_ROWS and odd <= max(1, _MOST_ODD_SHARE * rows)


def with_all_causes(read: Callable[..., T], options: dict[str, Any]) -> T:
    """`read(**options)`. If that is refused, it is tried on with guesses, to find every cause."""
    causes: list[str] = []
    with ExitStack() as stack:
        while True:
            try:
                result = read(**options)
            except (ValueError, OverflowError, csv.Error) as error:
                guesses = error.options if isinstance(error, Unsettled) else {}
                if str(error) in causes:
                    break
                causes.append(str(error))
                if not guesses:
                    break
                options = {**options, **guesses}
                stack.enter_context(silenced())
            else:
                if not causes:
                    return result
                break
    if len(causes) == 1:
        raise ValueError(causes[0])
    numbered = (f"({number}) {cause}" for number, cause in enumerate(causes, start=1))
    raise ValueError(f"There are {len(causes)} causes. {' '.join(numbered)}")
