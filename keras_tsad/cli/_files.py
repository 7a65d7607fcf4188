"""The files that a command reads, and the results that it writes."""

from __future__ import annotations

import json
import math
import os
import re
import shlex
import sys
import zipfile
from argparse import Namespace
from itertools import combinations
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd

from keras_tsad import models
from keras_tsad._files import PathLike, atomic_path, check_writable
from keras_tsad._formats.storage import saved_config
from keras_tsad._messages import printable
from keras_tsad._reading import read_table
from keras_tsad._series.overview import overview
from keras_tsad._series.runs import with_text
from keras_tsad.cli._parser import READ_OPTIONS
from keras_tsad.report import Report

# Where a cell may begin: a spreadsheet may split a line at semicolons or tabs, whatever its quotes.
_FORMULA_START = re.compile(r'(?:^|(?<=[,;\t\r\n]))(?=[\s"]*[=+@-])')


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


def _same_file(first: PathLike, second: PathLike) -> bool:
    """Also through a link, or in other capitals on a disk that ignores them."""
    paths = [Path(name).expanduser().resolve() for name in (first, second)]
    return os.path.samefile(*paths) if all(map(os.path.exists, paths)) else paths[0] == paths[1]


def check_outputs(inputs: list[Any], *outputs: str | None) -> None:
    """Refuse before the work is done, not after."""
    for output in filter(None, outputs):
        check_writable(output)
        if any(_same_file(output, name) for name in inputs):
            raise ValueError(f"{output} is also an input, and would be lost. Give another name.")
    for first, second in combinations(filter(None, outputs), 2):
        # A pipe or a device is written to, so nothing replaces what it got.
        if _same_file(first, second) and (os.path.isfile(first) or not os.path.exists(first)):
            raise ValueError(f"{second} is given for two results. Give each a name of its own.")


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


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def print_json(value: Any) -> None:
    if isinstance(value, dict):
        value = {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in value.items()}
    print(json.dumps(value, default=_plain), flush=True)


def _as_text(cell: Any) -> Any:
    """A leading quote keeps a spreadsheet from running the cell as a formula."""
    return _FORMULA_START.sub("'", cell) if isinstance(cell, str) else cell


def write_scores(report: Report, path: str) -> None:
    frame = report.to_frame(contributions=True).astype({"flag": int}).rename(columns=_as_text)
    default = "row" if isinstance(frame.index, pd.RangeIndex) else "time"
    with atomic_path(path) as scratch:
        frame.to_csv(scratch, index_label=_as_text(frame.index.name or default))


def _dismiss_command(arguments: Namespace) -> str | None:
    """With the options that the file was read with."""
    if "saved" not in arguments:
        return None
    paths = [
        os.path.join(".", x) if x.startswith("-") else x for x in (arguments.saved, arguments.file)
    ]
    words = ["keras-tsad", "dismiss", *paths]
    for name in READ_OPTIONS:
        flag, value = name.replace("_", "-"), getattr(arguments, name)
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif value is not None:
            words += [f"--{flag}={x}" for x in (value if isinstance(value, list) else [value])]
    return shlex.join(words)


def print_overview(path: str, rows: pd.DataFrame) -> None:
    """Once the work is done, so that a mistake still gives one line."""
    print(printable(f"Read {path}: {overview(rows)}"), file=sys.stderr, flush=True)


def deliver(report: Report, rows: pd.DataFrame, arguments: Namespace) -> None:
    """Write the files that were asked for, and print what was read and the events."""
    if arguments.output:
        write_scores(report, arguments.output)
    if arguments.plot:
        report.plot(path=arguments.plot)
    if arguments.html:
        title = Path(arguments.file).name
        report.to_html(arguments.html, title=title, dismiss_command=_dismiss_command(arguments))
    print_overview(arguments.file, rows)
    if arguments.json:
        print_json(report.events.to_dict("records"))
    elif arguments.output:
        print(str(report).partition("\n")[0], file=sys.stderr)
    else:
        print(report.to_string())


def write_table(table: pd.DataFrame, path: str) -> None:
    texts = table.map(_as_text).rename(columns=_as_text)
    with atomic_path(path) as scratch:
        texts.to_csv(scratch, index=False, float_format="%.5g")


def print_scoreboard(table: pd.DataFrame) -> None:
    shares = ["top_hit", "events_caught", "fault_rows"]
    formats = {
        **dict.fromkeys(shares, "{:.0%}"),
        "normal_rows": "{:.2%}",
        "seconds": "{:.1f}",
        "false_alarms": "{:.1f}",
    }
    formatters = {name: style.format for name, style in formats.items()}
    table = table.rename(index=printable)
    print(table.to_string(formatters=formatters, float_format="{:.3f}".format, na_rep="-"))
    print("Flags use the label-free threshold. Random scores flag 0.1% of the rows.")
