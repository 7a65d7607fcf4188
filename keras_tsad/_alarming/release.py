"""Ending an alarm with its fault, although the score still remembers it."""

from __future__ import annotations

import numpy as np

from keras_tsad._alarming.delays import trailing_max, trailing_median
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad.metrics._inputs import stretches

# A fault is over once its sharpness is below this share of its peak.
_FADED_SHARE = 0.5
# Present evidence this sharp always counts, so that one fault cannot hide the next.
_ALWAYS_COUNTS = 1.5
# From this on, a fault keeps up its alarm whatever came before.
SHARPEST = _ALWAYS_COUNTS / _FADED_SHARE
# A reading this sharp is a gross fault.
_GROSS = 10
# A faint fault goes on while the median sharpness of this many rows, which no spike moves,
_LASTING_ROWS = 11
# is above this,
_LASTING_SHARPNESS = 0.4
# and above this share of its highest.
_ECHO_SHARE = 0.25
# A fault chatters, and its pauses do not end it, if it has set in this many times
_CHATTER_ONSETS = 3
# within this many rows.
CHATTER_ROWS = 32
# A lull of up to this many rows does not end a fault.
_LULL_ROWS = 9
# Nor does a longer one in a scan, while the score keeps this share of its height on each side.
_HELD_SHARE = 0.6


def _faded(sharpness: np.ndarray, peak: np.ndarray, context: int) -> np.ndarray:
    """Well below the fault's peak, and below any level that the last rows have kept up."""
    level = trailing_median(sharpness, _LASTING_ROWS)
    # A fault that lasted leaves an echo, which is far below its own level.
    echo = _ECHO_SHARE * trailing_max(level, context)
    lasts = level > np.maximum(echo, _LASTING_SHARPNESS)
    lasts &= sharpness > _FADED_SHARE * level
    needed = np.minimum(_FADED_SHARE * peak, _ALWAYS_COUNTS)
    sharp = sharpness > _ALWAYS_COUNTS
    onsets = np.diff(sharp, prepend=False) & sharp
    lasts |= np.convolve(onsets, np.ones(CHATTER_ROWS))[: len(onsets)] >= _CHATTER_ONSETS
    return (peak > 1) & (sharpness < needed) & ~lasts


def _lulls(scores: np.ndarray, over: np.ndarray, threshold: float) -> np.ndarray:
    """The rows that seem `over`, but lie between two parts of one fault with its score as high."""
    found = np.zeros(len(scores), bool)
    for start, stop in zip(*stretches(scores > threshold), strict=True):
        own = scores[start:stop]
        parts = own * ~over[start:stop]
        sides = np.minimum(np.maximum.accumulate(parts), np.maximum.accumulate(parts[::-1])[::-1])
        found[start:stop] = (sides > 0) & (own >= _HELD_SHARE * sides)
    return found


def over(
    sharpness: np.ndarray, scores: np.ndarray, policy: AlarmPolicy, hindsight: bool
) -> np.ndarray:
    """Which of the `(rows, columns)` scores only remember a fault.

    `sharpness` also has the rows before them. A fault that was never sharp lasts as long as its
    score. In hindsight this holds on both sides of a fault, and brief lulls in it stay flagged.
    """
    from scipy.ndimage import grey_closing, maximum_filter1d

    found, rows = np.zeros(scores.shape, bool), slice(-len(scores), None)
    context = policy.context
    for column in np.flatnonzero(sharpness.max(axis=0) > 1):
        own = sharpness[:, column]
        if hindsight:
            peak = maximum_filter1d(own, 2 * context - 1, mode="constant")
            own = grey_closing(own, _LULL_ROWS, mode="mirror")
            ended = _faded(own, peak, context) | _faded(own[::-1], peak[::-1], context)[::-1]
        else:
            peak = trailing_max(own, context)
            ended = _faded(own, peak, context)[rows]
        if policy.whole_events:
            ended &= ~_lulls(scores[:, column], ended, policy.threshold)
        found[:, column] = ended
        if column:
            # Beside the trace of a gross fault, the other sensors are judged one by one.
            highest = scores[:, 1:].argmax(axis=1) == column - 1
            highest &= scores[:, column] > policy.threshold
            found[:, 0] |= ended & highest & (peak[rows] >= _GROSS)
    return found
