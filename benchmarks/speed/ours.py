"""This package's side of each case."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.signal  # noqa: F401 - imported late by `fit`, and no side's imports are timed

from benchmarks.speed._case import THOC_SCORED_ROWS, main, timed, timed_with_memory, warm
from keras_tsad import models, scan
from keras_tsad.metrics import vus_pr

SCANNED_ROWS = 20_000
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


def scanning(data: dict[str, Any]) -> dict[str, Any]:
    rows = data["long"][:SCANNED_ROWS]
    job = timed(partial(_job, "AutoDetector", rows, rows))[0]
    return {"job": job, "seconds": timed(partial(scan, rows, verbose=0))[0]}


def at_scale(rows: int, sensors: int, data: dict[str, Any]) -> dict[str, Any]:
    """Of the server's livelier sensors, repeated with a little noise so that no copy is exact."""
    table, shape = data["test"], (rows * BASE_ROWS, sensors * BASE_SENSORS)
    table = table[:BASE_ROWS, np.argsort(-table.std(axis=0))[:BASE_SENSORS]]
    table = np.tile(table, (rows, sensors)) + np.random.default_rng(0).normal(0, 0.002, shape)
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


def _update(model: models.Detector, rows: np.ndarray) -> float:
    model.fit(rows[:10_000], epochs=1, steps_per_epoch=1, verbose=0)
    stream, later = model.stream(), iter(rows[13_000:, None])
    stream.update(rows[10_000:13_000])
    return warm(lambda: stream.update(next(later)), 200)


def streaming(data: dict[str, Any]) -> dict[str, Any]:
    """`AutoDetector`'s context follows the data: short on noise, and two periods on a shape."""
    noise, found = np.random.default_rng(0).normal(0, 0.02, 14_000), {}
    shape = np.sin(2 * np.pi * np.arange(len(noise)) / 1000) ** 3 + noise
    for name, model, rows in [
        ("auto_short", models.AutoDetector(network=False, seed=0), noise),
        ("auto_long", models.AutoDetector(network=False, seed=0), shape),
        ("tcn_short", models.TCN(49, seed=0), noise),
        ("tcn_long", models.TCN(1949, seed=0), noise),
    ]:
        found |= {name: _update(model, rows), f"{name}_context": model.context}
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
            "base": partial(at_scale, 1, 1),
            "10x rows": partial(at_scale, 10, 1),
            "10x sensors": partial(at_scale, 1, 10),
            "stream": streaming,
            "THOC scoring": thoc,
            "TCN scoring": tcn_inference,
            "VUS": vus,
        }
    )
