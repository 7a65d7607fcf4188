"""Faults of many kinds, lengths and strengths."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np

from keras_tsad.datasets._synthetic.backgrounds import Background
from keras_tsad.datasets._synthetic.draws import Draws, lagging
from keras_tsad.datasets._synthetic.kinds import Kind

# A fault is compared with the chance movements of means over at most this many rows,
_MEAN_ROWS = 16
# around a level that follows in this many rows, since an eye follows it too.
_LEVEL_ROWS = 200
# That yardstick is at least this share of the sensor's deviation.
_LEAST_YARDSTICK = 0.07
# A fault that adds to readings is at least this many yardsticks strong.
_LEAST_STRENGTH = 1.4
# A fault that replaces readings is kept if it changes them by this share of that yardstick.
_LEAST_CHANGE = 0.9


@dataclass(frozen=True)
class Site:
    """Where a fault goes: some sensors of a series, over some rows.

    Attributes:
        series: All the rows of those sensors.
        size: A change that stands out from each one's chance movements, with a sign.
    """

    draws: Draws
    series: np.ndarray
    rows: slice
    size: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.series[self.rows]

    @property
    def progress(self) -> np.ndarray:
        """`(rows, 1)`, from just above 0 to just below 1."""
        return np.linspace(0, 1, len(self.values) + 2)[1:-1, None]

    def read_at(self, places: np.ndarray) -> np.ndarray:
        """The readings at fractional rows, counted from the first of the site."""
        rows = np.arange(len(self.series))
        return np.column_stack(
            [np.interp(self.rows.start + places, rows, x) for x in self.series.T]
        )

    def joined(self, other: np.ndarray) -> np.ndarray:
        """Other readings, tilted so that they leave no step at either end."""
        first, last = (self.values - other)[[0, -1]]
        return other + first + (last - first) * self.progress


def _surge(site: Site) -> np.ndarray:
    return site.values + 1.5 * site.size * np.exp(-2 * site.progress)


def _with_aftermath(site: Site) -> np.ndarray:
    """A sharp start, and then a long, faint recovery."""
    course = 2 * np.exp(-10 * site.progress) + 0.3 * (1 - site.progress)
    return site.values + site.size * course * site.draws.lognormal(0, 0.5, site.values.shape)


def _erratic(site: Site) -> np.ndarray:
    memory = site.draws.log_uniform(0.3, 6)
    course = site.draws.uniform(0, 1) + 0.6 * site.draws.red_noise(len(site.values), memory)
    return site.values + site.size * course[:, None]


def _noise(site: Site) -> np.ndarray:
    return site.values + 0.6 * site.size * site.draws.normal(size=site.values.shape)


def _oscillation(site: Site) -> np.ndarray:
    turns = site.draws.log_uniform(1, max(len(site.values) / 3, 2))
    # A tone stands out from noise by lasting.
    size = site.size * min((100 / len(site.values)) ** 0.5, 1)
    return site.values + size * np.sin(2 * np.pi * turns * site.progress)


def _outage(site: Site) -> np.ndarray:
    floor = np.minimum(site.series.min(axis=0), 0)
    return floor + (site.values - floor) * site.draws.choice([0, site.draws.uniform(0, 0.7)])


def _amplitude(site: Site) -> np.ndarray:
    middle, factor = np.median(site.values, axis=0), site.draws.uniform(1.4, 3)
    return middle + (site.values - middle) * factor ** site.draws.sign()


def _pace(site: Site) -> np.ndarray:
    """Hurries ahead or falls behind, and then catches up."""
    lead = site.draws.sign() * site.draws.uniform(0.12, 0.3) * np.sin(np.pi * site.progress[:, 0])
    return site.read_at(np.arange(len(lead)) + lead * len(lead))


def _out_of_step(site: Site) -> np.ndarray:
    """Ordinary readings, but of another time."""
    first = site.draws.integers(len(site.series) - len(site.values))
    other = site.series[first : first + len(site.values)]
    return site.joined(other) if site.draws.chance(0.5) else other


def _smoothed(site: Site) -> np.ndarray:
    memory = max(len(site.values) / site.draws.uniform(4, 20), 2)
    return np.column_stack([lagging(column, memory) for column in site.values.T])


class Fault(NamedTuple):
    """A way to spoil readings.

    Attributes:
        rows: The range of its length.
        shares: How often it comes: in most series, and in those of repeating shapes.
        adds: Whether it adds the site's `size`, so that it is sure to stand out.
        one_way: Whether it moves the mean of its rows.
    """

    spoil: Callable[[Site], np.ndarray]
    rows: tuple[int, int]
    shares: tuple[float, float]
    adds: bool = False
    one_way: bool = True


FAULTS = {
    "spike": Fault(lambda s: s.values + 1.5 * s.size, (1, 3), (2, 0.7), True),
    "level shift": Fault(lambda s: s.values + s.size, (3, 600), (3, 0.5), True),
    "lasting shift": Fault(lambda s: s.values + 1.5 * s.size, (300, 2000), (1, 0), True),
    "hump": Fault(lambda s: s.values + s.size * np.sin(np.pi * s.progress), (5, 200), (2, 2), True),
    "ramp": Fault(lambda s: s.values + s.size * (0.3 + s.progress), (20, 400), (0.7, 0.2), True),
    "surge": Fault(_surge, (3, 60), (1.5, 0.2), True),
    "aftermath": Fault(_with_aftermath, (20, 200), (1.5, 0.2), True),
    "erratic": Fault(_erratic, (8, 250), (2.5, 0.5), True),
    "noise": Fault(_noise, (12, 300), (1, 1), True, one_way=False),
    "oscillation": Fault(_oscillation, (12, 200), (0.4, 0.7), True, one_way=False),
    "outage": Fault(_outage, (3, 400), (1.5, 0.2)),
    "stuck sensor": Fault(lambda s: 0 * s.values + s.values[0], (20, 400), (1, 1)),
    "out of step": Fault(_out_of_step, (15, 300), (1.5, 1.5)),
    "amplitude": Fault(_amplitude, (20, 300), (0.5, 1.5)),
    "pace": Fault(_pace, (20, 300), (0.3, 2)),
    "reversed": Fault(lambda s: s.joined(s.values[::-1]), (20, 300), (0.2, 1.5)),
    "flipped": Fault(lambda s: s.joined(-s.values), (20, 300), (0.3, 1.5)),
    "smoothed": Fault(_smoothed, (20, 300), (0.2, 1)),
}


def _yardstick(movements: np.ndarray, rows: int) -> np.ndarray:
    """How far each sensor's means over that many rows stray by chance, about once in 300."""
    rows = int(np.clip(rows, 1, _MEAN_ROWS))
    sums = np.cumsum([own - lagging(own, _LEVEL_ROWS, own.mean()) for own in movements.T], axis=1)
    return np.quantile(np.abs(sums[:, rows:] - sums[:, :-rows]), 0.997, axis=1) / rows


