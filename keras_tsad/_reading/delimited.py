"""Delimited text: finding the table among titles, units, comments and totals."""

import csv
import re
from collections import Counter
from io import BytesIO, StringIO
from itertools import chain, pairwise, takewhile, zip_longest
from statistics import median_low
from typing import Any
from warnings import filterwarnings

import numpy as np
import pandas as pd

from keras_tsad._messages import warn
from keras_tsad._reading.cells import (
    EMPTY,
    MISSING,
    READINGS,
    commonest_kind,
    decimal_mark,
    kind_of,
    written_cells,
)
from keras_tsad._reading.columns import TIME_NAME, is_named
from keras_tsad._reading.table import Options, Table, are_few, check_size

# The header is sought within this many bytes and lines, and closing lines among this many.
_SAMPLE_BYTES = 4 << 20
_MOST_OPENING_LINES = 20_000
_MOST_CLOSING_LINES = 100
_TYPICAL_ROWS = 20
_SURE_ROWS = 3
# A comma may be a decimal mark and a space part of a date, so they come late. The last is for
# lines of one cell.
_SEPARATORS = "\t;|, \x1f"
# The marks within text separate nothing.
_TEXT_CELL = re.compile(
    r"""(?x) ".*?" | '
    | (?<=\d,)[^\W\d].*                                              # after a number and a comma
    | (?<![^,])[^\W\d][^,;|\t]*(?:[;|]\ ?[^\W\d][^,;|\t]*)+(?![^,])  # such as cpu;host=a
    """
)
_DECIMAL_COMMAS = re.compile(r"(?:[+-]?\d+(?:,\d+)?(?: +|$))+")
_BLANK = b' \t\r\n,;|"'
_CELL_OF_SEVERAL_LINES = re.compile(
    rb'"(?<![^,;|\s]")(?:[^"\r\n]|"")*+[\r\n](?:[^"]|""){0,10000}+"(?![^,;|\s])'
)
_OPEN_QUOTE = re.compile(rb'(?:[^"]++|"[^"]*+")*+(?<![^,;|\s])"')
_SURE_COMMA = re.compile(r"-?\d+,(?:\d\d?|\d{4,})|-?0,\d+")
_GROUPED = re.compile(r"-?\d+\.\d{3}")
_UNIT = re.compile(
    r"[\[(].*[\])]|.{0,5}[°%/²³].{0,5}|-|units?|[kmµM]?(?:V|A|W|Wh|Pa|bar|Hz|g|m|s|l|L|N|Nm|B)"
    r"|C|F|K|[dD]eg ?[CF]?|psi|rpm|RPM|ppm|min|h|sec|count|bool|[dD]egrees?|Volts?|meters|unitless"
    r"|TS|RN|Avg|Tot|Smp|Min|Max|Std|WVc|\d+[sdn]|hPa|kVA|kvar|cm|lux|dBm?|pH|NTU|nmi|ft|[$€£¥]"
    r"|[yY]{4}-[mM]{2}.*|[dD]{2}[./][mM]{2}.*|hh:mm.*|yr|mo|dy|hr|mn|degT"
)
_SEVERAL_TABLES = (
    "It holds several tables: a second header is in line {}. Save each table as a file of its own."
)
_SPELLINGS = [form(word) for word in MISSING for form in (str.lower, str.upper, str.title)]
# From 3.1 on, pandas always reads floats exactly, and deprecates the option.
_EXACT = {"float_precision": "round_trip"} if re.match(r"2\.|3\.0\.", pd.__version__) else {}
# The annotations and the header that start each of InfluxDB's tables.
_FLUX_START = 4096
_FLUX_TABLE = re.compile(
    r'(?<![^\r\n])((?:"?#[^\r\n]*+\s++){0,3})'
    r'(?:"")?([,;\t])(?= ?"?(?:result\W+table|error\W+reference)\b)'
)

# A column of mixed cells is no fault here: it is read later, one cell at a time.
filterwarnings("ignore", category=pd.errors.DtypeWarning, module=__name__)


def split_cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [" ".join(cell.split()) for cell in cells]


def _lines(data: bytes) -> list[bytes]:
    """One for each row, and together as long as `data`."""
    joined = _CELL_OF_SEVERAL_LINES.sub(lambda cell: re.sub(rb"[\r\n]", b" ", cell[0]), data)
    return joined.splitlines(keepends=True)


def _typical_rows(lines: list[bytes]) -> np.ndarray:
    """The numbers of some lines within the table, where digits are both many and dense."""
    digits = np.array([len(line) - len(line.translate(None, b"0123456789")) for line in lines])
    weights = digits**2 / list(map(len, lines)) * [line[:2] != b"# " for line in lines]
    # In a table of switches, all lines count alike.
    totals = np.cumsum(weights + 1e-9)
    return totals.searchsorted(np.linspace(0.9, 0.4, _TYPICAL_ROWS) * totals[-1])


