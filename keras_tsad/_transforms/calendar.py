"""What each time of the day, week and year looks like: one component of `Decomposition`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import keras
import numpy as np

from keras_tsad._constants import tunable
from keras_tsad._time.clock import CYCLES, ELAPSED
from keras_tsad._time.sampling import WEEK, YEAR, Timing
from keras_tsad._time.zones import DAY
from keras_tsad._transforms.base import Series
from keras_tsad.layers._common import Tensor, add_state, to_numpy
from keras_tsad.layers._host import ops
from keras_tsad.layers._linear_forecast import FOLDS

_WEEKDAYS = 5


@tunable
class Constants:
    # A day has at most a slot a minute, which bounds the tables' size.
    most_day_slots: int = 1440
    # Uneven rows get at least this many, since they come at any time of the day.
    fewest_uneven_slots: int = 96
    # The rows must span nearly three days, so that a left-out one has two to be compared with.
    fewest_days: float = 2.9
    # A week needs fewer repeats, since its working days stand in for each other.
    fewest_weeks: float = 1.7
    # Years differ more than weeks do, so two of them are not enough.
    fewest_years: float = 2.4
    # A profile must lower the error of left-out repeats by this share,
    needed_gain: float = 0.02
    # and in more than this share of the folds, or it may be chance.
    needed_folds: float = 0.6
    # A slot this many deviations off its neighbours, in most repeats, is a job and is not smoothed.
    sharp_deviations: float = 4
    # Other slots are clipped to this many deviations before smoothing.
    clipped_deviations: float = 3
    # The median absolute deviation times this is about a standard deviation.
    deviation_per_mad: float = 1.5


# The parts of a day that a profile may be smoothed over: a quarter of an hour, one hour, or three.
_SMOOTHINGS = (96, 24, 8)


def possible_slots(timing: Timing | None) -> tuple[int, ...]:
    """For each of `CYCLES`; 0 if the rows are too coarse for it, or do not span it often enough."""
    if timing is None or not timing.dated:
        return (0,) * len(CYCLES)
    per_day = DAY / timing.step
    day = max(min(round(per_day), Constants.most_day_slots), 1)
    if per_day > 1.5 and not (timing.regular and abs(per_day - round(per_day)) < 0.01):
        day = max(day, Constants.fewest_uneven_slots)
    slots = {
        "day": day if per_day > 1.5 else 0,
        "week": 7 * day if timing.step < WEEK / 5 else 0,
        "year": min(round(YEAR / timing.step), 365) if timing.step < YEAR / 3 else 0,
    }
    repeats = {
        "day": Constants.fewest_days,
        "week": Constants.fewest_weeks,
        "year": Constants.fewest_years,
    }
    return tuple(slots[n] * (timing.span >= repeats[n] * CYCLES[n]) for n in CYCLES)


def _slot_of(turns: np.ndarray, slots: int) -> np.ndarray:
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
        noise = Constants.deviation_per_mad * np.median(
            np.abs(middle - uniform_filter1d(base, width, 0, mode="wrap")), axis=0
        )
        least = np.where(rest > 0, low - base, base - high)
        sharp = (
            (np.abs(rest) > Constants.sharp_deviations * noise)
            & (least > np.abs(rest) / 2)
            & (counts > 1)
        )
        most = Constants.clipped_deviations * noise
        smooth = uniform_filter1d(
            base + np.clip(rest, -most, most) * ~sharp, width, axis=0, mode="wrap"
        )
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
    folds, levelled = np.arange(len(grid)) % FOLDS, _levelled(grid)
    without = np.array([estimate(levelled[folds != fold]) for fold in range(folds.max() + 1)])
    plain = np.array([_losses(grid[folds == fold]) for fold in range(len(without))])
    losses = np.array(
        [[_losses(grid[folds == fold] - p) for p in own] for fold, own in enumerate(without)]
    )
    best, sensors = losses.sum(axis=0).argmin(axis=0), np.arange(grid.shape[2])
    losses = losses[:, best, sensors]
    steady = np.mean(losses <= plain, axis=0) > Constants.needed_folds
    helps = steady & (losses.sum(axis=0) < (1 - Constants.needed_gain) * plain.sum(axis=0))
    if not helps.any():
        return np.zeros(grid.shape[1:]), np.zeros((len(without), *grid.shape[1:]))
    chosen = best[None, None]
    profile = np.take_along_axis(np.array(estimate(levelled)), chosen, 0)[0]
    return profile * helps, np.take_along_axis(without, chosen[None], 1)[:, 0] * helps


class Calendar(keras.layers.Layer):
    """Seasonal profiles: the sum of one table's entry for each of the day, the week and the year.

    An entry is the median of the repeats at that slot. Cross-validation over repeats chooses each
    sensor's smoothing, and whether it gets a profile at all.

    Attributes:
        slots: For each of `CYCLES`; 0 for one that is not used.
    """

    def __init__(self, sensors: int, slots: tuple[int, ...]) -> None:
        super().__init__(dtype="float32")
        self.slots, self._sensors = np.array(slots), sensors
        for name, count in zip(CYCLES, slots, strict=True):
            setattr(self, name, add_state(self, name, (count, sensors)) if count else None)
        self.built = True

    def used_slots(self) -> tuple[int, ...]:
        """`slots`, without the cycles that no sensor follows."""
        pairs = zip(CYCLES, self.slots.tolist(), strict=True)
        return tuple(count and count * bool(to_numpy(getattr(self, n)).any()) for n, count in pairs)

    def adapt(self, series: Series, target: np.ndarray) -> np.ndarray:
        clock, timing, fitted = series.clock, series.rows.timing, np.zeros_like(target)
        for number, (name, period) in enumerate(CYCLES.items()):
            if not (count := int(self.slots[number])):
                continue
            assert clock is not None and timing is not None
            slot = _slot_of(clock[:, ELAPSED + 1 + number], count)
            passed = clock[:, ELAPSED] * (timing.span / period) - slot / count
            repeat = np.unique(np.round(passed - passed[0]), return_inverse=True)[1]
            unit, table = count // 7 if name == "week" else count, np.zeros((count, self._sensors))
            widths = sorted({1, *(unit // parts | 1 for parts in _SMOOTHINGS)})
            estimators = [_by_kind_of_day] * (name == "week") + [_profiles]
            for estimator in estimators if repeat.max() else ():
                grid = _on_grid(target - fitted, repeat, slot, count)
                profile, without = _best_profile(grid, partial(estimator, widths=widths))
                table += profile
                fitted += without[repeat % FOLDS, slot]
            getattr(self, name).assign(table)
        series.traits.seasonal[series.scored] = fitted.any(axis=0)
        return fitted

    def effect(self, clock: Tensor) -> Tensor | float:
        total = 0.0
        for number, (name, count) in enumerate(zip(CYCLES, self.slots.tolist(), strict=True)):
            if count:
                slot = ops.floor(clock[..., ELAPSED + 1 + number] * count + 0.5)
                slot = ops.cast(ops.where(slot >= count, slot - count, slot), "int32")
                rows = ops.take(getattr(self, name), ops.reshape(slot, (-1,)), axis=0)
                total = total + ops.reshape(rows, (ops.shape(clock)[0], -1, self._sensors))
        return total
