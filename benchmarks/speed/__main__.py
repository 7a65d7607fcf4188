"""Time this package and its peers in turn, each case in a process of its own."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import _runner
from benchmarks._shared import load
from benchmarks.tsb_ad import PUBLISHED
from keras_tsad import metrics

SERIES = "smd:machine-2-1"
BACKENDS = ["tensorflow", "jax", "torch"]
LONG_ROWS = 200_000
# Our cases, and the peers' that they are compared with.
PAIRS = [
    (["AutoDetector", "TCN"], ["TSB-AD CNN"]),
    (["AutoDetector, short"], ["TSB-AD CNN, short"]),
    (["USAD"], ["TSB-AD USAD", "DeepOD USAD"]),
    (["AutoDetector, long"], ["stumpy"]),
    (["SPREAD"], ["TSB-AD LSTMAD"]),
    (["THOC scoring"], ["PyTorch THOC"]),
    (["TCN scoring"], ["keras-tcn"]),
    (["scan", "fit and detect", "stream"], []),
]
ON_ONE_BACKEND = [
    *[(case, "tensorflow") for case in ("base", "10x rows", "10x sensors", "fleet", "VUS")],
    ("TSB-AD VUS", "peer"),
]


def _long_series() -> np.ndarray:
    """One lead of an ECG, repeated with a little noise so that no copy is exact."""
    lead = np.resize(load("ecg").train.to_numpy(float)[:, 0], LONG_ROWS)
    return lead + np.random.default_rng(0).normal(0, 0.01 * lead.std(), LONG_ROWS)


def work(peers: str, case: str, backend: str, round: int) -> dict[str, Any]:
    data, (rows, window) = load(SERIES), PUBLISHED.loc[SERIES, ["train_rows", "vus_window"]]
    python, side = (peers, "peers") if backend == "peer" else (sys.executable, "ours")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        parts = {"train": data.train, "test": data.test, "start": data.test[:rows]}
        np.savez(folder / "data.npz", labels=data.labels, long=_long_series(), **parts)
        environment = {
            **os.environ,
            "KERAS_BACKEND": "tensorflow" if backend == "peer" else backend,
            # Libraries import some modules late, and compiling those anew would be timed.
            "PYTHONDONTWRITEBYTECODE": "",
        }
        result = subprocess.run(
            [python, "-m", f"benchmarks.speed.{side}", case, name],
            env=environment,
            capture_output=True,
            text=True,
        )
        if result.returncode:
            raise RuntimeError(f"{case} failed:\n{result.stderr[-2000:]}")
        found = json.loads((folder / "found.json").read_text())
        if (folder / "scores.npy").exists():
            found["vus_pr"] = metrics.vus_pr(data.labels, np.load(folder / "scores.npy"), window)
    return found


def _in_turn(pairs: list[tuple[list[str], list[str]]]) -> list[tuple[str, str]]:
    return [
        side
        for ours, theirs in pairs
        for side in [*((c, b) for c in ours for b in BACKENDS), *((c, "peer") for c in theirs)]
    ]


if __name__ == "__main__":
    parser = _runner.parser(__doc__)
    parser.add_argument("--peers", default=".venv-peers/bin/python", help="the peers' Python")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    jobs = [
        {"case": case, "backend": backend, "round": round}
        for round in range(arguments.rounds)
        for case, backend in _in_turn(PAIRS) + ON_ONE_BACKEND
    ]
    _runner.run("speed", jobs, partial(work, arguments.peers), arguments)
