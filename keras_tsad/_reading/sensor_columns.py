"""Sorting a table's columns into sensors, labels and the rest, and saying what is left out."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from keras_tsad._messages import warn
from keras_tsad._reading import roles
from keras_tsad._reading.cells import as_text
from keras_tsad._reading.numbers import as_numbers, likely_marker
from keras_tsad._reading.roles import Columns, LeftOut
from keras_tsad._reading.second_clocks import clock_reason
from keras_tsad._series.overview import with_reasons
from keras_tsad._series.runs import MOST_CATEGORIES, listed

_UNLABELLED = -99
# Text is offered as an input if it has at most this many values,
_FEW_VALUES = 24
# with this many rows for each on average.
_ROWS_PER_VALUE = 5


def _as_categories(column: pd.Series) -> pd.Series:
    return as_text(column).astype(object).where(lambda text: text.notna(), np.nan)


def holds_categories(column: pd.Series, decimal: str) -> bool:
    """For an input. Codes such as 101 may stand among codes such as A7."""
    if as_numbers(column, decimal, quiet=True) is None:
        return True
    strictly = as_numbers(column, decimal, quiet=True, strict=True)
    return strictly is None and column.nunique() <= MOST_CATEGORIES


@dataclass
class SortedColumns:
    """`possible_inputs` are the columns of text that have few values."""

    sensors: Columns = field(default_factory=dict)
    labels: Columns = field(default_factory=dict)
    left_out: LeftOut = field(default_factory=dict)
    possible_inputs: list[Hashable] = field(default_factory=list)

    def announce(self) -> None:
        """One warning for all that is not a sensor; an error if that is all."""
        named = with_reasons(self.left_out.items())
        if not self.sensors:
            raise ValueError(
                f"It has no column of sensor values{f', only {named}' if named else ''}. "
                "Name any that holds numbers in the option `keep`."
            )
        offer = (
            f" {listed(self.possible_inputs)} may explain the sensors, as a mode or a product "
            "does: if so, name it in the option `inputs`."
        ) * bool(self.possible_inputs)
        if named:
            warn(f"Left out the column(s) {named}. The option `keep` makes one a sensor.{offer}")


def _finite(name: Hashable, values: pd.Series) -> pd.Series:
    if not (infinite := np.isinf(values.to_numpy())).any():
        return values
    warn(f"Took {infinite.sum()} infinite cell(s) of column {name!r} for missing values.")
    return values.mask(infinite)


def _why_no_sensor(at: int, name: Hashable, values: pd.Series, index: pd.Index | None) -> str:
    if (at == 0 or not isinstance(name, int)) and roles.is_counter(name, values):
        return "a row counter"
    return "empty" if values.isna().all() else clock_reason(name, values, index)


def sort_out(
    columns: Columns,
    index: pd.Index | None,
    decimal: str,
    kept: Collection[int],
    as_written: Collection[int],
) -> SortedColumns:
    """The `kept` ones are sensors whatever they look like; those `as_written` stay text."""
    found = SortedColumns()
    for at, column in columns.items():
        if at in as_written:
            found.sensors[at] = _as_categories(column)
            continue
        name, worded = column.name, roles.worded_labels(column)
        values = as_numbers(column, decimal) if worded is None else worded
        if at in kept and column.dtype.kind not in "mM":
            found.sensors[at] = _as_categories(column) if values is None else _finite(name, values)
        elif values is None and roles.usual_kind(column) == "time":
            found.left_out[name] = "a second clock" if index is not None else "times"
        elif values is None:
            found.left_out[name] = "text"
            if 1 < as_text(column).nunique() <= min(_FEW_VALUES, len(column) / _ROWS_PER_VALUE):
                found.possible_inputs.append(name)
        elif worded is not None or roles.is_label(name, values):
            found.labels[at], found.left_out[name] = values.mask(values <= _UNLABELLED), "labels"
        elif reason := _why_no_sensor(at, name, values, index):
            if (name, reason) != ("", "empty"):
                found.left_out[name] = reason
        else:
            found.sensors[at] = _finite(name, values)
            if roles.may_be_label(name, values):
                warn(f"Kept {name!r} as a sensor. If it holds labels, use the option `drop`.")
    return found


def warn_of_markers(sensors: pd.DataFrame) -> None:
    found = [
        (name, likely_marker(column.to_numpy()))
        for name, column in sensors.select_dtypes("number").items()
    ]
    for marker in {marker for _, marker in found if marker is not None}:
        names = listed([name for name, own in found if own == marker])
        warn(
            f"{marker:g} in the column(s) {names} looks like a marker of missing values. If it is, "
            f"set the option `missing` to {marker:g}."
        )
