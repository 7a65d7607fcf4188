"""Recognising, row by row, an event that is like one which was called harmless."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from keras_tsad._alarming.signals import Signals
from keras_tsad._alarming.spillover import is_strong
from keras_tsad._constants import tunable

# The rows before an event that give its baseline and its noise. Saved streams hold as many.
EARLIER_ROWS = 24
# The mean of a standard normal's absolute value.
_HALF_NORMAL_MEAN = 0.798


@tunable
class Constants:
    # A like event may deviate this many times as far,
    larger: float = 1.5
    # plus this many deviations of the noise.
    noise_margin: float = 0.5
    # Either way, it may always deviate by this many of those,
    noise_reach: float = 4
    # or by this share of the sensor's largest deviation, as in a rebound.
    rebound_share: float = 0.25
    # Its score may be this many times as high as that growth explains. More shows another shape.
    higher_score: float = 1.2
    # It may last this many times as long,
    longer: float = 2
    # plus this many rows, since the alarm for a faint fault starts late by chance.
    slack_rows: int = 2
    # Each main deviation must be there too, with this share of its size.
    smaller: float = 1 / 3
    # A main deviation has this share of the largest. So has a row in which an event still lasts.
    main_share: float = 1 / 3
    # A sensor is involved, whatever its score, if it departs by this many widths of its band.
    involved: float = 1
    # No noise is less than this share of a sensor's spread: a few rows may be equal by chance.
    least_noise: float = 0.05


class Judge(Protocol):
    """What is needed of an `AlarmPolicy`."""

    @property
    def context(self) -> int: ...
    @property
    def power(self) -> float: ...
    @property
    def spreads(self) -> np.ndarray: ...
    @property
    def expects(self) -> bool: ...


class Course(NamedTuple):
    """How an event has gone, up to each of some of its rows. All have those on their first axis.

    Attributes:
        rows: Its flagged rows so far.
        lasted: Those of them in which a sensor still deviated. A score outlasts its fault.
        extremes: `(2, sensors)`: the furthest rise and fall from the baseline, in raw units.
        scores: Each sensor's highest score while it was involved; 0 if it has not been.
        idle: Whether each sensor has rested for too long.
    """

    rows: np.ndarray
    lasted: np.ndarray
    extremes: np.ndarray
    scores: np.ndarray
    idle: np.ndarray

    def at(self, places: np.ndarray | slice) -> Course:
        return Course(*(x[places] for x in self))


@dataclass(frozen=True)
class Profile:
    """An event's `Course`, with each sensor's `baseline` and `noise` in the rows before it.

    It is `fully_scored` unless its rows were those of a warm-up, whose scores are lower.
    """

    baseline: np.ndarray
    noise: np.ndarray
    course: Course
    fully_scored: bool = True

    @classmethod
    def after(cls, earlier: np.ndarray, spreads: np.ndarray, expects: bool) -> Profile:
        """Before its first row. If the detector `expects` values, deviations need no baseline."""
        sensors = len(spreads)
        earlier = earlier if len(earlier) else np.zeros((1, sensors))
        middle = np.median(earlier, axis=0)
        # A slow deviation is no noise. But where nothing is expected, it blurs the baseline.
        sizes = (
            np.diff(earlier, axis=0, prepend=middle[None]) / 2**0.5 if expects else earlier - middle
        )
        noise = np.abs(sizes).mean(axis=0) / _HALF_NORMAL_MEAN
        noise = np.maximum(noise, Constants.least_noise * spreads) + 1e-30
        shapes = (1,), (1,), (1, 2, sensors), (1, sensors), (1, sensors)
        return cls(middle * (not expects), noise, Course(*map(np.zeros, shapes)))

    def continued(
        self,
        signals: Signals,
        rows: np.ndarray,
        at_fault: np.ndarray,
        idle: np.ndarray,
        ours: np.ndarray,
    ) -> Course:
        """Over these `rows` of the signals. Sensors that are not `ours` have another fault."""

        def running_max(before: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.maximum(np.maximum.accumulate(values, axis=0), before[-1])

        before, idle = self.course, idle & ours
        deviations = signals.deviations[rows] - self.baseline
        involved = (at_fault | idle | (signals.departures[rows] > Constants.involved)) & ours
        scores = np.maximum(signals.sensor_scores[rows], 1e-20) * involved
        extremes = running_max(before.extremes, np.stack([deviations, -deviations], axis=1))
        scores = running_max(before.scores, scores)
        now, most = (
            np.max(x / self.noise * (scores > 0), axis=1)
            for x in (np.abs(deviations), extremes.max(axis=1))
        )
        lasts = (now >= Constants.main_share * most) | idle.any(axis=1)
        rows = before.rows[-1] + np.arange(1, len(scores) + 1)
        lasted = before.lasted[-1] + np.cumsum(lasts)
        return Course(rows, lasted, extremes, scores, running_max(before.idle, idle))

    def resembled_by(self, other: Course, noise: np.ndarray, policy: Judge) -> np.ndarray:
        """For each row of another event's course, whether that is like this so far.

        `noise` is that of the rows before it.
        """
        own, slack, noise = self.course, Constants.slack_rows, np.minimum(self.noise, noise)

        def by(rows: np.ndarray) -> Course:
            return own.at(np.searchsorted(own.rows, rows).clip(max=len(own.rows) - 1))

        # It may unfold faster or slower.
        ahead, behind = by(Constants.longer * other.rows + slack), by(other.rows // 4)
        limits = Constants.larger * ahead.extremes + Constants.noise_margin * noise
        largest, strong = own.extremes[-1].max(axis=0), is_strong(own.scores[-1:])[0]
        # The deviations of the lesser sensors may be spillover, which can go either way.
        either_way = largest * np.where(strong, Constants.rebound_share, Constants.larger)
        either_way = np.maximum(either_way, policy.spreads * ~strong * policy.expects)
        limits = np.maximum(limits, np.maximum(either_way, Constants.noise_reach * noise))
        too_far = (other.extremes > limits).any(axis=1) & (other.scores > 0)
        # The score of a long view grows with the root of the rows that deviate.
        length = np.maximum(other.lasted / own.lasted[-1], 1)[:, None] ** 0.5
        size = (other.extremes.max(axis=1) + noise) / (ahead.extremes.max(axis=1) + 1e-30)
        factors = Constants.higher_score * np.clip(size * length, 1, Constants.larger)
        too_odd = (other.scores > factors**policy.power * ahead.scores) & is_strong(other.scores)
        main = (
            strong
            & (behind.scores > 0)[:, None]
            & (behind.extremes > Constants.main_share * largest)
        )
        lacking = other.extremes + self.noise < Constants.smaller * behind.extremes
        unlike = too_far | (other.idle > own.idle[-1]) | (main & lacking).any(axis=1)
        unlike |= too_odd & (self.fully_scored | (ahead.scores == 0))
        in_time = other.lasted <= Constants.longer * own.lasted[-1] + slack
        in_time &= other.rows <= Constants.longer * own.rows[-1] + policy.context
        return in_time & ~unlike.any(axis=1)
