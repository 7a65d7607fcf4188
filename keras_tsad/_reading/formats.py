"""From a file of any supported format to a table of named but still raw columns."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad import _extras
from keras_tsad._reading.cells import DATE, decimal_mark, kind_of
from keras_tsad._reading.preamble import SAMPLE_ROWS, find_header
from keras_tsad._warnings import warn

MOST_BYTES = 4 << 30
MOST_COLUMNS = 10_000
_SAMPLE_BYTES = 4 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# From 3.1 on, pandas always reads floats exactly, and deprecates the option.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


@dataclass(frozen=True)
class RawTable:
    """`frame` has the file's column names, or positions if it is not `named`."""

    frame: pd.DataFrame
    named: bool
    decimal: str = "."


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"It holds more than {MOST_BYTES / 2**30:g} GiB. Split it, or feed it to a stream."
        )


def _check_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise ValueError(
            f"It has {columns} columns, and the limit is {MOST_COLUMNS}. "
            "Each row must be one time step, and each column one sensor."
        )


def _unzipped(data: bytes) -> bytes:
    try:
        # Measured first, so that a small file cannot fill the memory.
        with gzip.open(io.BytesIO(data)) as file:
            while file.read(1 << 24):
                _check_size(file.tell())
            file.seek(0)
            return file.read()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"It is a truncated or damaged gzip file ({error}).") from None


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away, if they do."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _as_utf8(data: bytes, encoding: str | None) -> bytes:
    if encoding := encoding or marked_encoding(data[:4096]):
        try:
            return data.decode(encoding).lstrip("\ufeff").encode()
        except (UnicodeError, LookupError) as error:
            raise ValueError(
                f"It cannot be read as {encoding} ({error}). Set `encoding`."
            ) from None
    if b"\0" in data[:4096]:
        raise ValueError("It is not text, gzip, Parquet, Excel or .npy.")
    try:
        return data if data.isascii() else data.decode().encode()
    except UnicodeDecodeError:
        # Western text has its accents singly; whole words of them mean another alphabet.
        if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
            raise ValueError(
                "It is neither UTF-8 nor Western text. Name its code page with the option "
                "`encoding`, such as 'cp1251' or 'shift_jis'."
            ) from None
    warn("Not UTF-8, so read as Windows-1252. If the names look wrong, set `encoding`.")
    return data.decode("cp1252").encode()


