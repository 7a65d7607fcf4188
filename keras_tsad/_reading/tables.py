"""`read_series`: a file as people save it, to a DataFrame of sensors."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from keras_tsad import _arguments
from keras_tsad._files import PathLike
from keras_tsad._messages import printable, warn
from keras_tsad._reading import long_tables, odd_rows, times
from keras_tsad._reading.cells import read_cell
from keras_tsad._reading.formats import read_raw
from keras_tsad._reading.raw import FormatOptions, RawTable
from keras_tsad._reading.refusals import Unsettled, with_all_causes
from keras_tsad._reading.roles import Columns, LeftOut
from keras_tsad._reading.sensor_columns import holds_categories, sort_out, warn_of_markers
from keras_tsad._reading.tags import find_tags, refuse_totals
from keras_tsad._reading.time_columns import take_index
from keras_tsad._series.overview import note_reading
from keras_tsad._series.runs import listed
from keras_tsad._series.stamps import stamps_of
from keras_tsad._series.zones import in_zone


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str | int | float) else list(names)


def _places(wanted: Any, columns: Columns) -> list[int]:
    names = [str(name).strip() for name in _listed(wanted)]
    return [at for at, column in columns.items() if str(column.name) in names]


def _check_names(option: str, wanted: Any, known: list[Hashable]) -> None:
    if unknown := [n for n in _listed(wanted) if str(n).strip() not in map(str, known)]:
        raise Unsettled(
            f"The option `{option}` must be one of {listed(known, 100)}. "
            f"Received: {listed(unknown)}.",
            **{option: None if option in ("time_column", "tags") else ()},
        )


def _in_zone(index: pd.Index, timezone: str | None, series: np.ndarray | None = None) -> pd.Index:
    dated = timezone and isinstance(index, pd.DatetimeIndex)
    try:
        return in_zone(index, str(timezone), series) if dated else index
    except ValueError as error:
        advice = "Name the zone that the times were written in, or leave the option out."
        raise Unsettled(f"{str(error).rstrip('.')}. {advice}", timezone=None) from None


def _in_time_order(index: pd.Index, timezone: str | None) -> tuple[pd.Index, Any]:
    order: Any = slice(None)
    if not index.is_monotonic_increasing and np.sum(index[1:] < index[:-1]) > np.sum(
        index[1:] > index[:-1]
    ):
        index, order = index[::-1], slice(None, None, -1)
    index = _in_zone(index, timezone)
    if not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1])) + 1
        warn(
            f"Sorted the rows by time, which steps back at {index[row]}. "
            "If that is a clock change, set the option `timezone`."
        )
        ranks = index.argsort(kind="stable")
        index, order = index[ranks], np.arange(len(index))[order][ranks]
    if index.dtype.kind in "mM" and not index.is_unique:
        repeats = index[index.duplicated()]
        warn(
            f"It has {len(repeats)} repeated time stamp(s), first {repeats[0]}. "
            "Each row counts as one step."
        )
    return index.as_unit("us") if isinstance(index, pd.DatetimeIndex) else index, order


def _without_missing(frame: pd.DataFrame, spellings: list[Any], decimal: str) -> pd.DataFrame:
    """A number among the `spellings` counts however it is written."""
    words = {str(one).strip() for one in spellings}
    numbers = set(pd.to_numeric(pd.Series(spellings, dtype=object), errors="coerce").dropna())

    def is_missing(cell: Any) -> bool:
        read = read_cell(cell, decimal) if numbers else None
        return str(cell).strip() in words or bool(read and read[0] in numbers)

    frame = frame.copy(deep=False)
    for at in range(frame.shape[1]):
        column = frame.iloc[:, at]
        written = column.dropna().unique() if column.dtype.kind == "O" else ()
        frame.isetitem(at, column.mask(column.isin([*numbers, *filter(is_missing, written)])))
    return frame


def _raw_table(path: PathLike, missing: Any = (), **format_options: Any) -> RawTable:
    options = FormatOptions(**format_options)
    _arguments.choice("decimal", options.decimal, [None, ".", ","])
    if options.separator is not None and len(options.separator) != 1:
        raise ValueError(
            f"`separator` must be one character. Received: separator={options.separator!r}"
        )
    raw = read_raw(Path(path).expanduser(), options)
    if raw.frame.empty:
        raise ValueError("It is empty.")
    frame = odd_rows.without_footer(raw.frame)
    if spellings := _listed(missing):
        frame = _without_missing(frame, spellings, raw.decimal)
    return dataclasses.replace(raw, frame=frame)


def _indexed(
    raw: RawTable, spared: list[Any], time_column: Any, options: times.TimeOptions
) -> tuple[Columns, pd.Index | None]:
    """The index, and the columns that it is not made of. The `spared` ones never are."""
    columns = {at: raw.frame.iloc[:, at].rename(name) for at, name in enumerate(raw.frame.columns)}
    if time_column is False:
        return columns, None
    chosen = None
    if time_column is not None:
        _check_names("time_column", [time_column], list(raw.frame.columns))
        chosen = _places([time_column], columns)[0]
    aside = {at: columns.pop(at) for at in _places(spared, columns) if at != chosen}
    take = partial(take_index, raw=raw, chosen=chosen, options=options)
    columns, index, rows = odd_rows.with_stamps(columns, take)
    columns |= {at: column if rows is None else column.loc[rows] for at, column in aside.items()}
    if index is not None:
        index = index if (stamps := stamps_of(index)) is None else stamps
        index = index.rename((raw.named and index.name) or None)
    return dict(sorted(columns.items())), index


def _tags_of(columns: Columns, index: pd.Index | None, tags: Any, spared: list[Any]) -> list[int]:
    if tags is None and index is not None:
        aside = _places(spared, columns)
        found = find_tags({at: c for at, c in columns.items() if at not in aside}, index)
        for at in found:
            refuse_totals(columns[at])
        return found
    if tags is None or tags is False:
        return []
    _check_names("tags", tags, [column.name for column in columns.values()])
    return _places(tags, columns) if index is not None else []


def _read(
    path: PathLike,
    *,
    time_column: Any = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
    tags: Any = None,
    keep: Any = (),
    drop: Any = (),
    known_sensors: Sequence[Hashable] = (),
    inputs: Sequence[Hashable] = (),
    text_inputs: Sequence[Hashable] = (),
    ignored: Sequence[Hashable] = (),
    need_sensors: bool = True,
    **format_options: Any,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    raw = _raw_table(path, **format_options)
    spared = [*_listed(drop), *_listed(keep), *known_sensors]
    options = times.TimeOptions(dayfirst, time_format, timezone)
    columns, index = _indexed(raw, spared, time_column, options)
    rows, names = len(raw.frame), [column.name for column in columns.values()]
    left_out: LeftOut = {}
    places = _tags_of(columns, index, tags if raw.named or tags else False, spared)
    tag_names = [columns[at].name for at in places]
    if index is not None and places:
        codes, series = long_tables.sensors_of([columns.pop(at) for at in places])
        for at in _places(drop, columns):
            del columns[at]
        values, left_out = long_tables.value_columns(columns, codes, _places(keep, columns))
        wide = long_tables.pivot(_in_zone(index, timezone, codes), codes, series, values)
        columns = {at: wide[name] for at, name in enumerate(wide)}
        index, timezone, names = wide.index, None, [*names, *wide]
    # Checked only now, since a name may be that of a long table's series.
    _check_names("drop", drop, names)
    _check_names("keep", keep, names)
    dropped = _places([*_listed(drop), *ignored], columns)
    columns = {at: column for at, column in columns.items() if at not in dropped}
    as_written = _places(text_inputs, columns)
    as_written += [
        at for at in _places(inputs, columns) if holds_categories(columns[at], raw.decimal)
    ]
    kept = _places([*_listed(keep), *known_sensors], columns)
    found = sort_out(columns, index, raw.decimal, kept, as_written)
    found.left_out = left_out | found.left_out
    if need_sensors:
        found.announce()
    index, order = (
        (pd.RangeIndex(rows), slice(None)) if index is None else _in_time_order(index, timezone)
    )
    sensors, labels = (
        pd.DataFrame(
            {at: values.to_numpy()[order] for at, values in group.items()}, index, copy=False
        ).set_axis(pd.Index([columns[at].name for at in group]), axis=1)
        for group in (found.sensors, found.labels)
    )
    warn_of_markers(sensors)
    note_reading(sensors, found.left_out, tag_names)
    return sensors, labels


def read_table(path: PathLike, **options: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A file's sensors and labels. It takes the options of `read_series`, and these.

    Args:
        known_sensors: Kept if the file has them.
        inputs, text_inputs: Those of them that may hold categories, and that are known to.
        ignored: Left out, whatever they hold.
        need_sensors: False for a file of labels.
    """
    try:
        return with_all_causes(partial(_read, path), options)
    except ValueError as error:
        raise ValueError(printable(f"Cannot read {path}: {error}")) from None
    except MemoryError:
        raise ValueError(
            f"Cannot read {path}: there is not enough memory for it. Split it, or "
            "feed it to a stream."
        ) from None


