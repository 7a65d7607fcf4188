"""Many series, one detector each, on local processes or on Ray."""

from __future__ import annotations

import os
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import as_completed
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import keras
import loky
import pandas as pd
from tqdm import tqdm

from keras_tsad import _arguments, _extras
from keras_tsad._files import PathLike, atomic_path
from keras_tsad._warnings import warn
from keras_tsad.data._reading import read_series
from keras_tsad.models import Detector, Ensemble
from keras_tsad.models._pool import Pool

__all__ = ["Results", "detect", "fit", "model_path", "score"]

_RETRIES = 2
# One in each worker process, kept from task to task.
_POOL = Pool()
_Tasks = dict[str, tuple[Any, ...]]


@dataclass(frozen=True)
class Results(Mapping[str, Any]):
    """Each series' result by name. Those that failed are not among them.

    Attributes:
        failed: Why each of those failed, by name.
        skipped: The names whose model was already there.
    """

    _values: dict[str, Any] = field(repr=False)
    failed: dict[str, str]
    skipped: list[str]

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def model_path(directory: PathLike, name: str) -> Path:
    """The file of a series' model. Characters that file names cannot hold are percent-encoded."""
    return Path(directory) / f"{quote(str(name), safe=' ')}.keras"


def _rows(source: Any) -> Any:
    return read_series(source) if isinstance(source, str | os.PathLike) else source


# Models travel as the bytes of their files, so workers need no shared disk.


def _fit_one(source: Any, recipe: Any, classes: Any, options: dict[str, Any]) -> bytes:
    with tempfile.TemporaryDirectory() as folder, keras.saving.custom_object_scope(classes):
        path = Path(folder, "model.keras")
        _POOL.fit(recipe, _rows(source), **{"verbose": 0, **options}).save(path)
        return path.read_bytes()


def _use_one(source: Any, saved: bytes, method: str) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.keras")
        path.write_bytes(saved)
        return getattr(keras.saving.load_model(path, compile=False), method)(_rows(source))


def _attempt(work: Callable[..., Any], *arguments: Any) -> tuple[Any, str | None]:
    try:
        return work(*arguments), None
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"


