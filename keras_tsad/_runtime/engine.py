"""Running a graph along a series, in chunks of bounded size."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import keras
import numpy as np

from keras_tsad._runtime import backends
from keras_tsad.layers._common import Tensor, to_numpy

_CHUNK_FLOATS = 1 << 22
_PADDED_SIZES = (1, 32)


class Graph(Protocol):
    """A causal function of centred rows, with several outputs."""

    @property
    def model(self) -> keras.Model: ...
    @property
    def sensors(self) -> int: ...
    @property
    def context(self) -> int: ...
    def floats_per_row(self) -> int: ...
    def reach(self, output: str) -> int: ...
    def measure(self, centered: Tensor) -> dict[str, Tensor]: ...


class Engine:
    """Compiles a graph once, and feeds it overlapping chunks of centred rows."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._function: Callable[..., Any] | None = None
        self._lock = threading.Lock()

    def compiled(self) -> Callable[..., Any]:
        with self._lock:
            if self._function is None:
                graph = self._graph
                self._function = backends.active().compile_inference(
                    graph.model, graph.measure, graph.sensors
                )
            return self._function

    def reach(self, output: str) -> int:
        """The rows that one value of an output depends on."""
        return self._graph.reach(output)

    def chunks(
        self, centered: np.ndarray, output: str, batch_size: int | None = None
    ) -> Iterator[np.ndarray]:
        """One output, for every row that has enough rows before it."""
        function, context, reach = self.compiled(), self._graph.context, self.reach(output)
        size = batch_size or int(np.clip(_CHUNK_FLOATS // self._graph.floats_per_row(), 32, 4096))
        fixed_shapes = backends.active().FIXED_SHAPES
        for start in range(0, len(centered) - reach + 1, size):
            chunk = centered[start : start + size + reach - 1]
            count = padded = len(chunk) - reach + 1
            if fixed_shapes:
                padded = min(option for option in (*_PADDED_SIZES, size) if option >= count)
            # Padding goes at the end, where no earlier row can see it.
            if missing := padded + context - 1 - len(chunk):
                chunk = np.pad(chunk, [(0, missing), (0, 0)])
            yield to_numpy(function(chunk[None])[output])[0, :count]

    def run(self, centered: np.ndarray, output: str, batch_size: int | None = None) -> np.ndarray:
        return np.concatenate(list(self.chunks(centered, output, batch_size)))
