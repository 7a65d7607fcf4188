"""Learning what each time of the day, week and year looks like, robustly and out of sample."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from keras_tsad._time.clock import CYCLES, ELAPSED
from keras_tsad._time.sampling import WEEK, YEAR, Timing
from keras_tsad._time.zones import DAY

_MOST_DAY_SLOTS = 1440
_FINE_DAY_SLOTS = 96
_FOLDS = 5
# The repeats of each cycle that the rows must span.
_FEWEST_REPEATS = {"day": 2.9, "week": 1.7, "year": 2.4}
_NEEDED_GAIN = 0.02
_SHARP_DEVIATIONS = 4
_WEEKDAYS = 5
# From `(repeats, slots, sensors)` values, with NaN where there are none, `(slots, sensors)`.
Estimator = Callable[[np.ndarray], np.ndarray]


def possible_slots(timing: Timing | None) -> tuple[int, ...]:
    """For each of `CYCLES`; 0 if the rows are too coarse for it, or do not span it often enough."""
    if timing is None or not timing.dated:
        return (0,) * len(CYCLES)
    per_day = DAY / timing.step
    day = max(min(round(per_day), _MOST_DAY_SLOTS), 1)
    if per_day > 1.5 and not (timing.regular and abs(per_day - round(per_day)) < 0.01):
        day = max(day, _FINE_DAY_SLOTS)
    slots = {
        "day": day if per_day > 1.5 else 0,
        "week": 7 * day if timing.step < WEEK / 5 else 0,
        "year": min(round(YEAR / timing.step), 365) if timing.step < YEAR / 3 else 0,
    }
    return tuple(slots[n] * (timing.span >= _FEWEST_REPEATS[n] * CYCLES[n]) for n in CYCLES)


def slot_of(turns: np.ndarray, slots: int) -> np.ndarray:
    return np.floor(turns * np.float32(slots) + np.float32(0.5)).astype(int) % slots


def _quantiles(grid: np.ndarray, shares: list[float]) -> tuple[list[np.ndarray], np.ndarray]:
    """Along the first axis, without NaN, and the counts. `np.nanquantile` is too slow."""
    ordered, counts = np.sort(grid, axis=0), np.sum(~np.isnan(grid), axis=0)
    results = []
    for share in shares:
        place = share * np.maximum(counts - 1, 0)
        low, high = (
            np.take_along_axis(ordered, f(place).astype(int)[None], 0)[0]
            for f in (np.floor, np.ceil)
        )
        results.append(low + (high - low) * (place % 1))
    return results, counts


def _median(grid: np.ndarray) -> np.ndarray:
    return np.nan_to_num(_quantiles(grid, [0.5])[0][0])


def _levelled(grid: np.ndarray) -> np.ndarray:
    """Each repeat without its own offset, which is drift and not the cycle."""
    return grid - _median((grid - _median(grid)).swapaxes(0, 1))[:, None]


def _profiles(grid: np.ndarray, widths: list[int]) -> list[np.ndarray]:
    """The median of the repeats, smoothed over each width but for sharp, shared features."""
    from scipy.ndimage import median_filter, uniform_filter1d

    (low, middle, high), counts = _quantiles(grid, [0.25, 0.5, 0.75])
    if not len(known := np.flatnonzero(counts[:, 0])):
        return [np.zeros(grid.shape[1:])] * len(widths)
    slots, profiles = np.arange(len(middle)), []
    middle = np.column_stack(
        [np.interp(slots, known, y[known], period=len(slots)) for y in middle.T]
    )
    for width in widths:
        base = np.column_stack([median_filter(y, width, mode="wrap") for y in middle.T])
        rest = middle - base
        noise = 1.5 * np.median(
            np.abs(middle - uniform_filter1d(base, width, 0, mode="wrap")), axis=0
        )
        least = np.where(rest > 0, low - base, base - high)
        sharp = (
            (np.abs(rest) > _SHARP_DEVIATIONS * noise) & (least > np.abs(rest) / 2) & (counts > 1)
        )
        tamed = base + np.clip(rest, -3 * noise, 3 * noise) * ~sharp
        smooth = uniform_filter1d(tamed, width, axis=0, mode="wrap")
        profiles.append(np.where(sharp | (width == 1), middle, smooth))
    return profiles


def _by_kind_of_day(grid: np.ndarray, widths: list[int]) -> list[np.ndarray]:
    """A week in which all working days are alike, and so are Saturday and Sunday."""
    days = grid.reshape(len(grid), 7, -1, grid.shape[2])
    kinds = [part.reshape(-1, *days.shape[2:]) for part in np.split(days, [_WEEKDAYS], axis=1)]
    pairs = zip(*(_profiles(kind, widths) for kind in kinds), strict=True)
    return [np.concatenate([work] * _WEEKDAYS + [rest] * 2) for work, rest in pairs]


def _on_grid(values: np.ndarray, repeat: np.ndarray, slot: np.ndarray, slots: int) -> np.ndarray:
    cells, size = repeat * slots + slot, (repeat.max() + 1) * slots
    counts = np.bincount(cells, minlength=size).astype(float)
    sums = np.column_stack([np.bincount(cells, column, size) for column in values.T])
    return (sums / np.where(counts, counts, np.nan)[:, None]).reshape(-1, slots, values.shape[1])


def _losses(grid: np.ndarray) -> np.ndarray:
    """Each sensor's absolute error, with each repeat allowed its own offset."""
    return np.nansum(np.abs(grid - _median(grid.swapaxes(0, 1))[:, None]), axis=(0, 1))


