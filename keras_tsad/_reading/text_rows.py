"""Cutting delimited text into rows and cells, also where some lines do not fit."""

from __future__ import annotations

import csv
import itertools
import re

import numpy as np

from keras_tsad._messages import warn
from keras_tsad._reading.cells import kind_of
from keras_tsad._reading.refusals import are_few

_QUOTED_CELL = re.compile(rb'(?<![^,;|\t \n])"(?:[^"]|""){0,10000}+"(?=[,;|\t \n]|\Z)')
_ODD_QUOTES = re.compile(rb'(?m)^[^"\n]*+(?:"[^"\n]*+"[^"\n]*+)*+"[^"\n]*+$')


class BrokenRows(ValueError):
    """Some rows do not fit the table."""


def split_lines(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return [
        next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines
    ]


def on_single_lines(data: bytes) -> bytes:
    """With spaces for the line breaks inside quoted cells."""
    if not _ODD_QUOTES.search(data):
        return data
    return _QUOTED_CELL.sub(lambda found: found[0].replace(b"\n", b" "), data)


def _is_broken(line: str, row: list[str], width: int) -> bool:
    is_open = line.count('"') % 2 == 1 and re.search(r'(?:^|[,;|\t ])"', line)
    return bool(is_open) or len(row) > width + 1 or any(cell.strip() for cell in row[width:])


def _is_note(row: list[str]) -> bool:
    kinds = list(map(kind_of, row))
    return "time" not in kinds and kinds.count("number") <= len(row) / 4


def without_broken_rows(data: bytes, width: int, separator: str, error: BrokenRows) -> bytes:
    """Those with too many cells or an open quote, if they are few or are closing notes."""
    lines = on_single_lines(data).decode(errors="replace").rstrip().split("\n")
    rows = split_lines(lines, separator)
    broken = np.array([_is_broken(*pair, width) for pair in zip(lines, rows, strict=True)])
    end = len(rows) - len(list(itertools.takewhile(_is_note, reversed(rows))))
    if not broken.any() or (broken[:end].any() and not are_few(broken[:end].sum(), end)):
        raise error
    first = int(np.argmax(broken))
    warn(
        f"Left out {broken.sum()} row(s) with too many cells or an open quote, first data row "
        f"{first + 1}: {lines[first][:80]!r}."
    )
    return "\n".join(itertools.compress(lines, ~broken)).encode()
