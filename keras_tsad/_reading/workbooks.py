"""Excel and OpenDocument workbooks."""

from __future__ import annotations

import io
import zipfile

import pandas as pd

from keras_tsad import _arguments
from keras_tsad._reading.cells import decimal_mark, kind_of, written_cells
from keras_tsad._reading.preamble import SAMPLE_ROWS, find_header
from keras_tsad._reading.raw import FormatOptions, RawTable, check_width

_FEWEST_ROWS = 4


def _read_sheet(book: pd.ExcelFile, sheet: str | int, decimal: str | None) -> RawTable:
    grid = pd.read_excel(book, sheet, header=None, dtype=object)
    check_width(grid.shape[1])
    grid = grid.dropna(how="all").dropna(how="all", axis=1)
    grid = grid.set_axis(range(grid.shape[1]), axis=1)
    names, start, _ = find_header(grid.head(SAMPLE_ROWS).to_numpy().tolist())
    frame = grid.iloc[start:].infer_objects()
    return RawTable.of(frame, names, decimal or decimal_mark(written_cells(frame), False))


def _holds_data(book: pd.ExcelFile, sheet: str) -> bool:
    """Whether it ends in rows of numbers, unlike notes and lists of settings."""
    grid = pd.read_excel(book, sheet, header=None, dtype=object, nrows=SAMPLE_ROWS).dropna(
        how="all"
    )
    kinds = grid.iloc[len(grid) // 2 :].map(kind_of)
    if len(grid) < _FEWEST_ROWS or kinds.empty:
        return False
    filled = kinds.isin(["number", "quantity", "time"]).sum(axis=1)
    return bool(filled.median() >= min(2, grid.dropna(how="all", axis=1).shape[1]))


def read(data: bytes, options: FormatOptions) -> RawTable:
    calamine = _arguments.optional("python_calamine", "files", "Reading Excel files")
    try:
        with pd.ExcelFile(io.BytesIO(data), engine="calamine") as book:
            names, sheet = book.sheet_names, options.sheet
            if sheet is None:
                sheet = next((name for name in names if _holds_data(book, name)), names[0])
            elif isinstance(sheet, str):
                _arguments.choice("sheet", sheet, names)
            return _read_sheet(book, sheet, options.decimal)
    except (zipfile.BadZipFile, calamine.CalamineError) as error:
        raise ValueError(f"It is not a whole Excel workbook ({error}).") from None
