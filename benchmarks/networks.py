"""What each paper's network adds inside `AutoDetector`."""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np

from benchmarks import _runner
from benchmarks._shared import SMD, fit, load, random_scores
from keras_tsad import datasets, models
from keras_tsad._scoreboard import board

NETWORKS = ("False", "True", "TCN", "THOC", "USAD", "SPREAD")
SAMPLED = ("cloud", "heart", "rivers", "services", "shapes", "web")
# The first and the fourth series of each, in the order of their names.
SAMPLE = slice(0, 4, 3)
SMD_WINDOW = 100

if __name__ == "__main__":
    arguments = _runner.development_parser(__doc__).parse_args()
    windows = board.read_windows(arguments.windows)
    warnings.simplefilter("ignore", UserWarning)

    def work(group: str, series: str, network: str) -> dict[str, Any]:
        if group == "SMD":
            data, rest = load(series), slice(None)
        else:
            data = datasets.read_tsb_ad(arguments.folder / group / series)
            rest = slice(len(data.train), None)
        labels, window = data.labels.to_numpy(bool)[rest], windows.get(series, SMD_WINDOW)
        if network == "random":
            scores = random_scores(len(labels))
            found = board.grade(labels, scores, scores > np.quantile(scores, 0.999), window)
            return {name: float(value) for name, value in found.items()}
        given = network == "True" if network in ("False", "True") else getattr(models, network)()
        start = time.process_time()
        model = fit(models.AutoDetector(network=given, seed=0), data.train)
        report = model.detect(data.test[rest], history=data.train)
        seconds = time.process_time() - start
        found = board.grade(labels, report.scores.to_numpy(), report.flags.to_numpy(), window)
        return {**{name: float(value) for name, value in found.items()}, "seconds": seconds}

    def names(group: str) -> list[str]:
        return [path.name for path in board.labelled_files(arguments.folder / group)]

    groups = {"servers": names("servers"), "SMD": SMD, **{g: names(g)[SAMPLE] for g in SAMPLED}}
    jobs = [
        {"group": group, "series": series, "network": network}
        for group, own in groups.items()
        for series in own
        for network in (*NETWORKS, "random")
    ]
    _runner.run("networks", jobs, work, arguments)
