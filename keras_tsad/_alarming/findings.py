"""What was found in some rows, as plain values: the contents of a `Report`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._alarming.rules import Event, Judge
from keras_tsad._alarming.signals import Signals
from keras_tsad._series.runs import Run
from keras_tsad._series.timing import Timing, times_of

EVENT_COLUMNS = ["start", "end", "peak", "peak_score", "sensors"]


def describe(event: Event, run: Run, inputs: tuple[int, ...]) -> dict[str, Any]:
    order = np.argsort(-event.blame, kind="stable").tolist()
    ranked = [run.name_of(sensor) for sensor in order if sensor not in inputs]
    values: tuple[Any, ...] = (event.start, event.end, event.peak, event.peak_score, ranked)
    return dict(zip(EVENT_COLUMNS, values, strict=True))


@dataclass(frozen=True)
class Findings:
    """For a run, or for the newest rows of a stream.

    Attributes:
        ranges, timing: Those of the training rows.
        inputs: The sensors that are never blamed.
        first_row: The number of the first row, for a run that has no index.
        previous: The stamp before the first row, in a stream.
        order: Each event's place in time, if they are ranked.
    """

    run: Run
    signals: Signals
    flags: np.ndarray
    events: list[Event]
    judge: Judge
    ranges: np.ndarray
    timing: Timing | None
    inputs: tuple[int, ...]
    hindsight: bool = False
    first_row: int = 0
    previous: Any = None
    order: tuple[int, ...] = ()

    def ranked(self) -> Findings:
        """With the highest event first."""
        order = sorted(range(len(self.events)), key=lambda at: -self.events[at].peak_score)
        return replace(self, events=[self.events[at] for at in order], order=tuple(order))

    @property
    def scores(self) -> np.ndarray:
        return self.signals.scores

    @property
    def contributions(self) -> np.ndarray:
        return self.signals.contributions

    @property
    def threshold(self) -> float:
        return self.judge.threshold

    @cached_property
    def labels(self) -> pd.Index:
        if self.run.index is None:
            return pd.RangeIndex(self.first_row, self.first_row + len(self.scores))
        return self.run.index

    @cached_property
    def names(self) -> list[Hashable]:
        return [self.run.name_of(sensor) for sensor in range(self.run.sensors)]

    def gaps(self) -> pd.DataFrame:
        """The stamps before and after each gap."""
        index = self.labels
        index = index if self.previous is None else index.insert(0, self.previous)
        times, after = times_of(index), np.empty(0, int)
        if times is not None and (timing := self.timing or Timing.of([times], index)):
            after = np.flatnonzero(np.diff(times[:, 0]) > timing.gap) + 1
        return pd.DataFrame({"start": index[after - 1], "end": index[after]})

    @cached_property
    def event_rows(self) -> list[np.ndarray]:
        """Each event's flagged rows. One that began before a stream's update may have none."""
        flagged = np.flatnonzero(self.flags)
        apart = np.flatnonzero(np.diff(flagged) > self.judge.rules.merge_gap + 1) + 1
        groups = np.split(flagged, apart) if len(flagged) else []
        if self.order:
            return [groups[at] for at in self.order]
        return [flagged[:0]] * (len(self.events) - len(groups)) + groups
