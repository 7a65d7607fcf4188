"""How long a process that goes through phases stays in each."""

from __future__ import annotations

import math
from dataclasses import dataclass

import keras
import numpy as np

from keras_tsad._constants import tunable
from keras_tsad.layers._common import Tensor, add_state, to_numpy, trimmed
from keras_tsad.layers._host import ops
from keras_tsad.metrics._inputs import stretches

# It sets the shapes of saved weights.
_MOST_LEVELS = 6
# The median step of Gaussian noise, in deviations.
_MEDIAN_STEP = 0.954


@tunable
class Constants:
    # Levels are sought in a histogram whose bins are twice the noise wide, but at most this many.
    most_bins: int = 100
    # With fewer than this, the noise would blur any levels.
    fewest_bins: int = 8
    # A level's bins are this many times as full as the median one, which only ramps pass through,
    over_median: float = 3
    # and each holds this share of the rows.
    least_bin_share: float = 0.005
    # A level reaches this many deviations of the noise beyond those bins.
    noise_margin: float = 3
    # A sensor has phases if this share of its rows are at levels.
    level_share: float = 0.6
    # A stay lasts this many rows. Shorter ones are a flicker at a level's edge.
    shortest_stay: int = 3
    # A level's usual stay lasts this many,
    shortest_usual_stay: int = 8
    # and it takes this many stays to know how long they last.
    fewest_stays: int = 10
    # A process goes on throughout: in each of this many parts of the rows, a level has
    parts: int = 4
    # this share of its average number of rows.
    least_part_share: float = 0.3
    # A phase is flat, with a spread of less than this many times the noise,
    flat_spread: float = 1.5
    # or regular, with this share of its stays within this factor of the usual one.
    regular_share: float = 0.8
    regular_factor: float = 2.5
    # A stay may pass the second longest by this many times that one's lead over the usual stay,
    over_lead: float = 2.5
    # and may always last this many times as long.
    over_longest: float = 1.3
    # A stay may always be this share of the shortest.
    under_shortest: float = 0.5


@dataclass(frozen=True)
class Phases:
    """Those of one sensor.

    Attributes:
        bounds: `(levels, 2)`, the lowest and the highest value at each level.
        limits: `(1 + levels, 2)`, the fewest and the most rows of a stay. The first are for the
            rows between levels.
    """

    bounds: np.ndarray
    limits: np.ndarray


def _stays(inside: np.ndarray, age: np.ndarray) -> np.ndarray:
    """The sorted lengths of the stays that lie whole within a run."""
    ends = (age <= 0) | np.append(age[1:] <= 0, True)
    starts, stops = stretches(inside)
    cuts = np.append(0, np.cumsum(ends))
    lengths = (stops - starts)[cuts[stops] == cuts[starts]]
    return np.sort(lengths[lengths >= Constants.shortest_stay])


def _usual(stays: np.ndarray) -> float:
    """That of the median row."""
    return float(stays[np.searchsorted(np.cumsum(stays), stays.sum() / 2)])


def _limits(stays: np.ndarray) -> tuple[float, float]:
    # The longest may have been an incident.
    usual, shortest, long = _usual(stays), stays[0], stays[-2]
    most = max(long + Constants.over_lead * (long - usual), Constants.over_longest * long)
    fewest = shortest * min(Constants.under_shortest, shortest / usual)
    # Between whole rows, so that no flag depends on rounding.
    return math.ceil(fewest) - 0.5, math.floor(most) + Constants.shortest_stay + 0.5


def _is_phase(values: np.ndarray, inside: np.ndarray, stays: np.ndarray, noise: float) -> bool:
    """Real sensors linger at some levels too, but neither steadily nor by a plan."""
    parts = np.array_split(inside, Constants.parts)
    throughout = min(map(np.mean, parts)) >= Constants.least_part_share * inside.mean()
    alike = np.abs(np.log(stays / _usual(stays))) < np.log(Constants.regular_factor)
    flat = values[inside].std() < Constants.flat_spread * noise
    return bool(throughout and (flat or alike.mean() >= Constants.regular_share))


