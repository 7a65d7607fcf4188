"""Finding the header and the first data row among a table's first rows."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from keras_tsad._reading.cells import STATES, kind_of
from keras_tsad._reading.roles import is_time_name

SAMPLE_ROWS = 200
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/²³].{0,5}|-|units?|[kmµM]?(?:V|A|W|Wh|Pa|bar|Hz|g|m|s|l|L|N|Nm|B)"
    r"|C|F|K|deg ?[CF]?|psi|rpm|RPM|ppm|min|h|sec|count|bool"
    r"|Deg ?[CF]|[dD]egrees?|Volts?|meters|unitless|TS|RN|Avg|Tot|Smp|Min|Max|Std|WVc|\d+[sdn]"
    r"|hPa|mbar|kVA|kvar|mm|cm|lux|dBm?|pH|NTU|[yY]{4}-[mM]{2}.*|[dD]{2}[./][mM]{2}.*|hh:mm.*"
    r"|yr|mo|dy|hr|mn|degT|nmi|ft|[$€£¥]"
)
_STEADY_LINES = 20


def first_steady_line(lines: list[bytes]) -> int:
    """Where many lines in a row are mostly digits, as a table's are; 0 if none are."""
    streak = 0
    for number, line in enumerate(lines):
        digits = len(line) - len(line.translate(None, b"0123456789"))
        streak = streak + 1 if digits > len(line) / 5 and line[:1] != b"#" else 0
        if streak == _STEADY_LINES:
            first = number + 1 - streak
            # Only notes are skipped: not rows like these that happen to hold fewer digits.
            marks = max((b",", b";", b"\t", b"|", b" "), key=line.count)
            alike = sum(other.count(marks) == line.count(marks) for other in lines[:first])
            return first if alike < SAMPLE_ROWS // 10 else 0
    return 0


def _texts(row: Sequence[Any]) -> list[str]:
    return ["" if pd.isna(cell) else " ".join(str(cell).split()) for cell in row]


def _is_numbering(row: list[str], following: list[str]) -> bool:
    """The header that pandas writes for columns without names: 0, 1, 2, ..."""
    names = row[1:] if not row[0] else row
    numbered = len(row) > 1 and names == [str(number) for number in range(len(names))]
    return numbered and (not row[0] or any("." in cell for cell in following))


def _first_data_row(rows: list[list[str]], kinds: list[list[str]], expected: dict[int, str]) -> int:
    def matches(row: list[str]) -> int:
        return sum(row[column] == kind for column, kind in expected.items())

    def clashes(row: list[str]) -> list[str]:
        return [kind for at, kind in expected.items() if row[at] not in (kind, "missing")]

    clean = [matches(row) > 0 and not clashes(row) for row in kinds]
    steady = (number for number in range(len(kinds)) if all(clean[number : number + 3]))
    start = next(steady, clean.index(True) if any(clean) else 0)
    # A row with gaps or a stray word is still data, and must not be skipped as a title.
    while start:
        row = kinds[start - 1]
        timed = any(row[at] == kind == "time" for at, kind in expected.items())
        mostly = matches(row) > len(clashes(row)) and "time" not in clashes(row)
        # `sar` stamps its header too.
        distinct = len({rows[start - 1][at] for at in expected}) == len(expected)
        names = distinct and matches(row) == 1 and len(clashes(row)) == len(expected) - 1 > 1
        if clashes(row) and (names or not (timed or mostly)):
            break
        start -= 1
    # With a time column, a row of nothing but dashes is a row of units.
    while "time" in expected.values() and start + 1 < len(kinds) and not matches(kinds[start]):
        start += 1
    return start


