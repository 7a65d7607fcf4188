"""The scoreboard with one tuned constant changed at a time. With none, it lists them all."""

from __future__ import annotations

import argparse
import ast
import re
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import pandas as pd

import keras_tsad
from keras_tsad import _scoreboard
from keras_tsad._files import cache_folder
from keras_tsad._pool import Pool

COLUMNS = ["vus_pr", "event_f1", "events_caught", "false_alarms"]


def constants() -> dict[str, str]:
    """The package's named numbers, as "<module>.<name>", with their values."""
    root, found = Path(keras_tsad.__file__).parent, {}
    for path in sorted(root.rglob("*.py")):
        module = ".".join(path.relative_to(root).with_suffix("").parts)
        for name, value in re.findall(r"^([A-Z_]+) = (-?\d.*)", path.read_text(), re.MULTILINE):
            found[f"{module}.{name}"] = value
    return found


@dataclass(frozen=True)
class ChangedTrial(_scoreboard.Trial):
    """`change` is "<module>.<name>=<value>"."""

    change: str = ""

    def run(self) -> None:
        name, _, value = self.change.partition("=")
        # A new pool, since a kept model has the constants that it was built with.
        with (
            patch(f"keras_tsad.{name}", ast.literal_eval(value)),
            patch.object(_scoreboard, "_POOL", Pool()),
        ):
            super().run()


def trial_of(path: Path, detector: str, cache: Path, change: str) -> _scoreboard.Trial:
    (cache / change).mkdir(parents=True, exist_ok=True)
    job = path, detector, 0, "rest", cache / change
    return ChangedTrial(*job, change=change) if change else _scoreboard.Trial(*job)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="as for `keras-tsad benchmark`")
    parser.add_argument("changes", nargs="*", help="such as _auto.calendar._NEEDED_GAIN=1")
    parser.add_argument("--detector", default="AutoDetector(network=False)")
    parser.add_argument("--windows", help="as for `keras-tsad benchmark`")
    parser.add_argument("--cache", type=Path, default=cache_folder() / "scoreboard")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_intermixed_args()
    if arguments.folder is None:
        print(pd.Series(constants(), dtype=object).to_string())
        raise SystemExit
    windows, means = _scoreboard.read_windows(arguments.windows), {}
    for change in ["", *arguments.changes]:
        jobs = [
            trial_of(path, arguments.detector, arguments.cache, change)
            for path in _scoreboard.labelled_files(arguments.folder)
        ]
        if failures := _scoreboard.run(jobs, arguments.workers, verbose=True):
            raise SystemExit(next(iter(failures.values())))
        lines = []
        for trial in jobs:
            found, window = trial.result(), windows.get(trial.path.name, 100)
            grades = _scoreboard.grade(found["labels"], found["scores"], found["flags"], window)
            lines.append({"group": trial.path.parent.name, **grades})
        means[change or "as it is"] = pd.DataFrame(lines).groupby("group")[COLUMNS].mean().mean()
    print(pd.DataFrame(means).T.to_string(float_format="{:.3f}".format))
