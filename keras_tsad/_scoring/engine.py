"""Running a graph along a series, in chunks of bounded size."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import keras
import numpy as np

from keras_tsad._scoring.backends import Graph, backend
from keras_tsad._series.clock import AGE, clock_of
from keras_tsad.layers._common import to_numpy
from keras_tsad.layers._host import cores, in_numpy, in_threads, twin_of
from keras_tsad.layers._mode import (
    OF_THE_COMBINER,
    PLAIN,
    GraphInputs,
    Mode,
    Outputs,
    StreamCache,
    graph_inputs,
)

# About the memory that one chunk may take, and its most rows. A GPU needs more to keep it busy.
_CHUNK_FLOATS, _CHUNK_ROWS = 1 << 22, 4096
GPU_FACTOR = 16
# JAX compiles for each size, so a stream's updates are padded to one of these, or a whole chunk.
_PADDED_SIZES = (1, 32)
# Enough to keep the threads busy, and few enough for progress to show.
_CHUNKS_PER_CORE = 8
# In NumPy, a long context makes a chunk at most this many times larger.
_MOST_GROWTH = 8


Measure: TypeAlias = Callable[[GraphInputs, Mode], Outputs]


@dataclass(eq=False, repr=False)
class Engine:
    """Runs a model's pipelines on overlapping chunks of centred float64 rows.

    It compiles them once for each mode. On a CPU, those that can run in NumPy do instead.

    Attributes:
        model: Its `scaler` centres the rows. If its first pipeline needs stamps, it has a second
            for rows without, and `gains` that put the two on one scale.
        smoothing: The rows over which a network's errors are averaged.
        floats_per_row: About how much memory it needs, which sets the size of chunks.
        runs_in_numpy: Whether all the layers take their `ops` from `layers/_host`.
        of_stream: In a stream's engine, the NumPy twin that it runs.
        context, lookahead: The rows that a score depends on, and in hindsight the later ones.
        power: Its scores grow with this power of a deviation.
    """

    model: keras.Model
    sensors: int
    smoothing: int
    floats_per_row: int
    runs_in_numpy: bool
    of_stream: Measure | None = None

    def __post_init__(self) -> None:
        pipelines = self.model.pipelines
        self.context: int = max(pipeline.context for pipeline in pipelines)
        self.lookahead: int = max(pipeline.combiner.lookahead for pipeline in pipelines)
        self.power: int = pipelines[0].combiner.power
        self._functions: dict[Mode, Graph] = {}
        self._lock, self._cache = threading.Lock(), StreamCache()
        self._shared_twin: tuple[bytes, Measure | None] = b"", None

    def measure(self, inputs: GraphInputs, mode: Mode, model: keras.Model | None = None) -> Outputs:
        """See `Pipeline.measure`. `model` is a stand-in for its own, to run in NumPy."""
        model = self.model if model is None else model
        number = 0 if mode.timed else len(model.pipelines) - 1
        pipeline = model.pipelines[number]
        spare = self.context - pipeline.context
        unseen = mode.ahead(self.lookahead - pipeline.combiner.lookahead)
        outputs = pipeline.measure(inputs.trimmed(spare, unseen), mode)
        for name, place in (("contributions", 0), ("sensor_scores", 0), ("present", 1)):
            if number and name in outputs:
                outputs[name] = outputs[name] * model.gains[number][place]
        return outputs

    def numpy_measure(self) -> Measure | None:
        """`measure` for arrays, with the present weights; None if it needs the back end."""
        twin = twin_of(self.model)

        def measure(inputs: GraphInputs, mode: Mode) -> Outputs:
            with in_numpy():
                return self.measure(inputs, mode, twin)

        return measure if self.runs_in_numpy and self.model.compute_dtype == "float32" else None

    @cached_property
    def _on_cpu(self) -> bool:
        return backend().count_gpus() == 0

    def compiled(self, mode: Mode = PLAIN) -> Graph:
        # Computing more than is wanted is cheaper than compiling twice.
        mode = replace(mode, by_sensor=True, network_only=False)
        with self._lock:
            if mode not in self._functions:
                here = replace(mode, on_cpu=self._on_cpu)
                self._functions[mode] = backend().compile_inference(
                    self.model, lambda *x: self.measure(GraphInputs(*x), here), self.sensors
                )
            return self._functions[mode]

    def _in_numpy(self, mode: Mode) -> Measure | None:
        if (measure := self.of_stream) is None:
            return self.numpy_measure() if self._on_cpu or mode.self_join else None
        own_thread = threading.get_ident()

        def with_cache(inputs: GraphInputs, mode: Mode) -> Outputs:
            # The chunks of a long update run side by side, in other threads.
            if threading.get_ident() != own_thread:
                return measure(inputs, mode)
            assert inputs.clock is not None
            self._cache.begin(mode, inputs.centered, inputs.clock, self.context - 1)
            return measure(inputs, replace(mode, cache=self._cache))

        return with_cache

    def for_a_stream(self) -> Engine:
        """Valid while the weights stay as they are. All streams share one copy of those."""
        digest = hashlib.sha256()
        for weight in self.model.weights:
            digest.update(to_numpy(weight).tobytes())
        with self._lock:
            if self._shared_twin[0] != digest.digest():
                self._shared_twin = digest.digest(), self._in_numpy(PLAIN)
            measure = self._shared_twin[1]
        return self if measure is None else replace(self, of_stream=measure)

    def reach(self, output: str) -> int:
        """The rows that one causal value of an output depends on."""
        return self.context - (0 if output in OF_THE_COMBINER else self.smoothing - 1)

    def chunks(
        self,
        centered: np.ndarray,
        outputs: Sequence[str],
        clock: np.ndarray | None = None,
        mode: Mode = PLAIN,
        batch_size: int | None = None,
    ) -> Iterator[list[np.ndarray]]:
        """Outputs of one reach, for every row that has enough rows around it."""
        measure = self._in_numpy(mode)
        function = (
            self.compiled(mode) if measure is None else lambda *x: measure(GraphInputs(*x), mode)
        )
        ahead = mode.ahead(self.lookahead)
        context, reach = self.context + ahead, self.reach(outputs[0]) + ahead
        usual = int(np.clip(_CHUNK_FLOATS // self.floats_per_row, 32, _CHUNK_ROWS))
        # Every chunk computes the rows of its context anew.
        small = max(usual, 2 * ahead)
        size = batch_size or (small if self._on_cpu or measure else GPU_FACTOR * small)
        if measure is not None and not batch_size:
            size = max(size, min(2 * context, _MOST_GROWTH * usual))
        fixed_shapes = measure is None and backend().fixed_shapes

        def run(start: int) -> list[np.ndarray]:
            rows = slice(start, start + size + reach - 1)
            chunk = centered[rows]
            time = clock_of(np.arange(len(chunk)), None, None) if clock is None else clock[rows]
            count = padded = len(chunk) - reach + 1
            if fixed_shapes:
                padded = min(
                    own for own in (*_PADDED_SIZES, min(small, size), size) if own >= count
                )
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
