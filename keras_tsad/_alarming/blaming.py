"""Saying which sensors the high scores are about."""

from __future__ import annotations

import numpy as np

from keras_tsad._alarming.columns import Flagged
from keras_tsad._alarming.faults import Part
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad._alarming.signals import Signals
from keras_tsad._alarming.spillover import Spillover, is_strong, spillover

# A reading that departs this far, about four Gaussian deviations, shows a fault by itself.
_EVIDENT_DEPARTURE = 0.75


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
