"""Opening a file. Its first bytes tell its format, since names often lie."""

import gzip
import re
import zipfile
import zlib
from codecs import BOM_UTF8
from io import BytesIO

import charset_normalizer
import numpy as np
import pandas as pd

from keras_tsad import _arguments
from keras_tsad._messages import warn
from keras_tsad._reading import delimited, json_tables
from keras_tsad._reading.cells import READINGS, decimal_mark, kind_of, written_cells
from keras_tsad._reading.table import MOST_BYTES, Options, Table, Unsettled, check_size
from keras_tsad._series.runs import listed

_ZIP = b"PK\x03\x04"
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
# The folders, hidden files, notes and pictures of an archive.
_NO_TABLE = re.compile(
    r"(?i)(?:^|/)(?:\.|__MACOSX|(?:readme|licen[sc]e)[^/]*$)"
    r"|(?:/|\.(?:md|pdf|html?|xml|docx?|png|jpg|names))$"
)
# The likeliest first. Given more to choose from, the library garbles short Western files.
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252", "utf_16_le", "utf_16_be"]
# Of a file without a byte above 127, this many tell as much as all.
_ASCII_SAMPLE = 1 << 16
# A sheet with fewer holds notes.
_FEWEST_ROWS = 4


def _unpacked(data: bytes) -> bytes:
    """A workbook is a zip file too, and stays as it is."""
    if data.startswith(_ZIP):
        archive = zipfile.ZipFile(BytesIO(data))
        check_size(sum(part.file_size for part in archive.infolist()))
        if _WORKBOOK_PARTS.intersection(names := archive.namelist()):
            return data
        if len(tables := [name for name in names if not _NO_TABLE.search(name)]) != 1:
            raise ValueError(
                f"It is a zip file with {len(tables)} tables, not one: {listed(tables)}. "
                "Unpack it, and read each by itself."
            )
        data = archive.read(tables[0])
    if data.startswith(b"\x1f\x8b"):
        # Measured first, so that a small file cannot fill the memory.
        check_size(gzip.open(BytesIO(data)).seek(MOST_BYTES + 1))  # noqa: SIM115
        return gzip.decompress(data)
    return data


def _encoding_of(data: bytes) -> str:
    telling = data[:_ASCII_SAMPLE] if data.isascii() else data
    # The library judges by prose: it takes units such as µg/m³ for a mess, and ranks them badly.
    fitting = charset_normalizer.from_bytes(telling, threshold=1, cp_isolation=_ENCODINGS)
    if not fitting:
        raise Unsettled(
            "It is not text in Unicode or Windows-1252, nor gzip, zip, Parquet, Excel or .npy. If "
            "it is text, name its code page with the option `encoding`, such as 'cp1251'.",
            encoding="latin-1",
        )
    if (encoding := min((own.encoding for own in fitting), key=_ENCODINGS.index)) == "cp1252":
        warn("Not UTF-8, so read as Windows-1252. If names look wrong, set the option `encoding`.")
    return encoding


def _as_utf8(data: bytes, encoding: str) -> bytes:
    try:
        data = data if encoding == "utf_8" else data.decode(encoding).encode()
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"It cannot be read as {encoding} ({error}). Name another in the option `encoding`."
        ) from None
    return data.removeprefix(BOM_UTF8)


def _read_parquet(data: bytes) -> Table:
    _arguments.require("pyarrow", "files", "Reading Parquet files")
    from pyarrow import parquet

    metadata = parquet.read_metadata(BytesIO(data))
    check_size(8 * metadata.num_rows * metadata.num_columns, metadata.num_columns)
    frame = pd.read_parquet(BytesIO(data))
    # Mere row labels get no name, as in a CSV.
    unnamed = frame.index.name is None and frame.index.dtype.kind == "i"
    counted = isinstance(frame.index, pd.RangeIndex)
    frame = frame.reset_index(drop=counted, allow_duplicates=True, names="" if unnamed else None)
    return Table(json_tables.without_lists(frame))


def _read_npy(data: bytes) -> Table:
    try:
        return Table(pd.DataFrame(np.load(BytesIO(data), allow_pickle=False)))
    except ValueError as error:
        raise ValueError(
            f"It is truncated, holds objects, or is not (time,) or (time, sensors) ({error})."
        ) from None


def _holds_data(sheet: pd.DataFrame) -> bool:
    """Whether it goes on in rows of numbers, unlike notes and lists of settings."""
    readings = sheet[len(sheet) // 2 :].map(kind_of).isin(READINGS).sum(axis=1)
    return len(sheet) >= _FEWEST_ROWS and readings.median() >= min(2, sheet.shape[1])


def _read_workbook(data: bytes, options: Options) -> Table:
    """A sheet may have all the titles and totals of a CSV, so it is read as one."""
    calamine = _arguments.optional("python_calamine", "files", "Reading Excel files")
    try:
        book = pd.read_excel(BytesIO(data), None, header=None, dtype=object, engine="calamine")
    except calamine.CalamineError as error:
        raise ValueError(f"It is not a whole Excel workbook ({error}).") from None
    sheets = {name: own.dropna(how="all").dropna(how="all", axis=1) for name, own in book.items()}
    if (name := options.sheet) is None:
        name, *others = [name for name in sheets if _holds_data(sheets[name])] or [0]
        if others:
            warn(
                f"Read the sheet {name!r}, and not {listed(others)}. The option `sheet` picks one."
            )
    sheet = sheets[_arguments.choice("sheet", dict(enumerate(sheets)).get(name, name), sheets)]
    # True numbers take the mark of those that were typed as text.
    mark = options.decimal or decimal_mark(written_cells(sheet)) or "."
    sheet = sheet.map(lambda x: str(x).replace(".", mark) if isinstance(x, float) else x, "ignore")
    text = sheet.to_csv(sep=";", header=False, index=False)
    return delimited.read(text.encode(), options._replace(separator=";", decimal=mark))


def read_file(options: Options) -> Table:
    check_size(options.path.stat().st_size)
    try:
        data = _unpacked(options.path.read_bytes())
    except (EOFError, RuntimeError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"It is a gzip, zip or Excel file that is truncated, damaged or locked ({error})."
        ) from None
    if data.startswith(b"\x93NUMPY"):
        return _read_npy(data)
    if data.startswith(b"PAR1"):
        return _read_parquet(data)
    if data.startswith((_ZIP, b"\xd0\xcf\x11\xe0")):
        return _read_workbook(data, options)
    data = _as_utf8(data, options.encoding or _encoding_of(data))
    return (json_tables if json_tables.START.match(data) else delimited).read(data, options)
