"""Rows whose muted columns may be absent, or hold anything."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from keras_tsad._series.runs import Names, Run


def _completed(run: Run, names: Names, muted: Sequence[int], by_name: bool) -> Run:
    """With NaN for the muted columns that it lacks."""
    places: Sequence[int]
    if by_name and run.columns is not None:
        absent = [names[at] for at in muted if names[at] not in run.columns]
        places, columns = range(run.sensors, run.sensors + len(absent)), (*run.columns, *absent)
    else:
        places, columns = muted if run.sensors == len(names) - len(muted) else (), None
    if not len(places):
        return run
    frame = pd.DataFrame(run.table).copy(deep=False)
    for at in sorted(places):
        frame.insert(at, f"muted {at}", np.nan, allow_duplicates=True)
    return replace(run, table=frame.to_numpy() if run.index is None else frame, columns=columns)


def ordered_with_muted(run: Run, columns: Names | None, sensors: int, muted: Sequence[int]) -> Run:
    """`run.ordered`, with NaN for all that is no finite number in the muted columns."""
    run = _completed(run, columns or tuple(range(sensors)), muted, by_name=columns is not None)
    run = run.ordered(columns, sensors)
    frame = pd.DataFrame(run.table).copy(deep=False)
    for at in muted:
        column = frame.iloc[:, at]
        if column.dtype.kind not in "biuf":
            column = pd.to_numeric(column.astype(str), errors="coerce")
        values = column.to_numpy(np.float64, na_value=np.nan)
        frame.isetitem(at, np.where(np.isfinite(values), values, np.nan))
    return replace(run, table=frame.to_numpy() if run.index is None else frame)
