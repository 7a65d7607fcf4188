"""`read_series` beside `pandas.read_csv` with its dates parsed, on 38 sensors."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import _runner

STAMPS = {
    "plain": "%Y-%m-%d %H:%M:%S",
    "a row of ?": "%Y-%m-%d %H:%M:%S",
    "AM/PM": "%m/%d/%Y %I:%M:%S %p",
}
# In a process of its own, named like the command so that Keras stays out of its peak memory.
MEASURE = """
import json, sys, time
sys.argv[0] = "keras-tsad"
import pandas as pd
from keras_tsad import read_series
def megabytes():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
side, path, stamps = sys.argv[1:]
before, start = megabytes(), time.perf_counter()
if side == "ours":
    read_series(path)
else:
    pd.read_csv(path, index_col=0, parse_dates=True, date_format=stamps, na_values=["?"])
print(json.dumps([time.perf_counter() - start, megabytes() - before]))
"""


def work(series: str, rows: int, round: int) -> dict[str, Any]:
    values = np.random.default_rng(0).random((10_000, 38))
    cells = [",".join(f"{value:.6f}" for value in row) for row in values]
    stamps = pd.date_range("2025-01-01", periods=rows, freq="min").strftime(STAMPS[series])
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        with open(path := Path(folder, "rows.csv"), "w") as file:
            print("time", *(f"sensor_{n}" for n in range(38)), sep=",", file=file)
            for row, stamp in enumerate(stamps):
                unknown = "?" in series and row == rows // 2
                file.write(
                    f"{stamp},{','.join('?' * 38) if unknown else cells[row % len(cells)]}\n"
                )
        # The first run is not kept. It pays for memory that a virtual machine had handed back.
        for side in ("ours", "pandas", "ours"):
            command = [sys.executable, "-c", MEASURE, side, str(path), STAMPS[series]]
            found[f"{side}_seconds"], found[f"{side}_mb"] = json.loads(
                subprocess.check_output(command)
            )
    return found


if __name__ == "__main__":
    jobs = [
        {"series": form, "rows": rows, "round": round}
        for round in range(3)
        for rows in (100_000, 1_000_000)
        for form in STAMPS
    ]
    _runner.run("reading", jobs, work, _runner.parser(__doc__).parse_args())
