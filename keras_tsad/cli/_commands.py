"""One function for each command."""

from __future__ import annotations

import ast
import dataclasses
import sys
import tempfile
from argparse import Namespace
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad import _arguments, _scoreboard, datasets, metrics, models
from keras_tsad._arguments import require
from keras_tsad._files import cache_folder, check_writable
from keras_tsad._messages import printable, silenced
from keras_tsad._reading import read_table
from keras_tsad._scanning import scan as _scanning
from keras_tsad._scoreboard import Trial, maker_of
from keras_tsad._scoring.steering import rows_between
from keras_tsad._series.overview import constant_columns
from keras_tsad._series.runs import as_run
from keras_tsad.cli import _files, _watch
from keras_tsad.cli._files import check_model_name, check_outputs, load, read, sensors_for
from keras_tsad.cli._parser import MODELS, say
from keras_tsad.models import Detector
from keras_tsad.thresholds import AlarmRules

_ROLES = ("inputs", "direction", "kinds", "holidays", "min_change")


def _training_runs(arguments: Namespace) -> list[pd.DataFrame]:
    check_model_name(arguments.output)
    check_outputs(arguments.file, arguments.output)
    return [_read_with_roles(path, arguments) for path in arguments.file]


def _read_with_roles(path: str, arguments: Namespace) -> pd.DataFrame:
    given = arguments.direction, arguments.kinds, arguments.min_change
    inputs, pairs = arguments.inputs or [], [pair for own in given for pair in own or []]
    named = [*inputs, *(pair.rpartition("=")[0] for pair in pairs)]
    return read(path, arguments, known_sensors=named, inputs=inputs)[0]


def _named_words(entries: list[str], form: str) -> dict[str, str]:
    pairs = [entry.rpartition("=") for entry in entries]
    if unnamed := [word for name, _, word in pairs if not name]:
        raise ValueError(f"Write {form}. Received: {unnamed[0]}")
    return {name: word for name, _, word in pairs}


def _holidays(entries: list[str]) -> str | list[str]:
    return entries[0] if len(entries) == 1 else entries


def _directions(entries: list[str]) -> str | dict[str, str]:
    if len(entries) == 1 and "=" not in entries[0]:
        return entries[0]
    return _named_words(entries, "--direction as NAME=up, or as one word for all")


def _min_change(entries: list[str]) -> Any:
    sizes: dict[str, float | str] = {}
    for name, _, size in (entry.rpartition("=") for entry in entries):
        try:
            sizes[name] = float(size)
        except ValueError:
            sizes[name] = size
    if "" in sizes and len(entries) > 1:
        raise ValueError("Write --min-change as NAME=20 or NAME=10%, or as one size for all.")
    return sizes.get("", sizes)


def _settings(arguments: Namespace, kind: str) -> dict[str, Any]:
    names = ("seed", "false_alarm_rate", "window", *_ROLES)
    given = {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
    foreign = {"window"} if kind == "AutoDetector" else set(_ROLES)
    if clash := sorted(foreign & given.keys()):
        flag = clash[0].replace("_", "-")
        raise ValueError(f"--{flag} does not go with {kind}. Leave it out, or change --model.")
    readers: dict[str, Any] = {
        "direction": _directions,
        "kinds": partial(_named_words, form="--kinds as NAME=level"),
        "holidays": _holidays,
        "min_change": _min_change,
    }
    return {name: readers[name](x) if name in readers else x for name, x in given.items()}


def _save(model: models.Detector, path: str | Path) -> None:
    model.save(path)
    print(
        f"Saved {type(model).__name__} to {printable(path)}: {model.layout.sensors} sensor(s), "
        f"context {model.context} rows, threshold {model.threshold:.4g}",
        file=sys.stderr,
    )


def demo(arguments: Namespace) -> None:
    folder = Path(arguments.output)
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / "plant.keras")
    plant, model = datasets.make_plant(), models.AutoDetector(seed=0)
    with redirect_stdout(sys.stderr):
        print(f"Fitting on {len(plant.train)} rows of a synthetic plant...")
        model.fit(plant.train, verbose=0)
    report = model.detect(plant.test, history=plant.train)
    print(f"True events (synthetic):\n{pd.DataFrame(plant.causes).to_string(index=False)}\n")
    print(report.to_string())
    report.plot(plant.labels, path=folder / "plant.png")
    _save(model, folder / "plant.keras")
    print(f"Saved the plot to {folder / 'plant.png'}", file=sys.stderr)
    try:
        report.to_html(folder / "plant.html", title="A synthetic plant")
        print(f"Saved the page to {folder / 'plant.html'}", file=sys.stderr)
    except ImportError as error:
        say("warning", error)


