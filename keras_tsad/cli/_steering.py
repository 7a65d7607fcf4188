"""The commands that steer a saved detector's alarms."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

from keras_tsad._messages import printable
from keras_tsad._scoring.dismissing import rows_between
from keras_tsad._series.runs import as_run
from keras_tsad.cli import _files
from keras_tsad.models import Detector


def _opened(arguments: Namespace) -> Detector:
    _files.check_model_name(arguments.output)
    _files.check_outputs([], arguments.output or arguments.saved)
    return _files.load(arguments.saved, whole=True)


def _saved(model: Detector, arguments: Namespace) -> None:
    model.save(arguments.output or arguments.saved)
    for line in model.adjustments.lines() or ["Nothing is dismissed, accepted or muted."]:
        print(printable(line))


def _without(records: tuple[Any, ...], arguments: Namespace, what: str) -> tuple[Any, ...]:
    if arguments.file is not None:
        raise ValueError("--undo takes no FILE. Leave one of them out.")
    if not -len(records) <= (number := arguments.undo) < len(records):
        known = f"the numbers 0 to {len(records) - 1}" if records else "none"
        raise ValueError(f"Cannot undo that: of what was {what}, {arguments.saved} has {known}.")
    return tuple(one for at, one in enumerate(records) if at != number % len(records))


def _rows(model: Detector, arguments: Namespace) -> pd.DataFrame:
    if arguments.file is None:
        raise ValueError("Give the FILE that holds the rows, or --undo.")
    return _files.sensors_for(model, arguments)[0]


def _stretch(model: Detector, rows: pd.DataFrame, arguments: Namespace) -> tuple[Any, Any]:
    ends = arguments.start, arguments.end
    if arguments.event is None and None not in ends:
        return ends
    if arguments.event is None or ends != (None, None):
        raise ValueError("Give either --start and --end, or --event.")
    events = model.detect(rows).events.set_index("id")
    if arguments.event not in events.index:
        raise ValueError(
            f"{arguments.file} has {len(events)} event(s), and none with the id {arguments.event}. "
            "`detect --json` shows their ids."
        )
    return events.at[arguments.event, "start"], events.at[arguments.event, "end"]


def dismiss(arguments: Namespace) -> None:
    model = _opened(arguments)
    if arguments.undo is None:
        rows = _rows(model, arguments)
        model.dismiss(rows, *_stretch(model, rows, arguments))
    else:
        model.dismissed = _without(model.dismissed, arguments, "dismissed")
    _saved(model, arguments)


def accept(arguments: Namespace) -> None:
    model = _opened(arguments)
    if arguments.undo is None:
        rows = _rows(model, arguments)
        ends = arguments.start or rows.index[0], arguments.end or rows.index[-1]
        model.accept(rows.iloc[slice(*rows_between(as_run(rows, "x"), *ends))], arguments.sensors)
    else:
        model.accepted = _without(model.accepted, arguments, "accepted")
    _saved(model, arguments)


def mute(arguments: Namespace) -> None:
    model, names = _opened(arguments), arguments.sensors
    if not arguments.undo:
        model.muted = [*model.muted, *names]
    elif unknown := [name for name in names if name not in map(str, model.muted)]:
        raise ValueError(f"{unknown[0]!r} is not muted. These are: {model.muted}.")
    else:
        model.muted = [name for name in model.muted if str(name) not in names]
    _saved(model, arguments)