def _header_row(rows: list[list[str]], needed: list[int]) -> list[str] | None:
    """The names among the rows above the data, which may also hold titles and units."""
    full = [row for row in rows if sum(bool(row[at]) for at in needed) > len(needed) / 2]
    if full and kind_of(full[-1][0]) == "time":
        return full[-1]  # A header may be stamped, as `sar`'s is. A row of units never is.
    annotated = False
    while len(full) > 1 and is_annotation([full[-1][at] for at in needed if full[-1][at]]):
        # Names such as "Price [EUR/MWh]" look like units, but fill more cells than a title.
        fuller = sum(map(bool, full[-1])) > sum(map(bool, full[-2]))
        if fuller or rows.index(full[-1]) - rows.index(full[-2]) != 1:
            break
        full, annotated = full[:-1], True
    if len(full) > 1 and not annotated and rows.index(full[-1]) - rows.index(full[-2]) == 1:
        above, last = ([row[at] for at in needed] for row in full[-2:])
        # Of two whole rows, the second holds units, unless it alone names the time.
        only_last = any(map(is_time_name, full[-1])) and not any(map(is_time_name, full[-2]))
        if len(needed) > 2 and all(above) and len(set(above)) >= len(set(last)) and not only_last:
            return full[-2]
    return full[-1] if full else None


def is_annotation(cells: list[str]) -> bool:
    """Units, kinds of aggregate or type codes."""
    return sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= len(cells) / 2


def _latest_heading(last: str, cell: str) -> str:
    return cell or last


def _with_groups(names: list[str], above: list[str]) -> list[str]:
    """Names that repeat, as under "Pump 1" and "Pump 2", each with the heading above it."""
    if len(above) > len(names) or sum(map(bool, above)) < 2:
        return names
    groups = list(itertools.accumulate([*above, *[""] * len(names)], _latest_heading))
    repeated = {name for name in names if name and names.count(name) > 1}
    return [f"{g} {n}".strip() if n in repeated else n for g, n in zip(groups, names, strict=False)]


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
    for column in range(width):
        # "10 m" is a number in a column of such, and anywhere else a name.
        late = [row[column] for row in kinds[len(kinds) // 2 :]]
        measured = "number" if "quantity" in late and "text" not in late else "text"
        for row, own in zip(kinds, cells, strict=True):
            if row[column] == "quantity":
                row[column] = measured
            elif (
                row[column] == "text"
                and str(own[column]).strip().lower() in STATES
                and row is not kinds[0]
            ):
                row[column] = "missing"
    expected = {}
    for column, seen in enumerate(zip(*kinds[len(kinds) // 2 :], strict=True)):
        usual = Counter(kind for kind in seen if kind != "missing").most_common(1)
        if usual and usual[0][0] != "text":
            expected[column] = usual[0][0]
    if not expected:
        raise ValueError("It has no rows of numbers.")
    rows = [_texts(row) for row in cells]
    start = _first_data_row(rows, kinds, expected)
    while (
        start + 1 < len(rows)
        and len(sample[numbers[start]]) < width - 1
        and "text" in [kinds[start][at] for at in expected]
    ):
        start += 1  # A short line with words in it is a title, whatever numbers it holds.
    if start + 1 < len(rows) and _is_numbering(rows[start], rows[start + 1]):
        return [int(name) if name else "" for name in rows[start]], numbers[start + 1], width
    header = _header_row(rows[:start], [at for at in expected if at or len(expected) == 1])
    worded = any(kinds[start][at] == "text" for at in expected) and "time" not in kinds[start]
    if header is None and worded and start + 1 < len(rows):
        header, start = rows[start], start + 1  # Names may be numbers, as in "0,1,2,Label".
    if header is None or (
        len(sample[numbers[rows.index(header)]]) < width - 1
        and "number" in kinds[rows.index(header)]
    ):
        return None, numbers[start], width
    # Rows may leave out empty cells at their end, so the header can be the wider.
    names = _texts(sample[numbers[rows.index(header)]])
    if at := rows.index(header):
        names = _with_groups(names, rows[at - 1])
    if len(names) == width - 1 and width - 1 in expected:
        names.insert(0, "")  # As R writes it: no name for the row labels.
    names[0] = names[0].removeprefix("#").strip() or names[0]
    return [*names, *[""] * (width - len(names))], numbers[start], max(width, len(names))
