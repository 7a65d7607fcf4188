"""Reading numbers out of cells, as people and spreadsheets write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._messages import warn
from keras_tsad._reading.table import Unsettled
from keras_tsad._series.runs import SWITCHES, listed

MISSING = {
    "",
    "-",
    "--",
    "---",
    "?",
    ".",
    "–",
    "—",
    "\\n",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "-nan",
    "nat",
    "<na>",
    "null",
    "(null)",
    "none",
    "nil",
    "missing",
    "no data",
    "bad",
    "bad input",
    "#n/a",
    "#na",
    "#nv",
    "#null!",
    "#value!",
    "#div/0!",
    "#num!",
    "#ref!",
}
# What historians and home servers write in place of a value.
_STATE = re.compile(
    r"unavailable|unknown|offline|error|invalid|(?:i/o )?timeout|no (?:value|sample|result)|nodata"
    r"|shutdown|comm fail(?:ure)?|pt created|scan off|configure|calc (?:failed|off)|intf shut"
    r"|failed|(?:over|under) ?range|out of serv|not connect(?:ed)?|bad (?:total|quality|data)"
    r"|arc off-line|unit down|set to bad|snapfix|substituted|doubtful|uncertain|ice|eqp|\*\*\*"
)
_SPACES = "[ '’]"
_QUANTITY = re.compile(
    rf"(?P<sign>-(?=[$€£¥]))?(?P<currency>[$€£¥])? ?"
    rf"(?P<number>[+-]?(?:\d(?:\d|[.,]|{_SPACES}(?=\d{{3}}))*|[.,]\d+)(?:[eE][+-]?\d+)?)"
    r" ?(?P<unit>(?:[^\W\d_]|[%‰°$€£¥/])[\w%°/.·^ ]{0,11})?"
)
_PLAIN = re.compile(r"(?i)[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)")
_DATE = re.compile(
    r"(?i)(?:[a-z]{3,9},? )?"
    r"(?:\d{4}[-/._]\d\d?[-/._]\d\d?|\d\d?[-/._]\d\d?[-/._](?:\d{4}|\d\d)(?![\d.]|,\d)"
    r"|\d{6,8}(?:t\d|[-_ ]\d\d:|[-_ ]\d{4,6}$)|\d{10}:\d\d$|\d{4}[-/]\d\d$|\d\d?/\d{4}$|\d{4}年"
    r"|\d\d?[-/.]\d\d?\.? \d\d?:\d\d|\d{4}[-/ ]\d{3}[ t]\d\d?:\d\d"
    r"|\d{1,4} \d\d? \d{1,4} \d\d?:\d\d|\d\d \d\d (?:19|20)\d\d$|(?:19|20)\d\d \d\d \d\d$"
    r"|\d{1,4}(?:st|nd|rd|th)?[-/ .]*(?:jan|feb|m[aä]r|apr|ma[yi]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])"
    r"[a-z]*[-/ .,]*\d\d?"
    r"|(?:jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)[a-z]*\.?[-/ ]+\d)"
)
_TIME_OF_DAY = r"(?:\d+ days?,? )?\d{1,3}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
# Or an interval of two.
CLOCK = re.compile(rf"(?i){_TIME_OF_DAY}(?: ?(?:[-–—~]|to) ?{_TIME_OF_DAY})?$")
NUMBERS = ("number", "quantity")
READINGS = (*NUMBERS, "time")
EMPTY = ("missing", "state")
# A column's kind is that of this many cells.
_CELLS_FOR_KIND = 20
# The readings in a list are within this factor of each other. The groups of a number seldom are.
_ALIKE = 1.25
_PREFIXES = {
    **{f"{letter}i": 1024**power for power, letter in enumerate("KMGTP", 1)},
    "n": 1e-9,
    "μ": 1e-6,
    "u": 1e-6,
    "m": 1e-3,
    "c": 1e-2,
    "h": 1e2,
    "k": 1e3,
    "K": 1e3,
    "M": 1e6,
    "Mil": 1e6,
    "G": 1e9,
    "Bil": 1e9,
    "T": 1e12,
    "Tri": 1e12,
    "P": 1e15,
}
_SECONDS = {
    "sec": 1,
    "min": 60,
    "h": 3600,
    "hr": 3600,
    "hour": 3600,
    "d": 86_400,
    "day": 86_400,
    "week": 604_800,
    "year": 31_536_000,
}


def _plainly(text: str) -> str:
    """In ASCII digits, with any minus sign in front. Accountants put it last, or use brackets."""
    text = unicodedata.normalize("NFKC", SWITCHES.get(text.lower(), text)).replace("−", "-")
    return re.sub(r"^\(([^a-z]+)\)$|^([^-]+)-$", r"-\1\2", text)


def kind_of(cell: Any) -> str:
    """Missing, a state, a time, a number, a quantity (a number with a unit) or text."""
    text = str(cell).strip().lower()
    if text in MISSING:
        return "missing"
    if _PLAIN.fullmatch(text):
        return "number"
    if _DATE.match(text) or CLOCK.match(text):
        return "time"
    if found := _QUANTITY.fullmatch(_plainly(text)):
        return "number" if found["unit"] in (None, "%") else "quantity"
    return "state" if _STATE.fullmatch(text) else "text"


def commonest_kind(cells: Iterable[Any]) -> str:
    filled = (kind for kind in map(kind_of, cells) if kind not in EMPTY)
    return mode(list(islice(filled, _CELLS_FOR_KIND)) or ["missing"])


def usual_kind(column: pd.Series) -> str:
    return "number" if column.dtype.kind in "biuf" else commonest_kind(column.head(1000))


def as_text(column: pd.Series) -> pd.Series:
    """Stripped text, with NaN for every spelling of a missing value."""
    text = column.astype(object).astype("string").str.strip()
    return text.mask(text.str.lower().isin(MISSING))


def written_cells(frame: pd.DataFrame) -> Iterator[str]:
    """Those that have a comma."""
    for _, column in frame.items():
        if column.dtype.kind == "O" and usual_kind(column) != "time":
            yield from (cell for cell in column.unique() if isinstance(cell, str) and "," in cell)


def decimal_mark(cells: Iterable[str], semicolons: bool = False) -> str | None:
    """The one that these cells show, if any. Between semicolons, a doubtful comma is one."""
    doubtful, has_point = None, False
    for cell in cells:
        found = _QUANTITY.fullmatch(_plainly(cell.strip()))
        number = found["number"] if found else ""
        if re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", number):
            doubtful = number if "," in number else doubtful
        elif "," in number:
            return "." if re.search(",.*[.,]", number) else ","
        else:
            has_point |= number.count(".") == 1
    if has_point:
        return "."
    if doubtful and not semicolons:
        raise Unsettled(
            f"The comma in {doubtful!r} may mark decimals or thousands. "
            "Settle it with the option `decimal`: ',' or '.'.",
            decimal=".",
        )
    return "," if doubtful else None


def read_cell(cell: Any, decimal: str) -> tuple[float, str] | None:
    """A cell's number and unit: NaN if it is missing or a state word, None if it is text.

    Files and `watch` both read their cells here.

    >>> read_cell("(1,204.5)", "."), read_cell("1,5 GiB", ",")
    ((-1204.5, ''), (1.5, 'GiB'))
    """
    text = str(cell).strip()
    # True numbers, as JSON has them, are not subject to the decimal mark.
    if isinstance(cell, int | float) or (decimal == "." and _PLAIN.fullmatch(text)):
        return float(cell), ""
    if _DATE.match(text) or not (found := _QUANTITY.fullmatch(_plainly(text))):
        return (np.nan, "") if kind_of(text) in EMPTY else None
    number = (found["sign"] or "") + re.sub(_SPACES, "", found["number"])
    thousands = "," if decimal == "." else "."
    groups = rf"(?:\{thousands}\d{{2,3}})*\{thousands}\d{{3}}"
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}{groups}(?:\{decimal}\d*)?", number):
        number = number.replace(thousands, "")
    if not _PLAIN.fullmatch(number := number.replace(decimal, ".")):
        return None
    return float(number), (found["unit"] or found["currency"] or "").strip().removeprefix("%")


@lru_cache(maxsize=1024)
def _sizes(unit: str) -> dict[str, float]:
    """For each unit that it may be a multiple of. Only a large prefix can stand alone."""
    if seconds := _SECONDS.get(unit.removesuffix("s")):
        return {"s": seconds}
    return {unit: 1} | {
        unit.removeprefix(prefix).strip(): size
        for prefix, size in _PREFIXES.items()
        if unit.startswith(prefix) and (unit != prefix or size >= 1e3) and unit != "mph"
    }


def in_unit(number: float, unit: str, wanted: str) -> float | None:
    """None if the units do not measure the same. Zero and NaN fit any.

    >>> in_unit(4.5, "kp/s", "p/s"), in_unit(2, "mins", "s"), in_unit(1, "V", "A")
    (4500.0, 120.0, None)
    """
    if not abs(number) > 0:
        return number
    own, other = _sizes(unit), _sizes(wanted)
    return next((number * (own[base] / other[base]) for base in own if base in other), None)


def _is_list(cell: Any) -> bool:
    """Such as "120,121,120", which would pass for one number with marks of thousands."""
    if not re.fullmatch(r"\d+(?:,\d+){2,}", str(cell).strip()):
        return False
    readings = list(map(float, cell.split(",")))
    return max(readings) <= _ALIKE * min(readings)


def _quantities(cells: Iterable[Any], decimal: str) -> dict[Any, tuple[float, str]]:
    """Beside a bare K or M, B stands for billions if it has decimals, and else for bytes."""
    found = {cell: read for cell in cells if (read := read_cell(cell, decimal))}
    if not any(unit in ("k", "K", "M", "G", "T") for _, unit in found.values()):
        return found
    meant = "Bil" if any(unit == "B" and number % 1 for number, unit in found.values()) else ""
    return {cell: (x, meant if unit == "B" else unit) for cell, (x, unit) in found.items()}


def as_numbers(column: pd.Series, decimal: str, *, strict: bool = False) -> pd.Series | None:
    """The column as floats, in its commonest unit; None if it is a column of text.

    Cells that are no such numbers count as missing, unless it is `strict` or they are the most.
    """
    if column.dtype.kind in "biuf":
        return column.astype(float)
    if (usual := usual_kind(column)) == "time":
        return None
    # A quick look all over it spares most columns of text the count below.
    if {usual, *map(kind_of, column.iloc[:: len(column) // _CELLS_FOR_KIND + 1])} == {"text"}:
        return None
    # Numbers that the parser read need no more work, and each other spelling is read once.
    cells = column.tolist()
    counts = Counter(cell for cell in cells if type(cell) is not float)
    if sum(map(_is_list, counts)) > len(counts) / 2:
        return None
    quantities = _quantities(counts, decimal)
    units = Counter({"": column.count() - counts.total()})
    for cell, (number, unit) in quantities.items():
        if abs(number) > 0:
            units[unit] += counts[cell]
    main = max(units, key=units.__getitem__)
    numbers = {cell: in_unit(*quantity, main) for cell, quantity in quantities.items()}
    read = [cell if type(cell) is float else numbers.get(cell) for cell in cells]
    values = pd.Series(read, column.index, float, column.name)
    odd = [str(cell).strip()[:60] for cell in counts if numbers.get(cell) is None]
    states = [cell for cell in counts if kind_of(cell) == "state"]
    if read.count(None) > (0 if strict else values.count()) or (states and not values.count()):
        return None
    if odd:
        warn(
            f"Took {read.count(None)} cell(s) of column {column.name!r} for missing values: "
            f"{listed(odd, 3)}, first in data row {read.index(None) + 1}. "
            "The option `missing` does that without a warning."
        )
    if states:
        warn(f"Took {listed(states)} in column {column.name!r} for missing values.")
    if any(unit != main and in_unit(1, unit, main) for unit in +units):
        warn(f"Column {column.name!r} has several units, and was read in {main or 'ones'}.")
    return values
