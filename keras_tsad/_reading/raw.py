"""What every format's reader returns, and the limits that they share."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

MOST_BYTES = 4 << 30
MOST_COLUMNS = 10_000
# A table of up to this many cells is built however empty it is.
_SMALL_TABLE = 10_000_000


@dataclass(frozen=True)
class FormatOptions:
    """Those of `read_series` that concern a file's form. None leaves each to be found out."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None


@dataclass(frozen=True)
class RawTable:
    """`frame` has the file's column names, or positions if it is not `named`."""

    frame: pd.DataFrame
    named: bool
    decimal: str = "."

    @classmethod
    def of(cls, frame: pd.DataFrame, names: list[Hashable] | None, decimal: str = ".") -> RawTable:
        frame.index = pd.RangeIndex(len(frame))
        if names is not None:
            frame.columns = pd.Index(names, dtype=object)
        return cls(frame, bool(names), decimal)


def check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"It holds more than {MOST_BYTES / 2**30:g} GiB. Split it, or feed it to a stream."
        )


def check_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise ValueError(
            f"It has {columns} columns, and the limit is {MOST_COLUMNS}. "
            "Each row must be one time step, and each column one sensor."
        )


def check_table(rows: int, columns: int, readings: int, cells_per_reading: int) -> None:
    """Before scattered readings are laid out as a table, which may be far larger than they are."""
    check_width(columns)
    if rows * columns > max(_SMALL_TABLE, cells_per_reading * readings):
        raise ValueError(
            f"Its {readings:,} readings would make a table of {rows:,} rows and {columns:,} "
            f"columns. Beyond {_SMALL_TABLE:,} cells, the limit is {cells_per_reading:,} cells for "
            "each reading. Export fewer series, or sum up those that are short-lived."
        )
    check_size(8 * rows * columns)
