"""Telling a sensor's own fault from what spills into its score from another's.

Scorers judge sensors together, so a fault in one raises the scores of those that are tied to it,
about in proportion. A fault of their own shows as a rise beyond that proportion.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from keras_tsad._alarms.columns import Flagged
from keras_tsad._alarms.faults import Part
from keras_tsad._alarms.policy import AlarmPolicy
from keras_tsad._alarms.signals import STRONG_SHARE, Signals, is_strong

# A sensor has a fault of its own at this many times the score that spillover explains.
_MARGIN = 2
# Proportions are forgotten after this many rows below the threshold,
_FORGOTTEN_AFTER = 16
# and count as known after this many above it.
_KNOWN_AFTER = 16

# A reading that departs this far, about four Gaussian deviations, shows a fault by itself.
_EVIDENT_DEPARTURE = 0.75


@dataclass(frozen=True)
class Spillover:
    """What is remembered of the present stretch of high scores.

    Attributes:
        sums: Of each sensor's scores, over its `rows` high rows.
        last: The number of the last of those.
    """

    sums: np.ndarray = field(default_factory=lambda: np.zeros(1))
    rows: int = 0
    last: int = 0


def _highest_other(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values, axis=1)
    second, first = ordered[:, -2:-1], ordered[:, -1:]
    return np.where(values == first, second, first)


def spillover(
    state: Spillover, scores: np.ndarray, numbers: np.ndarray
) -> tuple[Spillover, np.ndarray, np.ndarray]:
    """From the `(rows, sensors)` scores of the high rows that have these numbers.

    Also gives the score that each sensor must pass to have a fault of its own, and its mean score
    so far, which is 0 until that is known.
    """
    places = np.arange(len(scores))
    fresh = np.diff(numbers, prepend=state.last) > _FORGOTTEN_AFTER
    starts = np.maximum.accumulate(np.where(fresh, places, -1))
    totals = np.cumsum(np.vstack([state.sums + 0 * scores[:1], scores]), axis=0, dtype=float)
    sums = totals[:-1] - np.where(starts[:, None] < 0, 0, totals[starts])
    rows = np.where(starts < 0, state.rows + places, places - starts)[:, None]
    means, highest = sums / np.maximum(rows, 1), _highest_other(scores)
    growth = np.maximum(highest / (_highest_other(means) + 1e-20), 1)
    bars = np.where(rows > 0, _MARGIN * means * growth, STRONG_SHARE * highest)
    after = Spillover(sums[-1] + scores[-1], int(rows[-1, 0]) + 1, int(numbers[-1]))
    return after, bars, means * (rows >= _KNOWN_AFTER)


def parts_by_scores(
    state: Spillover, found: Flagged, signals: Signals, policy: AlarmPolicy, first: int
) -> tuple[Spillover, np.ndarray, np.ndarray]:
    """Each sensor's `Part` in each row, and whether it only grows worse in step with another."""
    parts, in_step = np.zeros(signals.missing.shape, np.int8), np.zeros_like(signals.missing)
    flagged = found.flags[:, 0]
    # A rule that holds back the alarm of all sensors together still lets each raise its own.
    rows = np.flatnonzero(flagged | (signals.scores > policy.threshold))
    if found.flags.shape[1] > 1 and len(rows):
        scores, odd = signals.sensor_scores[rows], found.flags[rows, 1:]
        state, bars, means = spillover(state, scores, first + rows)
        departs = signals.departures[rows] > _EVIDENT_DEPARTURE
        evident, strong = departs | (signals.sharpness[rows] >= 1), is_strong(scores)
        # Before the proportions are known, an excused sensor must not outshine one with a fault.
        excused = found.excused[rows, None]
        beyond = (scores > bars) | (excused & ~means.any(axis=1, keepdims=True))
        # What spills from a frozen reading comes and goes, out of step with its source.
        frozen = signals.rested[rows].any(axis=1, keepdims=True)
        # Nor is it known what spills from a second fault, so a sensor must have gained the most.
        gains = scores - means
        credible = is_strong(gains) & (gains > policy.threshold) & ~(frozen | excused)
        # Once the fault of all sensors together is over, a high score alone shows nothing.
        blamed = strong & ~frozen & (flagged[rows, None] | excused)
        kinds = beyond & (evident | credible), evident & strong, evident | blamed
        parts[rows] = np.where(odd, np.select(kinds, [Part.NEW, Part.AT_FAULT, Part.ODD]), 0)
        in_step[rows] = odd & ~beyond
    worst = flagged, signals.sensor_scores[flagged].argmax(axis=1)
    parts[worst] = np.maximum(parts[worst], Part.GUESSED)
    return state, parts, in_step
