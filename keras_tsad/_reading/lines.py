"""Reading rows one line at a time, when there is no whole file to look at."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import math
import re
from collections.abc import Collection, Hashable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from keras_tsad._reading import roles, times
from keras_tsad._reading.cells import decimal_mark, kind_of, read_cell
from keras_tsad._reading.encodings import marked_encoding
from keras_tsad._reading.text_rows import split_lines
from keras_tsad._reading.units import in_base
from keras_tsad._series.runs import Categories, Names, match_names

Row: TypeAlias = list[float | str]
LONGEST_LINE = 131_072
# A point that cannot be one that marks thousands.
_DECIMAL_POINT = re.compile(r"[+-]?(?:0?\.\d+|\d+\.(?:\d\d?|\d{4,}))")


class LineReader:
    """Parses delimited lines, with or without a header, and JSON objects, for one model."""

    def __init__(
        self,
        columns: Names | None,
        sensors: int,
        categories: Categories,
        decimal: str | None = None,
    ) -> None:
        self._decimal = decimal
        self.expect(categories, muted=())
        self._units: dict[Hashable, str] = {}
        self._columns, self._sensors = columns, sensors
        self._named = columns is not None and any(isinstance(name, str) for name in columns)
        self._separator: str | None = None
        self._header: list[str] | None = None
        self.started = False

    def expect(self, categories: Categories, muted: Collection[int]) -> None:
        """From the next line on. The `muted` columns may be absent, or hold anything."""
        self._categories, self._muted = categories, muted

    @staticmethod
    def lines(source: io.BufferedReader) -> Iterator[str]:
        """Decoded. Of one that is too long, only enough is kept for `parse` to refuse it."""
        encoding = marked_encoding(source.peek(4)[:64]) or "utf-8"
        text = io.TextIOWrapper(source, encoding, errors="replace")
        while line := text.readline(LONGEST_LINE + 2):
            rest = line
            while rest and not rest.endswith("\n"):
                rest = text.readline(LONGEST_LINE)
            yield line

    def _number(self, cell: Any, name: Hashable) -> float:
        """As a file's cell is read. A column is in the first unit that it showed."""
        if self._decimal is None and isinstance(cell, str) and "," in cell:
            # In doubt, as with "1,204", the comma marks thousands until another cell settles it.
            with contextlib.suppress(ValueError):
                self._decimal = decimal_mark([cell], self._separator == ";")
        elif self._decimal is None and isinstance(cell, str) and _DECIMAL_POINT.fullmatch(cell):
            self._decimal = "."
        read = None if isinstance(cell, list | dict) else read_cell(cell, self._decimal or ".")
        if read is not None and (read[0] == 0 or read[0] != read[0]):
            return read[0]
        if read is not None:
            (size, base), (usual, own) = map(
                in_base, (read[1], self._units.setdefault(name, read[1]))
            )
            if base == own:
                return read[0] * size / usual
        raise ValueError(f"Column {name!r} holds {cell!r}, not a number like its others.")

    def _category(self, cell: Any, name: Hashable) -> float | str:
        if isinstance(cell, list | dict):
            raise ValueError(f"Column {name!r} holds {cell!r}, not a category like its others.")
        return math.nan if kind_of(cell) == "missing" else str(cell)

    def parse(self, line: str) -> tuple[Row, Any] | None:
        """A row and its time stamp, if it has one; None for a blank line or a header.

        The stamp is text, or an instant if it was an epoch time. A bad line raises `ValueError`,
        and leaves no mark on how the next ones are read.
        """
        before = {**vars(self), "_units": dict(self._units)}
        try:
            return self._parse(line)
        except (ValueError, OverflowError, RecursionError, csv.Error) as error:
            vars(self).update(before)
            causes = {
                OverflowError: "It holds a huge number.",
                RecursionError: "It is nested too deeply.",
            }
            raise ValueError(causes.get(type(error), str(error))) from None

    def _parse(self, line: str) -> tuple[Row, Any] | None:
        if len(line.rstrip("\r\n")) > LONGEST_LINE:
            raise ValueError(f"It is longer than {LONGEST_LINE:,} characters.")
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
        if cells == self._header or (
            not self.started
            and not kinds & {"number", "time"}
            and (self._header is None or "quantity" not in kinds)
        ):
            # Titles come before the header and units after it, so keep the line with the names.
            if self._header is None or self._overlap(cells) > self._overlap(self._header):
                self._header = cells
            return None
        self._separator = separator
        if self._header is not None and not self.started and len(cells) != len(self._header):
            # What has none of the model's names, nor the rows' width, was no header.
            self._header = self._header if self._overlap(self._header)[0] else None
        if self._header is not None and len(cells) != len(self._header):
            raise ValueError(f"It has {len(cells)} cells, but the header has {len(self._header)}.")
        return self._row(self._header, cells)

    def _overlap(self, names: list[str]) -> tuple[int, int]:
        return len(set(names) & set(self._columns or ())), len(names)

    def _cell(self, sensor: int, cell: Any, name: Hashable) -> float | str:
        try:
            return (self._category if sensor in self._categories else self._number)(cell, name)
        except (ValueError, OverflowError):
            if sensor in self._muted:
                return math.nan
            raise

    def _positions(self, names: list[str] | None, cells: list[Any]) -> dict[int, int]:
        """Where each sensor's cell is."""
        if names is not None and self._columns is not None and self._named:
            absent = [at for at in self._muted if self._columns[at] not in names]
            wanted = {at: name for at, name in enumerate(self._columns) if at not in absent}
            known = {at: name for at, name in enumerate(names) if name in self._columns}
            found = match_names(tuple(known.values()), tuple(wanted.values()), "the input")
            return dict(zip(wanted, np.array(list(known))[found].tolist(), strict=True))
        stamped = kind_of(cells[0]) == "time"
        every = list(range(self._sensors))
        unmuted = [at for at in every if at not in self._muted]
        for sensors, first in ((every, stamped), (unmuted, stamped), (every, False)):
            if len(cells) == first + len(sensors):
                return dict(zip(sensors, range(first, len(cells)), strict=True))
        raise ValueError(f"It has {len(cells)} cells, but the model has {self._sensors} sensors.")

    def _row(self, names: list[str] | None, cells: list[Any]) -> tuple[Row, Any]:
        places = self._positions(names, cells)
        self.started, positions = True, set(places.values())
        row = [
            self._cell(sensor, cells[places[sensor]], name) if sensor in places else math.nan
            for sensor, name in enumerate(self._columns or range(self._sensors))
        ]
        for at, cell in enumerate(cells):
            if at in positions or isinstance(cell, list | dict):
                continue
            if kind_of(cell) == "time":
                # Kept as written: one line cannot settle whether the day or the month is first.
                return row, str(cell)
            if names and roles.is_time_name(names[at]) and kind_of(cell) == "number":
                number = pd.Series([self._number(cell, names[at])])
                stamp = times.from_numbers(number, times.TimeOptions(timezone="UTC"))[0]
                return row, stamp if getattr(stamp, "tz", None) else str(stamp)
        return row, None
