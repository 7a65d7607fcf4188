"""The rules `fade` and `accept_after`, which raise the limit after high scores."""

from __future__ import annotations

import numpy as np

from keras_tsad._constants import tunable
from keras_tsad.thresholds import AlarmRules

# As `AlarmRules` documents it.
_FADE_ROWS = 100


@tunable
class Constants:
    # Once a level is accepted, a score must be this many times its lowest to raise an alarm.
    accepted_margin: float = 3


def trailing_max(values: np.ndarray, rows: int) -> np.ndarray:
    from scipy.ndimage import maximum_filter1d

    return maximum_filter1d(values, rows, mode="constant", origin=(rows - 1) // 2)


def remembered_scores(rules: AlarmRules) -> int:
    """How many earlier scores `faded_or_accepted` needs."""
    return max(rules.accept_after or 0, _FADE_ROWS) - 1 if rules.accept_after or rules.fade else 0


def faded_or_accepted(scores: np.ndarray, rules: AlarmRules) -> np.ndarray:
    limits = rules.fade * trailing_max(scores, _FADE_ROWS)
    if rules.accept_after:
        return np.maximum(
            limits, -Constants.accepted_margin * trailing_max(-scores, rules.accept_after)
        )
    return limits
