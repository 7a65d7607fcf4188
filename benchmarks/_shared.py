"""The series and the helpers that several benchmarks use."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import keras
import numpy as np

from keras_tsad import datasets, models
from keras_tsad._pool import Pool

SMD = [f"smd:machine-{number}" for number in ("1-7", "2-1", "2-2", "2-7", "2-8", "3-4")]
# Those of a generated series: as many as a machine of SMD has.
SENSORS = 38
_POOL = Pool()


@lru_cache(maxsize=2)
def load(series: str) -> datasets.Dataset:
    """A data set by a name such as "gesture" or "smap:P-1"."""
    kind, *entity = series.split(":")
    return getattr(datasets, f"load_{kind}")(*entity)


def fit(template: models.Detector, rows: Any, **options: Any) -> models.Detector:
    """A fitted copy of `template`, valid until the next call: traced graphs are reused."""
    recipe = keras.saving.serialize_keras_object(template)
    for config in (recipe, *recipe["config"].get("members", [])):
        config["config"]["name"] = "benchmarked"
    return _POOL.fit(recipe, rows, verbose=0, **options)


def random_scores(rows: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).random(rows)


def generated(rows: int) -> np.ndarray:
    rng, steps = np.random.default_rng(0), np.arange(rows)[:, None]
    drives = np.sin(steps / rng.uniform(10, 60, 6))
    return drives @ rng.normal(size=(6, SENSORS)) + rng.normal(0, 0.1, (rows, SENSORS))
