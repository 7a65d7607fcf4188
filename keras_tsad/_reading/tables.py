"""`read_series`: a file as people save it, to a DataFrame of sensors."""

from __future__ import annotations

import csv
import dataclasses
import os
from collections.abc import Collection, Hashable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from keras_tsad import _arguments
from keras_tsad._files import PathLike
from keras_tsad._reading import long_tables, roles, times
from keras_tsad._reading.cells import as_numbers, as_text, kind_of, likely_marker
from keras_tsad._reading.formats import read_raw
from keras_tsad._reading.raw import FormatOptions, RawTable
from keras_tsad._reading.time_columns import take_index
from keras_tsad._series.categories import MOST_CATEGORIES
from keras_tsad._series.runs import listed
from keras_tsad._terminal import printable
from keras_tsad._time.stamps import stamps_of
from keras_tsad._time.zones import in_zone
from keras_tsad._warnings import warn

_MOST_FOOTER_ROWS = 3
_UNLABELLED = -99


def _without_footer(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop closing lines such as "Total" or "End of report"."""
    first = frame.iloc[:, 0]
    if roles.usual_kind(first) in ("text", "missing") or first.dtype.kind != "O":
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


def _in_time_order(index: pd.Index, timezone: str | None) -> tuple[pd.Index, Any]:
    order: Any = slice(None)
    if not index.is_monotonic_increasing and np.sum(index[1:] < index[:-1]) > np.sum(
        index[1:] > index[:-1]
    ):
        index, order = index[::-1], slice(None, None, -1)
    if timezone and isinstance(index, pd.DatetimeIndex):
        index = in_zone(index, timezone)
    if not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1])) + 1
        warn(
            f"Sorted the rows by time, which steps back at {index[row]}. "
            "If that is a clock change, set the option `timezone`."
        )
        ranks = index.argsort(kind="stable")
        index, order = index[ranks], np.arange(len(index))[order][ranks]
    return index.as_unit("us") if isinstance(index, pd.DatetimeIndex) else index, order


def _as_categories(column: pd.Series) -> pd.Series:
    return as_text(column).astype(object).where(lambda text: text.notna(), np.nan)


def _holds_categories(column: pd.Series, decimal: str) -> bool:
    """For an input. Codes such as 101 may stand among codes such as A7."""
    try:
        return as_numbers(column, decimal, quiet=True) is None
    except ValueError:
        return column.nunique() <= MOST_CATEGORIES


def _sort_out(
    columns: dict[int, pd.Series],
    decimal: str,
    kept: set[int],
    need_sensors: bool,
    as_written: Collection[int] = (),
) -> tuple[dict[int, pd.Series], dict[int, pd.Series]]:
    """The sensors and the labels, with one warning for all that is not a sensor."""
    sensors, labels, left_out = {}, {}, []
    for at, column in columns.items():
        if at in as_written:
            sensors[at] = _as_categories(column)
            continue
        worded = roles.worded_labels(column)
        values = as_numbers(column, decimal) if worded is None else worded
        reason = None
        if at in kept and column.dtype.kind not in "mM":
            sensors[at] = _as_categories(column) if values is None else values
        elif values is None:
            reason = "text"
        elif worded is not None or roles.is_label(column.name, values):
            labels[at], reason = values.mask(values <= _UNLABELLED), "labels"
        elif (at == 0 or not isinstance(column.name, int)) and roles.is_counter(
            column.name, values
        ):
            reason = "a row counter"
        elif values.notna().any():
            sensors[at] = values
            if roles.may_be_label(column.name, values):
                warn(
                    f"Kept {column.name!r} as a sensor. If it holds labels, use the option `drop`."
                )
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
    frame = raw.frame
    if spellings := _listed(missing):
        as_given = pd.Series(spellings, dtype=object)
        numbers = pd.to_numeric(as_given, errors="coerce").dropna()
        frame = frame.mask(frame.isin([*as_given.astype(str), *numbers]))
    return dataclasses.replace(raw, frame=_without_footer(frame))


def _warn_of_markers(sensors: pd.DataFrame) -> None:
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


def _from_long(
    columns: dict[int, pd.Series],
    tags: list[int],
    index: pd.Index,
    decimal: str,
    timezone: str | None,
) -> pd.DataFrame:
    named = [columns.pop(at) for at in tags]
    for tag in named:
        long_tables.refuse_totals(tag)
    own = {
        at: c
        for at, c in columns.items()
        if long_tables.is_value_name(c.name) and roles.usual_kind(c) != "text"
    }
    if not own:
        own = _sort_out(columns, decimal, set(), True)[0]
    if timezone and isinstance(index, pd.DatetimeIndex):
        index = in_zone(index, timezone, long_tables.sensors_of(named)[0])
    # Each tag has its own unit, and may be text throughout, so cells are read after the pivot.
    return long_tables.pivot(
        index,
        named,
        [
            columns[at].astype(object) if columns[at].dtype.kind == "O" else columns[at]
            for at in own
        ],
    )


def read_table(
    path: PathLike,
    *,
    time_column: Any = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
    keep: Any = (),
    drop: Any = (),
    known_sensors: Sequence[Hashable] = (),
    inputs: Sequence[Hashable] = (),
    text_inputs: Sequence[Hashable] = (),
    ignored: Sequence[Hashable] = (),
    need_sensors: bool = True,
    **format_options: Any,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A file's sensors and labels. `known_sensors` are kept if the file has them.

    Among those, `inputs` may hold categories, and `text_inputs` are known to. The `ignored`
    ones are left out, whatever they hold.
    """
    try:
        raw = _raw_table(path, **format_options)
        frame, names = raw.frame, list(raw.frame.columns)
        named = [frame.iloc[:, at].rename(name) for at, name in enumerate(names)]
        written = [str(name) for name in names]
        # A name that is no column may be a long table's tag, which is checked once they are known.
        spared = {
            at
            for at, name in enumerate(written)
            if name in [str(n).strip() for n in _listed(drop) + _listed(keep)]
            or names[at] in known_sensors
        }
        columns = {at: column for at, column in enumerate(named) if at not in spared}
        index: pd.Index | None = None
        order: Any = slice(None)
        if time_column is not False:
            chosen = None if time_column is None else _position(time_column, names, "time_column")
            index = take_index(
                columns, raw, chosen, times.TimeOptions(dayfirst, time_format, timezone)
            )
        if index is not None:
            index = index if (stamps := stamps_of(index)) is None else stamps
            index = index.rename((raw.named and index.name) or None)
        if index is not None and raw.named and (tags := long_tables.find_tags(columns, index)):
            wide = _from_long(columns, tags, index, raw.decimal, timezone)
            gone = set(map(str, _listed(drop))) & set(written)
            drop = [n for n in _listed(drop) if str(n) not in gone]
            index = wide.index
            names = list(wide)
            columns, timezone = {at: wide[name] for at, name in enumerate(names)}, None
        else:
            columns = dict(sorted({**columns, **{at: named[at] for at in spared}}.items()))
        dropped = {_position(name, names, "drop") for name in _listed(drop)}
        kept = {_position(name, names, "keep") for name in _listed(keep)}
        dropped |= {at for at, name in enumerate(names) if name in ignored}
        kept |= {at for at, name in enumerate(names) if name in known_sensors}
        if index is not None:
            index, order = _in_time_order(index, timezone)
        columns = {at: column for at, column in columns.items() if at not in dropped}
        as_written = [
            at
            for at, column in columns.items()
            if names[at] in text_inputs
            or (names[at] in inputs and _holds_categories(column, raw.decimal))
        ]
        groups = _sort_out(columns, raw.decimal, kept, need_sensors, as_written)
        rows = pd.RangeIndex(len(frame)) if index is None else index
        sensors, labels = (
            pd.DataFrame(
                {at: values.to_numpy()[order] for at, values in group.items()}, rows, copy=False
            )
            for group in groups
        )
    except (ValueError, OverflowError, csv.Error) as error:
        raise ValueError(printable(f"Cannot read {path}: {error}")) from None
    except MemoryError:
        raise ValueError(
            f"Cannot read {path}: there is not enough memory for it. Split it, or "
            "feed it to a stream."
        ) from None
    for table, group in zip((sensors, labels), groups, strict=True):
        table.columns = pd.Index([names[at] for at in group])
    _warn_of_markers(sensors)
    return sensors, labels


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
) -> pd.DataFrame | Any:
    """Read delimited text, JSON, Parquet, Excel or `.npy`, also zipped, as a DataFrame of sensors.

    The time column becomes the index, oldest row first. A long table gets one column a tag.
    Labels, row counters and text are left out with a warning.
    Options are needed only where a file is ambiguous.

    Args:
        path: The file: at most 4 GiB unpacked, and 10,000 columns.
        time_column: Its name or, without a header, its position. False for none.
        dayfirst: Whether 01/02/2025 is in February.
        time_format: The stamps' form in `strptime`'s codes, such as "%y-%m-%d %H:%M".
        timezone: Such as "Europe/Paris". Local times are taken to be in it, and epoch times and
            those with an offset are converted to it.
        keep: Columns that are sensors, although they look like labels or counters. A column of
            text is kept as text, for `AutoDetector`'s `inputs`.
        drop: Columns to leave out.
        missing: More spellings of a missing value, such as -9999.
        separator: The character between cells; " " for any white space.
        decimal: "." or ",".
        encoding: The text's code page.
        sheet: A workbook's sheet, by name or position; by default the first that holds data.
        return_labels: Return `(sensors, labels)`, the second a DataFrame of the label columns.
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
    )
    return (sensors, labels) if return_labels else sensors


def read_if_path(source: Any, inputs: Sequence[Hashable] = ()) -> Any:
    """A file's sensors, with any text of its `inputs`. Rows that are no path pass as they are."""
    if not isinstance(source, str | os.PathLike):
        return source
    return read_table(source, known_sensors=inputs, inputs=inputs)[0]
