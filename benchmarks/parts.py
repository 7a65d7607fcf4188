"""`AutoDetector` without each of its parts in turn: on real series, gross faults and situations."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import keras_tsad as tsad
from benchmarks import _runner, gross_faults
from benchmarks._markdown import table
from benchmarks._parts import PARTS, Switches
from benchmarks._shared import fit
from benchmarks._shortcuts import Reuse, acting, switched
from keras_tsad import _scoreboard
from keras_tsad._auto.distribution import pinball_loss
from keras_tsad._fitting.snapshot import Snapshot
from tests import injections, scenarios
from tests.steering_scenarios import SCENARIOS

# One development series in this many is used.
EVERY = 4
WHOLE = "nothing"
MEASURES = ["vus_pr", "event_f1", "events_caught", "false_alarms"]
Grades = dict[str, Any]


class Job(NamedTuple):
    fitted: Callable[[], tsad.models.AutoDetector]
    graded: Callable[[tsad.models.AutoDetector], Grades]


def on_series(path: Path, window: int) -> Job:
    data = tsad.datasets.read_tsb_ad(path)
    train, rest = (x.astype(float) for x in (data.train, data.test[len(data.train) :]))
    labels = data.labels.to_numpy(bool)[len(train) :]

    def graded(model: tsad.models.AutoDetector) -> Grades:
        report = model.detect(rest, train)
        grades = _scoreboard.grade(labels, report.scores.values, report.flags.values, window)
        normal = ~labels[:, None] & rest.notna().values
        band = [report.lower.values, report.upper.values]
        losses = pinball_loss(rest.fillna(0).values, band, normal)
        found = {name: grades[name] for name in MEASURES}
        found |= {"events": len(report.events), "log_band_loss": np.log(losses + 1e-9).mean()}
        if path.parent.name in gross_faults.GROUPS:
            trials = injections.trials(model, train, rest, labels, np.random.default_rng(0))
            found["failed_faults"] = sum(bool(wrong) for *_, wrong in trials)
        return {name: round(float(x), 4) for name, x in found.items() if not pd.isna(x)}

    return Job(lambda: fit(tsad.models.AutoDetector(network=False, seed=0), train), graded)


def situations_by_training(seed: int) -> dict[str, dict[str, Any]]:
    """Those that share their training rows and arguments, under the name of the first."""
    groups = defaultdict(dict)
    for name, make in SCENARIOS.items():
        if (case := make(np.random.default_rng(seed))).train is not None:
            groups[pd.DataFrame(case.train).to_csv(), repr(case.options)][name] = case
    return {next(iter(cases)): cases for cases in groups.values()}


def in_situations(cases: dict[str, Any], seed: int) -> Job:
    """The band's network takes most of the time, so it is trained only where it is needed."""
    first = next(iter(cases.values()))

    def graded(model: tsad.models.AutoDetector) -> Grades:
        failed, unsteered = [], Snapshot(model)
        for name, case in cases.items():
            if not scenarios.judge(case, case.flags_of(model))[0]:
                failed.append(name)
            unsteered.restore()
        return {"failed_situations": failed}

    def fitted(network: bool) -> tsad.models.AutoDetector:
        options = {"network": network, "seed": seed, **first.options}
        return fit(tsad.models.AutoDetector(**options), first.train)

    needs_network = bool(graded(fitted(network=False))["failed_situations"])
    return Job(lambda: fitted(needs_network), graded)


def ablated(job: Job, parts: Mapping[str, Switches]) -> dict[str, Grades]:
    """The grades of the whole, and those without each part where they differ."""
    reuse = Reuse()

    def graded(model: tsad.models.AutoDetector, switches: Switches) -> Grades:
        reuse.use(model, switches)
        return job.graded(model)

    with reuse.active():
        with acting(parts, tries_calls=True) as in_fit:
            whole = job.fitted()
        with acting(parts, tries_calls=False) as in_use:
            found = {WHOLE: graded(whole, {})}
        # A later fit may take over the model, so the parts that need none go first.
        for part in [*sorted(in_use - in_fit), *sorted(in_fit)]:
            with switched(parts[part]):
                grades = graded(job.fitted() if part in in_fit else whole, parts[part])
            if grades != found[WHOLE]:
                found[part] = grades
    return found


def work(group: str, series: str) -> dict[str, Any]:
    if group == "situations":
        job = in_situations(situations[series], seed=0)
    else:
        job = on_series(arguments.folder / group / series, windows[series])
    return {"without": ablated(job, PARTS)}


def summary() -> str:
    """For each part, the mean changes without it, and the further trials that fail."""
    found = [record["without"] for record in _runner.records("parts")]
    series = [own for own in found if "failed_situations" not in own[WHOLE]]
    cases = [own for own in found if "failed_situations" in own[WHOLE]]
    whole, rows = pd.DataFrame([own[WHOLE] for own in series]), []
    for part in PARTS:
        change = pd.DataFrame([own.get(part, own[WHOLE]) for own in series]) - whole
        means = change[["vus_pr", "event_f1", "false_alarms", "log_band_loss"]].mean()
        broken = sum(
            len({*own[part]["failed_situations"]} - {*own[WHOLE]["failed_situations"]})
            for own in cases
            if part in own
        )
        rows.append([part, *means, int(change["failed_faults"].sum()), broken])
    header = ["VUS-PR", "event F1", "false alarms", "log band loss", "gross faults", "situations"]
    return table(["without", *header], sorted(rows, key=lambda row: row[1]))


if __name__ == "__main__":
    arguments = _runner.development_parser(__doc__).parse_args()
    windows = _scoreboard.read_windows(arguments.windows)
    warnings.simplefilter("ignore", UserWarning)
    files = _scoreboard.labelled_files(arguments.folder)[::EVERY]
    situations = situations_by_training(seed=0)
    jobs = [{"group": path.parent.name, "series": path.name} for path in files]
    jobs += [{"group": "situations", "series": x} for x in situations]
    _runner.run("parts", jobs, work, arguments)
    print(summary())
