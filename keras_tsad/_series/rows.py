"""The rows of one fit: runs laid end to end, with those held out marked."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._messages import warn
from keras_tsad._series import traits
from keras_tsad._series.incidents import without_gross_incidents
from keras_tsad._series.missing import (
    all_missing_error,
    cadence_of,
    fill_along_readings,
    fill_forward,
    only_rises,
    usual_absences,
    warn_of_filling,
)
from keras_tsad._series.runs import (
    Categories,
    Names,
    Run,
    as_array,
    as_runs,
    is_categorical,
    is_windows,
    numbered,
)
from keras_tsad._series.sampling import Timing, bridged
from keras_tsad._series.stamps import as_index, stamps_of, times_of
from keras_tsad._series.zones import zone_of

_LARGEST_VALUE = 1e30
_MOST_DATASET_CELLS = 1 << 28


@dataclass(frozen=True)
class Rows:
    """Runs laid end to end.

    Attributes:
        values: (rows, sensors) in float64, without NaN.
        age: How many rows of its own run come before each row.
        held_out: Rows kept for validation and calibration.
        given: How many rows came from `x`; the rest came from `validation_data`.
        columns: The sensors' names, if they have any.
        windows: Whether the runs are ready-made windows, not series.
        cadence: For each sensor, the NaN that usually lie between its readings.
        absences: For each sensor, the most NaN that often came in a row.
        times: Their `Times.seconds`, if every run has stamps.
        timing: How those are spaced.
        gridded: Whether this is the result of `on_grid`.
        validation_split: The share of each run that was to be held out.
        part_of: The rows whose `learned_part` these are.
        categories: Those of the inputs that came as text or categoricals.
    """

    values: np.ndarray
    age: np.ndarray
    held_out: np.ndarray
    given: int
    columns: Names | None
    windows: bool
    cadence: np.ndarray
    absences: np.ndarray
    times: np.ndarray | None = None
    timing: Timing | None = None
    gridded: bool = False
    validation_split: float = 0.0
    part_of: Rows | None = None
    categories: Categories = field(default_factory=dict)

    @cached_property
    def on_grid(self) -> Rows:
        """These rows with short gaps bridged, and a new run after each long one."""
        if self.times is None or self.timing is None or self.gridded:
            return self
        advances = self.timing.advances(np.diff(self.times[:, 0]))
        advances[self.age[1:] == 0] = 0
        places, (values, times) = bridged(advances, self.values, self.times)
        position = np.arange(len(values))
        numbers, starts = np.searchsorted(places, position), places[np.append(True, advances == 0)]
        age = position - starts[np.searchsorted(starts, position, "right") - 1]
        given, held_out = int(places[self.given - 1]) + 1, self.held_out[numbers]
        return replace(
            self, values=values, age=age, held_out=held_out, given=given, times=times, gridded=True
        )

    @cached_property
    def without_time(self) -> Rows:
        return self if self.times is None else replace(self, times=None, timing=None)

    @cached_property
    def learned_part(self) -> Rows:
        """Without the held-out rows. The same share of the rest is held out instead."""
        kept = ~self.held_out
        count, times = int(kept.sum()), None if self.times is None else self.times[kept]
        held_out = np.arange(count) >= count * kept.mean()
        part = replace(self, values=self.values[kept], age=self.age[kept], times=times)
        return replace(part, held_out=held_out, given=count, part_of=self)

    def with_values(self, values: np.ndarray) -> Rows:
        """Other series of the same runs, without names, stamps or missing readings."""
        none = np.zeros(values.shape[1])
        bare = replace(self.without_time, columns=None, categories={})
        return replace(
            bare, values=values.astype(np.float64, copy=False), cadence=none, absences=none
        )

    def table(self, start: int, stop: int) -> pd.DataFrame | np.ndarray:
        """Some rows as a detector takes them, with their stamps if they have any."""
        if self.times is None or self.timing is None:
            return self.values[start:stop]
        index = as_index(self.times[start:stop], self.timing.zone, self.timing.dated)
        return pd.DataFrame(self.values[start:stop], index, self.columns)

    def labels(self, rows: np.ndarray) -> Any:
        """What a user calls these rows: their stamps, or else their numbers."""
        if self.times is None or self.timing is None:
            return np.char.add("row ", rows.astype(str))
        return as_index(self.times[rows], self.timing.zone, self.timing.dated)

    @property
    def sensors(self) -> int:
        return self.values.shape[1]

    @cached_property
    def in_order(self) -> bool:
        """Whether the runs are parts of one series, oldest first."""
        if self.times is None:
            return bool(self.age[-1] == len(self.age) - 1)
        starts = np.flatnonzero(self.age == 0)[1:]
        return bool(np.all(self.times[starts, 0] > self.times[starts - 1, 0]))

    @cached_property
    def despiked(self) -> np.ndarray:
        parts = np.split(self.values, [self.given])
        return np.concatenate([traits.without_spikes(part) for part in parts if len(part)])

    @cached_property
    def without_incidents(self) -> np.ndarray:
        return without_gross_incidents(self.despiked)

    @cached_property
    def longest(self) -> slice:
        last = int(np.argmax(self.age[: self.given]))
        return slice(last - self.age[last], last + 1)

    @cached_property
    def period(self) -> int | None:
        return traits.period_of(self.despiked[self.longest])

    @cached_property
    def nonstationary(self) -> np.ndarray:
        if self.windows:
            return np.zeros(self.sensors, bool)
        return traits.nonstationary(self.without_incidents[self.longest])

    @cached_property
    def room(self) -> int:
        """The longest context that leaves something to train and to calibrate on."""
        parts = [part for part in (~self.held_out, self.held_out) if part.any()]
        return min(int(self.age[part].max()) + 1 for part in parts)

    def ends(self, length: int, *, held_out: bool) -> np.ndarray:
        """The training (or held-out) rows that end `length` rows of one run."""
        return np.flatnonzero((self.age >= length - 1) & (self.held_out == held_out))


def _is_dataset(x: Any) -> bool:
    return hasattr(x, "as_numpy_iterator") or hasattr(x, "on_epoch_end")


def _read_dataset(dataset: Any, argument: str, most_batches: int | None) -> list[np.ndarray]:
    if hasattr(dataset, "as_numpy_iterator"):
        endless, batches = int(dataset.cardinality()) == -1, dataset.as_numpy_iterator()
    else:
        endless = dataset.num_batches is None
        numbers = itertools.count() if endless else range(dataset.num_batches)
        batches = map(dataset.__getitem__, numbers)
    if endless and most_batches is None:
        raise ValueError(f"`{argument}` is an endless dataset. Pass `steps_per_epoch`.")
    arrays, cells = [], 0
    for batch in itertools.islice(batches, most_batches if endless else None):
        arrays.append(as_array(batch[0] if isinstance(batch, tuple | list) else batch))
        if arrays[-1].ndim != 3:
            raise ValueError(
                f"`{argument}` must yield (batch, time, sensors) arrays. "
                f"Received shape {arrays[-1].shape}."
            )
        if (cells := cells + arrays[-1].size) > _MOST_DATASET_CELLS:
            raise ValueError(
                f"`{argument}` yields more than {_MOST_DATASET_CELLS} values. Pass the series "
                "itself, whose windows are cut lazily, or a sample of the batches."
            )
    return arrays


def _runs_of(x: Any, argument: str, most_batches: int | None) -> tuple[list[Run], bool]:
    if not (_is_dataset(x) or is_windows(x)):
        return as_runs(x, argument), False
    batches = [as_array(x)] if is_windows(x) else _read_dataset(x, argument, most_batches)
    return as_runs([window for batch in batches for window in batch], argument), True


def _check_values(values: np.ndarray, run: Run) -> None:
    known = ~np.isnan(values)
    if not known.any():
        raise all_missing_error("x")
    if not known.any(axis=0).all():
        name = run.name_of(int(np.argmin(known.any(axis=0))))
        raise ValueError(f"Column {name!r} of `x` is all NaN. Drop it.")
    if (huge := np.abs(values) > _LARGEST_VALUE).any():
        row, sensor = np.argwhere(huge)[0]
        raise ValueError(
            f"Column {run.name_of(int(sensor))!r} of `x` holds {values[row, sensor]:g} at row "
            f"{row}, too large for float32. Rescale the column, or replace that value with NaN."
        )


def _with_times(rows: Rows, runs: list[Run]) -> Rows:
    """On the wall clock of the first run that has a zone."""
    indexes = [stamps for run in runs if (stamps := stamps_of(run.index)) is not None]
    if len(indexes) < len(runs):
        label = None if runs[0].index is None else runs[0].index[0]
        if indexes:
            warn("Only some of the runs have time stamps, so none are used.")
        elif isinstance(label, str) and re.match(r"\d{4}-\d\d-\d\d", label):
            warn(
                f"The index holds text such as {label!r}, so time is not used. "
                "Convert it with `x.index = pd.to_datetime(x.index)`."
            )
        return rows
    zoned = [stamps for stamps in indexes if getattr(stamps, "tz", None) is not None]
    zone = zone_of(leading := (zoned or indexes)[0])
    if 0 < len(zoned) < len(indexes):
        warn(f"Some runs have no time zone. They are taken to be in the others', {leading.tz}.")
    seconds = [times.seconds for stamps in indexes if (times := times_of(stamps, zone))]
    timing = Timing.of(seconds, leading)
    return rows if timing is None else replace(rows, times=np.concatenate(seconds), timing=timing)


def categories_in(runs: list[Run], inputs: Names, known: Categories) -> Categories:
    """Those of the `inputs` of runs whose columns are in one order, added to the `known` ones."""
    found, names = {}, set(map(str, inputs))
    for at in range(runs[0].sensors):
        if at in known or str(runs[0].name_of(at)) in names:
            columns = [pd.DataFrame(run.table).iloc[:, at] for run in runs]
            if at in known or any(map(is_categorical, columns)):
                found[at] = numbered(columns, known.get(at, {}), runs[0].name_of(at))
    return {at: own for at, own in found.items() if own}


def gather_rows(
    x: Any,
    validation_data: Any = None,
    validation_split: float = 0.0,
    *,
    known: tuple[Names | None, int, Categories] | None = None,
    inputs: Names = (),
    most_batches: int | None = None,
) -> Rows:
    """Check and fill what `fit` was given.

    `known` is the columns, the number of sensors and the categories of a model that is already
    built. The columns named in `inputs` may hold text.
    """
    if isinstance(x, Rows):
        return x
    runs, windows = _runs_of(x, "x", most_batches)
    columns, sensors, categories = known or (None, runs[0].sensors, {})
    columns = columns or runs[0].columns
    extra: list[Run] = []
    if validation_data is not None:
        extra, _ = _runs_of(validation_data, "validation_data", most_batches)
    ordered = [run.ordered(columns, sensors) for run in runs + extra]
    categories = categories_in(ordered, inputs, categories)
    matched = [run.numeric(categories) for run in ordered]
    lengths = np.array([len(run) for run in matched])
    stops = np.cumsum(lengths)
    values = np.concatenate([run.rows() for run in matched])
    given = int(stops[len(runs) - 1])
    _check_values(values[:given], matched[0])
    if extra and np.isnan(values[given:]).all():
        raise all_missing_error("validation_data")
    missing = np.isnan(values)
    cadence, absences = cadence_of(missing), usual_absences(missing)
    if missing.any():
        first = values[np.argmax(~missing, axis=0), np.arange(sensors)]
        # Measured from one of its values, a constant sensor's mean is exactly that constant.
        mean = first + np.nanmean(values[:given] - first, axis=0)
        parts, gappy = np.split(values, stops[:-1]), missing.any(axis=0) & (cadence == 0)
        # Held at its last reading, a meter would seem to stop and then to leap.
        meters = [at for at in np.flatnonzero(gappy) if only_rises(values[:, at])]
        filled = sum(fill_along_readings(part[:, at]) for part in parts for at in meters)
        warn_of_filling(filled + sum(fill_forward(part, mean) for part in parts))

    position = np.arange(len(values))
    age = position - np.repeat(stops - lengths, lengths)
    if extra or not validation_split:
        held_out = position >= given
    elif windows and len(runs) > 1:
        held_out = position >= stops[max(int(len(runs) * (1 - validation_split)), 1) - 1]
    else:
        kept = np.maximum(lengths - np.ceil(lengths * validation_split - 1e-9), 1)
        held_out = age >= np.repeat(kept, lengths)
    rows = Rows(
        values=values,
        age=age,
        held_out=held_out,
        given=given,
        columns=columns,
        windows=windows and len(runs) > 1,
        cadence=cadence,
        absences=absences,
        validation_split=validation_split,
        categories=categories,
    )
    return _with_times(rows, matched)
