"""The other side of each case. Runs in the peers' own environment."""

from __future__ import annotations

import signal
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from benchmarks.speed._case import MATRIX_PROFILE_WINDOW, main, timed, warm

# Ours. The peers' own 100 makes their networks many times larger, and slower.
USAD_WINDOW = 24
# Only the faster USAD is compared with, so this one is stopped once it has clearly lost.
DEEPOD_SECONDS = 60
# Otherwise, the settings that TSB-AD tuned for its multivariate benchmark.
TSB_AD = {
    "CNN": {"window_size": 50, "num_channel": [32, 32, 40], "lr": 8e-4, "batch_size": 128},
    "LSTMAD": {"window_size": 150, "lr": 8e-4, "pred_len": 1, "batch_size": 128},
    "USAD": {"win_size": USAD_WINDOW, "lr": 1e-3},
}


def _whole_job(make: Any, data: dict[str, Any], part: str = "train") -> dict[str, Any]:
    import torch

    torch.manual_seed(0)

    def job() -> Any:
        model = make()
        model.fit(data[part])
        return model.decision_function(data["test"]).ravel()

    seconds, scores = timed(job)
    return {"seconds": seconds, "scores": scores}


def tsb_ad(name: str, data: dict[str, Any], part: str = "train") -> dict[str, Any]:
    kind = getattr(import_module(f"TSB_AD.models.{name}"), name)
    return _whole_job(partial(kind, feats=38, **TSB_AD[name]), data, part)


def deepod_usad(data: dict[str, Any]) -> dict[str, Any]:
    from deepod.models.time_series.usad import USAD

    def stop(*arguments: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(DEEPOD_SECONDS)
    try:
        return _whole_job(partial(USAD, USAD_WINDOW, device="cpu", verbose=0), data)
    except TimeoutError:
        return {"seconds": DEEPOD_SECONDS, "stopped": 1}


def keras_tcn(data: dict[str, Any]) -> dict[str, Any]:
    import keras
    from tcn import TCN

    stack = TCN(32, 3, dilations=(1, 2, 4, 8))
    model = keras.Sequential([keras.Input((61, 38)), stack, keras.layers.Dense(4 * 38)])
    test = data["test"].astype(np.float32)
    windows = np.lib.stride_tricks.sliding_window_view(test, (61, 38))[:, 0].copy()
    model.predict(windows[:600], batch_size=256, verbose=0)
    return {"seconds": timed(lambda: model.predict(windows, batch_size=256, verbose=0))[0]}


def vus(data: dict[str, Any]) -> dict[str, Any]:
    from TSB_AD.evaluation.basic_metrics import generate_curve

    scores = np.random.default_rng(0).random(len(data["labels"]))
    return {"seconds": warm(lambda: generate_curve(data["labels"], scores, 100), 1)}


def matrix_profile(data: dict[str, Any]) -> dict[str, Any]:
    import stumpy

    stumpy.stump(data["long"][:1000], MATRIX_PROFILE_WINDOW)  # Compiles it.
    return {"seconds": timed(lambda: stumpy.stump(data["long"], MATRIX_PROFILE_WINDOW))[0]}


def plain_thoc(data: dict[str, Any]) -> dict[str, Any]:
    return import_module("benchmarks.speed.plain_torch").scoring(data)


if __name__ == "__main__":
    main(
        {
            **{f"TSB-AD {name}": partial(tsb_ad, name) for name in TSB_AD},
            "DeepOD USAD": deepod_usad,
            "keras-tcn": keras_tcn,
            "TSB-AD VUS": vus,
            "TSB-AD CNN, short": partial(tsb_ad, "CNN", part="start"),
            "stumpy": matrix_profile,
            "PyTorch THOC": plain_thoc,
        }
    )
