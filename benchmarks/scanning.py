"""`scan` on whole labelled files: its accuracy, and how much a small cut changes its events."""

from __future__ import annotations

import warnings
from typing import Any

import pandas as pd

import keras_tsad as tsad
from benchmarks import _runner
from keras_tsad import _scoreboard

GROUPS = ("cloud", "rivers", "servers", "shapes", "web")
CUT_SHARE, TOP_EVENTS = 0.05, 10


def spans(report: tsad.report.Report, first_row: int = 0) -> list[tuple[int, int]]:
    """The first and last row of each event, the highest event first."""
    return [(first_row + one.first, first_row + one.last) for one in report._found.events]


def kept(rows: pd.DataFrame, whole: list[tuple[int, int]], start: int, stop: int) -> list[bool]:
    """Whether each top event within these rows overlaps one that a scan of them alone finds."""
    found = spans(tsad.scan(rows.iloc[start:stop], verbose=0), start)
    top = [(first, last) for first, last in whole if start <= first and last < stop][:TOP_EVENTS]
    return [any(a <= last and first <= b for a, b in found) for first, last in top]


def work(group: str, series: str) -> dict[str, Any]:
    data = tsad.datasets.read_tsb_ad(arguments.folder / group / series)
    report, rest = tsad.scan(data.test, verbose=0), slice(len(data.train), None)
    columns = data.labels.astype(bool), report.scores, report.flags
    found = _scoreboard.grade(*(column.to_numpy()[rest] for column in columns), windows[series])
    count, cut = len(data.test), int(CUT_SHARE * len(data.test))
    again = [
        one
        for start, stop in ((cut, count), (0, count - cut))
        for one in kept(data.test, spans(report), start, stop)
    ]
    return {**{k: float(v) for k, v in found.items()}, "top": len(again), "kept": sum(again)}


if __name__ == "__main__":
    arguments = _runner.development_parser(__doc__).parse_args()
    windows = _scoreboard.read_windows(arguments.windows)
    warnings.simplefilter("ignore", UserWarning)
    jobs = [
        {"group": group, "series": path.name}
        for group in GROUPS
        for path in _scoreboard.labelled_files(arguments.folder / group)
    ]
    _runner.run("scanning", jobs, work, arguments)
