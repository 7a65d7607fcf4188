"""Reading rows one line at a time, when there is no whole file to look at."""

import csv
import io
import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from math import nan
from typing import Any

import pandas as pd

from keras_tsad._messages import silenced, warn
from keras_tsad._reading.cells import READINGS, decimal_mark, in_unit, kind_of, read_cell
from keras_tsad._reading.columns import TIME_NAME, is_named
from keras_tsad._reading.delimited import split_cells
from keras_tsad._reading.stamps import from_numbers, readings_of
from keras_tsad._reading.table import Options
from keras_tsad._series.runs import Categories, Names, match_names
from keras_tsad._series.sampling import Timing

Row = list[float | str]
LONGEST_LINE = 131_072


class LineReader:
    """Parses delimited lines, with or without a header, and JSON objects, for one model.

    Attributes:
        muted: The columns that may be absent, or hold anything.
    """

    def __init__(
        self,
        columns: Names | None,
        sensors: int,
        categories: Categories,
        decimal: str | None = None,
    ) -> None:
        self.categories, self.started = categories, False
        self.muted: tuple[int, ...] = ()
        self._columns, self._decimal, self._separator = columns or range(sensors), decimal, ""
        self._units: dict[int, str] = {}
        self._header: list[str] = []

    @staticmethod
    def lines(source: io.BufferedReader) -> Iterator[str]:
        """Decoded. Of one that is too long, only enough is kept for `parse` to refuse it."""
        text = io.TextIOWrapper(source, json.detect_encoding(source.peek(4)), "replace")
        while line := text.readline(LONGEST_LINE + 2):
            rest = line
            while rest and not rest.endswith("\n"):
                rest = text.readline(LONGEST_LINE)
            yield line

    def parse(self, line: str) -> tuple[Row, Any] | None:
        """A row and its time stamp, if it has one; None for a blank line or a header.

        The stamp is text, or an instant if it was an epoch time. A bad line raises `ValueError`,
        and leaves no mark on how the next ones are read.
        """
        before = {**vars(self), "_units": dict(self._units)}
        try:
            return self._parse(line.rstrip("\r\n"))
        except (ValueError, OverflowError, RecursionError, csv.Error) as error:
            vars(self).update(before)
            raise ValueError(error) from None

    def _parse(self, line: str) -> tuple[Row, Any] | None:
        if len(line) > LONGEST_LINE:
            raise ValueError(f"It is longer than {LONGEST_LINE:,} characters.")
        if not line.strip(None if self.started else ' \t,;|"'):
            return None
        if line.lstrip().startswith("{"):
            record = json.loads(line)
            return self._row(list(record), list(record.values()))
        # A space in the line of a lone sensor comes before its unit.
        separator = self._separator or next(
            (mark for mark in "\t;|," if mark in line), " " if len(self._columns) > 1 else ";"
        )
        if (cells := split_cells(line, separator)) == self._header:
            return None
        readings = READINGS if self._header else ("number", "time")
        if not self.started and not any(kind_of(cell) in readings for cell in cells):
            # Titles come before the header and units after it, so keep the line with the names.
            self._header = max(self._header, cells, key=lambda own: (self._known(own), len(own)))
            return None
        self._separator = separator
        if self._header and len(cells) != len(self._header):
            if self.started or self._known(self._header):
                raise ValueError(
                    f"It has {len(cells)} cells, but the header has {len(self._header)}."
                )
            self._header = []  # It was a title.
        return self._row(self._header, cells)

    def _known(self, names: list[str]) -> int:
        return len(set(names) & set(self._columns))

    def _cell(self, sensor: int, cell: Any) -> float | str:
        """As a file's cell is read. A column is in the first unit that it showed."""
        if sensor in self.categories and not isinstance(cell, list | dict):
            return nan if kind_of(cell) == "missing" else str(cell)
        # In doubt, as with "1,204", the comma marks thousands until another cell settles it.
        if self._decimal is None and isinstance(cell, str):
            with suppress(ValueError):
                self._decimal = decimal_mark([cell], self._separator == ";")
        if read := read_cell(cell, self._decimal or "."):
            number, unit = read
            wanted = self._units.setdefault(sensor, unit) if abs(number) > 0 else unit
            if (converted := in_unit(number, unit, wanted)) is not None:
                return converted
        if sensor in self.muted:
            return nan
        raise ValueError(
            f"Column {self._columns[sensor]!r} holds {cell!r}, unlike its other cells."
        )

    def _positions(self, names: list[str], cells: list[Any]) -> dict[int, int]:
        """Where each sensor's cell is."""
        every = dict(enumerate(self._columns))
        if names and any(isinstance(name, str) for name in self._columns):
            wanted = {at: x for at, x in every.items() if x in names or at not in self.muted}
            with silenced("Ignoring"):
                found = match_names(tuple(names), tuple(wanted.values()), "the input")
            return dict(zip(wanted, found, strict=True))
        stamped, unmuted = kind_of(cells[0]) == "time", sorted(every.keys() - self.muted)
        for sensors, first in ((every, stamped), (unmuted, stamped), (every, False)):
            if len(cells) == first + len(sensors):
                return dict(zip(sensors, count(first)))
        raise ValueError(f"It has {len(cells)} cells, but the model has {len(every)} sensors.")

    def _row(self, names: list[str], cells: list[Any]) -> tuple[Row, Any]:
        places, self.started = self._positions(names, cells), True
        row: Row = [nan] * len(self._columns)
        for sensor, at in places.items():
            row[sensor] = self._cell(sensor, cells[at])
        for at in sorted(set(range(len(cells))) - set(places.values())):
            if (kind := kind_of(cell := cells[at])) == "time":
                # Kept as written: one line cannot settle whether the day or the month is first.
                return row, str(cell)
            if names and is_named(names[at], TIME_NAME) and kind == "number":
                number = pd.Series([float(str(cell).replace(",", "."))])
                stamp = from_numbers(number, Options(timezone="UTC"))[0]
                return row, stamp if getattr(stamp, "tz", None) else str(stamp)
        return row, None


