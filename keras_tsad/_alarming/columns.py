"""Applying the alarm rules to columns of scores.

The first is the score of all sensors together. With `by_sensor`, and more than one sensor, each
sensor's own score follows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from keras_tsad._alarming import limits, release
from keras_tsad._alarming.delays import latched, rows_since
from keras_tsad._alarming.norms import BLOCK
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad._alarming.signals import Signals, is_strong

# A score that no limit follows.
_FAULTY = 1e30


@dataclass(frozen=True)
class Columns:
    """What the rules remember of each column, which is on the last axis.

    Attributes:
        streak: The consecutive rows above the limit, up to now.
        on: Whether the last row was flagged.
        scores: The recent scores that `accept_after` and `fade` look back on.
        present: The recent present evidence, for `release`.
        block, levels: For `follow`: the scores since the last whole block, and blocks' levels.
        sharpness: That of each sensor in the last rows, for `accept_after`.
    """

    streak: np.ndarray
    on: np.ndarray
    scores: np.ndarray
    present: np.ndarray
    block: np.ndarray
    levels: np.ndarray
    sharpness: np.ndarray

    @classmethod
    def new(cls, count: int) -> Columns:
        zeros, nothing = np.zeros(count, int), np.empty((0, count))
        return cls(zeros, zeros > 0, nothing, nothing, nothing, nothing, nothing)


class Flagged(NamedTuple):
    """What the rules find. `flags` is `(rows, columns)`; the others are of the first column.

    Attributes:
        excused: Whether the score is no evidence.
        limits: The threshold, as far as the rules have moved it.
    """

    flags: np.ndarray
    excused: np.ndarray
    limits: np.ndarray


def _columns(of_all: np.ndarray, each: np.ndarray, policy: AlarmPolicy) -> np.ndarray:
    by_sensor = policy.rules.by_sensor and each.shape[1] > 1
    return np.column_stack([of_all, each]) if by_sensor else of_all[:, None]


def _any(each: np.ndarray, policy: AlarmPolicy) -> np.ndarray:
    return _columns(each.max(axis=1), each, policy)


def _followed(
    state: Columns, scores: np.ndarray, signals: Signals, policy: AlarmPolicy, hindsight: bool
) -> tuple[Columns, np.ndarray]:
    """The threshold, as far as `follow` raises it: not for a stationary sensor, or a check."""
    if not (policy.rules.follow and policy.levels.usual and policy.threshold):
        return state, np.full(scores.shape, policy.threshold)
    known = np.vstack([state.block, scores])
    blocks, rest = np.split(known, [len(known) // BLOCK * BLOCK])
    levels, limit = limits.follow(state.levels, blocks, policy, hindsight)
    limit = limit[len(state.block) : len(known)]
    # At another step than that of training, no sensor is stationary.
    restless = ~policy.limits.stationary | (signals.step_ratios != 1)[:, None]
    restless = _any(restless, policy) & ~_any(signals.beyond_limits, policy)
    state = replace(state, block=rest.copy(), levels=levels)
    return state, np.where(restless, limit, policy.threshold)


def _excused(signals: Signals, policy: AlarmPolicy) -> np.ndarray:
    """Where a column's score is no evidence, since it rests on a filled or a negligible value.

    If a value stays missing, its sensor becomes idle.
    """
    each = signals.negligible | (signals.missing & policy.rules.idle)
    of_all = each[np.arange(len(each)), signals.contributions.argmax(axis=1)]
    if policy.rules.by_sensor:
        # Its spillover may be as high as its own score. The others are then judged one by one.
        of_all |= np.any(each & is_strong(signals.sensor_scores), axis=1)
    return _columns(of_all, each, policy)


def _sharpness(signals: Signals, limit: np.ndarray, policy: AlarmPolicy) -> np.ndarray:
    """What the newest rows show in each column: 0 if they are calm, and from 1 on a fault."""
    levels = policy.levels
    rise = np.maximum(limit / (policy.threshold + 1e-30), 1) ** (0.5 / levels.power)
    of_all = np.maximum(signals.present - levels.calm, 0) / ((levels.sharp - levels.calm) * rise)
    sharpness = _columns(of_all, signals.sharpness, policy)
    sharpness[_any(signals.beyond_limits, policy)] = release.SHARPEST
    return sharpness


def _released(
    state: Columns,
    scores: np.ndarray,
    limit: np.ndarray,
    signals: Signals,
    policy: AlarmPolicy,
    hindsight: bool,
) -> tuple[Columns, np.ndarray]:
    """Where `release` ends an alarm."""
    over, high = np.zeros(scores.shape, bool), scores > policy.threshold
    # A warm-up may miss a fault, so its quiet rows are no pause in one.
    if not (seen := high.any(axis=1) | ~signals.warming).any():
        return state, over
    # A sharp reading that raised no high score was no fault.
    sharpness = np.where(high, _sharpness(signals, limit[:, 0], policy), 0)
    known = np.vstack([state.present, sharpness[seen]])
    over[seen] = release.over(known, scores[seen], policy, hindsight)
    return replace(state, present=known[-(policy.context + release.CHATTER_ROWS) :].copy()), over


def flag_columns(
    state: Columns, signals: Signals, in_alarm: np.ndarray, policy: AlarmPolicy, hindsight: bool
) -> tuple[Columns, Flagged]:
    """`in_alarm` marks the `(rows, sensors)` that are so whatever their scores."""
    rules, scores = policy.rules, _columns(signals.scores, signals.sensor_scores, policy)
    state = state if len(state.on) == scores.shape[1] else Columns.new(scores.shape[1])
    learned = np.where(_any(in_alarm | signals.beyond_limits, policy), _FAULTY, scores)
    state, limit = _followed(state, learned, signals, policy, hindsight)
    silent = excused = _excused(signals, policy)
    if rules.release and policy.levels.sharp:
        state, over = _released(state, scores, limit, signals, policy, hindsight)
        silent = silent | over
    if kept := limits.remembered_scores(rules):
        recent = np.concatenate([state.scores, scores])
        remembered, renewed = limits.renewed(state.sharpness, signals.sharpness, rules)
        accepted = limits.accepted(recent, rules)[-len(scores) :]
        accepted[_any(renewed, policy)] = 0
        limit = np.max([limit, accepted, limits.faded(recent, rules)[-len(scores) :]], axis=0)
        state = replace(state, scores=recent[-kept:].copy(), sharpness=remembered)
    streaks = rows_since(silent | (scores <= limit), state.streak)
    holding = limit * (1 - rules.hysteresis)
    flags = latched(streaks >= rules.min_duration, silent | (scores <= holding), state.on)
    limit = np.where(flags & (streaks == 0), holding, limit)
    state = replace(state, streak=streaks[-1], on=flags[-1])
    return state, Flagged(flags, excused[:, 0], limit[:, 0])
