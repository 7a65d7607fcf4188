"""Ending an alarm with its fault, although the score still remembers it."""

from __future__ import annotations

import numpy as np

from keras_tsad._alarming.delays import trailing_max, trailing_median
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad._constants import tunable
from keras_tsad.metrics._inputs import stretches


@tunable
class Constants:
    # A fault is over once its sharpness is below this share of its peak.
    faded_share: float = 0.5
    # Present evidence this sharp always counts, so that one fault cannot hide the next.
    always_counts: float = 1.5
    # A reading this sharp is a gross fault.
    gross: float = 10
    # A faint fault goes on while the median sharpness of this many rows, which no spike moves,
    lasting_rows: int = 11
    # is above this,
    lasting_sharpness: float = 0.4
    # and above this share of its highest.
    echo_share: float = 0.25
    # A lull of up to this many rows does not end a fault.
    lull_rows: int = 9
    # Nor does a longer one in a scan, while the score keeps this share of its height on each side.
    held_share: float = 0.6


def sharpest() -> float:
    """Sharpness from which on a fault keeps up its alarm, whatever came before."""
    return Constants.always_counts / Constants.faded_share


def _faded(sharpness: np.ndarray, peak: np.ndarray, context: int) -> np.ndarray:
    """Well below the fault's peak, and below any level that the last rows have kept up."""
    level = trailing_median(sharpness, Constants.lasting_rows)
    # A fault that lasted leaves an echo, which is far below its own level.
    echo = Constants.echo_share * trailing_max(level, context)
    lasts = level > np.maximum(echo, Constants.lasting_sharpness)
    lasts &= sharpness > Constants.faded_share * level
    needed = np.minimum(Constants.faded_share * peak, Constants.always_counts)
    return (peak > 1) & (sharpness < needed) & ~lasts


def _lulls(scores: np.ndarray, over: np.ndarray, threshold: float) -> np.ndarray:
    """The rows that seem `over`, but lie between two parts of one fault with its score as high."""
    found = np.zeros(len(scores), bool)
    for start, stop in zip(*stretches(scores > threshold), strict=True):
        own = scores[start:stop]
        parts = own * ~over[start:stop]
        sides = np.minimum(np.maximum.accumulate(parts), np.maximum.accumulate(parts[::-1])[::-1])
        found[start:stop] = (sides > 0) & (own >= Constants.held_share * sides)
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
            own = grey_closing(own, Constants.lull_rows, mode="mirror")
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
            found[:, 0] |= ended & highest & (peak[rows] >= Constants.gross)
    return found
