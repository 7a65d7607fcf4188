"""What was found in some rows, as plain values: the contents of a `Report`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._alarming.rules import AlarmPolicy, Event
from keras_tsad._alarming.signals import Signals
from keras_tsad._series.runs import Run
from keras_tsad._time.sampling import Timing
from keras_tsad._time.stamps import Times, elapsed, times_of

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
        previous: The label and the time of the row before the first, in a stream.
        order: Each event's place in time, if they are ranked.
    """

    run: Run
    signals: Signals
    flags: np.ndarray
    events: list[Event]
    policy: AlarmPolicy
    ranges: np.ndarray
    timing: Timing | None
    inputs: tuple[int, ...]
    hindsight: bool = False
    first_row: int = 0
    previous: tuple[Hashable, Times] | None = None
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
        return self.policy.threshold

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
        index, timing, after = self.labels, self.timing, np.empty(0, int)
        times = times_of(index, step=timing.step if timing else None)
        if times is not None and (timing := timing or Timing.of([times.seconds], index)):
            first = 0 if self.previous is None else elapsed(self.previous[1], times, timing.step)
            longest = timing.gap * np.maximum(self.signals.step_ratios, 1)
            after = np.flatnonzero(np.append(first, np.diff(times.steady)) > longest)
        starts = index[after - 1]
        if self.previous is not None and 0 in after:
            starts = pd.Index([self.previous[0], *starts[1:]])
        return pd.DataFrame({"start": starts, "end": index[after]})

    @cached_property
    def event_rows(self) -> list[np.ndarray]:
        """Each event's flagged rows. One that began before a stream's update may have none."""
        flagged = np.flatnonzero(self.flags)
        steps = np.cumsum(~self.signals.repeated)[flagged]
        apart = np.flatnonzero(np.diff(steps) > self.policy.rules.merge_gap + 1) + 1
        groups = np.split(flagged, apart) if len(flagged) else []
        if self.order:
            return [groups[at] for at in self.order]
        return [flagged[:0]] * (len(self.events) - len(groups)) + groups
