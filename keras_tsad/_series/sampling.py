"""How a series is sampled: its step, its gaps, and changes of step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from keras_tsad._series.stamps import stamps_of
from keras_tsad._series.zones import DAY, Zone, zone_of

WEEK = 7 * DAY
YEAR = 365.2425 * DAY

# A straight line may stand in for two absent rows. Longer ones would look like a fault.
_MOST_BRIDGED_STEPS = 3
# An interval of more steps than this cannot be bridged.
LONGEST_BRIDGE = _MOST_BRIDGED_STEPS + 0.5
# For a meter's rate, rows with one stamp are taken to be this share of a step apart.
SHORTEST_INTERVAL = 0.01
# A run of this many rows holds most views several times.
_USEFUL_RUN = 256
# Steps within this factor of each other are the same one: months and jitter differ by less.
_SAME_STEP = 1.25
# The intervals that show a new step. With a third of the rows lost, chance shows one in 6,000.
_STEP_EVIDENCE = 8
# A gap is by the clock if its time of the day or the week has come this often,
_FEWEST_REPEATS = 2
# and has had at most this share of the rows that would fit.
_STRAY_ROWS = 0.1


def _tolerance(intervals: np.ndarray, least: float) -> float:
    """The least that leaves most rows in runs long enough to learn from."""
    useful = min(_USEFUL_RUN, len(intervals) // 4)
    longer = np.unique(intervals[intervals > least])
    tried = np.quantile(longer, np.linspace(0, 1, 9), method="higher") * 1.25 if len(longer) else []
    for tolerance in (least, *tried):
        breaks = np.flatnonzero(intervals > tolerance)
        lengths = np.diff(breaks, prepend=-1, append=len(intervals))
        if lengths[lengths >= useful].sum() > len(intervals) / 2:
            break
    return float(tolerance)


@dataclass(frozen=True)
class Timing:
    """How a series is sampled. All are in seconds.

    Attributes:
        step: The usual interval between rows.
        regular: Whether most intervals are near it.
        gap: A longer interval means that rows are absent.
        tolerance: A longer one starts a new run. It is above `gap` where gaps are the habit.
        phase: Where the stamps lie within a step.
        start: The first stamp, on the wall clock.
        span: From there to the last.
        dated: Whether the stamps are dates, not durations.
        zone: The time zone of the wall clock.
    """

    step: float
    regular: bool
    gap: float
    tolerance: float
    phase: float
    start: float
    span: float
    dated: bool = True
    zone: Zone | None = None

    @classmethod
    def of(cls, runs: list[np.ndarray], index: pd.Index | None) -> Timing | None:
        """From each run's `Times.seconds`, and the index of one. None if time never advances."""
        intervals = np.concatenate([np.diff(times[:, 0]) for times in runs])
        if not len(forward := intervals[intervals > 0]):
            return None
        step = float(np.median(forward))
        near = np.abs(forward / step - 1) < 0.5
        # Jitter moves stamps about a grid, so that the next interval makes up for it.
        whole = np.abs(forward / step - np.maximum(np.round(forward / step), 1)) < 0.25
        if regular := bool(near.mean() > 0.9 or whole.mean() > 0.8):
            mean = float(forward[near].mean()) if near.any() else step
            step = step if np.mean(forward == step) > 0.5 else mean
            jitter = float(np.quantile(np.abs(forward[near] - step), 0.9)) if near.any() else 0.0
            gap = step + max(step / 2, 2 * jitter)
        else:
            gap = 4 * float(np.quantile(forward, 0.95))
        least = max(gap, LONGEST_BRIDGE * step)
        wall = np.concatenate([times[:, 1] for times in runs])
        width = YEAR / 12 if abs(step * 12 / YEAR - 1) < 0.1 else step
        turn = np.angle(np.exp(2j * np.pi * (wall % width) / width).mean()) / (2 * np.pi)
        phase = float((turn + 0.25) % 1 - 0.25) * width if regular else 0.0
        stamps = stamps_of(index)
        start, dated = float(wall.min()), isinstance(stamps, pd.DatetimeIndex)
        span, tolerance = max(float(wall.max()) - start, step), _tolerance(intervals, least)
        return cls(step, regular, gap, tolerance, phase, start, span, dated, zone_of(stamps))

    def advances(self, intervals: np.ndarray) -> np.ndarray:
        """The steps that each interval counts as: more to bridge a few absent rows, 0 to break."""
        steps = np.round(intervals / self.step)
        bridged = self.regular & (intervals > self.gap) & (steps <= _MOST_BRIDGED_STEPS)
        return np.where(bridged, steps, intervals <= self.tolerance).astype(np.int64)

    def steps_in(self, intervals: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """How many steps a meter has run in each interval: whole ones on the grid of training."""
        steps = np.maximum(intervals / self.step, SHORTEST_INTERVAL)
        return np.where(self.regular & (ratios == 1), np.maximum(np.round(steps), 1), steps)


@dataclass(frozen=True)
class StepTracker:
    """Follows the step of rows as they come, without looking ahead.

    Attributes:
        ratio: The step in force, over that of the training rows.
        recent: The last intervals, in training steps.
    """

    ratio: float = 1.0
    recent: tuple[float, ...] = (1.0,) * (_STEP_EVIDENCE - 1)

    def follow(self, timing: Timing, intervals: np.ndarray) -> tuple[StepTracker, np.ndarray]:
        """The tracker after these intervals, and the ratio in force at each."""
        forward = np.flatnonzero(intervals > 0)
        known = np.append(self.recent, intervals[forward] / timing.step)
        ratios, ratio = np.full(len(intervals), self.ratio), self.ratio
        if len(forward) and (ratio != 1 or not _is_same(known, 1).all()):
            shown = _shown_ratios(timing, sliding_window_view(known, _STEP_EVIDENCE))
            rows, shown = forward[~np.isnan(shown)], shown[~np.isnan(shown)]
            news, starts, values = np.diff(shown, prepend=0) != 0, [0], [ratio]
            for row, new in zip(rows[news].tolist(), shown[news].tolist(), strict=True):
                if new != ratio and (new == 1 or not _is_same(new, ratio)):
                    starts.append(row)
                    values.append(ratio := new)
            ratios = np.repeat(values, np.diff(starts, append=len(intervals)))
        return StepTracker(ratio, tuple(known[1 - _STEP_EVIDENCE :].tolist())), ratios


def _is_same(steps: np.ndarray | float, step: float) -> np.ndarray:
    return np.logical_and(steps <= step * _SAME_STEP, steps >= step / _SAME_STEP)


def _shown_ratios(timing: Timing, windows: np.ndarray) -> np.ndarray:
    """The step that each window of intervals shows, in training steps; NaN if it shows none."""
    ordered = np.sort(windows, axis=1)
    typical = ordered[:, (_STEP_EVIDENCE - 1) // 2]
    # Rows so far apart would each be a run of their own.
    other = typical * timing.step > timing.tolerance
    if not timing.regular:
        return np.where(other, typical, 1.0)
    other |= (ordered[:, 0] > _SAME_STEP) | (ordered[:, -1] < 1 / _SAME_STEP)
    return np.where(other, typical, np.where(_is_same(typical, 1), 1.0, np.nan))


def scheduled(wall: np.ndarray, after: np.ndarray, step: float) -> np.ndarray:
    """Whether each gap, before the rows `after`, is at a time when there are hardly ever rows.

    So are the nights of a shop, and the weekends of a stock. `wall` has the rows' wall times.
    """
    found, starts, ends = np.zeros(len(after), bool), wall[after - 1], wall[after]
    lengths = ends - starts - step
    for cycle in (DAY, WEEK):
        repeats = (wall[-1] - wall[0]) / cycle
        if repeats < _FEWEST_REPEATS or not len(after):
            continue
        turns, first = np.sort(wall % cycle), (starts + step / 2) % cycle
        twice = np.append(turns, turns + cycle)
        present = np.searchsorted(twice, first + lengths) - np.searchsorted(twice, first)
        empty = present <= _STRAY_ROWS * repeats * lengths / step
        found |= empty & (after > 0) & (lengths < cycle)
    return found


def bridged(advances: np.ndarray, *tables: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's place on the grid, and the tables with straight lines across the short gaps."""
    places = np.append(0, np.cumsum(np.maximum(advances, 1)))
    if places[-1] == len(advances):
        return places, list(tables)
    exact = np.interp(np.arange(places[-1] + 1), places, np.arange(len(places)))
    before, after = np.floor(exact).astype(int), np.ceil(exact).astype(int)
    share = (exact - before)[:, None]
    return places, [table[before] + share * (table[after] - table[before]) for table in tables]
