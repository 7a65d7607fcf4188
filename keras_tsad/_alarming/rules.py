"""Applying alarm rules to scores that arrive in pieces.

The rules work on columns. The first is the score of all sensors together. With `by_sensor`, and
more than one sensor, each sensor's own score follows.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from keras_tsad._alarming import limits, release
from keras_tsad._alarming.events import Event
from keras_tsad._alarming.faults import Faults, FaultTracker, HighRows
from keras_tsad._alarming.following import Following, follow
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad._alarming.signals import Signals
from keras_tsad._alarming.spillover import Spillover, is_strong, spillover
from keras_tsad._constants import tunable
from keras_tsad.metrics._inputs import stretches


@tunable
class Constants:
    # A reading that departs this far, about four Gaussian deviations, shows a fault by itself.
    evident_departure: float = 0.75
    # When some sensors are restless, the others are a little too. Their limits rise by up to this.
    shared_rise: float = 2


@dataclass(frozen=True)
class Columns:
    """What the rules remember of each column, which is on the last axis.

    Attributes:
        streak: The consecutive rows above the limit, up to now.
        on: Whether the last row was flagged.
        scores: The recent scores that `accept_after` and `fade` look back on.
        present: The recent present evidence, for `release`.
        following: What `follow` remembers.
    """

    streak: np.ndarray
    on: np.ndarray
    scores: np.ndarray
    present: np.ndarray
    following: Following

    @classmethod
    def new(cls, count: int) -> Columns:
        zeros, nothing = np.zeros(count, int), np.empty((0, count))
        return cls(zeros, zeros > 0, nothing, nothing, Following.new(count))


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


class _Table(NamedTuple):
    """`(rows, columns)` of what `Signals` has. A sensor's `present` evidence is its sharpness."""

    scores: np.ndarray
    present: np.ndarray
    outside: np.ndarray
    idle: np.ndarray
    beyond_limits: np.ndarray


def _table(signals: Signals, policy: AlarmPolicy, hindsight: bool) -> _Table:
    by_sensor = policy.rules.by_sensor and signals.contributions.shape[1] > 1

    def columns(of_all: np.ndarray, each: np.ndarray) -> np.ndarray:
        return np.column_stack([of_all, each]) if by_sensor else of_all[:, None]

    rested = columns(signals.rested.max(axis=1), signals.rested) * policy.rules.idle
    idle = rested > 0
    for column in np.flatnonzero(idle.any(axis=0)) if hindsight else ():
        for start in stretches(idle[:, column])[0]:
            idle[max(start + 1 - rested[start, column], 0) : start, column] = True
    outside, beyond = (columns(x.max(axis=1), x) for x in (signals.outside, signals.beyond_limits))
    scores = columns(signals.scores, signals.sensor_scores)
    return _Table(scores, columns(signals.present, signals.sharpness), outside, idle, beyond)


def _latest(mask: np.ndarray, before: np.ndarray | int) -> np.ndarray:
    """For each row, the last position at which `mask` held; `before` if it has not yet."""
    return np.maximum.accumulate(np.where(mask, np.arange(len(mask))[:, None], before), axis=0)


def _limits(
    state: Columns, table: _Table, renewed: np.ndarray, policy: AlarmPolicy, hindsight: bool
) -> tuple[Columns, np.ndarray, np.ndarray]:
    """Two scores that each row must pass.

    The first is raised for a lasting change, which concerns only some sensors. The second is raised
    after a fault, and is infinite once the fault behind a score is over. `accept_after`
    holds nothing back that is `renewed`.
    """
    scores, rules, levels = table.scores, policy.rules, policy.levels
    lasting = passing = np.full(scores.shape, policy.threshold)
    ongoing, rise = table.idle | table.beyond_limits, np.ones(1)
    if rules.follow and levels.usual and policy.threshold:
        outside = table.outside | ongoing
        following, lasting = follow(state.following, scores, outside, policy.threshold, levels)
        shared = np.minimum(lasting[:, :1], policy.threshold * Constants.shared_rise**levels.power)
        lasting = np.maximum(lasting, shared)
        state, rise = replace(state, following=following), lasting[:, 0] / policy.threshold
    if kept := limits.remembered_scores(rules):
        recent = np.concatenate([state.scores, scores])
        lasting = np.maximum(lasting, limits.accepted(recent, rules)[-len(scores) :] * ~renewed)
        passing = np.maximum(passing, limits.faded(recent, rules)[-len(scores) :])
        state = replace(state, scores=recent[-kept:].copy())
    if rules.release and levels.sharp:
        unit = (levels.sharp - levels.calm) * rise ** (0.5 / levels.power)
        sharpness = table.present.astype(float)
        sharpness[:, 0] = np.maximum(sharpness[:, 0] - levels.calm, 0) / unit
        sharpness[ongoing] = release.sharpest()
        # Where no score is high, there is nothing to end.
        high = np.flatnonzero(np.any(scores > policy.threshold * (1 - rules.hysteresis), axis=0))
        over = np.zeros(scores.shape, bool)
        for column in high:
            over[:, column] = (
                release.beside_the_fault(sharpness[:, column], policy.context)
                if hindsight
                else release.released(
                    state.present[:, column], sharpness[:, column], policy.context
                )
            )
        state = replace(state, present=release.remembered(state.present, sharpness, policy.context))
        passing = np.where(over, np.inf, passing)
    return state, lasting, passing


