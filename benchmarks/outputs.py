"""Record what many detectors report, or compare with a record, to check a refactoring.

python -m benchmarks.outputs before.npz    # writes it, if it is absent
python -m benchmarks.outputs before.npz    # after the change: lists what differs
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import keras_tsad as tsad
from tests.steering_scenarios import SCENARIOS
from tests.support import DETECTORS, faulty, fit_small

FIELDS = ("scores", "flags", "contributions", "expected", "lower", "upper")


def reports() -> Iterator[tuple[str, tsad.report.Report]]:
    for name in DETECTORS:
        model, rows = fit_small(name), faulty()[0]
        yield name, model.detect(rows)
        yield f"{name} in hindsight", model.detect(rows, hindsight=True)
    for name, make in SCENARIOS.items():
        case = make(np.random.default_rng(0))
        if case.train is None:
            yield name, tsad.scan(case.test, verbose=0)
            continue
        model = tsad.models.AutoDetector(seed=0, **case.options)
        model.fit(case.train, verbose=0)
        yield name, model.detect(case.test.sort_index())


def outputs() -> dict[str, np.ndarray]:
    found = {}
    for name, report in reports():
        found |= {f"{name}: {field}": np.asarray(getattr(report, field), float) for field in FIELDS}
        found[f"{name}: events"] = np.array([(x.first, x.last) for x in report._found.events])
    return found


def same(now: np.ndarray, then: np.ndarray) -> bool:
    return now.shape == then.shape and np.allclose(now, then, 1e-3, 1e-4, equal_nan=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", type=Path, help="an .npz file")
    path = parser.parse_args().record
    warnings.simplefilter("ignore", UserWarning)
    if not path.exists():
        np.savez_compressed(path, **outputs())
        raise SystemExit
    now, then = outputs(), np.load(path)
    changed = [name for name in then if name not in now or not same(now[name], then[name])]
    print(*changed, f"{len(changed)} of {len(then)} outputs differ", sep="\n")
    raise SystemExit(bool(changed))
