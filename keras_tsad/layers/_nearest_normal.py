"""The distance to the nearest normal window."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_tsad import _arguments
from keras_tsad._series.running import running_mean
from keras_tsad.layers._base import Adaptable, ages_of
from keras_tsad.layers._common import (
    Shape,
    Tensor,
    add_state,
    product,
    products_are_rounded,
    register,
    to_numpy,
    trailing_mean,
    trimmed,
    unfold,
)
from keras_tsad.layers._host import on_host, once_in_a_twin, ops
from keras_tsad.layers._neighbours import (
    NEIGHBOURS,
    Exclusion,
    Search,
    blended,
    closest,
    exclusion_zone,
    gaps_to,
)

KINDS = ("raw", "centered", "normalized", "statistics")
# The remembered windows are searched in this many groups. See `_highest`.
_GROUPS = 32
# A flatter window than this is noise, which normalizing must not magnify.
_LEAST_DEVIATION = 0.01
# What counts as no difference in a window's mean, log deviation and log roughness.
_STATISTICS_NOISE = np.array([[0.02], [0.05], [0.05]], np.float32)

# `WindowMemory` picks its windows among this many times as many, which bounds the time.
_CANDIDATES_PER_SLOT = 4


def pooling(length: int, points: int) -> tuple[int, int]:
    """The points, and the rows in each, of a window of at most `length` rows."""
    pool = math.ceil(length / points)
    return (length // pool, pool) if length % pool == 0 else pooling(length - 1, points)


def _top(values: Tensor, count: int) -> Tensor:
    if count == 1 and keras.backend.backend() != "tensorflow":
        return ops.argmax(values, axis=1, keepdims=True)
    return ops.cast(ops.top_k(values, count)[1], "int32")  # `argmax` has no ONNX export.


def _picked(table: Tensor, places: Tensor, per_row: int) -> Tensor:
    """`(rows, picks)` places within each row's `per_row` entries of `table`, looked up."""
    starts = ops.arange(ops.shape(places)[0], dtype="int32")[:, None] * per_row
    return ops.take(table, ops.reshape(starts + places, (-1,)), axis=0)


