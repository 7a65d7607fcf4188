"""What the combiner's network, and each paper's, adds inside `AutoDetector`."""

from __future__ import annotations

import time
import warnings
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import _runner
from benchmarks._shared import SMD, fit, load, random_scores
from keras_tsad import _scoreboard, datasets, metrics, models
from keras_tsad._auto import choosing

GROUPS = ("cloud", "heart", "rivers", "servers", "services", "shapes", "web")
SUM_ALONE = "sum"
NETWORKS = (SUM_ALONE, "False", "True", "TCN", "THOC", "USAD", "SPREAD")
SMD_WINDOW = 100


def fitted(network: str, rows: Any) -> models.Detector:
    if network == SUM_ALONE:
        # Not from the pool, whose models keep the constants that they were built with.
        model = models.AutoDetector(network=False, seed=0)
        with patch.object(choosing, "_FEWEST_GAIN_ROWS", np.inf):
            model.fit(rows, verbose=0)
        return model
    given = network == "True" if network in ("False", "True") else getattr(models, network)()
    return fit(models.AutoDetector(network=given, seed=0), rows)


def vus_pr(labels: np.ndarray, scores: np.ndarray, window: int) -> float:
    return metrics.vus_pr(labels, scores, window) if labels.any() else np.nan


if __name__ == "__main__":
    arguments = _runner.development_parser(__doc__).parse_args()
    windows = _scoreboard.read_windows(arguments.windows)
    warnings.simplefilter("ignore", UserWarning)

    def work(group: str, series: str, network: str) -> dict[str, Any]:
        if group == "SMD":
            data, rest = load(series), slice(None)
        else:
            data = datasets.read_tsb_ad(arguments.folder / group / series)
            rest = slice(len(data.train), None)
        labels, window = data.labels.to_numpy(bool)[rest], windows.get(series, SMD_WINDOW)
        if network == "random":
            return {"vus_pr": vus_pr(labels, random_scores(len(labels)), window)}
        start = time.process_time()
        report = fitted(network, data.train).detect(data.test[rest], history=data.train)
        seconds = time.process_time() - start
        return {"vus_pr": vus_pr(labels, report.scores.to_numpy(), window), "seconds": seconds}

    def names(group: str) -> list[str]:
        return [path.name for path in _scoreboard.labelled_files(arguments.folder / group)]

    groups = {**{group: names(group) for group in GROUPS}, "SMD": SMD}
    jobs = [
        {"group": group, "series": series, "network": network}
        for network in (*NETWORKS, "random")
        for group, own in groups.items()
        for series in own
    ]
    _runner.run("networks", jobs, work, arguments)
