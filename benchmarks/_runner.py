"""Running jobs resumably, and keeping one JSON line for each."""

from __future__ import annotations

import argparse
import json
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import keras
import pandas as pd

RESULTS = Path(__file__).parent / "results"
Job = dict[str, Any]


def records(table: str) -> list[dict[str, Any]]:
    path = RESULTS / f"{table}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    # A killed run may have left half a line.
    return [json.loads(line) for line in lines if line.endswith("}")]


def load(table: str) -> pd.DataFrame:
    return pd.DataFrame(records(table))


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--only", nargs="+", help="run the jobs that have one of these values")
    result.add_argument("--shard", default="1/1", help="run every n-th job, as in 1/2 and 2/2")
    return result


def development_parser(description: str | None) -> argparse.ArgumentParser:
    result = parser(description)
    result.add_argument("folder", type=Path, help="the development series")
    result.add_argument("--windows", required=True, help="as for `keras-tsad benchmark`")
    return result


def run(
    table: str,
    jobs: Iterable[Job],
    work: Callable[..., dict[str, Any]],
    arguments: argparse.Namespace,
) -> None:
    """Call `work(**job)` for each job that has no line yet. Delete a line to run it again."""
    RESULTS.mkdir(exist_ok=True)
    shard, shards = map(int, arguments.shard.split("/"))
    for job in list(jobs)[shard - 1 :: shards]:
        if arguments.only and not set(arguments.only) & set(map(str, job.values())):
            continue
        if any(job.items() <= record.items() for record in records(table)):
            continue
        start = time.perf_counter()
        found = work(**job)
        found = {k: float(f"{v:.5g}") if isinstance(v, float) else v for k, v in found.items()}
        line = json.dumps({**job, "backend": job.get("backend", keras.backend.backend()), **found})
        with open(RESULTS / f"{table}.jsonl", "a") as file:
            file.write(line + "\n")
        print(f"{time.perf_counter() - start:5.1f} s {line}", file=sys.stderr, flush=True)
