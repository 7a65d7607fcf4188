"""Applying the alarm rules to columns of scores.

The first is the score of all sensors together. With `by_sensor`, and more than one sensor, each
sensor's own score follows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from keras_tsad._alarms.policy import BLOCK, AlarmPolicy, block_levels
from keras_tsad._alarms.signals import Signals, is_strong
from keras_tsad._series.running import latched, rows_since, trailing_max, trailing_median
from keras_tsad.metrics._pointwise import stretches
from keras_tsad.thresholds import AlarmRules

# The limit rests on this many blocks without an alarm,
_RECENT_BLOCKS = 24
# and on the one of this rank from the lowest, so that one high block does not raise it.
_RECENT_RANK = 22
# In hindsight, scores rise well before their fault, which must not raise its own limit.
_HINDSIGHT_RANK = 18
# It keeps this many times above their deviations.
_MARGIN = 1.75
# Scores must have risen by this much before a threshold for a given rate is raised.
_TOLERANCE = 1.25
# However gradually deviations rise, the limit stops at this many times those of the threshold.
_MOST_RISE = 3

# As `AlarmRules` documents it.
_FADE_ROWS = 100

# Once a level is accepted, a score must be this many times its lowest to raise an alarm.
_ACCEPTED_MARGIN = 3
# Scores are compressed, so it is enough too if a reading goes this many times as far,
_RENEWED_RATIO = 2
# plus this much sharpness, which is more than a sensor's own cycle can add.
_RENEWED_MARGIN = 2

# A fault is over once its sharpness is below this share of its peak.
_FADED_SHARE = 0.5
# Present evidence this sharp always counts, so that one fault cannot hide the next.
_ALWAYS_COUNTS = 1.5
# From this on, a fault keeps up its alarm whatever came before.
_SHARPEST = _ALWAYS_COUNTS / _FADED_SHARE
# A reading this sharp is a gross fault.
_GROSS = 10
# A faint fault goes on while the median sharpness of this many rows, which no spike moves,
_LASTING_ROWS = 11
# is above this,
_LASTING_SHARPNESS = 0.4
# and above this share of its highest.
_ECHO_SHARE = 0.25
# A fault chatters, and its pauses do not end it, if it has set in this many times
_CHATTER_ONSETS = 3
# within this many rows.
CHATTER_ROWS = 32
# A lull of up to this many rows does not end a fault.
_LULL_ROWS = 9
# Nor does a longer one in a scan, while the score keeps this share of its height on each side.
_HELD_SHARE = 0.6

# A score that no limit follows.
_FAULTY = 1e30


def follow(
    earlier: np.ndarray, scores: np.ndarray, policy: AlarmPolicy, hindsight: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For whole blocks of `(rows, columns)` scores and one more: the limit by the blocks before.

    `earlier` holds the levels of the last blocks without an alarm, which are also returned.
    """
    threshold, levels, columns = policy.threshold, policy.levels, scores.shape[1]
    recent = np.full((_RECENT_BLOCKS, columns), levels.usual)
    recent[len(recent) - len(earlier) :] = earlier
    margin = min(_MARGIN**levels.power, threshold / levels.usual / _TOLERANCE)
    rank = _HINDSIGHT_RANK if hindsight else _RECENT_RANK
    highest = threshold * _MOST_RISE**levels.power

    def limit() -> np.ndarray:
        return np.clip(margin * np.sort(recent, axis=0)[rank], threshold, highest)

    limits, blocks = [limit()], scores.reshape(-1, BLOCK, columns)
    # Most of a stream's rows complete no block, and a quantile of nothing still takes long.
    levels_of_blocks = block_levels(blocks) if len(blocks) else ()
    for peak, level in zip(blocks.max(axis=1), levels_of_blocks, strict=True):
        np.copyto(recent, np.concatenate([recent[1:], level[None]]), where=peak <= limits[-1])
        limits.append(limit())
    return recent, np.repeat(limits, BLOCK, axis=0)


def _remembered_scores(rules: AlarmRules) -> int:
    """How many earlier scores `fade` and `accept_after` need."""
    return max(rules.accept_after or 0, _FADE_ROWS) - 1 if rules.accept_after or rules.fade else 0


def _renewed(
    earlier: np.ndarray, sharpness: np.ndarray, rules: AlarmRules
) -> tuple[np.ndarray, np.ndarray]:
    """What to remember, and where a sensor is much further off than `accept_after` rows ago."""
    if not (rules.by_sensor and (rows := rules.accept_after)):
        return np.empty(0), np.zeros(sharpness.shape, bool)
    sensors = sharpness.shape[1]
    known = np.vstack([np.zeros((rows, sensors)), earlier.reshape(-1, sensors), sharpness])
    before = trailing_max(known, rows)[-len(sharpness) - rows : -rows]
    further = sharpness > _RENEWED_RATIO * before + _RENEWED_MARGIN
    return known[-2 * rows :].copy(), further


