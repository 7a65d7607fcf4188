"""What a search maximises: how well a trial finds real or synthetic anomalies."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import keras
import keras_tuner
import numpy as np
import pandas as pd

from keras_tsad import _arguments
from keras_tsad._auto.roles import Roles
from keras_tsad._scoring.inference import labels_by_run
from keras_tsad._series.rows import Rows
from keras_tsad._series.runs import Names, as_runs, is_list_of_runs
from keras_tsad.metrics._pointwise import labels_and_scores, stretches
from keras_tsad.metrics._summary import NAMES, evaluate
from keras_tsad.models import Detector
from keras_tsad.tuning._injection import ANOMALY_KINDS, inject_anomalies

_PREFIX = "val_"
_BUFFER_ROWS = 100
# Plain anomalies are found by every trial, and so would rank none.
_STRENGTHS = (0.35, 0.12)
_LONGEST_ANOMALIES = (12, 60, 240)
_ROWS_PER_ANOMALY = 600
# Real labels start a little early and end late. Exact ones would reward twitchy detectors.
_EARLY_SHARE = 1 / 60
_LATE_SHARE = 1 / 12
_MOST_HISTORY = 8192
# The usual standard error of the difference between two trials, over draws of the anomalies.
_NOISE = 0.018
_FEWEST_HELD_OUT_ROWS = 20
# A search with no alarm at all would have no false alarms, and no delay to measure.
METRICS = [name for name in NAMES if name not in ("false_alarm_rate", "detection_delay")]


def objective(metric: str = "vus_pr") -> keras_tuner.Objective:
    """The objective to give a tuner: a metric of `metrics.evaluate`, logged as `val_<metric>`.

    >>> objective().name
    'val_vus_pr'
    """
    return keras_tuner.Objective(_PREFIX + _arguments.choice("metric", metric, METRICS), "max")


def metrics_of(objective: keras_tuner.Objective) -> list[str]:
    """The metrics behind an objective or a list of them; VUS-PR if none is one of ours."""
    parts = getattr(objective, "objectives", [objective])
    names = [part.name.removeprefix(_PREFIX) for part in parts]
    return [name for name in names if name in METRICS] or ["vus_pr"]


def _loosened(labels: np.ndarray) -> np.ndarray:
    loose, (early, late) = labels.copy(), np.multiply(len(labels), [_EARLY_SHARE, _LATE_SHARE])
    for start, stop in zip(*stretches(labels > 0), strict=True):
        loose[max(start - int(early), 0) : stop + int(late)] = 1
    return loose


class Exam:
    """Labelled rows, the same for every trial, each run with the history it may draw on.

    Attributes:
        noise: By how much a trial must beat the default one for that to mean anything.
    """

    def __init__(
        self, runs: list[Any], histories: list[Any], labels: np.ndarray, noise: float = 0.0
    ) -> None:
        self.noise = noise
        labels_and_scores(labels, labels)
        self._runs, self._histories, self._labels = runs, histories, labels

    @classmethod
    def labelled(cls, series: Any, labels: Any) -> Exam:
        truth = np.concatenate(labels_by_run(as_runs(series, "validation_data"), labels))
        runs = list(series) if is_list_of_runs(series) else [series]
        return cls(runs, [None] * len(runs), truth)

    @classmethod
    def synthetic(cls, rows: Rows, seed: int, inputs: Names = ()) -> Exam:
        """Stretches of the held-out rows: one for each kind, length and strength of anomaly.

        The `inputs` get none, since they are never scored.
        """
        scored = np.setdiff1d(
            np.arange(rows.sensors), Roles(inputs, "both").input_columns(rows.columns, rows.sensors)
        )
        spans = []
        for start, stop in zip(*stretches(rows.held_out), strict=True):
            borders = [start, *(start + 1 + np.flatnonzero(rows.age[start + 1 : stop] == 0)), stop]
            pairs = itertools.pairwise(borders)
            spans += [(a, b) for a, b in pairs if b - a >= _FEWEST_HELD_OUT_ROWS]
        if not spans:
            raise ValueError(
                f"A search without labels needs at least {_FEWEST_HELD_OUT_ROWS} held-out rows in "
                "one run. Pass more rows, or a larger `validation_split`."
            )
        runs, histories, labels, rng = [], [], [], np.random.default_rng(seed)
        cases = itertools.product(ANOMALY_KINDS, _LONGEST_ANOMALIES, _STRENGTHS)
        for (first, last), (kind, longest, strength) in zip(itertools.cycle(spans), cases):
            length = min(last - first, _ROWS_PER_ANOMALY)
            start = rng.integers(first, last - length + 1)
            values, own_seed = rows.values[start : start + length].copy(), rng.integers(1 << 30)
            values[:, scored], truth = inject_anomalies(
                values[:, scored], 1, [kind], int(own_seed), longest=longest, strength=strength
            )
            table = rows.table(start, start + length)
            if isinstance(table, pd.DataFrame):
                values = pd.DataFrame(values, table.index, table.columns)
            runs.append(values)
            labels.append(_loosened(np.asarray(truth)))
            histories.append(rows.table(start - min(rows.age[start], _MOST_HISTORY), start))
        return cls(runs, histories, np.concatenate(labels), _NOISE)

    def grade(self, model: Detector, metrics: list[str], is_default: bool) -> dict[str, float]:
        histories = [past if past is None else past[-model.context :] for past in self._histories]
        reports = [
            model.detect(*pair, verbose=0) for pair in zip(self._runs, histories, strict=True)
        ]
        scores = np.concatenate([report.scores for report in reports])
        flags = np.concatenate([report.flags for report in reports])
        handicap = 0.0 if is_default else self.noise
        found = evaluate(self._labels, scores, flags, _BUFFER_ROWS)
        return {name: found[name] - handicap for name in metrics}


def log_of(grade: Callable[[], dict[str, float]]) -> keras.callbacks.Callback:
    """Adds the objective to each epoch's logs, before the tuner's checkpoint reads them."""

    def log(epoch: int, logs: dict[str, float]) -> None:
        logs.update({_PREFIX + name: value for name, value in grade().items()})

    return keras.callbacks.LambdaCallback(on_epoch_end=log)
