"""Scoring a run block by block. Batch scoring and streams both go through here."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from keras_tsad._runtime.fitted import Fitted
from keras_tsad._series.missing import fill_forward
from keras_tsad._series.runs import Run


@dataclass(frozen=True)
class Scored:
    """The scores of a run, with the rows that the next one needs as its history."""

    scores: np.ndarray
    contributions: np.ndarray
    recent: np.ndarray
    filled: int


def remember(model: Fitted, history: Run) -> tuple[np.ndarray, int]:
    """The last rows of `history`, ready to precede a run, and how many values were filled."""
    recent, filled = np.empty((0, history.sensors)), 0
    for block in history.blocks():
        filled += fill_forward(block, recent[-1] if len(recent) else model.mean)
        recent = np.concatenate([recent, block])[-model.context :]
    return recent, filled


def score_run(
    model: Fitted, run: Run, recent: np.ndarray, *, explain: bool, batch_size: int | None = None
) -> Scored:
    """Score the rows that follow `recent`. Contributions are kept only to `explain`."""
    context = model.context
    scores = np.zeros(len(run), np.float32)
    contributions = np.zeros((len(run) if explain else 0, run.sensors), np.float32)
    stop = filled = 0
    for block in run.blocks():
        if np.isnan(block).any():
            filled += fill_forward(block, recent[-1] if len(recent) else model.mean)
        values = np.concatenate([recent[max(len(recent) - context + 1, 0) :], block])
        stop += len(block)
        if len(values) >= context:
            shares = model.measure(values, "contributions", batch_size)
            scores[stop - len(shares) : stop] = shares.sum(axis=1)
            if explain:
                contributions[stop - len(shares) : stop] = shares
        recent = values[-context:].copy()
    return Scored(scores, contributions, recent, filled)
