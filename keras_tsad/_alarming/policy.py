"""All that turns signals into flags and events."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from keras_tsad._alarming.courses import Profile
from keras_tsad._alarming.norms import Levels
from keras_tsad._alarming.sensor_limits import SensorLimits
from keras_tsad.thresholds import AlarmRules

# `release` leaves lulls in a fault. A long one outlives a lull of this share of its rows,
_LULL_SHARE = 0.5
# up to this many times `merge_gap`.
_LONGEST_LULL = 3


@dataclass(frozen=True)
class AlarmPolicy:
    """What a detector has learned and been told.

    Attributes:
        context: The rows that a score remembers.
        dismissed: The events whose like raises no alarm.
        spreads: The range of what is scored of each sensor, in its units; 0 if it has none.
        expects, has_band: Whether the signals have expected values, and a band around them.
        whole_events: For a scan. `release` then does not end a fault wherever its newest rows
            resemble what the model has learned of it.
    """

    threshold: float
    rules: AlarmRules
    levels: Levels
    context: int
    limits: SensorLimits
    dismissed: tuple[Profile, ...] = ()
    spreads: np.ndarray = field(default_factory=lambda: np.empty(0))
    expects: bool = False
    has_band: bool = False
    whole_events: bool = False

    @property
    def power(self) -> float:
        """Scores grow with this power of a deviation. The oldest files do not say."""
        return self.levels.power or 2

    @property
    def ranks_by_band(self) -> bool:
        """Whether an event's sensors are ranked by how far they left their bands."""
        return self.has_band and self.rules.by_sensor

    def longest_lull(self, rows: np.ndarray | int) -> np.ndarray | int:
        """The unflagged rows that do not yet end an event which has had this many flagged ones."""
        gap = self.rules.merge_gap
        if not (self.rules.by_sensor and self.rules.release):
            return gap
        return np.clip(_LULL_SHARE * rows, gap, _LONGEST_LULL * gap)
