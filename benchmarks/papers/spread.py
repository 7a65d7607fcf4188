"""SPREAD on a simulated machine of its paper's kind: many sensors, few relevant, little data."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.signal import lfilter

from benchmarks._shared import fit
from keras_tsad import metrics, models

VARIANTS: dict[str, tuple[Any, dict[str, Any]]] = {
    "MD": (models.Mahalanobis, {}),
    "PCA-AD": (models.EncDecAD, {"pca_variance": 0.95}),
    "EncDec-AD": (models.EncDecAD, {}),
    "FF-AD": (models.SPREAD, {"l1": 0.0}),
    "SPREAD": (models.SPREAD, {}),
    "SPREAD, `l1=10`": (models.SPREAD, {"l1": 10.0}),
    "Relevant-AD": (models.EncDecAD, {}),
}
# The sensors, the relevant ones and the main components are those of the paper's turbomachine.
_SENSORS, _RELEVANT, _COMPONENTS = 56, 2, 10
_TRAINING_ROWS, _TEST_ROWS, _FAULT_ROWS, _FAULT_EVERY = 1200, 4000, 40, 400


def plan() -> list[tuple[str, list[str]]]:
    return [(variant, ["machine"]) for variant in VARIANTS]


def machine(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Training rows, test rows and labels.

    Slow causes drive all sensors but the first two. Those are a swinging demand and its response,
    three rows later. In a fault the response is late by five more rows, but stays in its range.
    """
    rng, rows = np.random.default_rng(seed), _TRAINING_ROWS + _TEST_ROWS
    causes = lfilter([0.3], [1, -0.95], rng.normal(size=(rows, _COMPONENTS)), axis=0)
    values = causes @ rng.normal(size=(_COMPONENTS, _SENSORS)) / _COMPONENTS**0.5
    demand = np.sin(np.cumsum(0.25 + 0.03 * causes[:, 0]))
    time = np.arange(rows)
    faulty = (time >= _TRAINING_ROWS) & (time % _FAULT_EVERY >= _FAULT_EVERY - _FAULT_ROWS)
    values[:, 0], values[:, 1] = demand, demand[np.maximum(time - 3 - 5 * faulty, 0)]
    values += rng.normal(0, 0.1, values.shape)
    return values[:_TRAINING_ROWS], values[_TRAINING_ROWS:], faulty[_TRAINING_ROWS:]


def work(variant: str, series: str, seed: int) -> dict[str, Any]:
    (train, test, labels), (kind, options) = machine(seed), VARIANTS[variant]
    if variant == "Relevant-AD":
        train, test = train[:, :_RELEVANT], test[:, :_RELEVANT]
    model = fit(kind.from_paper("turbomachinery", seed=seed, **options), train)
    found = {
        "auc_roc": metrics.auc_roc(labels, model.score(test, history=train)),
        "epochs": model.epochs_trained,
    }
    return {**found, "sparsity": model.sparsity_factor()} if kind is models.SPREAD else found
