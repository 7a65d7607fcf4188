"""Running a detector's graph along a series, in chunks of bounded size."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_tsad.layers._common import to_numpy
from keras_tsad.models import _backends

if TYPE_CHECKING:
    from keras_tsad.models._detector import Detector

_CHUNK_FLOATS = 1 << 22
_PADDED_SIZES = (1, 32)


class Engine:
    """Compiles `model._measure` once, and feeds it overlapping chunks of centred rows."""

    def __init__(self) -> None:
        self._function: Callable[..., Any] | None = None
        self._lock = threading.Lock()

    def _compiled(self, model: Detector) -> Callable[..., Any]:
        with self._lock:
            if self._function is None:
                self._function = _backends.active().compile_inference(
                    model, model._measure, model._layout.sensors
                )
            return self._function

    def chunks(
        self, model: Detector, centered: np.ndarray, output: str, batch_size: int | None = None
    ) -> Iterator[np.ndarray]:
        """One output of `_measure`, for every row that has enough rows before it."""
        function, context, reach = self._compiled(model), model.context, model._reach(output)
        size = batch_size or int(np.clip(_CHUNK_FLOATS // model._floats_per_row(), 32, 4096))
        fixed_shapes = _backends.active().FIXED_SHAPES
        for start in range(0, len(centered) - reach + 1, size):
            chunk = centered[start : start + size + reach - 1]
            count = padded = len(chunk) - reach + 1
            if fixed_shapes:
                padded = min(option for option in (*_PADDED_SIZES, size) if option >= count)
            # Padding goes at the end, where no earlier row can see it.
            if missing := padded + context - 1 - len(chunk):
                chunk = np.pad(chunk, [(0, missing), (0, 0)])
            yield to_numpy(function(chunk[None])[output])[0, :count]

    def run(
        self, model: Detector, centered: np.ndarray, output: str, batch_size: int | None = None
    ) -> np.ndarray:
        return np.concatenate(list(self.chunks(model, centered, output, batch_size)))
