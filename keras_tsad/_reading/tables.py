"""`read_series`: a file as people save it, to a DataFrame of sensors."""

from __future__ import annotations

import csv
import dataclasses
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from keras_tsad import _arguments
from keras_tsad._files import PathLike
from keras_tsad._reading import roles, times
from keras_tsad._reading.cells import CLOCK, as_numbers, as_text, kind_of
from keras_tsad._reading.formats import RawTable, read_raw
from keras_tsad._warnings import warn

_MOST_FOOTER_ROWS = 3


def _without_footer(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop closing lines such as "Total" or "End of report"."""
    first = frame.iloc[:, 0]
    if roles.usual_kind(first) == "text":
        return frame
    kept = len(frame)
    while kept > max(len(frame) - _MOST_FOOTER_ROWS, 1) and kind_of(first.iloc[kept - 1]) == "text":
        kept -= 1
    if kept < len(frame):
        warn(f"Left out {len(frame) - kept} closing line(s), starting with {first.iloc[kept]!r}.")
    return frame.iloc[:kept]


def _position(name: Hashable, names: list[Hashable], option: str) -> int:
    written = [str(known) for known in names]
    return written.index(_arguments.choice(option, str(name).strip(), written))


def _take_index(
    columns: dict[int, pd.Series], raw: RawTable, chosen: int | None, dayfirst: bool | None
) -> pd.Index | None:
    """Remove the time column from `columns` and return it, joining a date with its time of day."""
    timed = [at for at, column in columns.items() if roles.usual_kind(column) == "time"]
    clocks = [at for at in timed if CLOCK.match(str(columns[at].dropna().iloc[0]).strip().lower())]
    dates = [at for at in timed if at not in clocks]
    if chosen in timed or (chosen is None and timed):
        first = (dates or clocks)[0] if chosen is None else chosen
        column = columns.pop(first)
        if first in dates and clocks:
            days = as_text(column).str.removesuffix(" 00:00:00")
            if not days.str.contains(":").any():
                column = (days + " " + as_text(columns.pop(clocks[0]))).rename(column.name)
        return times.from_text(column, dayfirst)
    for at, column in columns.items():
        named = at == chosen or (chosen is None and roles.is_time_name(column.name))
        if not (named or (chosen is None and at == 0 and (not raw.named or column.name == ""))):
            continue
        if (values := as_numbers(column, raw.decimal)) is None:
            if named and str(column.name).lower() != "t":
                return times.from_text(columns.pop(at), dayfirst)
        elif at == chosen or roles.is_ordered(values):
            index = times.from_numbers(values.rename(column.name))
            if named or isinstance(index, pd.DatetimeIndex):
                del columns[at]
                return index
    return None


def _in_time_order(index: pd.Index, timezone: str | None) -> tuple[pd.Index, np.ndarray]:
    order = np.arange(len(index))
    if np.sum(index[1:] < index[:-1]) > np.sum(index[1:] > index[:-1]):
        index, order = index[::-1], order[::-1]
    if timezone and isinstance(index, pd.DatetimeIndex):
        index = times.in_zone(index, timezone)
    if not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1])) + 1
        warn(
            f"Sorted the rows by time, which steps back at {index[row]}. "
            "If that is a clock change, set the option `timezone`."
        )
        ranks = index.argsort(kind="stable")
        index, order = index[ranks], order[ranks]
    return index.as_unit("us") if isinstance(index, pd.DatetimeIndex) else index, order


def _sort_out(
    columns: dict[int, pd.Series], decimal: str, kept: set[int], need_sensors: bool
) -> tuple[dict[int, pd.Series], dict[int, pd.Series]]:
    """The sensors and the labels, with one warning for all that is not a sensor."""
    sensors, labels, left_out = {}, {}, []
    for at, column in columns.items():
        worded = roles.worded_labels(column)
        values = as_numbers(column, decimal) if worded is None else worded
        reason = None
        if values is None:
            reason = "text"
        elif at in kept:
            sensors[at] = values
        elif worded is not None or roles.is_label(column.name, values):
            labels[at], reason = values, "labels"
        elif roles.is_counter(column.name, values):
            reason = "a row counter"
        elif values.notna().any():
            sensors[at] = values
        elif column.name != "":
            reason = "empty"
        if reason:
            left_out.append(f"{column.name!r} ({reason})")
    if not need_sensors:
        return sensors, labels
    if not sensors:
        found = f", only {', '.join(left_out)}" if left_out else ""
        raise ValueError(f"It has no column of sensor values{found}. See the option `keep`.")
    if left_out:
        warn(f"Left out the column(s) {', '.join(left_out)}. The option `keep` makes one a sensor.")
    return sensors, labels


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str | int | float) else list(names)


def _raw_table(
    path: PathLike,
    missing: Any = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int = 0,
) -> RawTable:
    _arguments.choice("decimal", decimal, [None, ".", ","])
    if separator is not None and len(separator) != 1:
        raise ValueError(f"`separator` must be one character. Received: separator={separator!r}")
    raw = read_raw(Path(path).expanduser(), encoding, separator, decimal, sheet)
    if raw.frame.empty:
        raise ValueError("It is empty.")
    frame = raw.frame
    if spellings := _listed(missing):
        as_given = pd.Series(spellings, dtype=object)
        numbers = pd.to_numeric(as_given, errors="coerce").dropna()
        frame = frame.mask(frame.isin([*as_given.astype(str), *numbers]))
    return dataclasses.replace(raw, frame=_without_footer(frame))


def read_table(
    path: PathLike,
    *,
    time_column: Any = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    keep: Any = (),
    drop: Any = (),
    known_sensors: Sequence[Hashable] = (),
    need_sensors: bool = True,
    **format_options: Any,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A file's sensors and labels. `known_sensors` are kept if the file has them."""
    try:
        raw = _raw_table(path, **format_options)
        frame, names = raw.frame, list(raw.frame.columns)
        named = [frame.iloc[:, at].rename(name) for at, name in enumerate(names)]
        dropped = {_position(name, names, "drop") for name in _listed(drop)}
        kept = {_position(name, names, "keep") for name in _listed(keep)}
        kept |= {at for at, name in enumerate(names) if name in known_sensors} - dropped
        columns = {at: named[at] for at in range(len(names)) if at not in dropped | kept}
        index, order = None, np.arange(len(frame))
        if time_column is not False:
            chosen = None if time_column is None else _position(time_column, names, "time_column")
            index = _take_index(columns, raw, chosen, dayfirst)
        if index is not None:
            index, order = _in_time_order(
                index.rename((raw.named and index.name) or None), timezone
            )
        columns = dict(sorted({**columns, **{at: named[at] for at in kept}}.items()))
        groups = _sort_out(columns, raw.decimal, kept, need_sensors)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    sensors, labels = (
        pd.DataFrame(
            {at: values.to_numpy()[order] for at, values in group.items()},
            pd.RangeIndex(len(order)) if index is None else index,
        ).set_axis([names[at] for at in group], axis=1)
        for group in groups
    )
    return sensors, labels


def read_series(
    path: PathLike,
    *,
    time_column: Hashable | Literal[False] | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    keep: Sequence[Hashable] = (),
    drop: Sequence[Hashable] = (),
    missing: Sequence[str | float] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int = 0,
    return_labels: bool = False,
) -> Any:
    """Read CSV, TSV, spaced text, gzip, Parquet, Excel or `.npy` as a DataFrame of sensors.

    The time column becomes the index, oldest row first. Labels, row counters and text are left
    out with a warning. Options are needed only where a file is ambiguous.

    Args:
        path: The file: at most 4 GiB unpacked, and 10,000 columns.
        time_column: Its name or, without a header, its position. False for none.
        dayfirst: Whether 01/02/2025 is in February.
        timezone: The zone of local times, such as "Europe/Paris".
        keep: Columns that are sensors, although they look like labels or counters.
        drop: Columns to leave out.
        missing: More spellings of a missing value, such as -9999.
        separator: The character between cells; " " for any white space.
        decimal: "." or ",".
        encoding: The text's code page.
        sheet: A workbook's sheet, by name or position.
        return_labels: Return `(sensors, labels)`, the second a DataFrame of the label columns.
    """
    sensors, labels = read_table(
        path,
        time_column=time_column,
        dayfirst=dayfirst,
        timezone=timezone,
        keep=keep,
        drop=drop,
        missing=missing,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    return (sensors, labels) if return_labels else sensors
