"""Finding the rows that may be flagged, and the sensors that have a fault of their own there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from keras_tsad._alarming.columns import Flagged
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad._alarming.signals import Signals
from keras_tsad._alarming.spillover import Spillover, is_strong, spillover
from keras_tsad._constants import tunable


@tunable
class Constants:
    # A reading that departs this far, about four Gaussian deviations, shows a fault by itself.
    evident_departure: float = 0.75


class HighRows(NamedTuple):
    """The rows that may be flagged. From `odd` on, all are `(rows, sensors)`.

    Attributes:
        places: Theirs among the rows of the `Signals`.
        flagged: Whether the rules flag the score of all sensors together.
        odd: Whether they flag a sensor's own score.
        idle: Whether that is for resting too long.
        new: Whether spillover cannot explain that.
        evident: Whether the sensor's own readings show a fault.
        bars: The score that spillover could explain.
        earlier: Whether the sensor was above the threshold well before the row.
    """

    places: np.ndarray
    flagged: np.ndarray
    odd: np.ndarray
    idle: np.ndarray
    new: np.ndarray
    evident: np.ndarray
    scores: np.ndarray
    bars: np.ndarray
    earlier: np.ndarray


def _of_all_together(places: np.ndarray, signals: Signals, policy: AlarmPolicy) -> HighRows:
    """Flagged rows in which no sensor is judged by itself."""
    parts, flagged = signals.contributions[places], np.ones(len(places), bool)
    never = np.zeros(parts.shape, bool)
    idle = (signals.rested[places] > 0) & policy.rules.idle
    return HighRows(places, flagged, never, idle, never, never, parts, 0 * parts, never)


def high_rows(
    state: Spillover, found: Flagged, signals: Signals, policy: AlarmPolicy, first: int
) -> tuple[Spillover, HighRows]:
    """Among some rows, of which the first has the number `first`."""
    # Where only a lasting change or an excuse holds the alarm back, other sensors may raise one.
    places = np.flatnonzero(found.high[:, 0])
    if found.flags.shape[1] == 1 or not len(places):
        return state, _of_all_together(np.flatnonzero(found.flags[:, 0]), signals, policy)
    scores, flags = signals.sensor_scores[places], found.flags[places]
    odd, idle, excused = flags[:, 1:], found.idle[places, 1:], found.excused[places, :1]
    state, bars, means = spillover(state, scores, first + places)
    departs = signals.departures[places] > Constants.evident_departure
    evident = idle | departs | (signals.sharpness[places] >= 1)
    # Before the proportions are known, an excused sensor must not outshine one with a fault.
    beyond_spillover = (scores > bars) | (excused & ~means.any(axis=1, keepdims=True))
    # What spills from a frozen or a filled reading comes and goes, out of step with its source.
    frozen = (idle | signals.missing[places]).any(axis=1, keepdims=True)
    # Nor is it known what spills from a second fault, so a sensor must have gained about the most.
    credible = is_strong(scores - means) & ~(frozen | excused)
    new = odd & (idle | (beyond_spillover & (evident | credible)))
    earlier = means > policy.threshold
    return state, HighRows(places, flags[:, 0], odd, idle, new, evident, scores, bars, earlier)
