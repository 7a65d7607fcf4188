"""Applying alarm rules to scores that arrive in pieces."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from keras_tsad.metrics._inputs import stretches
from keras_tsad.thresholds import AlarmRules

_ACCEPTED_MARGIN = 3
_FADE_ROWS = 100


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
    """

    streak: int = 0
    on: bool = False
    quiet: int = 0
    event: Event | None = None
    scores: np.ndarray = field(default_factory=lambda: np.empty(0))


def _latest(mask: np.ndarray, before: int) -> np.ndarray:
    """For each row, the last position at which `mask` held; `before` if it has not yet."""
    return np.maximum.accumulate(np.where(mask, np.arange(len(mask)), before))


def _raised_limits(scores: np.ndarray, threshold: float, rules: AlarmRules) -> np.ndarray:
    """Each row's threshold, given the scores up to it."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    def trailing(extreme: Callable[..., np.ndarray], rows: int) -> np.ndarray:
        return extreme(scores, rows, mode="constant", origin=(rows - 1) // 2)

    limits = np.maximum(threshold, rules.fade * trailing(maximum_filter1d, _FADE_ROWS))
    if rules.accept_after:
        return np.maximum(limits, _ACCEPTED_MARGIN * trailing(minimum_filter1d, rules.accept_after))
    return limits


def raise_alarms(
    state: AlarmState,
    scores: np.ndarray,
    contributions: np.ndarray,
    labels: Sequence[Hashable],
    threshold: float,
    rules: AlarmRules,
) -> tuple[AlarmState, np.ndarray, list[Event]]:
    """The new state, the rows' flags, and every event that was open during these rows."""
    limit: float | np.ndarray = threshold
    remembered = state.scores[:0]
    if rules.accept_after or rules.fade:
        remembered = np.concatenate([state.scores, scores])
        limit = _raised_limits(remembered, threshold, rules)[-len(scores) :]
        remembered = remembered[1 - max(rules.accept_after or 0, _FADE_ROWS) :].copy()
    streaks = np.arange(len(scores)) - _latest(scores <= limit, -1 - state.streak)
    triggered = _latest(streaks >= rules.min_duration, -1 if state.on else -3)
    flags = triggered > _latest(scores <= limit * (1 - rules.hysteresis), -2)

    events = [] if state.event is None else [state.event]
    last_stop = -state.quiet
    for start, stop in zip(*stretches(flags), strict=True) if flags.any() else ():
        peak = start + np.argmax(scores[start:stop])
        blame = contributions[start:stop].sum(axis=0, dtype=np.float64)
        event = Event(labels[start], labels[stop - 1], labels[peak], float(scores[peak]), blame)
        if events and start - last_stop <= rules.merge_gap:
            event = events.pop().joined(event)
        events.append(event)
        last_stop = int(stop)
    quiet = len(scores) - last_stop
    growing = events[-1] if events and quiet <= rules.merge_gap else None
    return AlarmState(int(streaks[-1]), bool(flags[-1]), quiet, growing, remembered), flags, events
