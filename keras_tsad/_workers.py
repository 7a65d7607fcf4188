"""Running named tasks on local processes or on Ray, each worker with its share of the devices."""

from __future__ import annotations

import math
import os
import sys
import sysconfig
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, as_completed, wait
from types import ModuleType
from typing import Any

import keras
import loky

from keras_tsad import _arguments
from keras_tsad._messages import progress_bar
from keras_tsad._scoring.backends import backend

# Each is a function and its arguments.
Tasks = dict[str, tuple[Any, ...]]
# A task's name, its result, and why it has none.
Outcome = tuple[str, Any, str | None]

_TRIES = 2
_IDLE_SECONDS = 30
# Left to themselves, TensorFlow and JAX claim a GPU's whole memory.
_MEMORY_GROWTH = {"TF_FORCE_GPU_ALLOW_GROWTH": "true", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
# One process each, kept from call to call with what it has imported and traced.
_EXECUTORS: dict[str, loky.ProcessPoolExecutor] = {}
# What those took over from this process when they started.
_INHERITED: dict[str, object] = {}


def attempt(work: Callable[..., Any], *arguments: Any) -> tuple[Any, str | None]:
    try:
        return work(*arguments), None
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"


def _outcome(future: Any) -> tuple[Any, str | None]:
    if (error := future.exception()) is not None:
        return None, f"Its worker died or could not run it: {type(error).__name__}: {error}"
    return future.result()


def _shared_environment() -> dict[str, str]:
    growth = {name: os.environ.get(name, value) for name, value in _MEMORY_GROWTH.items()}
    return {"KERAS_BACKEND": keras.backend.backend(), **growth}


def environments(workers: int | None, tasks: int) -> list[dict[str, str]]:
    """Each local worker's variables. By default there is one for each GPU, or else each core."""
    count = backend().count_gpus()
    listed = [name for name in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    gpus = listed[:count] or [str(number) for number in range(count)]
    workers = min(workers or len(gpus) or loky.cpu_count(), tasks)
    threads = str(max(loky.cpu_count() // workers, 1))
    limits = dict.fromkeys(("OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS"), threads)
    devices = [{"CUDA_VISIBLE_DEVICES": gpu} for gpu in gpus] or [{}]
    return [
        {**_shared_environment(), **limits, **devices[n % len(devices)]} for n in range(workers)
    ]


def _retire(worker: str) -> None:
    _EXECUTORS.pop(worker).shutdown(wait=False, kill_workers=True)


def _inheritance() -> dict[str, object]:
    """All that a new worker would take over: the folder, the environment and the user's code.

    A module's spec is a new one after `importlib.reload`. Installed packages do not change.
    """
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    specs = [
        vars(module).get("__spec__")
        for module in list(sys.modules.values())
        if isinstance(module, ModuleType)
    ]
    own = {
        spec.name: (id(spec), spec)
        for spec in specs
        if spec and spec.has_location and not spec.origin.startswith(installed)
    }
    return {**own, "": (os.getcwd(), dict(os.environ), list(sys.path))}


def _retire_outdated() -> None:
    now = _inheritance()
    if any(now.get(name, then) != then for name, then in _INHERITED.items()):
        for worker in list(_EXECUTORS):
            _retire(worker)
    _INHERITED.clear()
    _INHERITED.update(now)


def _on_processes(tasks: Tasks, workers: int | None) -> Iterator[Outcome]:
    _retire_outdated()
    variables = {f"{n} {own}": own for n, own in enumerate(environments(workers, len(tasks)))}
    waiting, idle, deaths = deque(tasks), list(variables), Counter[str]()
    running: dict[Any, tuple[str, str]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                worker, name = idle.pop(), waiting.popleft()
                if worker not in _EXECUTORS:
                    _EXECUTORS[worker] = loky.ProcessPoolExecutor(
                        1, timeout=_IDLE_SECONDS, env=variables[worker]
                    )
                try:
                    running[_EXECUTORS[worker].submit(attempt, *tasks[name])] = worker, name
                except loky.BrokenProcessPool:  # It was killed while idle.
                    _retire(worker)
                    idle.append(worker)
                    waiting.appendleft(name)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                worker, name = running.pop(future)
                idle.append(worker)
                if isinstance(future.exception(), loky.BrokenProcessPool):
                    _retire(worker)
                    deaths[name] += 1
                    if deaths[name] < _TRIES:
                        waiting.append(name)
                        continue
                yield name, *_outcome(future)
    finally:
        for worker, _ in running.values():
            _retire(worker)


def gpu_share(gpus: float, workers: int | None) -> float:
    """What a Ray task asks for: a whole GPU, or as much as lets `workers` run at once."""
    return 1 / math.ceil((workers or gpus) / gpus) if gpus else 0


def _on_ray(tasks: Tasks, workers: int | None, address: str) -> Iterator[Outcome]:
    ray = _arguments.optional("ray", "ray", "Running on Ray")
    connected_here = not ray.is_initialized()
    if connected_here:
        ray.init(address, log_to_driver=False)
    try:
        remote = ray.remote(
            max_retries=_TRIES,
            num_gpus=gpu_share(ray.cluster_resources().get("GPU", 0), workers),
            runtime_env={"env_vars": _shared_environment()},
        )(attempt)
        references = {name: remote.remote(*task) for name, task in tasks.items()}
        futures = {reference.future(): name for name, reference in references.items()}
        for future in as_completed(futures):
            yield futures[future], *_outcome(future)
    finally:
        if connected_here:
            ray.shutdown()


def run(tasks: Tasks, workers: int | None, address: str | None, verbose: bool) -> Iterator[Outcome]:
    """Each task's outcome as it comes. One that fails, or keeps killing its worker, fails alone."""
    if not tasks:
        return
    workers = _arguments.integer_or("workers", workers, None)
    running = _on_ray(tasks, workers, address) if address else _on_processes(tasks, workers)
    yield from progress_bar(running, wanted=verbose, total=len(tasks), unit="series")
