"""What was found in some rows, as plain values: the contents of a `Report`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._alarming.rules import Event
from keras_tsad._series.runs import Run

EVENT_COLUMNS = ["start", "end", "peak", "peak_score", "sensors"]


def describe(event: Event, run: Run) -> dict[str, Any]:
    ranked = [run.name_of(int(sensor)) for sensor in np.argsort(-event.blame, kind="stable")]
    values: tuple[Any, ...] = (event.start, event.end, event.peak, event.peak_score, ranked)
    return dict(zip(EVENT_COLUMNS, values, strict=True))


@dataclass(frozen=True)
class Findings:
    """`first_row` is the number of the first row, for a run that has no index."""

    run: Run
    scores: np.ndarray
    contributions: np.ndarray
    flags: np.ndarray
    events: list[Event]
    threshold: float
    first_row: int = 0

    @cached_property
    def labels(self) -> pd.Index:
        if self.run.index is None:
            return pd.RangeIndex(self.first_row, self.first_row + len(self.scores))
        return self.run.index

    @cached_property
    def names(self) -> list[Hashable]:
        return [self.run.name_of(sensor) for sensor in range(self.run.sensors)]