def fit(arguments: Namespace) -> None:
    kind = MODELS[arguments.model]
    model = getattr(models, kind)(**_settings(arguments, kind))
    runs = _training_runs(arguments)
    with redirect_stdout(sys.stderr):
        rows = runs if len(runs) > 1 else runs[0]
        model.fit(rows, epochs=arguments.epochs, verbose=0 if arguments.quiet else 2)
    for path, run in zip(arguments.file, runs, strict=True):
        _files.print_overview(path, run)
    _save(model, arguments.output)


def _check_results(inputs: list[str], arguments: Namespace) -> None:
    check_outputs(inputs, arguments.output, arguments.plot, arguments.html)
    if arguments.html:
        require("plotly", "html", "--html")


def detect(arguments: Namespace) -> None:
    _check_results([arguments.saved, arguments.file], arguments)
    model = load(arguments.saved)
    rows = sensors_for(model, arguments)[0]
    _files.deliver(model.detect(rows, hindsight=arguments.hindsight), rows, arguments)


def scan(arguments: Namespace) -> None:
    _check_results([arguments.file], arguments)
    settings = _settings(arguments, "AutoDetector")
    rows = _read_with_roles(arguments.file, arguments)
    if constant_columns(rows.drop(columns=arguments.inputs or [], errors="ignore")).all():
        # A script would take the status 0 and no events for an all-clear.
        raise ValueError(f"Cannot scan {arguments.file}. {_scanning.BLANK}")
    report = _scanning.scan(rows, verbose=int(not arguments.quiet), **settings)
    _files.deliver(report, rows, arguments)


def evaluate(arguments: Namespace) -> None:
    model, source = load(arguments.saved), arguments.labels
    in_file = source is not None and Path(source).is_file()
    named = {"keep": [*(arguments.keep or []), source]} if source and not in_file else {}
    # Labels are what this command came for, so leaving only them out is no news.
    with silenced(r"Left out the column\(s\) [^(]*\(labels\)\."):
        rows, found = sensors_for(model, arguments, **named)
    if in_file:
        found = pd.concat(read_table(source, need_sensors=False)[::-1], axis=1)
    elif source:
        found = rows.pop(next(name for name in rows if str(name) == source.strip())).to_frame()
    if not found.shape[1]:
        raise ValueError(
            f"{arguments.file} has no label column. Name a column or file with --labels."
        )
    # SKAB has `changepoint` beside `anomaly`.
    labels = found.iloc[:, int(np.argmin([name == "changepoint" for name in found]))]
    results = model.evaluate(rows, labels, window=arguments.window)
    if arguments.json:
        _files.print_json(results)
        return
    chance = np.random.default_rng(0).random(len(rows))
    flagged = chance > 1 - model.detect(rows).flags.mean()
    random = metrics.evaluate(labels, chance, flagged, arguments.window)
    print(pd.DataFrame({"model": results, "random": random}).round(4).to_string())
    print("best_f1 picks its threshold with the labels; point_adjusted_f1 uses point adjustment.")


def tune(arguments: Namespace) -> None:
    import keras_tuner

    from keras_tsad import tuning

    trials, runs = _arguments.integer("--trials", arguments.trials), _training_runs(arguments)
    family = "Detector" if arguments.model == "all" else MODELS[arguments.model]
    with tempfile.TemporaryDirectory() as scratch, redirect_stdout(sys.stderr):
        tuner = keras_tuner.RandomSearch(
            getattr(tuning, f"Hyper{family}")(**_settings(arguments, family)),
            tuning.objective(),
            trials,
            seed=arguments.seed + 1,
            directory=arguments.directory or scratch,
            project_name=arguments.model,
        )
        tuner.search(runs, epochs=arguments.epochs, verbose=0 if arguments.quiet else 2)
        best = tuner.oracle.get_best_trials()[0]
        if best.status != "COMPLETED":
            raise ValueError(f"Every trial failed. {best.message.strip().splitlines()[-1]}")
        _save(tuner.get_best_models()[0], arguments.output)
    _files.print_json({"synthetic_vus_pr": best.score, **best.hyperparameters.values})


def watch(arguments: Namespace) -> int:
    check_outputs([arguments.saved], arguments.state)
    return _watch.watch(arguments, sys.stdin.buffer)


def _changed_rules(entries: list[str]) -> dict[str, Any]:
    names, rules = [entry.name for entry in dataclasses.fields(AlarmRules)], {}
    for name, _, value in (entry.partition("=") for entry in entries):
        try:
            rules[_arguments.choice("--rule", name, names)] = ast.literal_eval(value)
        except SyntaxError:
            raise ValueError(f"Write --rule as {name}=VALUE. Received: {value!r}") from None
    AlarmRules(**rules)
    return rules


