"""Ending an alarm with its fault, although the score still remembers it."""

from __future__ import annotations

import numpy as np

from keras_tsad._alarming.limits import trailing_max
from keras_tsad._constants import tunable
from keras_tsad.metrics._inputs import stretches


@tunable
class Constants:
    # A fault is over once its sharpness is below this share of its peak.
    faded_share: float = 0.5
    # Present evidence this sharp always counts, so that one fault cannot hide the next.
    always_counts: float = 1.5
    # A fault has lasted if, of this many rows,
    lasting_rows: int = 64
    # this share were raised.
    lasting_share: float = 0.75
    # It is then over only below its recent mean divided by this, since noise dips into it.
    lasting_divisor: float = 3
    # A lull of up to this many rows does not end a fault.
    lull_rows: int = 9
    # Nor does a longer one in a scan, while the score keeps this share of its height on each side.
    held_share: float = 0.6


def sharpest() -> float:
    """Higher sharpness changes nothing."""
    return Constants.always_counts / Constants.faded_share


def _trailing_mean(values: np.ndarray, rows: int) -> np.ndarray:
    return np.convolve(values, np.full(rows, 1 / rows))[: len(values)]


def _over(sharpness: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """Below a share of the fault's height: of its peak, or if it has lasted, of its recent mean."""
    raised = np.minimum(2 * sharpness, 1)
    lasting = _trailing_mean(raised, Constants.lasting_rows) > Constants.lasting_share
    lasting &= _trailing_mean(raised, Constants.lull_rows) > Constants.faded_share
    recent = _trailing_mean(np.minimum(sharpness, sharpest()), Constants.lasting_rows // 2)
    needed = np.minimum(Constants.faded_share * highest, Constants.always_counts)
    return (highest > 1) & (
        sharpness
        < np.where(lasting, np.minimum(needed, recent / Constants.lasting_divisor), needed)
    )


def remembered(earlier: np.ndarray, sharpness: np.ndarray, context: int) -> np.ndarray:
    """What `released` needs of these rows, for the next ones."""
    kept = max(context, Constants.lasting_rows)
    return np.concatenate([earlier, sharpness[-kept:]])[-kept:]


def released(earlier: np.ndarray, sharpness: np.ndarray, context: int) -> np.ndarray:
    """The rows that follow a sharp fault but are no longer like it.

    `sharpness` is the present evidence, 0 when calm and 1 when it shows a fault by itself. A
    fault that was never sharp lasts as long as its score.
    """
    known = np.concatenate([earlier, sharpness])
    return _over(known, trailing_max(known, context))[len(earlier) :]


def beside_the_fault(sharpness: np.ndarray, context: int) -> np.ndarray:
    """The same in hindsight, on both sides of a fault. Brief lulls inside it stay flagged."""
    from scipy.ndimage import grey_closing, maximum_filter1d

    highest = maximum_filter1d(sharpness, 2 * context - 1, mode="constant")
    closed = grey_closing(sharpness, Constants.lull_rows, mode="mirror")
    return _over(closed, highest) | _over(closed[::-1], highest[::-1])[::-1]


def lulls(scores: np.ndarray, over: np.ndarray, threshold: float) -> np.ndarray:
    """The rows that seem `over`, but lie between two parts of one fault with its score as high."""
    found = np.zeros(len(scores), bool)
    for start, stop in zip(*stretches(scores > threshold), strict=True):
        own = scores[start:stop]
        parts = own * ~over[start:stop]
        sides = np.minimum(np.maximum.accumulate(parts), np.maximum.accumulate(parts[::-1])[::-1])
        found[start:stop] = (sides > 0) & (own >= Constants.held_share * sides)
    return found
