"""Replays the development series to an operator who dismisses each false event when it closes.

It also counts how many critical events are true.
"""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import keras_tsad as tsad
from benchmarks import _runner
from keras_tsad import _scoreboard
from keras_tsad.metrics._pointwise import stretches

REPLAYED = ("cloud", "rivers", "servers", "services", "web")
GROUPS = (*REPLAYED, "heart", "shapes")
_ROWS_AHEAD = 2000


def _spans(events: pd.DataFrame | list[dict[str, Any]], rows: pd.Index) -> list[slice]:
    records = events.to_dict("records") if isinstance(events, pd.DataFrame) else events
    return [rows.slice_indexer(event["start"], event["end"]) for event in records]


def replay(
    model: tsad.models.Detector, whole: pd.DataFrame, labels: np.ndarray, first: int
) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """The flags and the events of the rows from `first` on. An event is false if it holds no label.

    The stream runs ahead, and is taken back to where the first false event closed.
    """
    stream, flags, events = model.stream(), np.zeros(len(whole), bool), {}
    # As `detect` does with its history, it leaves the alarm rules out of the training rows.
    fresh = stream.get_state()["alarm"]
    stream.update(whole.iloc[max(first - 2 * model.context, 0) : first])
    stream.set_state({**stream.get_state(), "alarm": fresh})
    at, judged = first, set()

    def take(count: int) -> list[dict[str, Any]]:
        """Returns the false events that have closed."""
        nonlocal at
        report = stream.update(whole.iloc[at : at + count])
        flags[at : at + count], at = report.flags, min(at + count, len(whole))
        events.update({event["id"]: event for event in report.events.to_dict("records")})
        closed = events.keys() - judged - {event["id"] for event in stream.open_events}
        own = [events[number] for number in sorted(closed)]
        pairs = zip(own, _spans(own, whole.index), strict=True)
        return [event for event, span in pairs if not labels[span].any()]

    while at < len(whole):
        before = stream.get_state(), at, dict(events)
        if not (false := take(_ROWS_AHEAD)):
            continue
        state, at, events = before
        stream.set_state(state)
        false = take(max(min(span.stop for span in _spans(false, whole.index)) - at, 1))
        while not false:
            false = take(1)
        for event in false:
            judged.add(event["id"])
            model.dismiss(whole.iloc[:at], event["start"], event["end"])
    return flags[first:], list(events.values())


def _counts(flags: np.ndarray, spans: list[slice], labels: np.ndarray) -> dict[str, int]:
    later = labels[len(labels) - len(flags) :]
    caught = [flags[start:stop].any() for start, stop in zip(*stretches(later), strict=True)]
    return {"false": sum(not labels[span].any() for span in spans), "caught": int(sum(caught))}


def measured(data: tsad.datasets.Dataset, replayed: bool) -> dict[str, Any]:
    model = tsad.models.AutoDetector(seed=0)
    model.fit(data.train, verbose=0)
    whole, labels, first = data.test, data.labels.to_numpy(bool), len(data.train)
    report = model.detect(whole.iloc[first:], data.train)
    spans = _spans(report.events, whole.index)
    true = np.array([labels[span].any() for span in spans], bool)
    critical = (report.events["severity"] == "critical").to_numpy()
    found = {
        "labelled": len(stretches(labels[first:])[0]),
        **_counts(report.flags.to_numpy(), spans, labels),
        "events": len(spans),
        "critical": int(critical.sum()),
        "true_critical": int(np.sum(critical & true)),
    }
    if replayed:
        flags, events = replay(model, whole, labels, first)
        after = _counts(flags, _spans(events, whole.index), labels)
        found |= {f"{name}_after": count for name, count in after.items()}
    return found


if __name__ == "__main__":
    parser = _runner.parser(__doc__)
    parser.add_argument("folder", type=Path, help="the development series")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)

    def work(group: str, series: str) -> dict[str, Any]:
        data = tsad.datasets.read_tsb_ad(arguments.folder / group / series)
        return measured(data, group in REPLAYED)

    jobs = [
        {"group": group, "series": path.name}
        for group in GROUPS
        for path in _scoreboard.labelled_files(arguments.folder / group)
    ]
    _runner.run("dismissing", jobs, work, arguments)