def split_lines(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return [
        next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines
    ]


def find_separator(lines: list[str]) -> str:
    """The separator that cuts the data rows into the most cells that can be read."""
    lines = [line for line in lines if line.strip()]
    tail = lines[len(lines) // 2 :][-20:]

    def merit(separator: str) -> float:
        rows = split_lines(tail, separator)
        if np.median([len(row) for row in rows]) < 2:
            return 0
        if separator == " " and all(
            DATE.match(line.lower()) and len(row) < 3 for line, row in zip(tail, rows, strict=True)
        ):
            return float(np.mean([kind_of(row[-1]) == "number" for row in rows]))
        return float(np.mean([any(kind_of(cell) != "text" for cell in row) for row in rows]))

    # A comma may be a decimal mark and a space part of a date, so they come last.
    for separator in "\t;|":
        if merit(separator) > 0.5:
            return separator
    by_space = [cell for row in split_lines(tail, " ") for cell in row]
    spaced = all(re.fullmatch(r"[+-]?\d+(,\d+)?", cell) for cell in by_space)
    if spaced and (len(by_space) > len(tail) or (lines and "," not in lines[0])):
        return " " if len(by_space) > len(tail) else ";"
    return next((separator for separator in ", " if merit(separator) > 0.5), ";")


def _named(frame: pd.DataFrame, names: list[Hashable] | None, decimal: str) -> RawTable:
    frame = frame.reset_index(drop=True)
    return RawTable(frame if names is None else frame.set_axis(names, axis=1), bool(names), decimal)


def _written_cells(frame: pd.DataFrame) -> Any:
    columns = (frame.iloc[:, at] for at in range(frame.shape[1]))
    cells = (column.dropna().unique()[:10_000] for column in columns if column.dtype.kind == "O")
    return (cell for cell in itertools.chain.from_iterable(cells) if isinstance(cell, str))


def _read_text(data: bytes, separator: str | None, decimal: str | None) -> RawTable:
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if hint := re.match(rb'"?sep=(.)"?\n', data):
        separator, data = separator or hint[1].decode(), data[hint.end() :]
    data = data.rstrip(b"\x1a\0")
    lines = data[:_SAMPLE_BYTES].decode(errors="ignore").split("\n")[:SAMPLE_ROWS]
    if not "".join(lines).strip():
        raise ValueError("It is empty.")
    _check_width(max(line.count(mark) for line in lines[-3:] for mark in ",;\t|") + 1)
    separator = separator or find_separator(lines)
    sample = split_lines(lines, separator)
    _check_width(max(map(len, sample)))
    names, start, width = find_header(sample)
    body = data.split(b"\n", start)[-1]
    body = re.sub(rb'\n(?:[ \t,;|"]+|#[^\n\d]*[a-z]{3}[^\n]*)(?=\n|\Z)', b"", body)
    if separator == " " and names and not names[0] and DATE.match(sample[start][0].lower()):
        names[:2] = names[1], ""  # The header has one name for a date and its time of day.

    def parse(mark: str) -> pd.DataFrame:
        try:
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if separator == " " else separator,
                header=None,
                names=range(width + 1),
                decimal=mark,
                skipinitialspace=True,
                low_memory=False,
                **_EXACT_FLOATS,
            )
        except pd.errors.ParserError as error:
            raise ValueError(f"Its rows differ in length ({str(error).strip()}).") from None
        # The spare column catches rows that are one cell too long, and forgives a final separator.
        if (extra := frame.pop(width).notna()).any() or not isinstance(frame.index, pd.RangeIndex):
            row = int(np.argmax(extra)) + 1
            raise ValueError(f"Data row {row} has more than {width} cells. Correct that row.")
        return frame

    frame = parse("." if separator == "," else decimal or ".")
    if decimal is None:
        decimal = decimal_mark(_written_cells(frame), separator == ";")
        if decimal == "," and separator != ",":
            frame = parse(decimal)
    return _named(frame, names, decimal)


def _read_excel(data: bytes, sheet: str | int, decimal: str | None) -> RawTable:
    calamine = _extras.optional("python_calamine", "files", "Reading Excel files")
    try:
        if data.startswith(b"PK"):
            _check_size(
                sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            )
        grid = pd.read_excel(io.BytesIO(data), sheet, header=None, dtype=object, engine="calamine")
    except (zipfile.BadZipFile, calamine.CalamineError) as error:
        raise ValueError(f"It is not a whole Excel workbook ({error}).") from None
    _check_width(grid.shape[1])
    grid = grid.dropna(how="all").dropna(how="all", axis=1)
    grid = grid.set_axis(range(grid.shape[1]), axis=1)
    names, start, _ = find_header(grid.head(SAMPLE_ROWS).to_numpy().tolist())
    frame = grid.iloc[start:].infer_objects()
    return _named(frame, names, decimal or decimal_mark(_written_cells(frame), False))


def _read_parquet(data: bytes) -> RawTable:
    _extras.require("pyarrow", "files", "Reading Parquet files")
    from pyarrow import parquet

    metadata = parquet.read_metadata(io.BytesIO(data))
    _check_width(metadata.num_columns)
    _check_size(8 * metadata.num_rows * metadata.num_columns)
    frame = pd.read_parquet(io.BytesIO(data))
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    names = [name.strip() if isinstance(name, str) else name for name in frame.columns]
    return _named(frame, names, ".")


def _read_npy(data: bytes) -> RawTable:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, MemoryError) as error:
        raise ValueError(f"It is truncated, or holds objects and not numbers ({error}).") from None
    if array.ndim not in (1, 2):
        raise ValueError(f"It must be (time,) or (time, sensors), but its shape is {array.shape}.")
    _check_width(array.shape[1] if array.ndim == 2 else 1)
    return RawTable(pd.DataFrame(array), array.dtype.names is not None)


def read_raw(
    path: Path, encoding: str | None, separator: str | None, decimal: str | None, sheet: str | int
) -> RawTable:
    """The format is told by the first bytes, since names often lie."""
    _check_size(path.stat().st_size)
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = _unzipped(data)
    if data.startswith(b"\x93NUMPY"):
        return _read_npy(data)
    if data.startswith(b"PAR1"):
        return _read_parquet(data)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_excel(data, sheet, decimal)
    return _read_text(_as_utf8(data, encoding), separator, decimal)
