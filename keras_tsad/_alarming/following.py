"""Letting the limit follow recent ordinary scores, but not a fault."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from keras_tsad._alarming.norms import BLOCK, block_levels
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad._constants import tunable


@tunable
class Constants:
    # The limit rests on this many ordinary blocks,
    recent_blocks: int = 12
    # and on the one of this rank from the lowest, so three high blocks do not raise it.
    recent_rank: int = 8
    # For `follows_bursts`, two high blocks do: in restless series, bursts come in clusters.
    restless_rank: int = 10
    # Scores must have risen by this much before a threshold for a given rate is raised.
    tolerance: float = 1.25
    # However gradually deviations rise, the limit stops at this many leaps above the threshold.
    most_rise: float = 3
    # A sensor far outside its range is not followed, until it has been there for this many rows.
    held_rows: int = 2000


@dataclass(frozen=True)
class Following:
    """What `follow` remembers of each column of scores, which is on the last axis.

    Attributes:
        scores, outside: Of the rows since the last whole block.
        recent: The levels of the last ordinary blocks.
        held: For about how many blocks a sensor has been far outside its range.
    """

    scores: np.ndarray
    outside: np.ndarray
    recent: np.ndarray
    held: np.ndarray

    @classmethod
    def new(cls, columns: int) -> Following:
        nothing = np.empty((0, columns))
        return cls(nothing, nothing > 0, nothing, np.zeros(columns, int))


def follow(
    state: Following, scores: np.ndarray, outside: np.ndarray, policy: AlarmPolicy
) -> tuple[Following, np.ndarray]:
    """The limit of each of the `(rows, columns)` scores, from the blocks before it.

    A block is ordinary unless most of its rows are a `leap` above the limit. On calm data that is
    just above it, so only gradual change is followed.
    """
    threshold, levels = policy.threshold, policy.levels
    scores, outside = np.vstack([state.scores, scores]), np.vstack([state.outside, outside])
    whole, columns = len(scores) // BLOCK * BLOCK, scores.shape[1]
    recent = np.full((Constants.recent_blocks, columns), levels.usual)
    recent[len(recent) - len(state.recent) :] = state.recent
    margin = min(levels.margin, threshold / levels.usual / Constants.tolerance)
    highest = threshold * levels.leap * Constants.most_rise**levels.power
    rank = Constants.restless_rank if policy.follows_bursts else Constants.recent_rank
    held, most_held = state.held, Constants.held_rows // BLOCK

    def limit() -> np.ndarray:
        usual = np.sort(recent, axis=0)[rank]
        return np.minimum(np.maximum(margin * usual, threshold), highest)

    limits = [limit()]
    if whole:
        blocks, beyond = (x[:whole].reshape(-1, BLOCK, columns) for x in (scores, outside))
        middles, far = np.median(blocks, axis=1) / levels.leap, beyond.mean(axis=1) > 0.5
        for middle, level, is_far in zip(middles, block_levels(blocks), far, strict=True):
            held = np.minimum(np.maximum(held + 2 * is_far - 1, 0), 2 * most_held)
            ordinary = (middle < limits[-1]) & ~(is_far & (held <= most_held))
            np.copyto(recent, np.concatenate([recent[1:], level[None]]), where=ordinary)
            limits.append(limit())
    after = Following(scores[whole:].copy(), outside[whole:].copy(), recent, held)
    return after, np.repeat(limits, BLOCK, axis=0)[len(state.scores) : len(scores)]
