"""The tables that come from `keras-tsad benchmark -o`, and `scan`'s."""

from __future__ import annotations

import re

import pandas as pd

from benchmarks import _runner
from benchmarks._markdown import table

AUTO, HINDSIGHT = "AutoDetector", "AutoDetector, hindsight"
RANKED = ["cloud", "heart", "rivers", "servers", "services", "shapes", "web"]
# Those on which the other detectors have been run too.
COMPARED = ["cloud", "heart", "services", "shapes", "web"]
# Means over the same series, from the benchmark's leaderboard.
BEST_PUBLISHED = {"TSB-AD-U": ("DualRefKNN", 0.712), "TSB-AD-M": ("DualRefKNN", 0.715)}
ALARM_FORMATS = {
    "event_f1": "{:.2f}",
    "events_caught": "{:.0%}",
    "false_alarms": "{:.1f}",
    "fault_rows": "{:.0%}",
    "normal_rows": "{:.1%}",
}


def _series(name: str) -> pd.DataFrame:
    found = pd.read_csv(_runner.RESULTS / f"{name}.csv")
    return found.assign(group=found["group"].str.split("/").str[-1]).drop(columns="failure")


def _means(found: pd.DataFrame, *keys: str) -> pd.DataFrame:
    return found.groupby([*keys, "group"]).mean(numeric_only=True)


def headline() -> str:
    found = _series("tsb_ad_all")
    means, counts = _means(found, "detector"), found.groupby("group")["file"].nunique()
    alarms, rows = ["event_f1", "events_caught", "false_alarms"], []
    ways = {AUTO: "`AutoDetector()`, causal", HINDSIGHT: "in hindsight", "random": "random scores"}
    for name, (method, best) in BEST_PUBLISHED.items():
        for way, label in ways.items():
            line, series = means.loc[way, name], f"{name}, {counts[name]} series" * (way == AUTO)
            rows.append(
                [series, label, line["vus_pr"], *(ALARM_FORMATS[n].format(line[n]) for n in alarms)]
            )
        rows.insert(-1, ["", f"best open method: {method}", best, None, None, None])
    return table(["", "", "VUS-PR", "event F1", "events caught", "false alarms"], rows)


def development() -> str:
    found = _series("development")
    means = _means(found, "detector")["vus_pr"].unstack(0).loc[RANKED, [AUTO, HINDSIGHT, "random"]]
    means.loc["**mean**"] = means.mean()
    return table(["group", "causal", "in hindsight", "random"], means.itertuples())


def flags() -> str:
    found, tep = _series("development"), _series("tep").query("detector == @AUTO").set_index("file")
    means = _means(found, "detector")
    lines = {name: means.loc[AUTO, name] for name in RANKED}
    for label, name in {
        "**mean**": AUTO,
        "mean, in hindsight": HINDSIGHT,
        "mean, random": "random",
    }.items():
        lines[label] = means.loc[name].loc[RANKED].mean()
    lines["wells"] = means.loc[AUTO, "wells"]
    lines["tep, faults 1 to 15"] = tep.sort_index().iloc[1:16].mean(numeric_only=True)
    lines["tep, no fault"] = tep.sort_index().iloc[0]
    rows = [
        [
            label,
            *(
                "" if pd.isna(line[n]) else form.format(line[n])
                for n, form in ALARM_FORMATS.items()
            ),
        ]
        for label, line in lines.items()
    ]
    names = ["event F1", "events caught", "false alarms", "fault rows", "normal rows"]
    return table(["group", *names], rows)


def views() -> str:
    means = _means(_series("views").query("detector != 'random'"), "detector")["vus_pr"].unstack()

    def label(detector: str) -> str:
        dropped = " and ".join(re.findall(r"'(\w+)': ?0", detector))
        return f"without {dropped}" if dropped else "all views, no network"

    labels = {
        name: "all views, with the network" if name == AUTO else label(name) for name in means.index
    }
    rows = [[labels[name], line.mean(), *line] for name, line in means.iterrows()]
    return table(["views", "mean", *means.columns], sorted(rows, key=lambda row: row[0]))


def seeds() -> str:
    means = _means(_series("seeds").query("detector == @AUTO"), "seed").groupby("seed").mean()
    forms = {"vus_pr": "{:.3f}", **ALARM_FORMATS}
    names = ["vus_pr", "event_f1", "events_caught", "false_alarms"]
    rows = [[seed, *(forms[n].format(line[n]) for n in names)] for seed, line in means.iterrows()]
    return table(["seed", "VUS-PR", "event F1", "events caught", "false alarms"], rows)


def others() -> str:
    found = pd.concat([_series("others"), _series("development").query("detector == @AUTO")])
    means, rows = _means(found, "detector")["vus_pr"], []
    for name in means.index.unique("detector"):
        own = means.loc[name].loc[COMPARED]
        rows.append(["random scores" if name == "random" else f"`{name}()`", own.mean(), *own])
    return table(["detector", "VUS-PR", *COMPARED], sorted(rows, key=lambda row: -row[1]))


def other_alarms() -> str:
    default = _series("seeds").query("detector == @AUTO and seed == 0")
    means = _means(pd.concat([default, _series("other_alarms")]), "detector")
    means, names = means.groupby("detector").mean(), ["event_f1", "events_caught", "false_alarms"]
    rows = [
        ["random scores" if name == "random" else f"`{name}()`"]
        + [ALARM_FORMATS[n].format(line[n]) for n in names]
        for name, line in means.sort_values("event_f1", ascending=False).iterrows()
    ]
    return table(["detector", "event F1", "events caught", "false alarms"], rows)


def training() -> str:
    variants, defaults = _series("variants"), _series("others")
    found = pd.concat([defaults[defaults["file"].isin(variants["file"])], variants])
    means = _means(found, "detector")["vus_pr"].unstack()

    def label(name: str) -> str:
        if "learning_rate" in name:
            return f"`{name.split('(')[0]}()`, untrained"
        return "random scores" if name == "random" else f"`{name}{'()' * ('(' not in name)}`"

    rows = [[label(name), line.mean(), *line] for name, line in means.iterrows()]
    return table(["detector", "mean", *means.columns], sorted(rows, key=lambda row: row[0]))


def scanning() -> str:
    found, known = _runner.load("scanning"), _series("development").set_index(["detector", "file"])
    for name in (HINDSIGHT, "random"):
        found[name] = known["vus_pr"][name][found["series"]].to_numpy()
    rankings = [
        [name, len(own), *own[["vus_pr", HINDSIGHT, "random"]].mean()]
        for name, own in found.groupby("group")
    ]
    for row, (_, own) in zip(rankings, found.groupby("group"), strict=True):
        row += [f"{own['event_f1'].mean():.2f}", f"{own['events_caught'].mean():.0%}"]
        row += [f"{own['false_alarms'].mean():.1f}", f"{own['kept'].sum() / own['top'].sum():.0%}"]
    names = ["`scan`", "`AutoDetector` in hindsight", "random", "event F1", "events caught"]
    summary = f"In all, {found['kept'].sum():,} of {found['top'].sum():,} top events are kept."
    return f"{table(['group', 'series', *names, 'false alarms', 'kept'], rankings)}\n\n{summary}"


def situations() -> str:
    found = _runner.load("situations")
    failed = [
        f"- `{one.series}`, seed {one.seed}: {one.why}"
        for one in found.query("not passed").itertuples()
    ]
    passed, kinds = found["passed"].sum(), found["series"].nunique()
    summary = f"{passed} of {len(found)} trials pass, of {kinds} situations."
    return "\n".join([summary, *([""] if failed else []), *failed])
