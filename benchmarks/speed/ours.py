"""This package's side of each case."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy.ndimage
import scipy.signal  # noqa: F401 - imported late by `fit`, and no side's imports are timed

from benchmarks.speed._case import THOC_SCORED_ROWS, main, timed, timed_with_memory, warm
from keras_tsad import datasets, fleet, models, scan
from keras_tsad.metrics import vus_pr

FLEET_SERIES = 200
BASE_ROWS, BASE_SENSORS = 5000, 8


def _job(name: str, train: np.ndarray, test: np.ndarray, hindsight: bool = False) -> np.ndarray:
    model = getattr(models, name)(seed=0)
    model.fit(train, verbose=0)
    return model.detect(test, hindsight=hindsight, verbose=0).scores


def whole_job(name: str, part: str, data: dict[str, Any]) -> dict[str, Any]:
    seconds, scores = timed(partial(_job, name, data[part], data["test"]))
    return {"seconds": seconds, "scores": scores}


def long_job(data: dict[str, Any]) -> dict[str, Any]:
    rows = data["long"]
    return {"seconds": timed(partial(_job, "AutoDetector", rows[: len(rows) // 4], rows, True))[0]}


def _scaled_up(rows: int, sensors: int, data: dict[str, Any]) -> np.ndarray:
    """The server's livelier sensors, repeated with a little noise so that no copy is exact."""
    table, shape = data["test"], (rows * BASE_ROWS, sensors * BASE_SENSORS)
    table = table[:BASE_ROWS, np.argsort(-table.std(axis=0))[:BASE_SENSORS]]
    return np.tile(table, (rows, sensors)) + np.random.default_rng(0).normal(0, 0.002, shape)


def scanning(data: dict[str, Any]) -> dict[str, Any]:
    return {"seconds": timed(partial(scan, _scaled_up(10, 1, data), verbose=0))[0]}


def fit_and_detect(data: dict[str, Any]) -> dict[str, Any]:
    rows = _scaled_up(10, 1, data)
    return {"seconds": timed(partial(_job, "AutoDetector", rows, rows))[0]}


def at_scale(rows: int, sensors: int, data: dict[str, Any]) -> dict[str, Any]:
    table = _scaled_up(rows, sensors, data)
    model = models.AutoDetector(seed=0)
    steps = {
        "fit": partial(model.fit, table, verbose=0),
        "detect": partial(model.detect, table, verbose=0),
        "hindsight": partial(model.detect, table, hindsight=True, verbose=0),
        "scan": partial(scan, table, verbose=0),
    }
    return {
        f"{name}_{unit}": value
        for name, step in steps.items()
        for unit, value in zip(("seconds", "mb"), timed_with_memory(step), strict=True)
    }


def _with_workers(work: Callable[[], fleet.Results]) -> tuple[float, float]:
    """The seconds, and the peak memory of this process and its workers together."""
    peak, own = 0, psutil.Process()
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(timed, work)
        while wait([running], timeout=0.5).not_done:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(x.memory_info().rss for x in [own, *own.children(True)]))
    seconds, results = running.result()
    assert len(results) == FLEET_SERIES, results.failed
    return seconds, peak / 2**20


def of_a_fleet(data: dict[str, Any]) -> dict[str, Any]:
    plants = {str(seed): datasets.make_plant(seed=seed) for seed in range(FLEET_SERIES)}
    train, test = ({k: getattr(x, part) for k, x in plants.items()} for part in ("train", "test"))
    pattern, found = models.AutoDetector(network=False, seed=0), {}
    with tempfile.TemporaryDirectory() as folder:
        for name, work in {
            "fit": partial(fleet.fit, train, folder, pattern, verbose=False),
            "detect": partial(fleet.detect, test, folder, verbose=False),
        }.items():
            found[f"{name}_seconds"], found[f"{name}_mb"] = _with_workers(work)
        return {**found, "disk_mb": sum(x.stat().st_size for x in Path(folder).iterdir()) / 2**20}


def streaming(data: dict[str, Any]) -> dict[str, Any]:
    """One row's update, and that row's share of `detect` on all the rows."""
    found, server, lead = {}, (data["train"], data["test"]), np.split(data["long"][:40_000], 2)
    for name, model, (train, test) in [
        ("auto_server", models.AutoDetector(seed=0), server),
        ("auto_lead", models.AutoDetector(seed=0), lead),
        ("tcn_server", models.TCN(seed=0), server),
    ]:
        model.fit(train, epochs=1, verbose=0)
        stream, later = model.stream(), iter(test[3000:].reshape(len(test) - 3000, -1))
        stream.update(test[:3000])
        found[name] = warm(lambda: stream.update(next(later)), 200)  # noqa: B023
        found[f"{name}_share"] = warm(partial(model.detect, test, verbose=0)) / len(test)
    return found


def thoc(data: dict[str, Any]) -> dict[str, Any]:
    model = models.THOC.from_paper("swat", units=64, seed=0)
    model.fit(data["train"][:600], epochs=1, steps_per_epoch=1, batch_size=8, verbose=0)
    return {"seconds": warm(lambda: model.score(data["test"][:THOC_SCORED_ROWS]))}


def tcn_inference(data: dict[str, Any]) -> dict[str, Any]:
    model = models.TCN(61, detrend=False, seed=0)
    model.fit(data["start"], epochs=1, steps_per_epoch=2, verbose=0)
    return {"seconds": warm(lambda: model.score(data["test"]), 5)}


def vus(data: dict[str, Any]) -> dict[str, Any]:
    labels = data["labels"]
    return {"seconds": warm(partial(vus_pr, labels, np.random.default_rng(0).random(len(labels))))}


if __name__ == "__main__":
    main(
        {
            **{name: partial(whole_job, name, "train") for name in models.__all__},
            "AutoDetector, short": partial(whole_job, "AutoDetector", "start"),
            "AutoDetector, long": long_job,
            "scan": scanning,
            "fit and detect": fit_and_detect,
            "fleet": of_a_fleet,
            "base": partial(at_scale, 1, 1),
            "10x rows": partial(at_scale, 10, 1),
            "10x sensors": partial(at_scale, 1, 10),
            "stream": streaming,
            "THOC scoring": thoc,
            "TCN scoring": tcn_inference,
            "VUS": vus,
        }
    )
