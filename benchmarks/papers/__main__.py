"""Run the four papers' experiments."""

from __future__ import annotations

from typing import Any

from benchmarks import _runner
from benchmarks.papers import spread, tcn, thoc, usad

PAPERS: dict[str, Any] = {"usad": usad, "thoc": thoc, "tcn": tcn, "spread": spread}


def work(paper: str, **job: Any) -> dict[str, Any]:
    return PAPERS[paper].work(**job)


if __name__ == "__main__":
    parser = _runner.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    jobs = [
        {"paper": paper, "variant": variant, "series": series, "seed": seed}
        for paper, module in PAPERS.items()
        for variant, names in module.plan()
        for seed in range(arguments.seeds)
        for series in names
    ]
    _runner.run("papers", jobs, work, arguments)
