"""A graph's outputs at the rows of a fit: what error models and thresholds are fitted to."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from keras_tsad._runtime.engine import Engine
from keras_tsad._series.rows import Rows
from keras_tsad._training.crops import evenly
from keras_tsad.errors import DivergedError

_BLOCK = 512
_MOST_SCORER_ROWS = 32_768
_ENOUGH_SCORER_VECTORS = 100_000


def diverged(name: str, evidence: str) -> DivergedError:
    return DivergedError(
        f"Training of {name} diverged: {evidence}. Lower the learning rate, or "
        "compile with an optimizer that clips gradients."
    )


@dataclass(frozen=True)
class Sampler:
    """Runs `engine` on `centered`, a version of `rows`. `name` is the detector's, for errors."""

    name: str
    engine: Engine
    rows: Rows
    centered: np.ndarray

    def outputs(self, output: str, *, held_out: bool, most: int) -> Iterator[np.ndarray]:
        """An output at about `most` training rows, or held-out ones if there are any."""
        reach = self.engine.reach(output)
        ends = self.rows.ends(reach, held_out=held_out and bool(self.rows.held_out.any()))
        if len(ends) > most:
            blocks = evenly(np.arange(math.ceil(len(ends) / _BLOCK)), most // _BLOCK)
            ends = ends[np.isin(np.arange(len(ends)) // _BLOCK, blocks)]
        for group in np.split(ends, np.flatnonzero(np.diff(ends) > _BLOCK) + 1):
            wanted = np.zeros(group[-1] - group[0] + 1, bool)
            wanted[group - group[0]] = True
            span = self.centered[group[0] - reach + 1 : group[-1] + 1]
            for chunk in self.engine.chunks(span, output):
                if not np.isfinite(chunk).all():
                    raise diverged(self.name, "its outputs are no longer finite")
                yield chunk[wanted[: len(chunk)]]
                wanted = wanted[len(chunk) :]

    def training_errors(self, output: str) -> Iterator[np.ndarray]:
        """Errors to fit a Gaussian to. Overlapping windows repeat rows, so some may be skipped."""
        rows = min(int(np.sum(~self.rows.held_out)), _MOST_SCORER_ROWS)
        for chunk in self.outputs(output, held_out=False, most=_MOST_SCORER_ROWS):
            per_row = math.prod(chunk.shape[1:-1])
            yield chunk[:: max(rows * per_row // _ENOUGH_SCORER_VECTORS, 1)]

    def usual_contributions(self) -> np.ndarray:
        """Each sensor's mean part of the score of held-out rows."""
        chunks = self.outputs("contributions", held_out=True, most=_MOST_SCORER_ROWS)
        return np.concatenate(list(chunks)).mean(axis=0, dtype=np.float64)

    def scores(self, *, held_out: bool, most: int) -> np.ndarray:
        chunks = self.outputs("contributions", held_out=held_out, most=most)
        return np.concatenate([chunk.sum(axis=1) for chunk in chunks])
