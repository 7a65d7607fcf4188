"""Parquet and `.npy` files."""

from __future__ import annotations

import io

import numpy as np
import pandas as pd

from keras_tsad import _arguments
from keras_tsad._reading.raw import FormatOptions, RawTable, check_size, check_width


def read_parquet(data: bytes, options: FormatOptions) -> RawTable:
    _arguments.require("pyarrow", "files", "Reading Parquet files")
    from pyarrow import parquet

    metadata = parquet.read_metadata(io.BytesIO(data))
    check_width(metadata.num_columns)
    check_size(8 * metadata.num_rows * metadata.num_columns)
    frame = pd.read_parquet(io.BytesIO(data))
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    names = [name.strip() if isinstance(name, str) else name for name in frame.columns]
    return RawTable.of(frame, names)


def read_npy(data: bytes, options: FormatOptions) -> RawTable:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, MemoryError) as error:
        raise ValueError(f"It is truncated, or holds objects and not numbers ({error}).") from None
    if array.ndim not in (1, 2):
        raise ValueError(f"It must be (time,) or (time, sensors), but its shape is {array.shape}.")
    check_width(array.shape[1] if array.ndim == 2 else 1)
    return RawTable(pd.DataFrame(array), array.dtype.names is not None)
