"""A network trained on five of SMD's machines and adapted to the sixth, beside the sixth's own."""

from __future__ import annotations

import warnings
from functools import lru_cache
from typing import Any

from benchmarks import _runner
from benchmarks._shared import SMD, load, random_scores
from keras_tsad import _scoreboard, metrics, models

NETWORKS = ["TCN", "USAD"]
# The last of the sixth machine's training rows; 0 for all of them.
ROWS = [100, 1000, 0]
BUFFER_ROWS = 100


@lru_cache(maxsize=1)
def trained_on_the_others(network: str, series: str) -> models.Detector:
    model = getattr(models, network)(seed=0)
    model.fit([load(other).train for other in SMD if other != series], adapt="each", verbose=0)
    return model


def work(network: str, series: str, rows: int) -> dict[str, Any]:
    adapted, alone = trained_on_the_others(network, series), getattr(models, network)(seed=0)
    data = load(series)
    labels, train = data.labels.to_numpy(bool), data.train[-rows:]
    adapted.adapt(train)
    alone.fit(train, verbose=0)

    def grades(model: models.Detector) -> dict[str, float]:
        report = model.detect(data.test, train, verbose=0)
        found = _scoreboard.grade(labels, report.scores.values, report.flags.values, BUFFER_ROWS)
        return {name: round(found[name], 4) for name in ("vus_pr", "events_caught", "normal_rows")}

    chance = metrics.vus_pr(labels, random_scores(len(labels)), BUFFER_ROWS)
    return {"adapted": grades(adapted), "alone": grades(alone), "random": chance}


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    jobs = [{"network": n, "series": s, "rows": r} for n in NETWORKS for s in SMD for r in ROWS]
    _runner.run("transfer", jobs, work, _runner.parser(__doc__).parse_args())
