"""Running a graph along a series, in chunks of bounded size."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import keras
import numpy as np

from keras_tsad._runtime import backends
from keras_tsad._series.timing import AGE, clock_of
from keras_tsad.layers._common import Tensor, to_numpy

_CHUNK_FLOATS = 1 << 22
_PADDED_SIZES = (1, 32)


@dataclass(frozen=True)
class Mode:
    """Which of a detector's graphs to run.

    Attributes:
        timed: The clock holds time stamps, not only each row's age.
        hindsight: Each row also gets the evidence of the `lookahead` rows after it.
        inspecting: Also compute the outputs that no score needs.
    """

    timed: bool = False
    hindsight: bool = False
    inspecting: bool = False


PLAIN = Mode()


class Graph(Protocol):
    """A function of centred rows and their clock, with several outputs."""

    @property
    def model(self) -> keras.Model: ...
    @property
    def sensors(self) -> int: ...
    @property
    def context(self) -> int: ...
    @property
    def lookahead(self) -> int: ...
    def floats_per_row(self) -> int: ...
    def reach(self, output: str) -> int: ...
    def measure(self, centered: Tensor, clock: Tensor, mode: Mode) -> dict[str, Tensor]: ...


class Engine:
    """Compiles a graph once for each mode, and feeds it overlapping chunks of centred rows.

    Attributes:
        brief: It will see only a few chunks, which may not repay compiling.
    """

    brief = False

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._functions: dict[Mode, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def compiled(self, mode: Mode = PLAIN) -> Callable[..., Any]:
        if self.brief and backends.active().RUNS_UNCOMPILED:
            measure = partial(self._graph.measure, mode=mode)
            return lambda *arrays: measure(*map(keras.ops.convert_to_tensor, arrays))
        with self._lock:
            if mode not in self._functions:
                graph = self._graph
                self._functions[mode] = backends.active().compile_inference(
                    graph.model, partial(graph.measure, mode=mode), graph.sensors
                )
            return self._functions[mode]

    def reach(self, output: str) -> int:
        """The rows that one causal value of an output depends on."""
        return self._graph.reach(output)

    def chunks(
        self,
        centered: np.ndarray,
        outputs: Sequence[str],
        clock: np.ndarray | None = None,
        mode: Mode = PLAIN,
        batch_size: int | None = None,
    ) -> Iterator[list[np.ndarray]]:
        """Outputs of one reach, for every row that has enough rows around it."""
        function, graph = self.compiled(mode), self._graph
        ahead = graph.lookahead if mode.hindsight else 0
        context, reach = graph.context + ahead, self.reach(outputs[0]) + ahead
        usual = int(np.clip(_CHUNK_FLOATS // graph.floats_per_row(), 32, 4096))
        size, fixed_shapes = batch_size or max(usual, 2 * ahead), backends.active().FIXED_SHAPES
        for start in range(0, len(centered) - reach + 1, size):
            rows = slice(start, start + size + reach - 1)
            chunk = centered[rows]
            time = clock_of(np.arange(len(chunk)), None, None) if clock is None else clock[rows]
            count = padded = len(chunk) - reach + 1
            if fixed_shapes:
                padded = min(option for option in (*_PADDED_SIZES, size) if option >= count)
            # Padding goes at the end, where no earlier row can see it.
            if missing := padded + context - 1 - len(chunk):
                chunk, time = (np.pad(part, [(0, missing), (0, 0)]) for part in (chunk, time))
                time[-missing:, AGE] = -1
            results = function(chunk[None], time[None])
            yield [to_numpy(results[output])[0, :count] for output in outputs]

    def run(
        self, centered: np.ndarray, outputs: Sequence[str], *how: Any, **options: Any
    ) -> list[np.ndarray]:
        """The whole of `chunks`."""
        parts = zip(*self.chunks(centered, outputs, *how, **options), strict=True)
        return [np.concatenate(part) for part in parts]
