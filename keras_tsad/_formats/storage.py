"""The saved form of a detector."""

from __future__ import annotations

import json
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import keras
import numpy as np

from keras_tsad import _upstream
from keras_tsad._files import atomic_path
from keras_tsad.layers._common import to_numpy

FORMAT_VERSION = 5
# The entry of a weights file that makes it a whole detector: all that is no weight.
_NOTES = "notes"
# One layer's entries in a weights file. Keras passes something that acts as this.
Store: TypeAlias = MutableMapping[str, np.ndarray]


def checked_version(saved: Mapping[str, Any]) -> int:
    """That of a saved config, or of notes."""
    if (version := saved.get("format_version", FORMAT_VERSION)) > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in a newer format (version {version}) than this keras_tsad "
            f"reads (up to {FORMAT_VERSION}). Upgrade keras_tsad."
        )
    return int(version)


def notes_in(store: Store) -> dict[str, Any]:
    checked_version(notes := json.loads(np.asarray(store[_NOTES], np.uint8).tobytes()))
    return notes


def write_own_state(model: keras.Model, store: Store, **notes: Any) -> None:
    notes = {"format_version": FORMAT_VERSION, **notes}
    store[_NOTES] = np.frombuffer(json.dumps(notes).encode(), np.uint8)
    for variable in _upstream.own_variables(model):
        store[variable.name] = to_numpy(variable)


def read_own_variables(model: keras.Model, store: Store, if_absent: Mapping[str, float]) -> None:
    stored = set(store.keys())
    for variable in _upstream.own_variables(model):
        if variable.name in stored or variable.name not in if_absent:
            variable.assign(np.asarray(store[variable.name]))
        else:
            variable.assign(np.full(variable.shape, if_absent[variable.name], np.float32))


@contextmanager
def on_local_disk(path: Any) -> Iterator[Any]:
    """The path itself, or a temporary copy of a remote weights file."""
    if not (_upstream.is_remote_path(path) and str(path).endswith(".weights.h5")):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = str(Path(folder, "remote.weights.h5"))
        _upstream.copy_file(str(path), copy)
        yield copy


def read_notes(path: Any) -> dict[str, Any] | None:
    """The notes of a `.weights.h5` file; None for any other kind of file."""
    if not str(path).endswith(".weights.h5"):
        return None
    with h5py.File(path, "r") as file:
        return notes_in(file["vars"]) if f"vars/{_NOTES}" in file else None


def saved_config(path: str) -> dict[str, Any]:
    """A `.keras` file's config, or what is wrong if it does not hold a detector we can read."""
    with open(path, "rb") as file:
        head = file.read(4)
    if not head or not b"PK\x03\x04".startswith(head):
        raise ValueError(f"{path} is {'not a .keras model file' if head else 'empty (truncated)'}.")
    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("config.json"))
        config = saved["config"]
    except zipfile.BadZipFile:
        raise ValueError(f"{path} is truncated or damaged. Copy or save it again.") from None
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is not a .keras model file.") from None
    if "format_version" not in config:
        kind = saved.get("class_name")
        raise ValueError(f"{path} holds a foreign Keras model ({kind}), not a keras_tsad detector.")
    checked_version(config)
    if not path.endswith(".keras"):
        raise ValueError(f"Keras loads a model only if its name ends in .keras. Rename {path}.")
    return saved


def write_whole(write: Callable[[Any], Any], path: Any, suffix: str, overwrite: bool) -> None:
    """Write one local file atomically; leave folders, remote stores and prompts to Keras."""
    name = str(path)
    plain = name.endswith(suffix) and not _upstream.is_remote_path(name)
    if not plain or (not overwrite and Path(name).exists()):
        write(path)
        return
    with atomic_path(name) as scratch:
        write(str(scratch))
