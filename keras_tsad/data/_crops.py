"""Batches of windows, cut only when they are asked for."""

from __future__ import annotations

import keras
import numpy as np


def cut(values: np.ndarray, ends: np.ndarray, length: int) -> np.ndarray:
    """The (len(ends), length, sensors) windows whose last rows are `ends`."""
    return values[ends[:, None] + np.arange(1 - length, 1)]


def evenly(items: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the items, spread from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


class Crops(keras.utils.PyDataset):
    """`steps` batches of one shape, so that nothing is traced twice."""

    def __init__(
        self, values: np.ndarray, ends: np.ndarray, length: int, batch_size: int, steps: int
    ) -> None:
        super().__init__()
        self._values, self._ends, self._length = values, ends, length
        self._order = np.resize(ends, (steps, batch_size))

    def shuffle(self, *seed: int) -> None:
        """Draw the next epoch's windows; the same seed gives the same ones."""
        shuffled = np.random.default_rng(seed).permutation(self._ends)
        self._order = np.resize(shuffled, self._order.shape)

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, step: int) -> tuple[dict[str, np.ndarray]]:
        return ({"crops": cut(self._values, self._order[step], self._length)},)
