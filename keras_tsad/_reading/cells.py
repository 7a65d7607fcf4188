"""Reading numbers out of cells, as people and spreadsheets write them."""

from __future__ import annotations

import datetime
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._reading.units import in_base
from keras_tsad._series.categories import SWITCHES
from keras_tsad._warnings import warn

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
    r"|\d{6,8}(?:t\d|[-_ ]\d\d:|[-_ ]\d{4,6}$)|\d{4}[-/]\d\d$|\d\d?/\d{4}$|\d{4}年"
    r"|\d\d?[-/.]\d\d?\.? \d\d?:\d\d|\d{4}[-/ ]\d{3}[ t]\d\d?:\d\d"
    r"|\d{1,4} \d\d? \d{1,4} \d\d?:\d\d|\d\d \d\d (?:19|20)\d\d$|(?:19|20)\d\d \d\d \d\d$"
    r"|\d{1,4}(?:st|nd|rd|th)?[-/ .]*(?:jan|feb|m[aä]r|apr|ma[yi]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])"
    r"[a-z]*[-/ .,]*\d\d?"
    r"|(?:jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)[a-z]*\.?[-/ ]+\d)"
)
CLOCK = re.compile(r"\d{1,3}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?$")
_MARKERS = {
    *(-99.0, -99.9, -99.99, -200.0, -999.0, -999.9, -999.99, -7999.0, -6999.0, -9999.0, -9999.9),
    *(-99999.0, -999999.0, -32767.0, -32768.0, 999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0),
    *(32767.0, 65535.0),
}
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
        raise ValueError(
            f"The comma in {doubtful!r} may mark decimals or thousands. "
            "Settle it with the option `decimal`: ',' or '.'."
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


def _unit_factors(units: Counter[str], zeros: Counter[str]) -> tuple[str, dict[str, float]]:
    """The commonest unit, and a factor to it for each other of its base. A bare 0 fits any."""
    main = (units - zeros or units).most_common(1)[0][0]
    size, base = in_base(main)
    factors = {unit: in_base(unit)[0] / size for unit in units if in_base(unit)[1] == base}
    return main, {"": 1.0, **factors} if units[""] == zeros[""] else factors


def as_numbers(column: pd.Series, decimal: str, *, quiet: bool = False) -> pd.Series | None:
    """The column as floats, in its commonest unit; None if it is a column of text."""
    if column.dtype.kind in "biuf":
        return (
            column.astype(np.float64)
            if column.dtype == np.float64
            else pd.Series(column.to_numpy(np.float64, na_value=np.nan), column.index)
        )
    if column.dtype.kind in "mM":
        return None
    cells = column.to_numpy(object, na_value=np.nan)
    # Numbers that the parser read need no more work, and each other spelling is read once.
    native = np.fromiter((type(cell) is float for cell in cells), bool, len(cells))
    values, rows = np.where(native, cells, np.nan).astype(np.float64), np.flatnonzero(~native)
    codes, spellings = pd.factorize(cells[rows])
    counts = np.bincount(codes, minlength=len(spellings))
    read = [read_cell(s, decimal) for s in spellings]
    units = Counter({"": int(np.sum(~np.isnan(values)))})
    zeros = Counter({"": int(np.sum(values == 0))})
    for cell, count in zip(read, counts, strict=True):
        if cell and not np.isnan(cell[0]):
            units[cell[1]] += count
            zeros[cell[1]] += count * (cell[0] == 0)
    main, factors = _unit_factors(units, zeros)
    unread = np.array([not c or not (c[1] in factors or np.isnan(c[0])) for c in read], bool)
    values[rows] = np.array(
        [
            np.nan if bad or not c else c[0] * factors.get(c[1], 1)
            for c, bad in zip(read, unread, strict=True)
        ],
        float,
    )[codes]
    known = np.count_nonzero(~np.isnan(values))
    states = [
        str(s).strip() for s in spellings if isinstance(s, str) and s.strip().lower() in STATES
    ]
    if counts[unread].sum() > (known if main else 4 * known) or (states and not known):
        return None
    if unread.any():
        row = int(rows[np.argmax(unread[codes])])
        raise ValueError(
            f"Column {column.name!r} holds numbers, but data row {row + 1} has "
            f"{str(cells[row]).strip()!r}. Correct it, list it in the option `missing`, or leave "
            "the column out with `drop`."
        )
    if states and not quiet:
        warn(f"Took {', '.join(map(repr, states))} in column {column.name!r} for missing values.")
    if len(set(factors.values())) > 1 and not quiet:
        warn(f"Column {column.name!r} has several units, and was read in {main or 'ones'}.")
    return pd.Series(values, column.index)


def likely_marker(values: np.ndarray) -> float | None:
    """A value such as -9999 that stands far apart from all the others, if there is one."""
    for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)):
        if extreme in _MARKERS and len(others := values[(values != extreme) & ~np.isnan(values)]):
            distance = np.abs(others - extreme).min()
            if distance > np.ptp(others) / 2 or extreme < 0 <= others.min():
                return float(extreme)
    return None
