"""Applying alarm rules to scores that arrive in pieces."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from keras_tsad._alarming import limits, release
from keras_tsad._alarming.following import Following, follow
from keras_tsad._alarming.norms import Levels
from keras_tsad._alarming.signals import Signals
from keras_tsad.metrics._inputs import stretches
from keras_tsad.thresholds import AlarmRules


def _nothing() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True)
class AlarmPolicy:
    """All that turns signals into flags. `context` is the rows that a score remembers."""

    threshold: float
    rules: AlarmRules
    levels: Levels
    context: int


@dataclass(frozen=True)
class Event:
    """One alarm. `start`, `end` and `peak` are index labels; `blame` sums each sensor's share."""

    start: Hashable
    end: Hashable
    peak: Hashable
    peak_score: float
    blame: np.ndarray

    def joined(self, later: Event) -> Event:
        higher = later if later.peak_score > self.peak_score else self
        return replace(higher, start=self.start, end=later.end, blame=self.blame + later.blame)


@dataclass(frozen=True)
class AlarmState:
    """All that the rules remember of earlier rows.

    Attributes:
        streak: The consecutive rows above the threshold, up to now.
        on: Whether the last row was flagged.
        quiet: The rows since the last flag.
        event: The last event, while it can still grow.
        scores: The recent scores that `accept_after` and `fade` look back on.
        present: The recent present evidence, for `release`.
        following: What `follow` remembers.
    """

    streak: int = 0
    on: bool = False
    quiet: int = 0
    event: Event | None = None
    scores: np.ndarray = field(default_factory=_nothing)
    present: np.ndarray = field(default_factory=_nothing)
    following: Following = field(default_factory=Following)


def _latest(mask: np.ndarray, before: int) -> np.ndarray:
    """For each row, the last position at which `mask` held; `before` if it has not yet."""
    return np.maximum.accumulate(np.where(mask, np.arange(len(mask)), before))


def _limits(
    state: AlarmState, signals: Signals, idle: np.ndarray, policy: AlarmPolicy, hindsight: bool
) -> tuple[AlarmState, np.ndarray]:
    """The score that each row must pass; infinite once the fault behind a score is over."""
    scores, rules, levels = signals.scores, policy.rules, policy.levels
    limit, rise = np.full(len(scores), policy.threshold), np.ones(1)
    ongoing = idle | signals.beyond_limits
    if rules.follow and levels.usual and policy.threshold:
        outside = signals.outside.any(axis=1) | ongoing
        following, limit = follow(state.following, scores, outside, policy.threshold, levels)
        state, rise = replace(state, following=following), limit / policy.threshold
    if kept := limits.remembered_scores(rules):
        recent = np.concatenate([state.scores, scores])
        limit = np.maximum(limit, limits.faded_or_accepted(recent, rules)[-len(scores) :])
        state = replace(state, scores=recent[-kept:].copy())
    if rules.release and levels.sharp:
        unit = (levels.sharp - levels.calm) * rise ** (0.5 / levels.power)
        sharpness = np.where(
            ongoing, release.sharpest(), np.maximum(signals.present - levels.calm, 0) / unit
        )
        if hindsight:
            over = release.beside_the_fault(sharpness, policy.context)
        else:
            present, over = release.released(state.present, sharpness, policy.context)
            state = replace(state, present=present)
        limit = np.where(over, np.inf, limit)
    return state, limit


def _flags(
    state: AlarmState, signals: Signals, policy: AlarmPolicy, hindsight: bool
) -> tuple[AlarmState, np.ndarray]:
    scores, rules = signals.scores, policy.rules
    idle = signals.rested > 0 if rules.idle else np.zeros(len(scores), bool)
    for start in stretches(idle)[0] if hindsight else ():
        idle[max(start + 1 - signals.rested[start], 0) : start] = True
    state, limit = _limits(state, signals, idle, policy, hindsight)
    if rules.idle and signals.missing.any():
        # A filled value is no evidence. If it stays missing, the sensor becomes idle.
        blamed = signals.contributions.argmax(axis=1)
        limit = np.where(signals.missing[np.arange(len(scores)), blamed], np.inf, limit)
    limit = np.where(idle, -1, limit)
    streaks = np.arange(len(scores)) - _latest(scores <= limit, -1 - state.streak)
    triggered = _latest(streaks >= rules.min_duration, -1 if state.on else -3)
    flags = triggered > _latest(scores <= limit * (1 - rules.hysteresis), -2)
    return replace(state, streak=int(streaks[-1]), on=bool(flags[-1])), flags


def raise_alarms(
    state: AlarmState,
    signals: Signals,
    labels: Sequence[Hashable],
    policy: AlarmPolicy,
    hindsight: bool = False,
) -> tuple[AlarmState, np.ndarray, list[Event]]:
    """The new state, the rows' flags, and every event that was open during these rows."""
    state, flags = _flags(state, signals, policy, hindsight)
    scores = signals.scores
    rules = policy.rules
    events = [] if state.event is None else [state.event]
    last_stop = -state.quiet
    for start, stop in zip(*stretches(flags), strict=True) if flags.any() else ():
        peak = start + np.argmax(scores[start:stop])
        blame = signals.contributions[start:stop].sum(axis=0, dtype=np.float64)
        if rules.idle:
            blame += 2 * policy.threshold * signals.idle[start:stop].sum(axis=0)
        event = Event(labels[start], labels[stop - 1], labels[peak], float(scores[peak]), blame)
        if events and start - last_stop <= rules.merge_gap:
            event = events.pop().joined(event)
        events.append(event)
        last_stop = int(stop)
    quiet = len(scores) - last_stop
    growing = events[-1] if events and quiet <= rules.merge_gap else None
    return replace(state, quiet=quiet, event=growing), flags, events
