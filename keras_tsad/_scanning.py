"""`scan`: the anomalies of one series that has no clean part to train on."""

from __future__ import annotations

import dataclasses
import itertools
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import keras
import numpy as np
import pandas as pd

from keras_tsad._alarming.rules import AlarmState, raise_alarms
from keras_tsad._alarming.signals import Signals
from keras_tsad._auto.pipeline import AutoPipeline
from keras_tsad._pool import Pool
from keras_tsad._reading.tables import read_series
from keras_tsad._runtime.fitted import Fitted
from keras_tsad._runtime.past import Past
from keras_tsad._runtime.scoring import score_run, times_for
from keras_tsad._series.incidents import incident_rows
from keras_tsad._series.missing import all_missing_error, warn_of_filling
from keras_tsad._series.runs import Run, as_run, is_list_of_runs
from keras_tsad._terminal import progress_bar
from keras_tsad._time.sampling import Timing
from keras_tsad._time.stamps import times_of
from keras_tsad._warnings import silenced
from keras_tsad.metrics._inputs import stretches
from keras_tsad.models import AutoDetector, Detector
from keras_tsad.report import Report

_STRETCHES, _ROUNDS = 4, 3
# A fault of this share of the rows cannot lie both in a stretch and in its model's training rows.
_MARGIN = 0.1
# A shape must recur at this many other places to count as normal.
_COMPANY = 4
_MOST_SUSPECTS, _ABOVE_HABIT, _MOST_LEFT_OUT = 8, 1.5, 0.5
_FEWEST_ROWS = 80


def _with_every_sensor(run: Run, allowed: np.ndarray) -> Run:
    """A sensor with no value in these rows is taken to rest at its median there."""
    absent = [at for at in range(run.sensors) if np.isnan(run.column(at)[allowed]).all()]
    if not absent:
        return run
    values = run.rows()
    for at in absent:
        if len(known := values[~np.isnan(values[:, at]), at]):
            values[:, at] = np.median(known)
    table = values if run.index is None else pd.DataFrame(values, run.index, run.columns)
    return dataclasses.replace(run, table=table)


def _ask_for_company(model: Detector) -> None:
    assert isinstance(model.internals, AutoPipeline)
    model.internals.company = _COMPANY


def _fit(run: Run, allowed: np.ndarray, recipe: dict[str, Any], pool: Pool) -> Fitted:
    """Only the result's plain values outlast the next call: its model may be used again."""
    run = _with_every_sensor(run, allowed)
    parts = [run.part(start, stop).table for start, stop in zip(*stretches(allowed), strict=True)]
    with silenced():  # Incidents among the training rows are expected here.
        return pool.fit(recipe, parts, verbose=0).internals.fitted()


def _away_from(start: int, stop: int, rows: int) -> np.ndarray:
    margin, allowed = int(_MARGIN * rows), np.ones(rows, bool)
    allowed[max(start - margin, 0) : stop + margin] = False
    return allowed


def _new_suspects(scores: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The rows around the few highest excursions, which no model should take for normal."""
    found = np.zeros(len(scores), bool)
    spans = zip(*stretches(incident_rows(scores, above_habit=_ABOVE_HABIT)), strict=True)
    for start, stop in sorted(spans, key=lambda span: -scores[slice(*span)].max())[:_MOST_SUSPECTS]:
        found[start:stop] = not known[start:stop].any()
    return found


def _signals_of(model: Fitted, run: Run, start: int, stop: int) -> Signals:
    """Those of one stretch, scored with the rows on both sides in view."""
    past = Past.empty(run.sensors)
    if start:
        earlier = run.part(0, start)
        times = times_for(model, earlier)
        past = score_run(model, earlier, past, times, explain=False, measure=False).past
    seen = run.part(start, stop + model.lookahead)
    times = times_for(model, seen)
    signals = score_run(model, seen, past, times, explain=True, hindsight=True).signals
    return Signals(**{name: values[: stop - start] for name, values in vars(signals).items()})


def _judge_stretches(
    run: Run, options: dict[str, Any], verbose: bool
) -> tuple[list[Fitted], list[Signals]]:
    """In rounds, each without the rows that have stood out so far: faults hide their like."""
    # A network would take most of the time, and learn the faults of the other stretches.
    recipe = keras.saving.serialize_keras_object(AutoDetector(network=False, **options))
    pool = Pool(_ask_for_company)
    borders = np.linspace(0, len(run), _STRETCHES + 1).astype(int).tolist()
    models: dict[int, Fitted] = {}
    parts: dict[int, Signals] = {}
    suspects, fresh = np.zeros((2, len(run)), bool)
    rounds = list(itertools.product(range(_ROUNDS), itertools.pairwise(borders)))
    for again, (start, stop) in progress_bar(rounds, wanted=verbose, desc="Scanning", leave=False):
        allowed = _away_from(start, stop, len(run))
        if again and not start:
            fresh = _new_suspects(np.concatenate([p.scores for p in parts.values()]), suspects)
            suspects |= fresh
        if not again or (fresh[allowed].any() and suspects[allowed].mean() < _MOST_LEFT_OUT):
            models[start] = _fit(run, allowed & ~suspects, recipe, pool)
            parts[start] = _signals_of(models[start], run, start, stop)
    return list(models.values()), list(parts.values())


def scan(
    x: Any,
    seed: int | None = 0,
    verbose: int | str = "auto",
    *,
    inputs: Sequence[Hashable] | None = None,
    direction: str | Mapping[Hashable, str] | None = None,
    false_alarm_rate: float | str = "auto",
) -> Report:
    """Find the anomalies of one finished series, in hindsight. Events are ranked, highest first.

    Each quarter is judged by an `AutoDetector` that learned from the rest of the series, less a
    tenth of it on either side, and less what stood out in earlier rounds.

    Args:
        x: A DataFrame, a Series, an array, or the path of a file that `read_series` reads.
        verbose: 0 shows no progress bar. One appears only in a terminal or a notebook.
        seed, inputs, direction, false_alarm_rate: As for `AutoDetector`.
    """
    if is_list_of_runs(x):
        raise ValueError("`scan` takes one series. Scan each by itself, or join them by time.")
    run = as_run(read_series(x) if isinstance(x, str | os.PathLike) else x, "x")
    run = run.matched(run.columns, run.sensors)
    if len(run) < _FEWEST_ROWS:
        raise ValueError(f"Too few rows: `scan` needs {_FEWEST_ROWS}, but `x` has {len(run)}.")
    missing = sum(int(np.isnan(block).sum()) for block in run.blocks())
    if missing == len(run) * run.sensors:
        raise all_missing_error("x")
    options = {"inputs": inputs, "direction": direction, "false_alarm_rate": false_alarm_rate}
    models, parts = _judge_stretches(run, {"seed": seed, **options}, bool(verbose))
    warn_of_filling(missing)
    signals = Signals.joined(parts)
    # Scores share one scale. Faults among its training rows make a model more tolerant.
    typical = sorted(models, key=lambda m: m.threshold * m.norms.levels.leap)[(_STRETCHES - 1) // 2]
    labels: Any = range(len(run)) if run.index is None else run.index
    _, flags, events = raise_alarms(AlarmState(), signals, labels, typical.judge, hindsight=True)
    times = times_of(run.index)
    timing = None if times is None else Timing.of([times.seconds], run.index)
    found = typical.findings(run, signals, flags, events, hindsight=True)
    return Report(dataclasses.replace(found, timing=timing).ranked())
