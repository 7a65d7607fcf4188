"""Reading numbers out of cells, as people and spreadsheets write them."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

MISSING = frozenset(
    [
        *("", "-", "--", "---", "?", ".", "–", "—", "\\n", "na", "n/a", "n.a.", "nan", "-nan"),
        *("nat", "<na>", "null", "(null)", "none", "nil", "missing", "no data", "bad", "bad input"),
        *("#n/a", "#na", "#nv", "#null!", "#value!", "#div/0!", "#num!", "#ref!"),
    ]
)
SWITCHES = {"true": "1", "false": "0", "yes": "1", "no": "0", "on": "1", "off": "0"}
_SPACES = "[ \u00a0\u202f\u2009'’]"
_NUMBER = re.compile(
    rf"[+\-−]?(?:(?:\d(?:\d|[.,]|{_SPACES}(?=\d{{3}}))*|[.,]\d+)(?:e[+-]?\d+)?\s?%?|inf(?:inity)?)"
)
DATE = re.compile(
    r"(?:[a-z]{3,9},? )?"
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)(?![\d,.])|\d{8}t\d"
    r"|\d{4}-\d\d$"
    r"|\d\d?(?:st|nd|rd|th)?[-/ .]+[a-z]{3,9}[-/ .,]+\d\d"
    r"|[a-z]{3,9}\.? +\d\d?(?:st|nd|rd|th)?,? +\d\d)"
)
CLOCK = re.compile(r"\d{1,3}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?$")


def kind_of(cell: Any) -> str:
    """One of "missing", "number", "time" and "text"."""
    if pd.isna(cell):
        return "missing"
    if isinstance(cell, datetime.date | datetime.time):
        return "time"
    text = str(cell).strip().lower()
    if text in MISSING:
        return "missing"
    if DATE.match(text) or CLOCK.match(text):
        return "time"
    return "number" if text in SWITCHES or _NUMBER.fullmatch(text) else "text"


def as_text(column: pd.Series) -> pd.Series:
    """Stripped text, with NaN for every spelling of a missing value."""
    text = column.astype(object).map(str, na_action="ignore").astype("string").str.strip()
    return text.mask(text.str.lower().isin(MISSING))


def decimal_mark(cells: Iterable[str], semicolons: bool) -> str:
    """Whether these numbers are written with a decimal point or a decimal comma."""
    doubtful = None
    for cell in cells:
        if "," not in cell or kind_of(cell) != "number":
            continue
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


def as_numbers(column: pd.Series, decimal: str) -> pd.Series | None:
    """The column as floats; None if it is a column of text."""
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan), column.index)
    if column.dtype.kind in "mM":
        return None
    # A spreadsheet's true numbers are not subject to its decimal mark.
    native = column.astype(object).map(lambda cell: isinstance(cell, int | float)).to_numpy(bool)
    written = as_text(column.mask(native))
    text = written.str.normalize("NFKC").str.lower().replace(SWITCHES).str.replace("−", "-")
    # Accountants write a negative number in brackets, or with the sign last.
    text = text.str.removesuffix("%").str.replace(r"^\((.+)\)$", r"-\1", regex=True)
    text = text.str.replace(r"^(.+)-$", r"-\1", regex=True)
    text = text.str.replace(_SPACES + r"(?=\d{3})", "", regex=True).str.strip()
    thousands = "," if decimal == "." else "."
    grouped = text.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(?:\{thousands}\d{{3}})+(?:\{decimal}\d*)?")
    text = text.mask(grouped.fillna(False), text.str.replace(thousands, "", regex=False))
    text = text.str.replace(decimal, ".", regex=False)
    valid = text.str.fullmatch(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)")
    unread = (~valid.fillna(True)).to_numpy(bool)
    values = text.mask(unread).to_numpy(object, na_value=np.nan).astype(np.float64)
    values[native] = column[native].to_numpy(np.float64, na_value=np.nan)
    if not unread.any():
        return pd.Series(values, column.index)
    if unread.sum() > 4 * np.count_nonzero(~np.isnan(values)):
        return None
    row = int(np.argmax(unread))
    raise ValueError(
        f"Column {column.name!r} holds numbers, but data row {row + 1} has {written.iloc[row]!r}. "
        "Correct it, list it in the option `missing`, or leave the column out with `drop`."
    )
