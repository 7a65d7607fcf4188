"""A stream over a simulated year of one-minute rows, restarted from its files each month."""

from __future__ import annotations

import gc
import tempfile
import warnings
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd
import psutil

import keras_tsad as tsad
from benchmarks import _runner

ZONE, TRAINING_DAYS, ROWS_IN_AN_UPDATE = "Europe/Paris", 21, 20
# For each sensor: the day of the week on which its fault starts, at 11:00, and its size. The
# sizes are six times the noise, and the meter's is added to its rate.
FAULTS = {"load": (1, -3.0), "energy": (3, 0.06), "wear": (5, 1.2)}
FAULT_ROWS = 30
# An alarm may outlast its fault by this many rows.
GRACE = 20


def plant() -> tuple[pd.DataFrame, dict[tuple[str, str], int]]:
    """Three weeks and then a year; and the first row of each fault, by its week and sensor."""
    first = pd.Timestamp("2025-01-01", tz=ZONE) - pd.Timedelta(days=TRAINING_DAYS)
    index = pd.date_range(first, pd.Timestamp("2025-12-31 23:59", tz=ZONE), freq="min")
    rng, day = np.random.default_rng(0), np.sin(2 * np.pi * (index.hour + index.minute / 60) / 24)
    sensors = {
        "load": 50 + 10 * day + rng.normal(0, 0.5, len(index)),
        "energy": 1 + 0.2 * day + rng.normal(0, 0.01, len(index)),
        "wear": 20 + np.arange(len(index)) / 5000 + rng.normal(0, 0.2, len(index)),
    }
    rows, starts = pd.DataFrame(sensors, index), {}
    for week, first_day in (("first", "2025-01-01"), ("last", "2025-12-25")):
        for sensor, (days, size) in FAULTS.items():
            start = index.get_loc(pd.Timestamp(f"{first_day} 11:00", tz=ZONE)) + 1440 * days
            rows.loc[index[start : start + FAULT_ROWS], sensor] += size
            starts[week, sensor] = start
    return rows.assign(energy=250_000 + rows["energy"].cumsum()), starts


def work(stamps: str) -> dict[str, Any]:
    rows, starts = plant()
    months = rows.index.year * 12 + rows.index.month
    rows = rows if stamps == "with a zone" else rows.tz_localize(None)
    model = tsad.models.AutoDetector(seed=0)
    model.fit(rows[: 1440 * TRAINING_DAYS], verbose=0)
    flags, warming = np.zeros((2, len(rows)), bool)
    memory, state_sizes = [], []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        saved, state = Path(folder, "model.keras"), Path(folder, "stream.json")
        model.save(saved)
        model.stream().save(state)
        for month in months.unique()[1:]:
            stream = keras.saving.load_model(saved, compile=False).stream().restore(state)
            own = np.flatnonzero(months == month)
            for start in own[::ROWS_IN_AN_UPDATE]:
                taken = slice(start, start + ROWS_IN_AN_UPDATE)
                report = stream.update(rows[taken])
                flags[taken], warming[taken] = report.flags, report.warm_up
            stream.save(state)
            gc.collect()
            memory.append(round(psutil.Process().memory_info().rss / 1e6))
            state_sizes.append(round(state.stat().st_size / 1e3))
    faults, false = [], flags.copy()
    for (week, sensor), start in starts.items():
        found = flags[start : start + FAULT_ROWS]
        delay = int(np.argmax(found)) if found.any() else None
        faults.append({"week": week, "sensor": sensor, "flagged": int(found.sum()), "delay": delay})
        false[start : start + FAULT_ROWS + GRACE] = False
    return {
        "rows": len(rows) - 1440 * TRAINING_DAYS,
        "faults": faults,
        "false_rows": [int(false[months == month].sum()) for month in months.unique()[1:]],
        "warm_up_rows": int(warming.sum()),
        "warnings": sum(one.category is UserWarning for one in caught),
        "memory_mb": memory,
        "state_kb": state_sizes,
    }


if __name__ == "__main__":
    jobs = [{"stamps": stamps} for stamps in ("with a zone", "wall times")]
    _runner.run("year", jobs, work, _runner.parser(__doc__).parse_args())
