"""USAD on SMAP, MSL and SMD, beside what needs no learning at all."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks._shared import SMD, fit, load, random_scores
from keras_tsad import datasets, metrics, models, thresholds

ALPHAS = (0.0, 0.1, 0.2, 0.5, 0.7, 0.9, 1.0)
VARIANTS: dict[str, dict[str, Any]] = {
    "both": {},
    "autoencoder": {"phases": "autoencoder"},
    "adversarial": {"phases": "adversarial"},
    "both, with a margin": {"margin": models.USAD().margin},
}
_DRAWS = 5


def plan() -> list[tuple[str, list[str]]]:
    # The paper's row counts leave out P-2.
    nasa = [f"{k}:{n}" for k in ("smap", "msl") for n in datasets.entities(k) if n != "P-2"]
    return [("both", [*nasa, *SMD]), *((name, nasa[::10]) for name in list(VARIANTS)[1:])]


def _best_f1s(labels: np.ndarray, scores: np.ndarray) -> list[float]:
    """With point adjustment, and without."""
    return [metrics.best_f1(labels, s) for s in (metrics.point_adjust(labels, scores), scores)]


def _baselines(data: datasets.Dataset, labels: np.ndarray, window: int) -> dict[str, float]:
    span = np.ptp(data.train.to_numpy(), axis=0)
    gaps = np.square((data.test - data.train.mean()) / np.where(span > 0, span, 1)).sum(axis=1)
    distance = _best_f1s(labels, gaps.rolling(window).sum().to_numpy()[window - 1 :])
    draws = [_best_f1s(labels, random_scores(len(labels), draw)) for draw in range(_DRAWS)]
    names = "distance_adjusted_f1", "distance_f1", "random_adjusted_f1", "random_f1"
    return dict(zip(names, [*distance, *np.mean(draws, axis=0)], strict=True))


def work(variant: str, series: str, seed: int) -> dict[str, Any]:
    data = load(series)
    template = models.USAD.from_paper(series.split(":")[0], seed=seed, **VARIANTS[variant])
    model = fit(template, data.train, validation_freq=250)
    # As in the paper: one score for each window, which is anomalous if any of its rows is.
    whole = slice(model.context - 1, None)
    labels = data.labels.rolling(model.context).max().to_numpy()[whole]
    errors = []
    for alpha in (1, 0):
        model.alpha = alpha
        errors.append(model.score(data.test).to_numpy()[whole])
    scores = (errors[0] + errors[1]) / 2
    adjusted = metrics.point_adjust(labels, scores)
    threshold = thresholds.f_beta_threshold(labels, adjusted)
    found = {
        **dict(zip(["adjusted_f1", "f1"], _best_f1s(labels, scores), strict=True)),
        "adjusted_precision": metrics.precision(labels, adjusted > threshold),
        "adjusted_recall": metrics.recall(labels, adjusted > threshold),
        "error_ratio": float(np.median(errors[1]) / np.median(errors[0])),
        **_baselines(data, labels, model.context),
    }
    for alpha in ALPHAS if variant == "both" else ():
        mixed = alpha * errors[0] + (1 - alpha) * errors[1]
        found[f"f1_{alpha}"] = metrics.best_f1(labels, mixed)
        found[f"true_{alpha}"] = int(np.sum((mixed > threshold) & (labels == 1)))
        found[f"false_{alpha}"] = int(np.sum((mixed > threshold) & (labels == 0)))
    return found
