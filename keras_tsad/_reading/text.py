"""Delimited text: CSV, TSV, and columns set apart by spaces."""

from __future__ import annotations

import io
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from keras_tsad._reading.cells import DATE, MISSING, decimal_mark, kind_of, written_cells
from keras_tsad._reading.preamble import SAMPLE_ROWS, find_header, first_steady_line, is_annotation
from keras_tsad._reading.raw import FormatOptions, RawTable, check_width
from keras_tsad._reading.text_rows import (
    BrokenRows,
    on_single_lines,
    split_lines,
    without_broken_rows,
)

_SAMPLE_BYTES = 4 << 20
_MOST_PREAMBLE_LINES = 20_000
_CHUNK_CELLS = 1 << 20
_BLANK_OR_COMMENT = re.compile(rb'\n(?=[ \t,;|"#])(?:[ \t,;|"]+|#(?!N/A|[A-Z/0]+!)[^\n]*)(?=\n|\Z)')
# A line in which no cell starts like a number.
_WORDS_ONLY = rb'\n(?!\d)(?![^\n]*?(?:%s) *"?[-+.]?\d)(?! *"?[-+.]?\d)([^\n]+)'
_SPELLINGS = sorted({form(w) for w in MISSING for form in (str.lower, str.upper, str.title)})
# From 3.1 on, pandas always reads floats exactly, and deprecates the option.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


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


def _without_preamble(data: bytes) -> bytes:
    """Cut a long block of comments or notes short, so that the sample reaches the table."""
    lines = data[:_SAMPLE_BYTES].split(b"\n", _MOST_PREAMBLE_LINES)[:-1]
    comments = next((n for n, line in enumerate(lines) if line.strip()[:1] not in b"#%"), 0)
    # The last comment may be the header, or the units under it.
    last = (
        re.findall(r"[^\s,;|#]+", lines[comments - 1].decode(errors="ignore")) if comments else []
    )
    skipped = max(
        comments - 1 - bool(last and is_annotation(last)),
        first_steady_line(lines) - SAMPLE_ROWS // 5,
        0,
    )
    return data[sum(map(len, lines[:skipped])) + skipped :] if skipped else data


def _tables(data: bytes, separator: str, first_line: int) -> list[bytes]:
    """Cut the text before each header that follows rows of time stamps and numbers.

    Tables that have other columns are refused, unless they are long ones, as InfluxDB's are.
    """
    mark = rb"[ \t]" if separator == " " else re.escape(separator.encode())

    def cells_of(line: bytes) -> list[str]:
        return split_lines([line.decode(errors="ignore")], separator)[0]

    def is_data(line: bytes) -> bool:
        return {"time", "number"} <= set(map(kind_of, cells_of(line)))

    headers: list[bytes] = []
    cuts, previous = [0], b""
    for found in re.finditer(_WORDS_ONLY % mark, data):
        after = data[found.end() + 1 : found.end() + (1 << 16)].partition(b"\n")[0]
        words = [cell for cell in cells_of(found[1]) if kind_of(cell) == "text"]
        if len(words) < max(2, len(cells_of(after)) / 2) or not is_data(after):
            continue
        before = data[max(found.start() - (1 << 16), 0) : found.start()].split(b"\n")
        rows = [line for line in before[-12:] if line.strip(b" \t,;|") and line[:1] != b"#"]
        if rows and is_data(rows[-1]) and (len(rows) > 1 or headers):
            cuts.append(found.start() + 1)
            headers.append(found[1])
    for cut, header in zip(cuts[1:], headers, strict=True):
        repeated = (
            previous == header or header in data[: cuts[1]].split(b"\n", 2 * SAMPLE_ROWS)[:-1]
        )
        if not repeated and not {"_time", "_value"} <= set(cells_of(header)):
            line = first_line + data.count(b"\n", 0, cut)
            raise ValueError(
                f"It holds several tables: a second header is in line {line}. "
                "Save each table as a file of its own."
            )
        previous = header
    if len(cuts) == 1:
        return [data]
    return [data[start:stop] for start, stop in zip(cuts, [*cuts[1:], None], strict=True)]


