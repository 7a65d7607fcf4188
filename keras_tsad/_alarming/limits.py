"""The rules `fade` and `accept_after`, which raise the limit after high scores."""

from __future__ import annotations

import numpy as np

from keras_tsad._alarming.delays import trailing_max
from keras_tsad._alarming.spillover import is_strong
from keras_tsad.thresholds import AlarmRules

# As `AlarmRules` documents it.
_FADE_ROWS = 100

# Once a level is accepted, a score must be this many times its lowest to raise an alarm.
_ACCEPTED_MARGIN = 3
# Scores are compressed, so it is enough too if a reading goes this many times as far,
_RENEWED_RATIO = 2
# plus this much sharpness, which is more than a sensor's own cycle can add.
_RENEWED_MARGIN = 2


def remembered_scores(rules: AlarmRules) -> int:
    """How many earlier scores `faded` and `accepted` need."""
    return max(rules.accept_after or 0, _FADE_ROWS) - 1 if rules.accept_after or rules.fade else 0


def renewed(
    earlier: np.ndarray, sharpness: np.ndarray, rules: AlarmRules
) -> tuple[np.ndarray, np.ndarray]:
    """What to remember, and where a sensor is much further off than `accept_after` rows ago."""
    if not (rules.by_sensor and (rows := rules.accept_after)):
        return np.empty(0), np.zeros(sharpness.shape, bool)
    sensors = sharpness.shape[1]
    known = np.vstack([np.zeros((rows, sensors)), earlier.reshape(-1, sensors), sharpness])
    before = trailing_max(known, rows)[-len(sharpness) - rows : -rows]
    further = sharpness > _RENEWED_RATIO * before + _RENEWED_MARGIN
    return known[-2 * rows :].copy(), further


def faded(scores: np.ndarray, rules: AlarmRules) -> np.ndarray:
    return rules.fade * trailing_max(scores, _FADE_ROWS)


def accepted(scores: np.ndarray, rules: AlarmRules) -> np.ndarray:
    """For `(rows, columns)` scores, of which all but the first column are those of sensors."""
    if not rules.accept_after:
        return 0 * scores
    lowest = -trailing_max(-scores, rules.accept_after)
    if scores.shape[1] > 1:
        # The lesser sensors have only spillover, and no change of their own to accept.
        lowest[:, 1:] *= is_strong(lowest[:, 1:])
    return _ACCEPTED_MARGIN * lowest