def _separator(row: str, first_line: bytes) -> str:
    if hint := re.match(rb'"?sep=(.)', first_line):  # For Excel.
        return hint[1].decode()
    row = _TEXT_CELL.sub("text", row.strip())
    if _DECIMAL_COMMAS.fullmatch(row) and (row.count(",") > 1 or b"," not in first_line):
        row = row.replace(",", ".")
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_SEPARATORS)
    return sniffer.sniff(row + _SEPARATORS[-1], _SEPARATORS).delimiter


class _Shape:
    """What some typical rows of a table hold, to tell its other rows from the lines around them.

    Attributes:
        kinds: By position, for the columns of times and numbers.
    """

    def __init__(self, rows: list[bytes], separator: str) -> None:
        self.separator = separator
        self.rows = list(map(self.cells, rows))
        self.width = median_low(map(len, self.rows))
        check_size(0, self.width)
        kinds = enumerate(map(commonest_kind, zip_longest(*self.rows)))
        self.kinds = {at: kind for at, kind in kinds if kind in READINGS and at < self.width}
        self.numbers = [at for at in self.kinds if self.kinds[at] != "time"]
        if not self.kinds:
            raise ValueError("It has no rows of numbers.")

    def cells(self, line: bytes) -> list[str]:
        return split_cells(line.decode(errors="ignore"), self.separator)

    def fits(self, line: bytes) -> dict[int, bool]:
        """Whether each cell that is not empty is of its column's kind."""
        return {
            at: kind == self.kinds[at] or (kind, self.kinds[at]) == ("number", "quantity")
            for at, kind in enumerate(map(kind_of, self.cells(line)))
            if at in self.kinds and kind not in EMPTY
        }

    def is_stamped(self, line: bytes) -> bool:
        return any(fit and self.kinds[at] == "time" for at, fit in self.fits(line).items())

    def is_row(self, line: bytes) -> bool:
        """Gaps and stray words do not make it a title, but words in a short line do."""
        fits, cells = self.fits(line).values(), self.cells(line)
        mostly = any(cells) and len(cells) >= self.width - 1 and sum(fits) >= len(fits) / 2
        return mostly or set(fits) == {True} or self.is_stamped(line)

    def is_note(self, line: bytes) -> bool:
        """Such as a comment, a disclaimer, a row of totals, or the last line of an open log."""
        fits, cells = self.fits(line), self.cells(line)
        if "time" in self.kinds.values():
            return not self.is_stamped(line) or (len(cells) == 1 and line == line.rstrip())
        no_reading = not any(cells) or "text" in map(kind_of, cells)
        return not fits.get(0, True) or (no_reading and not any(fits.values()))

    def names(self, line: bytes) -> list[str]:
        return self.cells(re.sub(rb"^# *(?=\w)", b"", line))

    def may_be_header(self, line: bytes) -> bool:
        names = dict(enumerate(self.names(line)))
        # Row labels have no name, so the others may all stand one place early.
        places = [at for at in self.numbers if at] or self.kinds
        needed = [names.get(at, names.get(max(at - 1, 1))) for at in places]
        kinds = Counter(map(kind_of, needed))
        if self.is_stamped(line):  # As `sar`'s header is.
            return kinds["text"] == len(set(needed)) == len(needed) > 1
        words = kinds["text"] + kinds["state"] + kinds["quantity"]
        return words > len(needed) / 2 or (kinds["number"] > 1 and is_named(names[0], TIME_NAME))

    def merit(self, line: bytes) -> tuple[int, ...]:
        """As a header, beside lines of titles, groups and units."""
        names = self.names(line)
        distinct, extra = set(names[: self.width]) - {""}, len(names) - self.width
        units = sum(map(bool, map(_UNIT.fullmatch, distinct))) >= len(distinct) / 2
        return (
            extra <= 1,
            any(is_named(x, TIME_NAME) for x in names) - units,
            len(distinct),
            extra <= 0,
        )


def _is_numbering(cells: list[str]) -> bool:
    """Whether it is 0, 1, 2 and so on, which pandas writes for unnamed columns."""
    names = cells if cells[0] else cells[1:]
    return len(cells) > 1 and names == list(map(str, range(len(names))))


