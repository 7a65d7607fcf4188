"""Recognising, row by row, an event that is like one which was called harmless."""

from __future__ import annotations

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
    noise_reach: float = 4
    # or by this share of the sensor's largest deviation, as in a rebound.
    rebound_share: float = 1 / 3
    # Its score may be this many times what its size and length explain. More shows another shape.
    higher_score: float = 1.1
    # It may last this many times as long,
    longer: float = 2
    # plus this many rows, since the alarm for a faint fault starts late by chance.
    slack_rows: int = 2
    # A main deviation has this share of its sensor's largest.
    main_share: float = 1 / 3
    # Each must be there too, with this share of its size,
    smaller: float = 1 / 3
    # after at most this many times as many rows.
    slower: int = 4


def _after(course: Course, rows: np.ndarray) -> Course:
    return course.at(np.searchsorted(course.rows, rows).clip(max=len(course.rows) - 1))


def _too_far(
    other: Course, ahead: Course, own: Course, noise: np.ndarray, policy: AlarmPolicy
) -> np.ndarray:
    largest, lesser = own.extremes[-1].max(axis=0), ~is_strong(own.scores[-1:])[0]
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
    # Without expected values, a cycle blurs the sizes.
    least = 1 if policy.expects else Constants.larger
    factors = Constants.higher_score * np.clip(size * length, least, Constants.larger)
    return (other.scores > factors**policy.power * ahead.scores) & is_strong(other.scores)


def _lacking(other: Course, own: Course, noise: np.ndarray) -> np.ndarray:
    behind = _after(own, other.rows // Constants.slower)
    main = behind.extremes > Constants.main_share * own.extremes[-1].max(axis=0)
    missed = main & (other.extremes + noise < Constants.smaller * behind.extremes)
    return missed.any(axis=1) & is_strong(own.scores[-1:]) & (behind.scores > 0)


def is_like(other: Course, noise: np.ndarray, harmless: Profile, policy: AlarmPolicy) -> np.ndarray:
    """For each row of an event's course, whether it is like the harmless one so far.

    `noise` is that of the rows before it.
    """
    own, slack, noise = harmless.course, Constants.slack_rows, np.sqrt(harmless.noise * noise)
    # It may unfold faster.
    ahead = _after(own, Constants.longer * other.rows + slack)
    unlike = _too_far(other, ahead, own, noise, policy) | _lacking(other, own, harmless.noise)
    comparable = harmless.fully_scored | (ahead.scores == 0)
    unlike |= _too_odd(other, ahead, own, noise, policy) & comparable
    unlike |= other.idle > own.idle[-1]
    in_time = other.lasted <= Constants.longer * own.lasted[-1] + slack
    in_time &= other.rows <= Constants.longer * own.rows[-1] + policy.context
    return in_time & ~unlike.any(axis=1)
