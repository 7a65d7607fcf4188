"""A synthetic plant, for examples and tests that need no network."""

from __future__ import annotations

import numpy as np
import pandas as pd

from keras_tsad import _arguments
from keras_tsad.datasets._dataset import Dataset, labels_from_ranges

_CYCLE_ROWS = 48
_FAULT_ROWS = 40


def _normal_operation(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    phase = 2 * np.pi * np.arange(rows) / _CYCLE_ROWS
    swell = np.convolve(rng.normal(size=rows + 15), np.hanning(16), "valid")
    demand = np.sin(phase) + 0.3 * np.sin(2 * phase + 1) + 0.04 * swell
    warmth = pd.Series(demand).ewm(span=12).mean().to_numpy()

    def noise(size: float) -> np.ndarray:
        return rng.normal(0, size, rows)

    return pd.DataFrame(
        {
            "flow": 120 + 20 * demand + noise(0.8),
            "pressure": 4.2 - 0.5 * demand + noise(0.02),
            "motor_current": 31 + 5 * demand + 0.8 * demand**2 + noise(0.2),
            "temperature": 62 + 3 * warmth + noise(0.1),
            "vibration": 1.5 + 0.2 * np.abs(demand) + noise(0.03),
            "valve_open": (np.sin(phase + 0.05) > 0).astype(float),
        },
        index=pd.date_range("2025-01-01", periods=rows, freq="min", name="time"),
    )


def make_plant(train_rows: int = 4000, test_rows: int = 2000, seed: int = 0) -> Dataset:
    """Six sensors of a simulated pump, with four synthetic faults in the test rows.

    `causes` lists the faults, with their `kind`.

    >>> list(make_plant().causes["kind"])
    ['spike', 'level shift', 'stuck sensor', 'noise']
    """
    train_rows = _arguments.integer("train_rows", train_rows)
    test_rows = _arguments.integer("test_rows", test_rows, 10 * _FAULT_ROWS)
    rng = np.random.default_rng(seed)
    table = _normal_operation(train_rows + test_rows, rng)
    test = table.iloc[train_rows:].copy()
    faults = [
        ("spike", "pressure", 3, lambda values: values + 1.5),
        ("level shift", "temperature", _FAULT_ROWS, lambda values: values + 3),
        ("stuck sensor", "flow", _FAULT_ROWS, lambda values: values[0]),
        ("noise", "vibration", _FAULT_ROWS, lambda values: rng.normal(values, 0.3)),
    ]
    ranges, causes = [], []
    for position, (kind, sensor, length, distort) in enumerate(faults, start=1):
        start = test_rows * position // (len(faults) + 1)
        stamps = test.index[start : start + length]
        test.loc[stamps, sensor] = distort(test.loc[stamps, sensor].to_numpy())
        ranges.append((start, start + length))
        causes.append({"start": stamps[0], "end": stamps[-1], "sensors": [sensor], "kind": kind})
    labels = labels_from_ranges(test.index, ranges)
    return Dataset("plant", table.iloc[:train_rows], test, labels, pd.DataFrame(causes))