def _header_line(lines: list[bytes], shape: _Shape) -> int | None:
    """The best of the last lines of words before the rows. A lone number may be a setting."""
    block: list[int] = []
    clean = 0
    for at, line in enumerate(lines):
        fits = shape.fits(line).values()
        if set(fits) == {True}:
            clean += 1
            if clean == _SURE_ROWS or (len(fits) > 1 and shape.is_stamped(line)):
                break
        elif (fits or not block) and shape.may_be_header(line):
            block, clean = [*block, at] if at - 1 in block[-1:] else [at], 0
    # Of two equal lines the later holds units, but over few columns the earlier is a title.
    block.sort(reverse=len(block) > 2 or len(shape.kinds) <= 3)
    return max(block, key=lambda at: shape.merit(lines[at]), default=None)


def _are_names(lines: list[bytes], shape: _Shape) -> bool:
    """Whether the first of these rows is a header of numbers, such as "0,1,2,Label"."""
    cells = shape.cells(lines[0])
    if _is_numbering(cells):
        return not cells[0] or b"." in b"".join(lines)
    return not all(shape.fits(lines[0]).values()) and not shape.is_stamped(lines[0])


def _names(lines: list[bytes], header: int, shape: _Shape) -> list[Any]:
    names, above = shape.names(lines[header]), shape.names(lines[header - 1])
    if _is_numbering(names):
        return [name and int(name) for name in names]
    # Names that repeat, as under "Pump 1" and "Pump 2", each get the heading above them.
    counts, heading = Counter(names), ""
    if header and len(above) <= len(names) and sum(map(bool, above)) > 1:
        for at, (name, own) in enumerate(zip_longest(names, above)):
            heading = own or heading
            if name and counts[name] > 1:
                names[at] = f"{heading} {name}".strip()
    if len(names) == shape.width - 1 and len(names) in shape.kinds:
        # A date and its time of day share a name, or R has given none to the row labels.
        names.insert(shape.separator == " " and shape.kinds.get(0) == "time", "")
    return names + [""] * (shape.width - len(names))


def _announce(lines: list[bytes], what: str) -> None:
    if lines:
        first = lines[0].decode().strip()[:80]
        warn(f"Left out {len(lines)} {what}, starting with {first!r}.")


def _end_of_rows(data: bytes, start: int, shape: _Shape) -> int:
    tail = _lines(data[max(start, len(data) - _SAMPLE_BYTES) :])[1:][-_MOST_CLOSING_LINES:]
    closing = list(takewhile(shape.is_note, reversed(tail)))[::-1]
    _announce([line for line in closing if line.strip(_BLANK)], "closing line(s)")
    return len(data) - sum(map(len, closing))


def _only_rows(data: bytes, opening: list[bytes], shape: _Shape) -> bytes:
    """Less comments, repeats of the `opening` lines, and a few rows that cannot be parsed."""
    lines, rows, comments, broken, repeats = _lines(data), [], [], [], set(opening)
    number_cell = re.compile(rb'(?:^|[\t%s]) *"?[-+.]?\d' % re.escape(shape.separator.encode()))
    for number, (line, following) in enumerate(pairwise([*lines, b""]), 1):
        if line in repeats and line.strip(_BLANK):
            continue
        if not number_cell.search(line) and shape.is_note(line):
            names = set(shape.names(line.lower())) - MISSING
            cells = list(filter(None, shape.cells(following)))
            if len(names) > 1 >= abs(len(names) - len(cells)) and "time" in map(kind_of, cells):
                raise ValueError(_SEVERAL_TABLES.format(len(opening) + number))
        if line.startswith(b"#") and shape.is_note(line):
            comments.append(line)
        elif _OPEN_QUOTE.match(line) or shape.cells(line)[shape.width :] not in ([], [""]):
            broken.append(b"data row %d: %s" % (number, line))
        else:
            rows.append(line)
    if not are_few(len(broken), len(lines)):
        raise ValueError(
            f"{len(broken)} row(s) have more than {shape.width} cells or an open quote, first "
            f"{broken[0].decode().strip()[:80]}. Correct those rows."
        )
    _announce(comments, "comment line(s)")
    _announce(broken, "row(s) with too many cells or an open quote")
    # Between two stray quotes, whole rows become a part of one cell.
    if inside := len(data.splitlines()) - len(lines):
        warn(f"{inside} line(s) lie within quoted cells, and so are no rows of their own.")
    return b"".join(rows)


def _parse(data: bytes, start: int, shape: _Shape, decimal: str, path: Any = None) -> pd.DataFrame:
    """Raises `ParserError` for a long row or an open quote.

    Given the `path` of a file that is just one line and these rows, pandas uses several cores.
    """
    source = BytesIO(data)
    source.seek(start)
    frame = pd.read_csv(
        path or source,
        skiprows=1 if path else 0,
        compression=None,
        sep=r"\s+" if shape.separator == " " else shape.separator,
        names=range(shape.width + 1),
        decimal="." if shape.separator == "," else decimal,
        na_values=_SPELLINGS,
        skipinitialspace=True,
        **_EXACT,
    )
    # The spare column catches rows that are one cell too long, and forgives a final separator.
    if frame.pop(shape.width).count() or not isinstance(frame.index, pd.RangeIndex):
        raise pd.errors.ParserError(f"A row has more than {shape.width} cells.")
    return frame


