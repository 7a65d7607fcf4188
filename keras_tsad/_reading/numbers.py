"""Reading a whole column as numbers in one unit."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._messages import warn
from keras_tsad._reading.cells import STATES, read_cell
from keras_tsad._reading.units import in_base
from keras_tsad._series.runs import listed

_MARKERS = {
    *(-99.0, -99.9, -99.99, -200.0, -999.0, -999.9, -999.99, -7999.0, -6999.0, -9999.0, -9999.9),
    *(-99999.0, -999999.0, -32767.0, -32768.0, 999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0),
    *(32767.0, 65535.0),
}
_GROUPS = re.compile(r"\d+(?:,\d+){2,}")
# The readings in a list are within this factor of each other. The groups of a number seldom are.
_ALIKE = 1.25
Cell = tuple[float, str] | None


def _are_lists(spellings: Sequence[Any]) -> bool:
    """Such as "120,121,120", which would pass for one number with marks of thousands."""
    grouped = [s for s in spellings[:1000] if isinstance(s, str) and _GROUPS.fullmatch(s.strip())]
    parts = [[float(part) for part in cell.split(",")] for cell in grouped]
    alike = sum(max(own) <= _ALIKE * min(own) for own in parts)
    return alike > 0.9 * len(parts) and len(parts) > len(spellings[:1000]) / 4


def _with_b_settled(read: list[Cell]) -> list[Cell]:
    """Beside a bare K or M, B stands for billions if it has decimals, and else for bytes."""
    if not any(cell and cell[1] in ("k", "K", "M", "G", "T") for cell in read):
        return read
    billions = any(cell and cell[1] == "B" and cell[0] % 1 for cell in read)
    meant = {"B": "Bil" if billions else "", "T": "Tri"}
    return [cell and (cell[0], meant.get(cell[1], cell[1])) for cell in read]


def _unit_factors(units: Counter[str], zeros: Counter[str]) -> tuple[str, dict[str, float]]:
    """The commonest unit, and a factor to it for each other of its base. A bare 0 fits any."""
    main = (units - zeros or units).most_common(1)[0][0]
    size, base = in_base(main)
    factors = {unit: in_base(unit)[0] / size for unit in units if in_base(unit)[1] == base}
    return main, {"": 1.0, **factors} if units[""] == zeros[""] else factors


def as_numbers(
    column: pd.Series, decimal: str, *, quiet: bool = False, strict: bool = False
) -> pd.Series | None:
    """The column as floats, in its commonest unit; None if it is a column of text.

    Cells that are no such numbers count as missing, unless it is `strict` or they are the most.
    """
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
    if _are_lists(spellings):
        return None
    read = _with_b_settled([read_cell(s, decimal) for s in spellings])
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
    if (odd := int(counts[unread].sum())) > (0 if strict else known) or (states and not known):
        return None
    if odd and not quiet:
        row = column.index[rows[np.argmax(unread[codes])]]
        where = f", first in data row {row + 1}" if isinstance(row, int | np.integer) else ""
        words = listed([str(s).strip()[:60] for s in spellings[unread]], 3)
        warn(
            f"Took {odd} cell(s) of column {column.name!r} for missing values: {words}{where}. "
            "The option `missing` does that without a warning."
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
