"""Telling a series' rare incidents from its habits."""

from __future__ import annotations

import numpy as np

# What happens this often is normal, however large.
_HABIT_COUNT = 8
_HABIT_SHARE = 1e-3
_JOINED_ROWS = 4
_GROSS_RANGES = 3
# Gaussian noise has about 2.3.
_CALM_TAIL = 3.5


def quantiles(values: np.ndarray, *shares: float) -> np.ndarray:
    """`np.quantile` of a vector, in a fraction of its time: NumPy sorts faster than it selects."""
    ordered, places = np.sort(values), np.multiply(shares, len(values) - 1)
    low, high = ordered[places.astype(int)], ordered[np.ceil(places).astype(int)]
    return low + (high - low) * (places % 1)


def _excursions(values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts, stops and peaks of the stretches above a level."""
    above = np.flatnonzero(values > level)
    if not len(above):
        return above, above, np.empty(0)
    firsts = np.flatnonzero(np.diff(above, prepend=-np.inf) > _JOINED_ROWS)
    stops = above[np.append(firsts[1:], len(above)) - 1] + 1
    return above[firsts], stops, np.maximum.reduceat(values[above], firsts)


def habitual_peak(values: np.ndarray) -> float:
    """The height that separate excursions reach often enough for it to be normal."""
    level = float(quantiles(values, 0.75)[0])
    peaks, count = _excursions(values, level)[2], max(_HABIT_COUNT, int(len(values) * _HABIT_SHARE))
    return float(np.sort(peaks)[-count]) if len(peaks) >= count else level


def incident_rows(
    amplitudes: np.ndarray, least: float = 0.0, above_habit: float = 2.0
) -> np.ndarray:
    """The excursions that go far beyond both the noise and the habitual ones, and `least`.

    `amplitudes` grow in proportion to a deviation. Up to a quarter of them may be incidents.
    """
    middle, level = quantiles(amplitudes, 0.5, 0.75)
    noise = max(level + 8 * (level - middle), 2 * level)
    bar = max(noise, least, middle + above_habit * (habitual_peak(amplitudes) - middle))
    found = np.zeros(len(amplitudes), bool)
    starts, stops, peaks = _excursions(amplitudes, level)
    for start, stop in zip(starts[peaks > bar], stops[peaks > bar], strict=True):
        found[start:stop] = True
    return found


def unrest(amplitudes: np.ndarray) -> float:
    """How many times heavier their tail is than calm data's can be; 1 if it is not."""
    middle, high, highest = quantiles(amplitudes, 0.5, 0.9, 0.997)
    tail = (highest - middle + 1e-3 * highest + 1e-9) / (high - middle + 1e-6 * highest + 1e-12)
    return max(float(tail) / _CALM_TAIL, 1.0)


def rare_excursions(column: np.ndarray) -> np.ndarray:
    """A sensor's own incidents. In one that seldom moves, none counts as such."""
    distances = np.abs(column - quantiles(column, 0.5))
    return (
        incident_rows(distances) if quantiles(distances, 0.75)[0] else np.zeros(len(column), bool)
    )


def without_gross_incidents(values: np.ndarray) -> np.ndarray:
    """With the median in place of what would otherwise set a sensor's scale."""
    result = values.copy()
    for column in result.T:
        usual = column[~rare_excursions(column)]
        middle = np.median(usual)
        column[np.abs(column - middle) > _GROSS_RANGES * np.ptp(usual)] = middle
    return result
