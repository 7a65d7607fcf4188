"""The scoreboard with one tuned constant changed at a time. With none, it lists them all."""

from __future__ import annotations

import argparse
import ast
from pathlib import Path

import pandas as pd

from keras_tsad import _constants
from keras_tsad._files import cache_folder
from keras_tsad._scanning import scan  # noqa: F401
from keras_tsad._scoreboard import board
from keras_tsad._scoreboard.trials import Trial

COLUMNS = ["vus_pr", "event_f1", "events_caught", "false_alarms"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="as for `keras-tsad benchmark`")
    parser.add_argument("changes", nargs="*", help="such as calendar.needed_gain=1")
    parser.add_argument("--detector", default="AutoDetector(network=False)")
    parser.add_argument("--windows", help="as for `keras-tsad benchmark`")
    parser.add_argument("--cache", type=Path, default=cache_folder() / "scoreboard")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_intermixed_args()
    if arguments.folder is None:
        print(pd.Series(_constants.current(), dtype=object).to_string())
        raise SystemExit
    arguments.cache.mkdir(parents=True, exist_ok=True)
    windows, means = board.read_windows(arguments.windows), {}
    for change in ["", *arguments.changes]:
        name, _, value = change.partition("=")
        constants = ((name, ast.literal_eval(value)),) if change else ()
        trials = [
            Trial(path, arguments.detector, 0, "rest", arguments.cache, constants=constants)
            for path in board.labelled_files(arguments.folder)
        ]
        if failures := board.run(trials, arguments.workers, verbose=True):
            raise SystemExit(next(iter(failures.values())))
        lines = []
        for trial in trials:
            found, window = trial.result(), windows.get(trial.path.name, 100)
            grades = board.grade(found["labels"], found["scores"], found["flags"], window)
            lines.append({"group": trial.path.parent.name, **grades})
        means[change or "as it is"] = pd.DataFrame(lines).groupby("group")[COLUMNS].mean().mean()
    print(pd.DataFrame(means).T.to_string(float_format="{:.3f}".format))
