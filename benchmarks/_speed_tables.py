"""The tables of docs/speed.md."""

from __future__ import annotations

import pandas as pd

from benchmarks import _runner
from benchmarks._markdown import table

BACKENDS = ["tensorflow", "jax", "torch"]


def _rounds() -> pd.DataFrame:
    return _runner.load("speed").set_index(["case", "backend", "round"]).sort_index()


def _medians() -> pd.DataFrame:
    return _rounds().groupby(["case", "backend"]).median()


def whole_jobs() -> str:
    rows = [
        [
            case,
            "torch" if backend == "peer" else backend,
            f"{row['seconds']:.1f}",
            f"{row['peak_mb']:.0f}",
            row["vus_pr"],
        ]
        for (case, backend), row in _medians().dropna(subset="vus_pr").iterrows()
    ]
    return table(["detector", "back end", "seconds", "peak MB", "VUS-PR"], rows)


def ratios() -> str:
    rounds = _rounds()["seconds"]
    comparisons = [
        ("Whole job, `AutoDetector()`", "AutoDetector", "TSB-AD CNN"),
        ("The same with 5,923 training rows", "AutoDetector, short", "TSB-AD CNN, short"),
        ("The same in hindsight, one sensor, 200,000 rows", "AutoDetector, long", "stumpy"),
        ("Whole job, `TCN()`", "TCN", "TSB-AD CNN"),
        ("Whole job, `USAD()`", "USAD", "TSB-AD USAD"),
        ("Whole job, `SPREAD()`", "SPREAD", "TSB-AD LSTMAD"),
        ("THOC scoring", "THOC scoring", "PyTorch THOC"),
        ("TCN scoring", "TCN scoring", "keras-tcn"),
    ]
    rows = []
    for work, ours, theirs in comparisons:
        peer, own = rounds[theirs, "peer"].median(), [rounds[ours, b].median() for b in BACKENDS]
        cells = [f"{seconds:.{1 + (seconds < 1)}f} s, {peer / seconds:.1f}×" for seconds in own]
        rows.append([work, f"{theirs.removesuffix(', short')}, {peer:.3g} s", *cells])
    ours, theirs = rounds["VUS", "tensorflow"].median(), rounds["TSB-AD VUS", "peer"].median()
    vus = f"`vus_pr` takes {ours * 1e3:.0f} ms on the test rows, and TSB-AD's takes {theirs:.1f} s."
    return f"{table(['work', 'against', *BACKENDS], rows)}\n\n{vus}"


def matrix_profile() -> str:
    ours = pd.read_csv(_runner.RESULTS / "development.csv").query("group.str.endswith('shapes')")
    means = ours.groupby("detector")[["top_hit", "vus_pr"]].mean()
    lines = {
        "`AutoDetector()` in hindsight": means.loc["AutoDetector, hindsight"],
        "`stumpy.stump`": _runner.load("matrix_profile")[["top_hit", "vus_pr"]].mean(),
        "random scores": means.loc["random"],
    }
    rows = [[name, f"{line['top_hit']:.0%}", line["vus_pr"]] for name, line in lines.items()]
    return table(["", "highest score on the anomaly", "VUS-PR"], rows)


def scan_time() -> str:
    job, scan = (_medians().loc[case, "seconds"][BACKENDS] for case in ("fit and detect", "scan"))
    rows = [
        ["`fit` and `detect`", *job.map("{:.1f} s".format)],
        ["`scan`", *scan.map("{:.1f} s".format)],
        ["times as long", *(scan / job).map("{:.1f}".format)],
    ]
    return table(["", *BACKENDS], rows)


def streams() -> str:
    found = _medians().loc["stream"].loc[BACKENDS]
    cases = {
        "auto_server": "`AutoDetector`, 38 sensors",
        "auto_lead": "`AutoDetector`, one sensor",
        "tcn_server": "`TCN`, 38 sensors",
    }
    rows = [
        [
            label,
            *(
                f"{seconds * 1e3:.1f} ms, {seconds / share:.0f}×"
                for seconds, share in zip(found[case], found[f"{case}_share"], strict=True)
            ),
        ]
        for case, label in cases.items()
    ]
    return table(["detector", *BACKENDS], rows)


def reading() -> str:
    sides = [f"{{{side}_seconds:.1f}} s, {{{side}_mb:.0f}} MB" for side in ("ours", "pandas")]
    found = _runner.load("reading").groupby(["series", "rows"], sort=False)
    rows = [
        [form, f"{count:,}", *(side.format(**one) for side in sides)]
        for (form, count), one in found.median(numeric_only=True).iterrows()
    ]
    return table(["file", "rows", "`read_series`", "`pandas.read_csv`"], rows)


def fleet() -> str:
    found = _medians().loc["fleet", "tensorflow"]
    rows = [
        [f"`fleet.{step}`", f"{found[f'{step}_seconds']:.0f} s", f"{found[f'{step}_mb']:,.0f} MB"]
        for step in ("fit", "detect")
    ]
    files = f"The 200 model files take {found['disk_mb']:.0f} MB."
    return f"{table(['call', 'time', 'peak memory of all processes'], rows)}\n\n{files}"


def scaling() -> str:
    found, steps = (
        _medians().xs("tensorflow", level="backend"),
        ["fit", "detect", "hindsight", "scan"],
    )
    sizes = {"base": "5,000 × 8", "10x rows": "50,000 × 8", "10x sensors": "5,000 × 80"}
    cell = "{{{0}_seconds:.1f}} s, {{{0}_mb:.0f}} MB"
    rows = [
        [label, *(cell.format(step).format(**found.loc[case]) for step in steps)]
        for case, label in sizes.items()
    ]
    return table(["rows × sensors", "`fit`", "`detect`", "in hindsight", "`scan`"], rows)
