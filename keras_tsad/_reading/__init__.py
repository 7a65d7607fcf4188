"""`read_series`: a file as people save it, to a DataFrame of sensors."""

import csv
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from keras_tsad import _arguments
from keras_tsad._files import PathLike
from keras_tsad._messages import printable, silenced, warn
from keras_tsad._reading import long_tables
from keras_tsad._reading.cells import decimal_mark, read_cell, written_cells
from keras_tsad._reading.columns import read_column, take_index
from keras_tsad._reading.files import read_file
from keras_tsad._reading.table import Names, Options, Unsettled, are_few, check_size
from keras_tsad._series.overview import note_reading, with_reasons
from keras_tsad._series.runs import listed
from keras_tsad._series.stamps import in_seconds
from keras_tsad._series.zones import in_zone

# Text is offered as an input if it has at most this many values.
_FEW_VALUES = 24
_REFUSALS = (ValueError, OverflowError, MemoryError, csv.Error)
_NO_MEMORY = "There is not enough memory for it. Split it, or feed it to a stream."
_WINCC_MARKS = ("$RT_OFF$", "$RT_DIS$", "$RT_ERR$", "$RT_COUNT$")


def _as_list(*groups: Any) -> list[Any]:
    """Each group is some names, one, or None."""
    return [x for own in groups for x in (own if is_list_like(own) else [own]) if x is not None]


def _named(frame: pd.DataFrame, *groups: Any) -> Names:
    names = [str(name).strip() for name in _as_list(*groups)]
    return [name for name in frame if str(name).strip() in names]


def _stripped(name: Hashable) -> Hashable:
    return name.strip() if isinstance(name, str) else name


def _with_unique_names(frame: pd.DataFrame) -> pd.DataFrame:
    """A name that repeats gets trailing spaces, which it loses again in the end."""
    names = pd.Series(map(_stripped, frame), dtype=object)
    repeats = names.groupby(names, sort=False).cumcount()
    unique = [f"{name}{' ' * n}" if n else name for name, n in zip(names, repeats, strict=True)]
    return frame.set_axis(pd.Index(unique, object), axis=1)


def _named_in(option: str, options: Options, known: Any) -> Names:
    """Each name in that option must be among the `known` ones."""
    wanted = _as_list(getattr(options, option))
    if unknown := [name for name in wanted if str(name).strip() not in map(str, known)]:
        raise Unsettled(
            f"The option `{option}` must be one of {listed(list(known), 100)}. "
            f"Received: {listed(unknown)}.",
            **{option: None},
        )
    return _named(known, wanted)


def _in_time_order(frame: pd.DataFrame, timezone: str | None) -> pd.DataFrame:
    if np.sign(np.diff(in_seconds(frame.index))).sum() < 0:
        frame = frame.iloc[::-1]
    index = in_zone(frame.index, timezone)
    frame.index = index.as_unit("us") if index.dtype.kind == "M" else index
    if not index.is_monotonic_increasing:
        warn(
            f"Sorted the rows by time, which steps back at {index[1:][index[1:] < index[:-1]][0]}. "
            "If that is a clock change, set the option `timezone`."
        )
        frame = frame.sort_index(kind="stable")
    if index.dtype.kind in "mM" and not index.is_unique:
        repeats = index[index.duplicated()]
        warn(
            f"It has {len(repeats)} repeated time stamp(s), first {repeats[0]}. "
            "Each row counts as one step."
        )
    return frame


def _without_missing(column: pd.Series, spellings: list[Any], decimal: str) -> pd.Series:
    """A number among the `spellings` counts however it is written."""
    words = {str(one).strip() for one in spellings}
    numbers = set(pd.to_numeric(spellings, errors="coerce"))
    written = [
        cell
        for cell in (column.unique() if column.dtype.kind == "O" else ())
        if str(cell).strip() in words or (read_cell(cell, decimal) or [None])[0] in numbers
    ]
    return column.mask(column.isin([*numbers, *written]))


def _without_bookkeeping(frame: pd.DataFrame) -> pd.DataFrame:
    """Less what two systems add to their readings, whichever format they are saved in."""
    if "itemid" in frame:  # Zabbix, whose `ns` is the fraction of the second.
        return frame.drop(columns="ns", errors="ignore")
    if (marks := frame.select_dtypes(["object", "string"]).isin(_WINCC_MARKS).any(axis=1)).any():
        warn(f"Left out {marks.sum()} row(s) in which WinCC marks a stop or an error.")
        return frame[~marks].reset_index(drop=True)
    return frame


