"""Whether a search without labels finds a TCN that is better on the real test labels."""

from __future__ import annotations

import tempfile
import warnings
import zlib
from typing import Any

import keras_tuner

from benchmarks import _runner
from keras_tsad import _scoreboard, datasets, metrics, tuning

TRIALS, EPOCHS = 8, 3
# Every n-th series of each group by name, from the second. None of them shaped the objective.
STEPS = {"cloud": 4, "heart": 6, "services": 8, "shapes": 4, "web": 10}


def work(group: str, series: str) -> dict[str, Any]:
    data = datasets.read_tsb_ad(arguments.folder / group / series)
    test, labels = data.test[len(data.train) :], data.labels[len(data.train) :]
    with tempfile.TemporaryDirectory() as folder:
        options = {"seed": zlib.crc32(series.encode()) % 10_000, "directory": folder}
        tuner = keras_tuner.RandomSearch(tuning.HyperTCN(), tuning.objective(), TRIALS, **options)
        tuner.search(data.train, epochs=EPOCHS, verbose=0)
        trials = [trial for trial in tuner.oracle.trials.values() if trial.status == "COMPLETED"]
        scores = [tuner.load_model(trial).score(test, data.train, verbose=0) for trial in trials]
    # The first trial is the default configuration.
    return {
        "synthetic": [round(trial.score, 4) for trial in trials],
        "test": [round(metrics.vus_pr(labels, own, windows[series]), 4) for own in scores],
    }


if __name__ == "__main__":
    parser = _runner.development_parser(__doc__)
    arguments = parser.parse_args()
    windows = _scoreboard.read_windows(arguments.windows)
    warnings.simplefilter("ignore", UserWarning)
    jobs = [
        {"group": group, "series": path.name}
        for group, step in STEPS.items()
        for path in _scoreboard.labelled_files(arguments.folder / group)[1::step]
    ]
    _runner.run("tuning", jobs, work, arguments)
