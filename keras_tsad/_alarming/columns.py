"""Applying the alarm rules to columns of scores.

The first is the score of all sensors together. With `by_sensor`, and more than one sensor, each
sensor's own score follows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from keras_tsad._alarming import limits, release
from keras_tsad._alarming.following import Following, follow
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad._alarming.signals import Signals
from keras_tsad._alarming.spillover import is_strong
from keras_tsad._constants import tunable
from keras_tsad.metrics._inputs import stretches


@tunable
class Constants:
    # When some sensors are restless, the others are a little too. So a sensor's limit rises with
    # that of all together, up to this many times what its own scores ask for.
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


class Flagged(NamedTuple):
    """`(rows, columns)` of what the rules find.

    Attributes:
        high: Whether the row is flagged, or would be but for a lasting change or an excuse.
        excused: Whether the score is no evidence.
        limits: The threshold, as far as the rules have raised it.
    """

    flags: np.ndarray
    high: np.ndarray
    idle: np.ndarray
    excused: np.ndarray
    limits: np.ndarray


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
        # What a check beside the views has raised is no ordinary score, however briefly.
        own, outside = scores * ~table.beyond_limits, table.outside | ongoing
        following, lasting = follow(state.following, own, outside, policy)
        shared = np.minimum(lasting[:, :1], lasting * Constants.shared_rise**levels.power)
        lasting = np.maximum(lasting, shared)
        if policy.whole_events:
            # While the score stays above the threshold, its limit is that of the first such row.
            rows = _latest(np.roll(scores, 1, axis=0) <= policy.threshold, 0)
            lasting = np.minimum(lasting, np.take_along_axis(lasting, rows, axis=0))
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
            if policy.whole_events:
                over[:, column] &= ~release.lulls(
                    scores[:, column], over[:, column], policy.threshold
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


def flag_columns(
    state: Columns, signals: Signals, renewed: np.ndarray, policy: AlarmPolicy, hindsight: bool
) -> tuple[Columns, Flagged]:
    """`renewed` is that of `limits`, for each sensor."""
    table = _table(signals, policy, hindsight)
    count = table.scores.shape[1]
    state = state if len(state.on) == count else Columns.new(count)
    renewed = np.column_stack([renewed.any(axis=1), renewed])[:, :count]
    state, lasting, passing = _limits(state, table, renewed, policy, hindsight)
    excused = _excused(signals, policy, count)
    limit = np.where(table.idle, -1, np.where(excused, np.inf, np.maximum(lasting, passing)))
    state, flags = _flags(state, table.scores, limit, policy)
    raised = np.where(np.isinf(passing), lasting, np.maximum(lasting, passing))
    return state, Flagged(flags, flags | (table.scores > passing), table.idle, excused, raised)
