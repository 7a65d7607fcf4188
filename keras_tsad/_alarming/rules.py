"""Turning signals that arrive in pieces into flags and events."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from keras_tsad._alarming import limits
from keras_tsad._alarming.columns import Columns, flag_columns
from keras_tsad._alarming.events import Event
from keras_tsad._alarming.faults import Faults, FaultTracker
from keras_tsad._alarming.high_rows import high_rows
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad._alarming.signals import Signals
from keras_tsad._alarming.spillover import Spillover


@dataclass(frozen=True)
class AlarmState:
    """All that is remembered of earlier rows.

    Attributes:
        rows: Their number.
        on: Whether the last was flagged.
        sharpness: That of each sensor in the last rows, for `accept_after`.
    """

    rows: int = 0
    on: bool = False
    columns: Columns = field(default_factory=lambda: Columns.new(0))
    sharpness: np.ndarray = field(default_factory=lambda: np.empty(0))
    spillover: Spillover = field(default_factory=Spillover)
    faults: Faults = field(default_factory=Faults)


def raise_alarms(
    state: AlarmState,
    signals: Signals,
    labels: Sequence[Hashable],
    policy: AlarmPolicy,
    hindsight: bool = False,
) -> tuple[AlarmState, np.ndarray, list[Event]]:
    """The new state, the rows' flags, and every event that was open during these rows."""
    sharpness, renewed = limits.renewed(state.sharpness, signals.sharpness, policy.rules)
    columns, flagged = flag_columns(state.columns, signals, renewed, policy, hindsight)
    spillover, high = high_rows(state.spillover, flagged, signals, policy, state.rows)
    faults, events = FaultTracker(state.faults, signals, high, labels, policy, state.rows).run()
    flags = np.zeros(len(signals.scores), bool)
    for event in events:
        flags[event.rows] = True
    rows, on = state.rows + len(flags), bool(flags[-1])
    return AlarmState(rows, on, columns, sharpness, spillover, faults), flags, events


def limits_in_force(
    state: AlarmState, signals: Signals, policy: AlarmPolicy, hindsight: bool
) -> np.ndarray:
    """What each row's score had to pass in `raise_alarms`. It is not kept there, to save memory."""
    renewed = limits.renewed(state.sharpness, signals.sharpness, policy.rules)[1]
    return flag_columns(state.columns, signals, renewed, policy, hindsight)[1].limits[:, 0]
