"""Letting the limit follow recent ordinary scores, but not a fault."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from keras_tsad._alarming.norms import BLOCK, Levels, block_levels

_RECENT_BLOCKS = 12
_RECENT_RANK = 8
# Scores must have risen by this much before a threshold for a given rate is raised.
_TOLERANCE = 1.25
# However gradually scores rise, the limit stops at this many leaps above the threshold.
_MOST_RISE = 3
_HELD_BLOCKS = 2000 // BLOCK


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
    recent, held = list(state.recent or [levels.usual] * _RECENT_BLOCKS), state.held
    margin = min(levels.margin, threshold / levels.usual / _TOLERANCE)
    highest = threshold * levels.leap * _MOST_RISE**levels.power

    def limit() -> float:
        return min(max(threshold, margin * sorted(recent)[_RECENT_RANK]), highest)

    limits = [limit()]
    if whole:
        middles, far = np.median(blocks, axis=1).tolist(), (beyond.mean(axis=1) > 0.5).tolist()
        for middle, level, is_far in zip(middles, block_levels(blocks).tolist(), far, strict=True):
            held = min(held + 1, 2 * _HELD_BLOCKS) if is_far else max(held - 1, 0)
            if middle < levels.leap * limits[-1] and not (is_far and held <= _HELD_BLOCKS):
                recent = [*recent[1:], level]
            limits.append(limit())
    rest = tuple(scores[whole:].tolist()), tuple((outside[whole:] > 0).tolist())
    return Following(*rest, tuple(recent), held), np.repeat(limits, BLOCK)[
        len(state.scores) : len(scores)
    ]
