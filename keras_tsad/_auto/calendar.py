"""What each time of the day, week and year looks like: one component of `Decomposition`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from keras_tsad._series.clock import CYCLES, DATE, ELAPSED, TURNS
from keras_tsad._series.dates import day_of_month, recurring_days, weekday
from keras_tsad._series.sampling import WEEK, YEAR, Timing
from keras_tsad._series.zones import DAY
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state, to_numpy
from keras_tsad.layers._host import ops
from keras_tsad.layers._linear_forecast import FOLDS
from keras_tsad.layers._transform import FitSeries

_WEEKDAYS = 5

# A profile must lower the error of left-out repeats by this share, or it may be chance.
_NEEDED_GAIN = 0.02
# A slot this many deviations off its neighbours, in most repeats, is a job and is not smoothed:
# smeared, it would raise an alarm every night.
_SHARP_DEVIATIONS = 4
# The median absolute deviation times this is about a standard deviation.
_DEVIATION_PER_MAD = 1.5

# The parts of a day that a profile may be smoothed over: a quarter of an hour, one hour, or three.
_SMOOTHINGS = (96, 24, 8)

# These set the shapes of saved weights: the dates that it knows, of which
_DATES = 80 * 366
# this many come before the last training row,
_EARLIER_DATES = 40 * 366
# and the kinds of day, an ordinary one included.
_KINDS = 16
_MONTH_DAYS = 31
# The columns of the table of dates.
_KIND, _MONTH_DAY, _TO_SUNDAY = range(3)
_HOLIDAYS = "holidays"

# A kind of day must have come this many times, so that each has two to be compared with.
_FEWEST_REPEATS = 3
# Its profile must lower a day's error by this many deviations of the days' errors,
_NEEDED_DEVIATIONS = 2
# on all but this share of those days. Dozens of kinds are tried, so chance must not suffice.
_EXCEPTED_SHARE = 0.25
# A day is compared with the median of this many days around it, which takes out drift.
_NEARBY_DAYS = 9
# A smooth profile of the month needs this many months.
_FEWEST_MONTHS = 4

# A day has at most a slot a minute, which bounds the tables' size.
_MOST_DAY_SLOTS = 1440
# Uneven rows get at least this many, since they come at any time of the day.
_FEWEST_UNEVEN_SLOTS = 96
# The rows must span nearly three days, so that a left-out one has two to be compared with.
_FEWEST_DAYS = 2.9
# A week needs fewer repeats, since its working days stand in for each other.
_FEWEST_WEEKS = 1.7
# Years differ more than weeks do, so two of them are not enough.
_FEWEST_YEARS = 2.4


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
        smooth = uniform_filter1d(np.where(sharp, base, middle), width, axis=0, mode="wrap")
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
    losses = np.array(
        [[_losses(grid[folds == fold] - p) for p in own] for fold, own in enumerate(without)]
    ).sum(axis=0)
    helps = losses.min(axis=0) < (1 - _NEEDED_GAIN) * _losses(grid)
    if not helps.any():
        return np.zeros(grid.shape[1:]), np.zeros((len(without), *grid.shape[1:]))
    chosen = losses.argmin(axis=0)[None, None]
    profile = np.take_along_axis(np.array(estimate(levelled)), chosen, 0)[0]
    return profile * helps, np.take_along_axis(without, chosen[None], 1)[:, 0] * helps


def days_to_sunday(dates: np.ndarray) -> np.ndarray:
    return 6 - weekday(dates)


def possible_day_slots(timing: Timing | None, slots: tuple[int, ...], has_holidays: bool) -> int:
    """Those of a special day, given the calendar's; 0 if the rows cannot show any such day."""
    if timing is None or not timing.dated or timing.step > 1.5 * DAY:
        return 0
    has_months = timing.span > (_FEWEST_REPEATS - 1) * 28 * DAY
    return max(slots[0], 1) if has_holidays or has_months else 0


