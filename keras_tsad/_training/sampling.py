"""A graph's outputs at the rows of a fit: what error models and thresholds are fitted to."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from keras_tsad._runtime.engine import OF_THE_COMBINER, Engine, Mode
from keras_tsad._series.incidents import incident_rows
from keras_tsad._series.rows import Rows
from keras_tsad._training.crops import evenly
from keras_tsad.errors import DivergedError

_BLOCK = 512
_LOGGED_ROWS = 1024
_MOST_SCORER_ROWS = 32_768
_ENOUGH_SCORER_VECTORS = 100_000


def diverged(name: str, evidence: str) -> DivergedError:
    return DivergedError(
        f"Training of {name} diverged: {evidence}. Lower the learning rate, or "
        "compile with an optimizer that clips gradients."
    )


@dataclass(frozen=True)
class Sampler:
    """Runs `engine` on `centered`, a version of `rows`. `name` is the detector's, for errors.

    `clock` is given if the graph needs the rows' stamps.
    """

    name: str
    engine: Engine
    rows: Rows
    centered: np.ndarray
    clock: np.ndarray | None = None

    def _sample(
        self, outputs: Sequence[str], held_out: bool, most: int
    ) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Row numbers, and the outputs at them."""
        reach = self.engine.reach(outputs[0])
        ends = self.rows.ends(reach, held_out=held_out and bool(self.rows.held_out.any()))
        if len(ends) > most:
            blocks = evenly(np.arange(math.ceil(len(ends) / _BLOCK)), most // _BLOCK)
            ends = ends[np.isin(np.arange(len(ends)) // _BLOCK, blocks)]
        for group in np.split(ends, np.flatnonzero(np.diff(ends) > _BLOCK) + 1):
            first, span = group[0], slice(group[0] - reach + 1, group[-1] + 1)
            clock = None if self.clock is None else self.clock[span]
            mode = Mode(timed=clock is not None, network_only=outputs[0] not in OF_THE_COMBINER)
            for chunks in self.engine.chunks(self.centered[span], outputs, clock, mode):
                if not all(np.isfinite(chunk).all() for chunk in chunks):
                    raise diverged(self.name, "its outputs are no longer finite")
                own = group[slice(*np.searchsorted(group, [first, first + len(chunks[0])]))]
                yield own, [chunk[own - first] for chunk in chunks]
                first += len(chunks[0])

    def gathered(self, outputs: Sequence[str], *, held_out: bool, most: int) -> list[np.ndarray]:
        """The numbers of about `most` training rows, or held-out ones, then outputs at them."""
        parts = [(rows, *chunks) for rows, chunks in self._sample(outputs, held_out, most)]
        return [np.concatenate(part) for part in zip(*parts, strict=True)]

    def signals(self, *, held_out: bool, most: int) -> list[np.ndarray]:
        """The numbers of such rows, their scores and their present evidence."""
        parts = [
            (rows, contributions.sum(axis=1), present)
            for rows, (contributions, present) in self._sample(
                ["contributions", "present"], held_out, most
            )
        ]
        return [np.concatenate(part) for part in zip(*parts, strict=True)]

    def training_errors(self, outputs: Sequence[str]) -> Iterator[list[np.ndarray]]:
        """Errors to fit Gaussians to. Overlapping windows repeat rows, so some may be skipped."""
        rows = min(int(np.sum(~self.rows.held_out)), _MOST_SCORER_ROWS)
        for _, chunks in self._sample(outputs, False, _MOST_SCORER_ROWS):
            step = max(rows * math.prod(chunks[0].shape[1:-1]) // _ENOUGH_SCORER_VECTORS, 1)
            yield [chunk[::step] for chunk in chunks]

    def usual_contributions(self, robust: bool) -> np.ndarray:
        """Each sensor's mean part of the score of held-out rows; if `robust`, without incidents."""
        _, parts = self.gathered(["contributions"], held_out=True, most=_MOST_SCORER_ROWS)
        parts = parts[~incident_rows(np.sqrt(parts.sum(axis=1)))] if robust else parts
        return parts.mean(axis=0, dtype=np.float64)

    def mean_scores(self) -> dict[str, float]:
        """The losses of a detector that has none."""
        parts = {"loss": False, **({"val_loss": True} if self.rows.held_out.any() else {})}
        return {
            name: float(self.signals(held_out=held_out, most=_LOGGED_ROWS)[1].mean())
            for name, held_out in parts.items()
        }
