"""Batches of windows, cut only when they are asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import keras
import numpy as np

from keras_tsad._scoring.backends import Feed, backend
from keras_tsad._series.rows import Rows


def evenly(items: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the items, spread from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


class Crops(keras.utils.PyDataset):
    """`steps` batches of one shape, so that nothing is traced twice.

    A crop is the rows of `values` at these `offsets` from one of the `ends`.
    """

    def __init__(
        self, values: np.ndarray, offsets: np.ndarray, ends: np.ndarray, batch_size: int, steps: int
    ) -> None:
        super().__init__()
        self._values, self._offsets, self.ends = values, offsets, ends
        self._order = np.resize(ends, (steps, batch_size))

    @cached_property
    def _feed(self) -> Feed | None:
        first, last = self.ends.min() + self._offsets[0], self.ends.max()
        return backend().feed(self._values[first : last + 1], self._offsets - first)

    def for_keras(self, model: keras.Model) -> Any:
        """These batches in the form that the back end reads fastest on the model's devices."""
        with backend().scope(model):
            return self._feed(self._order) if self._feed else self

    def shuffle(self, *seed: int) -> None:
        """Draw the next epoch's windows; the same seed gives the same ones."""
        shuffled = np.random.default_rng(seed).permutation(self.ends)
        self._order = np.resize(shuffled, self._order.shape)

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, step: int) -> tuple[dict[str, np.ndarray]]:
        return ({"crops": self._values[self._order[step][:, None] + self._offsets]},)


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

    def _crops(self, ends: np.ndarray, targets: int, size: int, steps: int) -> Crops:
        offsets = self.spacing * np.arange(2 - self.length - targets, 1)
        return Crops(self.scaled, offsets, ends, size, steps)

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
