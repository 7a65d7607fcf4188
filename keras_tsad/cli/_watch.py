"""Following rows on standard input."""

from __future__ import annotations

import signal
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from keras_tsad._reading.line_stamps import StampReader
from keras_tsad._reading.lines import LineReader, Row
from keras_tsad._runtime import stream_files
from keras_tsad._time.stamps import label_from_json, label_to_json, times_of
from keras_tsad.cli._output import print_json
from keras_tsad.cli._say import say
from keras_tsad.models import Detector

_STAMPED = ("start", "end", "peak")
# Input that begins with this many bad lines is not the model's.
_MOST_BAD_FIRST_LINES = 10


class _Printer:
    """Feeds a stream, and prints its events with their stamps as they were written."""

    def __init__(self, model: Detector, dayfirst: bool | None) -> None:
        self.stream, self._columns = model.stream(), model.columns
        timing = model.internals.layout.timing
        self._stamps, self._timed = StampReader(timing, dayfirst), bool(timing and timing.dated)
        self._has_stamps = False
        self._written: dict[Hashable, str] = {}

    def restore(self, path: str) -> None:
        self.stream.set_state(saved := stream_files.read(path))
        own = saved.get("watch", {})
        self._note(label_from_json(saved["last_time"]))
        self._stamps.order = self._stamps.order or own.get("date_order")
        self._written = {label_from_json(label): text for label, text in own.get("written", [])}

    def save(self, path: str) -> None:
        written = [[label_to_json(label), text] for label, text in self._written.items()]
        own = {"date_order": self._stamps.order, "written": written}
        stream_files.write(path, {**self.stream.get_state(), "watch": own})

    def _note(self, last: Hashable) -> None:
        if times := times_of(pd.Index([last])):
            self._stamps.near = times.wall[0]

    def announce(self, kind: str, event: dict[str, Any]) -> None:
        ends = {name: self._written.get(event[name], event[name]) for name in _STAMPED}
        print_json({"event": kind, **event, **ends})

    def take(self, row: Row, written: str | pd.Timestamp | None) -> None:
        was_open = self.stream.open_event
        stamp, order = (None, None) if written is None else self._stamps.read(written)
        if stamp is None and self._has_stamps and self._timed:
            what = "no time stamp" if written is None else f"{written!r} for a time stamp"
            raise ValueError(f"It has {what}, unlike the lines before it.")
        label = written if stamp is None else stamp
        self.stream.update(row if label is None else pd.DataFrame([row], [label], self._columns))
        if stamp is not None and written is not None:
            self._has_stamps, self._stamps.order = True, self._stamps.order or order
            self._note(stamp)
            self._written[stamp] = (
                written if isinstance(written, str) else str(written.tz_localize(None))
            )
        # One row can open an event or close one, but not both.
        if (is_open := self.stream.open_event) and not was_open:
            self.announce("open", is_open)
        elif was_open and not is_open:
            self.announce("close", was_open)
        needed = [is_open[name] for name in _STAMPED] if is_open else []
        self._written = {key: self._written[key] for key in needed if key in self._written}


@contextmanager
def _terminating_as_on_interrupt() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def watch(
    model: Detector,
    source: Any,
    state: str | None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> int:
    """Print each event as it opens and closes. A bad line is reported and skipped."""
    printer, reader = _Printer(model, dayfirst), LineReader(*model.internals.layout.known, decimal)
    stream, skipped = printer.stream, 0
    # Held back until a good line has shown that the input is the right one.
    unreported: list[str] = []
    if state and Path(state).exists():
        printer.restore(state)
    with _terminating_as_on_interrupt():
        try:
            for number, line in enumerate(reader.lines(source), start=1):
                try:
                    if (parsed := reader.parse(line)) is not None:
                        printer.take(*parsed)
                except ValueError as error:
                    unreported.append(f"{number}: {error}")
                    skipped += 1
                while reader.started and unreported:
                    say("warning", f"skipped line {unreported.pop(0)}")
                if len(unreported) >= _MOST_BAD_FIRST_LINES:
                    break
        finally:
            if state:
                printer.save(state)
    if stream.open_event and not state:
        printer.announce("close", stream.open_event)
    if unreported:
        raise ValueError(f"Line {unreported[0]}")
    if not reader.started:
        raise ValueError("Standard input held no rows of the model's sensors.")
    return 1 if skipped else 0
