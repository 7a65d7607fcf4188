"""What each time of the day, week and year looks like: one component of `Decomposition`."""

from __future__ import annotations

from functools import partial

import numpy as np

from keras_tsad._time.clock import CYCLES, DATE, ELAPSED, TURNS
from keras_tsad._time.sampling import WEEK, YEAR, Timing
from keras_tsad._time.zones import DAY
from keras_tsad._transforms import profiles
from keras_tsad._transforms.base import Series
from keras_tsad._transforms.special_days import SpecialDays, days_to_sunday
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state, to_numpy
from keras_tsad.layers._linear_forecast import FOLDS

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
    repeats = {
        "day": _FEWEST_DAYS,
        "week": _FEWEST_WEEKS,
        "year": _FEWEST_YEARS,
    }
    return tuple(slots[n] * (timing.span >= repeats[n] * CYCLES[n]) for n in CYCLES)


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
        return tuple(count and count * bool(to_numpy(getattr(self, n)).any()) for n, count in pairs)

    def used_day_slots(self) -> int:
        days = self.special_days
        return days.slots if days is not None and days.is_used() else 0

    def _adapt_cycle(self, name: str, series: Series, target: np.ndarray) -> np.ndarray:
        clock, timing, fitted = series.clock, series.rows.timing, np.zeros_like(target)
        if getattr(self, name) is None:
            return fitted
        assert clock is not None and timing is not None
        count, turns = getattr(self, name).shape[0], clock[:, TURNS[name]]
        slot, table = profiles.slot_of(turns, count), np.zeros((count, self._sensors))
        passed = clock[:, ELAPSED] * (timing.span / CYCLES[name]) - slot / count
        repeat = np.unique(np.round(passed - passed[0]), return_inverse=True)[1]
        usual = ~np.isin(clock[:, DATE], series.hints.holidays)
        usual |= name == "year" or not usual.any()
        if name == "week":
            slot = profiles.slot_of(turns + ~usual * days_to_sunday(clock[:, DATE]) / 7, count)
        widths = profiles.smoothing_widths(count // 7 if name == "week" else count)
        estimators = [profiles.by_kind_of_day] * (name == "week") + [profiles.smoothed_profiles]
        for estimator in estimators if np.ptp(repeat[usual]) else ():
            grid = profiles.on_grid((target - fitted)[usual], repeat[usual], slot[usual], count)
            profile, without = profiles.best_profile(grid, partial(estimator, widths=widths))
            table += profile
            fitted += without[repeat % FOLDS % len(without), slot]
        getattr(self, name).assign(table)
        return fitted

    def adapt(self, series: Series, target: np.ndarray) -> np.ndarray:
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
                slot = profiles.slot_in_graph(clock[..., TURNS[name]], count)
                total = total + profiles.looked_up(getattr(self, name), slot)
        return total if self.special_days is None else total + self.special_days.effect(clock)
