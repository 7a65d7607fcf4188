"""Scanning with any detector: each stretch is judged by a copy that learned from the others."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any

import keras
import numpy as np

from keras_tsad._alarms.signals import Signals
from keras_tsad._messages import progress_bar, silenced
from keras_tsad._pool import Pool
from keras_tsad._scanning.precautions import expect_faults, training_runs
from keras_tsad._scoring.blocks import score_run, times_for
from keras_tsad._scoring.fitted import Fitted, Past
from keras_tsad._series.incidents import incident_rows
from keras_tsad._series.runs import Categories, Run
from keras_tsad.metrics._pointwise import stretches
from keras_tsad.models import Detector

# Each stretch is scored by a model of the others. More take longer, and fewer leave little.
_STRETCHES = 4
# Faults hide their like, so the fits are repeated without the rows that have stood out.
_ROUNDS = 3
# A fault of this share of the rows cannot lie both in a stretch and in what its model learns.
_MARGIN = 0.1
# What stands out is this many times higher than the habitual peaks,
_SUSPECT_OVER_HABIT = 1.5
# and a round leaves out at most this many more such places,
_MOST_SUSPECTS = 8
# as long as they are less than this share of a model's rows.
_MOST_LEFT_OUT = 0.5


def _fit(
    run: Run, allowed: np.ndarray, recipe: dict[str, Any], pool: Pool, categories: Categories
) -> Fitted:
    """Only the result's plain values outlast the next call: its model may be used again."""
    parts = training_runs(run, allowed)
    with silenced():  # Incidents among the training rows are expected here.
        return pool.fit(recipe, parts, categories=categories, verbose=0).fitted()


def _away_from(start: int, stop: int, rows: int) -> np.ndarray:
    margin, allowed = int(_MARGIN * rows), np.ones(rows, bool)
    allowed[max(start - margin, 0) : stop + margin] = False
    return allowed


def _new_suspects(scores: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The rows around the few highest excursions of the scores, unless they are `known`."""
    found = np.zeros(len(scores), bool)
    high = incident_rows(scores, over_habit=_SUSPECT_OVER_HABIT)
    spans = sorted(zip(*stretches(high), strict=True), key=lambda s: -scores[slice(*s)].max())
    for start, stop in spans[:_MOST_SUSPECTS]:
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
    return Signals(**{n: x[: stop - start] for n, x in vars(signals).items() if x is not None})


def _on_one_scale(models: list[Fitted], parts: list[Signals]) -> tuple[Fitted, Signals]:
    """The typical model, and the signals for its threshold."""
    # Faults among its training rows make a model more tolerant.
    typical = sorted(models, key=lambda model: model.threshold)[(len(models) - 1) // 2]
    if typical.levels.power != 1:
        # Without views, each model's scores have a scale of their own.
        for number, (model, part) in enumerate(zip(models, parts, strict=True)):
            ours, theirs = typical.levels, model.levels
            factor = np.float32(ours.usual / theirs.usual)
            parts[number] = dataclasses.replace(
                part,
                scores=part.scores * factor,
                contributions=part.contributions * factor,
                sensor_scores=part.sensor_scores * factor,
                present=part.present * np.float32(ours.sharp / theirs.sharp),
            )
    # `release` must look as far as any model's scores remember a fault.
    context = max(model.context for model in models)
    return dataclasses.replace(typical, context=context), Signals.joined(parts)


def score(
    run: Run, pattern: Detector, categories: Categories, verbose: bool
) -> tuple[Fitted, Signals]:
    """In rounds, each without the rows that have stood out so far: faults hide their like."""
    recipe = keras.saving.serialize_keras_object(pattern)
    pool = Pool(expect_faults)
    borders = np.linspace(0, len(run), _STRETCHES + 1).astype(int).tolist()
    models: dict[int, Fitted] = {}
    parts: dict[int, Signals] = {}
    suspects, fresh = np.zeros((2, len(run)), bool)
    rounds = list(itertools.product(range(_ROUNDS), itertools.pairwise(borders)))
    for again, (start, stop) in progress_bar(rounds, wanted=verbose, desc="Scanning", leave=False):
        allowed = _away_from(start, stop, len(run))
        if again and not start:
            typical, signals = _on_one_scale(list(models.values()), list(parts.values()))
            fresh = _new_suspects(signals.scores ** (1 / typical.levels.power), suspects)
            suspects |= fresh
        if not again or (fresh[allowed].any() and suspects[allowed].mean() < _MOST_LEFT_OUT):
            models[start] = _fit(run, allowed & ~suspects, recipe, pool, categories)
            parts[start] = _signals_of(models[start], run, start, stop)
    return _on_one_scale(list(models.values()), list(parts.values()))
