"""All that turns signals into flags and events: what was learned, and what was asked for."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from keras_tsad._alarms.courses import Profile
from keras_tsad._alarms.sensor_limits import SensorLimits
from keras_tsad._series.incidents import habitual_peak
from keras_tsad.thresholds import AlarmRules, false_alarm_threshold

# The rows that `follow` judges at once. Saved streams depend on it.
BLOCK = 16

# A block's level is this quantile of its scores: high, but not one row's.
_BLOCK_QUANTILE = 0.9
# A high but ordinary score is this quantile of the blocks' levels.
_USUAL_QUANTILE = 0.75
# Present evidence is sharp if normal rows reach it at no more than this rate,
_SHARP_RATE = 1e-4
# and it is this many times both their habitual peaks and their median.
_SHARP_OVER_HABIT = 1.1

# `release` leaves lulls in a fault. A long one outlives a lull of this share of its rows,
_LULL_SHARE = 0.5
# up to this many times `merge_gap`.
_LONGEST_LULL = 3


class Levels(NamedTuple):
    """All 0 in a detector that has not learned them; the rules that need them then do nothing.

    A detector's *present* evidence is an amplitude that depends on the newest rows only.

    Attributes:
        usual: A high but ordinary score.
        power: Scores grow with this power of a deviation.
        calm: The median of the present evidence.
        sharp: Present evidence that shows a fault by itself.
    """

    usual: float
    calm: float
    sharp: float
    power: float


def block_levels(blocks: np.ndarray) -> np.ndarray:
    return np.quantile(blocks, _BLOCK_QUANTILE, axis=1)


def sharp_level(present: np.ndarray) -> float:
    """What the present evidence of normal rows hardly ever reaches."""
    return max(
        false_alarm_threshold(present, _SHARP_RATE, cautious=False),
        _SHARP_OVER_HABIT * habitual_peak(present),
    )


def levels_of(scores: np.ndarray, present: np.ndarray, *, sharp: float, power: float) -> Levels:
    """From rows without incidents."""
    blocks = np.resize(scores, (max(len(scores) // BLOCK, 1), BLOCK))
    usual = float(np.quantile(block_levels(blocks), _USUAL_QUANTILE))
    calm = float(np.median(present))
    return Levels(usual + 1e-12, calm, max(sharp, _SHARP_OVER_HABIT * calm + 1e-6), power)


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
