"""The distance to remembered normal windows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Unpack

import keras
import numpy as np
from keras import ops

from keras_tsad import _arguments
from keras_tsad._fitting.hold_out import Sampler
from keras_tsad._fitting.network import ErrorModel
from keras_tsad._fitting.settings import Defaults, SharedArguments
from keras_tsad._series.incidents import incident_rows
from keras_tsad._series.rows import Rows
from keras_tsad.layers._common import (
    Tensor,
    add_state,
    combined,
    register,
    rescaled,
    soft_clip,
    trimmed,
)
from keras_tsad.layers._host import T, in_numpy
from keras_tsad.layers._mode import Outputs
from keras_tsad.layers._nearest_normal import WindowMemory
from keras_tsad.layers._weighted_sum import covering_mean
from keras_tsad.models._detector import Detector

_SHORTER_WINDOWS = (4, 16, 64)
# Just beyond the normal range, under each scaling.
_CLIP_LIMITS = {"range": 2.0, "minmax": 2.5, "standard": 12.0}
_SEGMENTS = 16
_LONGEST_PERIOD = 2048
_MOST_LEVEL_ROWS = 16_384


def _segments_and_pool(length: int) -> tuple[int, int]:
    pool = math.ceil(length / _SEGMENTS)
    return math.ceil(length / pool), pool


@dataclass(frozen=True)
class _WindowDistances(ErrorModel):
    """Each length's distance against its high `levels`; each sensor's against its `usual` one."""

    levels: keras.Variable
    usual: keras.Variable
    floor: float
    lengths: list[int]
    span: int = 1
    robust: bool = True

    def adapt(self, sampler: Sampler) -> None:
        # On held-out rows, because training rows find themselves in the memory.
        _, distances = sampler.gathered(["errors"], held_out=True, most=_MOST_LEVEL_ROWS)
        floor = self.floor**2
        if self.robust:
            distances = distances[~incident_rows(np.sqrt(distances[:, 0].sum(axis=-1) + floor))]
        self.levels.assign(np.quantile(distances.sum(axis=-1), 0.99, axis=0)[:, None] + floor)
        self.usual.assign(distances.mean(axis=0) + floor)

    def __call__(self, outputs: Outputs) -> Tensor:
        # A noisy sensor is always far from its neighbour, so blame goes to the unusually far.
        distances = outputs["errors"]
        shares = rescaled(distances / self.usual, ops.sum(distances / self.levels, axis=-1))
        return combined(shares, "rms")

    def present(self, outputs: Outputs, shares: Tensor) -> Tensor:
        return ops.sum(ops.take(outputs["errors"], 0, axis=2), axis=-1)

    def credited(self, outputs: Outputs, valid: Tensor) -> list[Tensor]:
        """Each length's distance goes to its own rows."""
        parts = [
            trimmed(
                covering_mean(ops.take(outputs["errors"], n, axis=2), valid, length),
                0,
                self.span - length,
            )
            for n, length in enumerate(self.lengths)
        ]
        return [self({"errors": ops.stack(parts, axis=2)})]


@register
class NearestWindow(Detector):
    """The distance from the latest rows to the nearest normal window, at several lengths.

    It finds odd shapes and broken slow cycles that a forecaster would simply follow. Nothing is
    trained: the normal windows are kept as weights.

    Args:
        window: The longest window; those of 4, 16 and 64 rows below it are used too. "auto"
            covers the dominant period, and at least 64 rows.
        memory_size: The windows remembered at each length.
        **kwargs: The shared arguments.

    >>> from keras_tsad.datasets import make_plant
    >>> model = NearestWindow()
    >>> history = model.fit(make_plant().train, verbose=0)
    >>> [memory.length for memory in model.memories]
    [4, 16, 64]
    """

    # Its blame is vague: every sensor differs a little from the nearest window, and for long.
    DEFAULTS = Defaults(blame_weight=0.3, echoes=False, learns=False)

    def __init__(
        self,
        window: int | str = "auto",
        *,
        memory_size: int = 512,
        seed: int | None = None,
        **kwargs: Unpack[SharedArguments],
    ) -> None:
        super().__init__(window=window, seed=seed, **kwargs)
        _arguments.choice("views", self._settings.views, [False])
        self.memory_size = _arguments.integer("memory_size", memory_size)

    def _choose_window(self, period: int | None, longest: int) -> int:
        wanted = _SHORTER_WINDOWS[-1]
        if period is not None and period <= _LONGEST_PERIOD:
            wanted = self.rows_per_error(max(period, wanted))
        return max(min(wanted, longest), 2)

    def rows_per_error(self, window: int) -> int:
        return math.prod(_segments_and_pool(window))

    def build_network(self, sensors: int) -> None:
        lengths = [*(length for length in _SHORTER_WINDOWS if length < self.window), self.window]
        self.memories = [WindowMemory(*_segments_and_pool(n), self.memory_size) for n in lengths]
        for memory in self.memories:
            memory.build((None, None, sensors))
        self.levels = add_state(self, "levels", (len(lengths), 1), 1.0)
        self.usual = add_state(self, "usual", (len(lengths), sensors), 1.0)

    def _make_error_model(self, sensors: int) -> ErrorModel:
        lengths, floor = [memory.length for memory in self.memories], self._settings.error_floor
        return _WindowDistances(
            self.levels, self.usual, floor, lengths, lengths[-1], self._settings.safeguards
        )

    def _floats_per_row(self, sensors: int) -> int:
        return self.memory_size + 3 * _SEGMENTS * sensors

    def _clipped(self, scaled: T) -> T:
        """Compress wild values: one would hold the alarm for as long as it is in any window."""
        return soft_clip(scaled, _CLIP_LIMITS[self._settings.scaling], slope=1 / 8)

    def _adapt_network(self, scaled: np.ndarray, rows: Rows) -> None:
        with in_numpy():
            clipped = self._clipped(scaled)
        lead = self.layout.baseline - 1
        for memory in self.memories:
            memory.remember(clipped, rows.ends(memory.length + lead, held_out=False))

    def errors(self, scaled: Tensor, training: bool = False) -> Tensor:
        """`(batch, time, lengths, sensors)` mean squared differences."""
        longest, scaled = self.rows_per_error(self.window), self._clipped(scaled)
        return ops.stack([m(trimmed(scaled, longest - m.length)) for m in self.memories], axis=2)