def benchmark(arguments: Namespace) -> int:
    folder, cache = Path(arguments.folder), Path(arguments.cache or cache_folder() / "scoreboard")
    files, windows = _scoreboard.labelled_files(folder), _scoreboard.read_windows(arguments.windows)
    check_outputs([*files, arguments.windows or ""], arguments.output)
    rules, seeds = _changed_rules(arguments.rule), _arguments.integer("--seeds", arguments.seeds)
    for detector in arguments.detectors:
        maker_of(detector)
    cache.mkdir(parents=True, exist_ok=True)
    trials = [
        Trial(path, detector, seed, arguments.protocol, cache, arguments.hindsight)
        for seed in range(seeds)
        for path in files
        for detector in arguments.detectors
    ]
    if arguments.refit:
        for trial in trials:
            trial.entry.unlink(missing_ok=True)
    workers = _arguments.integer("--workers", arguments.workers)
    failures = _scoreboard.run(trials, workers, not arguments.quiet)
    series = _scoreboard.by_series(trials, failures, folder, windows, rules)
    if arguments.output:
        _files.write_table(series, arguments.output)
    _files.print_scoreboard(_scoreboard.by_group(series))
    for trial, reason in failures.items():
        print(printable(f"FAILED {trial.detector} on {trial.path}: {' '.join(reason.split())}"))
    return 1 if failures else 0


def _opened(arguments: Namespace) -> Detector:
    _files.check_model_name(arguments.output)
    _files.check_outputs([], arguments.output or arguments.saved)
    return _files.load(arguments.saved, whole=True)


def _saved(model: Detector, arguments: Namespace) -> None:
    model.save(arguments.output or arguments.saved)
    for line in model.adjustments.lines() or ["Nothing is dismissed, accepted or muted."]:
        print(printable(line))


def _without(records: tuple[Any, ...], arguments: Namespace, what: str) -> tuple[Any, ...]:
    if arguments.file is not None:
        raise ValueError("--undo takes no FILE. Leave one of them out.")
    if not -len(records) <= (number := arguments.undo) < len(records):
        known = f"the numbers 0 to {len(records) - 1}" if records else "none"
        raise ValueError(f"Cannot undo that: of what was {what}, {arguments.saved} has {known}.")
    return tuple(one for at, one in enumerate(records) if at != number % len(records))


def _rows(model: Detector, arguments: Namespace) -> pd.DataFrame:
    if arguments.file is None:
        raise ValueError("Give the FILE that holds the rows, or --undo.")
    return _files.sensors_for(model, arguments)[0]


def _stretch(model: Detector, rows: pd.DataFrame, arguments: Namespace) -> tuple[Any, Any]:
    ends = arguments.start, arguments.end
    if arguments.event is None and None not in ends:
        return ends
    if arguments.event is None or ends != (None, None):
        raise ValueError("Give either --start and --end, or --event.")
    events = model.detect(rows).events.set_index("id")
    if arguments.event not in events.index:
        raise ValueError(
            f"{arguments.file} has {len(events)} event(s), and none with the id {arguments.event}. "
            "`detect --json` shows their ids."
        )
    return events.at[arguments.event, "start"], events.at[arguments.event, "end"]


def dismiss(arguments: Namespace) -> None:
    model = _opened(arguments)
    if arguments.undo is None:
        rows = _rows(model, arguments)
        model.dismiss(rows, *_stretch(model, rows, arguments))
    else:
        model.dismissed = _without(model.dismissed, arguments, "dismissed")
    _saved(model, arguments)


def accept(arguments: Namespace) -> None:
    model = _opened(arguments)
    if arguments.undo is None:
        rows = _rows(model, arguments)
        ends = arguments.start or rows.index[0], arguments.end or rows.index[-1]
        model.accept(rows.iloc[slice(*rows_between(as_run(rows, "x"), *ends))], arguments.sensors)
    else:
        model.accepted = _without(model.accepted, arguments, "accepted")
    _saved(model, arguments)


def mute(arguments: Namespace) -> None:
    model, names = _opened(arguments), arguments.sensors
    if not arguments.undo:
        model.muted = [*model.muted, *names]
    elif unknown := [name for name in names if name not in map(str, model.muted)]:
        raise ValueError(f"{unknown[0]!r} is not muted. These are: {model.muted}.")
    else:
        model.muted = [name for name in model.muted if str(name) not in names]
    _saved(model, arguments)