def _fading_limit(scores: np.ndarray, rules: AlarmRules) -> np.ndarray:
    return rules.fade * trailing_max(scores, _FADE_ROWS)


def _accepted(scores: np.ndarray, rules: AlarmRules) -> np.ndarray:
    """For `(rows, columns)` scores, of which all but the first column are those of sensors."""
    if not rules.accept_after:
        return 0 * scores
    lowest = -trailing_max(-scores, rules.accept_after)
    if scores.shape[1] > 1:
        # The lesser sensors have only spillover, and no change of their own to accept.
        lowest[:, 1:] *= is_strong(lowest[:, 1:])
    return _ACCEPTED_MARGIN * lowest


def _faded(sharpness: np.ndarray, peak: np.ndarray, context: int) -> np.ndarray:
    """Well below the fault's peak, and below any level that the last rows have kept up."""
    level = trailing_median(sharpness, _LASTING_ROWS)
    # A fault that lasted leaves an echo, which is far below its own level.
    echo = _ECHO_SHARE * trailing_max(level, context)
    lasts = level > np.maximum(echo, _LASTING_SHARPNESS)
    lasts &= sharpness > _FADED_SHARE * level
    needed = np.minimum(_FADED_SHARE * peak, _ALWAYS_COUNTS)
    sharp = sharpness > _ALWAYS_COUNTS
    onsets = np.diff(sharp, prepend=False) & sharp
    lasts |= np.convolve(onsets, np.ones(CHATTER_ROWS))[: len(onsets)] >= _CHATTER_ONSETS
    return (peak > 1) & (sharpness < needed) & ~lasts


def _lulls(scores: np.ndarray, over: np.ndarray, threshold: float) -> np.ndarray:
    """The rows that seem `over`, but lie between two parts of one fault with its score as high."""
    found = np.zeros(len(scores), bool)
    for start, stop in zip(*stretches(scores > threshold), strict=True):
        own = scores[start:stop]
        parts = np.where(over[start:stop], 0, own)
        sides = np.minimum(np.maximum.accumulate(parts), np.maximum.accumulate(parts[::-1])[::-1])
        found[start:stop] = (sides > 0) & (own >= _HELD_SHARE * sides)
    return found


def _has_ended(
    sharpness: np.ndarray, scores: np.ndarray, policy: AlarmPolicy, hindsight: bool
) -> np.ndarray:
    """Which of the `(rows, columns)` scores only remember a fault.

    `sharpness` also has the rows before them. A fault that was never sharp lasts as long as its
    score. In hindsight this holds on both sides of a fault, and brief lulls in it stay flagged.
    """
    from scipy.ndimage import grey_closing, maximum_filter1d

    found, rows = np.zeros(scores.shape, bool), slice(-len(scores), None)
    context = policy.context
    for column in np.flatnonzero(sharpness.max(axis=0) > 1):
        own = sharpness[:, column]
        if hindsight:
            peak = maximum_filter1d(own, 2 * context - 1, mode="constant")
            own = grey_closing(own, _LULL_ROWS, mode="mirror")
            ended = _faded(own, peak, context) | _faded(own[::-1], peak[::-1], context)[::-1]
        else:
            peak = trailing_max(own, context)
            ended = _faded(own, peak, context)[rows]
        if policy.whole_events:
            ended &= ~_lulls(scores[:, column], ended, policy.threshold)
        found[:, column] = ended
        if column:
            # Beside the trace of a gross fault, the other sensors are judged one by one.
            highest = scores[:, 1:].argmax(axis=1) == column - 1
            highest &= scores[:, column] > policy.threshold
            found[:, 0] |= ended & highest & (peak[rows] >= _GROSS)
    return found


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
    levels, limit = follow(state.levels, blocks, policy, hindsight)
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
    sharpness[_any(signals.beyond_limits, policy)] = _SHARPEST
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
    over[seen] = _has_ended(known, scores[seen], policy, hindsight)
    return replace(state, present=known[-(policy.context + CHATTER_ROWS) :].copy()), over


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
    if kept := _remembered_scores(rules):
        recent = np.concatenate([state.scores, scores])
        remembered, renewed = _renewed(state.sharpness, signals.sharpness, rules)
        accepted = _accepted(recent, rules)[-len(scores) :]
        accepted[_any(renewed, policy)] = 0
        limit = np.max([limit, accepted, _fading_limit(recent, rules)[-len(scores) :]], axis=0)
        state = replace(state, scores=recent[-kept:].copy(), sharpness=remembered)
    streaks = rows_since(silent | (scores <= limit), state.streak)
    holding = limit * (1 - rules.hysteresis)
    flags = latched(streaks >= rules.min_duration, silent | (scores <= holding), state.on)
    limit = np.where(flags & (streaks == 0), holding, limit)
    state = replace(state, streak=streaks[-1], on=flags[-1])
    return state, Flagged(flags, excused[:, 0], limit[:, 0])
