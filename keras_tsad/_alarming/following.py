"""Letting the limit follow recent ordinary scores, on data that is restless by nature."""

from __future__ import annotations

import numpy as np

from keras_tsad._alarming.norms import BLOCK, block_levels
from keras_tsad._alarming.policy import AlarmPolicy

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


def follow(
    earlier: np.ndarray, scores: np.ndarray, policy: AlarmPolicy, hindsight: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The limit of each of the `(rows, columns)` scores, from the whole blocks before it.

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

    limits, blocks = [limit()], scores[: len(scores) // BLOCK * BLOCK].reshape(-1, BLOCK, columns)
    for peak, level in zip(blocks.max(axis=1), block_levels(blocks), strict=True):
        np.copyto(recent, np.concatenate([recent[1:], level[None]]), where=peak <= limits[-1])
        limits.append(limit())
    return recent, np.repeat(limits, BLOCK, axis=0)[: len(scores)]
