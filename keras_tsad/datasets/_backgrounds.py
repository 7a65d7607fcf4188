"""What machines of several kinds read while all is well."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np


class Draws(np.random.Generator):
    """A generator with a few more distributions."""

    def chance(self, probability: float) -> bool:
        return bool(self.random() < probability)

    def log_uniform(self, low: float, high: float) -> float:
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def count(self, low: int, high: int) -> int:
        """A whole number from `low` to `high`, log-uniform."""
        return min(int(self.log_uniform(low, high + 1)), high)

    def sign(self, rising: float = 0.5) -> int:
        return 1 if self.chance(rising) else -1

    def red_noise(self, rows: int, memory: float, tail: float = np.inf) -> np.ndarray:
        """An AR(1) process of variance 1 that forgets in `memory` rows.

        Its shocks have Student's t distribution with `tail` degrees of freedom.
        """
        shocks = self.standard_t(tail, rows) if np.isfinite(tail) else self.normal(size=rows)
        kept = np.exp(-1 / memory)
        shocks[1:] *= np.sqrt(1 - kept**2)
        return lagging(shocks, memory, start=0) / (1 - kept)

    def smooth_noise(self, rows: int, memory: float) -> np.ndarray:
        """A curve of variance about 1 that turns every `memory` rows or so."""
        from scipy.interpolate import CubicSpline

        knots = np.cumsum(self.uniform(0.5, 1.5, int(2 * rows / memory) + 4)) - 2
        return CubicSpline(knots * memory, self.normal(size=len(knots)))(np.arange(rows))

    def stays(self, rows: int, mean: float, evenness: float = 2) -> np.ndarray:
        """For each row, the number of its stay. Their lengths have a gamma distribution."""
        lengths = 1 + self.gamma(evenness, mean / evenness, int(3 * rows / mean) + 9)
        return np.searchsorted(np.cumsum(lengths), np.arange(rows) + self.random() * lengths[0])

    def steps(self, rows: int, mean: float) -> np.ndarray:
        """A level that is drawn anew about every `mean` rows."""
        stays = self.stays(rows, mean, evenness=1)
        return self.normal(size=stays[-1] + 1)[stays]

    def bursts(self, rows: int, rate: float, tail: float) -> np.ndarray:
        """Zeros, with brief rises of Pareto-distributed heights."""
        heights = (self.random(rows) < rate) * (1 + self.pareto(tail, rows))
        return np.convolve(heights, self.uniform(0.3, 0.9) ** np.arange(self.count(1, 6)))[:rows]


def lagging(values: np.ndarray, memory: float, start: float | None = None) -> np.ndarray:
    """The response of a first-order lag, whose state before the first row is `start`."""
    from scipy.signal import lfilter

    kept = np.exp(-1 / memory)
    state = [kept * (values[0] if start is None else start)]
    return lfilter([1 - kept], [1, -kept], values, zi=state)[0]


class Sensor(NamedTuple):
    """Its readings are the sum of the first three.

    Attributes:
        pattern: What a perfect forecast would give.
        shared: The chance movements that it has in common with other sensors.
        noise: Its own chance movements.
        gain: Its response to a change of the load that drives the whole machine.
    """

    pattern: np.ndarray
    shared: np.ndarray
    noise: np.ndarray
    gain: float = 0.0


@dataclass(frozen=True)
class Background:
    """Some sensors.

    Attributes:
        period: The rows of their cycle; 0 if they have none.
        daily: Whether that is a day.
        counted: Whether their readings are whole numbers.
    """

    sensors: list[Sensor]
    period: int = 0
    daily: bool = False
    counted: bool = False

    def stacked(self, part: str) -> np.ndarray:
        return np.stack([getattr(sensor, part) for sensor in self.sensors], axis=-1)

    def noisier(self, added: np.ndarray) -> Background:
        pairs = zip(self.sensors, added.T, strict=True)
        return replace(self, sensors=[own._replace(noise=own.noise + x) for own, x in pairs])


def _noise(draws: Draws, rows: int, unrest: float) -> np.ndarray:
    """White or red. On a restless machine it has heavy tails, and rough and quiet spells."""
    tail = draws.log_uniform(3, 20) if draws.chance(unrest) else np.inf
    noise = draws.red_noise(rows, draws.log_uniform(0.1, 4), tail)
    spells = draws.smooth_noise(rows, draws.log_uniform(50, 3000))
    return noise * np.exp(unrest * draws.uniform(0, 0.35) * spells)


def _bystander(draws: Draws, rows: int, unrest: float) -> Sensor:
    """One that the load does not drive: bursts, rare counts, a setting, a constant or noise."""
    zeros, kind = np.zeros(rows), draws.choice(5, p=[0.3, 0.2, 0.1, 0.15, 0.25])
    if kind == 0:
        noise = draws.bursts(rows, draws.log_uniform(2e-4, 0.1), draws.log_uniform(0.6, 4))
        noise += draws.choice([0, 0.02, 0.2]) * np.abs(_noise(draws, rows, unrest))
    elif kind == 1:
        rate = draws.log_uniform(3e-4, 2) * np.exp(unrest * draws.smooth_noise(rows, 500))
        noise = draws.poisson(rate).astype(float)
    elif kind == 2:
        noise = draws.steps(rows, draws.log_uniform(50, 2000 if unrest else 100))
        noise += draws.choice([0, 0.05]) * draws.normal(size=rows)
    else:
        noise = zeros if kind == 3 else _noise(draws, rows, unrest)
    return Sensor(zeros, zeros, noise)


def _daily_profile(draws: Draws, period: int) -> np.ndarray:
    """Between 0 and 1: a few humps."""
    phase, profile = np.arange(period) / period, np.zeros(period)
    for number in range(draws.count(1, 5)):
        width = draws.uniform(0.1, 0.3) if number == 0 else draws.log_uniform(0.02, 0.2)
        gap = np.sin(np.pi * (phase - draws.random())) / np.pi
        profile += draws.uniform(0.3, 1) * np.exp(-((gap / width) ** 2))
    return (profile - profile.min()) / np.ptp(profile)


def traffic(draws: Draws, rows: int, sensors: int, unrest: float) -> Background:
    """Metrics of a service: most follow one load with a daily and perhaps a weekly cycle."""
    period = int(draws.choice([p for p in (24, 96, 288, 288, 1440) if p == 24 or 6 * p <= rows]))
    time, night = np.arange(rows), draws.log_uniform(0.1, 3)
    cycle = _daily_profile(draws, period)[time % period] * draws.chance(0.9)
    if draws.chance(0.4):
        weekend = lagging((time // period % 7 > 4).astype(float), period / 12)
        cycle *= 1 - draws.uniform(0.05, 0.6) * weekend
    load, noisiness = night + cycle, draws.log_uniform(0.005, 0.12)
    size = (load / load.mean()) ** draws.uniform(0, 1)
    shared = noisiness * size * _noise(draws, rows, unrest)
    for memory in (period / 16, period, 5 * period):
        shared += unrest * draws.log_uniform(0.005, 0.08) * size * draws.smooth_noise(rows, memory)
    found, bystanders = [], draws.uniform(0.1, 0.5)
    for number in range(sensors):
        if number and draws.chance(bystanders):
            found.append(_bystander(draws, rows, unrest))
            continue
        pattern, own = load ** draws.uniform(0.8, 1.2), noisiness * draws.log_uniform(0.1, 3)
        noise = own * size * _noise(draws, rows, unrest)
        if draws.chance(0.15):  # A scheduled job.
            pattern = pattern + draws.uniform(0.2, 2) * (time % period < draws.count(1, 4))
        if draws.chance(0.3 * unrest):
            noise += 3 * own * draws.bursts(rows, draws.log_uniform(3e-3, 0.05), 2.5)
        found.append(Sensor(pattern, shared, noise, 1.0))
    return Background(found, period, daily=True)


def counts(draws: Draws, rows: int, sensors: int, unrest: float) -> Background:
    """Crashes, errors or sales: Poisson counts at a rate that varies."""
    period, found = 24, []
    cycle = 1 + draws.uniform(0, 3) * _daily_profile(draws, period)[np.arange(rows) % period]
    for _ in range(sensors):
        usual = draws.log_uniform(0.02, 300) * cycle
        rate = usual * np.exp(unrest * draws.uniform(0, 0.6) * _noise(draws, rows, 0))
        rate *= np.exp(unrest * draws.uniform(0, 0.3) * draws.smooth_noise(rows, 100))
        found.append(Sensor(usual, 0 * usual, draws.poisson(rate) - usual, usual.mean()))
    return Background(found, period, daily=True, counted=True)


def _beat(draws: Draws, phase: np.ndarray, sharp: bool) -> np.ndarray:
    """A sum of bumps. A sharp one has narrow ones among them, as a heartbeat does."""
    grid, beat = np.linspace(0, 1, 1025), np.zeros(1025)
    for number in range(draws.integers(3, 8)):
        narrow = sharp and number < 2
        width = draws.log_uniform(0.008, 0.03) if narrow else draws.log_uniform(0.03, 0.25)
        gap = np.sin(np.pi * (grid - draws.random())) / np.pi
        beat += draws.normal() * (3 if narrow else 1) * np.exp(-((gap / width) ** 2))
    return np.interp(phase % 1, grid, (beat - np.median(beat)) / np.ptp(beat))


def shapes(draws: Draws, rows: int, sensors: int, unrest: float) -> Background:
    """Beats, steps or strokes: one shape that repeats at an uneven pace, on a wandering level."""
    period, sharp = draws.count(16, int(np.clip(rows // 30, 17, 350))), draws.chance(0.5)
    pace = draws.smooth_noise(rows, 1.5 * period) + draws.smooth_noise(rows, 20 * period)
    phase, found = np.cumsum(np.exp(unrest * draws.uniform(0, 0.08) * pace)) / period, []
    for _ in range(sensors):
        pattern = _beat(draws, phase, sharp)
        variation = unrest * draws.log_uniform(0.02, 0.2)
        noise = variation * pattern * draws.smooth_noise(rows, 3 * period)
        noise += variation / 2 * _beat(draws, phase, False) * draws.smooth_noise(rows, 2 * period)
        noise += draws.log_uniform(0.002, 0.05) * _noise(draws, rows, unrest)
        wander = draws.smooth_noise(rows, draws.uniform(2, 8) * period)
        wander *= np.exp(0.6 * draws.smooth_noise(rows, 10 * period))
        found.append(Sensor(pattern, unrest * draws.log_uniform(0.005, 0.2) * wander, noise))
    return Background(found, period)


def _drive(draws: Draws, rows: int) -> np.ndarray:
    """What moves a plant: a disturbance, a cycle, or a switch between modes."""
    kind, memory = draws.choice(4), draws.log_uniform(5, max(rows / 50, 6))
    if kind == 0:
        return draws.red_noise(rows, memory)
    if kind == 1:
        return draws.smooth_noise(rows, memory)
    if kind == 2:
        return np.sqrt(2) * np.sin(np.arange(rows) / memory + 7 * draws.random())
    modes = np.linspace(-1, 1, draws.count(2, 4))
    return modes[draws.stays(rows, 2 * memory, draws.log_uniform(2, 100)) % len(modes)]


def plant(draws: Draws, rows: int, sensors: int, unrest: float) -> Background:
    """Sensors that are coupled by a few drives, each through a lag of its own."""
    drives = np.array([_drive(draws, rows) for _ in range(draws.count(1, 1 + sensors // 3))])
    found, noisiness = [], draws.log_uniform(0.01, 1.5)
    for number in range(sensors):
        if number and draws.chance(0.1):
            found.append(_bystander(draws, rows, unrest))
            continue
        gains = draws.normal(size=len(drives)) * (draws.random(len(drives)) < 2 / len(drives))
        response = lagging(gains @ drives, draws.log_uniform(0.1, 10))
        response += draws.chance(0.2) * 0.2 * response**2
        noise = noisiness * draws.log_uniform(0.3, 3) * _noise(draws, rows, unrest)
        if number and draws.chance(0.1):  # A valve or a pump.
            response, noise, gains = (response > 0).astype(float), 0 * noise, 0 * gains
        found.append(Sensor(np.full(rows, draws.uniform(0, 10)), response, noise, gains[0]))
    return Background(found)


def outdoors(draws: Draws, rows: int, sensors: int, unrest: float) -> Background:
    """Smooth daily cycles, which the weather and the seasons move beyond their training range."""
    period, found = (96 if rows >= 1500 else 24), []
    weather = draws.smooth_noise(rows, 2 * period) + 0.3 * draws.smooth_noise(rows, period / 3)
    season = draws.smooth_noise(rows, draws.uniform(0.3, 1) * rows)
    for _ in range(sensors):
        cycle = _daily_profile(draws, period)[np.arange(rows) % period] * draws.uniform(0.1, 1)
        shared = cycle * np.expm1(unrest * 0.2 * (weather / 2 + draws.normal() * season))
        shared += unrest * (0.3 * draws.normal() * weather + 1.5 * draws.normal() * season)
        noise = draws.log_uniform(0.002, 0.04) * _noise(draws, rows, unrest)
        noise += unrest * 0.1 * draws.smooth_noise(rows, period)
        found.append(Sensor(cycle + draws.uniform(2, 10), shared, noise))
    return Background(found, period, daily=True)


def levels(draws: Draws, rows: int, sensors: int, unrest: float) -> Background:
    """Tanks, queues or prices: random walks, which have no range to return to."""
    common, found = _noise(draws, rows, unrest), []
    for _ in range(sensors):
        walk = np.cumsum(_noise(draws, rows, unrest) + draws.normal() * common)
        noise = draws.log_uniform(0.05, 3) * _noise(draws, rows, unrest)
        found.append(Sensor(np.zeros(rows), walk, noise))
    return Background(found)


def telemetry(draws: Draws, rows: int, sensors: int, unrest: float) -> Background:
    """One reading that steps or ramps through a routine, beside commands that are 0 or 1."""
    period, zeros = draws.count(20, max(rows // 16, 21)), np.zeros(rows)
    stays = draws.stays(rows, period / (phases := draws.count(2, 5)), draws.log_uniform(3, 300))
    pattern = lagging(draws.permutation(phases)[stays % phases] / phases, draws.log_uniform(0.1, 9))
    pattern += draws.chance(0.2) * draws.bursts(rows, 1 / period, 9)
    noise = draws.log_uniform(0.001, 0.1) * _noise(draws, rows, unrest)
    found = [Sensor(pattern * draws.chance(0.85), zeros, noise)]
    for _ in range(sensors - 1):
        given = draws.random(rows) < draws.chance(0.7) * draws.log_uniform(1e-4, 0.1)
        found.append(Sensor(zeros, zeros, given.astype(float)))
    return Background(found, period)


def vibration(draws: Draws, rows: int, sensors: int, unrest: float) -> Background:
    """A few steady tones in broadband noise."""
    turns, found = np.arange(rows) / draws.log_uniform(20, 300), []
    multiples = [1, *draws.uniform(2, 9, draws.count(1, 4))]
    for _ in range(sensors):
        tones = (np.sin(2 * np.pi * (m * turns + draws.random())) / m**0.5 for m in multiples)
        noise = draws.log_uniform(0.15, 0.5) * _noise(draws, rows, unrest / 3)
        found.append(Sensor(np.sum(list(tones), axis=0), 0 * noise, noise))
    return Background(found)
