"""Rewrite the tables between `<!-- name -->` and `<!-- end -->` in the docs, from the results."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import _runner
from benchmarks import _scoreboard_tables as boards
from benchmarks import _speed_tables as speed
from benchmarks._markdown import table
from benchmarks.papers import ALPHAS, SPREAD_VARIANTS, THOC_VARIANTS
from benchmarks.tsb_ad import PUBLISHED
from keras_tsad import metrics

ROOT = Path(__file__).parent.parent
THOC_PUBLISHED = [0.6331, 0.5686, 0.5166, 0.4466, 0.4867, 0.4517, 0.3360]
USAD_PUBLISHED = {"smap": (0.8186, 0.8634), "msl": (0.9109, 0.9272), "smd": (0.9382, 0.9463)}
TCN_PUBLISHED = {"ecg": (0.901, 0.908), "space_shuttle": (0.846, 0.874), "gesture": (0.759, 0.787)}


def _results(name: str, **wanted: Any) -> pd.DataFrame:
    found = _runner.load(name)
    found = found.assign(source=found["series"].str.split(":").str[0])
    for column, value in wanted.items():
        found = found[found[column] == value]
    return found.dropna(axis=1, how="all").infer_objects()


def _complete_seeds() -> pd.DataFrame:
    found = _results("tsb_ad")
    return found[found.groupby(["detector", "seed"])["series"].transform("size") == len(PUBLISHED)]


def _published() -> pd.Series:
    return PUBLISHED.loc[:, "IForest":].mean().sort_values(ascending=False)


def tsb_ad() -> str:
    rows = []
    for name, found in _complete_seeds().groupby("detector"):
        by_seed, by_source = (found.groupby(key)["vus_pr"].mean() for key in ("seed", "source"))
        spread = f"{by_seed.min():.3f} to {by_seed.max():.3f}" if len(by_seed) > 1 else ""
        label = "random scores" if name == "Random" else f"`{name}()`"
        parts = by_source[["smap", "msl", "smd"]]
        rows.append([label, by_seed.mean(), *parts, len(by_seed), spread])
    for name in ("KMeansAD", "CNN", "USAD"):
        parts = PUBLISHED.groupby("dataset")[name].mean()[["smap", "msl", "smd"]]
        rows.append([f"{name}, published", PUBLISHED[name].mean(), *parts, None, ""])
    header = ["detector", "VUS-PR", "SMAP", "MSL", "SMD", "seeds", "range over seeds"]
    others = ", ".join(f"{name} {value:.3f}" for name, value in _published().items())
    return f"{table(header, sorted(rows, key=lambda row: -row[1]))}\n\nAll 23 published: {others}."


def ablation() -> str:
    found = _complete_seeds().query("detector == 'Ensemble'")
    shapes = _results("alarms", check="shapes").set_index("series")
    rows = [
        [label, found[a].mean(), found.query("source == 'smd'")[a].mean(), *shapes[b]]
        for label, a, b in [
            ("both", "vus_pr", "best_f1"),
            ("the TCN alone", "only_TCN", "only_TCN"),
            ("nearest windows alone", "only_NearestWindow", "only_NearestWindow"),
        ]
    ]
    chance = _complete_seeds().query("detector == 'Random'")
    by_chance = [chance["vus_pr"].mean(), chance.query("source == 'smd'")["vus_pr"].mean()]
    rows.append(["random scores", *by_chance, *shapes["random"]])
    return table(
        ["members", "VUS-PR, 43 series", "of which SMD", *(f"best F1, {s}" for s in shapes.index)],
        rows,
    )


def _operating(detector: str, source: str) -> pd.Series:
    found = _results("alarms", check="operate", detector=detector, source=source)
    return found.sum(numeric_only=True)


def alarms() -> str:
    smd, skab = (_operating("AutoDetector", source) for source in ("smd", "skab"))
    broken, chance = _results("alarms", check="correlation"), smd["chance"] / smd["causes"]
    figures = {
        "SMD: normal rows flagged": smd["false"] / smd["normal"],
        "SMD: events caught": smd["caught"] / smd["events"],
        f"SMD: true causes found (chance {chance:.2f})": smd["found"] / smd["causes"],
        "SKAB: F1": 2 * skab["hits"] / (skab["hits"] + skab["false"] + skab["anomalous"]),
        "SKAB: normal rows flagged": skab["false"] / skab["normal"],
        f"Broken correlations with both sensors on top, share of {len(broken)}": broken[
            "caught"
        ].mean(),
    }
    return table(["measure", "figure"], [(name, float(value)) for name, value in figures.items()])


def stationary() -> str:
    rows = [
        [
            f"`{name}()`",
            *(f"{share:.3%}" for share in found["flagged"]),
            f"{found['caught'].sum():.0f} of 2",
        ]
        for name, found in _results("alarms", check="stationary").groupby("detector")
    ]
    return table(["detector", "noise", "noisy sine", "faults caught"], rows)


def _means(paper: str, keys: Iterable[str]) -> pd.DataFrame:
    return _results("papers", paper=paper).groupby(list(keys)).mean(numeric_only=True)


def thoc() -> str:
    found = _means("thoc", ["series", "variant"])
    published = dict(zip(THOC_VARIANTS, THOC_PUBLISHED, strict=False))
    cases = [
        ("power_demand", "THOC", 0.4568),
        *(("gesture", v, published.get(v)) for v in THOC_VARIANTS),
    ]
    rows = [
        [
            series,
            name,
            found.loc[(series, name), "best_f1"],
            theirs,
            found.loc[(series, name), "random"],
        ]
        for series, name, theirs in cases
    ]
    return table(["series", "variant", "best F1", "published", "random"], rows)


def usad() -> str:
    rows = []
    for source, theirs in USAD_PUBLISHED.items():
        mean = _means("usad", ["source", "variant"]).loc[source, "both"]
        star = metrics.f1_star([mean["adjusted_precision"]], [mean["adjusted_recall"]])
        adjusted = [mean["adjusted_f1"], theirs[0], mean["random_adjusted_f1"], star, theirs[1]]
        rows.append([source.upper(), *adjusted, mean["f1"], mean["random_f1"]])
    adjusted_names = ["point-adjusted best F1", "published", "random", "adjusted F1*", "published"]
    return table(["data", *adjusted_names, "unadjusted best F1", "random"], rows)


def phases() -> str:
    found = _results("papers", paper="usad")
    found = found[found.groupby("series")["variant"].transform("nunique") == 3]
    columns = ["adjusted_f1", "random_adjusted_f1", "f1", "random_f1"]
    rows = found.groupby("variant")[columns].mean().itertuples()
    return table(
        ["phases", "point-adjusted best F1", "random", "unadjusted best F1", "random"], rows
    )


def alpha() -> str:
    total = _results("papers", paper="usad", variant="both").sum(numeric_only=True)
    rows = [
        [f"{kind} positives", *(int(total[f"{kind}_{a}"]) for a in ALPHAS)]
        for kind in ("true", "false")
    ]
    return table(["`alpha`", *map(str, ALPHAS)], rows)


def tcn() -> str:
    found, rows = _means("tcn", ["source", "variant"]), []
    for source, theirs in TCN_PUBLISHED.items():
        plain, multi = (found.loc[source, name] for name in ("TCN", "TCN-ms"))
        rows.append(
            [
                source,
                plain["best_f_beta"],
                theirs[0],
                multi["best_f_beta"],
                theirs[1],
                plain["random"],
            ]
        )
    return table(["series", "TCN", "published", "TCN-ms", "published", "random"], rows)


def spread() -> str:
    found = _results("papers", paper="spread")
    published = ["0.69 to 0.90", "0.69 to 0.90", "0.88 to 0.97", "0.88 to 0.97", "0.95 to 0.98"]
    sparsities = {"FF-AD": "0.04 to 0.07", "SPREAD": "0.31 to 0.58"}
    rows = []
    for name, theirs in zip(SPREAD_VARIANTS, published, strict=True):
        own = found[found["variant"] == name]
        sparsity = (
            f"{own['sparsity'].min():.2f} to {own['sparsity'].max():.2f}"
            if name in sparsities
            else ""
        )
        rows.append([name, own["auc_roc"].mean(), theirs, sparsity, sparsities.get(name)])
    return table(
        ["variant", "AUROC", "on the paper's data", "sparsity factor", "on the paper's data"], rows
    )


def tuning() -> str:
    rows = []
    for found in _runner.records("tuning"):
        test = np.array(found["test"])
        chosen = test[np.argmax(found["synthetic"])]
        rows.append([found["series"], test[0], test[1:].mean(), chosen, test.max()])
    default, random, chosen, best = np.mean([row[1:] for row in rows], axis=0)
    rows.append(["**mean**", default, random, chosen, best])
    header = ["series", "default", "random", "label-free choice", "best in hindsight"]
    closed = (chosen - random) / (best - random)
    summary = f"The choice closes {closed:.0%} of the distance from random to best."
    return f"{table(header, rows)}\n\n{summary}"


TABLES = [
    *(boards.headline, boards.development, boards.flags, boards.views, boards.others),
    *(
        boards.seeds,
        boards.scanning,
        boards.situations,
        tsb_ad,
        ablation,
        alarms,
        stationary,
        tuning,
    ),
    *(thoc, usad, phases, alpha, tcn, spread),
    *(speed.whole_jobs, speed.ratios, speed.scaling, speed.reading),
]

if __name__ == "__main__":
    makers = {make.__name__: make for make in TABLES}
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        page.write_text(
            re.sub(
                r"<!-- (\w+) -->\n.*?<!-- end -->",
                lambda found: f"<!-- {found[1]} -->\n{makers[found[1]]()}\n<!-- end -->",
                page.read_text(),
                flags=re.DOTALL,
            )
        )
