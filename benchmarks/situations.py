"""`AutoDetector()` in the tests' everyday situations, on five seeds."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

import keras_tsad as tsad
from benchmarks import _runner
from tests import scenarios
from tests.steering_scenarios import SCENARIOS


def work(series: str, seed: int) -> dict[str, Any]:
    case = SCENARIOS[series](np.random.default_rng(seed))
    if case.train is None:
        flags = tsad.scan(case.test, seed=seed, verbose=0).flags
    else:
        model = tsad.models.AutoDetector(seed=seed, **case.options)
        model.fit(case.train, verbose=0)
        flags = case.flags_of(model)
    passed, why = scenarios.judge(case, flags)
    return {"passed": bool(passed), "why": why}


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    jobs = [{"series": n, "seed": seed} for seed in range(5) for n in SCENARIOS]
    _runner.run("situations", jobs, work, _runner.parser(__doc__).parse_args())
