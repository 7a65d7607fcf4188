"""What befalls a synthetic machine: faults of many kinds, and harmless changes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np

from keras_tsad.datasets import _backgrounds
from keras_tsad.datasets._backgrounds import Background, Draws, lagging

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


class Kind(NamedTuple):
    """Pairs are the ranges of log-uniform draws.

    Attributes:
        share: That of all series.
        drift: The size of its harmless changes.
        slowness: A factor on the lengths of its faults.
        repeating: The share of its faults that change a repeating shape.
        faulty: The sensors that can fail.
    """

    make: Callable[[Draws, int, int, float], _backgrounds.Background]
    share: float
    sensors: tuple[int, int]
    train_rows: tuple[int, int] = (250, 6000)
    drift: float = 1.0
    slowness: tuple[float, float] = (0.5, 1.5)
    repeating: float = 0.0
    faulty: slice = slice(None)


KINDS = {
    "metric": Kind(_backgrounds.traffic, 0.18, (1, 2), (150, 12000)),
    "server": Kind(_backgrounds.traffic, 0.22, (3, 32), (500, 7000)),
    "counts": Kind(_backgrounds.counts, 0.07, (1, 2), (100, 3000)),
    "shapes": Kind(_backgrounds.shapes, 0.18, (1, 2), (1500, 9000), drift=0.5, repeating=1),
    "plant": Kind(_backgrounds.plant, 0.18, (2, 56), slowness=(0.5, 3)),
    "outdoors": Kind(_backgrounds.outdoors, 0.06, (1, 6), (1000, 6000), slowness=(0.5, 4)),
    "levels": Kind(_backgrounds.levels, 0.04, (1, 4), (500, 6000), drift=0),
    "telemetry": Kind(_backgrounds.telemetry, 0.05, (1, 16), repeating=0.5, faulty=slice(1)),
    "vibration": Kind(_backgrounds.vibration, 0.02, (1, 1), (8200, 12000), 0.05, (5, 20)),
}


def _change(draws: Draws, rows: int) -> np.ndarray:
    """Of size about 1: a slow drift, a trend, or a few lasting steps."""
    kind = draws.choice(3, p=[0.5, 0.15, 0.35])
    if kind == 0:
        return draws.smooth_noise(rows, draws.log_uniform(0.1, 0.7) * rows)
    if kind == 1:
        return np.linspace(-1, 1, rows) * draws.normal()
    return lagging(draws.steps(rows, draws.uniform(0.3, 1) * rows), draws.log_uniform(1, 100))


def drift(draws: Draws, background: Background, unrest: float) -> np.ndarray:
    """What to add to the readings. The load grows or shrinks, and levels and noise change."""
    pattern, shared, noise = map(background.stacked, ("pattern", "shared", "noise"))
    rows, swings = len(pattern), np.std(pattern + shared + noise, axis=0)
    growth = unrest * draws.chance(0.7) * draws.log_uniform(0.05, 0.5) * _change(draws, rows)
    added = np.expm1(growth)[:, None] * (pattern - pattern.min(axis=0))
    lively = np.mean(noise != 0, axis=0) > 0.5
    for sensor in np.flatnonzero(lively & (draws.random(len(swings)) < 0.5)):
        size = unrest * draws.log_uniform(0.05, 1.5) * swings[sensor]
        added[:, sensor] += size * _change(draws, rows)
        roughness = unrest * draws.chance(0.5) * draws.uniform(0, 0.5) * _change(draws, rows)
        added[:, sensor] += np.expm1(roughness) * noise[:, sensor]
    return added


def blips(draws: Draws, background: Background, height: float) -> np.ndarray:
    """Small, brief disturbances that come all the time, in the load or in single sensors.

    Their usual `height` is in deviations of a sensor's chance movements.
    """
    shared, noise, gains = map(background.stacked, ("shared", "noise", "gain"))
    added, spreads = np.zeros_like(noise), np.std(np.diff(shared + noise, axis=0), axis=0)
    spreads *= np.mean(noise != 0, axis=0) > 0.5
    rising, longest = draws.random(), draws.count(2, 60)
    for start in np.flatnonzero(draws.random(len(noise)) < draws.log_uniform(5e-4, 8e-3)):
        course = np.hanning(draws.count(1, longest) + 2)[1:-1, None][: len(noise) - start]
        struck = gains != 0 if draws.chance(0.4) else draws.permutation(len(gains)) == 0
        size = draws.sign(rising) * height * draws.lognormal(0, 0.4) * struck * spreads
        added[start : start + len(course)] += size * course
    return added


def rounded(draws: Draws, values: np.ndarray) -> np.ndarray:
    """Some sensors are read coarsely."""
    units = values.std(axis=0) * np.exp(draws.uniform(np.log(0.01), np.log(0.3), values.shape[1]))
    coarse = (draws.random(len(units)) < 0.2) & np.any(values % 1 != 0, axis=0) & (units > 0)
    units = np.where(coarse, units, 1)
    return np.where(coarse, np.round(values / units) * units, values)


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
