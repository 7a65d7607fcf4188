"""Letting the limit follow recent ordinary scores, on data that is restless by nature."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from keras_tsad._alarming.norms import BLOCK, block_levels
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad._constants import tunable


@tunable
class Constants:
    # The limit rests on this many blocks without an alarm,
    recent_blocks: int = 24
    # and on the one of this rank from the lowest, so that one high block does not raise it.
    recent_rank: int = 22
    # In a scan, scores rise well before their fault, which must not raise its own limit.
    scanning_rank: int = 14
    # Scores must have risen by this much before a threshold for a given rate is raised.
    tolerance: float = 1.25
    # However gradually deviations rise, the limit stops at this many times those of the threshold.
    most_rise: float = 3


@dataclass(frozen=True)
class Following:
    """What `follow` remembers of each column of scores, which is on the last axis.

    Attributes:
        scores: Of the rows since the last whole block.
        recent: The levels of the last blocks without an alarm.
    """

    scores: np.ndarray
    recent: np.ndarray


def follow(
    state: Following, scores: np.ndarray, policy: AlarmPolicy
) -> tuple[Following, np.ndarray]:
    """The limit of each of the `(rows, columns)` scores, from the blocks before it."""
    threshold, levels, scores = policy.threshold, policy.levels, np.vstack([state.scores, scores])
    whole, columns = len(scores) // BLOCK * BLOCK, scores.shape[1]
    recent = np.full((Constants.recent_blocks, columns), levels.usual)
    recent[len(recent) - len(state.recent) :] = state.recent
    margin = min(levels.margin, threshold / levels.usual / Constants.tolerance)
    rank = Constants.scanning_rank if policy.whole_events else Constants.recent_rank
    highest = threshold * Constants.most_rise**levels.power

    def limit() -> np.ndarray:
        return np.clip(margin * np.sort(recent, axis=0)[rank], threshold, highest)

    limits, blocks = [limit()], scores[:whole].reshape(-1, BLOCK, columns)
    for peak, level in zip(blocks.max(axis=1), block_levels(blocks), strict=True):
        np.copyto(recent, np.concatenate([recent[1:], level[None]]), where=peak <= limits[-1])
        limits.append(limit())
    after = Following(scores[whole:].copy(), recent)
    return after, np.repeat(limits, BLOCK, axis=0)[len(state.scores) : len(scores)]
