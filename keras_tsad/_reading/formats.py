"""Telling a file's format by its first bytes, since names often lie, and unpacking it."""

from __future__ import annotations

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from keras_tsad._reading import binary, json_tables, text, workbooks
from keras_tsad._reading.encodings import as_utf8
from keras_tsad._reading.raw import FormatOptions, RawTable, check_size

Reader = Callable[[bytes, FormatOptions], RawTable]
_ZIP = b"PK\x03\x04"
_READERS: dict[bytes, Reader] = {
    b"\x93NUMPY": binary.read_npy,
    b"PAR1": binary.read_parquet,
    b"\xd0\xcf\x11\xe0": workbooks.read,
    _ZIP: workbooks.read,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_NO_TABLES = {".md", ".pdf", ".html", ".htm", ".xml", ".doc", ".docx", ".png", ".jpg", ".names"}


def _from_gzip(data: bytes) -> bytes:
    try:
        # Measured first, so that a small file cannot fill the memory.
        with gzip.open(io.BytesIO(data)) as file:
            while file.read(1 << 24):
                check_size(file.tell())
            file.seek(0)
            return file.read()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"It is a truncated or damaged gzip file ({error}).") from None


def _may_be_table(name: str) -> bool:
    path = PurePosixPath(name)
    hidden = any(part.startswith((".", "__MACOSX")) for part in path.parts)
    notes = path.name.lower().startswith(("readme", "license", "licence"))
    return not (name.endswith("/") or hidden or notes or path.suffix.lower() in _NO_TABLES)


def _from_zip(data: bytes) -> bytes:
    """The one table in an archive. A workbook is a zip file too, and stays as it is."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(part.file_size for part in archive.infolist()))
            if _WORKBOOK_PARTS & set(archive.namelist()):
                return data
            if len(tables := list(filter(_may_be_table, archive.namelist()))) == 1:
                return archive.read(tables[0])
    except (zipfile.BadZipFile, EOFError, zlib.error) as error:
        raise ValueError(f"It is not a whole zip file or Excel workbook ({error}).") from None
    except RuntimeError as error:
        raise ValueError(f"It is a zip file that cannot be opened ({error}). Unpack it.") from None
    raise ValueError(
        f"It is a zip file with {len(tables)} tables, not one: {', '.join(tables[:5]) or 'none'}. "
        "Unpack it, and read each by itself."
    )


def read_raw(path: Path, options: FormatOptions) -> RawTable:
    check_size(path.stat().st_size)
    data = path.read_bytes()
    if data.startswith(_ZIP):
        data = _from_zip(data)
    if data.startswith(b"\x1f\x8b"):
        data = _from_gzip(data)
    for start, read in _READERS.items():
        if data.startswith(start):
            return read(data, options)
    data = as_utf8(data, options.encoding)
    return (json_tables.read if json_tables.is_json(data) else text.read)(data, options)
