"""Ending an alarm with its fault, although the score still remembers it."""

from __future__ import annotations

import numpy as np

from keras_tsad._alarming.limits import trailing_max

_FADED_SHARE = 0.5
# Present evidence this sharp always counts, so that one fault cannot hide the next.
_ALWAYS = 1.5
_HOLES = 9
SHARPEST = _ALWAYS / _FADED_SHARE


def released(
    earlier: np.ndarray, sharpness: np.ndarray, context: int
) -> tuple[np.ndarray, np.ndarray]:
    """What to remember, and the rows that follow a sharp fault but are no longer like it.

    `sharpness` is the present evidence, 0 when calm and 1 when it shows a fault by itself. A
    fault that was never sharp lasts as long as its score.
    """
    known = np.concatenate([earlier, sharpness])
    highest = trailing_max(known, context)[len(earlier) :]
    over = (highest > 1) & (sharpness < np.minimum(_FADED_SHARE * highest, _ALWAYS))
    # Only sharp rows matter later, so calm ones at the front are dropped.
    known = known[-context:]
    return known[np.argmax(known > 1) :].copy() if (known > 1).any() else known[:0], over


def beside_the_fault(sharpness: np.ndarray, context: int) -> np.ndarray:
    """The same in hindsight, on both sides of a fault. Brief lulls inside it stay flagged."""
    from scipy.ndimage import grey_closing, maximum_filter1d

    highest = maximum_filter1d(sharpness, 2 * context - 1, mode="constant")
    needed = np.where(highest > 1, np.minimum(_FADED_SHARE * highest, _ALWAYS), 0)
    return grey_closing(sharpness, _HOLES, mode="mirror") < needed
