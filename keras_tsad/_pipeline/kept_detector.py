"""A stream's hold on its detector."""

from __future__ import annotations

from dataclasses import replace

from keras_tsad._pipeline.preset import Preset
from keras_tsad._runtime.adjustments import adjusted
from keras_tsad._runtime.fitted import Fitted


class KeptDetector:
    """Called, it gives the detector as it is now, but reads the weights only if they have changed.

    Reading them all takes longer than scoring a row.
    """

    def __init__(self, preset: Preset) -> None:
        self._preset = preset
        self._kept: tuple[tuple[object, ...], Fitted] | None = None

    def __call__(self) -> Fitted:
        preset, kept = self._preset, self._kept
        if preset.training is not None:
            return preset.fitted()
        now = preset.revision, preset.rules, preset.adjustments, preset.planned
        if kept is None or any(old is not new for old, new in zip(kept[0], now, strict=True)):
            trained = replace(preset.as_trained(), engine=preset.engine.for_a_stream())
            self._kept = kept = now, adjusted(trained, preset.adjustments)
        return kept[1]
