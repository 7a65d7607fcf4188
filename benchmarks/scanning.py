"""`scan` on whole labelled files, graded on the rows after their training part."""

from __future__ import annotations

import time
import warnings
from typing import Any

import keras_tsad as tsad
from benchmarks import _runner
from keras_tsad._scoreboard import board

GROUPS = ("cloud", "web", "shapes")

if __name__ == "__main__":
    parser = _runner.development_parser(__doc__)
    arguments = parser.parse_args()
    windows = board.read_windows(arguments.windows)
    warnings.simplefilter("ignore", UserWarning)

    def work(group: str, series: str) -> dict[str, Any]:
        data, start = tsad.datasets.read_tsb_ad(arguments.folder / group / series), time.time()
        report, rest = tsad.scan(data.test, verbose=0), slice(len(data.train), None)
        columns = data.labels.astype(bool), report.scores, report.flags
        found = board.grade(*(column.to_numpy()[rest] for column in columns), windows[series])
        return {**{k: float(v) for k, v in found.items()}, "seconds": time.time() - start}

    jobs = [
        {"group": group, "series": path.name}
        for group in GROUPS
        for path in board.labelled_files(arguments.folder / group)
    ]
    _runner.run("scanning", jobs, work, arguments)
