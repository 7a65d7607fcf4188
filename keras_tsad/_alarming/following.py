"""Letting the limit follow recent ordinary scores, but not a fault."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from keras_tsad._alarming.norms import BLOCK, Levels, block_levels
from keras_tsad._constants import tunable


@tunable
class Constants:
    # The limit rests on this many ordinary blocks,
    recent_blocks: int = 12
    # and on the one of this rank from the lowest, so three high blocks do not raise it.
    recent_rank: int = 8
    # Scores must have risen by this much before a threshold for a given rate is raised.
    tolerance: float = 1.25
    # However gradually deviations rise, the limit stops at this many leaps above the threshold.
    most_rise: float = 3
    # A sensor far outside its range is not followed, until it has been there for this many rows.
    held_rows: int = 2000


@dataclass(frozen=True)
class Following:
    """What `follow` remembers.

    Attributes:
        scores, outside: Of the rows since the last whole block.
        recent: The levels of the last ordinary blocks.
        held: For about how many blocks a sensor has been far outside its range.
    """

    scores: tuple[float, ...] = ()
    outside: tuple[bool, ...] = ()
    recent: tuple[float, ...] = ()
    held: int = 0


def follow(
    state: Following, scores: np.ndarray, outside: np.ndarray, threshold: float, levels: Levels
) -> tuple[Following, np.ndarray]:
    """Each row's limit, from the blocks before it.

    A block is ordinary unless most of its rows are a `leap` above the limit. On calm data that is
    just above it, so only gradual change is followed.
    """
    scores, outside = np.append(state.scores, scores), np.append(state.outside, outside)
    whole = len(scores) // BLOCK * BLOCK
    blocks, beyond = scores[:whole].reshape(-1, BLOCK), outside[:whole].reshape(-1, BLOCK)
    recent, held = list(state.recent or [levels.usual] * Constants.recent_blocks), state.held
    margin = min(levels.margin, threshold / levels.usual / Constants.tolerance)
    highest = threshold * levels.leap * Constants.most_rise**levels.power
    most_held = Constants.held_rows // BLOCK

    def limit() -> float:
        return min(max(threshold, margin * sorted(recent)[Constants.recent_rank]), highest)

    limits = [limit()]
    if whole:
        middles, far = np.median(blocks, axis=1).tolist(), (beyond.mean(axis=1) > 0.5).tolist()
        for middle, level, is_far in zip(middles, block_levels(blocks).tolist(), far, strict=True):
            held = min(held + 1, 2 * most_held) if is_far else max(held - 1, 0)
            if middle < levels.leap * limits[-1] and not (is_far and held <= most_held):
                recent = [*recent[1:], level]
            limits.append(limit())
    rest = tuple(scores[whole:].tolist()), tuple((outside[whole:] > 0).tolist())
    return Following(*rest, tuple(recent), held), np.repeat(limits, BLOCK)[
        len(state.scores) : len(scores)
    ]
