"""Scanning with one `AutoDetector`, which compares each stretch with the rest of the series."""

from __future__ import annotations

import dataclasses

import numpy as np

from keras_tsad._alarming.signals import Signals
from keras_tsad._auto.preset import AutoPreset
from keras_tsad._constants import tunable
from keras_tsad._pool import new_like
from keras_tsad._runtime.fitted import Fitted
from keras_tsad._runtime.past import Past
from keras_tsad._runtime.scoring import score_run, times_for
from keras_tsad._scanning.folds import _expect_faults, _new_suspects, _with_every_sensor
from keras_tsad._series.categories import Categories
from keras_tsad._series.runs import Run
from keras_tsad._warnings import silenced
from keras_tsad.metrics._inputs import stretches
from keras_tsad.models import Detector


@tunable
class Constants:
    rounds: int = 1


def suits(pattern: Detector) -> bool:
    return isinstance(pattern.internals, AutoPreset) and not pattern.internals.members


def _pass(
    run: Run, allowed: np.ndarray, pattern: Detector, categories: Categories
) -> tuple[Fitted, Signals]:
    _expect_faults(model := new_like(pattern))
    whole = _with_every_sensor(run, allowed)
    parts = [whole.part(start, stop).table for start, stop in zip(*stretches(allowed), strict=True)]
    with silenced():
        rows = dataclasses.replace(
            model.internals.gathered(parts, None, 0.2), categories=categories
        )
        model.fit(rows, verbose=0)
    fitted = model.internals.fitted()
    times = times_for(fitted, run)
    numbers = np.cumsum(allowed) - 1
    if times is not None and rows.times is not None and len(rows.times) > allowed.sum():
        numbers = np.searchsorted(rows.times[:, 0], times.seconds[:, 0])
    own = dataclasses.replace(fitted, training_rows=numbers)
    return fitted, score_run(
        own, run, Past.empty(run.sensors), times, explain=True, hindsight=True
    ).signals


def score(
    run: Run, pattern: Detector, categories: Categories, verbose: bool
) -> tuple[Fitted, Signals]:
    suspects = np.zeros(len(run), bool)
    for _ in range(Constants.rounds):
        model, signals = _pass(run, ~suspects, pattern, categories)
        fresh = _new_suspects(signals.scores, suspects)
        suspects |= fresh
        if not fresh.any() or suspects.mean() > 0.5:
            break
    return model, signals
