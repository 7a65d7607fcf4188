"""Preparing a model, and its rows, to learn from a series that holds faults."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from keras_tsad._auto.preset import AutoPreset
from keras_tsad._series.runs import Run
from keras_tsad.metrics._inputs import stretches
from keras_tsad.models import Detector


def _with_every_sensor(run: Run, allowed: np.ndarray) -> Run:
    """A sensor with no value in these rows is taken to rest at its median there."""
    absent = [at for at in range(run.sensors) if np.isnan(run.column(at)[allowed]).all()]
    if not absent:
        return run
    values = run.rows()
    for at in absent:
        if len(known := values[~np.isnan(values[:, at]), at]):
            values[:, at] = np.median(known)
    return dataclasses.replace(run, table=run.mirrored(values, run.columns))


def training_runs(run: Run, allowed: np.ndarray) -> list[pd.DataFrame | np.ndarray]:
    run = _with_every_sensor(run, allowed)
    return [run.part(start, stop).table for start, stop in zip(*stretches(allowed), strict=True)]


def expect_faults(model: Detector) -> None:
    if isinstance(model.internals, AutoPreset):
        model.internals.has_faults = True
