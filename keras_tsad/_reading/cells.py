"""Reading numbers out of cells, as people and spreadsheets write them."""

from __future__ import annotations

import datetime
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._reading.refusals import Unsettled
from keras_tsad._series.runs import SWITCHES

MISSING = frozenset(
    [
        *("", "-", "--", "---", "?", ".", "–", "—", "\\n", "na", "n/a", "n.a.", "nan", "-nan"),
        *("nat", "<na>", "null", "(null)", "none", "nil", "missing", "no data", "bad", "bad input"),
        *("#n/a", "#na", "#nv", "#null!", "#value!", "#div/0!", "#num!", "#ref!"),
    ]
)
# What historians and home servers write in place of a value.
STATES = frozenset(
    [
        *("unavailable", "unknown", "offline", "error", "invalid", "timeout", "no value", "nodata"),
        *("i/o timeout", "shutdown", "comm fail", "comm failure", "pt created", "scan off"),
        *("configure", "calc failed", "calc off", "intf shut", "no sample", "no result", "failed"),
        *("over range", "under range", "overrange", "underrange", "out of serv", "not connect"),
        *("not connected", "bad total", "bad quality", "bad data", "arc off-line", "unit down"),
        *("set to bad", "snapfix", "substituted", "doubtful", "uncertain", "ice", "eqp", "***"),
    ]
)
_SPACES = "[ \u00a0\u202f\u2009'’]"
_NUMBER = re.compile(
    rf"[+\-−]?(?:(?:\d(?:\d|[.,]|{_SPACES}(?=\d{{3}}))*|[.,]\d+)(?:e[+-]?\d+)?\s?%?|inf(?:inity)?)"
)
_QUANTITY = re.compile(
    rf"(?P<before>[$€£¥])? ?(?P<number>[+\-−]?(?:\d(?:\d|[.,]|{_SPACES}(?=\d{{3}}))*|[.,]\d+)"
    r"(?:[eE][+-]?\d+)?) ?(?P<unit>(?:[^\W\d_]|[%‰°$€£¥/])[\w%°/.·^ ]{0,11})?"
)
_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
DATE = re.compile(
    r"(?:[a-z]{3,9},? )?"
    r"(?:\d{4}[-/._]\d\d?[-/._]\d\d?|\d\d?[-/._]\d\d?[-/._](?:\d{4}|\d\d)(?![\d.]|,\d)"
    r"|\d{6,8}(?:t\d|[-_ ]\d\d:|[-_ ]\d{4,6}$)|\d{10}:\d\d$|\d{4}[-/]\d\d$|\d\d?/\d{4}$|\d{4}年"
    r"|\d\d?[-/.]\d\d?\.? \d\d?:\d\d|\d{4}[-/ ]\d{3}[ t]\d\d?:\d\d"
    r"|\d{1,4} \d\d? \d{1,4} \d\d?:\d\d|\d\d \d\d (?:19|20)\d\d$|(?:19|20)\d\d \d\d \d\d$"
    r"|\d{1,4}(?:st|nd|rd|th)?[-/ .]*(?:jan|feb|m[aä]r|apr|ma[yi]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])"
    r"[a-z]*[-/ .,]*\d\d?"
    r"|(?:jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)[a-z]*\.?[-/ ]+\d)"
)
_TIME_OF_DAY = r"\d{1,3}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
# Or an interval of two.
CLOCK = re.compile(rf"{_TIME_OF_DAY}(?: ?(?:[-–—~]|to) ?{_TIME_OF_DAY})?$")
_MOST_WRITTEN_ROWS = 10_000


def kind_of(cell: Any) -> str:
    """One of "missing", "number", "quantity" (a number with a unit), "time" and "text"."""
    if pd.isna(cell):
        return "missing"
    if isinstance(cell, datetime.date | datetime.time):
        return "time"
    text = str(cell).strip().lower()
    if text in MISSING:
        return "missing"
    if DATE.match(text) or CLOCK.match(text):
        return "time"
    if text in SWITCHES or _NUMBER.fullmatch(text):
        return "number"
    return "quantity" if _QUANTITY.fullmatch(text) else "text"


def written_cells(frame: pd.DataFrame) -> Iterator[str]:
    """Some of the cells that were not read as numbers, from all over each column."""
    for at in range(frame.shape[1]):
        if (column := frame.iloc[:, at]).dtype.kind == "O":
            head = column.iloc[:100].dropna().tolist()
            if not any(kind_of(cell) == "time" for cell in head[:3]):
                commas = (c for c in column.dropna().unique() if isinstance(c, str) and "," in c)
                yield from itertools.islice(commas, _MOST_WRITTEN_ROWS)


def as_text(column: pd.Series) -> pd.Series:
    """Stripped text, with NaN for every spelling of a missing value."""
    text = column.astype(object).map(str, na_action="ignore").astype("string").str.strip()
    return text.mask(text.str.lower().isin(MISSING))


def decimal_mark(cells: Iterable[str], semicolons: bool) -> str:
    """Whether these numbers are written with a decimal point or a decimal comma."""
    doubtful = None
    for written in cells:
        if "," not in written or not (found := _QUANTITY.fullmatch(written.strip(" ()"))):
            continue
        cell = found["number"]
        if "." in cell:
            return "," if cell.rindex(",") > cell.rindex(".") else "."
        if cell.count(",") > 1:
            return "."
        if semicolons or not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell.strip()):
            return ","
        doubtful = cell
    if doubtful is not None:
        raise Unsettled(
            f"The comma in {doubtful!r} may mark decimals or thousands. "
            "Settle it with the option `decimal`: ',' or '.'.",
            decimal=".",
        )
    return "."


def read_cell(cell: Any, decimal: str) -> tuple[float, str] | None:
    """A cell's number and unit: NaN if it is missing or a state word, None if it is text.

    Files and `watch` both read their cells here.

    >>> read_cell("(1,204.5)", "."), read_cell("1,5 GiB", ",")
    ((-1204.5, ''), (1.5, 'GiB'))
    """
    if isinstance(cell, int | float | np.number | np.bool_):
        return float(cell), ""  # A spreadsheet's true numbers are not subject to its decimal mark.
    text = str(cell).strip()
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text), ""
    if cell is None or text.lower() in MISSING or text.lower() in STATES:
        return np.nan, ""
    text = unicodedata.normalize("NFKC", SWITCHES.get(text.lower(), text)).replace("−", "-")
    # Accountants write a negative number in brackets, or with the sign last.
    text = re.sub(r"^\((.+)\)$|^([^-]+)-$", r"-\1\2", text)
    text = re.sub(r"^-([$€£¥])", r"\1-", text)
    found = _QUANTITY.fullmatch(text)
    number = re.sub(_SPACES, "", found["number"]) if found else text
    thousands = "," if decimal == "." else "."
    if re.fullmatch(
        rf"[+-]?[1-9]\d{{0,2}}(?:\{thousands}\d{{2,3}})*\{thousands}\d{{3}}(?:\{decimal}\d*)?",
        number,
    ):
        number = number.replace(thousands, "")
    if not _PLAIN.fullmatch(number := number.replace(decimal, ".")) or DATE.match(text.lower()):
        return None
    unit = (found["unit"] or found["before"] or "").strip() if found else ""
    return float(number), "" if unit == "%" else unit
