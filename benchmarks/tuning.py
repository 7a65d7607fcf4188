"""Whether a search without labels finds a TCN that is better on the real test labels."""

from __future__ import annotations

import tempfile
from typing import Any

import keras_tuner

from benchmarks import _runner
from benchmarks._shared import load
from keras_tsad import metrics, tuning

TRIALS = 6
SERIES = [
    *("gesture", "ecg", "power_demand", "space_shuttle:tek16", "smap:P-1", "smap:E-13"),
    *("msl:C-1", "msl:T-13", "nab:nyc_taxi", "nab:ambient_temperature_system_failure"),
]


def work(series: str) -> dict[str, Any]:
    data = load(series)
    with tempfile.TemporaryDirectory() as folder:
        tuner = keras_tuner.RandomSearch(
            tuning.HyperTCN(),
            tuning.objective(),
            TRIALS,
            seed=1 + SERIES.index(series),
            directory=folder,
        )
        tuner.search(data.train, verbose=0)
        trials = [trial for trial in tuner.oracle.trials.values() if trial.status == "COMPLETED"]
        tested = [
            metrics.vus_pr(data.labels, tuner.load_model(trial).score(data.test))
            for trial in trials
        ]
    # The first trial is the default configuration.
    return {
        "synthetic": [round(trial.score, 4) for trial in trials],
        "test": [round(value, 4) for value in tested],
    }


if __name__ == "__main__":
    jobs = [{"series": series} for series in SERIES]
    _runner.run("tuning", jobs, work, _runner.parser(__doc__).parse_args())
