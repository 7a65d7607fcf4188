"""What a search maximises: how well a trial finds real or synthetic anomalies."""

from __future__ import annotations

import itertools
from typing import Any

import keras
import keras_tuner
import numpy as np
from scipy.ndimage import maximum_filter1d

from keras_tsad import _arguments
from keras_tsad._runtime.inference import labels_by_run
from keras_tsad._series.rows import Rows
from keras_tsad._series.runs import as_runs, is_list_of_runs
from keras_tsad.metrics._inputs import labels_and_scores, stretches
from keras_tsad.metrics._summary import NAMES, named_metric
from keras_tsad.models import Detector
from keras_tsad.tuning._injection import ANOMALY_KINDS, inject_anomalies

_PREFIX = "val_"
_BUFFER_ROWS = 100
_SYNTHETIC_ANOMALIES = 24
# Real incidents are long and loosely labelled. Brief, exact ones would reward twitchy detectors.
_ROWS_PER_ANOMALY = 700
_LONGEST_ANOMALY = 250
_LABEL_MARGIN = 50
_MOST_COPIES = 24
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


class Exam:
    """Labelled rows, the same for every trial, each run with the history it may draw on."""

    def __init__(self, runs: list[Any], histories: list[Any], labels: np.ndarray) -> None:
        labels_and_scores(labels, labels)
        self._runs, self._histories, self._labels = runs, histories, labels

    @classmethod
    def labelled(cls, series: Any, labels: Any) -> Exam:
        truth = np.concatenate(labels_by_run(as_runs(series, "validation_data"), labels))
        runs = list(series) if is_list_of_runs(series) else [series]
        return cls(runs, [None] * len(runs), truth)

    @classmethod
    def synthetic(cls, rows: Rows, seed: int) -> Exam:
        """Copies of the held-out rows, each with other anomalies in it."""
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
        runs: list[Any] = []
        histories, labels, placed = [], [], 0
        while placed < _SYNTHETIC_ANOMALIES and len(runs) < _MOST_COPIES:
            start, stop = spans[len(runs) % len(spans)]
            start = max(start, stop - _SYNTHETIC_ANOMALIES * _ROWS_PER_ANOMALY)
            count = max(round((stop - start) / _ROWS_PER_ANOMALY), 1)
            kinds = np.roll(ANOMALY_KINDS, -placed).tolist()
            run, truth = inject_anomalies(
                rows.table(start, stop), count, kinds, seed + len(runs), longest=_LONGEST_ANOMALY
            )
            margin = min(_LABEL_MARGIN, len(run) // count // 6)
            runs.append(run)
            labels.append(maximum_filter1d(truth, 2 * margin + 1))
            histories.append(rows.table(start - rows.age[start], start))
            placed += count
        return cls(runs, histories, np.concatenate(labels))

    def grade(self, model: Detector, metrics: list[str]) -> dict[str, float]:
        histories = [past if past is None else past[-model.context :] for past in self._histories]
        reports = [model.detect(*pair) for pair in zip(self._runs, histories, strict=True)]
        scores = np.concatenate([report.scores for report in reports])
        flags = np.concatenate([report.flags for report in reports])
        return {
            name: named_metric(name, self._labels, scores, flags, _BUFFER_ROWS) for name in metrics
        }


class LogGrade(keras.callbacks.Callback):
    """Adds the objective to each epoch's logs, before the tuner's checkpoint reads them."""

    def __init__(self, exam: Exam, metrics: list[str]) -> None:
        super().__init__()
        self._exam, self._metrics = exam, metrics

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        grades = self._exam.grade(self.model, self._metrics)
        logs.update({_PREFIX + name: grade for name, grade in grades.items()})
