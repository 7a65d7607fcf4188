"""The TCN, with its threshold chosen on other labelled rows than it is tested on."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks._shared import fit, load, random_scores
from keras_tsad import datasets, metrics, models, thresholds

BETAS = {"ecg": 0.1, "space_shuttle": 0.05, "gesture": 0.05}


def plan() -> list[tuple[str, list[str]]]:
    shuttles = [f"space_shuttle:{name}" for name in datasets.entities("space_shuttle")]
    return [(variant, ["ecg", "gesture", *shuttles]) for variant in ("TCN", "TCN-ms")]


def crossed_f_beta(labels: np.ndarray, scores: np.ndarray, beta: float) -> float:
    """Cut in the middle of the anomalous rows, each half sets the other's threshold."""
    cut = int(np.median(np.flatnonzero(labels)))
    before = np.arange(len(labels)) < cut
    flags = np.zeros(len(labels), bool)
    for half in (before, ~before):
        flags[half] = scores[half] > thresholds.f_beta_threshold(labels[~half], scores[~half], beta)
    precision, recall = metrics.precision(labels, flags), metrics.recall(labels, flags)
    return (1 + beta**2) * precision * recall / (beta**2 * precision + recall or 1)


def work(variant: str, series: str, seed: int) -> dict[str, Any]:
    data, name = load(series), series.split(":")[0]
    model = fit(models.TCN.from_paper(name, seed=seed, multi_scale=variant == "TCN-ms"), data.train)
    labels, scores = data.labels.to_numpy(), model.score(data.test).to_numpy()
    chance = random_scores(len(scores), seed)
    return {
        "f_beta": crossed_f_beta(labels, scores, BETAS[name]),
        "random": crossed_f_beta(labels, chance, BETAS[name]),
        "best_f_beta": metrics.best_f1(labels, scores, BETAS[name]),
        "best_random": metrics.best_f1(labels, chance, BETAS[name]),
    }
