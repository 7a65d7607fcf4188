"""Telling a series' rare incidents from its habits."""

from __future__ import annotations

import numpy as np

# An excursion is a stretch above this quantile, so a quarter of the rows may be incidents.
_EXCURSION_QUANTILE = 0.75
# Excursions this few rows apart are one.
_JOINED_ROWS = 4
# What happens this many times is normal, however large,
_HABIT_COUNT = 8
# or in a long series, once in this share of the rows.
_HABIT_SHARE = 1e-3
# Noise stays within this many times the gap from the median to that quantile, above it.
_NOISE_GAPS = 8
# An incident stands this many times higher above the median than the habitual peaks.
_INCIDENT_OVER_HABIT = 2.0
# An incident of this many usual ranges would set a sensor's scale, and is replaced.
_GROSS_RANGES = 3
# The heaviest tail that calm data has. Gaussian noise has about 2.3.
_CALM_TAIL = 3.5


def quantiles(values: np.ndarray, *shares: float) -> np.ndarray:
    """`np.quantile` over the rows, but quicker: NumPy sorts faster than it selects."""
    ordered, places = np.array(values.T, order="C"), np.multiply(shares, len(values) - 1)
    ordered.sort()
    low, high = ordered[..., places.astype(int)], ordered[..., np.ceil(places).astype(int)]
    return (low + (high - low) * (places % 1)).T


def _excursions(values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts, stops and peaks of the stretches above a level."""
    above = np.flatnonzero(values > level)
    if not len(above):
        return above, above, np.empty(0)
    firsts = np.append(0, 1 + np.flatnonzero(above[1:] - above[:-1] > _JOINED_ROWS))
    stops = above[np.append(firsts[1:], len(above)) - 1] + 1
    return above[firsts], stops, np.maximum.reduceat(values[above], firsts)


def habitual_peak(values: np.ndarray) -> float:
    """The height that separate excursions reach often enough for it to be normal."""
    level = float(quantiles(values, _EXCURSION_QUANTILE)[0])
    count = max(_HABIT_COUNT, int(len(values) * _HABIT_SHARE))
    peaks = _excursions(values, level)[2]
    return float(np.sort(peaks)[-count]) if len(peaks) >= count else level


def incident_rows(
    amplitudes: np.ndarray, *, least: float = 0.0, over_habit: float | None = None
) -> np.ndarray:
    """The excursions that go far beyond both the noise and the habitual ones, and `least`.

    `amplitudes` grow in proportion to a deviation.
    """
    middle, level = quantiles(amplitudes, 0.5, _EXCURSION_QUANTILE)
    noise = max(level + _NOISE_GAPS * (level - middle), 2 * level)
    over_habit = _INCIDENT_OVER_HABIT if over_habit is None else over_habit
    bar = max(noise, least, middle + over_habit * (habitual_peak(amplitudes) - middle))
    found = np.zeros(len(amplitudes), bool)
    starts, stops, peaks = _excursions(amplitudes, level)
    for start, stop in zip(starts[peaks > bar], stops[peaks > bar], strict=True):
        found[start:stop] = True
    return found


def tail_length(amplitudes: np.ndarray) -> float:
    """`(q99.7 - median) / (q90 - median)`."""
    middle, high, highest = quantiles(amplitudes, 0.5, 0.9, 0.997)
    far, near = highest - middle + 1e-3 * highest + 1e-9, high - middle + 1e-6 * highest + 1e-12
    return float(far / near)


def tail_ratio(amplitudes: np.ndarray) -> float:
    """Their `tail_length` over the most that calm data has; at least 1."""
    return max(tail_length(amplitudes) / _CALM_TAIL, 1.0)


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
        (middle,) = quantiles(usual, 0.5)
        column[np.abs(column - middle) > _GROSS_RANGES * np.ptp(usual)] = middle
    return result
