"""Reading rows one line at a time, when there is no whole file to look at."""

from __future__ import annotations

import io
import json
from collections.abc import Hashable
from typing import Any

import pandas as pd

from keras_tsad._reading import roles, times
from keras_tsad._reading.cells import SWITCHES, kind_of
from keras_tsad._reading.formats import marked_encoding, split_lines
from keras_tsad._series.runs import Names, match_names


def _number(cell: Any, name: Hashable) -> float:
    if isinstance(cell, list | dict):
        raise ValueError(f"Column {name!r} holds {cell!r}, not a number.")
    if kind_of(cell) == "missing":
        return float("nan")
    text = str(cell).strip().lower()
    try:
        return float(SWITCHES.get(text, text).replace(",", "."))
    except ValueError:
        raise ValueError(f"Column {name!r} holds {cell!r}, not a number.") from None


class LineReader:
    """Parses delimited lines, with or without a header, and JSON objects, for one model."""

    def __init__(self, columns: Names | None, sensors: int) -> None:
        self._columns, self._sensors = columns, sensors
        self._named = columns is not None and any(isinstance(name, str) for name in columns)
        self._separator: str | None = None
        self._header: list[str] | None = None
        self.started = False

    @staticmethod
    def decoded(source: io.BufferedReader) -> io.TextIOWrapper:
        encoding = marked_encoding(source.peek(4)[:64]) or "utf-8"
        return io.TextIOWrapper(source, encoding, errors="replace")

    def parse(self, line: str) -> tuple[list[float], Any] | None:
        """A row and its time stamp, if it has one; None for a blank line or a header."""
        if not line.strip(' \t\r\n,;|"') and not (self.started and line.strip()):
            return None
        if line.lstrip().startswith("{"):
            record = json.loads(line)
            return self._row(list(record), list(record.values()))
        separator = self._separator or next((mark for mark in "\t;|," if mark in line), None)
        if separator is None:
            separator = " " if self._sensors > 1 else ";"
        cells = [
            " ".join(cell.split()) for cell in split_lines([line.rstrip("\r\n")], separator)[0]
        ]
        kinds = {kind_of(cell) for cell in cells}
        if cells == self._header or (not self.started and not kinds & {"number", "time"}):
            # Titles come before the header and units after it, so keep the line with the names.
            if self._header is None or self._overlap(cells) > self._overlap(self._header):
                self._header = cells
            return None
        self._separator = separator
        if self._header is not None and len(cells) != len(self._header):
            raise ValueError(f"It has {len(cells)} cells, but the header has {len(self._header)}.")
        return self._row(self._header, cells)

    def _overlap(self, names: list[str]) -> tuple[int, int]:
        return len(set(names) & set(self._columns or ())), len(names)

    def _row(self, names: list[str] | None, cells: list[Any]) -> tuple[list[float], Any]:
        wanted = self._columns or tuple(range(self._sensors))
        if names is not None and self._named:
            known = tuple(name for name in names if name in wanted)
            positions = [at for at, name in enumerate(names) if name in wanted]
            positions = [positions[at] for at in match_names(known, wanted, "the input")]
        elif len(cells) == self._sensors or (
            len(cells) == self._sensors + 1 and kind_of(cells[0]) == "time"
        ):
            positions = list(range(len(cells) - self._sensors, len(cells)))
        else:
            raise ValueError(
                f"It has {len(cells)} cells, but the model has {self._sensors} sensors."
            )
        self.started = True
        row = [_number(cells[at], name) for name, at in zip(wanted, positions, strict=True)]
        for at, cell in enumerate(cells):
            if at in positions or isinstance(cell, list | dict):
                continue
            if kind_of(cell) == "time":
                # Kept as written: one line cannot settle whether the day or the month is first.
                return row, str(cell)
            if names and roles.is_time_name(names[at]) and kind_of(cell) == "number":
                return row, str(times.from_numbers(pd.Series([_number(cell, names[at])]))[0])
        return row, None
