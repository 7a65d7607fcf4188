"""The other detectors with their defaults on 43 series of TSB-AD-M."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import _runner
from benchmarks._shared import fit, load, random_scores
from keras_tsad import metrics, models

# The splits, the buffers and the published VUS-PR of 23 methods (Liu and Paparrizos 2024).
PUBLISHED = pd.read_csv(Path(__file__).with_name("tsb_ad_published.csv"))
PUBLISHED.index = PUBLISHED["dataset"] + ":" + PUBLISHED["entity"]
DETECTORS = [
    *("Random", "Mahalanobis", "TCN", "USAD", "SPREAD", "THOC", "NearestWindow", "Ensemble"),
]


def work(detector: str, series: str, seed: int) -> dict[str, Any]:
    data, (rows, window) = load(series), PUBLISHED.loc[series, ["train_rows", "vus_window"]]

    def grade(scores: Any) -> float:
        return metrics.vus_pr(data.labels, scores, window)

    if detector == "Random":
        return {"vus_pr": grade(random_scores(len(data.test), seed))}
    model = fit(getattr(models, detector)(seed=seed), data.test[:rows])
    return {"vus_pr": grade(model.score(data.test))}


if __name__ == "__main__":
    parser = _runner.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    jobs = [
        {"detector": detector, "series": series, "seed": seed}
        for seed in range(arguments.seeds)
        for detector in DETECTORS
        for series in PUBLISHED.index
    ]
    _runner.run("tsb_ad", jobs, work, arguments)