def read_series(
    path: PathLike,
    *,
    time_column: Hashable | Literal[False] | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
    keep: Sequence[Hashable] = (),
    drop: Sequence[Hashable] = (),
    missing: Sequence[str | float] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    return_labels: bool = False,
    tags: Sequence[Hashable] | Literal[False] | None = None,
    inputs: Sequence[Hashable] = (),
) -> pd.DataFrame | Any:
    """Read delimited text, JSON, Parquet, Excel or `.npy`, also zipped, as a DataFrame of sensors.

    The time column becomes the index, oldest row first. A long table gets one column a tag.
    Labels, row counters, second clocks and text are left out with a warning.
    Options are needed only where a file is ambiguous.

    Args:
        path: The file: at most 4 GiB unpacked, and 10,000 columns.
        time_column: Its name or, without a header, its position. False for none.
        dayfirst: Whether 01/02/2025 is in February.
        time_format: The stamps' form in `strptime`'s codes, such as "%y-%m-%d %H:%M".
        timezone: Such as "Europe/Paris". Local times are taken to be in it, and epoch times and
            those with an offset are converted to it.
        keep: Columns that are sensors, although they look like labels or counters. A column of
            text is kept as text.
        drop: Columns to leave out.
        missing: More spellings of a missing value, such as -9999.
        separator: The character between cells; " " for any white space.
        decimal: "." or ",".
        encoding: The text's code page.
        sheet: A workbook's sheet, by name or position; by default the first that holds data.
            In JSON with several lists of records, the key of one.
        return_labels: Return `(sensors, labels)`, the second a DataFrame of the label columns.
        tags: The columns that say whose reading each row of a long table is. False for none.
        inputs: Columns to keep for `AutoDetector`'s `inputs`, as text where they hold any.
    """
    sensors, labels = read_table(
        path,
        time_column=time_column,
        dayfirst=dayfirst,
        time_format=time_format,
        timezone=timezone,
        keep=keep,
        drop=drop,
        missing=missing,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        tags=tags,
        known_sensors=_listed(inputs),
        inputs=_listed(inputs),
    )
    return (sensors, labels) if return_labels else sensors


def read_if_path(source: Any, inputs: Sequence[Hashable] = ()) -> Any:
    """A file's sensors, with any text of its `inputs`. Rows that are no path pass as they are."""
    if not isinstance(source, str | os.PathLike):
        return source
    return read_table(source, known_sensors=inputs, inputs=inputs)[0]
