"""The files that a command is given."""

from __future__ import annotations

import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import keras

from keras_tsad import models
from keras_tsad._files import check_writable
from keras_tsad._formats.storage import saved_config
from keras_tsad._reading.tables import read_table
from keras_tsad._series.categories import with_text
from keras_tsad.cli._parser import READ_OPTIONS


def load(path: str, *, whole: bool = False) -> models.Detector:
    """Only if it is to be saved again must it be `whole`, with the state of its optimizers."""
    saved_config(path)
    try:
        model = keras.saving.load_model(path, compile=whole)
    except (TypeError, ValueError, KeyError, OSError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, or needs a class that is not installed.") from error
    model.fitted()
    return model


def read(path: str, arguments: Namespace, **more: Any) -> Any:
    options = {name: getattr(arguments, name) for name in READ_OPTIONS}
    given = {name: value for name, value in options.items() if value is not None}
    return read_table(path, **{**given, **more})


def check_model_name(output: str | None) -> None:
    if output is not None and not output.endswith(".keras"):
        raise ValueError(f"The model's name must end in .keras. Received: -o {output}")


def check_outputs(inputs: list[Any], *outputs: str | None) -> None:
    """Refuse before the work is done, not after."""
    for output in filter(None, outputs):
        check_writable(output)
        if Path(output).resolve() in [Path(name).resolve() for name in inputs]:
            raise ValueError(f"{output} is also an input, and would be lost. Give another name.")


def sensors_for(model: models.Detector, arguments: Namespace, **more: Any) -> Any:
    columns = model.columns or []
    text = [columns[at] for at in with_text(model.layout.categories) if columns]
    coded = [columns[at] for at in model.layout.categories if columns]
    options = {
        "known_sensors": columns,
        "inputs": coded,
        "text_inputs": text,
        "ignored": model.muted,
    }
    return read(arguments.file, arguments, **options, **more)
