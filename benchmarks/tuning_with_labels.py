"""What a search with labels gains on later rows, and an `Ensemble` of its best trials."""

from __future__ import annotations

import tempfile
import warnings
import zlib
from pathlib import Path
from typing import Any

import keras_tuner
import numpy as np

from benchmarks import _runner
from benchmarks._shared import random_scores
from keras_tsad import _scoreboard, datasets, metrics, models, tuning

TRIALS, MEMBERS = 10, 3
# The first series of each group, by name, that have a fault in both halves of their test rows.
COUNTS = {"cloud": 4, "heart": 2, "rivers": 2, "servers": 4, "services": 3, "web": 5}


def split(path: Path) -> tuple[datasets.Dataset, slice, slice]:
    """The whole series, the rows whose labels the search sees, and the rows that are graded."""
    data = datasets.read_tsb_ad(path)
    middle = (len(data.train) + len(data.test)) // 2
    return data, slice(len(data.train), middle), slice(middle, None)


def has_faults_in_both(path: Path) -> bool:
    data, *halves = split(path)
    return all(data.labels.iloc[half].any() for half in halves)


def work(group: str, series: str) -> dict[str, Any]:
    data, known, later = split(arguments.folder / group / series)
    rows, labels, earlier = data.test.iloc[later], data.labels.iloc[later], data.test[: later.start]

    def graded(scores: np.ndarray) -> float:
        return metrics.vus_pr(labels, scores, windows[series])

    with tempfile.TemporaryDirectory() as folder:
        space = tuning.HyperAutoDetector(network=False, seed=0)
        options = {"seed": zlib.crc32(series.encode()) % 10_000, "directory": folder}
        tuner = keras_tuner.RandomSearch(space, tuning.objective(), TRIALS, **options)
        validation = data.test.iloc[known], data.labels.iloc[known]
        tuner.search(data.train, validation_data=validation, verbose=0)
        best = tuner.get_best_hyperparameters(MEMBERS)
    found = {"random": graded(random_scores(len(rows)))}
    for name, model in {
        "default": models.AutoDetector(network=False, seed=0),
        "best": space.build(best[0]),
        "ensemble": models.Ensemble(list(map(space.build, best))),
    }.items():
        model.fit(data.train, verbose=0)
        found[name] = graded(model.score(rows, earlier, verbose=0))
    return found


if __name__ == "__main__":
    arguments = _runner.development_parser(__doc__).parse_args()
    windows = _scoreboard.read_windows(arguments.windows)
    warnings.simplefilter("ignore", UserWarning)
    jobs = []
    for group, count in COUNTS.items():
        usable = filter(has_faults_in_both, _scoreboard.labelled_files(arguments.folder / group))
        jobs += [{"group": group, "series": path.name} for path in list(usable)[:count]]
    _runner.run("tuning_with_labels", jobs, work, arguments)
