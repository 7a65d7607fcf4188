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
# Our cases, and the peers' that they are compared with.
PAIRS = [
    (["AutoDetector", "TCN", "Ensemble"], ["TSB-AD CNN"]),
    (["USAD"], ["TSB-AD USAD"]),
    (["USAD epoch"], ["PyTorch USAD"]),
    (["THOC"], ["PyTorch THOC"]),
    (["TCN inference"], ["keras-tcn"]),
]
# These take minutes, or are not close to a target.
SLOW_PAIRS = [
    (["SPREAD"], ["TSB-AD LSTMAD"]),
    (["fleet", "TCN, 10x rows", "TCN, 10x sensors"], []),
]
ONCE = [
    ("DeepOD USAD", "peer"),
    *[(case, "tensorflow") for case in ("VUS", "10M rows", "window 16", "window 512", "30 trials")],
    ("TSB-AD VUS", "peer"),
]


def work(peers: str, case: str, backend: str, round: int) -> dict[str, Any]:
    data, (rows, window) = load(SERIES), PUBLISHED.loc[SERIES, ["train_rows", "vus_window"]]
    python, side = (peers, "peers") if backend == "peer" else (sys.executable, "ours")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        parts = {"train": data.train, "test": data.test, "start": data.test[:rows]}
        np.savez(folder / "data.npz", labels=data.labels, **parts)
        result = subprocess.run(
            [python, "-m", f"benchmarks.speed.{side}", case, name],
            env={**os.environ, "KERAS_BACKEND": "tensorflow" if backend == "peer" else backend},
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
    cases, once = _in_turn(PAIRS), _in_turn(SLOW_PAIRS) + ONCE
    jobs = [
        {"case": case, "backend": backend, "round": round}
        for round in range(arguments.rounds)
        for case, backend in (cases if round else cases + once)
    ]
    _runner.run("speed", jobs, partial(work, arguments.peers), arguments)
