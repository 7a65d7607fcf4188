"""A fitted detector as plain values: all that scoring, streams and exports need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from keras_tsad._runtime.engine import Engine
from keras_tsad._series.runs import Names, Run
from keras_tsad.thresholds import AlarmRules


def centered(values: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Rows as a graph takes them. Subtracting in float64 keeps sensors such as 1e9 ± 1."""
    return np.clip(values - mean, -1e35, 1e35).astype(np.float32)


@dataclass(frozen=True)
class Fitted:
    """Valid until the detector is fitted, calibrated or loaded again."""

    engine: Engine
    columns: Names | None
    context: int
    mean: np.ndarray
    threshold: float
    rules: AlarmRules

    @property
    def sensors(self) -> int:
        return len(self.mean)

    def matched(self, run: Run) -> Run:
        return run.matched(self.columns, self.sensors)

    def measure(self, values: np.ndarray, output: str, batch_size: int | None = None) -> np.ndarray:
        return self.engine.run(centered(values, self.mean), output, batch_size)
