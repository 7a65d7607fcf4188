"""The rows of one fit: runs laid end to end, with those held out marked."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad import _arguments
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
    is_categorical,
    numbered,
)
from keras_tsad._series.sampling import Timing, bridged
from keras_tsad._series.stamps import as_index, stamps_of, times_of
from keras_tsad._series.stretches import Archive, Stretch, stretches_of
from keras_tsad._series.zones import zone_of

_LARGEST_VALUE = 1e30


@dataclass(frozen=True)
class Rows:
    """Runs laid end to end.

    Attributes:
        values: (rows, sensors) in float64, without NaN.
        age: How many rows of its own run come before each row.
        held_out: Rows kept for validation and calibration.
        sources: For each row, the number of the run of `x` that it came from. `validation_data`
            belongs to the last.
        numbers: Each row's own in that run, counting those that were left out.
        weights: Those of the rows, all above 0; None if they are equal.
        archive: If these rows are a sample, where the others are.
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
    sources: np.ndarray
    numbers: np.ndarray
    weights: np.ndarray | None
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
    archive: Archive | None = None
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
        given, rows = int(places[self.given - 1]) + 1, self._taken(numbers)
        return replace(rows, values=values, age=age, given=given, times=times, gridded=True)

    def _taken(self, chosen: np.ndarray) -> Rows:
        names = "values", "age", "held_out", "sources", "numbers", "weights", "times"
        own = {name: x[chosen] for name in names if (x := getattr(self, name)) is not None}
        return replace(self, **own, given=int(np.sum(chosen < self.given)), archive=None)

    @cached_property
    def by_source(self) -> list[Rows]:
        return [self._taken(np.flatnonzero(self.sources == n)) for n in np.unique(self.sources)]

    def with_lead_in(self, rows: int) -> Rows:
        """One short run, after that many rows of the mirror image of what is learned of it."""
        learned = np.flatnonzero(~self.held_out)
        numbers = np.append(np.pad(learned, (rows, 0), "reflect"), np.flatnonzero(self.held_out))
        return replace(self._taken(numbers), age=np.arange(len(numbers)), times=None)

    def samples(self, epoch: int, count: int) -> Iterator[Rows]:
        """Others from its archive, to train on."""
        assert self.archive is not None
        known, mean = (self.columns, self.sensors, self.categories), self.values.mean(axis=0)
        for stretches in self.archive.samples(epoch, count):
            own = _end_to_end(stretches, [stretch.run.matched(*known) for stretch in stretches])
            if np.isnan(own["values"]).any():
                for run in np.split(own["values"], np.flatnonzero(own["age"] == 0)[1:]):
                    fill_forward(run, mean)
            yield replace(self, **own, given=len(own["age"]), archive=None)

    @cached_property
    def without_time(self) -> Rows:
        return self if self.times is None else replace(self, times=None, timing=None)

    @cached_property
    def learned_part(self) -> Rows:
        """Without the held-out rows. The same share of the rest is held out instead."""
        part = self._taken(np.flatnonzero(~self.held_out))
        count = len(part.age)
        held_out = np.arange(count) >= count * np.mean(~self.held_out)
        return replace(part, held_out=held_out, given=count, part_of=self)

    def with_values(self, values: np.ndarray) -> Rows:
        """Other series of the same runs, without names, stamps or missing readings."""
        none = np.zeros(values.shape[1])
        bare = replace(self.without_time, columns=None, categories={}, archive=None)
        return replace(
            bare, values=values.astype(np.float64, copy=False), cadence=none, absences=none
        )

    def table(self, start: int, stop: int) -> pd.DataFrame | np.ndarray:
        """Some rows as a detector takes them, with their stamps if they have any."""
        if self.times is None or self.timing is None:
            return self.values[start:stop]
        index = as_index(self.times[start:stop], self.timing.zone, self.timing.dated)
        return pd.DataFrame(self.values[start:stop], index, self.columns)

    def label(self, row: int) -> str:
        """What a user calls it: its stamp, or else its number."""
        if self.times is not None and self.timing is not None:
            return str(as_index(self.times[[row]], self.timing.zone, self.timing.dated)[0])
        label = f"row {self.numbers[row]}"
        if row >= self.given:
            return f"{label} of `validation_data`"
        return f"{label} of `x[{self.sources[row]}]`" if self.sources.any() else label

    @property
    def sensors(self) -> int:
        return self.values.shape[1]

    @property
    def names(self) -> Names:
        return self.columns or tuple(range(self.sensors))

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


