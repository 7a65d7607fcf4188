"""Following rows on standard input."""

from __future__ import annotations

import signal
from pathlib import Path
from typing import Any

import pandas as pd

from keras_tsad._reading.lines import LONGEST_LINE, LineReader
from keras_tsad._reading.times import nearest_reading
from keras_tsad.cli._output import print_json
from keras_tsad.cli._say import say
from keras_tsad.models import Detector

_STAMPED = ("start", "end", "peak")


class _Printer:
    """Feeds a stream, and prints its events with their stamps as they were written."""

    def __init__(self, model: Detector) -> None:
        self.stream, self._columns = model.stream(), model.columns
        timing = model.internals.layout.timing
        self._timed = timing is not None and timing.dated
        self._last = pd.Timestamp(timing.start + timing.span, unit="s") if timing else None
        self._written: dict[Any, str] = {}

    def _label(self, text: str) -> Any:
        """A real stamp for a model that goes by time, so that it sees the clock and the gaps."""
        if not self._timed or (stamp := nearest_reading(text, self._last)) is None:
            return text
        self._last, self._written[stamp] = stamp, text
        return stamp

    def announce(self, kind: str, event: dict[str, Any]) -> None:
        ends = {name: self._written.get(event[name], event[name]) for name in _STAMPED}
        print_json({"event": kind, **event, **ends})

    def take(self, row: Any, stamp: str | None) -> None:
        was_open = self.stream.open_event
        if stamp is not None:
            row = pd.DataFrame([row], pd.Index([self._label(stamp)]), self._columns)
        self.stream.update(row)
        # One row can open an event or close one, but not both.
        if (is_open := self.stream.open_event) and not was_open:
            self.announce("open", is_open)
        elif was_open and not is_open:
            self.announce("close", was_open)
        needed = [is_open[name] for name in _STAMPED] if is_open else []
        self._written = {key: self._written[key] for key in needed if key in self._written}


def watch(model: Detector, source: Any, state: str | None, decimal: str | None = None) -> int:
    """Print each event as it opens and closes. A bad line is reported and skipped."""
    printer, reader = _Printer(model), LineReader(*model.internals.layout.known, decimal)
    stream, skipped = printer.stream, 0
    if state and Path(state).exists():
        stream.restore(state)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        for number, line in enumerate(reader.lines(source), start=1):
            try:
                if (parsed := reader.parse(line)) is not None:
                    printer.take(*parsed)
            except ValueError as error:
                if not reader.started and len(line) <= LONGEST_LINE:
                    raise ValueError(f"Line {number}: {error}") from None
                say("warning", f"skipped line {number}: {error}")
                skipped += 1
    finally:
        if state:
            stream.save(state)
    if stream.open_event and not state:
        printer.announce("close", stream.open_event)
    if not reader.started:
        raise ValueError("Standard input held no rows of the model's sensors.")
    return 1 if skipped else 0
