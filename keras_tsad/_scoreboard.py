"""Detectors against a folder of labelled series: what `keras-tsad benchmark` runs."""

from __future__ import annotations

import ast
import dataclasses
import hashlib
import math
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd

from keras_tsad import _workers, datasets, metrics, models
from keras_tsad._files import atomic_path
from keras_tsad._messages import progress_bar, silenced
from keras_tsad._pool import Pool
from keras_tsad._version import __version__
from keras_tsad.layers._base import classes_in
from keras_tsad.metrics._pointwise import stretches

_POOL = Pool()
_HINDSIGHT = "hindsight_"
# It is part of each entry's name, so that entries of another form are not read.
_CACHE_FORMAT = 5

RANDOM = "random"
_RANDOM_RATE = 1e-3
_DEFAULT_WINDOW = 100
_MEASURES = [
    *("vus_pr", "auc_pr", "top_hit", "event_f1", "events_caught"),
    *("false_alarms", "fault_rows", "normal_rows"),
]
_TOP_HIT_MARGIN = 100


def _value(node: ast.expr, **defaults: Any) -> Any:
    """A literal, a detector, or a list of them."""
    if isinstance(node, ast.List):
        return list(map(_value, node.elts))
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    if node.args:
        raise ValueError("name each argument")
    module, _, name = ast.unparse(node.func).rpartition(".")
    known = {name.lower(): name for name in models.__all__}
    kind = getattr(import_module(module) if module else models, known.get(name.lower(), name))
    found = kind(**{**defaults, **{str(entry.arg): _value(entry.value) for entry in node.keywords}})
    if not isinstance(found, models.Detector):
        raise ValueError("it is not a detector")
    return found


def maker_of(detector: str) -> Callable[..., models.Detector]:
    """From "TCN", "AutoDetector(network=THOC())" or "my_module.Mine", a function of the seed."""
    try:
        call = ast.parse(detector if "(" in detector else f"{detector}()", mode="eval").body
        if not isinstance(_value(call), models.Detector):
            raise ValueError("it is not a detector")
    except (SyntaxError, ValueError, TypeError, AttributeError, ImportError) as error:
        raise ValueError(
            f"Cannot make the detector {detector!r}: {error}. Write it as TCN, "
            "'TCN(smoothing=1)' or my_module.MyDetector."
        ) from None
    return lambda seed: _value(call, seed=seed)


@lru_cache(maxsize=1024)
def _digest(path: Path, changed: int) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


@dataclass(frozen=True)
class Trial:
    """What decides a result.

    Attributes:
        protocol: Which rows are graded: the "rest" after the training rows, which are their
            history; the rest as a "separate" run; or "all" of the file.
    """

    path: Path
    detector: str
    seed: int
    protocol: str
    cache: Path
    hindsight: bool = False

    @cached_property
    def entry(self) -> Path:
        content = _digest(self.path, self.path.stat().st_mtime_ns)
        job = content, self.path.name, self.detector, self.seed, self.protocol
        key = repr((*job, __version__, _CACHE_FORMAT))
        return self.cache / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.npz"

    def data(self) -> datasets.Dataset:
        """The training rows, and the rows to grade."""
        whole = datasets.read_tsb_ad(self.path)
        graded = slice(0 if self.protocol == "all" else len(whole.train), None)
        return dataclasses.replace(
            whole, test=whole.test.iloc[graded], labels=whole.labels.iloc[graded]
        )

    def _detected(
        self, model: models.Detector, data: datasets.Dataset, hindsight: bool
    ) -> dict[str, Any]:
        report = model.detect(data.test, self._history(data), hindsight=hindsight, verbose=0)
        prefix = _HINDSIGHT if hindsight else ""
        return {prefix + name: np.asarray(getattr(report, name)) for name in ("scores", "flags")}

    def _history(self, data: datasets.Dataset) -> pd.DataFrame | None:
        return data.train if self.protocol == "rest" else None

    def run(self) -> None:
        """Fit, detect, and write the cache's entry with the model beside it."""
        data, start = self.data(), time.perf_counter()
        pattern = maker_of(self.detector)(self.seed)
        with silenced(), keras.saving.custom_object_scope(classes_in(pattern)):
            model = _POOL.fit(keras.saving.serialize_keras_object(pattern), data.train, verbose=0)
            found = self._detected(model, data, hindsight=False)
            found |= {"seconds": time.perf_counter() - start, "labels": data.labels.to_numpy(bool)}
            if self.hindsight:
                found |= self._detected(model, data, hindsight=True)
            for number, member in enumerate(getattr(model, "members", [])):
                found[f"member_{number}"] = member.score(data.test, self._history(data))
        model.save(self.entry.with_suffix(".keras"))
        with atomic_path(self.entry) as scratch:
            np.savez_compressed(scratch, **found)

    def result(self) -> dict[str, np.ndarray]:
        with np.load(self.entry, allow_pickle=False) as saved:
            return dict(saved)

    def ways(
        self, result: dict[str, np.ndarray], rules: Mapping[str, Any]
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The scores and flags to grade, by name. `rules` replace those of the detector."""
        ways, prefixes = {}, {self.detector: ""}
        if self.hindsight:
            prefixes[f"{self.detector}, hindsight"] = _HINDSIGHT
        for name, prefix in prefixes.items():
            found = self._under(rules, hindsight=bool(prefix)) if rules else result
            ways[name] = found[f"{prefix}scores"], found[f"{prefix}flags"]
        return ways

    def _under(self, rules: Mapping[str, Any], hindsight: bool) -> dict[str, np.ndarray]:
        classes = classes_in(maker_of(self.detector)(self.seed))
        model = keras.saving.load_model(self.entry.with_suffix(".keras"), classes, compile=False)
        model.alarm_rules = dataclasses.replace(model.alarm_rules, **rules)
        with silenced():
            return self._detected(model, self.data(), hindsight)

    def is_cached(self) -> bool:
        return self.entry.exists() and (
            not self.hindsight or f"{_HINDSIGHT}scores" in self.result()
        )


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
