"""What every loader returns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Dataset:
    """One labelled series.

    Attributes:
        name: The data set and the entity.
        train: Rows to fit on.
        test: Rows to score.
        labels: 1 for each anomalous row of `test`, else 0.
        causes: Where the source names them, one row an event: `start`, `end` (both included,
            on the index of `test`) and the `sensors` at fault.
    """

    name: str
    train: pd.DataFrame
    test: pd.DataFrame
    labels: pd.Series
    causes: pd.DataFrame | None = None

    def __repr__(self) -> str:
        return (
            f"Dataset({self.name!r}: {self.train.shape[1]} sensors, {len(self.train)} training "
            f"rows, {len(self.test)} test rows, {self.labels.mean():.1%} anomalous)"
        )


def labels_from_ranges(index: pd.Index, ranges: Iterable[Sequence[int]]) -> pd.Series:
    """Labels that are 1 within half-open ranges of positions."""
    labels = np.zeros(len(index), np.int64)
    for start, stop in ranges:
        labels[start:stop] = 1
    return pd.Series(labels, index, name="label")
