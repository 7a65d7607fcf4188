"""What the threshold and the alarm rules learn from the rows of a fit."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import keras
import numpy as np

from keras_tsad._alarming.norms import Levels, Norms
from keras_tsad._alarming.resting import NEVER, RestLimits
from keras_tsad._series.incidents import incident_rows, unrest
from keras_tsad._series.meters import only_rises
from keras_tsad._series.rounding import MOST_COARSENESS, UNKNOWN, Resolution
from keras_tsad._series.rows import Rows
from keras_tsad._warnings import warn
from keras_tsad.layers._common import Tensor, add_state, to_numpy

MOST_HELD_OUT_ROWS = 200_000
MOST_TRAINING_ROWS = 16_384
# Beyond this, the training rows were learned by heart, and their scores say nothing of new ones.
_MOST_GAP = 2.0
# On the scale of `EvidenceScale`, nothing lower is an incident.
LEAST_INCIDENT = 3.0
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
            "an alarm. If they are normal, `model.threshold = model.score(x).max()` silences them, "
            "and with them every smaller fault."
        )


class SignalSource(Protocol):
    """Gives row numbers, their scores and their present evidence, as a `Sampler` does."""

    @property
    def rows(self) -> Rows: ...
    def signals(self, *, held_out: bool, most: int) -> list[np.ndarray]: ...


class NormalSignals:
    """The `scores` and the `present` evidence that new normal rows would have.

    Attributes:
        incidents: The rows that were left out.
        unrest: That of the present evidence, with them.
    """

    def __init__(self, source: SignalSource, safeguards: bool, power: int) -> None:
        """Scores grow with this `power` of a deviation."""
        self._source, self._power = source, power
        self._with_learned = safeguards and bool(source.rows.held_out.any())
        rows, scores, present = self._gather(may_drop=True)
        least = LEAST_INCIDENT if power == 1 else 0.0
        self._odd = incident_rows(scores ** (1 / power), least) & safeguards
        self.scores, self.present = scores[~self._odd], present[~self._odd]
        self.unrest = unrest(present)
        self.incidents = Incidents(rows[self._odd], scores[self._odd])

    def _as_if_new(self, learned: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, float]:
        """Rows that were learned from score lower than new ones. Also says how many times."""
        if self._power == 1:
            # On that scale 0 is the median, so only differences mean anything.
            lift = max(np.median(new) - np.median(learned), 0)
            return learned + lift, float(1 + lift) ** 2
        factor = max(np.median(new) / (np.median(learned) + 1e-20), 1)
        return learned * factor, float(factor)

    def _gather(self, may_drop: bool) -> list[np.ndarray]:
        parts = [self._source.signals(held_out=True, most=MOST_HELD_OUT_ROWS)]
        if self._with_learned:
            learned = self._source.signals(held_out=False, most=MOST_TRAINING_ROWS)
            (scores, present), gaps = zip(
                *(self._as_if_new(learned[n], parts[0][n]) for n in (1, 2)), strict=True
            )
            self._with_learned = not may_drop or max(gaps) < _MOST_GAP
            if self._with_learned:
                parts.append([learned[0], scores, present])
        joined = list(map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(joined[0], kind="stable")
        return [values[order] for values in joined]

    def rescored(self) -> np.ndarray:
        """The scores of the same rows, after a setting has changed."""
        return self._gather(may_drop=False)[1][~self._odd]


def _ranges(values: np.ndarray) -> np.ndarray:
    """Each sensor's third lowest and third highest value; none if it seldom moves."""
    rank = min(2, len(values) // 50)
    ranges = np.partition(values, [rank, -1 - rank], axis=0)[[rank, -1 - rank]]
    return np.where(np.mean(np.diff(values, axis=0) != 0, axis=0) > 0.2, ranges, ranges[0])


class NormWeights:
    """`Norms`, and the rates of meters, kept as weights of a model."""

    def __init__(self, model: keras.Model, sensors: int) -> None:
        self._levels = add_state(model, "norms", (len(Levels._fields),))
        self._sensors = add_state(model, "sensor_norms", (7, sensors), NEVER)
        self._resolution = add_state(model, "resolution", (4 + MOST_COARSENESS, sensors), UNKNOWN)
        self._meter_rates = add_state(model, "meter_rates", (sensors,))

    def set_levels(self, levels: Levels) -> None:
        self._levels.assign(np.array(levels, np.float32))

    def learn_sensors(
        self, rows: Rows, mean: np.ndarray, watched: np.ndarray, unbounded: np.ndarray
    ) -> None:
        """Sensors that are not `watched` may rest. Those and `unbounded` ones have no range."""
        values, bounded = rows.values[: rows.given], watched & ~unbounded
        ranges = _ranges(rows.values) - mean
        rests = RestLimits.learn(values, watched & (not rows.windows), rows.cadence, rows.absences)
        self._sensors.assign(
            np.vstack([ranges * bounded, rests.steps, rests.limits, rests.cadence])
        )
        found = Resolution.learn(values, bounded)
        self._resolution.assign(
            np.vstack(
                [found.unit, found.change, found.low - mean, found.high - mean, found.longest]
            )
        )

    def learn_meters(self, rows: Rows, detrended: np.ndarray) -> None:
        """Among the `detrended` sensors, whose level no score depends on."""
        rates, values = np.zeros(rows.sensors), rows.values[rows.longest]
        for sensor in np.flatnonzero(detrended):
            rates[sensor] = (
                only_rises(values[:, sensor]) * np.diff(values[:, sensor]).clip(0).mean()
            )
        self._meter_rates.assign(rates)

    def meters(self) -> dict[int, float]:
        rates = to_numpy(self._meter_rates)
        return {int(sensor): float(rates[sensor]) for sensor in np.flatnonzero(rates)}

    def relative(self, present: Tensor) -> Tensor:
        """Present evidence as a share of what is sharp."""
        return present / (self._levels[2] + 1e-12)

    def read(self, mean: np.ndarray) -> Norms:
        ranges, steps, limits, (cadence,) = np.split(to_numpy(self._sensors), [2, 4, 6])
        unit, change, low, high, *longest = to_numpy(self._resolution).astype(float)
        return Norms(
            Levels(*to_numpy(self._levels).tolist()),
            ranges + mean,
            RestLimits(steps, limits, cadence),
            Resolution(unit, change, low + mean, high + mean, np.array(longest)),
        )