def _parse(data: bytes, start: int, width: int, separator: str, mark: str) -> pd.DataFrame:
    """The table whose first row is at the offset `start`."""
    source = io.BytesIO(data)
    source.seek(start)
    try:
        # In chunks of our own, since pandas warns if a column is text in only some of its chunks.
        # Such a column is sorted out later, cell by cell.
        chunks = pd.read_csv(
            source,
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(width + 1),
            decimal=mark,
            na_values=_SPELLINGS,
            skipinitialspace=True,
            chunksize=max(_CHUNK_CELLS // (width + 1), 1),
            low_memory=False,
            **_EXACT_FLOATS,
        )
        frame = pd.concat(chunks)
    except pd.errors.ParserError as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        cause = (
            "A quote is never closed" if "EOF inside" in str(error) else "Its rows differ in length"
        )
        raise BrokenRows(f"{cause} ({str(error).strip()}). Correct those rows.") from None
    # The spare column catches rows that are one cell too long, and forgives a final separator.
    if (extra := frame.pop(width).notna()).any() or not isinstance(frame.index, pd.RangeIndex):
        row = int(np.argmax(extra)) + 1
        raise BrokenRows(
            f"Data row {row} has more than {width} cells. Correct it, and any others like it."
        )
    return frame


def _sample(data: bytes) -> list[str]:
    """The first lines, less any closing notes among them, which would hide the table's form."""
    lines = data[:_SAMPLE_BYTES].decode(errors="ignore").split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    with_digits = [number for number, line in enumerate(lines) if re.search(r"\d", line)]
    return lines[: with_digits[-1] + 1] if len(with_digits) > len(lines) / 4 > 1 else lines


def _read_table(data: bytes, separator: str, decimal: str | None) -> RawTable:
    sample = split_lines(_sample(data), separator)
    check_width(max(map(len, sample)))
    names: list[Hashable] | None
    names, first_row, width = find_header(sample)
    start = 0
    for _ in range(first_row):
        start = data.index(b"\n", start) + 1
    if _BLANK_OR_COMMENT.search(data, start):
        data, start = _BLANK_OR_COMMENT.sub(b"", data[start:]), 0
    if separator == " " and names and not names[0] and DATE.match(sample[first_row][0].lower()):
        names[:2] = names[1], ""  # The header has one name for a date and its time of day.
    mark = "." if separator == "," else decimal or "."
    try:
        frame = _parse(data, start, width, separator, mark)
    except BrokenRows as error:
        data, start = without_broken_rows(data[start:], width, separator, error), 0
        frame = _parse(data, start, width, separator, mark)
    if decimal is None:
        decimal = decimal_mark(written_cells(frame), separator == ";")
        if decimal == "," and separator != ",":
            del frame
            frame = _parse(data, start, width, separator, decimal)
    return RawTable.of(frame, names, decimal)


def read(data: bytes, options: FormatOptions) -> RawTable:
    separator = options.separator
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if hint := re.match(rb'"?sep=(.)"?\n', data):
        separator, data = separator or hint[1].decode(), data[hint.end() :]
    whole = data.rstrip(b"\x1a\0")
    # The header is sought line by line. Further on, the parser minds the quotes itself.
    head = whole[: whole.rfind(b"\n", 0, _SAMPLE_BYTES) if len(whole) > _SAMPLE_BYTES else None]
    if b'"' in head and (joined := on_single_lines(head)) is not head:
        whole = joined + whole[len(head) :]
    data = _without_preamble(whole)
    if not "".join(lines := _sample(data)).strip():
        raise ValueError("It is empty.")
    check_width(max(line.count(mark) for line in lines[-3:] for mark in ",;\t|") + 1)
    separator = separator or find_separator(lines)
    first_line = 1 + whole.count(b"\n", 0, len(whole) - len(data))
    parts = [
        _read_table(part, separator, options.decimal)
        for part in _tables(data, separator, first_line)
    ]
    if len(parts) == 1:
        return parts[0]
    frames = [part.frame.loc[:, ~part.frame.columns.duplicated()] for part in parts]
    joined = pd.concat(
        frames if len({tuple(p.frame) for p in parts}) > 1 else [p.frame for p in parts]
    )
    return RawTable.of(joined, list(joined.columns), parts[0].decimal)