def _end_to_end(stretches: list[Stretch], runs: list[Run]) -> dict[str, Any]:
    """The fields of `Rows` that have an entry for each row. `runs` are theirs, as numbers."""
    places = [(own, np.arange(len(own.run))) for own in stretches]
    weights = np.concatenate(
        [np.ones(len(at)) if own.weights is None else own.weights for own, at in places]
    ).astype(float)
    return {
        "values": np.concatenate([run.rows() for run in runs]),
        "age": np.concatenate([at % (own.window or len(at)) for own, at in places]),
        "held_out": np.concatenate([at >= len(at) - own.held_out for own, at in places]),
        "sources": np.concatenate([np.full_like(at, own.source) for own, at in places]),
        "numbers": np.concatenate([own.start + at for own, at in places]),
        "weights": weights if np.ptp(weights) else None,
    }


def _fill(rows: Rows) -> None:
    """In place. Before its first reading, a sensor has its mean in that run of `x`."""
    values, missing, given = rows.values, np.isnan(rows.values), slice(rows.given)
    # Measured from one of its values, a constant sensor's mean is exactly that constant.
    first = values[np.argmax(~missing, axis=0), np.arange(rows.sensors)]
    table = pd.DataFrame(values[given] - first)
    means = table.groupby(rows.sources[given]).mean().fillna(table.mean()) + first
    starts = np.flatnonzero(rows.age == 0)
    runs, gappy = np.split(values, starts[1:]), missing.any(axis=0) & (rows.cadence == 0)
    # Held at its last reading, a meter would seem to stop and then to leap.
    meters = [at for at in np.flatnonzero(gappy) if only_rises(values[:, at])]
    filled = sum(fill_along_readings(run[:, at]) for run in runs for at in meters)
    warn_of_filling(filled + sum(map(fill_forward, runs, means.loc[rows.sources[starts]].values)))


def gather_rows(
    x: Any,
    validation_data: Any = None,
    validation_split: float = 0.0,
    *,
    weights: Any = None,
    validation_weights: Any = None,
    known: tuple[Names | None, int, Categories] | None = None,
    inputs: Names = (),
    most_batches: int | None = None,
) -> Rows:
    """Check and fill what `fit` was given.

    `known` is the columns, the number of sensors and the categories of a model that is already
    built. The columns named in `inputs` may hold text.
    """
    _arguments.number("validation_split", validation_split, 0, 1)
    if isinstance(x, Rows):
        _arguments.unused("fit", sample_weight=weights)
        return x
    share = validation_split if validation_data is None else 0.0
    stretches, archive = stretches_of(x, "x", weights, share, most_batches)
    if not (given := sum(len(own.run) for own in stretches)):
        raise ValueError("`x` has no rows with a weight above 0.")
    first, last = stretches[0], stretches[-1]
    if validation_data is not None:
        extra, _ = stretches_of(
            validation_data, "validation_data", validation_weights, 0.0, most_batches
        )
        if not extra:
            raise ValueError("`validation_data` has no normal rows with a weight above 0.")
        stretches += [replace(own, source=last.source, held_out=len(own.run)) for own in extra]
    columns, sensors, categories = known or (None, first.run.sensors, {})
    columns = first.run.ordered(None, sensors).columns if columns is None else columns
    ordered = [own.run.ordered(columns, sensors) for own in stretches]
    categories = categories_in(ordered, inputs, categories)
    matched = [run.numeric(categories) for run in ordered]
    fields = _end_to_end(stretches, matched)
    _check_values(fields["values"][:given], matched[0])
    missing = np.isnan(fields["values"])
    if validation_data is not None and missing[given:].all():
        raise all_missing_error("validation_data")
    rows = Rows(
        **fields,
        given=given,
        columns=columns,
        windows=bool(first.window),
        cadence=cadence_of(missing),
        absences=usual_absences(missing),
        validation_split=validation_split,
        categories=categories,
        archive=archive,
    )
    if missing.any():
        _fill(rows)
    return _with_times(rows, matched)
