"""The time and the memory that `TCN` takes to fit and to score a memory-mapped file, on Linux."""

from __future__ import annotations

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import _runner
from benchmarks._shared import SENSORS, generated
from keras_tsad import models

ROWS_AT_ONCE = 100_000


def write(path: Path, rows: int) -> None:
    clean, rng = generated(ROWS_AT_ONCE), np.random.default_rng(0)
    with path.open("wb") as file:
        for start in range(0, rows, ROWS_AT_ONCE):
            noisy = clean + 0.1 * rng.standard_normal(clean.shape, np.float32)
            noisy[: rows - start].astype(np.float32).tofile(file)


def measure(path: Path, rows: int) -> dict[str, Any]:
    """The peak counts the imports, and the pages of the file that are mapped."""
    values, model = np.memmap(path, np.float32, "r", shape=(rows, SENSORS)), models.TCN(seed=0)
    start = time.perf_counter()
    model.fit(values, epochs=12, verbose=0)
    fitted = time.perf_counter()
    assert np.isfinite(model.score(values)).all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"fit": fitted - start, "score": time.perf_counter() - fitted, "peak_mib": peak}


def work(megabytes: int) -> dict[str, Any]:
    rows = megabytes * 10**6 // (4 * SENSORS)
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "rows"), rows)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return {"rows": rows, **pool.apply(measure, (path, rows))}


if __name__ == "__main__":
    jobs = [{"megabytes": size} for size in (200, 2000)]
    _runner.run("large_file", jobs, work, _runner.parser(__doc__).parse_args())
