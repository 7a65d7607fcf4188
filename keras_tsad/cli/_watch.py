"""Following rows on standard input."""

from __future__ import annotations

import os
import signal
import threading
from argparse import Namespace
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from keras_tsad._formats import streams
from keras_tsad._reading.lines import LineReader, Row, StampReader
from keras_tsad._series.runs import Categories
from keras_tsad._series.stamps import label_from_json, label_to_json, times_of
from keras_tsad.cli._files import load, print_json
from keras_tsad.cli._parser import say
from keras_tsad.models import Detector

_STAMPED = ("start", "end", "peak")
# Input that begins with this many bad lines is not the model's.
_MOST_BAD_FIRST_LINES = 10


class _ModelFile:
    """A saved model that another process may replace."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._version, self.model = self._stat(), load(path)

    def _stat(self) -> tuple[int, ...] | None:
        try:
            found = os.stat(self._path)
        except OSError:
            return None  # It is being replaced.
        return found.st_mtime_ns, found.st_size, found.st_ino

    def columns(self) -> tuple[Categories, tuple[int, ...]]:
        """The categories of some, and those that are muted."""
        fitted = self.model.fitted()
        return fitted.categories, fitted.muted

    def reloaded(self) -> bool:
        """Whether it has changed, to a model of the same sensors. Each version is tried once."""
        if (version := self._stat()) in (self._version, None):
            return False
        self._version = version
        try:
            model = load(self._path)
            if model.layout.known[:2] != self.model.layout.known[:2]:
                raise ValueError("It has other columns, so it needs a new `watch`.")
        except (ValueError, OSError) as error:
            say("warning", f"{self._path} has changed, but the old model stays in use. {error}")
            return False
        self.model = model
        say("note", f"{self._path} has changed, and is now in use.")
        return True


class _Printer:
    """Feeds a stream, and prints its events with their stamps as they were written."""

    def __init__(self, model: Detector, dayfirst: bool | None, escalations: bool) -> None:
        self.stream, self._model, self._escalations = model.stream(), model, escalations
        self._stamps = StampReader(model.layout.timing, dayfirst)
        self._has_stamps = False
        self._written: dict[Hashable, str] = {}

    def continue_with(self, model: Detector) -> None:
        """One of the same sensors. Open events keep their ids."""
        state, self.stream = self.stream.get_state(), model.stream()
        new = self.stream.get_state()
        if (model.context, model.threshold) != (self._model.context, self._model.threshold):
            # What the rules remember is on the scale of the old scores.
            state["alarm"] |= {name: new["alarm"][name] for name in ("columns", "spillover")}
        self.stream.set_state({**state, "model": new["model"]})
        self._model = model

    def restore(self, path: str) -> None:
        self.stream.set_state(saved := streams.read(path))
        own = saved.get("watch", {})
        self._note(label_from_json(saved["last_time"]))
        self._stamps.order = self._stamps.order or own.get("date_order")
        self._written = {label_from_json(label): text for label, text in own.get("written", [])}

    def save(self, path: str) -> None:
        written = [[label_to_json(label), text] for label, text in self._written.items()]
        own = {"date_order": self._stamps.order, "written": written}
        streams.write(path, {**self.stream.get_state(), "watch": own})

    def _note(self, last: Hashable) -> None:
        if times := times_of(pd.Index([last])):
            self._stamps.near = times.wall[0]

    def announce(self, kind: str, event: dict[str, Any]) -> None:
        ends = {name: self._written.get(event[name], event[name]) for name in _STAMPED}
        print_json({"event": kind, **event, **ends})

    def take(self, row: Row, written: str | pd.Timestamp | None) -> None:
        was_open = {event["id"]: event for event in self.stream.open_events}
        stamp, order = (None, None) if written is None else self._stamps.read(written)
        if stamp is None and self._has_stamps and self._stamps.dated:
            what = "no time stamp" if written is None else f"{written!r} for a time stamp"
            raise ValueError(f"It has {what}, unlike the lines before it.")
        label = written if stamp is None else stamp
        self.stream.update(
            row if label is None else pd.DataFrame([row], [label], self._model.columns)
        )
        if stamp is not None and written is not None:
            self._has_stamps, self._stamps.order = True, self._stamps.order or order
            self._note(stamp)
            self._written[stamp] = (
                written if isinstance(written, str) else str(written.tz_localize(None))
            )
        is_open = {event["id"]: event for event in self.stream.open_events}
        for number in sorted(was_open.keys() - is_open.keys()):
            self.announce("close", was_open[number])
        for number, event in is_open.items():
            if number not in was_open:
                self.announce("open", event)
            elif self._escalations and event["severity"] != was_open[number]["severity"]:
                self.announce("escalate", event)
        needed = [event[name] for event in is_open.values() for name in _STAMPED]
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


def watch(arguments: Namespace, source: Any) -> int:
    """Print each event as it opens and closes. A bad line is reported and skipped."""
    saved, state, skipped = _ModelFile(arguments.saved), arguments.state, 0
    printer = _Printer(saved.model, arguments.dayfirst, arguments.escalations)
    reader = LineReader(*saved.model.layout.known, arguments.decimal)
    reader.categories, reader.muted = saved.columns()
    # Held back until a good line has shown that the input is the right one.
    unreported: list[str] = []
    if state and Path(state).exists():
        printer.restore(state)
    with _terminating_as_on_interrupt():
        try:
            for number, line in enumerate(reader.lines(source), start=1):
                if saved.reloaded():
                    printer.continue_with(saved.model)
                    reader.categories, reader.muted = saved.columns()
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
    if not state:
        for event in printer.stream.open_events:
            printer.announce("close", event)
    if unreported:
        raise ValueError(f"Line {unreported[0]}")
    if not reader.started:
        raise ValueError("Standard input held no rows of the model's sensors.")
    return 1 if skipped else 0