class Placed(NamedTuple):
    kind: str
    rows: slice
    sensors: np.ndarray


@dataclass(frozen=True)
class Injector:
    """Spoils the `values` of one series. `slowness` is a factor on the lengths of its faults."""

    draws: Draws
    values: np.ndarray
    background: Background
    kind: Kind
    slowness: float

    def _length(self, fault: Fault, repeating: bool) -> int:
        if fault.rows[0] == 1:
            return self.draws.count(*fault.rows)
        if repeating:
            rows = self.background.period * self.draws.log_uniform(0.2, 2.5)
            return max(round(rows), fault.rows[0] // 2)
        return round(self.draws.count(*fault.rows) * self.slowness)

    def _victims(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The sensors that a fault strikes, and their gains if it does so through their load."""
        draws, gains = self.draws, self.background.stacked("gain")[self.kind.faulty]
        if gains.any() and draws.chance(0.35):
            return np.flatnonzero(gains), gains[gains != 0]
        count = draws.count(1, max(len(gains) // 3, 2))
        return np.sort(draws.permutation(len(gains))[:count]), None

    def _yardsticks(self, sensors: np.ndarray, hidden: float, rows: int) -> np.ndarray:
        """`hidden` is the share of their shared movements that would hide a fault."""
        noise, shared = (self.background.stacked(part)[:, sensors] for part in ("noise", "shared"))
        least = _LEAST_YARDSTICK * self.values[:, sensors].std(axis=0)
        found = np.maximum(_yardstick(noise + hidden * shared, rows), least)
        return np.where(found > 0, found, 1.0)

    def _try(self, room: range) -> Placed | None:
        """Nothing is spoiled if the fault drawn would not fit or not show."""
        draws = self.draws
        repeating = draws.chance(self.kind.repeating)
        shares = np.array([fault.shares[repeating] for fault in FAULTS.values()])
        fault = FAULTS[name := list(FAULTS)[draws.choice(len(shares), p=shares / shares.sum())]]
        if (length := self._length(fault, repeating)) > len(room):
            return None
        start = room.start + int(draws.integers(len(room) - length + 1))
        rows, (sensors, gains) = slice(start, start + length), self._victims()
        # Other sensors tell what a shared movement was, unless the fault is in those too.
        hidden = 1 if gains is not None or len(self.background.sensors) < 4 else draws.random() ** 3
        yardsticks = self._yardsticks(sensors, 0 if repeating else hidden, length * fault.one_way)
        if gains is None:
            size = yardsticks * [draws.sign(0.7) * draws.uniform(0.7, 1.3) for _ in sensors]
        else:
            size = draws.sign() * gains * np.quantile(yardsticks / np.abs(gains), 0.3)
        strength = _LEAST_STRENGTH * np.exp(draws.exponential(0.8))
        site = Site(draws, self.values[:, sensors], rows, strength * size)
        spoiled = fault.spoil(site)
        change = np.sqrt(np.mean((spoiled - site.values) ** 2, axis=0))
        if not fault.adds and np.all(change < _LEAST_CHANGE * yardsticks):
            return None
        self.values[rows, sensors] = spoiled
        return Placed(name, rows, sensors[change > 0])

    def add(self, rows: range, count: int) -> list[Placed]:
        """One fault in each of `count` equal parts of the `rows`, with normal rows between."""
        found = []
        for start, stop in pairwise(np.linspace(rows.start, rows.stop, count + 1).astype(int)):
            room = range(start + (stop - start) // 4, stop - 1)
            found.append(next(filter(None, map(self._try, repeat(room)))))
        return found
