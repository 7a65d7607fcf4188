"""Running the trials that are not cached yet, and grading them all."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad import _workers, metrics
from keras_tsad._scoreboard.trials import Trial
from keras_tsad._terminal import progress_bar
from keras_tsad.metrics._inputs import stretches

RANDOM = "random"
_RANDOM_RATE = 1e-3
_DEFAULT_WINDOW = 100
_MEASURES = [
    *("vus_pr", "auc_pr", "top_hit", "event_f1", "events_caught"),
    *("false_alarms", "fault_rows", "normal_rows"),
]
_TOP_HIT_MARGIN = 100


def labelled_files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder.")
    if not (files := sorted(folder.rglob("*.csv"))):
        raise ValueError(f"{folder} holds no .csv file.")
    return files


def read_windows(path: str | None) -> dict[str, int]:
    """VUS's buffer for each file's name."""
    if path is None:
        return {}
    table = pd.read_csv(path)
    if not {"file", "vus_window"} <= set(table):
        raise ValueError(f"{path} must have the columns `file` and `vus_window`.")
    return dict(zip(table["file"], table["vus_window"].astype(int), strict=True))


def _top_hit(labels: np.ndarray, scores: np.ndarray) -> bool:
    """The UCR archive's rule: the highest score is in an event, give or take its length or 100."""
    starts, stops = stretches(labels)
    margins, top = np.maximum(stops - starts, _TOP_HIT_MARGIN), np.argmax(scores)
    return bool(np.any((starts - margins <= top) & (top < stops + margins)))


def grade(labels: np.ndarray, scores: np.ndarray, flags: np.ndarray, window: int) -> dict[str, Any]:
    """NaN for what a series with no fault, or no normal row, cannot show."""
    found = dict.fromkeys(_MEASURES, math.nan)
    if labels.any():
        found["fault_rows"] = flags[labels].mean()
    if not labels.all():
        found["normal_rows"] = flags[~labels].mean()
        found["false_alarms"] = metrics.false_alarms(labels, flags)
    if labels.any() and not labels.all():
        found["vus_pr"] = metrics.vus_pr(labels, scores, window)
        found["auc_pr"] = metrics.auc_pr(labels, scores)
        found["top_hit"] = float(_top_hit(labels, scores))
        found["event_f1"] = metrics.event_f1(labels, flags)
        found["events_caught"] = metrics.event_recall(labels, flags)
    return found


def run(trials: Sequence[Trial], workers: int, verbose: bool) -> dict[Trial, str]:
    """Fill the cache. Returns why each of the others failed; those are tried again next time."""
    tasks = {str(n): (trial.run,) for n, trial in enumerate(trials) if not trial.is_cached()}
    outcomes: Iterator[_workers.Outcome] = _workers.run(tasks, workers, None, verbose)
    if workers == 1:
        progress = progress_bar(tasks.items(), wanted=verbose and bool(tasks), unit="series")
        outcomes = ((name, *_workers.attempt(*task)) for name, task in progress)
    return {trials[int(name)]: error for name, _, error in outcomes if error is not None}


def by_series(
    trials: Sequence[Trial],
    failures: Mapping[Trial, str],
    folder: Path,
    windows: Mapping[str, int],
    rules: Mapping[str, Any],
) -> pd.DataFrame:
    """One row for each trial and way of scoring, and one of random scores for each series."""
    rows, seen = [], set()
    for trial in trials:
        group = (Path(folder.resolve().name) / trial.path.parent.relative_to(folder)).as_posix()
        row = {"group": group, "file": trial.path.name, "seed": trial.seed}
        if trial in failures:
            rows.append({**row, "detector": trial.detector, "failure": failures[trial]})
            continue
        result, window = trial.result(), windows.get(trial.path.name, _DEFAULT_WINDOW)
        labels, ways = result["labels"], trial.ways(result, rules)
        if (trial.path, trial.seed) not in seen:
            seen.add((trial.path, trial.seed))
            rng = np.random.default_rng([trial.seed, zlib.crc32(trial.path.name.encode())])
            chance = rng.random(len(labels))
            ways[RANDOM] = chance, chance > 1 - _RANDOM_RATE
        for name, (scores, flags) in ways.items():
            seconds = float(result["seconds"]) if name == trial.detector else math.nan
            found = grade(labels, scores, flags, window)
            rows.append({**row, "detector": name, **found, "seconds": seconds})
    columns = ["group", "file", "detector", "seed", *_MEASURES, "seconds", "failure"]
    return pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(columns[4:-1], float))


def by_group(series: pd.DataFrame) -> pd.DataFrame:
    """Means over each group's series and seeds, then the mean of the groups."""
    grouped = series.groupby(["group", "detector"], sort=False)
    table = grouped[[*_MEASURES, "seconds"]].mean()
    table.insert(0, "series", grouped["file"].nunique())
    table["failed"] = grouped["failure"].count()
    if series["group"].nunique() > 1:
        overall = table.groupby("detector", sort=False)
        means = overall.mean().assign(**overall[["series", "failed"]].sum())
        table = pd.concat([table, pd.concat({"mean of groups": means}, names=["group"])])
    return table
