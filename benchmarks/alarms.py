"""How far `AutoDetector()`'s label-free alarms and explanations can be trusted."""

from __future__ import annotations

import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import _runner
from benchmarks._shared import SMD, fit, load
from keras_tsad import datasets, metrics, models
from keras_tsad.metrics._pointwise import stretches
from keras_tsad.report import Report

DETECTORS = ["AutoDetector", "Mahalanobis", "NearestWindow", "TCN", "USAD"]
SERVERS = (1, 3, 5, 7, 9, 11)


def _counts(labels: np.ndarray, flags: np.ndarray) -> dict[str, int]:
    events = len(stretches(labels)[0])
    return {
        "hits": int(np.sum(flags & labels)),
        "false": int(np.sum(flags & ~labels)),
        "onsets": round(metrics.false_alarms(labels, flags) * len(labels) / 10_000),
        "anomalous": int(labels.sum()),
        "normal": int(np.sum(~labels)),
        "events": events,
        "caught": round(metrics.event_recall(labels, flags) * events),
    }


def _causes(report: Report, causes: pd.DataFrame) -> dict[str, float]:
    """Sums over the labelled events of the share of their causes that are ranked on top."""
    found, sums = report._found, Counter[str]()
    for cause in causes.itertuples():
        true, rows = set(cause.sensors), np.arange(cause.start, max(cause.end, cause.start) + 1)
        events = {"found": found.event_over(rows[0], rows[-1] + 1)}
        # As a share of their union, since another sensor's drift may cover any fault.
        overlaps = [
            np.isin(x.rows, rows).sum() / len(np.union1d(x.rows, rows)) for x in found.events
        ]
        if any(overlaps):
            events["found_in_alarms"] = found.events[int(np.argmax(overlaps))]
        for name, event in events.items():
            sums[name] += len(true & set(found.described(event)["sensors"][: len(true)])) / len(
                true
            )
        sums.update(causes=1, alarmed=int(any(overlaps)), chance=len(true) / len(found.names))
    return dict(sums)


def _server(name: str) -> datasets.Dataset:
    """One of the development group `servers`, with the causes that are listed beside it."""
    folder = Path(os.environ["KERAS_TSAD_DATA"], "development/servers")
    data = datasets.read_tsb_ad(next(folder.glob(f"{name}_tr_*.csv")))
    test, labels = (x.iloc[len(data.train) :] for x in (data.test, data.labels))
    listed = re.findall(r"(\d+)-(\d+):(.*)", (folder / f"{name}.causes.txt").read_text())
    causes = [
        (int(start), int(stop) - 1, [test.columns[int(n) - 1] for n in numbers.split(",")])
        for start, stop, numbers in listed
    ]
    table = pd.DataFrame(causes, columns=["start", "end", "sensors"])
    return datasets.Dataset(name, data.train, test, labels, table)


def operate(detector: str, series: str) -> dict[str, Any]:
    """The test rows follow the training rows, which are therefore their history."""
    data = _server(series.partition(":")[2]) if series.startswith("servers:") else load(series)
    report = fit(getattr(models, detector)(seed=0), data.train).detect(
        data.test, history=data.train
    )
    found: dict[str, Any] = _counts(data.labels.to_numpy() == 1, report.flags.to_numpy())
    if data.causes is not None:
        found |= _causes(report, data.causes)
    return found


def stationary(detector: str, series: str) -> dict[str, Any]:
    """Three sensors; a fault is 30 rows of one sensor, five of its standard deviations off."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(40_000, 3))
    if series == "sine":
        rows = 0.1 * rows + np.sin(2 * np.pi * np.arange(len(rows))[:, None] / 50 + [0, 1, 2])
    template = getattr(models, detector)(seed=0, false_alarm_rate=0.01)
    model, later = fit(template, rows[:10_000]), rows[10_000:]
    flagged = model.detect(later).flags.mean()
    later[1000:1030, 0] += 5 * rows[:, 0].std()
    return {
        "flagged": float(flagged),
        "caught": bool(model.detect(later[:2000]).flags[1000:1030].any()),
    }


def correlation(detector: str, series: str) -> dict[str, Any]:
    """For 60 rows, one of two twin sensors replays its own past. Six others carry on."""
    rng = np.random.default_rng(int(series))
    sources = pd.DataFrame(rng.normal(size=(5000, 7))).ewm(span=8).mean().to_numpy()
    rows = sources[:, [0, *range(7)]] + rng.normal(0, 0.03, (5000, 8))
    rows[4000:4060, 1] = rows[1000:1060, 1]
    events = fit(getattr(models, detector)(seed=0), rows[:3000]).detect(rows[3000:]).events
    during = events[(events["end"] >= 1000) & (events["start"] < 1060)].sort_values("peak_score")
    return {"caught": bool(len(during) and set(during["sensors"].iloc[-1][:2]) == {0, 1})}


def work(check: str, **job: Any) -> dict[str, Any]:
    checks = (operate, stationary, correlation)
    return {one.__name__: one for one in checks}[check](**job)


if __name__ == "__main__":
    skab = [f"skab:{run}" for run in datasets.entities("skab")]
    servers = [f"servers:omi-{number}" for number in SERVERS]
    plan = [
        ("operate", ["AutoDetector"], [*SMD, *servers, *skab]),
        ("correlation", ["AutoDetector"], list("01234")),
        ("stationary", DETECTORS, ["noise", "sine"]),
    ]
    jobs = [
        {"check": check, "detector": detector, "series": series}
        for check, detectors, names in plan
        for detector in detectors
        for series in names
    ]
    _runner.run("alarms", jobs, work, _runner.parser(__doc__).parse_args())
