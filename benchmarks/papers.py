"""The four papers' tables, with `from_paper`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import _runner
from benchmarks._shared import SMD, fit, load, random_scores
from keras_tsad import datasets, metrics, models, thresholds

THOC_VARIANTS: dict[str, dict[str, Any]] = {
    "THOC": {},
    "one sphere": {"clusters": 1, "orthogonality_weight": 0.0},
    "flat": {"hierarchical": False},
    "flat, one sphere": {"hierarchical": False, "clusters": 1, "orthogonality_weight": 0.0},
    "no orthogonality loss": {"orthogonality_weight": 0.0},
    "no TSS loss": {"tss_weight": 0.0},
    "neither loss": {"orthogonality_weight": 0.0, "tss_weight": 0.0},
    # Not in the paper: attempts to keep the cluster score from collapsing, or to do without it.
    "one epoch": {"max_epochs": 1},
    "TSS weight 100": {"tss_weight": 100.0},
    "forecast score, smoothed": {"scoring": "forecast", "smoothing": 48},
}
TCN_BETAS = {"ecg": 0.1, "space_shuttle": 0.05, "gesture": 0.05}
SPREAD_VARIANTS: dict[str, tuple[Any, dict[str, Any]]] = {
    "MD": (models.Mahalanobis, {}),
    "PCA-AD": (models.EncDecAD, {"pca_variance": 0.95}),
    "EncDec-AD": (models.EncDecAD, {}),
    "FF-AD": (models.SPREAD, {"l1": 0.0}),
    "SPREAD": (models.SPREAD, {}),
}
SPREAD_EPOCHS = 10
ALPHAS = (0.0, 0.1, 0.2, 0.5, 0.7, 0.9)


def thoc(variant: str, series: str, seed: int) -> dict[str, Any]:
    data = load(series)
    model = fit(models.THOC.from_paper(series, seed=seed, **THOC_VARIANTS[variant]), data.train)
    scores = model.score(data.test)
    return {
        "best_f1": metrics.best_f1(data.labels, scores),
        "random": metrics.best_f1(data.labels, random_scores(len(scores))),
        "score_spread": float(scores.iloc[model.context :].std()),
    }


def tcn(variant: str, series: str, seed: int) -> dict[str, Any]:
    data, name = load(series), series.split(":")[0]
    model = fit(models.TCN.from_paper(name, seed=seed, multi_scale=variant == "TCN-ms"), data.train)
    scores = model.score(data.test)
    return {
        "best_f_beta": metrics.best_f1(data.labels, scores, TCN_BETAS[name]),
        "random": metrics.best_f1(data.labels, random_scores(len(scores)), TCN_BETAS[name]),
    }


def usad(variant: str, series: str, seed: int) -> dict[str, Any]:
    data = load(series)
    template = models.USAD.from_paper(series.split(":")[0], seed=seed, phases=variant)
    model = fit(template, data.train, validation_freq=250)
    # As in the paper: one score for each down-sampled point, anomalous if its window is.
    points = slice(model.context - 1, None, model.downsample)
    labels = data.labels.rolling(model.context).max().to_numpy()[points]
    scores, chance = model.score(data.test).to_numpy()[points], random_scores(len(labels))
    adjusted = metrics.point_adjust(labels, scores)
    threshold = thresholds.f_beta_threshold(labels, adjusted)
    found = {
        "adjusted_f1": metrics.best_f1(labels, adjusted),
        "adjusted_precision": metrics.precision(labels, adjusted > threshold),
        "adjusted_recall": metrics.recall(labels, adjusted > threshold),
        "f1": metrics.best_f1(labels, scores),
        "random_adjusted_f1": metrics.best_f1(labels, metrics.point_adjust(labels, chance)),
        "random_f1": metrics.best_f1(labels, chance),
    }
    for alpha in ALPHAS if variant == "both" else ():
        model.alpha = alpha
        flags = model.score(data.test).to_numpy()[points] > threshold
        found[f"true_{alpha}"] = int(np.sum(flags & (labels == 1)))
        found[f"false_{alpha}"] = int(np.sum(flags & (labels == 0)))
    return found


def spread(variant: str, series: str, seed: int) -> dict[str, Any]:
    data, (kind, options) = load(series), SPREAD_VARIANTS[variant]
    template = kind.from_paper("turbomachinery", seed=seed, max_epochs=SPREAD_EPOCHS, **options)
    model = fit(template, data.train)
    found = {"auc_roc": metrics.auc_roc(data.labels, model.score(data.test, history=data.train))}
    return {**found, "sparsity": model.sparsity_factor()} if kind is models.SPREAD else found


def jobs(seeds: int) -> Iterator[_runner.Job]:
    shuttles = [f"space_shuttle:{name}" for name in datasets.entities("space_shuttle")]
    # The USAD paper's row counts leave out P-2.
    nasa = [
        f"{k}:{name}" for k in ("smap", "msl") for name in datasets.entities(k) if name != "P-2"
    ]
    plan = [
        ("thoc", ["THOC"], ["gesture", "power_demand"]),
        ("tcn", ["TCN", "TCN-ms"], ["ecg", "gesture", *shuttles]),
        ("usad", ["both"], [*nasa, *SMD]),
        ("spread", list(SPREAD_VARIANTS), SMD),
        ("thoc", list(THOC_VARIANTS)[1:], ["gesture"]),
        ("usad", ["autoencoder", "adversarial"], nasa[::5]),
    ]
    for seed in range(seeds):
        for paper, variants, names in plan:
            for variant in variants:
                for series in names:
                    yield {"paper": paper, "variant": variant, "series": series, "seed": seed}


def work(paper: str, **job: Any) -> dict[str, Any]:
    return {"thoc": thoc, "tcn": tcn, "usad": usad, "spread": spread}[paper](**job)


if __name__ == "__main__":
    parser = _runner.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    _runner.run("papers", jobs(arguments.seeds), work, arguments)
