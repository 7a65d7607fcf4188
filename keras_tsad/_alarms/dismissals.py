"""Recognising, row by row, an event that is like one which was called harmless."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from keras_tsad._alarms.courses import Course, Profile
from keras_tsad._alarms.policy import AlarmPolicy
from keras_tsad._alarms.signals import is_strong

# A like event may deviate this many times as far,
_LARGER = 1.5
# plus this many deviations of the noise.
_NOISE_MARGIN = 0.5
# Either way, it may always deviate by this many of those,
_NOISE_REACH = 3
# or by this share of the sensor's largest deviation, as in a rebound.
_REBOUND_SHARE = 0.5
# Its score may be this many times what its size and length explain. More shows another shape.
_HIGHER_SCORE = 1.1
# It may last this many times as long,
_LONGER = 2
# plus this many rows, since the alarm for a faint fault starts late by chance.
_SLACK_ROWS = 1
# A main sensor has this share of the highest score, and a main deviation of its largest.
_MAIN_SHARE = 1 / 3
# Each must be there too, with this share of its size,
_SMALLER = 1 / 3
# after at most this many times as many rows.
_SLOWER = 4
# A fall by this share of the expected value, or more, is taken to be in proportion to it.
_PROPORTIONAL_SHARE = 1 / 3


def _after(course: Course, rows: np.ndarray) -> Course:
    return course.at(np.searchsorted(course.rows, rows).clip(max=len(course.rows) - 1))


def _is_main(own: Course) -> np.ndarray:
    return own.scores[-1] >= _MAIN_SHARE * own.scores[-1].max()


def _too_far(
    other: Course, ahead: Course, own: Course, noise: np.ndarray, policy: AlarmPolicy
) -> np.ndarray:
    largest, lesser = own.extremes[-1].max(axis=0), ~_is_main(own)
    # Spillover misleads what is expected of the lesser sensors, in either direction.
    misled = np.maximum(_LARGER * largest, policy.spreads if policy.expects else 0)
    always = np.where(lesser, misled, _REBOUND_SHARE * largest)
    always = np.maximum(always, _NOISE_REACH * noise)
    limits = np.maximum(_LARGER * ahead.extremes + _NOISE_MARGIN * noise, always)
    return (other.extremes > limits).any(axis=1) & (other.scores > 0)


def _too_odd(
    other: Course, ahead: Course, own: Course, noise: np.ndarray, policy: AlarmPolicy
) -> np.ndarray:
    # The score of a long view grows with the root of the rows that deviate.
    length = np.maximum(other.lasted / own.lasted[-1], 1)[:, None] ** 0.5
    size = (other.extremes.max(axis=1) + noise) / (ahead.extremes.max(axis=1) + 1e-30)
    # Without expected values, a cycle blurs the sizes. Several sensors share a score unevenly.
    least = 1 if policy.expects and _is_main(own).sum() == 1 else _LARGER
    factors = _HIGHER_SCORE * np.clip(size * length, least, _LARGER)
    return (other.scores > factors**policy.power * ahead.scores) & is_strong(other.scores)


def _lacking(other: Course, own: Course, noise: np.ndarray) -> np.ndarray:
    behind = _after(own, other.rows // _SLOWER)
    main = behind.extremes > _MAIN_SHARE * own.extremes[-1].max(axis=0)
    missed = main & (other.extremes + noise < _SMALLER * behind.extremes)
    return missed.any(axis=1) & _is_main(own) & (behind.scores > 0)


def _matches(event: Profile, harmless: Profile, policy: AlarmPolicy) -> np.ndarray:
    other, own = event.course, harmless.course
    noise = np.sqrt(harmless.noise * event.noise)
    # It may unfold faster.
    ahead = _after(own, _LONGER * other.rows + _SLACK_ROWS)
    unlike = _too_far(other, ahead, own, noise, policy) | _lacking(other, own, harmless.noise)
    comparable = harmless.fully_scored | (ahead.scores == 0)
    unlike |= _too_odd(other, ahead, own, noise, policy) & comparable
    unlike |= other.idle > own.idle[-1]
    in_time = other.lasted <= _LONGER * own.lasted[-1] + _SLACK_ROWS
    in_time &= other.rows <= _LONGER * own.rows[-1] + policy.context
    return in_time & ~unlike.any(axis=1)


def _at_level(harmless: Profile, level: np.ndarray, power: float) -> Profile | None:
    """As it would be at that level, if sensors lost much of theirs: an outage by day is deeper."""
    own, before = harmless.course, harmless.level
    fall = np.where(own.scores[-1] > 0, own.extremes[-1, 1], 0)
    # A reading that goes well below zero is no amount of anything.
    lost = (_PROPORTIONAL_SHARE * before < fall) & (fall < _LARGER * before)
    if not (lost := lost & (level > 0)).any():
        return None
    ratios = np.divide(level, before, out=np.ones(len(level)), where=lost)
    scores = own.scores * np.maximum(ratios, 1) ** power
    return replace(harmless, course=own._replace(extremes=own.extremes * ratios, scores=scores))


def is_like(event: Profile, harmless: Profile, policy: AlarmPolicy) -> np.ndarray:
    """For each row of an event's course, whether it is like the harmless one so far."""
    like, scaled = _matches(event, harmless, policy), _at_level(harmless, event.level, policy.power)
    return like if scaled is None else like | _matches(event, scaled, policy)
