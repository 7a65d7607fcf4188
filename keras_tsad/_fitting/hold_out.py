"""Normal scores from a graph that is run on held-out rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import keras
import numpy as np

from keras_tsad._alarms.policy import sharp_level
from keras_tsad._fitting import calibration
from keras_tsad._fitting.calibration import Incidents, NormalScores, Validation
from keras_tsad._fitting.crops import evenly
from keras_tsad._scoring.engine import Engine
from keras_tsad._series.incidents import incident_rows
from keras_tsad._series.rows import Rows
from keras_tsad.errors import DivergedError
from keras_tsad.layers._common import to_numpy
from keras_tsad.layers._mode import OF_THE_COMBINER, Mode
from keras_tsad.layers._weighted_sum import WeightedSum

# Rows are sampled in blocks of this many, since each block must first compute its context.
_BLOCK = 512
# Enough for a loss that is only shown.
_LOGGED_ROWS = 1024
# A Gaussian is fitted to the errors of at most this many rows,
_MOST_SCORER_ROWS = 32_768
# and where windows overlap, to about this many of their vectors.
_ENOUGH_SCORER_VECTORS = 100_000

# These bound time and memory: the held-out and the learned rows that are scored,
_MOST_ROWS = {True: 200_000, False: 16_384}
# and the errors that are kept, of every view and sensor,
_MOST_CELLS = 1 << 24
# though never those of fewer rows than this.
_FEWEST_ROWS = 4096

# If new rows score this many times higher than learned ones, those say nothing of new rows.
_MOST_GAP = 2.0


def diverged(model: keras.Model, evidence: str) -> DivergedError:
    return DivergedError(
        f"Training of {type(model).__name__} diverged: {evidence}. Lower the learning rate, or "
        "compile with an optimizer that clips gradients."
    )


@dataclass(frozen=True)
class Sampler:
    """Runs `engine` on `centered`, a version of `rows`.

    `clock` is given if the graph needs the rows' stamps.
    """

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
                    raise diverged(self.engine.model, "its outputs are no longer finite")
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


@dataclass
class HoldOut(Validation):
    """Held-out rows count. With `safeguards` so do the learned ones, raised to their level.

    Attributes:
        sampler: Of the rows with their spikes: what often happens must not raise alarms.
        learned: Of the rows as they were learned from.
        adapt_errors: Fits what follows from the network, up to the combiner.
        safeguards: Also leave out the incidents.
        scaled: The combiner, if it has scales to set.
        sharp_margin: How far present evidence must exceed the normal to end an alarm later.
    """

    sampler: Sampler
    learned: Sampler
    adapt_errors: Callable[[], object]
    safeguards: bool
    scaled: WeightedSum | None = None
    sharp_margin: float = 1.0

    def adapt(self) -> None:
        self.adapt_errors()
        if self.scaled is not None:
            self._adapt_scales(self.scaled)

    def _adapt_scales(self, combiner: WeightedSum) -> None:
        """In one pass of the network, which also gives each view's evidence for `_signals`."""
        rows, scales, present_scale = self.sampler.rows, combiner.scales, combiner.present_scale
        assert present_scale is not None
        most = max(_MOST_CELLS // (len(scales) * rows.sensors), _FEWEST_ROWS)
        parts = {
            held_out: self.sampler.gathered(
                ["energies", "newest"], held_out=held_out, most=min(most, _MOST_ROWS[held_out])
            )
            for held_out in ([False, True] if rows.held_out.any() else [True])
        }
        _, energies, newest = map(np.concatenate, zip(*parts.values(), strict=True))
        for scale, own in zip(
            [*scales, present_scale], [*energies.swapaxes(0, 1), newest], strict=True
        ):
            scale.adapt(own, ~incident_rows(np.sqrt(own.sum(axis=1))) if self.safeguards else None)
        self._views = {}
        for held_out, (numbers, energies, newest) in parts.items():
            evidence = [scale.evidence(energies[:, n], np) for n, scale in enumerate(scales)]
            peaks = [
                scales[n].evidence(energies[:, n], np, breadth=0)
                for n, term in enumerate(combiner.formula.terms)
                if term.present
            ]
            present = np.max([*peaks, present_scale.evidence(newest, np)], axis=0)
            self._views[held_out] = numbers, np.array(evidence), present

    def _signals(self, *, held_out: bool) -> list[np.ndarray]:
        """Row numbers, their scores and their present evidence."""
        if self.scaled is None:
            return self.sampler.signals(held_out=held_out, most=_MOST_ROWS[held_out])
        numbers, evidence, present = self._views[held_out]
        weights = [t.weight * to_numpy(t.scorer.mix()[t.source]) for t in self.scaled.formula.terms]
        return [numbers, np.array(weights, np.float32) @ evidence, present]

    def _as_if_new(self, learned: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, float]:
        """Rows that were learned from score lower than new ones. Also says how many times."""
        if self.sampler.engine.power == 1:
            # On that scale 0 is the median, so only differences mean anything.
            lift = max(np.median(new) - np.median(learned), 0)
            return learned + lift, float(1 + lift) ** 2
        factor = max(np.median(new) / (np.median(learned) + 1e-20), 1)
        return learned * factor, float(factor)

    def _gather(self, most_gap: float) -> tuple[list[np.ndarray], bool]:
        """The signals in order of time, and whether learned rows are among them."""
        parts = [new := self._signals(held_out=True)]
        if most_gap and self.safeguards and self.sampler.rows.held_out.any():
            numbers, *learned = self._signals(held_out=False)
            raised, gaps = zip(*map(self._as_if_new, learned, new[1:]), strict=True)
            if max(gaps) < most_gap:
                parts.append([numbers, *raised])
        joined = list(map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(joined[0], kind="stable")
        return [values[order] for values in joined], len(parts) > 1

    def normal_scores(self) -> NormalScores:
        (numbers, scores, present), with_learned = self._gather(_MOST_GAP)
        least = calibration.LEAST_INCIDENT if self.sampler.engine.power == 1 else 0.0
        odd = (
            incident_rows(scores ** (1 / self.sampler.engine.power), least=least) & self.safeguards
        )
        return NormalScores(
            scores=scores[~odd],
            present=present[~odd],
            sharp=self.sharp_margin * sharp_level(present[~odd]),
            incidents=Incidents(numbers[odd], scores[odd]),
            rescored=lambda: self._gather(np.inf if with_learned else 0)[0][1][~odd],
        )

    def mean_scores(self) -> dict[str, float]:
        return self.learned.mean_scores()
