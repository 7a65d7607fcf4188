"""Batches of windows, cut only when they are asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_tsad._scoring.backends import Feed, backend
from keras_tsad._series.rows import Rows
from keras_tsad._series.running import running_mean
from keras_tsad.layers._common import Tensor


def evenly(items: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the items, spread from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


class Crops(keras.utils.PyDataset):
    """`steps` batches of one shape, so that nothing is traced twice.

    A crop is the rows of `values` at these `offsets` from one of the `ends`. With `weights`, each
    is drawn as often as its own says. That weights any loss, a user's own too.
    """

    def __init__(
        self,
        values: np.ndarray,
        offsets: np.ndarray,
        ends: np.ndarray,
        batch_size: int,
        steps: int,
        weights: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self.values, self.offsets, self.ends, self._weights = values, offsets, ends, weights
        self.order = np.resize(ends, (steps, batch_size))
        if weights is not None:
            self.shuffle(0)
            self.order = np.sort(self.order, axis=None).reshape(steps, batch_size)

    @cached_property
    def _feed(self) -> Feed | None:
        first, last = self.ends.min() + self.offsets[0], self.ends.max()
        return backend().feed(self.values[first : last + 1], self.offsets - first)

    def for_keras(self, model: keras.Model) -> Any:
        """These batches in the form that the back end reads fastest on the model's devices."""
        with backend().scope(model):
            return self._feed(self.order) if self._feed else self

    def shuffle(self, *seed: int) -> None:
        """Draw the next epoch's windows; the same seed gives the same ones."""
        rng, shape = np.random.default_rng(seed), self.order.shape
        if self._weights is None:
            self.order = np.resize(rng.permutation(self.ends), shape)
        else:
            self.order = rng.choice(self.ends, shape, p=self._weights / self._weights.sum())

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, step: int) -> tuple[dict[str, np.ndarray]]:
        return ({"crops": self.values[self.order[step][:, None] + self.offsets]},)


class DeviceRows:
    """A fit's rows on the device. A batch is then only the numbers of its crops' last rows."""

    def __init__(self, model: keras.Model, crops: Crops) -> None:
        with backend().scope(model):
            self.table = keras.Variable(crops.values, trainable=False, autocast=False, name="rows")
        self._held, self._offsets = crops.values, crops.offsets.astype(np.int32)

    def takes(self, crops: Crops) -> bool:
        """Whether these can take the place of the rows that it has. If so, they have."""
        spare = self.table.shape[0] - len(crops.values)
        if spare < 0 or not np.array_equal(crops.offsets, self._offsets):
            return False
        if crops.values is not self._held:
            self.table.assign(np.pad(crops.values, [(0, spare), (0, 0)]))
            self._held = crops.values
        return True

    def crops(self, ends: Tensor) -> Tensor:
        places = ops.expand_dims(ends, 1) + ops.convert_to_tensor(self._offsets)
        return ops.take(self.table, places, axis=0)


@dataclass(frozen=True)
class Cutter:
    """Cuts `scaled`, a version of `rows`, into crops that stay within one run.

    Attributes:
        window: An "auto" epoch meets one crop in this many.
        length: The scaled rows that one error depends on.
        reach: The raw rows that it depends on.
        targets: The errors wanted of each crop.
        stride: The rows between the starts of training crops.
        batch_size: Used if none is asked for.
        spacing: The rows from each point of a crop to the next.
        span: The last rows of a crop whose mean weight it has.
        of_others: Gives the same for other rows of the archive.
    """

    rows: Rows
    scaled: np.ndarray
    _: KW_ONLY
    window: int
    length: int
    reach: int
    targets: int
    batch_size: int
    stride: int = 1
    spacing: int = 1
    span: int = 1
    of_others: Callable[[Rows], Cutter] | None = None

    def _crops(self, ends: np.ndarray, targets: int, size: int, steps: int) -> Crops:
        offsets = self.spacing * np.arange(2 - self.length - targets, 1)
        weights = self.rows.weights
        if weights is not None:
            weights = running_mean(weights[:, None], self.span)[ends, 0].clip(weights.min())
        return Crops(self.scaled, offsets, ends, size, steps, weights)

    def _ends(self, *, held_out: bool) -> tuple[np.ndarray, int]:
        """The last rows of crops whose targets are all of one part, and those targets' number."""
        age, ends = self.rows.age, self.rows.ends(self.reach, held_out=held_out)
        longest = np.diff(np.flatnonzero(np.diff(ends, prepend=-2, append=-2) != 1)).max()
        longest = min(longest, age[ends].max() - self.reach + 2)
        targets = int(min(self.targets, max(longest // self.spacing // 2, 1)))
        back = (targets - 1) * self.spacing
        whole = np.isin(ends - back, ends) & (age[ends] >= self.reach + back - 1)
        return ends[whole], targets

    def for_training(self, batch_size: int | None, steps: Callable[[int], int]) -> Crops:
        """`steps` gives the number of batches from that of one pass over all targets."""
        (ends, targets), size = self._ends(held_out=False), batch_size or self.batch_size
        starts = self.rows.age[ends] - self.reach + 1 - (targets - 1) * self.spacing
        ends = ends[starts % self.stride == 0]
        return self._crops(ends, targets, size, steps(math.ceil(len(ends) / size / self.targets)))

    def for_validation(
        self, batch_size: int | None, most_steps: int | None, *, at_once: bool = False
    ) -> Crops:
        """Crops whose targets cover the held-out rows, or are spread over them.

        `at_once` joins the batches, since a step of a small network is mostly overhead.
        """
        (ends, targets), size = self._ends(held_out=True), batch_size or self.batch_size
        ends = ends[::targets]
        ends = evenly(ends, most_steps * size) if most_steps else ends
        steps = math.ceil(len(ends) / size)
        return self._crops(ends, targets, *((size * steps, 1) if at_once else (size, steps)))