def _best_profile(
    grid: np.ndarray, estimate: Callable[[np.ndarray], list[np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's profile, if one helps on left-out repeats; then those without each fold."""
    folds, levelled = np.arange(len(grid)) % _FOLDS, _levelled(grid)
    without = np.array([estimate(levelled[folds != fold]) for fold in range(folds.max() + 1)])
    plain = np.array([_losses(grid[folds == fold]) for fold in range(len(without))])
    losses = np.array(
        [[_losses(grid[folds == fold] - p) for p in own] for fold, own in enumerate(without)]
    )
    best, sensors = losses.sum(axis=0).argmin(axis=0), np.arange(grid.shape[2])
    losses = losses[:, best, sensors]
    steady = np.mean(losses <= plain, axis=0) > 0.6
    helps = steady & (losses.sum(axis=0) < (1 - _NEEDED_GAIN) * plain.sum(axis=0))
    if not helps.any():
        return np.zeros(grid.shape[1:]), np.zeros((len(without), *grid.shape[1:]))
    chosen = best[None, None]
    profile = np.take_along_axis(np.array(estimate(levelled)), chosen, 0)[0]
    return profile * helps, np.take_along_axis(without, chosen[None], 1)[:, 0] * helps


def fit_calendar(
    values: np.ndarray, clock: np.ndarray, span: float, slots: tuple[int, ...]
) -> tuple[list[np.ndarray], np.ndarray]:
    """A `(slots, sensors)` table for each cycle, and their sum at each row, out of sample."""
    tables, fitted = [np.zeros((count, values.shape[1])) for count in slots], np.zeros_like(values)
    for number, (name, period) in enumerate(CYCLES.items()):
        if not (count := slots[number]):
            continue
        turns = clock[:, ELAPSED + 1 + number]
        slot, passed = (
            slot_of(turns, count),
            clock[:, ELAPSED] * (span / period) - slot_of(turns, count) / count,
        )
        repeat = np.unique(np.round(passed - passed[0]), return_inverse=True)[1]
        if repeat.max() == 0:
            continue
        unit = count // 7 if name == "week" else count
        widths = sorted({1, *(unit // parts | 1 for parts in (96, 24, 8))})
        for estimator in [_by_kind_of_day] * (name == "week") + [_profiles]:
            grid = _on_grid(values - fitted, repeat, slot, count)
            profile, without = _best_profile(grid, partial(estimator, widths=widths))
            tables[number] += profile
            fitted += without[repeat % _FOLDS, slot]
    return tables, fitted
