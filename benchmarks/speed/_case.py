"""Running one case in this process. Imports nothing of keras_tsad, so that peers can use it."""

from __future__ import annotations

import ctypes
import json
import re
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

MATRIX_PROFILE_WINDOW = 160
THOC_SCORED_ROWS = 4096


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def warm(work: Callable[[], Any], repeats: int = 3) -> float:
    """The median time of `work`, after one untimed call."""
    work()
    return statistics.median(timed(work)[0] for _ in range(repeats))


def _megabytes(entry: str) -> float:
    """Linux only. `getrusage` would count the parent's peak too."""
    return int(re.findall(rf"{entry}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def peak_megabytes() -> float:
    return _megabytes("VmHWM")


def timed_with_memory(work: Callable[[], Any]) -> tuple[float, float]:
    """The seconds, and how far the process grows at its peak."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, seconds = _megabytes("VmRSS"), timed(work)[0]
    return seconds, peak_megabytes() - before


def main(cases: dict[str, Callable[..., dict[str, Any]]]) -> None:
    case, folder = sys.argv[1], Path(sys.argv[2])
    found = cases[case](dict(np.load(folder / "data.npz")))
    if "scores" in found:
        np.save(folder / "scores.npy", found.pop("scores"))
    (folder / "found.json").write_text(json.dumps({**found, "peak_mb": peak_megabytes()}))