def find_phases(column: np.ndarray, age: np.ndarray) -> Phases | None:
    """None unless the sensor goes back and forth between a few steady levels."""
    low, high = np.quantile(column, [Constants.least_bin_share, 1 - Constants.least_bin_share])
    measured = np.median(np.abs(np.diff(column))) / _MEDIAN_STEP
    noise = max(measured, (high - low) / (2 * Constants.most_bins))
    if high == low or (bins := round((high - low) / (2 * noise))) < Constants.fewest_bins:
        return None
    counts, edges = np.histogram(column.clip(low, high), bins)
    least = max(Constants.over_median * np.median(counts), Constants.least_bin_share * len(column))
    bounds: list[np.ndarray] = []
    limits, between = [], np.ones(len(column), bool)
    for start, stop in zip(*stretches(counts > least), strict=True):
        own = edges[[start, stop]] + Constants.noise_margin * noise * np.array([-1, 1])
        inside = (own[0] <= column) & (column <= own[1])
        stays = _stays(inside, age)
        apart = not bounds or own[0] > bounds[-1][1]
        known = len(stays) >= Constants.fewest_stays
        if apart and known and _usual(stays) >= Constants.shortest_usual_stay:
            if not _is_phase(column, inside, stays, measured):
                return None
            bounds.append(own)
            limits.append(_limits(stays))
            between &= ~inside
    if not 2 <= len(bounds) <= _MOST_LEVELS or np.mean(~between) < Constants.level_share:
        return None
    ramps = np.sort(np.append([Constants.shortest_usual_stay] * 2, _stays(between, age)))
    return Phases(np.array(bounds), np.array([(0, _limits(ramps)[1]), *limits]))


class PhaseDurations(keras.layers.Layer):
    """The sojourn time at each of a sensor's levels, and between them, over its limit.

    Windows cannot judge phases that vary in length, since no two are alike. A phase at a wrong
    level is a long stay between levels.

    Reference: https://en.wikipedia.org/wiki/Hidden_semi-Markov_model

    Args:
        longest: A power of two: the rows up to which a stay is counted.

    Attributes:
        lead: The earlier rows that evidence depends on.
    """

    def __init__(self, sensors: int, longest: int) -> None:
        super().__init__(dtype="float32")
        self._longest, self.lead = longest, longest + 1
        self.bounds = add_state(self, "bounds", (2, sensors, _MOST_LEVELS))
        self.fewest_rows = add_state(self, "fewest_rows", (sensors, 1 + _MOST_LEVELS))
        self.gains = add_state(self, "gains", (sensors, 1 + _MOST_LEVELS))
        self.built = True

    def adapt(self, values: np.ndarray, age: np.ndarray, timed: np.ndarray) -> None:
        """`timed` marks the sensors in which phases are sought."""
        bounds, fewest, gains = (np.zeros(x.shape) for x in self.weights)
        for at in np.flatnonzero(timed):
            if found := find_phases(values[:, at], age):
                levels, (shortest, longest) = len(found.bounds), found.limits.T
                bounds[:, at, :levels], fewest[at, : levels + 1] = found.bounds.T, shortest
                gains[at, : levels + 1] = (longest <= self._longest) / longest
        for weight, own in zip(self.weights, (bounds, fewest, gains), strict=True):
            weight.assign(own)

    def watched(self) -> np.ndarray:
        return to_numpy(self.gains).any(axis=1)

    def evidence(self, values: Tensor, age: Tensor) -> Tensor:
        """For all rows but the first `lead`. A stay that was too short counts on the row after."""
        x = ops.expand_dims(values, -1)
        at_level = ops.cast(x > self.bounds[0], "float32") * ops.cast(x < self.bounds[1], "float32")
        phase = ops.concatenate([1 - ops.sum(at_level, -1, keepdims=True), at_level], axis=-1)
        goes_on = ops.sum(trimmed(phase, 1) * trimmed(phase, 0, 1), axis=-1)
        # Each round doubles the rows that are counted.
        count, step = goes_on, 1
        while step < self._longest:
            later = trimmed(count, step)
            count = later + ops.cast(later >= step, "float32") * trimmed(count, 0, step)
            step *= 2
        phase, age = trimmed(phase, self._longest), trimmed(age, self._longest)
        rows = ops.minimum(count, ops.maximum(age, 0.0)) + 1
        too_long = rows * ops.sum(phase * self.gains, axis=-1)
        fewest = ops.minimum(ops.sum(phase * self.fewest_rows, axis=-1), age - 0.5)
        short = ops.cast(rows >= Constants.shortest_stay, "float32") * fewest / (rows + 1)
        ended = 1 - trimmed(goes_on, self._longest)
        return ops.maximum(trimmed(too_long, 1), trimmed(short, 0, 1) * ended)
