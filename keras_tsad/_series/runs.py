"""Turning what users pass into checked runs of sensor rows."""

from __future__ import annotations

import math
import mmap
import numbers
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from keras_tsad._messages import warn
from keras_tsad._series.stamps import times_of

# For some columns by position, the number that stands for each of their categories.
Categories: TypeAlias = Mapping[int, Mapping[str, float]]
MOST_CATEGORIES = 256
# Files give these as numbers, so frames must too.
SWITCHES = {"true": "1", "false": "0", "yes": "1", "no": "0", "on": "1", "off": "0"}

Names = tuple[Hashable, ...]
Series: TypeAlias = pd.DataFrame | pd.Series | np.ndarray
_BLOCK_CELLS = 1 << 21


def _number(value: Any) -> float | None:
    """A category that reads as a number keeps it, since a file does not say which it is."""
    try:
        number = float(SWITCHES.get(str(value).strip().lower(), value))
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def label_of(value: Any) -> str:
    number = _number(value)
    return str(value).strip() if number is None else f"{number:.17g}"


def is_categorical(column: pd.Series) -> bool:
    """Whether it is of that type, or holds text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    values = column.dropna().unique() if column.dtype.kind in "OSU" else ()
    return any(_number(x) is None or str(x).strip().lower() in SWITCHES for x in values)


def with_text(categories: Categories) -> list[int]:
    """The columns in which some category is no number."""
    return [at for at, known in categories.items() if None in map(_number, known)]


def numbered(
    columns: Iterable[pd.Series], known: Mapping[str, float], name: Hashable
) -> dict[str, float]:
    """The `known` categories and those in one column of each run. Text gets unused numbers."""
    labels = sorted({label_of(x) for own in columns for x in own.dropna().unique()} - {""})
    if len(labels) > MOST_CATEGORIES:
        raise ValueError(
            f"The input {name!r} has {len(labels)} categories, but at most {MOST_CATEGORIES} can "
            "be learned. Group the rare ones, or drop the column."
        )
    found = {**{x: number for x in labels if (number := _number(x)) is not None}, **known}
    for label in labels:
        found.setdefault(label, max(found.values(), default=-1.0) + 1)
    return found


def encoded(column: pd.Series, known: Mapping[str, float]) -> tuple[np.ndarray, list[str]]:
    """Its numbers, and the categories that are not known. Numbers pass as they are."""
    places, values = pd.factorize(column)
    numbers, unseen, taken = [], [], set(known.values())
    for label in map(label_of, values):
        number = known.get(label, _number(label)) if label else np.nan
        if label and number not in taken:
            unseen.append(label)
        numbers.append(min(taken) - 1 if number is None else number)
    return np.array([*numbers, np.nan])[places], unseen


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


def mapped_file(array: Any) -> mmap.mmap | None:
    """The file that holds its values. One that was opened to copy on writing may not."""
    while array is not None and not isinstance(array, mmap.mmap):
        if isinstance(array, np.memmap) and array.mode == "c":
            return None
        array = None if isinstance(array, pd.DataFrame) else getattr(array, "base", None)
    return array


def release(array: Any) -> None:
    """The pages that were read of a mapped file count as the process's memory until this."""
    if (file := mapped_file(array)) and hasattr(mmap, "MADV_DONTNEED"):
        file.madvise(mmap.MADV_DONTNEED)