def _on_processes(tasks: _Tasks, workers: int) -> Iterator[tuple[str, Any, str | None]]:
    threads = str(max(loky.cpu_count() // workers, 1))
    limits = dict.fromkeys(("OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS"), threads)
    environment = {"KERAS_BACKEND": keras.backend.backend(), **limits}
    waiting, deaths = dict(tasks), Counter[str]()
    with_others = True
    while waiting:
        names = list(waiting) if with_others else list(waiting)[:1]
        executor = loky.get_reusable_executor(workers, env=environment, timeout=30)
        futures = {executor.submit(_attempt, *waiting[name]): name for name in names}
        try:
            for future in as_completed(futures):
                name = futures[future]
                if isinstance(future.exception(), loky.BrokenProcessPool):
                    deaths[name] += not with_others
                    if deaths[name] < _RETRIES:
                        continue
                del waiting[name]
                yield name, *_outcome(future)
        except BaseException:
            executor.shutdown(wait=False, kill_workers=True)
            raise
        # A dead worker fails all pending tasks. Run alone, the first shows if it is to blame.
        with_others = not any(name in waiting for name in names)


def _outcome(future: Any) -> tuple[Any, str | None]:
    if (error := future.exception()) is not None:
        return None, f"Its worker died or could not run it: {type(error).__name__}: {error}"
    return future.result()


def _on_ray(tasks: _Tasks, address: str) -> Iterator[tuple[str, Any, str | None]]:
    ray = _extras.optional("ray", "ray", "Running on Ray")
    connected_here = not ray.is_initialized()
    if connected_here:
        ray.init(address, log_to_driver=False)
    try:
        environment = {"env_vars": {"KERAS_BACKEND": keras.backend.backend()}}
        remote = ray.remote(max_retries=_RETRIES, runtime_env=environment)(_attempt)
        references = {name: remote.remote(*task) for name, task in tasks.items()}
        futures = {reference.future(): name for name, reference in references.items()}
        for future in as_completed(futures):
            yield futures[future], *_outcome(future)
    finally:
        if connected_here:
            ray.shutdown()


def _run(
    tasks: _Tasks, workers: int | None, address: str | None, verbose: bool
) -> Iterator[tuple[str, Any, str | None]]:
    if not tasks:
        return
    workers = _arguments.integer_or("workers", workers, None) or loky.cpu_count()
    running = _on_ray(tasks, address) if address else _on_processes(tasks, min(workers, len(tasks)))
    yield from tqdm(running, total=len(tasks), unit="series", disable=not verbose)


def _paths(series: Mapping[str, Any], directory: PathLike) -> dict[str, Path]:
    if not isinstance(series, Mapping) or isinstance(series, pd.DataFrame):
        raise ValueError(f"`series` must map names to series or files. Received a {type(series)}.")
    paths = {name: model_path(directory, name) for name in series}
    counts = Counter(path.name.casefold() for path in paths.values())
    if clashing := [name for name, path in paths.items() if counts[path.name.casefold()] > 1]:
        raise ValueError(f"The names {clashing} would share a file on some systems. Rename one.")
    return paths


def _results(
    series: Mapping[str, Any], values: dict[str, Any], failed: dict[str, str], skipped: list[str]
) -> Results:
    if failed:
        name, reason = next(iter(failed.items()))
        warn(f"{len(failed)} of {len(series)} series failed; see `.failed`. {name!r}: {reason}")
    return Results({name: values[name] for name in series if name in values}, failed, skipped)


def fit(
    series: Mapping[str, Any],
    directory: PathLike,
    model: Detector | None = None,
    *,
    workers: int | None = None,
    address: str | None = None,
    overwrite: bool = False,
    verbose: bool = True,
    **fit_options: Any,
) -> Results:
    """Fit a copy of `model` to each series and save it. Returns each model's path.

    Args:
        series: Normal rows by name: what `fit` takes, or the path of a file for `read_series`.
        directory: Gets one `<name>.keras` for each series.
        model: An unfitted detector; `Ensemble()` if left out.
        workers: The local processes; one for each core if left out.
        address: A Ray cluster's address, to run there instead.
        overwrite: Also fit the series whose file exists.
        verbose: Show a progress bar.
        **fit_options: Passed to each `fit`, such as `epochs`.
    """
    model = Ensemble() if model is None else model
    if not isinstance(model, Detector) or model.built:
        raise ValueError(
            f"`model` must be a new, unfitted detector, such as TCN(). Received: {model}"
        )
    paths = _paths(series, directory)
    Path(directory).mkdir(parents=True, exist_ok=True)
    skipped = [] if overwrite else [name for name in series if paths[name].exists()]
    done, failed = {name: paths[name] for name in skipped}, {}
    recipe = keras.saving.serialize_keras_object(model)
    kinds = [type(model), *map(type, getattr(model, "members", []))]
    classes = {keras.saving.get_registered_name(kind): kind for kind in kinds}
    tasks: _Tasks = {
        name: (_fit_one, source, recipe, classes, fit_options)
        for name, source in series.items()
        if name not in done
    }
    for name, saved, error in _run(tasks, workers, address, verbose):
        try:
            if error is None:
                with atomic_path(paths[name]) as scratch:
                    scratch.write_bytes(saved)
        except OSError as cause:
            error = str(cause)
        if error is None:
            done[name] = paths[name]
        else:
            failed[name] = error
    return _results(series, done, failed, skipped)


def _use(method: str, series: Mapping[str, Any], directory: PathLike, *how: Any) -> Results:
    paths, values = _paths(series, directory), {}
    failed = {name: f"There is no model at {p}." for name, p in paths.items() if not p.exists()}
    tasks: _Tasks = {
        name: (_use_one, source, paths[name].read_bytes(), method)
        for name, source in series.items()
        if name not in failed
    }
    for name, value, error in _run(tasks, *how):
        if error is None:
            values[name] = value
        else:
            failed[name] = error
    return _results(series, values, failed, [])


def score(
    series: Mapping[str, Any],
    directory: PathLike,
    *,
    workers: int | None = None,
    address: str | None = None,
    verbose: bool = True,
) -> Results:
    """Each series' scores under its own saved model. The arguments are those of `fit`."""
    return _use("score", series, directory, workers, address, verbose)


def detect(
    series: Mapping[str, Any],
    directory: PathLike,
    *,
    workers: int | None = None,
    address: str | None = None,
    verbose: bool = True,
) -> Results:
    """Each series' `Report` under its own saved model. The arguments are those of `fit`."""
    return _use("detect", series, directory, workers, address, verbose)
