"""What the threshold and the alarm rules learn from the rows of a fit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import keras
import numpy as np

from keras_tsad._alarming.norms import Levels, Norms
from keras_tsad._alarming.resting import NEVER, RestLimits
from keras_tsad._constants import tunable
from keras_tsad._series.incidents import habitual_peak
from keras_tsad._series.meters import only_rises
from keras_tsad._series.rounding import MOST_COARSENESS, UNKNOWN, Resolution
from keras_tsad._series.rows import Rows
from keras_tsad._warnings import warn
from keras_tsad.layers._common import Tensor, add_state, to_numpy

ThresholdRule: TypeAlias = Callable[[np.ndarray], float]
_NAMED_INCIDENTS = 3


@tunable
class Constants:
    # On the scale of `EvidenceScale`, nothing lower is an incident.
    least_incident: float = 3.0
    # An incident is named in a warning if it is this many thresholds high.
    named_height: float = 1.5
    # Limits that come from n rows are raised by this over sqrt(n): few rows understate extremes.
    margin_strength: float = 6
    # A sensor has a normal range only if it moves on more than this share of the rows.
    least_moving_share: float = 0.2
    # On the views' scale, the mean of all views stays below this on plain noise.
    noise_ceiling: float = 0.96
    # The threshold is this many habitual peaks high, since those vary widely,
    threshold_over_habit: float = 2.3
    # but at most this many times the highest, for peaks of one height, like a machine's starts.
    threshold_over_highest: float = 1.2


def small_sample_margin(rows: int, strength: float | None = None) -> float:
    return float(1 + (Constants.margin_strength if strength is None else strength) / rows**0.5)


def above_habit(scores: np.ndarray) -> float:
    """A level that the habitual peaks of normal rows stay below."""
    return min(
        Constants.threshold_over_habit * habitual_peak(scores),
        Constants.threshold_over_highest * float(scores.max()),
    )


def above_normal(scores: np.ndarray) -> float:
    """The threshold of a weighted sum: also beyond what noise reaches."""
    return max(Constants.noise_ceiling * small_sample_margin(len(scores)), above_habit(scores))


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
        if not (each := [own for own in each if self.scores[own].max() > Constants.named_height]):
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


@dataclass(frozen=True)
class NormalScores:
    """What new normal rows would give.

    Attributes:
        present: Their present evidence.
        sharp: Present evidence that shows a fault by itself.
        tail_ratio: That of the present evidence.
        incidents: The rows that were left out, with their scores.
        rescored: Gives `scores` anew, after a setting has changed.
    """

    scores: np.ndarray
    present: np.ndarray
    sharp: float
    tail_ratio: float
    incidents: Incidents
    rescored: Callable[[], np.ndarray] | None = None


class Validation(ABC):
    """A way to score a pipeline's training rows as if they were new."""

    def set_threshold(self, threshold: float) -> None:  # noqa: B027
        """Told of the one that its normal scores have led to."""

    @abstractmethod
    def adapt(self) -> None:
        """Fit the error models and the scales to the networks as they are now."""

    @abstractmethod
    def normal_scores(self) -> NormalScores: ...

    @abstractmethod
    def mean_scores(self) -> dict[str, float]:
        """The losses of a detector that has none."""


def _ranges(values: np.ndarray) -> np.ndarray:
    """Each sensor's third lowest and third highest value; none if it seldom moves."""
    rank = min(2, len(values) // 50)
    ranges = np.partition(values, [rank, -1 - rank], axis=0)[[rank, -1 - rank]]
    return np.where(
        np.mean(np.diff(values, axis=0) != 0, axis=0) > Constants.least_moving_share,
        ranges,
        ranges[0],
    )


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
        self, rows: Rows, mean: np.ndarray, *, unbounded: np.ndarray, inputs: tuple[int, ...] = ()
    ) -> None:
        """`inputs` may rest. Those and `unbounded` sensors have no range."""
        watched = ~np.isin(np.arange(rows.sensors), inputs)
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
