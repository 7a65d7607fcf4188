"""What the alarm rules are told of each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

# Until spillover is known, a sensor with this share of the highest score is at fault too.
STRONG_SHARE = 0.5


def is_strong(scores: np.ndarray) -> np.ndarray:
    return scores >= STRONG_SHARE * scores.max(axis=1, keepdims=True)


@dataclass(frozen=True)
class Signals:
    """Each is `(rows,)`, or `(rows, sensors)` where it says "each sensor".

    Attributes:
        contributions: Each sensor's part of the score.
        present: The evidence of the newest rows alone; see `Levels`.
        sensor_scores: The score that each sensor would give, if no other were odd.
        sharpness: What each sensor's own reading shows: 0 if it is calm, and from 1 on a fault.
        deviations: Each sensor's reading less its `normal` value, or without one, less its mean.
        departures: Its distance from its expected value, in widths of its band. Without a band,
            the range of the training rows stands in.
        negligible: Whether each sensor deviates by less than its `min_change`.
        rested: For how many rows each sensor has rested, where that is too long; else 0.
        breached: For how many rows each has been past its own limits, where that counts; else 0.
        drifted: Whether each has crept past them instead.
        offsets: Each sensor's distance from its `nominal`. A step of 1 is large enough to be held.
        preceding: That of its reading in the row before.
        missing: Whether each sensor's newest values were filled in.
        warming: Whether the row has less than a whole context before it.
        step_ratios: The step at which the rows come, over that of the training rows.
        rounded: Whether each sensor's usual changes are lost to a coarser rounding.
        beyond_limits: Whether a check of each sensor beside the views is, so that a fault goes on.
        expected, lower, upper: Each sensor's normal value and band, if the detector says so.
        reference: What the views expected, beside a band. Unlike that, it never follows a fault.
        nominal: The level that the calendar, the trend and the inputs call for.
    """

    scores: np.ndarray
    contributions: np.ndarray
    present: np.ndarray
    sensor_scores: np.ndarray
    sharpness: np.ndarray
    deviations: np.ndarray
    departures: np.ndarray
    negligible: np.ndarray
    rested: np.ndarray
    breached: np.ndarray
    drifted: np.ndarray
    offsets: np.ndarray
    preceding: np.ndarray
    missing: np.ndarray
    warming: np.ndarray
    step_ratios: np.ndarray
    rounded: np.ndarray
    beyond_limits: np.ndarray
    expected: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    reference: np.ndarray | None = None
    nominal: np.ndarray | None = None

    @classmethod
    def blank(cls, rows: int, sensors: int, forecasts: Sequence[str] = ()) -> Signals:
        wide = rows, sensors
        return cls(
            scores=np.zeros(rows, np.float32),
            contributions=np.zeros(wide, np.float32),
            present=np.zeros(rows, np.float32),
            sensor_scores=np.zeros(wide, np.float32),
            sharpness=np.zeros(wide, np.float32),
            deviations=np.zeros(wide),
            departures=np.zeros(wide, np.float32),
            negligible=np.zeros(wide, bool),
            rested=np.zeros(wide, np.int32),
            breached=np.zeros(wide, np.int32),
            drifted=np.zeros(wide, bool),
            offsets=np.zeros(wide, np.float32),
            preceding=np.zeros(wide, np.float32),
            missing=np.zeros(wide, bool),
            warming=np.zeros(rows, bool),
            step_ratios=np.ones(rows),
            rounded=np.zeros(wide, bool),
            beyond_limits=np.zeros(wide, bool),
            **{name: np.full(wide, np.nan) for name in forecasts},
        )

    @classmethod
    def joined(cls, parts: Sequence[Signals]) -> Signals:
        if len(parts) == 1:
            return parts[0]
        names = [name for name, values in vars(parts[0]).items() if values is not None]
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in names})

    def without_sensors(self) -> Signals:
        """With only what is one value a row."""
        each_row = {name: x for name, x in vars(self).items() if x is not None and x.ndim == 1}
        return replace(Signals.blank(len(self.scores), 0), **each_row)

    @property
    def normal(self) -> np.ndarray | None:
        """The expected values that a fault is measured from. A network's own will not do."""
        if self.nominal is None:
            return None
        return self.expected if self.reference is None else self.reference

    @property
    def unscored(self) -> np.ndarray:
        return self.warming & (self.scores == 0)

    def fill_unscored(self) -> None:
        """In hindsight, first rows that no window covers take the next score."""
        blank, scored = np.flatnonzero(self.unscored), np.flatnonzero(self.scores)
        if len(blank) and len(scored):
            source = scored[np.minimum(np.searchsorted(scored, blank), len(scored) - 1)]
            for own in (self.scores, self.contributions, self.sensor_scores):
                own[blank] = own[source]
