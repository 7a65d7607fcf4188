"""THOC on the paper's own test rows, with its ablations."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks._shared import fit, load, random_scores
from keras_tsad import metrics, models
from keras_tsad._scoring.inference import inner_output
from keras_tsad.layers._mode import INSPECTING

VARIANTS: dict[str, dict[str, Any]] = {
    "THOC": {},
    "one sphere": {"clusters": 1, "orthogonality_weight": 0.0},
    "flat": {"hierarchical": False},
    "flat, one sphere": {"hierarchical": False, "clusters": 1, "orthogonality_weight": 0.0},
    "no orthogonality loss": {"orthogonality_weight": 0.0},
    "no TSS loss": {"tss_weight": 0.0},
    "neither loss": {"orthogonality_weight": 0.0, "tss_weight": 0.0},
}
# The paper does not say which rows it tests on; these follow from its counts and recalls.
TEST_ROWS = {"gesture": 2500, "power_demand": 10_000}


def plan() -> list[tuple[str, list[str]]]:
    return [("THOC", list(TEST_ROWS)), *((name, ["gesture"]) for name in list(VARIANTS)[1:])]


def work(variant: str, series: str, seed: int) -> dict[str, Any]:
    data = load(series)
    model = fit(models.THOC.from_paper(series, seed=seed, **VARIANTS[variant]), data.train)
    test, whole = data.test[: TEST_ROWS[series]], slice(model.context - 1, TEST_ROWS[series])
    labels, scores = data.labels.to_numpy()[whole], model.score(test)
    distances, relevance = (
        inner_output(model.fitted(), test, name, INSPECTING)[2]
        for name in ("distances", "relevance")
    )
    averaged = scores[whole].rolling(model.window, min_periods=1).mean()
    return {
        "best_f1": metrics.best_f1(labels, scores[whole]),
        "averaged": metrics.best_f1(labels, averaged),
        "paper_score": metrics.best_f1(labels, np.sum(distances * relevance, axis=1)[whole]),
        "random": metrics.best_f1(labels, random_scores(len(labels), seed)),
    }
