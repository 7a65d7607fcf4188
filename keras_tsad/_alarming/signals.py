"""What the alarm rules are told of each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Signals:
    """Each is `(rows,)`, or `(rows, sensors)` where it says "each sensor".

    Attributes:
        contributions: Each sensor's part of the score.
        present: The evidence of the newest rows alone; see `Norms`.
        outside: Whether each sensor is far outside its normal range.
        idle: Whether each sensor has rested for too long.
        rested: For how many rows the longest of those has.
        missing: Whether each sensor's newest values were filled in.
        warming: Whether the row has less than a whole context before it.
        step_ratios: The step at which the rows come, over that of the training rows.
        rounded: Whether each sensor's usual changes are lost to a coarser rounding.
        repeated: Whether the row only repeats the one before it in a stream, and is no step.
        beyond_limits: Whether a check beside the views is, which shows that a fault still goes on.
        expected, lower, upper: Each sensor's normal value and band, if the detector says so.
        reference: What the views expected, beside a band. Unlike that, it never follows a fault.
    """

    scores: np.ndarray
    contributions: np.ndarray
    present: np.ndarray
    outside: np.ndarray
    idle: np.ndarray
    rested: np.ndarray
    missing: np.ndarray
    warming: np.ndarray
    step_ratios: np.ndarray
    rounded: np.ndarray
    repeated: np.ndarray
    beyond_limits: np.ndarray
    expected: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    reference: np.ndarray | None = None

    @classmethod
    def blank(cls, rows: int, sensors: int, forecasts: Sequence[str] = ()) -> Signals:
        wide = rows, sensors
        return cls(
            scores=np.zeros(rows, np.float32),
            contributions=np.zeros(wide, np.float32),
            present=np.zeros(rows, np.float32),
            outside=np.zeros(wide, bool),
            idle=np.zeros(wide, bool),
            rested=np.zeros(rows, np.int32),
            missing=np.zeros(wide, bool),
            warming=np.zeros(rows, bool),
            step_ratios=np.ones(rows),
            rounded=np.zeros(wide, bool),
            repeated=np.zeros(rows, bool),
            beyond_limits=np.zeros(rows, bool),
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
        """The expected values that a fault is measured from."""
        return self.expected if self.reference is None else self.reference

    @property
    def unscored(self) -> np.ndarray:
        return self.warming & (self.scores == 0)

    def fill_unscored(self) -> None:
        """In hindsight, first rows that no window covers take the next score."""
        blank, scored = np.flatnonzero(self.unscored), np.flatnonzero(self.scores)
        if len(blank) and len(scored):
            source = scored[np.minimum(np.searchsorted(scored, blank), len(scored) - 1)]
            self.scores[blank] = self.scores[source]
            self.contributions[blank] = self.contributions[source]
