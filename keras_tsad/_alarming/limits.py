"""The rules that raise the limit above the threshold: `follow`, `fade` and `accept_after`."""

from __future__ import annotations

import numpy as np

from keras_tsad._alarming.delays import trailing_max
from keras_tsad._alarming.norms import BLOCK, block_levels
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad._alarming.signals import is_strong
from keras_tsad.thresholds import AlarmRules

# The limit rests on this many blocks without an alarm,
_RECENT_BLOCKS = 24
# and on the one of this rank from the lowest, so that one high block does not raise it.
_RECENT_RANK = 22
# In hindsight, scores rise well before their fault, which must not raise its own limit.
_HINDSIGHT_RANK = 18
# It keeps this many times above their deviations.
_MARGIN = 1.75
# Scores must have risen by this much before a threshold for a given rate is raised.
_TOLERANCE = 1.25
# However gradually deviations rise, the limit stops at this many times those of the threshold.
_MOST_RISE = 3

# As `AlarmRules` documents it.
_FADE_ROWS = 100

# Once a level is accepted, a score must be this many times its lowest to raise an alarm.
_ACCEPTED_MARGIN = 3
# Scores are compressed, so it is enough too if a reading goes this many times as far,
_RENEWED_RATIO = 2
# plus this much sharpness, which is more than a sensor's own cycle can add.
_RENEWED_MARGIN = 2


def follow(
    earlier: np.ndarray, scores: np.ndarray, policy: AlarmPolicy, hindsight: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For whole blocks of `(rows, columns)` scores and one more: the limit by the blocks before.

    `earlier` holds the levels of the last blocks without an alarm, which are also returned.
    """
    threshold, levels, columns = policy.threshold, policy.levels, scores.shape[1]
    recent = np.full((_RECENT_BLOCKS, columns), levels.usual)
    recent[len(recent) - len(earlier) :] = earlier
    margin = min(_MARGIN**levels.power, threshold / levels.usual / _TOLERANCE)
    rank = _HINDSIGHT_RANK if hindsight else _RECENT_RANK
    highest = threshold * _MOST_RISE**levels.power

    def limit() -> np.ndarray:
        return np.clip(margin * np.sort(recent, axis=0)[rank], threshold, highest)

    limits, blocks = [limit()], scores.reshape(-1, BLOCK, columns)
    for peak, level in zip(blocks.max(axis=1), block_levels(blocks), strict=True):
        np.copyto(recent, np.concatenate([recent[1:], level[None]]), where=peak <= limits[-1])
        limits.append(limit())
    return recent, np.repeat(limits, BLOCK, axis=0)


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
