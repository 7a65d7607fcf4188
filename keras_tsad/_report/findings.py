"""What was found in some rows, as plain values: the contents of a `Report`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._alarms.events import Event
from keras_tsad._alarms.policy import AlarmPolicy
from keras_tsad._alarms.signals import Signals
from keras_tsad._series.overview import constant_columns, overview
from keras_tsad._series.runs import Run
from keras_tsad._series.sampling import Timing, scheduled
from keras_tsad._series.stamps import (
    Times,
    elapsed,
    times_of,
)

# Healthy sensors may repeat themselves over the few rows of a stream's update.
_FEWEST_BLANK_ROWS = 20


@dataclass(frozen=True)
class Findings:
    """For a run, or for the newest rows of a stream.

    Attributes:
        flags, limits, events: See `Alarms`.
        ranges, timing: Those of the training rows.
        lively: Whether each sensor moved on nearly all of those.
        unwatched: The inputs and the muted sensors, which are never blamed.
        first_row: The number of the first row, for a run that has no index.
        previous: The label and the time of the row before the first, in a stream.
        has_model: False for a scan, which leaves no model that could be steered.
    """

    run: Run
    signals: Signals
    flags: np.ndarray
    limits: np.ndarray
    events: list[Event]
    policy: AlarmPolicy
    ranges: np.ndarray
    timing: Timing | None
    lively: np.ndarray
    unwatched: tuple[int, ...]
    hindsight: bool = False
    first_row: int = 0
    previous: tuple[Hashable, Times] | None = None
    has_model: bool = True

    def ranked(self) -> Findings:
        """With the highest event first."""
        return replace(self, events=sorted(self.events, key=lambda event: -event.peak_score))

    @property
    def scores(self) -> np.ndarray:
        return self.signals.scores

    @property
    def contributions(self) -> np.ndarray:
        return self.signals.contributions

    @property
    def threshold(self) -> float:
        return self.policy.threshold

    @property
    def is_blank(self) -> bool:
        """Whether the lack of events says nothing, since no sensor that is watched ever changed."""
        if self.events or len(self.scores) < _FEWEST_BLANK_ROWS:
            return False
        return bool(np.delete(constant_columns(self._frame()), self.unwatched).all())

    def _frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(self.run.table, copy=False).set_axis(self.names, axis=1)
        frame.attrs = dict(self.run.attrs)
        return frame

    def overview(self) -> str:
        return overview(self._frame())

    @property
    def step(self) -> float | None:
        return self.timing.step if self.timing else None

    @cached_property
    def labels(self) -> pd.Index:
        if self.run.index is None:
            return pd.RangeIndex(self.first_row, self.first_row + len(self.scores))
        return self.run.index

    @cached_property
    def names(self) -> list[Hashable]:
        return [self.run.name_of(sensor) for sensor in range(self.run.sensors)]

    def gaps(self) -> pd.DataFrame:
        """The stamps before and after each gap. Those that come by the clock are none."""
        index, timing, after = self.labels, self.timing, np.empty(0, int)
        times = times_of(index, step=timing.step if timing else None)
        if times is not None and (timing := timing or Timing.of([times.seconds], index)):
            first = 0 if self.previous is None else elapsed(self.previous[1], times, timing.step)
            longest = timing.gap * np.maximum(self.signals.step_ratios, 1)
            after = np.flatnonzero(np.append(first, np.diff(times.steady)) > longest)
            after = after[~scheduled(times.wall, after, timing.step)]
        starts = index[after - 1]
        if self.previous is not None and 0 in after:
            starts = pd.Index([self.previous[0], *starts[1:]])
        return pd.DataFrame({"start": starts, "end": index[after]})

    def event_over(self, first: int, stop: int) -> Event:
        """Those rows as one event, whether or not they are flagged."""
        rows = np.arange(first, stop)
        blame = self.contributions[rows].sum(axis=0)
        departures = self.signals.departures[rows].max(axis=0)
        if not self.policy.ranks_by_band:
            departures[:] = 0
        return Event.over(rows, self.scores[rows], self.labels, 0, blame, departures)

    def described(self, event: Event) -> dict[str, Any]:
        return event.described(self.names, self.unwatched, self.step)
