"""An event: one fault, as a user is told of it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._constants import tunable

COLUMNS = ["start", "end", "peak", "peak_score", "sensors", "severity", "duration", "id"]


@tunable
class Constants:
    # The power of a sensor's blame in its rank as a cause. It only decides between near equals.
    blame_power: float = 0.1
    # A sensor with less than this share of the most blame counts as having that.
    least_blame: float = 1e-3
    # An event is critical once a sensor has departed by this many widths of its band,
    critical_departure: float = 2
    # and it has had this many flagged rows. Most false events are briefer or smaller.
    critical_rows: int = 5


def is_critical(departures: np.ndarray, rows: int) -> bool:
    return bool(departures.max() > Constants.critical_departure and rows >= Constants.critical_rows)


@dataclass(frozen=True)
class Event:
    """`start`, `end` and `peak` are index labels.

    Attributes:
        id: How many events of its series opened before it.
        first, last: The numbers of its first and its last row in that series.
        blame: The sum of each sensor's part of the score.
        departures: Each sensor's furthest from its band. All are 0 if `blame` is to rank them.
        rows: The places of its flagged rows, among those that are being reported on.
    """

    id: int
    start: Hashable
    end: Hashable
    peak: Hashable
    peak_score: float
    first: int
    last: int
    blame: np.ndarray
    departures: np.ndarray
    critical: bool = False
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    def joined(self, later: Event) -> Event:
        higher = later if later.peak_score > self.peak_score else self
        return replace(
            self,
            end=later.end,
            last=later.last,
            peak=higher.peak,
            peak_score=higher.peak_score,
            blame=self.blame + later.blame,
            departures=later.departures,
            critical=self.critical or later.critical,
            rows=np.append(self.rows, later.rows),
        )

    @property
    def responsibility(self) -> np.ndarray:
        """What ranks the sensors as causes.

        Scores compress large deviations and spread them over related sensors, so how far each
        sensor left its own band names the causes better. A broken relation or a frozen sensor may
        stay within it, so the sensors most to blame count as having left it.
        """
        if not self.departures.any():
            return self.blame
        shares = self.blame / (self.blame.max() + 1e-30)
        weights = np.maximum(shares, Constants.least_blame) ** Constants.blame_power
        return np.maximum(self.departures * weights, shares) ** 2

    def duration(self, step: float | None) -> pd.Timedelta | int:
        """With its last row's `step` of seconds. Without stamps, in rows."""
        if isinstance(self.start, pd.Timestamp) and isinstance(self.end, pd.Timestamp):
            return self.end - self.start + pd.Timedelta(round(step or 0, 6), "s")
        return self.last - self.first + 1

    def described(self, names: dict[int, Hashable], step: float | None) -> dict[str, Any]:
        """Its `COLUMNS`. `names` has the sensors that may be blamed, by position."""
        order = np.argsort(-self.responsibility, kind="stable").tolist()
        ranked = [names[at] for at in order if at in names]
        severity = "critical" if self.critical else "warning"
        values = self.start, self.end, self.peak, self.peak_score, ranked, severity
        return dict(zip(COLUMNS, (*values, self.duration(step), self.id), strict=True))