def _highest(values: Tensor, count: int) -> Tensor:
    """The places of each row's highest values. A plain maximum is far quicker, so it goes first."""
    width, left = divmod(values.shape[1], _GROUPS)
    if left:
        return _top(values, count)
    groups = _top(ops.max(ops.reshape(values, (-1, _GROUPS, width)), axis=2), count)
    candidates = _picked(ops.reshape(values, (-1, width)), groups, _GROUPS)
    places = _top(ops.reshape(candidates, (-1, count * width)), count)
    group = ops.reshape(_picked(ops.reshape(groups, (-1,)), places // width, count), (-1, count))
    return group * width + places - places // width * width


def _search(
    layer: NearestNormal | WindowMemory,
    windows: Tensor,
    searched: Tensor | float,
    keys: Tensor,
    count: int = 1,
    excluded: Exclusion | None = None,
) -> tuple[Tensor, Tensor]:
    """For `(windows, points, sensors)`: the gaps to the `count` nearest ones, and their places.

    `keys` are the remembered windows as columns, each with minus half its squared norm below.
    """
    shape = tuple(windows.shape[1:])
    flat = ops.reshape(windows * searched, (-1, math.prod(shape)))
    if on_host():
        places = closest(flat, np.asarray(keys), count, excluded)
        return gaps_to(np.asarray(windows), layer.memory.reshape(-1, *shape), places), places
    # With a column of ones, the product adds the norms without another pass.
    queries = ops.pad(flat, [[0, 0], [0, 1]], constant_values=1.0)
    nearest = _highest(product(queries, keys, layer.guard_products), count)
    # The product only finds the neighbours; subtracting gives gaps that do not cancel.
    found = ops.take(layer.memory, ops.reshape(nearest, (-1,)), axis=0)
    gaps = ops.expand_dims(windows, 1) - ops.reshape(found, (-1, count, *shape))
    return ops.mean(ops.square(gaps), axis=2), nearest


@register
class NearestNormal(Adaptable):
    """Each sensor's mean squared gap between a window and the nearest normal one.

    Call `adapt` first. Inputs should be scaled to a range of about 1.

    Args:
        points: The points in a window.
        pool: The rows averaged into each point.
        kind: Compare windows "raw"; "centered" on their mean; "normalized" to one deviation, but
            for noise; or by their "statistics": mean, log deviation and log roughness.
        size: The windows remembered. Rare shapes that recur are among them, and one-offs are not.

    Shape: `(batch, time, sensors)` -> `(batch, time - points * pool + 1, sensors)`.
    `adapt` takes `(time,)`, `(time, sensors)` or `(batch, time, sensors)`.

    >>> layer, wave = NearestNormal(8, kind="centered"), np.sin(np.arange(500.0) / 3)[:, None]
    >>> held_out_gaps = layer.adapt(wave)
    >>> bool(ops.max(layer(wave[None] + 5)) < 1e-3)
    True
    """

    _ARGUMENTS = ("points", "pool", "kind", "size")

    def __init__(
        self, points: int = 16, pool: int = 1, kind: str = "raw", size: int = 1024, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.kind = _arguments.choice("kind", kind, KINDS)
        self.points = _arguments.integer("points", points, 1 if kind == "raw" else 2)
        self.pool = _arguments.integer("pool", pool)
        self.size = _arguments.integer("size", size)
        self.context = self.points * self.pool
        self._width = len(_STATISTICS_NOISE) if kind == "statistics" else self.points

    @property
    def length(self) -> int:
        """The rows in a window."""
        return self.context

    def build(self, input_shape: Shape) -> None:
        sensors = input_shape[-1]
        self.memory = add_state(self, "memory", (self.size, self._width * sensors))
        self.offsets = add_state(self, "offsets", (self.size,))
        self.searched = add_state(self, "searched", (sensors,), 1.0)
        self.noise = add_state(self, "noise", (2, sensors), 1.0)
        self.units = add_state(self, "units", (2, self._width, sensors), 1.0)
        self.guard_products = products_are_rounded()

    def _measure(self, rows: np.ndarray, ends: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Set the floors and units from the windows at `ends`. Returns `_features` in NumPy."""
        mean = running_mean(rows.astype(np.float64), self.length)
        if self.kind in ("normalized", "statistics"):
            variance = np.maximum(
                running_mean(np.square(rows, dtype=np.float64), self.length) - mean**2, 0
            )
        if self.kind == "statistics":
            steps = running_mean(np.abs(np.diff(rows, axis=0, prepend=rows[:1])), self.length - 1)
            noise = np.array([np.sqrt(variance[ends]), steps[ends]]).mean(axis=1) / 10 + 3e-3
            logs = np.log(variance + noise[0] ** 2) / 2, np.log(steps + noise[1])
            values = np.stack([mean, *logs], axis=1).astype(np.float32)
            units = np.array(
                [values[ends].mean(axis=0), values[ends].std(axis=0) + _STATISTICS_NOISE]
            )
            self.noise.assign(noise)
            self.units.assign(units)
            return lambda at: (values[at] - units[0]) / units[1]
        pooled, back = running_mean(rows, self.pool), self.pool * np.arange(1 - self.points, 1)
        if self.kind == "normalized":
            floor = (np.median(np.sqrt(variance[ends]), axis=0) / 2 + _LEAST_DEVIATION).astype(
                np.float32
            )
            self.noise.assign(np.array([floor, floor]))

        def features(at: np.ndarray) -> np.ndarray:
            windows = pooled[np.maximum(at[:, None] + back, 0)]
            if self.kind != "raw":
                windows -= windows.mean(axis=1, keepdims=True)
            if self.kind == "normalized":
                windows /= np.sqrt(np.square(windows).mean(axis=1, keepdims=True) + floor**2)
            return windows

        return features

    def adapt(
        self,
        data: ArrayLike,
        ends: np.ndarray | None = None,
        searched: np.ndarray | None = None,
        seed: int = 0,
    ) -> np.ndarray:
        """Remember windows of normal rows. Returns each row's gaps, out of sample.

        Args:
            ends: The last rows of the windows that may be remembered, counted through all runs.
            searched: 1 for each sensor that has a say in which window is nearest; by default all.
            seed: Picks the sample.
        """
        return self.remember(data, ends, searched, seed)[0].reshape(np.shape(data))

    def remember(
        self,
        data: ArrayLike,
        ends: np.ndarray | None,
        searched: np.ndarray | None,
        seed: int,
        company: int = 1,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`adapt`, which also gives each row's neighbour and each remembered window's last row.

        A window is remembered only if it resembles `company` others: its k nearest neighbours.
        """
        runs = self._runs(data, np.float32, self.length)
        rows = runs.reshape(-1, runs.shape[-1])
        ends = np.flatnonzero(ages_of(runs) >= self.length - 1) if ends is None else ends
        self.searched.assign(np.ones(rows.shape[1]) if searched is None else searched)
        exclusion = exclusion_zone(self.length, len(rows), ends)
        search = Search(self._measure(rows, ends), exclusion, to_numpy(self.searched))
        kept = search.choose(ends, self.size, np.random.default_rng(seed), company)
        memory = search.features(np.resize(kept, self.size))
        self.memory.assign(memory.reshape(self.size, -1))
        offsets = -0.5 * np.square(memory * search.searched).sum(axis=(1, 2))
        # Spare slots hold copies, which must not count as further neighbours.
        offsets[len(kept) :] -= 1e6
        self.offsets.assign(offsets)
        return *search.nearest(np.arange(len(rows)), kept), np.resize(kept, self.size)

    def _features(self, x: Tensor, only: np.ndarray | None = None) -> Tensor:
        """`(batch, windows, points, sensors)`."""
        if self.kind == "statistics":
            mean = trailing_mean(x, self.length)
            variance = ops.relu(trailing_mean(ops.square(x), self.length) - ops.square(mean))
            steps = trailing_mean(ops.abs(trimmed(x, 1) - trimmed(x, 0, 1)), self.length - 1)
            logs = ops.log(variance + ops.square(self.noise[0])) / 2, ops.log(steps + self.noise[1])
            values = (ops.stack([mean, *logs], axis=2) - self.units[0]) / self.units[1]
            return values if only is None else values[:, only]
        windows = unfold(trailing_mean(x, self.pool), self.points, self.pool)
        windows = windows if only is None else windows[:, only]
        if self.kind != "raw":
            windows = windows - ops.mean(windows, axis=2, keepdims=True)
        if self.kind == "normalized":
            variance = ops.mean(ops.square(windows), axis=2, keepdims=True)
            windows = windows / ops.sqrt(variance + ops.square(self.noise[0]))
        return windows

    @once_in_a_twin
    def _keys(self) -> Tensor:
        """The remembered windows as columns, each with its offset below."""
        return ops.concatenate([ops.transpose(self.memory), ops.expand_dims(self.offsets, 0)], 0)

    def _restricted(self, allowed: np.ndarray | None) -> tuple[Tensor, Tensor]:
        """`searched` and the keys, if only the `allowed` sensors have a say."""
        if allowed is None or allowed.all():
            return self.searched, self._keys()
        searched = self.searched * (allowed := ops.convert_to_tensor(allowed))
        searched = ops.where(ops.max(searched) > 0, searched, allowed)
        squares = ops.sum(ops.square(ops.reshape(self.memory, (self.size, self._width, -1))), 1)
        offsets = self.offsets + ops.sum(squares * (self.searched - searched), axis=1) / 2
        return searched, ops.concatenate([self._keys()[:-1], ops.expand_dims(offsets, 0)], 0)

    def search(
        self,
        inputs: Tensor,
        allowed: np.ndarray | None = None,
        excluded: Exclusion | None = None,
        only: np.ndarray | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The output, and the `(batch, windows)` numbers of the nearest remembered windows.

        `allowed` is 0 for each sensor that is to have no say in which those are, and else 1.
        The other two are for NumPy: `excluded` for a search of the very rows that were
        remembered, and `only` for the numbers of the windows that are wanted.
        """
        windows, shape = self._features(inputs, only), (self._width, inputs.shape[-1])
        searched, keys = self._restricted(allowed)
        count = min(NEIGHBOURS, self.size) if shape[1] > 1 else 1
        gaps, nearest = _search(
            self, ops.reshape(windows, (-1, *shape)), searched, keys, count, excluded
        )
        gaps, batch = blended(gaps, searched, ops) if count > 1 else gaps, ops.shape(inputs)[0]
        return ops.reshape(gaps, (batch, -1, shape[1])), ops.reshape(nearest[:, 0], (batch, -1))

    def call(self, inputs: Tensor) -> Tensor:
        self._warn_if_unadapted()
        return self.search(inputs)[0]


def _spread_out(vectors: np.ndarray, count: int) -> np.ndarray:
    """Positions of `count` vectors that cover the rest, by farthest-point sampling."""
    if len(vectors) <= count:
        return np.resize(np.arange(len(vectors)), count)
    norms = np.square(vectors).sum(axis=1)
    products = vectors @ vectors.T if len(vectors) <= 4096 else None
    chosen, gaps = [0], np.full(len(vectors), np.inf, np.float32)
    while len(chosen) < count:
        last = chosen[-1]
        product = vectors @ vectors[last] if products is None else products[last]
        gaps = np.minimum(gaps, norms + norms[last] - 2 * product)
        chosen.append(int(np.argmax(gaps)))
    return np.array(chosen)


@register
class WindowMemory(Adaptable):
    """Each sensor's mean squared difference between a window and the nearest remembered one.

    A window is `segments` means of `pool` rows each, so a long one costs no more than a short
    one. Call `adapt` first.

    Args:
        segments: The points in a window.
        pool: The rows averaged into each point.
        size: The windows remembered. They are picked to cover the data, rare shapes included.

    Shape: `(batch, time, sensors)` -> `(batch, time - segments * pool + 1, sensors)`.
    `adapt` takes `(time,)`, `(time, sensors)` or `(batch, time, sensors)`.

    >>> memory = WindowMemory(segments=2, size=4)
    >>> memory.adapt(np.array([[[0.0], [1.0], [0.0]]]))
    >>> ops.convert_to_numpy(memory(np.array([[[0.0], [1.0], [4.0]]]))).ravel().tolist()
    [0.0, 5.0]
    """

    _ARGUMENTS = ("segments", "pool", "size")

    def __init__(self, segments: int = 16, pool: int = 1, size: int = 512, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.segments = _arguments.integer("segments", segments)
        self.pool = _arguments.integer("pool", pool)
        self.size = _arguments.integer("size", size)
        self.context = self.segments * self.pool

    @property
    def length(self) -> int:
        """The rows in a window."""
        return self.context

    def build(self, input_shape: Shape) -> None:
        self.memory = add_state(self, "memory", (self.size, self.segments * input_shape[-1]))
        self.guard_products = products_are_rounded()

    def adapt(self, data: ArrayLike) -> None:
        """Remember windows of normal rows."""
        runs = self._runs(data, np.float32, self.length)
        ends = np.flatnonzero(ages_of(runs) >= self.length - 1)
        self.remember(runs.reshape(-1, runs.shape[-1]), ends)

    def remember(self, rows: np.ndarray, ends: np.ndarray) -> None:
        """Like `adapt`, for those windows of `(time, sensors)` rows that end at `ends`."""
        most = _CANDIDATES_PER_SLOT * self.size
        if len(ends) > most:
            # Random, since an even spacing could keep hitting one phase of a cycle.
            ends = np.sort(np.random.default_rng(0).choice(ends, most, replace=False))
        points = ends[:, None] + self.pool * np.arange(1 - self.segments, 1)
        windows = running_mean(rows, self.pool)[points].astype(np.float32).reshape(len(ends), -1)
        self.memory.assign(windows[_spread_out(windows, self.size)])

    def call(self, inputs: Tensor) -> Tensor:
        self._warn_if_unadapted()
        sensors = inputs.shape[-1]
        windows = unfold(trailing_mean(inputs, self.pool), self.segments, self.pool)
        norms = -0.5 * ops.sum(ops.square(self.memory), axis=1, keepdims=True)
        keys = ops.transpose(ops.concatenate([self.memory, norms], axis=1))
        gaps, _ = _search(self, ops.reshape(windows, (-1, self.segments, sensors)), 1.0, keys)
        return ops.reshape(gaps, (ops.shape(inputs)[0], -1, sensors))
