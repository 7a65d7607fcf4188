"""An event: one fault, as a user is told of it."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

COLUMNS = ["start", "end", "peak", "peak_score", "sensors", "severity", "duration", "id"]

# In its rank as a cause, a sensor's share of the most blame counts with this power,
_BLAME_POWER = 0.1
# and as at least this.
_LEAST_BLAME = 1e-3
# A sensor with this share of the most blame is a cause,
_BLAMED_SHARE = 0.5
# and counts as having departed at least this far, which is just out of its band.
_BLAMED_DEPARTURE = 0.6
# A sensor is named if it has this share of the top one's responsibility,
_NAMED_SHARE = 0.25
# and as much of the blame; or if it has departed this far, further than noise does,
_NAMED_DEPARTURE = 0.75
# this share of the blame. A switch departs at each ordinary turn, but gets none.
_NAMED_BLAME = 0.03
# An event is critical once a sensor has departed by this many widths of its band,
_CRITICAL_DEPARTURE = 2
# and it has had this many flagged rows. Most false events are briefer or smaller.
_CRITICAL_ROWS = 5


def is_critical(departures: np.ndarray, rows: int) -> bool:
    return bool(departures.max() > _CRITICAL_DEPARTURE and rows >= _CRITICAL_ROWS)


@dataclass(frozen=True)
class Event:
    """`start`, `end` and `peak` are index labels.

    Attributes:
        id: How many events of its series opened before it.
        first, last: The numbers of its first and its last row in that series.
        blame: The sum of each sensor's part of the score.
        departures: Each sensor's furthest from its band. All are 0 if `blame` is to rank them.
        drift: Whether its sensor has crept to where it is.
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
    drift: bool = False
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @classmethod
    def over(
        cls,
        rows: np.ndarray,
        scores: np.ndarray,
        labels: Sequence[Hashable],
        offset: int,
        blame: np.ndarray,
        departures: np.ndarray,
    ) -> Event:
        """The `rows` that have these `scores`. The first of all `labels` is of row `offset`."""
        first, last, peak = (int(rows[at]) for at in (0, -1, int(scores.argmax())))
        stamps = labels[first], labels[last], labels[peak]
        numbers = offset + first, offset + last
        return cls(0, *stamps, float(scores.max()), *numbers, blame, departures, rows=rows)

    @property
    def severity(self) -> str:
        return "critical" if self.critical else "warning"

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

    def _is_cause(self) -> np.ndarray:
        departs = self.departures > _NAMED_DEPARTURE
        needed = np.where(departs, _NAMED_BLAME, _NAMED_SHARE)
        return self.blame >= needed * self.blame.max()

    @property
    def responsibility(self) -> np.ndarray:
        """What ranks the sensors as causes.

        Scores compress large deviations and spread them over related sensors, so how far each
        sensor left its own band names the causes better. A broken relation or a frozen sensor may
        stay within it, so the sensors most to blame count as having left it. One with next to no
        blame never comes first.
        """
        if not self.departures.any():
            return self.blame
        shares = self.blame / (self.blame.max() + 1e-30)
        weights = np.maximum(shares, _LEAST_BLAME) ** _BLAME_POWER
        least = np.where(shares >= _BLAMED_SHARE, _BLAMED_DEPARTURE, 0)
        found = (np.maximum(self.departures, least) * weights) ** 2
        leader = np.argmax(found * self._is_cause())
        found[leader] = np.nextafter(found.max(), np.inf)
        return found

    @property
    def causes(self) -> dict[int, float]:
        """The sensors to name, most responsible first, each with its share."""
        weights = self.responsibility * self._is_cause()
        order = np.argsort(-weights, kind="stable")
        named = order[weights[order] >= _NAMED_SHARE * weights.max()]
        return {at: weights[at] / weights.sum() for at in named.tolist()}

    def duration(self, step: float | None) -> pd.Timedelta | int:
        """With its last row's `step` of seconds. Without stamps, in rows."""
        if isinstance(self.start, pd.Timestamp) and isinstance(self.end, pd.Timestamp):
            return self.end - self.start + pd.Timedelta(round(step or 0, 6), "s")
        return self.last - self.first + 1

    def described(
        self, names: Sequence[Hashable], unwatched: Collection[int], step: float | None
    ) -> dict[str, Any]:
        """Its `COLUMNS`. An `unwatched` sensor is listed only if it was muted after the start."""
        order = np.argsort(-self.responsibility, kind="stable").tolist()
        ranked = [names[at] for at in order if at not in unwatched or self.blame[at]]
        values = self.start, self.end, self.peak, self.peak_score, ranked, self.severity
        return dict(zip(COLUMNS, (*values, self.duration(step), self.id), strict=True))
