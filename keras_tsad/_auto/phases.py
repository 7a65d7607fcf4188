"""How long a process that goes through phases stays in each."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state, to_numpy, trimmed
from keras_tsad.layers._host import ops
from keras_tsad.metrics._pointwise import stretches

# It sets the shapes of saved weights.
_MOST_LEVELS = 6
# The median step of Gaussian noise, in deviations.
_MEDIAN_STEP = 0.954

# Levels are sought in a histogram whose bins are twice the noise wide, but at most this many.
_MOST_BINS = 100
# With fewer than this, the noise would blur any levels.
_FEWEST_BINS = 8
# A level's bins are this many times as full as the median one, which only ramps pass through,
_OVER_MEDIAN = 3
# and each holds this share of the rows.
_LEAST_BIN_SHARE = 0.005
# A level reaches this many deviations of the noise beyond those bins.
_NOISE_MARGIN = 3
# A sensor has phases if this share of its rows are at levels.
_LEVEL_SHARE = 0.6
# A stay lasts this many rows. Shorter ones are a flicker at a level's edge.
_SHORTEST_STAY = 3
# A level's usual stay lasts this many,
_SHORTEST_USUAL_STAY = 8
# and it takes this many stays to know how long they last.
_FEWEST_STAYS = 10
# A process goes on throughout: in each of this many parts of the rows, a level has
_PARTS = 4
# this share of its average number of rows.
_LEAST_PART_SHARE = 0.3
# A phase is flat, with a spread of less than this many times the noise,
_FLAT_SPREAD = 1.5
# or regular, with this share of its stays within this factor of the usual one.
_REGULAR_SHARE = 0.8
_REGULAR_FACTOR = 2.5
# A stay may pass the second longest by this many times that one's lead over the usual stay,
_OVER_LEAD = 2.5
# and may always last this many times as long.
_OVER_LONGEST = 1.3
# A stay may always be this share of the shortest.
_UNDER_SHORTEST = 0.5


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
    return np.sort(lengths[lengths >= _SHORTEST_STAY])


def _usual(stays: np.ndarray) -> float:
    """That of the median row."""
    return float(stays[np.searchsorted(np.cumsum(stays), stays.sum() / 2)])


def _limits(stays: np.ndarray) -> tuple[float, float]:
    # The longest may have been an incident.
    usual, shortest, long = _usual(stays), stays[0], stays[-2]
    most = max(long + _OVER_LEAD * (long - usual), _OVER_LONGEST * long)
    fewest = shortest * min(_UNDER_SHORTEST, shortest / usual)
    # Between whole rows, so that no flag depends on rounding.
    return math.ceil(fewest) - 0.5, math.floor(most) + _SHORTEST_STAY + 0.5


def _is_phase(values: np.ndarray, inside: np.ndarray, stays: np.ndarray, noise: float) -> bool:
    """Real sensors linger at some levels too, but neither steadily nor by a plan."""
    parts = np.array_split(inside, _PARTS)
    throughout = min(map(np.mean, parts)) >= _LEAST_PART_SHARE * inside.mean()
    alike = np.abs(np.log(stays / _usual(stays))) < np.log(_REGULAR_FACTOR)
    flat = values[inside].std() < _FLAT_SPREAD * noise
    return bool(throughout and (flat or alike.mean() >= _REGULAR_SHARE))


def find_phases(column: np.ndarray, age: np.ndarray) -> Phases | None:
    """None unless the sensor goes back and forth between a few steady levels."""
    low, high = np.quantile(column, [_LEAST_BIN_SHARE, 1 - _LEAST_BIN_SHARE])
    measured = np.median(np.abs(np.diff(column))) / _MEDIAN_STEP
    noise = max(measured, (high - low) / (2 * _MOST_BINS))
    if high == low or (bins := round((high - low) / (2 * noise))) < _FEWEST_BINS:
        return None
    counts, edges = np.histogram(column.clip(low, high), bins)
    least = max(_OVER_MEDIAN * np.median(counts), _LEAST_BIN_SHARE * len(column))
    bounds: list[np.ndarray] = []
    limits, between = [], np.ones(len(column), bool)
    for start, stop in zip(*stretches(counts > least), strict=True):
        own = edges[[start, stop]] + _NOISE_MARGIN * noise * np.array([-1, 1])
        inside = (own[0] <= column) & (column <= own[1])
        stays = _stays(inside, age)
        apart = not bounds or own[0] > bounds[-1][1]
        known = len(stays) >= _FEWEST_STAYS
        if apart and known and _usual(stays) >= _SHORTEST_USUAL_STAY:
            if not _is_phase(column, inside, stays, measured):
                return None
            bounds.append(own)
            limits.append(_limits(stays))
            between &= ~inside
    if not 2 <= len(bounds) <= _MOST_LEVELS or np.mean(~between) < _LEVEL_SHARE:
        return None
    ramps = np.sort(np.append([_SHORTEST_USUAL_STAY] * 2, _stays(between, age)))
    return Phases(np.array(bounds), np.array([(0, _limits(ramps)[1]), *limits]))


class PhaseDurations(Part):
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
        super().__init__()
        self._longest, self.lead = longest, longest + 1
        self.bounds = add_state(self, "bounds", (2, sensors, _MOST_LEVELS))
        self.fewest_rows = add_state(self, "fewest_rows", (sensors, 1 + _MOST_LEVELS))
        self.gains = add_state(self, "gains", (sensors, 1 + _MOST_LEVELS))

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
        short = ops.cast(rows >= _SHORTEST_STAY, "float32") * fewest / (rows + 1)
        ended = 1 - trimmed(goes_on, self._longest)
        return ops.maximum(trimmed(too_long, 1), trimmed(short, 0, 1) * ended)