@dataclass(frozen=True)
class Run:
    """One unbroken series. Rows are converted on demand, so a huge one is never copied.

    Attributes:
        unseen: For some inputs by name, the categories that the model does not know.
        attrs: Those of the DataFrame that was given. They say how a file was read.
    """

    table: pd.DataFrame | np.ndarray
    columns: Names | None
    argument: str
    unseen: tuple[tuple[Hashable, list[str]], ...] = ()
    attrs: Mapping[Hashable, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def sensors(self) -> int:
        return self.table.shape[1]

    @property
    def index(self) -> pd.Index | None:
        return self.table.index if isinstance(self.table, pd.DataFrame) else None

    @property
    def labels(self) -> pd.Index:
        """Its index, or the numbers of its rows."""
        return pd.RangeIndex(len(self)) if self.index is None else self.index

    def name_of(self, sensor: int) -> Hashable:
        return sensor if self.columns is None else self.columns[sensor]

    def column(self, sensor: int) -> np.ndarray:
        if isinstance(self.table, pd.DataFrame):
            return self.table.iloc[:, sensor].to_numpy(np.float64, na_value=np.nan)
        return self.table[:, sensor].astype(np.float64)

    def rows(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """A float64 copy of some rows, with NaN where values are missing."""
        if isinstance(self.table, pd.DataFrame):
            part = self.table.iloc[start:stop].to_numpy(np.float64, na_value=np.nan)
        else:
            part = self.table[start:stop]
        values = np.array(part, np.float64, order="C")
        release(self.table)
        if (infinite := np.isinf(values)).any():
            row, sensor = np.argwhere(infinite)[0]
            raise ValueError(
                f"`{self.argument}` holds infinity in column {self.name_of(int(sensor))!r} at row "
                f"{start + row}. Replace it with a number, or with NaN to have it filled."
            )
        return values

    def mirrored(self, values: np.ndarray, labels: Any = None) -> Any:
        """Values for each row, in the form of the input. `labels` is their name, or columns."""
        if self.index is None:
            return values
        if values.ndim == 1:
            return pd.Series(values, self.index, name=labels, copy=False)
        return pd.DataFrame(values, self.index, labels, copy=False)

    def part(self, start: int, stop: int) -> Run:
        table = self.table.iloc if isinstance(self.table, pd.DataFrame) else self.table
        return replace(self, table=table[start:stop])

    def blocks(self) -> Iterator[np.ndarray]:
        size = max(_BLOCK_CELLS // self.sensors, 1)
        return (self.rows(start, start + size) for start in range(0, len(self), size))

    def matched(self, columns: Names | None, sensors: int, categories: Categories) -> Run:
        """This run as a model takes it."""
        return self.ordered(columns, sensors).numeric(categories)

    def numeric(self, categories: Categories) -> Run:
        """With numbers for the `categories`. Any other text is refused."""
        if not categories:
            return _numeric(self)
        frame, unseen = pd.DataFrame(self.table).copy(deep=False), []
        for at, known in categories.items():
            numbers, new = encoded(frame.iloc[:, at], known)
            frame.isetitem(at, numbers)
            if new:
                unseen.append((self.name_of(at), new))
        table = frame if isinstance(self.table, pd.DataFrame) else frame.to_numpy()
        return replace(_numeric(replace(self, table=table)), unseen=tuple(unseen))

    def ordered(self, columns: Names | None, sensors: int) -> Run:
        """This run with a model's columns, in the model's order."""
        if columns is None or self.columns is None:
            if self.sensors != sensors:
                known = "" if columns is None else f" ({listed(columns)})"
                raise ValueError(
                    f"`{self.argument}` has {self.sensors} columns, but the model has {sensors} "
                    f"sensors{known}. Pass the same sensors, shaped (time, sensors)."
                )
            return replace(self, columns=columns or self.columns)
        if self.columns == columns:
            return self
        positions = match_names(self.columns, columns, self.argument)
        return replace(self, table=pd.DataFrame(self.table).iloc[:, positions], columns=columns)


def listed(names: Sequence[Hashable], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def plain_names(names: Iterable[Hashable]) -> Names:
    """Names as JSON can hold them, so that they still match after a save."""
    return tuple(
        int(name) if not isinstance(name, str) and isinstance(name, numbers.Integral) else str(name)
        for name in names
    )


def positions_of(argument: str, name: Hashable, columns: Names | None, sensors: int) -> list[int]:
    """Those of the columns that an argument names."""
    known = tuple(range(sensors)) if columns is None else columns
    if not (found := [at for at, column in enumerate(known) if str(column) == str(name)]):
        raise ValueError(
            f"`{argument}` names {name!r}, which is not a column of `x`. Its columns are "
            f"{listed(known, 100)}."
        )
    return found


def positions_of_all(
    argument: str, names: Iterable[Hashable], columns: Names | None, sensors: int
) -> tuple[int, ...]:
    found = (positions_of(argument, name, columns, sensors) for name in names)
    return tuple(sorted({at for own in found for at in own}))


def _numbered(names: Names) -> Iterator[tuple[Hashable, int]]:
    seen: Counter[Hashable] = Counter()
    for name in names:
        seen[name] += 1
        yield name, seen[name]


def match_names(given: Names, wanted: Names, argument: str) -> list[int]:
    """Where each wanted column is. Columns that share a name keep their order."""
    unused = {key: position for position, key in enumerate(_numbered(given))}
    if missing := [key[0] for key in _numbered(wanted) if key not in unused]:
        raise ValueError(
            f"`{argument}` lacks the column(s) {listed(missing)}, which the model needs. "
            f"It has {listed(given)}. Add or rename them."
        )
    positions = [unused.pop(key) for key in _numbered(wanted)]
    if unused:
        extra = listed([name for name, _ in unused])
        warn(f"Ignoring the extra column(s) {extra}, which the model was not fitted on.")
    return positions


def _as_numbers(column: pd.Series, name: Hashable, argument: str) -> pd.Series:
    if column.dtype.kind in "biuf":
        return column
    if column.dtype.kind in "mM":
        raise ValueError(
            f"Column {name!r} of `{argument}` holds times, not sensor values. "
            f"Make it the index with `.set_index({name!r})`, or drop it."
        )
    try:
        converted = pd.to_numeric(column.astype(object), errors="coerce")
    except OverflowError:
        raise ValueError(
            f"Column {name!r} of `{argument}` holds an integer too large for any float. "
            "Replace it with NaN to have it filled."
        ) from None
    text = (converted.isna() & column.notna()).to_numpy() | (converted.dtype.kind == "c")
    if text.any():
        row = int(np.argmax(text))
        raise ValueError(
            f"Column {name!r} of `{argument}` holds text or another value that is not a real "
            f"number: {column.iloc[row]!r} at row {row}. Drop the column, or encode it as numbers. "
            "If it explains the sensors, as a product or a mode does, name it in `AutoDetector`'s "
            "`inputs`."
        )
    return converted


def _numeric(run: Run) -> Run:
    table = run.table
    dtypes = list(table.dtypes) if isinstance(table, pd.DataFrame) else [table.dtype]
    if all(dtype.kind in "biuf" for dtype in dtypes):
        return run
    frame = pd.DataFrame(table)
    converted = pd.DataFrame(
        {
            sensor: _as_numbers(frame.iloc[:, sensor], run.name_of(sensor), run.argument).array
            for sensor in range(run.sensors)
        },
        index=frame.index,
    )
    if isinstance(table, pd.DataFrame):
        return replace(run, table=converted)
    return replace(run, table=converted.to_numpy(np.float64, na_value=np.nan))


def _check_stamps(index: pd.Index, argument: str, in_order: bool) -> None:
    if (times := times_of(index)) is None:
        return
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        raise ValueError(f"The time index of `{argument}` is missing at row {row}. Drop that row.")
    intervals = np.diff(times.steady)
    if in_order and np.any(intervals < 0):
        row = int(np.argmax(intervals < 0)) + 1
        raise ValueError(
            f"The time index of `{argument}` is not sorted: row {row} ({index[row]}) is earlier "
            "than the row before it. Call `.sort_index()`, or pass separate runs as a list."
        )
    if in_order and len(repeats := index[1:][intervals == 0]):
        warn(
            f"`{argument}` has {len(repeats)} repeated time stamp(s), first {repeats[0]}. "
            "Each row counts as one step."
        )


def as_array(x: Any) -> np.ndarray:
    """An array from a sequence or from any back end's tensor."""
    if isinstance(x, np.ma.MaskedArray):
        return np.ma.filled(x.astype(np.float64), np.nan)
    found = np.asarray(x.detach().cpu() if hasattr(x, "detach") else x)
    # Beside text, NumPy would make text of numbers too.
    return np.asarray(x, object) if found.dtype.kind == "U" else found


def as_run(x: Any, argument: str, *, in_order: bool = True) -> Run:
    """Check the shape and the index. `Run.matched` then checks the columns."""
    table: pd.DataFrame | np.ndarray
    if isinstance(x := as_pandas(x, argument), pd.DataFrame | pd.Series):
        table = pd.DataFrame(x)
        unnamed = isinstance(x, pd.Series) and x.name is None
        columns = None if unnamed else plain_names(table.columns)
        _check_stamps(table.index, argument, in_order)
    else:
        table, columns = as_array(x), None
        if table.ndim not in (1, 2):
            received = f"shape {table.shape}" if table.ndim else f"a {type(x).__name__}"
            raise ValueError(
                f"`{argument}` must be a DataFrame, a Series, a (time,) or (time, sensors) array, "
                f"or a list of these. Received {received}."
            )
        table = table[:, None] if table.ndim == 1 else table
    if 0 in table.shape:
        raise ValueError(f"`{argument}` is empty: its shape is {table.shape}.")
    return Run(table, columns, argument, attrs=getattr(x, "attrs", {}))


def is_list_of_runs(x: Any) -> bool:
    """True for a list of series; a nested list of plain numbers is one series."""
    return isinstance(x, list | tuple) and any(
        getattr(item, "ndim", 0) > 0 or is_foreign(item) for item in x
    )


def is_windows(x: Any) -> bool:
    return len(getattr(x, "shape", ())) == 3


def is_dataset(x: Any) -> bool:
    """Of `tf.data`, of Keras or of torch."""
    return any(hasattr(x, name) for name in ("as_numpy_iterator", "on_epoch_end", "collate_fn"))


def as_runs(x: Any, argument: str) -> list[Run]:
    if is_dataset(x):
        raise ValueError(
            f"`{argument}` must be a series here, not a dataset. `predict` scores a dataset of "
            "windows, and `stream().update` takes a long series piece by piece."
        )
    if is_list_of_runs(x):
        return [as_run(item, f"{argument}[{number}]") for number, item in enumerate(x)]
    return [as_run(x, argument)]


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
