"""Running a graph along a series, in chunks of bounded size."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import keras
import numpy as np

from keras_tsad._runtime import backends
from keras_tsad._series.timing import AGE, clock_of
from keras_tsad.layers._common import Tensor, to_numpy
from keras_tsad.layers._host import cores, in_threads

_CHUNK_FLOATS = 1 << 22
_PADDED_SIZES = (1, 32)
_CHUNKS_PER_CORE = 8


@dataclass(frozen=True)
class Mode:
    """Which of a detector's graphs to run.

    Attributes:
        timed: The clock holds time stamps, not only each row's age.
        hindsight: Each row also gets the evidence of the `lookahead` rows after it.
        inspecting: Also compute the outputs that no score needs.
        on_cpu: It is certain to run on a CPU, and will not be exported.
    """

    timed: bool = False
    hindsight: bool = False
    inspecting: bool = False
    on_cpu: bool = False


PLAIN, INSPECTING = Mode(), Mode(inspecting=True)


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
    def numpy_measure(self) -> Callable[..., dict[str, np.ndarray]] | None: ...


class Engine:
    """Compiles a graph once for each mode, and feeds it overlapping chunks of centred rows.

    On a CPU, a graph that can run in NumPy does, with no compiling.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._functions: dict[Mode, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    @cached_property
    def _on_cpu(self) -> bool:
        return backends.active().count_gpus() == 0

    def compiled(self, mode: Mode = PLAIN) -> Callable[..., Any]:
        with self._lock:
            if mode not in self._functions:
                graph, here = self._graph, replace(mode, on_cpu=self._on_cpu)
                self._functions[mode] = backends.active().compile_inference(
                    graph.model, partial(graph.measure, mode=here), graph.sensors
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
        graph = self._graph
        measure = graph.numpy_measure() if self._on_cpu else None
        function = self.compiled(mode) if measure is None else partial(measure, mode=mode)
        ahead = graph.lookahead if mode.hindsight else 0
        context, reach = graph.context + ahead, self.reach(outputs[0]) + ahead
        usual = int(np.clip(_CHUNK_FLOATS // graph.floats_per_row(), 32, 4096))
        # Every chunk computes the rows of its context anew.
        size = batch_size or max(usual, 2 * (ahead if measure is None else context))
        fixed_shapes = measure is None and backends.active().FIXED_SHAPES

        def run(start: int) -> list[np.ndarray]:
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
            return [to_numpy(results[output])[0, :count] for output in outputs]

        starts, together = range(0, len(centered) - reach + 1, size), 1
        if measure is not None:
            together = _CHUNKS_PER_CORE * cores()
        for first in range(0, len(starts), together):
            yield from in_threads(run, starts[first : first + together])

    def run(
        self,
        centered: np.ndarray,
        outputs: Sequence[str],
        *how: Any,
        on_rows: Callable[[int], Any] = lambda rows: None,
        **options: Any,
    ) -> list[np.ndarray]:
        """The whole of `chunks`. `on_rows` is told of each chunk's rows."""
        parts = []
        for part in self.chunks(centered, outputs, *how, **options):
            parts.append(part)
            on_rows(len(part[0]))
        return [np.concatenate(output) for output in zip(*parts, strict=True)]
