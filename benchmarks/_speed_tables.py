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
    found, counts = _medians(), _rounds().groupby(["case", "backend"]).size()
    rows = [
        [
            case,
            "torch" if backend == "peer" else backend,
            f"{row['seconds']:.1f}",
            f"{row['peak_mb']:.0f}",
            row["vus_pr"],
            counts[case, backend],
        ]
        for (case, backend), row in found.dropna(subset="vus_pr").iterrows()
    ]
    return table(["detector", "back end", "seconds", "peak MB", "VUS-PR", "runs"], rows)


def ratios() -> str:
    rounds, found = _rounds(), _medians()
    usad = min(
        ("TSB-AD USAD", "DeepOD USAD"), key=lambda name: found.loc[(name, "peer"), "seconds"]
    )
    comparisons = [
        ("Whole job, `TCN()`", "TCN", "TSB-AD CNN", "seconds"),
        ("Whole job, `Ensemble()`", "Ensemble", "TSB-AD CNN", "seconds"),
        ("Whole job, `USAD()`", "USAD", usad, "seconds"),
        ("Whole job, `SPREAD()`", "SPREAD", "TSB-AD LSTMAD", "seconds"),
        ("One USAD epoch", "USAD epoch", "PyTorch USAD", "seconds"),
        ("One THOC epoch", "THOC", "PyTorch THOC", "seconds"),
        ("THOC scoring", "THOC", "PyTorch THOC", "scoring"),
        ("TCN scoring", "TCN inference", "keras-tcn", "seconds"),
    ]
    rows = []

    def add(work: str, against: str, gains: list[pd.Series]) -> None:
        rows.append([work, against, *(f"{gain.median():.2f}×" for gain in gains)])

    for work, ours, theirs, column in comparisons:
        peer = rounds.loc[(theirs, "peer"), column]
        add(work, theirs, [peer / rounds.loc[(ours, b), column] for b in BACKENDS])
    for work, against, case, slow, fast in [
        ("`stream.update`, one row", "`predict`, one window", "TCN inference", "predict", "update"),
        ("Later models of a fleet", "the first", "fleet", "first", "seconds"),
    ]:
        add(
            work,
            against,
            [rounds.loc[(case, b), slow] / rounds.loc[(case, b), fast] for b in BACKENDS],
        )
    return table(["work", "against", *BACKENDS], rows)


def reading() -> str:
    sides = [f"{{{side}_seconds:.1f}} s, {{{side}_mb:.0f}} MB" for side in ("ours", "pandas")]
    rows = [
        [one["series"], f"{one['rows']:,}", *(side.format(**one) for side in sides)]
        for one in _runner.records("reading")
    ]
    return table(["file", "rows", "`read_series`", "`pandas.read_csv`"], rows)


def scaling() -> str:
    found = _medians()
    rows = [
        [
            label,
            *("{seconds:.1f} s, {peak_mb:.0f} MB".format(**found.loc[case, b]) for b in BACKENDS),
        ]
        for label, case in [
            ("Whole job, `TCN()`", "TCN"),
            ("Ten times the rows", "TCN, 10x rows"),
            ("Ten times the sensors", "TCN, 10x sensors"),
        ]
    ]
    tcn = found.loc["TCN inference"].loc[BACKENDS]
    rate = tcn["flops"] / tcn["seconds"]
    best = tcn["machine_flops"].max()
    rows.append(["TCN scoring, 23,694 rows", *(f"{s * 1e3:.0f} ms" for s in tcn["seconds"])])
    rows.append(
        [
            f"Share of the best matrix-multiply rate ({best / 1e9:.0f} GFLOP/s)",
            *(f"{r / best:.0%}" for r in rate),
        ]
    )
    rows.append(["`stream.update`, one row", *(f"{s * 1e3:.2f} ms" for s in tcn["update"])])
    long, vus, trials, short, wide = (
        found.loc[case, "tensorflow"]
        for case in ("10M rows", "VUS", "30 trials", "window 16", "window 512")
    )
    notes = [
        f"The TCN scores 1 million 38-sensor rows in {long['tenth']:.1f} s and 10 million in "
        f"{long['seconds']:.1f} s. Its peak is {long['peak_mb'] - long['data_mb']:.0f} MB beyond "
        f"input and output, of which {vus['peak_mb']:.0f} MB is the imported libraries. The long "
        f"run added {long['growth_mb']:.0f} MB to the short one's.",
        f"`SPREAD` peaks at {short['peak_mb']:.0f} MB with a window of 16 and at "
        f"{wide['peak_mb']:.0f} MB with 512, over `fit` and `score`.",
        f"A search holds {trials['fifth_mb']:.0f} MB at its 5th trial and "
        f"{trials['last_mb']:.0f} MB at its 30th.",
        f"`vus_pr` on 23,694 rows takes {vus['seconds'] * 1e3:.0f} ms, "
        f"{found.loc[('TSB-AD VUS', 'peer'), 'seconds'] / vus['seconds']:.0f} times faster than "
        f"TSB-AD's, and {vus['million']:.2f} s on a million.",
    ]
    listed = "\n".join(f"- {note}" for note in notes)
    return f"{table(['', *BACKENDS], rows)}\n\nOn TensorFlow:\n\n{listed}"
