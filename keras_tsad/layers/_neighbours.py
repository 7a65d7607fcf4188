"""Choosing windows to remember, and measuring rows against them out of sample, in NumPy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from keras_tsad.layers._common import Tensor
from keras_tsad.layers._host import Math, T

# Lowers the closeness of some queries to the keys that may not be their neighbours.
Exclusion: TypeAlias = Callable[[np.ndarray, slice], None]
# The fewest for `blended`: two that may swap, and one that has no say.
NEIGHBOURS = 3
# These bound the memory of a search: the distances, and the windows, held at once.
_BLOCK_CELLS = 1 << 18
_WINDOWS_AT_ONCE = 2048

# This share of the memory goes to the windows that a random sample covers worst,
_RARE_SHARE = 0.25
# found among this many for each place in the memory.
_SURVEYED_PER_SLOT = 4
# A window this many spreads farther from its neighbours than is usual is itself an anomaly.
_OUTLIER_SPREADS = 3
# Windows within one part in this many of the rows share a slow drift that new rows will not.
_DRIFT_PARTS = 40


def blended(gaps: T, searched: Tensor, math: Math) -> T:
    """The `(windows, NEIGHBOURS, sensors)` gaps to the nearest windows, as `(windows, sensors)`.

    The total is that of the nearest. Its split among the sensors is a blend in which the farthest
    has no say, so that it does not jump when rounding swaps two that are equally near.
    """
    totals = math.sum(gaps * searched, axis=-1, keepdims=True)
    farthest = math.max(totals, axis=1, keepdims=True)
    weights = farthest - totals + 1e-4 * farthest + 1e-12
    mixed = math.sum(gaps * weights, axis=1) / math.sum(weights, axis=1)
    total = math.sum(mixed * searched, axis=-1, keepdims=True)
    return mixed * (math.min(totals, axis=1) + 1e-12) / (total + 1e-12)


def _ranked(closeness: np.ndarray, count: int) -> np.ndarray:
    """The places of each row's highest values, which it overwrites."""
    ranked = [closeness.argmax(axis=1)]
    for _ in range(count - 1):
        closeness[np.arange(len(closeness)), ranked[-1]] = -np.inf
        ranked.append(closeness.argmax(axis=1))
    return np.transpose(ranked)


def _closeness(queries: np.ndarray, keys: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """In blocks of queries whose products stay in the cache. Each overwrites the one before.

    The last row of `keys` holds offsets, which a column of ones adds without another pass.
    """
    size = min(max(_BLOCK_CELLS // keys.shape[1], 1), len(queries))
    padded = np.ones((size, len(keys)), np.float32)
    products = np.empty((size, keys.shape[1]), np.float32)
    for start in range(0, len(queries), size):
        count = len(block := queries[start : start + size])
        padded[:count, :-1] = block
        yield slice(start, start + size), np.matmul(padded[:count], keys, out=products[:count])


def exclusion_zone(length: int, rows: int, ends: np.ndarray) -> int:
    """Windows this near each other overlap, or share a drift. Those at `ends` may be remembered."""
    return int(min(max(length, rows // _DRIFT_PARTS), (ends[-1] - ends[0]) // 4 + 1))


def near_in_time(ends: np.ndarray, zone: int, rows: np.ndarray) -> Exclusion:
    """For queries that end at `rows`, the keys that end within `zone` of them. Both are sorted."""

    def exclude(closeness: np.ndarray, own: slice) -> None:
        at = rows[own]
        near = slice(*np.searchsorted(ends, [at[0] - zone, at[-1] + zone]))
        closeness[:, near][np.abs(at[:, None] - ends[near]) < zone] = -np.inf

    return exclude


def closest(
    queries: np.ndarray, keys: np.ndarray, count: int, exclude: Exclusion | None = None
) -> np.ndarray:
    """`(queries, count)`: the places of the nearest keys."""
    found = []
    for own, closeness in _closeness(queries, keys):
        if exclude is not None:
            exclude(closeness, own)
        found.append(_ranked(closeness, count))
    return np.concatenate(found)


def gaps_to(windows: np.ndarray, memory: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`(windows, places, sensors)`: mean squared gaps to the remembered windows at `places`."""
    gaps = memory[places]
    gaps -= windows[:, None]
    return np.einsum("wnps,wnps->wns", gaps, gaps) / np.float32(windows.shape[1])


@dataclass(frozen=True)
class Search:
    """Nearest neighbours among the windows of one series.

    Attributes:
        features: From the last rows of windows, their `(windows, points, sensors)` features.
        exclusion: Windows that end within this many rows of each other are no neighbours.
        searched: 1 for each sensor that has a say in which window is nearest.
    """

    features: Callable[[np.ndarray], np.ndarray]
    exclusion: int
    searched: np.ndarray

    def nearest(
        self, ends: np.ndarray, kept: np.ndarray, rank: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each sensor's mean squared gap to the nearest of the sorted `kept`, and its place.

        With a higher `rank`, that many less one are passed over, each with those near it in time.
        """
        memory = self.features(kept)
        flat = (memory * self.searched).reshape(len(kept), -1)
        keys = np.vstack([flat.T, -0.5 * np.square(flat).sum(axis=1)])
        count = NEIGHBOURS if len(self.searched) > 1 else 1
        reach, slots = memory.shape[1] + self.exclusion // 4, np.arange(len(kept), dtype=np.int32)

        def exclude(at: np.ndarray, closeness: np.ndarray, own: slice) -> None:
            near_in_time(kept, self.exclusion, at)(closeness, own)
            for _ in range(rank - 1):
                nearest = kept[closeness.argmax(axis=1)][:, None]
                first = np.searchsorted(kept, nearest - reach, "right").astype(np.int32)
                stop = np.searchsorted(kept, nearest + reach).astype(np.int32)
                np.subtract(closeness, 1e9, closeness, where=(slots >= first) & (slots < stop))

        gaps, found = [], []
        for at in np.split(ends, range(_WINDOWS_AT_ONCE, len(ends), _WINDOWS_AT_ONCE)):
            windows = self.features(at)
            places = closest(windows.reshape(len(at), -1), keys, count, partial(exclude, at))
            each = gaps_to(windows, memory, places)
            gaps.append(blended(each, self.searched, np) if count > 1 else each[:, 0])
            found.append(places[:, 0])
        return np.concatenate(gaps), np.concatenate(found)

    def _distances(self, ends: np.ndarray, kept: np.ndarray, rank: int = 1) -> np.ndarray:
        return np.sqrt(self.nearest(ends, kept, rank)[0].sum(axis=1))

    def choose(
        self, ends: np.ndarray, size: int, rng: np.random.Generator, rank: int
    ) -> np.ndarray:
        """At most `size` of the windows: a sample, with those that it covers worst.

        Those that resemble fewer than `rank` others are left out, as the series' own anomalies.
        """
        shuffled, common = rng.permutation(ends), int(size * (1 - _RARE_SHARE))
        kept = np.sort(shuffled[:size])
        if len(ends) > size:
            sample = np.sort(shuffled[:common])
            others = np.sort(shuffled[common:][: _SURVEYED_PER_SLOT * size])
            worst = np.argsort(self._distances(others, sample))[common - size :]
            kept = np.sort(np.append(sample, others[worst]))
        distances = self._distances(kept, kept, rank)
        middle, high = np.quantile(distances[np.isin(kept, shuffled[:common])], [0.5, 0.9])
        return kept[distances <= high + _OUTLIER_SPREADS * (high - middle) + 1e-6]
