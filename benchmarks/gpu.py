"""Each network's training step on a GPU, beside its twin in plain PyTorch and beside the CPU.

It needs only generated data. Without a GPU, the same code runs on the CPU.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import keras
import numpy as np

from benchmarks import _runner
from benchmarks._markdown import table
from benchmarks._shared import SENSORS, generated
from keras_tsad import models
from keras_tsad._fitting.training import FitOptions
from keras_tsad._scoring.backends import backend

NETWORKS = ["TCN", "THOC", "USAD", "SPREAD", "EncDecAD"]
ROWS, LARGE_ROWS = 20_000, 100_000
# In each timed epoch.
STEPS = {"GPU": 200, "CPU": 25}


def prepared(name: str, device: str) -> tuple[models.Detector, Any]:
    model = getattr(models, name)(seed=0)
    model.prepare_for(rows := model.gather_rows(generated(ROWS)))
    return model, model.start_training(rows, FitOptions(steps_per_epoch=STEPS[device]))


def best_seconds(epoch: Callable[[], Any]) -> float:
    """Of two epochs, after one that compiles."""
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        epoch()
        seconds.append(time.perf_counter() - start)
    return min(seconds[1:])


def ours(name: str, device: str) -> dict[str, Any]:
    model, training = prepared(name, device)
    hooks = keras.callbacks.CallbackList(model=model)
    hooks.on_train_begin()
    seconds = best_seconds(lambda: training.epoch(model.epochs_trained, hooks))
    return {"step_ms": 1e3 * seconds / training.steps, "batch": training.crops.order.shape[1]}


def twin(name: str, device: str) -> dict[str, Any]:
    """It too keeps the series on the device, and gathers its crops there."""
    import torch

    from benchmarks._torch_twins import TWINS, training_step

    model, training = prepared(name, device)
    crops, place = training.crops, "cuda" if device == "GPU" else "cpu"
    step = training_step(TWINS[name](model, SENSORS).to(place))
    values, order, offsets = (
        torch.tensor(own, device=place) for own in (crops.values, crops.order, crops.offsets)
    )
    seconds = best_seconds(lambda: float(sum(step(values[at[:, None] + offsets]) for at in order)))
    return {"step_ms": 1e3 * seconds / len(order)}


def profile(name: str, device: str) -> dict[str, Any]:
    """The seconds of a whole, large fit on JAX, by where they go."""
    import jax

    seconds: Counter[str] = Counter()
    jit = jax.jit

    def timed_jit(function: Any, *arguments: Any, **options: Any) -> Any:
        compiled, shapes = jit(function, *arguments, **options), set()

        def timed(*inputs: Any) -> Any:
            leaves = jax.tree.leaves(inputs)
            if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                return compiled(*inputs)
            start, shape = time.perf_counter(), tuple(map(np.shape, leaves))
            outputs = jax.block_until_ready(compiled(*inputs))
            seconds["compiled" if shape in shapes else "first_calls"] += time.perf_counter() - start
            shapes.add(shape)
            return outputs

        return timed

    model, rows = getattr(models, name)(seed=0), generated(LARGE_ROWS)
    with patch("jax.jit", timed_jit), patch("keras.src.backend.jax.trainer.jit", timed_jit):
        start = time.perf_counter()
        model.fit(rows, epochs=20, steps_per_epoch=200, verbose=0)
    return {**seconds, "outside": time.perf_counter() - start - seconds.total()}


def measure(side: str) -> None:
    """In a process of its own, since a process has one back end and one set of devices."""
    device, work = "GPU" if backend().count_gpus() else "CPU", {"twin": twin, "profile": profile}
    # The CPU takes the same path, with the same batches.
    with patch.object(backend(), "count_gpus", lambda: 1):
        for name in NETWORKS[:1] if side == "profile" else NETWORKS:
            found = work.get(side, ours)(name, device)
            case = {"side": side, "network": name, "device": device}
            print(json.dumps({**case, "backend": keras.backend.backend(), **found}))


def gpu() -> str:
    """The results, for the docs."""
    found = _runner.load("gpu")
    first, steps = found.iloc[0], found[found["side"] != "profile"]
    times = steps.pivot(index="network", columns="side", values="step_ms").loc[NETWORKS]
    sides = list(steps["side"].unique())
    labels = {"ours": f"ours, on {first['backend']}", "twin": "plain PyTorch", "cpu": "ours, CPU"}
    batches = steps.groupby("network")["batch"].max()
    rows = [[n, int(batches[n]), *(f"{x:.1f}" for x in times.loc[n, sides])] for n in NETWORKS]
    parts = [
        "On a GPU." if first["device"] == "GPU" else "**No GPU was found, so all ran on the CPU.**",
        table(["ms for a step", "batch", *(labels[side] for side in sides)], rows),
    ]
    for own in found[found["side"] == "profile"].itertuples():
        total = own.compiled + own.first_calls + own.outside
        parts.append(
            f"On JAX, a `TCN` took {total:.0f} s for 4,000 steps on {LARGE_ROWS:,} rows: "
            f"{own.compiled:.0f} s in compiled calls, {own.first_calls:.0f} s in their first "
            f"runs, which compile, and {own.outside:.1f} s ({own.outside / total:.0%}) outside."
        )
    return "\n\n".join(parts)


def run(side: str, **variables: str) -> list[str]:
    command = [sys.executable, "-m", "benchmarks.gpu", side]
    output = subprocess.check_output(command, env={**os.environ, **variables}, text=True)
    return [line for line in output.splitlines() if line.startswith("{")]


def main() -> None:
    lines = run("ours")
    if find_spec("torch"):
        lines += run("twin", KERAS_BACKEND="torch")
    if json.loads(lines[0])["device"] == "GPU":
        lines += run("cpu", CUDA_VISIBLE_DEVICES="", JAX_PLATFORMS="cpu")
    if find_spec("jax"):
        lines += run("profile", KERAS_BACKEND="jax")
    (_runner.RESULTS / "gpu.jsonl").write_text("".join(f"{line}\n" for line in lines))
    print(gpu())


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1])
    else:
        main()
