"""Many series, one detector each, on local processes or on Ray."""

from __future__ import annotations

import hashlib
import os
import re
import sys
import tempfile
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

import keras
import pandas as pd

from keras_tsad import _workers
from keras_tsad._files import PathLike, atomic_path, local
from keras_tsad._formats.storage import saved_config
from keras_tsad._messages import warn
from keras_tsad._pool import Pool
from keras_tsad._reading import read_if_path
from keras_tsad.layers._base import classes_in
from keras_tsad.models import AutoDetector, Detector

__all__ = ["Results", "detect", "fit", "model_path", "score"]

# With its suffix and the prefix of a scratch file, this fills the usual limit of 255 bytes.
_LONGEST_STEM = 231
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\.|$)", re.IGNORECASE)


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
    """The file of a series' model. Characters that file names cannot hold are percent-encoded.

    So is the first letter of a name that Windows reserves. A long name ends in its hash.
    """
    stem = quote(str(name), safe=" ")
    plain = local(directory) / f"{stem}.keras"
    if _RESERVED.match(stem) and not os.path.isfile(plain):
        stem = f"%{ord(stem[0]):X}{stem[1:]}"
    if len(stem) > _LONGEST_STEM:
        digest = hashlib.sha256(stem.encode()).hexdigest()[:16]
        stem = f"{stem[: _LONGEST_STEM - len(digest) - 1]}-{digest}"
    return plain.with_name(f"{stem}.keras")


def _classes_in(config: Any) -> dict[str, type]:
    """The classes that a config names and this process knows. A worker may not import them."""
    found: dict[str, type] = {}
    if isinstance(config, dict) and isinstance(name := config.get("registered_name"), str):
        # Keras records no module for a class of the running script or notebook.
        module = sys.modules.get(config.get("module") or "__main__")
        defined = getattr(module, config["class_name"], None)
        if isinstance(kind := keras.saving.get_registered_object(name) or defined, type):
            found[name] = kind
    if isinstance(config, dict | list):
        for part in config.values() if isinstance(config, dict) else config:
            found |= _classes_in(part)
    return found


# Models travel as the bytes of their files, so workers need no shared disk.


@lru_cache(maxsize=1)
def _pool_for(call: str) -> Pool:
    """A worker reuses models within one call of `fit`. By the next, their code may have changed."""
    return Pool()


def _fit_one(source: Any, call: str, recipe: Any, classes: Any, options: dict[str, Any]) -> bytes:
    with tempfile.TemporaryDirectory() as folder, keras.saving.custom_object_scope(classes):
        path = Path(folder, "model.keras")
        rows = read_if_path(source, recipe["config"].get("inputs") or ())
        _pool_for(call).fit(recipe, rows, **{"verbose": 0, **options}).save(path)
        return path.read_bytes()


def _use_one(source: Any, saved: bytes, classes: Any, method: str) -> Any:
    with tempfile.TemporaryDirectory() as folder, keras.saving.custom_object_scope(classes):
        path = Path(folder, "model.keras")
        path.write_bytes(saved)
        model = keras.saving.load_model(path, compile=False)
        return getattr(model, method)(read_if_path(source, model.explaining_columns), verbose=0)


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
        model: An unfitted detector; `AutoDetector()` if left out.
        workers: The local processes; one for each GPU, or else each core, if left out.
        address: A Ray cluster's address, to run there instead.
        overwrite: Also fit the series whose file exists.
        verbose: Show a progress bar, in a terminal or a notebook.
        **fit_options: Passed to each `fit`, such as `epochs`.
    """
    model = AutoDetector() if model is None else model
    if not isinstance(model, Detector) or model.built:
        raise ValueError(
            f"`model` must be a new, unfitted detector, such as TCN(). Received: {model}"
        )
    paths = _paths(series, directory)
    Path(directory).mkdir(parents=True, exist_ok=True)
    skipped = [] if overwrite else [name for name in series if paths[name].exists()]
    done, failed = {name: paths[name] for name in skipped}, {}
    recipe = keras.saving.serialize_keras_object(model)
    call, classes = uuid.uuid4().hex, classes_in(model)
    tasks: _workers.Tasks = {
        name: (_fit_one, source, call, recipe, classes, fit_options)
        for name, source in series.items()
        if name not in done
    }
    for name, saved, error in _workers.run(tasks, workers, address, verbose):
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
    paths, values, failed = _paths(series, directory), {}, {}
    tasks: _workers.Tasks = {}
    for name, source in series.items():
        try:
            classes = _classes_in(saved_config(str(paths[name])))
            tasks[name] = _use_one, source, paths[name].read_bytes(), classes, method
        except FileNotFoundError:
            failed[name] = f"There is no model at {paths[name]}."
        except (OSError, ValueError) as cause:
            failed[name] = str(cause)
    for name, value, error in _workers.run(tasks, *how):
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
