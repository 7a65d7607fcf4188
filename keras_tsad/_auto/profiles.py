"""Profiles of a cycle, from a `(repeats, slots, sensors)` grid that is NaN where no row is."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from keras_tsad.layers._common import Tensor
from keras_tsad.layers._host import ops
from keras_tsad.layers._linear_forecast import FOLDS

_WEEKDAYS = 5

# A profile must lower the error of left-out repeats by this share,
_NEEDED_GAIN = 0.02
# and in more than this share of the folds, or it may be chance.
_NEEDED_FOLDS = 0.6
# A slot this many deviations off its neighbours, in most repeats, is a job and is not smoothed.
_SHARP_DEVIATIONS = 4
# Other slots are clipped to this many deviations before smoothing.
_CLIPPED_DEVIATIONS = 3
# The median absolute deviation times this is about a standard deviation.
_DEVIATION_PER_MAD = 1.5


# The parts of a day that a profile may be smoothed over: a quarter of an hour, one hour, or three.
_SMOOTHINGS = (96, 24, 8)


def smoothing_widths(slots: int) -> list[int]:
    """Those to try, for a day of this many slots."""
    return sorted({1, *(slots // parts | 1 for parts in _SMOOTHINGS)})


def slot_of(turns: np.ndarray, slots: int) -> np.ndarray:
    return np.floor(turns * np.float32(slots) + np.float32(0.5)).astype(int) % slots


def slot_in_graph(turns: Tensor, slots: int) -> Tensor:
    slot = ops.floor(turns * slots + 0.5)
    return ops.where(slot >= slots, slot - slots, slot)


def looked_up(table: Tensor, places: Tensor) -> Tensor:
    """The rows of a table at `(batch, time)` places, which are whole floats."""
    rows = ops.take(table, ops.reshape(ops.cast(places, "int32"), (-1,)), axis=0)
    return ops.reshape(rows, (ops.shape(places)[0], -1, table.shape[-1]))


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


def median_of_repeats(grid: np.ndarray) -> np.ndarray:
    return np.nan_to_num(_quantiles(grid, [0.5])[0][0])


def _levelled(grid: np.ndarray) -> np.ndarray:
    """Each repeat without its own offset, which is drift and not the cycle."""
    return grid - median_of_repeats((grid - median_of_repeats(grid)).swapaxes(0, 1))[:, None]


def smoothed_profiles(grid: np.ndarray, widths: list[int]) -> list[np.ndarray]:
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
        noise = _DEVIATION_PER_MAD * np.median(
            np.abs(middle - uniform_filter1d(base, width, 0, mode="wrap")), axis=0
        )
        least = np.where(rest > 0, low - base, base - high)
        sharp = (
            (np.abs(rest) > _SHARP_DEVIATIONS * noise) & (least > np.abs(rest) / 2) & (counts > 1)
        )
        most = _CLIPPED_DEVIATIONS * noise
        smooth = uniform_filter1d(
            base + np.clip(rest, -most, most) * ~sharp, width, axis=0, mode="wrap"
        )
        profiles.append(np.where(sharp | (width == 1), middle, smooth))
    return profiles


def by_kind_of_day(grid: np.ndarray, widths: list[int]) -> list[np.ndarray]:
    """A week in which all working days are alike, and so are Saturday and Sunday."""
    days = grid.reshape(len(grid), 7, -1, grid.shape[2])
    kinds = [part.reshape(-1, *days.shape[2:]) for part in np.split(days, [_WEEKDAYS], axis=1)]
    pairs = zip(*(smoothed_profiles(kind, widths) for kind in kinds), strict=True)
    return [np.concatenate([work] * _WEEKDAYS + [rest] * 2) for work, rest in pairs]


def on_grid(values: np.ndarray, repeat: np.ndarray, slot: np.ndarray, slots: int) -> np.ndarray:
    cells, size = repeat * slots + slot, (repeat.max() + 1) * slots
    counts = np.bincount(cells, minlength=size).astype(float)
    sums = np.column_stack([np.bincount(cells, column, size) for column in values.T])
    return (sums / np.where(counts, counts, np.nan)[:, None]).reshape(-1, slots, values.shape[1])


def _losses(grid: np.ndarray) -> np.ndarray:
    """Each sensor's absolute error, with each repeat allowed its own offset."""
    return np.nansum(np.abs(grid - median_of_repeats(grid.swapaxes(0, 1))[:, None]), axis=(0, 1))


def best_profile(
    grid: np.ndarray, estimate: Callable[[np.ndarray], list[np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's profile, if one helps on left-out repeats; then those without each fold."""
    folds, levelled = np.arange(len(grid)) % FOLDS, _levelled(grid)
    without = np.array([estimate(levelled[folds != fold]) for fold in range(folds.max() + 1)])
    plain = np.array([_losses(grid[folds == fold]) for fold in range(len(without))])
    losses = np.array(
        [[_losses(grid[folds == fold] - p) for p in own] for fold, own in enumerate(without)]
    )
    best, sensors = losses.sum(axis=0).argmin(axis=0), np.arange(grid.shape[2])
    losses = losses[:, best, sensors]
    steady = np.mean(losses <= plain, axis=0) > _NEEDED_FOLDS
    helps = steady & (losses.sum(axis=0) < (1 - _NEEDED_GAIN) * plain.sum(axis=0))
    if not helps.any():
        return np.zeros(grid.shape[1:]), np.zeros((len(without), *grid.shape[1:]))
    chosen = best[None, None]
    profile = np.take_along_axis(np.array(estimate(levelled)), chosen, 0)[0]
    return profile * helps, np.take_along_axis(without, chosen[None], 1)[:, 0] * helps
