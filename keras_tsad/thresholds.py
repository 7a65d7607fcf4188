"""From scores to alarms: choosing a threshold, and the causal rules that apply it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from keras_tsad import _arguments
from keras_tsad.metrics._pointwise import finite_vector, harmonic, labels_and_scores, sweep

__all__ = ["AlarmRules", "f_beta_threshold", "false_alarm_threshold"]

# Counts are of independent rows: correlated neighbours count as one.
_ENOUGH_FOR_A_QUANTILE = 20
# A tail is fitted to this many peaks,
_PEAKS = 30
# and its scale is raised to the upper bound of this confidence.
_CONFIDENCE = 0.8
# A heavier one would put the threshold out of any fault's reach.
_HEAVIEST_TAIL = 0.3
# Scores of the same rows differ in their last digits between back ends.
_ROUNDING_MARGIN = 1e-4


def _correlation_length(values: np.ndarray) -> float:
    """How many neighbouring rows carry the information of one: the integrated autocorrelation."""
    ranks = np.searchsorted(np.sort(values), values).astype(float)
    spectrum = np.fft.rfft(ranks - ranks.mean(), 2 * len(ranks))
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[: len(ranks)]
    if covariance[0] <= 0:
        return 1.0
    correlation = covariance / covariance[0]
    return float(1 + 2 * correlation[1 : np.argmax(correlation < 0.05)].sum())


def _tail_shape(excesses: np.ndarray, peaks: float) -> float:
    """The generalised Pareto shape by L-moments, drawn to 0 (exponential) if peaks are few."""
    ordered = np.sort(excesses)
    dispersion = ordered @ np.linspace(-1, 1, len(ordered)) / len(ordered)
    if len(ordered) < 3 or dispersion <= 0:
        return 0.0
    shape = (2 - ordered.mean() / dispersion) * peaks / (peaks + _PEAKS)
    return float(np.clip(shape, 0, _HEAVIEST_TAIL))


def false_alarm_threshold(
    scores: ArrayLike, false_alarm_rate: float = 1e-3, *, cautious: bool = True
) -> float:
    """A threshold that at most about `false_alarm_rate` of such normal scores will exceed.

    With enough rows it is their quantile. Otherwise a generalised Pareto tail is fitted to the
    peaks over a lower level. Neighbouring scores are correlated, so the tail's scale is raised to
    its 80% upper bound for the number of independent peaks: with few rows, the threshold errs
    towards silence.

    Args:
        scores: Of normal rows, in time order.
        false_alarm_rate: The share of normal rows that may be flagged.
        cautious: False aims at the rate instead of staying below it: the upper bound then counts
            only if the scores are too few to reach that far into the tail.

    >>> scores = np.random.default_rng(0).exponential(size=100_000)
    >>> round(false_alarm_threshold(scores, 0.01), 1)  # -log(0.01)
    4.6
    """
    from scipy.special import exprel, gammaincinv

    rate = _arguments.number("false_alarm_rate", false_alarm_rate, 0, 1, ends="()")
    values = finite_vector("scores", scores)
    independent = len(values) / _correlation_length(values)
    share = max(float(np.clip((_PEAKS if cautious else _PEAKS / 2) / independent, 0.01, 0.5)), rate)
    if independent * rate >= _ENOUGH_FOR_A_QUANTILE:
        share = rate
    level = float(np.quantile(values, 1 - share))
    if len(excesses := values[values > level] - level):
        peaks = max(independent * share, 1)
        shape, rarity = _tail_shape(excesses, peaks), np.log(share / rate)
        doubt = peaks / gammaincinv(peaks, 1 - _CONFIDENCE)
        if not cautious and rarity > 0:
            unseen = np.clip(-np.log(independent * rate), 0, 1)
            doubt = 1 + (doubt - 1) * unseen
        level += float(excesses.mean() * (1 - shape) * doubt * rarity * exprel(shape * rarity))
    return level + _ROUNDING_MARGIN * abs(level) + 1e-6


def f_beta_threshold(labels: ArrayLike, scores: ArrayLike, beta: float = 1.0) -> float:
    """The threshold with the best F-beta: midway between two neighbouring scores.

    >>> f_beta_threshold([0, 0, 1, 1], [1.0, 2.0, 4.0, 5.0])
    3.0
    """
    levels, hits, false = sweep(*labels_and_scores(labels, scores))
    best = int(np.argmax(harmonic(hits / (hits + false), hits / hits[-1], beta)))
    below = levels[best + 1] if best + 1 < len(levels) else levels[best] - abs(levels[best])
    middle = float(np.float32((levels[best] + below) / 2))
    return middle if below <= middle < levels[best] else float(below)


@dataclass(frozen=True)
class AlarmRules:
    """How scores above the threshold become alarms. No rule looks ahead.

    Attributes:
        min_duration: The alarm starts at this many consecutive rows above the threshold.
        hysteresis: Once on, it stays on until the score falls to `threshold * (1 - hysteresis)`.
        merge_gap: Alarms with at most this many quiet rows between them are one event. The
            quiet rows stay unflagged, because that is not known until later.
        accept_after: A score that has stayed high for this many rows becomes the new normal: the
            threshold is then three times its lowest value in those rows. This ends the alarm that
            a lasting change or unforeseen drift would hold for good. None never accepts one.
        fade: No row is flagged whose score is below this share of the highest in the last 100
            rows. This cuts the tail that smoothing leaves behind a large spike, and with it any
            much smaller fault in those rows.
        follow: The limit rises with recent ordinary scores, on data that shifts. It learns from
            no row in alarm.
        release: After a sharp fault, the alarm ends as soon as the newest rows are normal again,
            although the score still remembers the fault.
        idle: Also flag a lively sensor that has frozen, gone missing or stopped its usual
            events for much longer than it ever did in training, whatever the score.
        by_sensor: `accept_after`, `follow` and `idle` act on the sensors concerned, and a fault in
            other sensors opens an event of its own. It is off in files of older releases, in which
            one alarm stands for all sensors.
        limits: Also flag a sensor that has left the limits of its own training rows, whatever the
            score, and keep the alarm after a large step on until the sensor has recovered.
    """

    min_duration: int = 1
    hysteresis: float = 0.0
    merge_gap: int = 0
    accept_after: int | None = None
    fade: float = 0.0
    follow: bool = False
    release: bool = False
    idle: bool = False
    by_sensor: bool = True
    limits: bool = False

    def __post_init__(self) -> None:
        checked = {
            "min_duration": _arguments.integer("min_duration", self.min_duration),
            "hysteresis": _arguments.number("hysteresis", self.hysteresis, 0, 1),
            "merge_gap": _arguments.integer("merge_gap", self.merge_gap, 0),
            "accept_after": _arguments.integer_or(
                "accept_after", self.accept_after, None, minimum=2
            ),
            "fade": _arguments.number("fade", self.fade, 0, 1),
        }
        for name in ("follow", "release", "idle", "by_sensor", "limits"):
            checked[name] = _arguments.choice(name, getattr(self, name), [True, False])
        for name, value in checked.items():
            object.__setattr__(self, name, value)
