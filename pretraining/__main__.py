"""Train the combiner's network. Run it again to resume."""

from __future__ import annotations

import os

# The shipped weights were trained on torch, which compiles nothing. Keras reads this on import.
os.environ.setdefault("KERAS_BACKEND", "torch")

import argparse
from pathlib import Path

import numpy as np

from keras_tsad import _workers
from keras_tsad._auto.combiner import WEIGHTS_FILE
from keras_tsad._files import atomic_path
from pretraining import examples, training


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m pretraining", description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="for the work in progress; use a new one after changing any code"
    )
    parser.add_argument("--series", type=int, default=1500)
    parser.add_argument("--epochs", type=int, default=training.Constants.epochs)
    parser.add_argument("--seed", type=int, default=0, help="of the first weights and the crops")
    parser.add_argument("--workers", type=int, help="one for each core by default")
    parser.add_argument("-o", "--output", type=Path, default=WEIGHTS_FILE)
    return parser


def _examples(seeds: range, folder: Path, workers: int | None) -> list[examples.Example]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = {seed: folder / f"{seed}.npz" for seed in seeds}
    tasks = {str(n): (examples.write, n, path) for n, path in paths.items() if not path.exists()}
    for seed, _, error in _workers.run(tasks, workers, None, verbose=True):
        if error is not None:
            raise SystemExit(f"The series of seed {seed} failed: {error}")
    return list(map(examples.Example.read, paths.values()))


def main(given: list[str] | None = None) -> None:
    arguments = _parser().parse_args(given)
    found = _examples(range(arguments.series), arguments.folder / "examples", arguments.workers)
    job = f"seed-{arguments.seed}-{arguments.series}-series-{arguments.epochs}-epochs"
    weights = training.train(found, arguments.seed, arguments.epochs, arguments.folder / job)
    with atomic_path(arguments.output) as scratch:
        np.savez(scratch, **weights)  # type: ignore[arg-type]


if __name__ == "__main__":
    main()
