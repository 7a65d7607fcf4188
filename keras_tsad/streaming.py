"""Scoring rows as they arrive."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._alarms.rules import Alarms, AlarmState
from keras_tsad._files import PathLike
from keras_tsad._formats import streams
from keras_tsad._formats.streams import migrated
from keras_tsad._messages import warn
from keras_tsad._scoring.arrivals import StreamState, Taken, Timeline, take
from keras_tsad._scoring.blocks import times_for
from keras_tsad._scoring.fitted import Fitted, Past
from keras_tsad._scoring.inference import notices, unscored_notice
from keras_tsad._series.missing import filling_notice
from keras_tsad._series.runs import Run, as_array, as_pandas, as_run, match_names, plain_names
from keras_tsad._series.stamps import Times
from keras_tsad.report import Report

__all__ = ["Stream"]


class Stream:
    """Scores one series piece by piece, in constant memory. Get one from `model.stream()`.

    However the rows are cut up, the scores, flags and events are those of `detect` on the whole
    series. A repeated, late or wrongly dated row costs only itself. Streams that share a model are
    independent, also across threads.
    """

    def __init__(self, fitted: Callable[[], Fitted]) -> None:
        # Asked for anew at each update, so that a new threshold, rules or adjustments take effect.
        self._fitted = fitted
        model = self._fitted()
        self._state = StreamState(Timeline(model.timing, Past.empty(model.sensors)), AlarmState())
        self._lock = threading.Lock()
        self._told: set[Hashable] = set()
        # By how many the unscored rows have lately outnumbered the others.
        self._unscored = 0

    @property
    def rows_seen(self) -> int:
        """The rows taken so far."""
        return self._state.rows_seen

    @property
    def open_events(self) -> list[dict[str, Any]]:
        """Those that later rows may still extend, oldest first, as rows of `Report.events`."""
        if not (events := self._state.alarm.faults.events):
            return []
        model = self._fitted()
        step = model.timing.step if model.timing else None
        return [event.described(model.names, model.unwatched, step) for event in events]

    @property
    def open_event(self) -> dict[str, Any] | None:
        """The oldest of `open_events`."""
        return next(iter(self.open_events), None)

    def _from_mapping(self, model: Fitted, rows: Mapping[Hashable, Any]) -> Run:
        names, values, columns = plain_names(rows), list(rows.values()), model.columns
        if columns is not None and model.muted:
            columns = tuple(
                x for at, x in enumerate(columns) if x in names or at not in model.muted
            )
        if columns is not None and names != columns:
            names, values = columns, [values[at] for at in match_names(names, columns, "rows")]
        try:
            table = np.array(values, np.float64).T
        except (TypeError, ValueError, OverflowError):
            # Left as objects, so that the check of the columns can name the one at fault.
            table = pd.DataFrame(dict(enumerate(map(np.atleast_1d, values)))).to_numpy(object)
        return dataclasses.replace(as_run(np.atleast_2d(table), "rows"), columns=names)

    def _as_run(self, model: Fitted, rows: Any) -> Run:
        columns, sensors = model.columns, model.sensors
        if isinstance(rows := as_pandas(rows, "rows"), Mapping):
            return self._from_mapping(model, rows)
        if isinstance(rows, pd.Series):
            named = any(isinstance(name, str) and name in rows for name in columns or ())
            is_row = named or sensors - len(model.muted) > 1
            if is_row:
                label = self.rows_seen if rows.name is None else rows.name
                rows = pd.DataFrame(rows.to_numpy()[None], pd.Index([label]), rows.index)
        elif not isinstance(rows, pd.DataFrame):
            rows = as_array(rows)
            if rows.ndim < 2:
                rows = rows.reshape((1, -1) if sensors > 1 else (-1, 1))
        return as_run(rows, "rows", in_order=False)

    def _tell(self, model: Fitted, run: Run, times: Times | None, taken: Taken) -> None:
        """Each kind of warning once."""
        found = dict(notices(model, run, times, taken.signals))
        if taken.filled:
            found["filling"] = filling_notice(taken.filled)
        if taken.misdated is not None:
            found["stamp"] = (
                f"The stamp {taken.misdated} does not fit the rows around it, and is taken to be "
                "wrong. Check the clock that dates the rows."
            )
        self._unscored = max(self._unscored + 2 * int(taken.signals.unscored.sum()) - len(run), 0)
        if self._unscored > 2 * model.context:
            found["unscored"] = unscored_notice(model)
        for kind, message in found.items():
            if kind not in self._told:
                warn(message)
                self._told.add(kind)

    def update(self, rows: Any) -> Report:
        """Take the next row or rows, and report on them.

        A bad or late row raises `ValueError`, and none of the rows is then taken.

        The report's `events` are those that were open during these rows, from their true start.
        All are final except `open_events`, which a later report gives again, by the same `id`.

        Args:
            rows: One row (a 1-D array, a dict or a Series) or many (a 2-D array, a dict of
                columns or a DataFrame). With one sensor, a 1-D array or a Series is many rows.
        """
        model = self._fitted()
        with self._lock:
            state, run = self._state, model.matched(self._as_run(model, rows))
            times = times_for(model, run)
            taken = take(model, state, run, times)
            self._tell(model, run, times, taken)
            self._state = taken.state
        last = state.timeline.last
        where: dict[str, Any] = {
            "first_row": state.rows_seen,
            "previous": last and (state.last_label, last),
        }
        alarms = Alarms(taken.flags, taken.limits, taken.events)
        return Report(model.findings(run, taken.signals, alarms, **where))

    def get_state(self) -> dict[str, Any]:
        """All that the stream remembers, as values that JSON can hold."""
        return streams.to_json(self._fitted(), self._state)

    def set_state(self, state: Mapping[str, Any]) -> Stream:
        """Continue from `get_state`, with no second warm-up. Returns this stream."""
        streams.check(model := self._fitted(), state)
        self._state = streams.from_json(model, migrated(model, state))
        return self

    def save(self, path: PathLike) -> None:
        """Write the state to a JSON file, atomically."""
        streams.write(path, self.get_state())

    def restore(self, path: PathLike) -> Stream:
        """Continue from a file that `save` wrote. Returns this stream."""
        return self.set_state(streams.read(path))
