"""Recognising, row by row, an event that is like one which was called harmless."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from keras_tsad._alarming.courses import Course, Profile
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad._alarming.spillover import is_strong
from keras_tsad._constants import tunable


@tunable
class Constants:
    # A like event may deviate this many times as far,
    larger: float = 1.5
    # plus this many deviations of the noise.
    noise_margin: float = 0.5
    # Either way, it may always deviate by this many of those,
    noise_reach: float = 3
    # or by this share of the sensor's largest deviation, as in a rebound.
    rebound_share: float = 0.5
    # Its score may be this many times what its size and length explain. More shows another shape.
    higher_score: float = 1.1
    # It may last this many times as long,
    longer: float = 2
    # plus this many rows, since the alarm for a faint fault starts late by chance.
    slack_rows: int = 1
    # A main sensor has this share of the highest score, and a main deviation of its largest.
    main_share: float = 1 / 3
    # Each must be there too, with this share of its size,
    smaller: float = 1 / 3
    # after at most this many times as many rows.
    slower: int = 4
    # A fall by this share of the expected value, or more, is taken to be in proportion to it.
    proportional_share: float = 1 / 3


def _after(course: Course, rows: np.ndarray) -> Course:
    return course.at(np.searchsorted(course.rows, rows).clip(max=len(course.rows) - 1))


def _is_main(own: Course) -> np.ndarray:
    return own.scores[-1] >= Constants.main_share * own.scores[-1].max()


def _too_far(
    other: Course, ahead: Course, own: Course, noise: np.ndarray, policy: AlarmPolicy
) -> np.ndarray:
    largest, lesser = own.extremes[-1].max(axis=0), ~_is_main(own)
    # Spillover misleads what is expected of the lesser sensors, in either direction.
    misled = np.maximum(Constants.larger * largest, policy.spreads * policy.expects)
    always = np.where(lesser, misled, Constants.rebound_share * largest)
    always = np.maximum(always, Constants.noise_reach * noise)
    limits = np.maximum(Constants.larger * ahead.extremes + Constants.noise_margin * noise, always)
    return (other.extremes > limits).any(axis=1) & (other.scores > 0)


def _too_odd(
    other: Course, ahead: Course, own: Course, noise: np.ndarray, policy: AlarmPolicy
) -> np.ndarray:
    # The score of a long view grows with the root of the rows that deviate.
    length = np.maximum(other.lasted / own.lasted[-1], 1)[:, None] ** 0.5
    size = (other.extremes.max(axis=1) + noise) / (ahead.extremes.max(axis=1) + 1e-30)
    # Without expected values, a cycle blurs the sizes. Several sensors share a score unevenly.
    least = 1 if policy.expects and _is_main(own).sum() == 1 else Constants.larger
    factors = Constants.higher_score * np.clip(size * length, least, Constants.larger)
    return (other.scores > factors**policy.power * ahead.scores) & is_strong(other.scores)


def _lacking(other: Course, own: Course, noise: np.ndarray) -> np.ndarray:
    behind = _after(own, other.rows // Constants.slower)
    main = behind.extremes > Constants.main_share * own.extremes[-1].max(axis=0)
    missed = main & (other.extremes + noise < Constants.smaller * behind.extremes)
    return missed.any(axis=1) & _is_main(own) & (behind.scores > 0)


def _matches(event: Profile, harmless: Profile, policy: AlarmPolicy) -> np.ndarray:
    other, own = event.course, harmless.course
    noise = np.sqrt(harmless.noise * event.noise)
    # It may unfold faster.
    ahead = _after(own, Constants.longer * other.rows + Constants.slack_rows)
    unlike = _too_far(other, ahead, own, noise, policy) | _lacking(other, own, harmless.noise)
    comparable = harmless.fully_scored | (ahead.scores == 0)
    unlike |= _too_odd(other, ahead, own, noise, policy) & comparable
    unlike |= other.idle > own.idle[-1]
    in_time = other.lasted <= Constants.longer * own.lasted[-1] + Constants.slack_rows
    in_time &= other.rows <= Constants.longer * own.rows[-1] + policy.context
    return in_time & ~unlike.any(axis=1)


def _at_level(harmless: Profile, level: np.ndarray, power: float) -> Profile | None:
    """As it would be at that level, if sensors lost much of theirs: an outage by day is deeper."""
    own, before = harmless.course, harmless.level
    fall = own.extremes[-1, 1] * (own.scores[-1] > 0)
    # A reading that goes well below zero is no amount of anything.
    lost = (Constants.proportional_share * before < fall) & (fall < Constants.larger * before)
    if not (lost := lost & (level > 0)).any():
        return None
    ratios = np.divide(level, before, out=np.ones(len(level)), where=lost)
    scores = own.scores * np.maximum(ratios, 1) ** power
    return replace(harmless, course=own._replace(extremes=own.extremes * ratios, scores=scores))


def is_like(event: Profile, harmless: Profile, policy: AlarmPolicy) -> np.ndarray:
    """For each row of an event's course, whether it is like the harmless one so far."""
    like, scaled = _matches(event, harmless, policy), _at_level(harmless, event.level, policy.power)
    return like if scaled is None else like | _matches(event, scaled, policy)
