"""Scanning with one `AutoDetector`, which compares each stretch with the rest of the series.

Only its nearest windows remember single stretches, so only they must be kept from matching a row
with itself. That is a self-join with an exclusion zone, as in the matrix profile.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from keras_tsad._alarming.signals import Signals
from keras_tsad._auto.preset import AutoPreset
from keras_tsad._pipeline.planning import FEWEST_TRAINING_ROWS
from keras_tsad._runtime.fitted import Fitted
from keras_tsad._runtime.past import Past
from keras_tsad._runtime.scoring import score_run, times_for
from keras_tsad._scanning import quiet_sensors
from keras_tsad._scanning.learning import expect_faults, training_runs
from keras_tsad._scanning.level_shifts import shifted_rows
from keras_tsad._series.categories import Categories
from keras_tsad._series.runs import Run
from keras_tsad._terminal import progress_bar
from keras_tsad._warnings import silenced
from keras_tsad.models import Detector

# As in `fit`. Only the band's network is validated on these rows.
_VALIDATION_SPLIT = 0.2


def suits(pattern: Detector) -> bool:
    """A user's network may remember its rows, and only float32 runs in NumPy."""
    preset = pattern.internals
    plain = isinstance(preset, AutoPreset) and not preset.members
    return plain and pattern.compute_dtype == "float32"


def _fit_and_score(
    run: Run, inputs: list[int], pattern: Detector, categories: Categories
) -> tuple[Fitted, Signals]:
    # Keras's serializer would import TensorFlow on every back end, which takes seconds.
    expect_faults(model := type(pattern).from_config(pattern.get_config()))
    allowed = ~shifted_rows(run, inputs)
    with silenced():  # Incidents among the training rows are expected here.
        runs = training_runs(run, allowed)
        rows = model.internals.gathered(runs, None, _VALIDATION_SPLIT)
        if rows.room < FEWEST_TRAINING_ROWS:
            # The last rows may be scattered, as after a change to a much longer step.
            rows = model.internals.gathered(runs, None, 0.0)
        model.fit(dataclasses.replace(rows, categories=categories), verbose=0)
    fitted = model.internals.fitted()
    times, numbers = times_for(fitted, run), np.cumsum(allowed) - 1
    if times is not None and rows.times is not None and len(rows.times) > allowed.sum():
        numbers = np.searchsorted(rows.times[:, 0], times.seconds[:, 0])  # Gaps were bridged.
    own, past = dataclasses.replace(fitted, training_rows=numbers), Past.empty(run.sensors)
    return fitted, score_run(own, run, past, times, explain=True, hindsight=True).signals


def score(
    run: Run, pattern: Detector, categories: Categories, verbose: bool
) -> tuple[Fitted, Signals]:
    names = set(map(str, pattern.internals.inputs))
    inputs = [at for at in range(run.sensors) if str(run.name_of(at)) in names]
    groups = quiet_sensors.groups_of(run, inputs)
    found, *others = (
        _fit_and_score(quiet_sensors.with_only(run, own + inputs), inputs, pattern, categories)
        for own in progress_bar(groups, wanted=verbose, desc="Scanning", leave=False)
    )
    if others:
        found = quiet_sensors.merged(found, others[0], groups[1])
    quiet_sensors.expect_as_read(run, found[1], set(range(run.sensors)).difference(inputs, *groups))
    return found
