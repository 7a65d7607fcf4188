"""What the threshold and the alarm rules learn from the rows of a fit."""

from __future__ import annotations

from dataclasses import dataclass, field

import keras
import numpy as np

from keras_tsad._alarming.norms import Levels, Norms
from keras_tsad._alarming.resting import NEVER, RestLimits
from keras_tsad._series.incidents import incident_rows
from keras_tsad._series.rows import Rows
from keras_tsad._training.sampling import Sampler
from keras_tsad._warnings import warn
from keras_tsad.layers._common import Tensor, add_state, to_numpy

_MOST_HELD_OUT_ROWS = 200_000
_MOST_TRAINING_ROWS = 16_384
# Beyond this, the training rows were learned by heart, and their scores say nothing of new ones.
_MOST_GAP = 2.0
_NAMED_INCIDENTS = 3
_WORTH_A_WORD = 1.5


@dataclass(frozen=True)
class Incidents:
    """The numbers of the rows that were left out, and their scores over the threshold."""

    rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    scores: np.ndarray = field(default_factory=lambda: np.empty(0))

    def warn(self, of: Rows) -> None:
        """Say where the highest are."""
        if not len(self.rows):
            return
        each = np.split(np.arange(len(self.rows)), np.flatnonzero(np.diff(self.rows) > 1) + 1)
        if not (each := [own for own in each if self.scores[own].max() > _WORTH_A_WORD]):
            return
        places = []
        for own in sorted(each, key=lambda own: -self.scores[own].max())[:_NAMED_INCIDENTS]:
            # From where it becomes clear: an incident's edges are ordinary scores.
            high = own[self.scores[own] >= self.scores[own].max() / 2]
            first, last = of.labels(self.rows[high[[0, -1]]])
            places.append(f"{first}" if first == last else f"{first} to {last}")
        warn(
            f"The training rows seem to hold {len(each)} incident(s), the highest at "
            f"{'; '.join(places)}. They were left out of the threshold, so their like will raise "
            "an alarm. If they are normal, call `calibrate` on rows that hold them."
        )


def normal_signals(sampler: Sampler, safeguards: bool) -> tuple[np.ndarray, np.ndarray, Incidents]:
    """The scores and the present evidence that new normal rows would have."""
    parts = [sampler.signals(held_out=True, most=_MOST_HELD_OUT_ROWS)]
    if not safeguards:
        return parts[0][1], parts[0][2], Incidents()
    if sampler.rows.held_out.any():
        learned = sampler.signals(held_out=False, most=_MOST_TRAINING_ROWS)
        # Rows that were learned from score lower than new ones. The held-out ones say how much.
        gaps = [np.median(parts[0][n]) / (np.median(learned[n]) + 1e-20) for n in (1, 2)]
        if max(gaps) < _MOST_GAP:
            parts.append([learned[0], *(learned[n] * max(gaps[n - 1], 1) for n in (1, 2))])
    rows, scores, present = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(rows, kind="stable")
    rows, scores, present = rows[order], scores[order], present[order]
    odd = incident_rows(np.sqrt(scores))
    return scores[~odd], present[~odd], Incidents(rows[odd], scores[odd])


def _ranges(values: np.ndarray) -> np.ndarray:
    """Each sensor's third lowest and third highest value; none if it seldom moves."""
    rank = min(2, len(values) // 50)
    ranges = np.partition(values, [rank, -1 - rank], axis=0)[[rank, -1 - rank]]
    return np.where(np.mean(np.diff(values, axis=0) != 0, axis=0) > 0.2, ranges, ranges[0])


class NormWeights:
    """`Norms`, kept as two weights of a model."""

    def __init__(self, model: keras.Model, sensors: int) -> None:
        self._levels = add_state(model, "norms", (len(Levels._fields),))
        self._sensors = add_state(model, "sensor_norms", (7, sensors), NEVER)

    def set_levels(self, levels: Levels) -> None:
        self._levels.assign(np.array(levels, np.float32))

    def learn_sensors(
        self, rows: Rows, mean: np.ndarray, watched: np.ndarray, unbounded: np.ndarray
    ) -> None:
        """Sensors that are not `watched` may rest. Those and `unbounded` ones have no range."""
        values, bounded = rows.values[: rows.given], watched & ~unbounded
        ranges = _ranges(rows.values) - mean
        rests = RestLimits.learn(values, watched & (not rows.windows), rows.cadence)
        self._sensors.assign(
            np.vstack([ranges * bounded, rests.steps, rests.limits, rests.cadence])
        )

    def relative(self, present: Tensor) -> Tensor:
        """Present evidence as a share of what is sharp."""
        return present / (self._levels[2] + 1e-12)

    def read(self, mean: np.ndarray) -> Norms:
        ranges, steps, limits, (cadence,) = np.split(to_numpy(self._sensors), [2, 4, 6])
        return Norms(
            Levels(*to_numpy(self._levels).tolist()),
            ranges + mean,
            RestLimits(steps, limits, cadence),
        )