def _flags(
    state: Columns, scores: np.ndarray, limit: np.ndarray, policy: AlarmPolicy
) -> tuple[Columns, np.ndarray]:
    rules = policy.rules
    if rules.min_duration == 1 and not rules.hysteresis:
        flags = scores > limit
        return replace(state, streak=flags[-1].astype(int), on=flags[-1]), flags
    streaks = np.arange(len(scores))[:, None] - _latest(scores <= limit, -1 - state.streak)
    triggered = _latest(streaks >= rules.min_duration, np.where(state.on, -1, -3))
    flags = triggered > _latest(scores <= limit * (1 - rules.hysteresis), -2)
    return replace(state, streak=streaks[-1], on=flags[-1]), flags


def _excused(signals: Signals, policy: AlarmPolicy, columns: int) -> np.ndarray:
    """Where a column's score is no evidence, since it rests on a filled or a negligible value.

    If a value stays missing, its sensor becomes idle.
    """
    each = signals.negligible | (signals.missing & policy.rules.idle)
    if not each.any():
        return np.zeros((len(each), columns), bool)
    of_all = each[np.arange(len(each)), signals.contributions.argmax(axis=1)]
    if columns == 1:
        return of_all[:, None]
    # Its spillover may be as high as its own score. The others are then judged one by one.
    of_all |= np.any(each & is_strong(signals.sensor_scores), axis=1)
    return np.column_stack([of_all, each])


def _high_rows(
    state: AlarmState, signals: Signals, policy: AlarmPolicy, hindsight: bool
) -> tuple[AlarmState, HighRows]:
    table = _table(signals, policy, hindsight)
    columns, count = state.columns, table.scores.shape[1]
    columns = columns if len(columns.on) == count else Columns.new(count)
    recent, renewed = limits.renewed(state.sharpness, signals.sharpness, policy.rules)
    renewed = np.column_stack([renewed.any(axis=1), renewed])[:, :count]
    columns, lasting, passing = _limits(columns, table, renewed, policy, hindsight)
    excused = _excused(signals, policy, count)
    limit = np.where(table.idle, -1, np.where(excused, np.inf, np.maximum(lasting, passing)))
    columns, flags = _flags(columns, table.scores, limit, policy)
    state = replace(state, columns=columns, sharpness=recent)
    # Where only a lasting change or an excuse holds the alarm back, other sensors may raise one.
    places = np.flatnonzero(flags[:, 0] | ((table.scores[:, 0] > passing[:, 0]) & (count > 1)))
    flags = flags[places]
    if count == 1 or not len(places):
        parts = signals.contributions[places]
        never = np.zeros(parts.shape, bool)
        idle = (signals.rested[places] > 0) & policy.rules.idle
        return state, HighRows(
            places, flags[:, 0], never, idle, never, never, parts, 0 * parts, never
        )
    scores, odd, idle = signals.sensor_scores[places], flags[:, 1:], table.idle[places, 1:]
    after, bars, means = spillover(state.spillover, scores, state.rows + places)
    departs = signals.departures[places] > Constants.evident_departure
    evident = idle | departs | (signals.sharpness[places] >= 1)
    # Before the proportions are known, an excused sensor must not outshine one with a fault.
    beyond_spillover = (scores > bars) | (excused[places, :1] & ~means.any(axis=1, keepdims=True))
    # What spills from a frozen or a filled reading comes and goes, out of step with its source.
    frozen = (idle | signals.missing[places]).any(axis=1, keepdims=True)
    # Nor is it known what spills from a second fault, so a sensor must have gained about the most.
    credible = is_strong(scores - means) & ~(frozen | excused[places, :1])
    new = odd & (idle | (beyond_spillover & (evident | credible)))
    earlier = means > policy.threshold
    high = HighRows(places, flags[:, 0], odd, idle, new, evident, scores, bars, earlier)
    return replace(state, spillover=after), high


def raise_alarms(
    state: AlarmState,
    signals: Signals,
    labels: Sequence[Hashable],
    policy: AlarmPolicy,
    hindsight: bool = False,
) -> tuple[AlarmState, np.ndarray, list[Event]]:
    """The new state, the rows' flags, and every event that was open during these rows."""
    state, high = _high_rows(state, signals, policy, hindsight)
    faults, events = FaultTracker(state.faults, signals, high, labels, policy, state.rows).run()
    flags = np.zeros(len(signals.scores), bool)
    for event in events:
        flags[event.rows] = True
    state = replace(state, rows=state.rows + len(flags), on=bool(flags[-1]), faults=faults)
    return state, flags, events
