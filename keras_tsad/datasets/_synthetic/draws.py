"""The random numbers and processes that synthetic series are made of."""

from __future__ import annotations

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
