"""Following rows on standard input."""

from __future__ import annotations

import signal
from pathlib import Path
from typing import Any

import pandas as pd

from keras_tsad._reading.lines import LineReader
from keras_tsad.cli._output import print_json
from keras_tsad.cli._say import say
from keras_tsad.models import Detector
from keras_tsad.streaming import Stream


def _take(stream: Stream, columns: Any, row: Any, stamp: Any) -> None:
    was_open = stream.open_event
    if stamp is not None:
        row = pd.DataFrame([row], pd.Index([stamp]), columns)
    stream.update(row)
    # One row can open an event or close one, but not both.
    if (is_open := stream.open_event) and not was_open:
        print_json({"event": "open", **is_open})
    elif was_open and not is_open:
        print_json({"event": "close", **was_open})


def watch(model: Detector, source: Any, state: str | None) -> int:
    """Print each event as it opens and closes. A bad line is reported and skipped."""
    stream, reader, skipped = model.stream(), LineReader(*model.internals.layout.known), 0
    if state and Path(state).exists():
        stream.restore(state)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        for number, line in enumerate(reader.decoded(source), start=1):
            try:
                if (parsed := reader.parse(line)) is not None:
                    _take(stream, model.columns, *parsed)
            except ValueError as error:
                if not reader.started:
                    raise ValueError(f"Line {number}: {error}") from None
                say("warning", f"skipped line {number}: {error}")
                skipped += 1
    finally:
        if state:
            stream.save(state)
    if stream.open_event and not state:
        print_json({"event": "close", **stream.open_event})
    if not reader.started:
        raise ValueError("Standard input held no rows of the model's sensors.")
    return 1 if skipped else 0