def _by_time(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """With its columns of time as the index. Rows without a time must be blank, or few."""
    chosen = _named_in("time_column", options, frame)[:1]
    spared = set(_named(frame, options.drop, options.keep, options.known_sensors)) - set(chosen)
    others = frame.drop(columns=spared)
    if (index := take_index(others, chosen, options)) is None:
        return frame
    if len(odd := frame[index.isna()].dropna(how="all")):
        cell = odd.iloc[0].get(index.name)
        found = "no time stamp" if pd.isna(cell) else repr(cell)
        cause = f"The time column {index.name!r} has {found} in data row {odd.index[0] + 1}."
        if not are_few(len(odd), len(frame)):
            raise Unsettled(
                f"{cause} In all, {len(odd)} row(s) have no time that can be read. Correct those "
                "rows, or set the option `time_column`, the option `time_format` or, for a zone's "
                "abbreviation, the option `timezone`.",
                time_column=False,
            )
        warn(f"Left out {len(odd)} row(s) without a time that can be read. {cause}")
    frame = frame.drop(columns=set(frame) - {*others, *spared})
    frame.index = index.rename(index.name or None)
    return frame[index.notna()]


def _tags(frame: pd.DataFrame, described: Any, options: Options) -> Names:
    if options.tags is False or isinstance(frame.index, pd.RangeIndex):
        return []
    if options.tags is not None:
        return _named_in("tags", options, frame)
    frame = frame.drop(columns=_named(frame, options.drop, options.keep, options.known_sensors))
    # Zabbix names each series by its `itemid`.
    described = [name for name in (*described, "itemid") if name in frame]
    return long_tables.needed_tags(frame, described) or long_tables.find_tags(frame)


def _announce(left_out: dict[Hashable, str], frame: pd.DataFrame) -> None:
    """One warning for all that is not a sensor; an error if that is all."""
    # A final separator leaves a column with no name and no cells.
    named = with_reasons(pair for pair in left_out.items() if pair != ("", "empty"))
    if left_out.keys() >= set(frame):
        raise ValueError(
            f"It has no column of sensor values{f', only {named}' if named else ''}. "
            "Name any that holds numbers in the option `keep`."
        )
    message = f"Left out the column(s) {named}. The option `keep` makes one a sensor."
    for name in frame:
        if left_out.get(name) == "text" and 1 < frame[name].nunique() <= _FEW_VALUES:
            message += f" {name!r} may explain the sensors: if so, name it in the option `inputs`."
    if named:
        warn(message)


def _read(options: Options) -> tuple[pd.DataFrame, pd.DataFrame]:
    _arguments.choice("decimal", options.decimal, [None, ".", ","])
    if len(options.separator or "") > 1:
        raise ValueError(f"`separator` must be one character. Received: {options.separator!r}")
    if (table := read_file(options)).frame.empty:
        raise ValueError("It is empty.")
    check_size(0, table.frame.shape[1])
    frame = _without_bookkeeping(_with_unique_names(table.frame))
    left_out: dict[Hashable, str] = {}
    decimal = table.decimal or options.decimal or decimal_mark(written_cells(frame)) or "."
    if missing := _as_list(options.missing):
        frame = frame.apply(_without_missing, args=(missing, decimal))
    if options.time_column is not False:
        frame = _by_time(frame, options._replace(decimal=decimal))
    names = list(frame)
    if tags := _tags(frame, table.tags, options):
        codes, series = long_tables.series_of(frame, tags)
        frame = frame.drop(columns=_named(frame, tags, options.drop))
        frame, left_out = long_tables.readings(frame, codes, _named(frame, options.keep))
        frame.index = in_zone(frame.index, options.timezone, codes)
        frame = _with_unique_names(long_tables.pivot(frame, codes, series))
    # Checked only now, since a name may be that of a long table's series.
    for option in ("drop", "keep"):
        _named_in(option, options, dict.fromkeys([*names, *frame]))
    frame = frame.drop(columns=_named(frame, options.drop, options.ignored))
    inputs, texts = _named(frame, options.inputs), _named(frame, options.text_inputs)
    kept, values = _named(frame, options.keep, options.known_sensors), {}
    for name, column in frame.items():
        values[name], reason = read_column(
            column, decimal, name in kept, name in inputs, name in texts
        )
        if reason:
            left_out[name] = reason
    if options.need_sensors:
        _announce(left_out, frame)
    frame = _in_time_order(pd.DataFrame(values, frame.index, copy=False), options.timezone)
    sensors, labels = (
        frame[[name for name in frame if left_out.get(name) == why]].rename(columns=_stripped)
        for why in (None, "labels")
    )
    note_reading(sensors, left_out, tags)
    return sensors, labels


def _causes(error: Exception, options: Options) -> list[str]:
    """This one, and those that show once it is settled by a guess."""
    if isinstance(error, Unsettled) and (guessed := options._replace(**error.options)) != options:
        try:
            with silenced():
                _read(guessed)
        except _REFUSALS as further:
            return [str(error), *_causes(further, guessed)]
    return [_NO_MEMORY if isinstance(error, MemoryError) else str(error)]


def read_table(path: PathLike, **given: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A file's sensors and labels, for the `given` fields of `Options`."""
    options = Options(Path(path).expanduser(), **given)
    try:
        return _read(options)
    except _REFUSALS as error:
        causes = _causes(error, options)
    count = f"There are {len(causes)} causes. " if len(causes) > 1 else ""
    raise ValueError(printable(f"Cannot read {path}: {count}{' '.join(causes)}"))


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
        timezone: Such as "Europe/Paris". Local times and abbreviations are taken to be its
            own, and epoch times and those with an offset are converted to it.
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
    options = {name: value for name, value in locals().items() if name in Options._fields}
    sensors, labels = read_table(known_sensors=inputs, **options)
    return (sensors, labels) if return_labels else sensors


def read_if_path(source: Any, inputs: Sequence[Hashable] = ()) -> Any:
    """A file's sensors, with any text of its `inputs`. Rows that are no path pass as they are."""
    if not isinstance(source, str | os.PathLike):
        return source
    return read_series(source, inputs=inputs)
