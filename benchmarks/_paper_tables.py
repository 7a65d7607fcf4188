"""The tables of docs/papers.md."""

from __future__ import annotations

import pandas as pd

from benchmarks import _runner
from benchmarks._markdown import table
from benchmarks.papers import spread as spread_runs
from benchmarks.papers import thoc as thoc_runs
from benchmarks.papers import usad as usad_runs
from keras_tsad import metrics

THOC_PUBLISHED = [0.6331, 0.5686, 0.5166, 0.4466, 0.4867, 0.4517, 0.3360]
THOC_POWER_PUBLISHED = 0.4568
USAD_PUBLISHED = {"smap": (0.8186, 0.8634), "msl": (0.9109, 0.9272), "smd": (0.9382, 0.9463)}
TCN_PUBLISHED = {"ecg": (0.901, 0.908), "space_shuttle": (0.846, 0.874), "gesture": (0.759, 0.787)}
SPREAD_PUBLISHED = {
    "MD": ("0.69 to 0.90", None),
    "PCA-AD": ("0.69 to 0.90", None),
    "EncDec-AD": ("0.88 to 0.97", None),
    "FF-AD": ("0.88 to 0.97", "0.04 to 0.07"),
    "SPREAD": ("0.95 to 0.98", "0.31 to 0.58"),
}


def _runs(paper: str) -> pd.DataFrame:
    found = _runner.load("papers")
    found = found[found["paper"] == paper].dropna(axis=1, how="all")
    return found.assign(source=found["series"].str.split(":").str[0])


def _over_seeds(runs: pd.DataFrame, column: str) -> str:
    """The mean, and if there are several seeds, the range of theirs."""
    means = runs.groupby("seed")[column].mean()
    spread = f" ({means.min():.2f} to {means.max():.2f})" if len(means) > 1 else ""
    return f"{means.mean():.3f}{spread}"


def thoc() -> str:
    runs = _runs("thoc").groupby(["series", "variant"])
    cases = {
        **{("gesture", v): f1 for v, f1 in zip(thoc_runs.VARIANTS, THOC_PUBLISHED, strict=True)},
        ("power_demand", "THOC"): THOC_POWER_PUBLISHED,
    }
    rows = []
    for case, published in cases.items():
        own = runs.get_group(case)
        others = own[["averaged", "paper_score", "random"]].mean()
        rows.append([*case, published, _over_seeds(own, "best_f1"), *others, len(own)])
    ours = ['`"cluster"`', "its 80-row mean", '`"paper"`', "random", "seeds"]
    return table(["series", "variant", "published", *ours], rows)


def usad() -> str:
    runs, rows = _runs("usad").query("variant == 'both'").groupby("source"), []
    for source, (f1, star) in USAD_PUBLISHED.items():
        own = runs.get_group(source)
        mean = own.mean(numeric_only=True)
        ours = metrics.f1_star([mean["adjusted_precision"]], [mean["adjusted_recall"]])
        baselines = mean[["distance_adjusted_f1", "random_adjusted_f1"]]
        rows.append(
            [source.upper(), "point-adjusted", f1, _over_seeds(own, "adjusted_f1"), *baselines]
        )
        rows.append(["", "point-adjusted F1*", star, ours, None, None])
        rows.append(
            ["", "unadjusted", None, _over_seeds(own, "f1"), *mean[["distance_f1", "random_f1"]]]
        )
    return table(["data", "best F1", "published", "USAD", "distance to the mean", "random"], rows)


def phases() -> str:
    found = _runs("usad")
    found = found[found.groupby("series")["variant"].transform("nunique") > 1]
    rows = []
    for name in usad_runs.VARIANTS:
        own = found[found["variant"] == name]
        figures = [_over_seeds(own, column) for column in ("adjusted_f1", "f1")]
        rows.append([name, *figures, f"{own['error_ratio'].median():.1f}"])
    rows.append(["random scores", *found[["random_adjusted_f1", "random_f1"]].mean(), None])
    names = ["point-adjusted best F1", "unadjusted best F1", "second error ÷ first"]
    return table(["phases", *names], rows)


def alpha() -> str:
    found, alphas = _runs("usad").query("variant == 'both'"), usad_runs.ALPHAS
    rows = [
        [f"unadjusted best F1, {source.upper()}", *(own[f"f1_{a}"].mean() for a in alphas)]
        for source, own in found.groupby("source")
    ]
    per_seed = found.groupby("seed").sum(numeric_only=True).mean()
    rows += [
        [f"{kind} positives", *(f"{per_seed[f'{kind}_{a}']:,.0f}" for a in alphas)]
        for kind in ("true", "false")
    ]
    return table(["`alpha`", *map(str, alphas)], rows)


def tcn() -> str:
    found, rows = _runs("tcn"), []

    def add(label: str, own: pd.DataFrame, variant: str, published: float | None) -> None:
        own = own[own["variant"] == variant]
        others = own[["random", "best_f_beta", "best_random"]].mean()
        rows.append([label, variant, published, _over_seeds(own, "f_beta"), *others])

    for source, published in TCN_PUBLISHED.items():
        for variant, theirs in zip(("TCN", "TCN-ms"), published, strict=True):
            add(source, found[found["source"] == source], variant, theirs)
    for series, own in found.query("source == 'space_shuttle'").groupby("series"):
        add(f"of which {str(series).split(':')[1]}", own, "TCN-ms", None)
    names = ["published", "F-beta", "random", "best-of-sweep", "random"]
    return table(["series", "variant", *names], rows)


def spread() -> str:
    runs, rows = _runs("spread").groupby("variant"), []
    for name in spread_runs.VARIANTS:
        own, theirs = runs.get_group(name), SPREAD_PUBLISHED.get(name, (None, None))
        sparsity = _over_seeds(own, "sparsity") if own["sparsity"].notna().all() else None
        rows.append([name, _over_seeds(own, "auc_roc"), theirs[0], sparsity, theirs[1]])
    on_theirs = "on the paper's data"
    return table(["variant", "AUROC", on_theirs, "sparsity factor", on_theirs], rows)
