"""What kind of sensor a column of normal rows comes from."""

from __future__ import annotations

import numpy as np

from keras_tsad._series.incidents import rare_excursions

_TREND_BLOCKS = 10
_TREND_CORRELATION = 0.9
_LONGEST_PULSE = 4
_FEW_COUNTS = 5


def calmed(column: np.ndarray) -> np.ndarray:
    """With its incidents replaced by the median."""
    return np.where(rare_excursions(column), np.median(column), column)


def event_size(column: np.ndarray) -> float:
    """The size of one event, if it only pulses like a command or counts rare events; else 0."""
    away = column != np.median(column)
    brief = away.sum() < _LONGEST_PULSE * np.sum(away[1:] != away[:-1]) / 2
    if not brief or away.mean() > 0.5:
        return 0.0
    if np.ptp(column[away]) == 0:
        return float(np.ptp(column))
    counted = np.median(column) == 0 == column.min() and not np.any(column % 1)
    return float(counted and np.quantile(column[away], 0.9) <= _FEW_COUNTS)


def _blocks(column: np.ndarray, period: int | None) -> list[np.ndarray]:
    """About ten, of whole periods if the rows allow."""
    length = max(len(column) // _TREND_BLOCKS, 1)
    if period and 5 * period <= len(column):
        length = period * max(round(length / period), 1)
    return [column[start : start + length] for start in range(0, len(column) - length + 1, length)]


def slope_of(column: np.ndarray, time: np.ndarray, period: int | None) -> float:
    """The change in one unit of `time`, if the level moves steadily one way; else 0."""
    from scipy.stats import theilslopes

    levels, times = (np.array([np.median(b) for b in _blocks(x, period)]) for x in (column, time))
    if len(column) < 3 * _TREND_BLOCKS or not (np.ptp(levels) and np.all(np.diff(times) > 0)):
        return 0.0
    slope = theilslopes(levels, times).slope
    # Without the worst block, which may hold an incident.
    misses = levels - slope * times
    kept = np.argsort(np.abs(misses - np.median(misses)))[:-1]
    if not np.ptp(levels[kept]):
        return 0.0
    steady = abs(np.corrcoef(levels[kept], times[kept])[0, 1]) > _TREND_CORRELATION + 0.05
    return float(slope) if steady else 0.0


def grows_in_proportion(column: np.ndarray, period: int | None) -> bool:
    """Whether the level trends and the swings trend with it, so that logarithms are steadier."""
    if column.min() <= 0 or not slope_of(np.log(column), np.arange(len(column)), period):
        return False
    blocks = _blocks(column, period)
    levels = np.log([np.median(block) for block in blocks])
    swings = np.log([np.mean(np.abs(np.diff(block))) + 1e-30 for block in blocks])
    return bool(np.ptp(levels) > 0.15 and np.polyfit(levels, swings, 1)[0] > 0.5)


def scale_of(column: np.ndarray) -> float:
    """Its usual range; 0 if it is constant."""
    column = column[~rare_excursions(column)]
    (low, high), whole = np.quantile(column, [0.01, 0.99]), np.ptp(column)
    if whole <= np.abs(column).max() * 1e-14:
        return 0.0
    return float(max(high - low, whole / 20) if high > low else whole)
