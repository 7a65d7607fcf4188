"""What the readers of all formats share: their options, their limits, and what they return."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import pandas as pd

MOST_BYTES = 4 << 30
_MOST_COLUMNS = 10_000
# A table of up to this many cells is built however empty it is.
_SMALL_TABLE = 10_000_000
# Odd rows are left out as long as they are this share at most. More suggest a misread file.
_MOST_ODD_SHARE = 0.05
# Below this many rows, nothing says which of them is the odd one.
_FEWEST_ROWS = 5

# Of some of a table's columns.
Names = list[Hashable]


class Options(NamedTuple):
    """Those of `read_series`, and these.

    Attributes:
        known_sensors: Kept if the file has them.
        text_inputs: Those of the `inputs` that are known to hold categories.
        ignored: Left out, whatever they hold.
        need_sensors: False for a file of labels.
    """

    path: Any = None
    time_column: Any = None
    dayfirst: bool | None = None
    time_format: str | None = None
    timezone: str | None = None
    keep: Any = None
    drop: Any = None
    missing: Any = None
    separator: str | None = None
    decimal: Any = None
    encoding: str | None = None
    sheet: Any = None
    tags: Any = None
    inputs: Any = None
    known_sensors: Any = None
    text_inputs: Any = None
    ignored: Any = None
    need_sensors: bool = True


class Table(NamedTuple):
    """A file's cells.

    Attributes:
        frame: Without a header, its columns are a `RangeIndex`.
        decimal: The mark that it was parsed with, if it was text.
        tags: The columns that tell its series apart, if its format says so.
    """

    frame: pd.DataFrame
    decimal: str | None = None
    tags: Sequence[Hashable] = ()


class Unsettled(ValueError):
    """A refusal that options can settle. `options` are a guess, only to look for more causes."""

    def __init__(self, message: str, **options: Any) -> None:
        super().__init__(message)
        self.options = options


def are_few(odd: int, rows: int) -> bool:
    return not odd or (rows >= _FEWEST_ROWS and odd <= max(1, _MOST_ODD_SHARE * rows))


def check_size(size: int, columns: int = 0) -> None:
    if columns > _MOST_COLUMNS:
        raise ValueError(
            f"It has {columns} columns, and the limit is {_MOST_COLUMNS}. "
            "Each row must be one time step, and each column one sensor."
        )
    if size > MOST_BYTES:
        raise ValueError(
            f"It holds more than {MOST_BYTES / 2**30:g} GiB. Split it, or feed it to a stream."
        )


def check_density(rows: int, columns: int, readings: int, cells_per_reading: int) -> None:
    """Before scattered readings are laid out as a table, which may be far larger than they are."""
    check_size(8 * rows * columns, columns)
    if rows * columns > max(_SMALL_TABLE, cells_per_reading * readings):
        raise ValueError(
            f"Its {readings:,} readings would make a table of {rows:,} rows and {columns:,} "
            f"columns. Beyond {_SMALL_TABLE:,} cells, the limit is {cells_per_reading:,} cells for "
            "each reading. Export fewer series, or sum up those that are short-lived."
        )