class StampReader:
    """Reads the stamps of one source, for a model with this `timing`.

    Attributes:
        dated: Whether the model knows dates.
        order: That of day, month and year, such as "DMY", once a date has shown it.
        near: The wall time of the last row that is trusted, to choose by until then.
    """

    def __init__(self, timing: Timing | None, dayfirst: bool | None = None) -> None:
        self.order = {True: "DMY", False: "MDY", None: None}[dayfirst]
        self.near = timing.start + timing.span if timing and timing.dated else None
        self._zone = timing.zone if timing else None
        self.dated, self._given, self._warned = self.near is not None, bool(self.order), False

    def read(self, written: str | pd.Timestamp) -> tuple[pd.Timestamp | None, str | None]:
        """The stamp, or None if it is no date; and the order that it shows, if it shows one."""
        if isinstance(written, pd.Timestamp):
            # Epoch times are instants, but a file of them is read without a zone by default.
            return written.tz_localize(None) if self._zone is None else written, None
        readings = readings_of(written, self._zone)
        if self.dated and self.order in readings:
            return readings[self.order], None
        # A model that knows no dates has no use for a guess.
        if self._given or not self.dated or not readings:
            return readings.get("YMD"), None
        order = min(readings, key=lambda own: abs(readings[own].timestamp() - self.near))
        if {"DMY", "MDY"} - readings.keys():
            return readings[order], order
        if readings["DMY"] != readings["MDY"] and not self._warned:
            self._warned = True
            warn(
                f"{written!r} may have the day or the month first. It is read as "
                f"{readings[order]:%Y-%m-%d}, the nearer to the rows before it. To settle it, "
                "pass --dayfirst or --no-dayfirst."
            )
        return readings[order], None