def _read_rows(data: bytes, opening: list[bytes], shape: _Shape, options: Options) -> Table:
    """Only text that does not parse as numbers, line for row, is gone through in Python."""
    start, cells = sum(map(len, opening)), list(chain(*shape.rows))
    data = data[: _end_of_rows(data, start, shape)]
    guess = options.decimal or ("," if any(map(_SURE_COMMA.fullmatch, cells)) else ".")
    as_on_disk = len(opening) == 1 and options.path.stat().st_size == len(data) > _SAMPLE_BYTES
    try:
        frame = _parse(data, start, shape, guess, options.path if as_on_disk else None)
        odd = any(frame[at].dtype.kind == "O" for at in shape.numbers)
        # One byte is found far more quickly than two are, or than lines are counted.
        odd |= b"#" in data and data.find(b"\n#", start) > 0
        odd |= b'"' in data and data.count(b"\n", start, -1) >= len(frame)
    except pd.errors.ParserError as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        odd = True
    if odd:
        data, start = _only_rows(data[start:], opening, shape), 0
        frame = _parse(data, start, shape, guess)
    decimal = options.decimal or decimal_mark(
        [*cells, *written_cells(frame)], shape.separator == ";"
    )
    if not decimal and shape.separator == ";" and any(map(_GROUPED.fullmatch, cells)):
        warn("Took the points in its numbers for decimal marks. If not, set the option `decimal`.")
    if (decimal := decimal or guess) != guess:
        frame = _parse(data, start, shape, decimal)
    return Table(frame, decimal)


def _read_flux(parts: list[str]) -> Table:
    """InfluxDB's annotated CSV. Without `#group`, all beside a time and a value are tags."""
    frames, tags = [], []
    for notes, mark, text in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        frame = pd.read_csv(StringIO(mark + text), sep=mark, skipinitialspace=True, **_EXACT)
        if "result" not in frame:
            raise ValueError(f"InfluxDB reports that the query failed: {frame['error'].tolist()}")
        rows = [split_cells(line, mark) for line in notes.splitlines()]
        annotations = {row[0]: dict(zip(frame, row, strict=False)) for row in rows if row}
        defaults = {name: x for name, x in annotations.get("#default", {}).items() if x}
        frame = frame.astype(dict.fromkeys(defaults, object)).fillna(defaults)
        frame = frame.drop(columns=["Unnamed: 0", "table", "_start", "_stop"], errors="ignore")
        if group := annotations.get("#group"):
            tags += [name for name in frame if group[name].lower() == "true"]
        elif "_value" in frame:
            tags += [name for name in frame if name not in ("result", "_time", "_value")]
        frames.append(frame)
    return Table(pd.concat(frames, ignore_index=True), tags=[*dict.fromkeys(tags), "result"])


def read(data: bytes, options: Options) -> Table:
    data = data.rstrip(b"\x1a\0")
    lines = _lines(data[:_SAMPLE_BYTES])[:_MOST_OPENING_LINES]
    if not b"".join(lines).strip(_BLANK):
        raise ValueError("It is empty.")
    if _FLUX_TABLE.search(data[:_FLUX_START].decode(errors="ignore")):
        return _read_flux(_FLUX_TABLE.split(data.decode()))
    typical = _typical_rows(lines)
    rows = [lines[at] for at in typical]
    middling = sorted(rows, key=len)[len(rows) // 2].decode(errors="ignore")
    shape = _Shape(rows, options.separator or _separator(middling, lines[0]))
    lines = lines[: typical[-1] + _SURE_ROWS]
    header = _header_line(lines, shape)
    below = 0 if header is None else header + 1
    start = next((at for at in range(below, len(lines)) if shape.is_row(lines[at])), below)
    passed = [
        x
        for x in lines[: header or 0] + lines[below:start]
        if sum(shape.fits(x).values()) > len(shape.kinds) / 2
    ]
    if header is None and _are_names(lines[start:], shape):
        header, start = start, start + 1
    if header is None:
        # Rows may leave out the empty cells at their end.
        names: Any = range(sorted(map(len, shape.rows))[-2])
    elif sum(map(shape.is_stamped, passed)) > 1:
        raise ValueError(_SEVERAL_TABLES.format(header + 1))
    else:
        names = _names(lines, header, shape)
    _announce(passed, "line(s) with numbers above the table")
    shape.width = len(names)
    table = _read_rows(data, lines[:start], shape, options)
    table.frame.columns = names
    return table
