"""Finding the header and the first data row among a table's first rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from keras_tsad._reading.cells import kind_of

SAMPLE_ROWS = 200
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/²³].{0,5}|-|units?|[kmµM]?(?:V|A|W|Wh|Pa|bar|Hz|g|m|s|l|L|N|Nm|B)"
    r"|C|F|K|deg ?[CF]?|psi|rpm|RPM|ppm|min|h|sec|count|bool"
)


def _texts(row: Sequence[Any]) -> list[str]:
    return ["" if pd.isna(cell) else " ".join(str(cell).split()) for cell in row]


def _is_numbering(row: list[str], following: list[str]) -> bool:
    """The header that pandas writes for columns without names: 0, 1, 2, ..."""
    names = row[1:] if not row[0] else row
    numbered = len(row) > 1 and names == [str(number) for number in range(len(names))]
    return numbered and (not row[0] or any("." in cell for cell in following))


def _first_data_row(kinds: list[list[str]], expected: dict[int, str]) -> int:
    def matches(row: list[str]) -> int:
        return sum(row[column] == kind for column, kind in expected.items())

    def clashes(row: list[str]) -> list[str]:
        return [kind for at, kind in expected.items() if row[at] not in (kind, "missing")]

    clean = [matches(row) > 0 and not clashes(row) for row in kinds]
    start = next((number for number in range(len(kinds)) if all(clean[number : number + 3])), 0)
    # A row with gaps or a stray word is still data, and must not be skipped as a title.
    while start:
        row = kinds[start - 1]
        timed = any(row[at] == kind == "time" for at, kind in expected.items())
        mostly = matches(row) > len(clashes(row)) and "time" not in clashes(row)
        if clashes(row) and not (timed or mostly):
            break
        start -= 1
    # With a time column, a row of nothing but dashes is a row of units.
    while "time" in expected.values() and start + 1 < len(kinds) and not matches(kinds[start]):
        start += 1
    return start


def _header_row(rows: list[list[str]], needed: list[int]) -> list[str] | None:
    """The names among the rows above the data, which may also hold titles and units."""
    full = [row for row in rows if sum(bool(row[at]) for at in needed) > len(needed) / 2]
    if len(full) > 1:
        above, cells = full[-2], [full[-1][at] for at in needed if full[-1][at]]
        like_units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= len(cells) / 2
        adjacent = rows.index(full[-1]) - rows.index(above) == 1
        if adjacent and (like_units or (len(needed) > 2 and all(above[at] for at in needed))):
            return above
    return full[-1] if full else None


def find_header(sample: Sequence[Sequence[Any]]) -> tuple[list[Hashable] | None, int, int]:
    """The column names (None without a header), the first data row, and the table's width."""
    used = [len(row) for row in sample if any(_texts(row))]
    if not used:
        raise ValueError("It is empty.")
    width = Counter(used[len(used) // 2 :]).most_common(1)[0][0]
    numbers = [number for number, row in enumerate(sample) if any(_texts(row))]
    width = max(
        [width, *(n for n in used[: len(used) // 2 + 1] if used.count(n) > 1 and n < 2 * width)]
    )
    cells = [[*sample[number], *[""] * width][:width] for number in numbers]
    kinds = [[kind_of(cell) for cell in row] for row in cells]
    expected = {}
    for column, seen in enumerate(zip(*kinds[len(kinds) // 2 :], strict=True)):
        usual = Counter(kind for kind in seen if kind != "missing").most_common(1)
        if usual and usual[0][0] != "text":
            expected[column] = usual[0][0]
    if not expected:
        raise ValueError("It has no rows of numbers.")
    rows, start = [_texts(row) for row in cells], _first_data_row(kinds, expected)
    if start + 1 < len(rows) and _is_numbering(rows[start], rows[start + 1]):
        return [int(name) if name else "" for name in rows[start]], numbers[start + 1], width
    header = _header_row(rows[:start], [at for at in expected if at or len(expected) == 1])
    if header is None:
        return None, numbers[start], width
    # Rows may leave out empty cells at their end, so the header can be the wider.
    names = _texts(sample[numbers[rows.index(header)]])
    if len(names) == width - 1 and width - 1 in expected:
        names.insert(0, "")  # As R writes it: no name for the row labels.
    names[0] = names[0].removeprefix("#").strip() or names[0]
    return [*names, *[""] * (width - len(names))], numbers[start], max(width, len(names))
