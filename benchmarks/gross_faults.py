"""Whether gross faults that are put into real series are flagged for as long as they last."""

from __future__ import annotations

import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import keras_tsad as tsad
from benchmarks import _runner
from benchmarks._shared import fit
from keras_tsad import _scoreboard
from tests import injections

GROUPS = ("rivers", "servers", "services", "web")
# Each detector takes one series in this many.
DETECTORS = {"AutoDetector": 1, "Mahalanobis": 4, "TCN": 4, "USAD": 4}
SEEDS = range(3)
# Where a web series is halved for good, as shares of its test rows.
HALVED_AT = (0.25, 0.5, 0.75)


def work(detector: str, group: str, series: str) -> dict[str, Any]:
    data = tsad.datasets.read_tsb_ad(arguments.folder / group / series)
    rows, first = data.test.astype(float), len(data.train)
    if not isinstance(rows.index, pd.DatetimeIndex):
        rows.index = pd.date_range("2025-01-06", periods=len(rows), freq="min")
    train, test, labels = rows[:first], rows[first:], data.labels.to_numpy()[first:]
    model, outcomes, halved = fit(getattr(tsad.models, detector)(seed=0), train), Counter[str](), []
    for seed in SEEDS:
        rng = np.random.default_rng([seed, len(rows), *series.encode()])
        outcomes.update(
            x or "passed" for *_, x in injections.trials(model, train, test, labels, rng)
        )
    for share in HALVED_AT if (detector, group) == ("AutoDetector", "web") else ():
        start, changed = int(share * len(test)), test.copy()
        changed.iloc[start:] /= 2
        halved.append(round(float(model.detect(changed, history=train).flags[start:].mean()), 3))
    return {"outcomes": outcomes, "halved": halved}


if __name__ == "__main__":
    parser = _runner.parser(__doc__)
    parser.add_argument("folder", type=Path, help="the development series")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    files = [
        (x, path.name) for x in GROUPS for path in _scoreboard.labelled_files(arguments.folder / x)
    ]
    jobs = [
        {"detector": detector, "group": group, "series": series}
        for detector, every in DETECTORS.items()
        for group, series in files[::every]
    ]
    _runner.run("gross_faults", jobs, work, arguments)
