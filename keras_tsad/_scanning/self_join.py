"""Scanning with one `AutoDetector`, which compares each stretch with the rest of the series.

Only its nearest windows remember single stretches, so only they must be kept from matching a row
with itself. That is a self-join with an exclusion zone, as in the matrix profile.

Switches and mostly-zero sensors get a model of their own. Each move of one is huge beside its usual
stillness, so it would outrank the others' faults, and raise the threshold above them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection

import numpy as np

from keras_tsad._alarms.signals import Signals
from keras_tsad._fitting.layout import FEWEST_TRAINING_ROWS
from keras_tsad._messages import progress_bar, silenced
from keras_tsad._scanning.precautions import (
    expect_faults,
    shifted_rows,
    steady_states,
    training_runs,
)
from keras_tsad._scoring.blocks import score_run, times_for
from keras_tsad._scoring.fitted import Fitted, Past
from keras_tsad._series.runs import Categories, Run, positions_of_all
from keras_tsad.models import AutoDetector, Detector

# A sensor is quiet if it has one value on this share of the rows. A lamp's light has less.
_QUIET_SHARE = 0.8
# A switch that turns more often than this is doing its job. Once on and off may be an alarm.
_RARE_TURNS = 2
# By themselves, quiet sensors score at most this many thresholds,
_MOST_THRESHOLDS = 2.0
# and come near that with this power of their own score.
_APPROACH = 0.25

# As in `fit`. Only the band's network is validated on these rows.
_VALIDATION_SPLIT = 0.2


def groups_of(run: Run, inputs: Collection[int]) -> list[list[int]]:
    """The sensors to judge together: the lively ones, and then any quiet ones.

    A switch that turns back and forth is in no group, since both its values are normal. Only if
    there is nothing else to judge, one that cycles steadily is judged by its rhythm.
    """
    lively, quiet, cycling, constant = [], [], [], []
    for at in sorted(set(range(run.sensors)) - set(inputs)):
        known = (values := run.column(at))[~np.isnan(values)]
        counts, turns = np.unique(known, return_counts=True)[1], np.count_nonzero(np.diff(known))
        if len(counts) < 2:
            constant.append(at)
        elif len(counts) == 2 and turns > _RARE_TURNS:
            if steady_states(known):
                cycling.append(at)
        elif len(counts) == 2 or counts.max() > _QUIET_SHARE * len(known):
            quiet.append(at)
        else:
            lively.append(at)
    first, *others = [own for own in (lively, quiet) if own] or [cycling]
    return [first + constant, *others]


def with_only(run: Run, sensors: Collection[int]) -> Run:
    """The others are held at one value, so that they keep their places and say nothing."""
    if len(sensors) == run.sensors:
        return run
    values = run.rows()
    for at in set(range(run.sensors)) - set(sensors):
        values[:, at] = np.nan_to_num(np.fmin.reduce(values[:, at]))
    return dataclasses.replace(run, table=run.mirrored(values, run.columns))


def _compressed(scores: np.ndarray) -> np.ndarray:
    """In thresholds."""
    room = _MOST_THRESHOLDS - 1
    return np.minimum(scores, 1 + room - room / np.maximum(scores, 1) ** _APPROACH)


def merged(
    main: tuple[Fitted, Signals], other: tuple[Fitted, Signals], quiet: list[int]
) -> tuple[Fitted, Signals]:
    """The `main` result, with the `other` for the `quiet` sensors.

    Either score can raise an alarm. They then add up, so that a fault which shows in both leads.
    """
    (model, signals), (own_model, own) = main, other
    scores = model.threshold * _compressed(own.scores / own_model.threshold)
    parts = signals.contributions + own.contributions * (scores / (own.scores + 1e-20))[:, None]
    for name, values in vars(signals).items():
        if values is not None and values.ndim == 2:
            values[:, quiet] = getattr(own, name)[:, quiet]
    alone = _compressed(own.sensor_scores[:, quiet] / own_model.threshold)
    signals.sensor_scores[:, quiet] = model.threshold * alone
    higher = np.maximum(signals.scores, scores)
    signals.scores[:] = np.where(higher > model.threshold, signals.scores + scores, higher)
    signals.contributions[:] = parts * (signals.scores / (parts.sum(axis=1) + 1e-20))[:, None]
    present = own.present * (model.levels.sharp / own_model.levels.sharp)
    signals.present[:] = np.maximum(signals.present, np.where(scores > model.threshold, present, 0))
    is_quiet = np.isin(np.arange(model.sensors), quiet)
    ranges = np.where(is_quiet, own_model.ranges, model.ranges)
    spreads = np.where(is_quiet, own_model.spreads, model.spreads)
    return dataclasses.replace(model, ranges=ranges, spreads=spreads), signals


def expect_as_read(run: Run, signals: Signals, sensors: Collection[int]) -> None:
    """For those in no group, either of whose values is normal."""
    if signals.expected is None:
        return
    for at in sensors:
        values = run.column(at)
        normal = {"lower": np.nanmin(values), "upper": np.nanmax(values)}
        for name, value in {"expected": values, "reference": values, **normal}.items():
            getattr(signals, name)[:, at] = value


def suits(pattern: Detector) -> bool:
    """A user's network may remember its rows, and only float32 runs in NumPy."""
    plain = isinstance(pattern, AutoDetector) and not pattern.networks
    return plain and pattern.compute_dtype == "float32"


def _fit_and_score(
    run: Run, inputs: list[int], pattern: Detector, categories: Categories
) -> tuple[Fitted, Signals]:
    # Keras's serializer would import TensorFlow on every back end, which takes seconds.
    expect_faults(model := type(pattern).from_config(pattern.get_config()))
    allowed = ~shifted_rows(run, inputs)
    with silenced():  # Incidents among the training rows are expected here.
        runs = training_runs(run, allowed)
        rows = model.gather_rows(runs, None, _VALIDATION_SPLIT)
        if rows.room < FEWEST_TRAINING_ROWS:
            # The last rows may be scattered, as after a change to a much longer step.
            rows = model.gather_rows(runs, None, 0.0)
        model.fit(dataclasses.replace(rows, categories=categories), verbose=0)
    fitted = model.fitted()
    times, numbers = times_for(fitted, run), np.cumsum(allowed) - 1
    if times is not None and rows.times is not None and len(rows.times) > allowed.sum():
        numbers = np.searchsorted(rows.times[:, 0], times.seconds[:, 0])  # Gaps were bridged.
    own, past = dataclasses.replace(fitted, training_rows=numbers), Past.empty(run.sensors)
    return fitted, score_run(own, run, past, times, explain=True, hindsight=True).signals


def score(
    run: Run, pattern: Detector, categories: Categories, verbose: bool
) -> tuple[Fitted, Signals]:
    inputs = list(positions_of_all("inputs", pattern.explaining_columns, run.columns, run.sensors))
    groups = groups_of(run, inputs)
    found, *others = (
        _fit_and_score(with_only(run, own + inputs), inputs, pattern, categories)
        for own in progress_bar(groups, wanted=verbose, desc="Scanning", leave=False)
    )
    if others:
        found = merged(found, others[0], groups[1])
    expect_as_read(run, found[1], set(range(run.sensors)).difference(inputs, *groups))
    return found
