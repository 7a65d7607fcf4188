"""What the threshold and the alarm rules learn from the rows of a fit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from keras_tsad._messages import warn
from keras_tsad._series.incidents import habitual_peak
from keras_tsad._series.rows import Rows

ThresholdRule: TypeAlias = Callable[[np.ndarray], float]
# More would make the warning too long to read.
_NAMED_INCIDENTS = 3

# On the scale of `EvidenceScale`, nothing lower is an incident.
LEAST_INCIDENT = 3.0
# An incident is named in a warning if it is this many thresholds high.
_NAMED_HEIGHT = 1.5
# Limits that come from n rows are raised by this over sqrt(n): few rows understate extremes.
_MARGIN_STRENGTH = 6
# On the views' scale, the mean of all views stays below this on plain noise.
_NOISE_CEILING = 0.96
# The threshold is this many habitual peaks high, since those vary widely,
_THRESHOLD_OVER_HABIT = 2.3
# but at most this many times the highest, for peaks of one height, like a machine's starts.
_THRESHOLD_OVER_HIGHEST = 1.2


def small_sample_margin(rows: int, strength: float | None = None) -> float:
    return float(1 + (_MARGIN_STRENGTH if strength is None else strength) / rows**0.5)


def above_habit(scores: np.ndarray) -> float:
    """A level that the habitual peaks of normal rows stay below."""
    return min(
        _THRESHOLD_OVER_HABIT * habitual_peak(scores),
        _THRESHOLD_OVER_HIGHEST * float(scores.max()),
    )


def above_normal(scores: np.ndarray) -> float:
    """The threshold of a weighted sum: also beyond what noise reaches."""
    return max(_NOISE_CEILING * small_sample_margin(len(scores)), above_habit(scores))


@dataclass(frozen=True)
class Incidents:
    """The numbers of the rows that were left out, and their scores over the threshold."""

    rows: np.ndarray
    scores: np.ndarray

    def warn(self, of: Rows) -> None:
        """Say where the highest are."""
        if not len(self.rows):
            return
        apart = np.abs(np.diff(of.numbers[self.rows])) > 1
        each = np.split(np.arange(len(self.rows)), np.flatnonzero(apart) + 1)
        if not (each := [own for own in each if self.scores[own].max() > _NAMED_HEIGHT]):
            return
        places = []
        for own in sorted(each, key=lambda own: -self.scores[own].max())[:_NAMED_INCIDENTS]:
            # From where it becomes clear: an incident's edges are ordinary scores.
            high = own[self.scores[own] >= self.scores[own].max() / 2]
            first, last = map(of.label, self.rows[high[[0, -1]]])
            places.append(first if first == last else f"{first} to {last}")
        warn(
            f"The training rows seem to hold {len(each)} incident(s), the highest at "
            f"{'; '.join(places)}. They were left out of the threshold, so their like will raise "
            "an alarm. If they are harmless, `model.dismiss(x, start, end)` silences their like."
        )


@dataclass(frozen=True)
class NormalScores:
    """What new normal rows would give.

    Attributes:
        present: Their present evidence.
        sharp: Present evidence that shows a fault by itself.
        incidents: The rows that were left out, with their scores.
        rescored: Gives `scores` anew, after a setting has changed.
    """

    scores: np.ndarray
    present: np.ndarray
    sharp: float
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