def _day_losses(grid: np.ndarray) -> np.ndarray:
    """`(days, sensors)` mean absolute values."""
    return np.nansum(np.abs(grid), axis=1) / np.maximum(np.sum(~np.isnan(grid), axis=1), 1)


def _without_drift(grid: np.ndarray) -> np.ndarray:
    from scipy.ndimage import median_filter

    days = median_of_repeats(grid.swapaxes(0, 1))
    return grid - median_filter(days, (_NEARBY_DAYS, 1), mode="mirror")[:, None]


def _profile_of(days: np.ndarray, needed: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """How much a profile gains on a grid of like days; it; and each day's by the other days."""
    widths, folds = smoothing_widths(days.shape[1]), np.arange(len(days)) % FOLDS
    tried = [smoothed_profiles(days[folds != f], widths) for f in range(folds.max() + 1)]
    without = np.array(tried)[folds].swapaxes(0, 1)
    gains = np.array([_day_losses(days) - _day_losses(days - own) for own in without]) / needed
    best = gains.sum(axis=1).argmax(axis=0)[None, None]
    gains = np.take_along_axis(gains, best, 0)[0]
    helps = np.quantile(gains, _EXCEPTED_SHARE, axis=0) > 1
    profile = np.take_along_axis(np.array(smoothed_profiles(days, widths)), best, 0)[0]
    without = np.take_along_axis(without, best[None], 0)[0]
    return float(np.sum(gains * helps)), profile * helps, without * helps


def _select(
    grid: np.ndarray, candidates: dict[str, np.ndarray], at: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Forward selection: the chosen kinds' profiles, and their effect on the grid, out of sample.

    `candidates` are masks of all dates, and gain the weekends of each chosen kind. `at` has the
    place among those dates of each of the grid's days.
    """
    left, effect = _without_drift(grid), np.zeros_like(grid)
    chosen: dict[str, np.ndarray] = {}
    usual, high = np.quantile(_day_losses(left), [0.5, 0.84], axis=0)
    needed = _NEEDED_DEVIATIONS * (high - usual + usual / 20) + 1e-4
    while True:
        found, losses, masks = {}, _day_losses(left), [candidates[name] for name in chosen]
        for name, mask in candidates.items():
            if name in chosen or (own := mask[at]).sum() < _FEWEST_REPEATS:
                continue
            odd = np.any(np.quantile(losses[own], _EXCEPTED_SHARE, axis=0) > needed)
            if odd and np.unique([mask, *masks], axis=1).shape[1] <= _KINDS:
                found[name] = _profile_of(left[own], needed)
        if not found or not found[best := max(found, key=lambda name: found[name][0])][0]:
            return chosen, effect
        _, chosen[best], without = found[best]
        left[candidates[best][at]] -= without
        effect[candidates[best][at]] += without
        candidates[f"{best} at weekends"] = candidates[best] & candidates["weekends"]


class SpecialDays(Part):
    """A table of dates, and what each kind of day and each day of the month adds.

    A holiday is first taken for a Sunday. Kinds of day, such as holidays or a month's last working
    day, then get a profile of their own if they have come often enough, and differ every time.

    Attributes:
        dates: From `first_date` on, each one's kind, its day of the month, and for a holiday the
            part of a week to its Sunday. Dates beyond the table are ordinary days.
    """

    def __init__(self, sensors: int, slots: int) -> None:
        super().__init__()
        self.slots = slots
        self.first_date = add_state(self, "first_date", ())
        self.dates = add_state(self, "dates", (_DATES, 3))
        self.profiles = add_state(self, "profiles", (_KINDS * slots, sensors))
        self.month = add_state(self, "month", (1 + _MONTH_DAYS, sensors))

    def is_used(self) -> bool:
        tables = to_numpy(self.dates)[:, _TO_SUNDAY], to_numpy(self.profiles), to_numpy(self.month)
        return any(table.any() for table in tables)

    def _adapt_month(self, dates: np.ndarray, target: np.ndarray) -> np.ndarray:
        slot = day_of_month(dates) - 1
        repeat, table = np.unique(dates - slot, return_inverse=True)[1], np.zeros(self.month.shape)
        fitted = np.zeros_like(target)
        if repeat.max() + 1 >= _FEWEST_MONTHS:
            grid = on_grid(target, repeat, slot, _MONTH_DAYS)
            estimate = partial(smoothed_profiles, widths=[1, 3, 7])
            table[1:], without = best_profile(grid, estimate)
            fitted = without[repeat % FOLDS, slot]
        self.month.assign(table)
        return fitted

    def adapt(self, series: FitSeries, target: np.ndarray) -> np.ndarray:
        """Returns each row's effect, by a fit to other days."""
        assert series.clock is not None
        own = series.clock[:, DATE].astype(int)
        dates = np.arange(_DATES) + own.max() - _EARLIER_DATES
        days, day = np.unique(own, return_inverse=True)
        slot = slot_of(series.clock[:, TURNS["day"]], self.slots)
        holidays = np.isin(dates, series.hints.holidays)
        candidates = {_HOLIDAYS: holidays, **recurring_days(int(dates[0]), _DATES)}
        grid = on_grid(target, day, slot, self.slots)
        chosen, effect = _select(grid, candidates, np.maximum(days - dates[0], 0))
        masks = np.array([candidates[name] for name in chosen], int).reshape(-1, _DATES)
        bits, kind = np.unique(
            np.append(0, (1 << np.arange(len(chosen))) @ masks), return_inverse=True
        )
        table = np.zeros((max(_KINDS, len(bits)), self.slots, target.shape[1]))
        for number, profile in enumerate(chosen.values()):
            table[np.flatnonzero(bits >> number & 1)] += profile
        columns = np.column_stack(
            [kind[1:], day_of_month(dates), holidays * days_to_sunday(dates) / 7]
        )
        columns[[0, -1]] = 0
        self.first_date.assign(dates[0])
        self.dates.assign(columns)
        self.profiles.assign(table.reshape(self.profiles.shape))
        fitted = effect[day, slot]
        monthly = self._adapt_month(own, target - fitted)
        series.special_days = [*chosen, "the day of the month"] if monthly.any() else list(chosen)
        return fitted + monthly

    def _of_dates(self, clock: Tensor) -> Tensor:
        places = ops.clip(clock[..., DATE] - self.first_date, 0.0, _DATES - 1.0)
        return looked_up(self.dates, places)

    def rearranged(self, clock: Tensor) -> tuple[Tensor, Tensor]:
        """The clock with holidays moved to Sunday, and 1 on each day of a kind of its own."""
        found = self._of_dates(clock)
        week = ops.convert_to_tensor(np.eye(clock.shape[-1], dtype=np.float32)[TURNS["week"]])
        moved = clock + found[..., _TO_SUNDAY : _TO_SUNDAY + 1] * week
        return moved, ops.minimum(found[..., _KIND : _KIND + 1], 1.0)

    def effect(self, clock: Tensor) -> Tensor:
        found = self._of_dates(clock)
        slot = slot_in_graph(clock[..., TURNS["day"]], self.slots)
        of_kind = looked_up(self.profiles, found[..., _KIND] * self.slots + slot)
        return of_kind + looked_up(self.month, found[..., _MONTH_DAY])


def possible_slots(timing: Timing | None) -> tuple[int, ...]:
    """For each of `CYCLES`; 0 if the rows are too coarse for it, or do not span it often enough."""
    if timing is None or not timing.dated:
        return (0,) * len(CYCLES)
    per_day = DAY / timing.step
    day = max(min(round(per_day), _MOST_DAY_SLOTS), 1)
    if per_day > 1.5 and not (timing.regular and abs(per_day - round(per_day)) < 0.01):
        day = max(day, _FEWEST_UNEVEN_SLOTS)
    slots = {
        "day": day if per_day > 1.5 else 0,
        "week": 7 * day if timing.step < WEEK / 5 else 0,
        "year": min(round(YEAR / timing.step), 365) if timing.step < YEAR / 3 else 0,
    }
    repeats = {"day": _FEWEST_DAYS, "week": _FEWEST_WEEKS, "year": _FEWEST_YEARS}
    return tuple(slots[n] if timing.span >= repeats[n] * CYCLES[n] else 0 for n in CYCLES)


class Calendar(Part):
    """Seasonal profiles: the sum of one table's entry for each of the day, the week and the year.

    An entry is the median of the repeats at that slot. Cross-validation over repeats chooses each
    sensor's smoothing, and whether it gets a profile at all.

    Args:
        day_slots: Those of `SpecialDays`; 0 if it has none.

    Attributes:
        slots: For each of `CYCLES`; 0 for one that is not used.
    """

    def __init__(self, sensors: int, slots: tuple[int, ...], day_slots: int = 0) -> None:
        super().__init__()
        self.slots, self._sensors = np.array(slots), sensors
        for name, count in zip(CYCLES, slots, strict=True):
            setattr(self, name, add_state(self, name, (count, sensors)) if count else None)
        self.special_days = SpecialDays(sensors, day_slots) if day_slots else None

    def used_slots(self) -> tuple[int, ...]:
        """`slots`, without the cycles that no sensor follows."""
        pairs = zip(CYCLES, self.slots.tolist(), strict=True)
        return tuple(
            count if count and to_numpy(getattr(self, n)).any() else 0 for n, count in pairs
        )

    def used_day_slots(self) -> int:
        days = self.special_days
        return days.slots if days is not None and days.is_used() else 0

    def _adapt_cycle(self, name: str, series: FitSeries, target: np.ndarray) -> np.ndarray:
        clock, timing, fitted = series.clock, series.rows.timing, np.zeros_like(target)
        if getattr(self, name) is None:
            return fitted
        assert clock is not None and timing is not None
        count, turns = getattr(self, name).shape[0], clock[:, TURNS[name]]
        slot, table = slot_of(turns, count), np.zeros((count, self._sensors))
        passed = clock[:, ELAPSED] * (timing.span / CYCLES[name]) - slot / count
        repeat = np.unique(np.round(passed - passed[0]), return_inverse=True)[1]
        usual = ~np.isin(clock[:, DATE], series.hints.holidays)
        usual |= name == "year" or not usual.any()
        if name == "week":
            slot = slot_of(turns + np.where(usual, 0, days_to_sunday(clock[:, DATE]) / 7), count)
        widths = smoothing_widths(count // 7 if name == "week" else count)
        estimators = [smoothed_profiles]
        if name == "week":
            estimators.insert(0, by_kind_of_day)
        if not np.ptp(repeat[usual]):
            estimators.clear()  # One repeat cannot be tested on another.
        for estimator in estimators:
            grid = on_grid((target - fitted)[usual], repeat[usual], slot[usual], count)
            profile, without = best_profile(grid, partial(estimator, widths=widths))
            table += profile
            fitted += without[repeat % FOLDS % len(without), slot]
        getattr(self, name).assign(table)
        return fitted

    def adapt(self, series: FitSeries, target: np.ndarray) -> np.ndarray:
        """Returns each row's effect, by a fit to other repeats."""
        fitted = self._adapt_cycle("day", series, target)
        fitted += self._adapt_cycle("week", series, target - fitted)
        # Before the year, which would take most of them for features of its own.
        if self.special_days is not None:
            fitted += self.special_days.adapt(series, target - fitted)
        return fitted + self._adapt_cycle("year", series, target - fitted)

    def effect(self, clock: Tensor) -> Tensor | float:
        """In the `clock`, holidays must have been moved to Sunday."""
        total = 0.0
        for name, count in zip(CYCLES, self.slots.tolist(), strict=True):
            if count:
                slot = slot_in_graph(clock[..., TURNS[name]], count)
                total = total + looked_up(getattr(self, name), slot)
        return total if self.special_days is None else total + self.special_days.effect(clock)
