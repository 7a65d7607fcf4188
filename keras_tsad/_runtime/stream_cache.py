"""What a stream keeps from one update to the next, so as not to compute it again."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeAlias

import numpy as np

from keras_tsad._time.clock import AGE
from keras_tsad.layers._common import Tensor

_Outputs: TypeAlias = dict[str, Tensor]


class StreamCache:
    """The last rows of some outputs inside a graph that runs in NumPy.

    They are used only if the graph's inputs continue those of the call before. So a stream may go
    back, restart or be restored without telling its cache, which is no part of its state.
    """

    def __init__(self) -> None:
        self._last_inputs: tuple[Hashable, bytes] | None = None
        self._usable: dict[str, _Outputs] = {}
        self._kept: dict[str, _Outputs] = {}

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

    def extended(self, name: str, earlier: int, compute: Callable[[int], _Outputs]) -> _Outputs:
        if (kept := self._usable.get(name)) is None:
            found = compute(0)
        else:
            found = {key: np.concatenate([kept[key], x], 1) for key, x in compute(earlier).items()}
        self._kept[name] = {key: x[:, -earlier:].copy() for key, x in found.items()}
        return found


def cached(
    cache: StreamCache | None, name: str, earlier: int, compute: Callable[[int], _Outputs]
) -> _Outputs:
    """`compute(0)`, of which the first `earlier` rows come before those that get a score.

    `compute(rows)` must leave out that many first rows.
    """
    return compute(0) if cache is None or not earlier else cache.extended(name, earlier, compute)
