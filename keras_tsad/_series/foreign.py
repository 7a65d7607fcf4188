"""Polars and Arrow tables as pandas ones, without importing either library."""

from __future__ import annotations

from typing import Any

import pandas as pd


def is_foreign(x: Any) -> bool:
    return type(x).__module__.partition(".")[0] in ("polars", "pyarrow")


def _polars_column(column: Any) -> pd.Series:
    if column.dtype.is_decimal() or column.dtype.base_type().__name__ == "Boolean":
        column = column.cast(float)
    values = pd.Series(column.to_numpy(), name=column.name or None)
    zone = getattr(column.dtype, "time_zone", None)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values


def as_pandas(x: Any, argument: str) -> Any:
    """A foreign table with its column of times as the index; anything else as it is."""
    if not is_foreign(x):
        return x
    if type(x).__module__.startswith("pyarrow"):
        table = x.to_pandas(date_as_object=False)
    elif type(x).__name__ == "Series":
        table = _polars_column(x)
    else:
        columns = (x.collect() if hasattr(x, "collect") else x).get_columns()
        table = pd.DataFrame({column.name: _polars_column(column) for column in columns})
    if isinstance(table, pd.Series):
        return table
    timed = [name for name, dtype in table.dtypes.items() if dtype.kind in "mM"]
    if len(timed) > 1:
        raise ValueError(
            f"`{argument}` has several columns of times: {timed}. Keep only one of them."
        )
    return table.set_index(timed[0]) if timed else table
