"""Running a graph along a series, in chunks of bounded size."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import keras
import numpy as np

from keras_tsad._scoring.backends import Graph, backend
from keras_tsad._series.clock import AGE, clock_of
from keras_tsad.layers._common import to_numpy
from keras_tsad.layers._host import cores, in_threads
from keras_tsad.layers._mode import PLAIN, GraphInputs, Mode, Outputs, StreamCache, graph_inputs

_CHUNK_FLOATS = 1 << 22
_PADDED_SIZES = (1, 32)
_CHUNKS_PER_CORE = 8
# In NumPy, a long context makes a chunk at most this many times larger.
_MOST_GROWTH = 8


Measure: TypeAlias = Callable[[GraphInputs, Mode], Outputs]


class Measured(Protocol):
    """A function of `GraphInputs`, with several outputs."""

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
    def measure(self, inputs: GraphInputs, mode: Mode) -> Outputs: ...
    def numpy_measure(self) -> Measure | None: ...


class Engine:
    """Compiles a graph once for each mode, and feeds it overlapping chunks of centred float64 rows.

    On a CPU, a graph that can run in NumPy does, with no compiling.
    """

    def __init__(self, graph: Measured) -> None:
        self._graph = graph
        self._functions: dict[Mode, Graph] = {}
        self._lock = threading.Lock()
        self._of_streams: tuple[bytes, Measure | None] = b"", None

    @cached_property
    def _on_cpu(self) -> bool:
        return backend().count_gpus() == 0

    def compiled(self, mode: Mode = PLAIN) -> Graph:
        # Computing more than is wanted is cheaper than compiling twice.
        mode = replace(mode, by_sensor=True, network_only=False)
        with self._lock:
            if mode not in self._functions:
                graph, here = self._graph, replace(mode, on_cpu=self._on_cpu)
                self._functions[mode] = backend().compile_inference(
                    graph.model, lambda *x: graph.measure(GraphInputs(*x), here), graph.sensors
                )
            return self._functions[mode]

    def _in_numpy(self, mode: Mode) -> Measure | None:
        return self._graph.numpy_measure() if self._on_cpu or mode.self_join else None

    def for_a_stream(self) -> Engine:
        """Valid while the weights stay as they are. All streams share one copy of those."""
        digest = hashlib.sha256()
        for weight in self._graph.model.weights:
            digest.update(to_numpy(weight).tobytes())
        with self._lock:
            if self._of_streams[0] != digest.digest():
                self._of_streams = digest.digest(), self._in_numpy(PLAIN)
            measure = self._of_streams[1]
        return self if measure is None else _StreamEngine(self._graph, measure)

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
        measure = self._in_numpy(mode)
        function = (
            self.compiled(mode) if measure is None else lambda *x: measure(GraphInputs(*x), mode)
        )
        ahead = graph.lookahead if mode.hindsight else 0
        context, reach = graph.context + ahead, self.reach(outputs[0]) + ahead
        usual = int(np.clip(_CHUNK_FLOATS // graph.floats_per_row(), 32, 4096))
        # Every chunk computes the rows of its context anew.
        size = batch_size or max(usual, 2 * ahead)
        if measure is not None and not batch_size:
            size = max(size, min(2 * context, _MOST_GROWTH * usual))
        fixed_shapes = measure is None and backend().fixed_shapes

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
            results = function(*graph_inputs(chunk[None], time[None]))
            return [to_numpy(results[output])[0, :count] for output in outputs]

        starts, together = range(0, len(centered) - reach + 1, size), 1
        if measure is not None:
            # A network's own outputs may hold a whole window for each row.
            together = cores() * (1 if mode.network_only else _CHUNKS_PER_CORE)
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


class _StreamEngine(Engine):
    """Runs in NumPy, and keeps what it has computed for the rows before."""

    def __init__(self, graph: Measured, measure: Measure) -> None:
        super().__init__(graph)
        self._measure, self._cache = measure, StreamCache()

    def _in_numpy(self, mode: Mode) -> Measure:
        measure, own_thread = self._measure, threading.get_ident()
        overlap = self._graph.context - 1

        def with_cache(inputs: GraphInputs, mode: Mode) -> Outputs:
            # The chunks of a long update run side by side, in other threads.
            if threading.get_ident() != own_thread:
                return measure(inputs, mode)
            assert inputs.clock is not None
            self._cache.begin(mode, inputs.centered, inputs.clock, overlap)
            return measure(inputs, replace(mode, cache=self._cache))

        return with_cache
