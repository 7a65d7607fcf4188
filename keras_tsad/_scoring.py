"""Scoring a run block by block. Batch scoring and streams both go through here."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from keras_tsad.data._missing import fill_forward
from keras_tsad.data._series import Names, Run
from keras_tsad.thresholds import AlarmRules


class Scorable(Protocol):
    """What is needed of a detector."""

    @property
    def alarm_rules(self) -> AlarmRules: ...
    @property
    def context(self) -> int: ...
    @property
    def _known(self) -> tuple[Names | None, int]: ...
    def _require_fitted(self) -> float: ...
    def _mean(self) -> np.ndarray: ...
    def _explain(self, values: np.ndarray, batch_size: int | None) -> np.ndarray: ...


@dataclass(frozen=True)
class Scored:
    """The scores of a run, with the rows that the next one needs as its history."""

    scores: np.ndarray
    contributions: np.ndarray
    recent: np.ndarray
    filled: int


def remember(model: Scorable, history: Run) -> tuple[np.ndarray, int]:
    """The last rows of `history`, ready to precede a run, and how many values were filled."""
    recent, filled = np.empty((0, history.sensors)), 0
    for block in history.blocks():
        filled += fill_forward(block, recent[-1] if len(recent) else model._mean())
        recent = np.concatenate([recent, block])[-model.context :]
    return recent, filled


def score_run(
    model: Scorable, run: Run, recent: np.ndarray, *, explain: bool, batch_size: int | None = None
) -> Scored:
    """Score the rows that follow `recent`. Contributions are kept only to `explain`."""
    context = model.context
    scores = np.zeros(len(run), np.float32)
    contributions = np.zeros((len(run) if explain else 0, run.sensors), np.float32)
    stop = filled = 0
    for block in run.blocks():
        if np.isnan(block).any():
            filled += fill_forward(block, recent[-1] if len(recent) else model._mean())
        values = np.concatenate([recent[max(len(recent) - context + 1, 0) :], block])
        stop += len(block)
        if len(values) >= context:
            shares = model._explain(values, batch_size)
            scores[stop - len(shares) : stop] = shares.sum(axis=1)
            if explain:
                contributions[stop - len(shares) : stop] = shares
        recent = values[-context:].copy()
    return Scored(scores, contributions, recent, filled)
