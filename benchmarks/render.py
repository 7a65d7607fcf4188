"""Rewrite the tables between `<!-- name -->` and `<!-- end -->` in the docs, from the results."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

from benchmarks import _paper_tables as papers
from benchmarks import _runner
from benchmarks import _scoreboard_tables as boards
from benchmarks import _speed_tables as speed
from benchmarks._markdown import table
from benchmarks.gpu import gpu
from benchmarks.networks import GROUPS, NETWORKS, SUM_ALONE
from benchmarks.tsb_ad import PUBLISHED

ROOT = Path(__file__).parent.parent
# Means over the 43 series, from the benchmark's leaderboard.
LATER_ENTRIES = {"DualRefKNN": 0.754, "StreamVAE": 0.469}


def _results(name: str, **wanted: Any) -> pd.DataFrame:
    found = _runner.load(name)
    found = found.assign(source=found["series"].str.split(":").str[0])
    for column, value in wanted.items():
        found = found[found[column] == value]
    return found.dropna(axis=1, how="all").infer_objects()


def _complete_seeds() -> pd.DataFrame:
    found = _results("tsb_ad")
    return found[found.groupby(["detector", "seed"])["series"].transform("size") == len(PUBLISHED)]


def tsb_ad() -> str:
    found, sources, rows = _complete_seeds(), ["smap", "msl", "smd"], []
    for name, own in found.groupby("detector"):
        label = "random scores" if name == "Random" else f"`{name}()`"
        rows.append([label, own["vus_pr"].mean(), *own.groupby("source")["vus_pr"].mean()[sources]])
    rows += [[f"{name}, published", mean, None, None, None] for name, mean in LATER_ENTRIES.items()]
    for name in ("KMeansAD", "CNN", "USAD"):
        parts = PUBLISHED.groupby("dataset")[name].mean()[sources]
        rows.append([f"{name}, published", PUBLISHED[name].mean(), *parts])
    return table(
        ["detector", "VUS-PR", "SMAP", "MSL", "SMD"], sorted(rows, key=lambda row: -row[1])
    )


def _operating(detector: str, source: str) -> pd.Series:
    found = _results("alarms", check="operate", detector=detector, source=source)
    return found.sum(numeric_only=True)


def alarms() -> str:
    smd, skab = (_operating("AutoDetector", source) for source in ("smd", "skab"))
    broken = _results("alarms", check="correlation")
    figures = {
        "SMD: false alarms in 10,000 rows": 1e4
        * smd["onsets"]
        / (smd["normal"] + smd["anomalous"]),
        "SMD: events caught": smd["caught"] / smd["events"],
        "SKAB: F1": 2 * skab["hits"] / (skab["hits"] + skab["false"] + skab["anomalous"]),
        "SKAB: normal rows flagged": skab["false"] / skab["normal"],
        f"Broken correlations with both sensors on top, share of {len(broken)}": broken[
            "caught"
        ].mean(),
    }
    return table(["measure", "figure"], [(name, float(value)) for name, value in figures.items()])


def causes() -> str:
    rows = []
    for name, source in (("SMD", "smd"), ("`servers`", "servers")):
        own = _operating("AutoDetector", source)
        cells = [f"{own[kind] / own['causes']:.1%}" for kind in ("found", "chance")]
        in_alarms = f"{own['found_in_alarms'] / own['alarmed']:.1%}"
        rows.append([name, int(own["causes"]), *cells, int(own["alarmed"]), in_alarms])
    header = ["labelled events", "named, over their rows", "chance", "with an alarm"]
    return table(["data", *header, "named by that alarm"], rows)


def _by_group(found: pd.DataFrame) -> list[tuple[str, pd.Series]]:
    groups = [*found.groupby("group"), ("**all**", found)]
    return [(str(name), own.sum(numeric_only=True).astype(int)) for name, own in groups]


def dismissing() -> str:
    rows = [
        [
            name,
            *(x["false"], x["false_after"], f"{1 - x['false_after'] / x['false']:.0%}"),
            x["labelled"],
            *(f"{x[kind] / x['labelled']:.1%}" for kind in ("caught", "caught_after")),
        ]
        for name, x in _by_group(_runner.load("dismissing").dropna())
    ]
    false = ["false events", "with the operator", "fewer by"]
    return table(["group", *false, "true events", "caught", "with the operator"], rows)


def severity() -> str:
    def share(part: int, whole: int) -> str:
        return f"{part / whole:.0%}" if whole else ""

    rows = []
    for name, x in _by_group(_runner.load("dismissing")):
        warnings = x["events"] - x["critical"]
        true_warnings = x["events"] - x["false"] - x["true_critical"]
        critical = [x["critical"], share(x["true_critical"], x["critical"])]
        rows.append([name, *critical, warnings, share(true_warnings, warnings)])
    return table(["group", "critical events", "true", "warnings", "true"], rows)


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


def tuning() -> str:
    rows = []
    for found in _runner.records("tuning"):
        test, chosen = np.array(found["test"]), int(np.argmax(found["synthetic"]))
        figures = test[0], test[1:].mean(), test[chosen], test.max()
        rows.append([found["group"], *figures, spearmanr(found["synthetic"], test)[0]])
    names = [
        "default",
        "other trials",
        "label-free choice",
        "best in hindsight",
        "rank correlation",
    ]
    found = pd.DataFrame(rows, columns=["group", *names])
    groups = [*found.groupby("group"), ("**all**", found)]
    lines = [[name, len(own), *own[names].mean()] for name, own in groups]
    gains = found["label-free choice"] - found["default"]
    summary = (
        f"The choice gains {gains.mean():.3f} on the default, with a standard error of "
        f"{gains.sem():.3f}. It is better on {(gains > 0).sum()} series, the same on "
        f"{(gains == 0).sum()} and worse on {(gains < 0).sum()}."
    )
    return f"{table(['group', 'series', *names], lines)}\n\n{summary}"


def tuning_with_labels() -> str:
    found, names = _runner.load("tuning_with_labels"), ["default", "best", "ensemble", "random"]
    groups = [*found.groupby("group"), ("**all**", found)]
    lines = [[name, len(own), *own[names].mean()] for name, own in groups]
    gains = found[["best", "ensemble"]].sub(found["default"], axis=0)
    summary = " ".join(
        f"{label} differs from the default by {own.mean():+.3f} ± {own.sem():.3f} "
        f"(standard error), and is better on {(own > 0).sum()} series and worse on "
        f"{(own < 0).sum()}."
        for label, own in (("The best trial", gains["best"]), ("The ensemble", gains["ensemble"]))
    )
    header = ["group", "series", "default", "best trial", "`Ensemble` of three", "random"]
    return f"{table(header, lines)}\n\n{summary}"


def networks() -> str:
    means = _runner.load("networks").groupby(["network", "group"]).mean(numeric_only=True)
    labels = {
        SUM_ALONE: "`False`, weighted sum alone",
        "False": "`False`",
        "True": "`True`, the default",
        "random": "random scores",
    }
    rows = []
    for name in (*NETWORKS, "random"):
        own, label = means.loc[name], labels.get(name, f"`{name}()`")
        ranks, seconds = own["vus_pr"][list(GROUPS)], own["seconds"]["SMD"]
        figures = [f"{x:.3f}" for x in (*ranks, ranks.mean(), own["vus_pr"]["SMD"])]
        rows.append([label, *figures, "" if name == "random" else f"{seconds:.0f}"])
    return table(["VUS-PR, `network=`", *GROUPS, "**mean**", "SMD", "CPU seconds on SMD"], rows)


def gross_faults() -> str:
    found, rows = _runner.load("gross_faults"), []
    kinds = ["passed", "missed", "not held", "not named", "not ended"]
    for name, own in found.groupby("detector"):
        counts = pd.DataFrame(list(own["outcomes"]), columns=kinds).sum().astype(int)
        share = f"{counts['passed'] / counts.sum():.1%}"
        rows.append([f"`{name}()`", len(own), counts.sum(), share, *counts[kinds[1:]]])
    halved = pd.DataFrame([own for own in found["halved"] if own])
    held = ", ".join(map(str, (halved > 0.9).sum()))
    summary = f"Of the {len(halved)} halved series, these stay in alarm: {held}."
    return f"{table(['detector', 'series', 'trials', *kinds], rows)}\n\n{summary}"


def band() -> str:
    found, rows = _runner.load("band"), []
    for name, own in [*found.groupby("group"), ("**all**", found)]:
        line = [name, own["series"].nunique()]
        for network in (True, False):
            middle = own[own["network"] == network].median(numeric_only=True)
            line += [f"{middle['held']:.1%}", f"{middle['loss_ratio']:.2f}"]
        rows.append(line)
    names = ["held", "loss", "held, `network=False`", "loss, `network=False`"]
    shares = found[found["network"]]["held"]
    summary = (
        f"The default's band holds under 97% in {(shares < 0.97).sum()} series, and under 90% in "
        f"{(shares < 0.9).sum()}. In the worst it holds {shares.min():.0%}."
    )
    return f"{table(['group', 'series', *names], rows)}\n\n{summary}"


def year() -> str:
    runs, rows = _runner.records("year"), {}
    for run in runs:
        cells = {}
        for fault in run["faults"]:
            label = f"Rows flagged of the `{fault['sensor']}` fault, first and last week"
            first = f"{cells[label]} and " if label in cells else ""
            cells[label] = f"{first}{fault['flagged']}"
        cells["Other rows flagged"] = f"{sum(run['false_rows'])} of {run['rows']:,}"
        cells["Rows in warm-up, and warnings"] = f"{run['warm_up_rows']} and {run['warnings']}"
        cells["Memory after months 1, 3, 6 and 12, in MB"] = ", ".join(
            str(run["memory_mb"][n - 1]) for n in (1, 3, 6, 12)
        )
        cells["Largest saved state"] = f"{max(run['state_kb'])} kB"
        for label, cell in cells.items():
            rows.setdefault(label, [label]).append(cell)
    return table(["stamps", *(run["stamps"] for run in runs)], rows.values())


def transfer() -> str:
    found, rows = _runner.load("transfer"), []
    for (name, count), own in found.groupby(["network", "rows"], sort=False):
        cells = []
        for way in ("adapted", "alone"):
            mean = pd.DataFrame(list(own[way])).mean()
            cells += [mean["vus_pr"], f"{mean['events_caught']:.0%}", f"{mean['normal_rows']:.1%}"]
        rows.append([f"`{name}()`", f"{count:,}" if count else "all", *cells])
    measures = ["VUS-PR", "events caught", "normal rows flagged"]
    header = [f"{way}: {name}" for way in ("adapted", "alone") for name in measures]
    chance = f"Random scores have a VUS-PR of {found['random'].mean():.3f}."
    return f"{table(['network', 'rows of the sixth', *header], rows)}\n\n{chance}"


def large_file() -> str:
    rows = [
        [
            f"{own['megabytes']:,} MB",
            f"{own['rows']:,}",
            *(f"{own[step]:.0f} s" for step in ("fit", "score")),
            f"{own['peak_mib']:,.0f} MiB",
        ]
        for own in _runner.records("large_file")
    ]
    return table(["file", "rows", "`fit`", "`score`", "peak memory"], rows)


TABLES = [
    *(boards.headline, boards.development, boards.flags, boards.views, boards.seeds),
    *(boards.others, boards.other_alarms, boards.training, boards.scanning, boards.situations),
    *(tsb_ad, alarms, causes, dismissing, severity, stationary, networks, band, year, gross_faults),
    *(tuning, tuning_with_labels, transfer, large_file, gpu),
    *(papers.thoc, papers.usad, papers.phases, papers.alpha, papers.tcn, papers.spread),
    *(speed.whole_jobs, speed.ratios, speed.matrix_profile, speed.scan_time, speed.streams),
    *(speed.scaling, speed.fleet, speed.reading),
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
