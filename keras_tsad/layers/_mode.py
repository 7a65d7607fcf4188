"""How a pipeline is called: its inputs, its mode, and what a stream keeps between calls."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from keras_tsad._series.clock import AGE
from keras_tsad.layers._common import Tensor, trimmed

Outputs: TypeAlias = dict[str, Tensor]
# Leaves room below float32's largest number for the sums that follow.
_LARGEST_INPUT = 1e35


class StreamCache:
    """The last rows of some outputs inside a graph that runs in NumPy.

    They are used only if the graph's inputs continue those of the call before. So a stream may go
    back, restart or be restored without telling its cache, which is no part of its state.
    """

    def __init__(self) -> None:
        self._last_inputs: tuple[Hashable, bytes] | None = None
        self._usable: dict[str, Outputs] = {}
        self._kept: dict[str, Outputs] = {}

    def begin(self, graph: Hashable, centered: Tensor, clock: Tensor, overlap: int) -> None:
        """Before each call, whose first `overlap` rows may be the last of the one before."""

        def marks(rows: slice) -> tuple[Hashable, bytes]:
            # Ages count from the first row that is kept, and that row's interval is unknown.
            own = clock[:, rows]
            parts = centered[:, rows], own[..., AGE] < 0, own[:, 1:, AGE + 1 :]
            return graph, b"".join(part.tobytes() for part in parts)

        continued = self._last_inputs == marks(slice(overlap))
        self._usable, self._kept = self._kept if continued else {}, {}
        self._last_inputs = marks(slice(centered.shape[1] - overlap, None))

    def extended(self, name: str, earlier: int, compute: Callable[[int], Outputs]) -> Outputs:
        if (kept := self._usable.get(name)) is None:
            found = compute(0)
        else:
            found = {key: np.concatenate([kept[key], x], 1) for key, x in compute(earlier).items()}
        self._kept[name] = {key: x[:, -earlier:].copy() for key, x in found.items()}
        return found


def cached(
    cache: StreamCache | None, name: str, earlier: int, compute: Callable[[int], Outputs]
) -> Outputs:
    """`compute(0)`, of which the first `earlier` rows come before those that get a score.

    `compute(rows)` must leave out that many first rows.
    """
    return compute(0) if cache is None or not earlier else cache.extended(name, earlier, compute)


@dataclass(frozen=True)
class Mode:
    """Which of a detector's graphs to run.

    Attributes:
        timed: The clock holds time stamps, not only each row's age.
        hindsight: Each row also gets the evidence of the `lookahead` rows after it.
        inspecting: Also compute the outputs that no score needs.
        on_cpu: It is certain to run on a CPU, and will not be exported.
        by_sensor: Also compute "sensor_scores": the score of each sensor, if no other were odd.
        muted: The columns that get no part of the score, and have no say in that of others.
        self_join: The rows are those of training, and the clock has `TRAINING_ROW`. What was
            remembered near a row is then no match for it. Only NumPy runs this.
        network_only: No output is wanted but the network's own, so all after it is left out.
        cache: That of a stream. Only NumPy gets one.
    """

    timed: bool = False
    hindsight: bool = False
    inspecting: bool = False
    on_cpu: bool = False
    by_sensor: bool = False
    muted: tuple[int, ...] = ()
    self_join: bool = False
    network_only: bool = False
    cache: StreamCache | None = None

    def ahead(self, rows: int) -> int:
        """Of the later rows that hindsight would use, those that this mode does."""
        return rows if self.hindsight else 0

    def unmuted(self, columns: int) -> np.ndarray:
        """For each column, 0 if it is muted, else 1."""
        unmuted = np.ones(columns, np.float32)
        unmuted[list(self.muted)] = 0
        return unmuted


# The outputs that say what each sensor should have read.
FORECASTS = ("expected", "nominal", "lower", "upper", "reference")
# Those that do not come straight from a network.
OF_THE_COMBINER = ("contributions", "present", "energies", "newest", "sensor_scores")
PLAIN = Mode()
INSPECTING = Mode(inspecting=True, network_only=True)


class GraphInputs(NamedTuple):
    """What a graph is given, each `(batch, time, ...)` in float32.

    Attributes:
        centered: The rows less their mean. Subtracting in float64 keeps sensors such as 1e9 ± 1.
        differences: Each row less the one before, also taken in float64. That keeps the rate of
            a meter, however far it has run. The first row's are 0.
        clock: See `clock_of`. None if the rows have no stamps and no run begins among them.
    """

    centered: Tensor
    differences: Tensor
    clock: Tensor | None = None

    def trimmed(self, front: int, back: int) -> GraphInputs:
        centered, differences = (trimmed(x, front, back) for x in self[:2])
        return GraphInputs(
            centered, differences, None if self.clock is None else trimmed(self.clock, front, back)
        )


def in_float32(values: np.ndarray) -> np.ndarray:
    return np.clip(values, -_LARGEST_INPUT, _LARGEST_INPUT).astype(np.float32)


def graph_inputs(centered: np.ndarray, clock: np.ndarray | None = None) -> GraphInputs:
    """From `(batch, time, sensors)` centred rows in float64."""
    centered = np.clip(centered, -_LARGEST_INPUT, _LARGEST_INPUT)
    differences = np.diff(centered, axis=1, prepend=centered[:, :1])
    return GraphInputs(centered.astype(np.float32), differences.astype(np.float32), clock)
