"""The views' evidence on labelled synthetic series, as `AutoDetector` finds it."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

from keras_tsad import datasets, models
from keras_tsad._auto import choosing
from keras_tsad._files import atomic_path
from keras_tsad._messages import silenced
from keras_tsad._series.clock import clock_of
from keras_tsad._series.stamps import times_of
from keras_tsad.layers._common import to_numpy
from keras_tsad.layers._mode import Mode


class Example(NamedTuple):
    """The test rows of one series.

    Attributes:
        evidence, score: What `GainNetwork` takes.
        descriptors, weights, spans: Those of each view.
    """

    evidence: np.ndarray
    score: np.ndarray
    labels: np.ndarray
    descriptors: np.ndarray
    weights: np.ndarray
    spans: np.ndarray

    @classmethod
    def read(cls, path: Path) -> Example:
        with np.load(path, allow_pickle=False) as saved:
            return cls(**saved)


def _measured(model: models.Detector, data: datasets.Dataset) -> list[np.ndarray]:
    fitted, rows = model.fitted(), pd.concat([data.train, data.test])
    age = np.arange(len(data.train) - fitted.context + 1, len(rows))
    seen = np.maximum(age, 0)
    times = times_of(rows.index) if fitted.needs_time else None
    seconds = None if times is None else times.seconds[seen]
    clock = clock_of(np.where(age == seen, age, -1), seconds, fitted.timing)
    values, mode = fitted.centered(rows.to_numpy()[seen]), Mode(fitted.needs_time)
    return fitted.engine.run(values, ["evidence", "weighted_sum"], clock, mode)


def example_of(seed: int) -> Example:
    data, model = datasets.make_series(seed), models.AutoDetector(network=False, seed=seed)
    # No run is this long, so the detector needs no weights of an earlier training.
    with silenced(), patch.object(choosing, "_FEWEST_GAIN_ROWS", np.inf):
        model.fit(data.train, verbose=0)
    evidence, score = _measured(model, data)
    combiner = model.pipelines[0].combiner
    return Example(
        evidence=np.minimum(evidence, 1e4).astype(np.float16),
        score=score,
        labels=data.labels.to_numpy(bool),
        descriptors=to_numpy(combiner.descriptors),
        weights=combiner.view_weights,
        spans=np.array([term.span for term in combiner.weighted_sum.formula.terms]),
    )


def write(seed: int, path: Path) -> None:
    with atomic_path(path) as scratch:
        np.savez(scratch, **example_of(seed)._asdict())
