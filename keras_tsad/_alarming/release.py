"""Ending an alarm with its fault, although the score still remembers it."""

from __future__ import annotations

import numpy as np

from keras_tsad._alarming.limits import trailing_max

_FADED_SHARE = 0.5
# Present evidence this sharp always counts, so that one fault cannot hide the next.
_ALWAYS = 1.5
_LASTING_ROWS, _LASTING_SHARE = 64, 0.75
_HOLES = 9
SHARPEST = _ALWAYS / _FADED_SHARE


def _trailing_mean(values: np.ndarray, rows: int) -> np.ndarray:
    return np.convolve(values, np.full(rows, 1 / rows))[: len(values)]


def _over(sharpness: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """Below a share of the fault's height: of its peak, or if it has lasted, of its recent mean."""
    raised = np.minimum(2 * sharpness, 1)
    lasting = _trailing_mean(raised, _LASTING_ROWS) > _LASTING_SHARE
    lasting &= _trailing_mean(raised, _HOLES) > _FADED_SHARE
    recent = _trailing_mean(np.minimum(sharpness, SHARPEST), _LASTING_ROWS // 2)
    needed = np.minimum(_FADED_SHARE * highest, _ALWAYS)
    return (highest > 1) & (sharpness < np.where(lasting, np.minimum(needed, recent / 3), needed))


def released(
    earlier: np.ndarray, sharpness: np.ndarray, context: int
) -> tuple[np.ndarray, np.ndarray]:
    """What to remember, and the rows that follow a sharp fault but are no longer like it.

    `sharpness` is the present evidence, 0 when calm and 1 when it shows a fault by itself. A
    fault that was never sharp lasts as long as its score.
    """
    known = np.concatenate([earlier, sharpness])
    over = _over(known, trailing_max(known, context))[len(earlier) :]
    return known[-max(context, _LASTING_ROWS) :].copy(), over


def beside_the_fault(sharpness: np.ndarray, context: int) -> np.ndarray:
    """The same in hindsight, on both sides of a fault. Brief lulls inside it stay flagged."""
    from scipy.ndimage import grey_closing, maximum_filter1d

    highest = maximum_filter1d(sharpness, 2 * context - 1, mode="constant")
    closed = grey_closing(sharpness, _HOLES, mode="mirror")
    return _over(closed, highest) | _over(closed[::-1], highest[::-1])[::-1]
