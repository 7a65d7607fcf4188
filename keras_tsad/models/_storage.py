"""The saved form of a detector."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from keras_tsad._files import atomic_path
from keras_tsad.layers._common import to_numpy
from keras_tsad.models._settings import Layout
from keras_tsad.thresholds import AlarmRules

if TYPE_CHECKING:
    from keras_tsad.models._detector import Detector

FORMAT_VERSION = 1
# The entry of a weights file that makes it a whole detector: its layout and its alarm rules.
_NOTES = "notes"


def migrated(config: dict[str, Any]) -> dict[str, Any]:
    """A saved config (or notes) in today's format, without its version."""
    config = dict(config)
    if (version := config.pop("format_version", FORMAT_VERSION)) > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in a newer format (version {version}) than this keras_tsad "
            f"reads (up to {FORMAT_VERSION}). Upgrade keras_tsad."
        )
    return config


def _decode_notes(entry: Any) -> dict[str, Any]:
    return migrated(json.loads(np.asarray(entry, np.uint8).tobytes()))


def write_own_state(model: Detector, store: Any) -> None:
    # Keras saves a model before its layers, so a checkpoint in mid-fit comes out calibrated.
    if model._pending is not None:
        model._pending.calibrate()
    notes = {
        "format_version": FORMAT_VERSION,
        "layout": model._layout.to_dict(),
        "alarm_rules": vars(model.alarm_rules),
    }
    store[_NOTES] = np.frombuffer(json.dumps(notes).encode(), np.uint8)
    for variable in model._trainable_variables + model._non_trainable_variables:
        store[variable.name] = to_numpy(variable)


def read_own_state(model: Detector, store: Any) -> None:
    notes = _decode_notes(store[_NOTES])
    layout = Layout.from_dict(notes["layout"])
    if model._context_of(layout) != model.context or layout.sensors != model._layout.sensors:
        raise ValueError(
            f"These weights are for {layout}, but this model was built for {model._layout}. "
            "Load them into a new, unbuilt model."
        )
    model._layout, model.alarm_rules = layout, AlarmRules(**notes["alarm_rules"])
    if model._pending is not None:
        model._pending.calibrated = True  # The file brings its own calibration.
    for variable in model._trainable_variables + model._non_trainable_variables:
        variable.assign(np.asarray(store[variable.name]))


def read_notes(path: Any) -> dict[str, Any] | None:
    """The notes of a `.weights.h5` file; None for any other kind of file."""
    if not str(path).endswith(".weights.h5"):
        return None
    with h5py.File(path, "r") as file:
        return _decode_notes(file["vars"][_NOTES]) if f"vars/{_NOTES}" in file else None


def check_model_file(path: str) -> None:
    """Say what is wrong with a file that does not hold a detector we can read."""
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
    migrated(config)
    if not path.endswith(".keras"):
        raise ValueError(f"Keras loads a model only if its name ends in .keras. Rename {path}.")


def write_whole(write: Callable[[Any], Any], path: Any, suffix: str, overwrite: bool) -> None:
    """Write one local file atomically; leave folders, remote stores and prompts to Keras."""
    name = str(path)
    if not name.endswith(suffix) or "://" in name or (not overwrite and Path(name).exists()):
        write(path)
        return
    with atomic_path(name) as scratch:
        write(str(scratch))
