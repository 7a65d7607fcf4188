"""This package's side of each case."""

from __future__ import annotations

import tempfile
import time
from functools import partial
from typing import Any

import keras
import numpy as np
import scipy.ndimage
import scipy.signal  # noqa: F401 - imported late by `fit`, and no side's imports are timed

from benchmarks.speed._case import THOC_SCORED_ROWS, THOC_WINDOWS, main, peak_megabytes, timed, warm
from keras_tsad import fleet, models


def whole_job(name: str, data: dict[str, Any], rows: int = 1, sensors: int = 1) -> dict[str, Any]:
    train, test = (np.tile(table, (rows, sensors)) for table in (data["train"], data["test"]))

    def job() -> Any:
        model = getattr(models, name)(seed=0)
        model.fit(train, verbose=0)
        return model.score(test)

    seconds, scores = timed(job)
    return {"seconds": seconds, **({"scores": scores} if rows == sensors == 1 else {})}


def _epoch_seconds(model: models.Detector, rows: np.ndarray, **options: Any) -> float:
    """The median of the epochs after the first, without validation."""
    marks: list[float] = []

    def mark(*arguments: Any) -> None:
        marks.append(time.perf_counter())

    clock = keras.callbacks.LambdaCallback(on_epoch_begin=mark, on_epoch_end=mark)
    model.fit(rows, verbose=0, callbacks=[clock], validation_freq=99, **options)
    return float(np.median(np.diff(marks)[2::2]))


def usad_epoch(data: dict[str, Any]) -> dict[str, Any]:
    model = models.USAD.from_paper("swat", downsample=1, stride=1, seed=0)
    steps = len(data["train"]) // 256
    return {
        "seconds": _epoch_seconds(
            model, data["train"], epochs=4, batch_size=256, steps_per_epoch=steps
        )
    }


def thoc(data: dict[str, Any]) -> dict[str, Any]:
    model = models.THOC.from_paper("swat", units=64, seed=0)
    epoch = _epoch_seconds(
        model, data["train"][:1000], epochs=2, steps_per_epoch=THOC_WINDOWS // 64
    )
    return {
        "seconds": epoch,
        "scoring": warm(lambda: model.score(data["test"][:THOC_SCORED_ROWS]), 1),
    }


def tcn_inference(data: dict[str, Any]) -> dict[str, Any]:
    model, test = models.TCN(61, detrend=False, seed=0), data["test"]
    model.fit(data["start"], epochs=1, steps_per_epoch=2, verbose=0)
    stream, rows = model.stream(), iter(test[200:])
    stream.update(test[:200])
    matrix = keras.ops.convert_to_tensor(np.ones((2048, 2048), np.float32))
    product = warm(lambda: keras.ops.convert_to_numpy(keras.ops.matmul(matrix, matrix)))
    multiplied = [*model.trainable_weights, model.scorer.whitening]
    return {
        "seconds": warm(lambda: model.score(test), 5),
        "update": warm(lambda: stream.update(next(rows)), 300),
        "predict": warm(lambda: model.predict(test[None, : model.context], verbose=0), 15),
        "flops": 2 * len(test) * sum(int(np.prod(w.shape)) for w in multiplied if w.ndim == 2),
        "machine_flops": 2 * 2048**3 / product,
    }


def fleet_of_short_series(data: dict[str, Any]) -> dict[str, Any]:
    """What one worker does for each series, saving included."""
    recipe, rng = keras.saving.serialize_keras_object(models.TCN(seed=0)), np.random.default_rng(0)
    times = [
        timed(
            partial(fleet._fit_one, rng.normal(size=(1000 + 10 * n, 8)), recipe, {}, {"epochs": 3})
        )[0]
        for n in range(4)
    ]
    return {"first": times[0], "seconds": float(np.median(times[1:]))}


def ten_million_rows(data: dict[str, Any]) -> dict[str, Any]:
    model = models.TCN(seed=0)
    model.fit(data["start"], epochs=1, verbose=0)
    rows = np.resize(data["test"].astype(np.float32), (10_000_000, 38))
    model.score(rows[:100_000])
    tenth, _ = timed(lambda: model.score(rows[:1_000_000]))
    loaded = peak_megabytes()
    seconds, scores = timed(lambda: model.score(rows))
    return {
        "seconds": seconds,
        "tenth": tenth,
        "growth_mb": peak_megabytes() - loaded,
        "data_mb": (rows.nbytes + scores.nbytes) / 2**20,
    }


def vus(data: dict[str, Any]) -> dict[str, Any]:
    from keras_tsad.metrics import vus_pr

    labels, rng = data["labels"], np.random.default_rng(0)
    million = timed(partial(vus_pr, np.resize(labels, 10**6), rng.random(10**6)))[0]
    return {"seconds": warm(partial(vus_pr, labels, rng.random(len(labels)))), "million": million}


def with_window(window: int, data: dict[str, Any]) -> dict[str, Any]:
    model = models.SPREAD(window, seed=0)
    model.fit(data["start"][:2000], epochs=1, steps_per_epoch=3, verbose=0)
    return {"seconds": timed(lambda: model.score(data["test"][:2000]))[0]}


def thirty_trials(data: dict[str, Any]) -> dict[str, Any]:
    import keras_tuner
    import psutil

    from keras_tsad import tuning

    used = []

    class Measure(keras.callbacks.Callback):
        def on_train_begin(self, logs: Any = None) -> None:
            used.append(psutil.Process().memory_info().rss / 2**20)

    with tempfile.TemporaryDirectory() as folder:
        space = tuning.HyperTCN(window=8, filters=8)
        tuner = keras_tuner.RandomSearch(space, tuning.objective(), 30, seed=1, directory=folder)
        tuner.search(
            data["start"][:600], epochs=1, steps_per_epoch=2, verbose=0, callbacks=[Measure()]
        )
    return {"fifth_mb": used[4], "last_mb": used[-1]}


if __name__ == "__main__":
    main(
        {
            **{
                name: partial(whole_job, name)
                for name in ("AutoDetector", "TCN", "Ensemble", "USAD", "SPREAD")
            },
            "TCN, 10x rows": partial(whole_job, "TCN", rows=10),
            "TCN, 10x sensors": partial(whole_job, "TCN", sensors=10),
            **{f"window {rows}": partial(with_window, rows) for rows in (16, 512)},
            "USAD epoch": usad_epoch,
            "THOC": thoc,
            "TCN inference": tcn_inference,
            "fleet": fleet_of_short_series,
            "10M rows": ten_million_rows,
            "VUS": vus,
            "30 trials": thirty_trials,
        }
    )
