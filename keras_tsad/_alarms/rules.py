"""Turning signals that arrive in pieces into flags and events.

Two paths lead to an alarm, and neither can veto the other: the scores, and each sensor's limits.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from keras_tsad._alarms.columns import Columns, flag_columns
from keras_tsad._alarms.events import Event
from keras_tsad._alarms.faults import Faults, FaultTracker, Part, Spillover, parts_by_scores
from keras_tsad._alarms.holding import Holding, hold
from keras_tsad._alarms.policy import AlarmPolicy
from keras_tsad._alarms.signals import Signals, is_strong
from keras_tsad._series.running import rows_since


@dataclass(frozen=True)
class AlarmState:
    """All that is remembered of earlier rows.

    Attributes:
        rows: Their number.
        on: Whether the last was flagged.
        lasted: For how many rows each sensor has been at fault.
    """

    rows: int = 0
    on: bool = False
    columns: Columns = field(default_factory=lambda: Columns.new(0))
    spillover: Spillover = field(default_factory=Spillover)
    holding: Holding | None = None
    lasted: np.ndarray = field(default_factory=lambda: np.zeros(1, int))
    faults: Faults = field(default_factory=Faults)


class Alarms(NamedTuple):
    """Those of some rows.

    Attributes:
        limits: What each row's score had to pass. It is 0 where any score would do.
        events: Every one that was open during the rows.
    """

    flags: np.ndarray
    limits: np.ndarray
    events: list[Event]


def _from_their_start(counts: np.ndarray, hindsight: bool) -> np.ndarray:
    """Where these counts of rows raise an alarm. In hindsight, the rows that they count do too."""
    if not hindsight:
        return counts > 0
    rows = np.arange(len(counts))[:, None]
    return np.minimum.accumulate((rows + 1 - counts)[::-1], axis=0)[::-1] <= rows


class _ByLimits(NamedTuple):
    """`(rows, sensors)` of what each sensor's own limits find.

    Attributes:
        flagged: Where a drift flags its row.
        held_drifts: Where it is a stationary sensor's, and so is all that the scores see.
    """

    faults: np.ndarray
    drifts: np.ndarray
    flagged: np.ndarray
    held_drifts: np.ndarray


def _by_limits(
    state: AlarmState, signals: Signals, policy: AlarmPolicy, hindsight: bool
) -> tuple[AlarmState, _ByLimits]:
    rules, limits = policy.rules, policy.limits
    if not rules.limits:
        return state, _ByLimits(*np.zeros((4, *signals.breached.shape), bool))
    breached = _from_their_start(signals.breached, hindsight)
    # A stationary sensor was at its nominal level, whatever the noise of its last reading.
    holding = state.holding or Holding.at(np.where(limits.stationary, 0, signals.preceding[0]))
    offsets = np.where(signals.missing | (signals.rested > 0), np.nan, signals.offsets)
    high = signals.sensor_scores > policy.threshold
    strong = high & is_strong(signals.sensor_scores)
    # Spillover must not turn a stationary sensor's slight offset into a drift.
    suspect = (breached | np.where(limits.stationary, strong, high)) & ~signals.drifted
    holding, stepped, held_drifts = hold(holding, offsets, suspect | np.isnan(offsets), limits)
    drifts = signals.drifted | held_drifts
    faults = (breached & ~drifts) | stepped
    # A cycle may take a shifted sensor past its limits every day, which is still the same change.
    lasted = rows_since(~(faults | drifts | strong), state.lasted)
    due = (rules.min_duration <= lasted) & (lasted <= (rules.accept_after or np.inf))
    found = _ByLimits(faults & due, drifts & due, breached | held_drifts, held_drifts)
    return replace(state, holding=holding, lasted=lasted[-1]), found


def _limits_met(limits: np.ndarray, scores: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """So that a flag always has a visible reason, and so has a high score without one."""
    any_score = np.minimum(np.nextafter(scores, -1), 0)
    return np.where(flags, np.where(scores > limits, limits, any_score), np.maximum(limits, scores))


def raise_alarms(
    state: AlarmState,
    signals: Signals,
    labels: Sequence[Hashable],
    policy: AlarmPolicy,
    hindsight: bool = False,
) -> tuple[AlarmState, Alarms]:
    state, own = _by_limits(state, signals, policy, hindsight)
    idle = _from_their_start(signals.rested, hindsight) & policy.rules.idle
    forced = own.faults | idle
    columns, found = flag_columns(state.columns, signals, forced, policy, hindsight)
    spillover, parts, in_step = parts_by_scores(state.spillover, found, signals, policy, state.rows)
    # Beside an idle sensor, the highest score may be its spillover.
    parts[own.held_drifts | ((parts == Part.GUESSED) & idle.any(axis=1, keepdims=True))] = 0
    parts[forced] = np.where(in_step[forced], Part.AT_FAULT, Part.NEW)
    tracker = FaultTracker(state.faults, signals, labels, policy, state.rows)
    faults, events = tracker.run(parts, own.drifts, forced)
    flags = np.zeros(len(parts), bool)
    for event in events:
        flags[event.rows] |= own.flagged[event.rows, event.blame.argmax()] if event.drift else True
    rows, on = state.rows + len(flags), bool(flags[-1])
    after = replace(state, rows=rows, on=on, columns=columns, spillover=spillover, faults=faults)
    return after, Alarms(flags, _limits_met(found.limits, signals.scores, flags), events)
