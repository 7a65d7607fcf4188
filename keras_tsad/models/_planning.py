"""Choosing a detector's sizes so that they fit the rows it is given."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from keras_tsad._warnings import warn
from keras_tsad.data._rows import Rows
from keras_tsad.models._settings import Layout

if TYPE_CHECKING:
    from keras_tsad.models._detector import Detector

_FEWEST_TRAINING_ROWS = 24
_BASELINE_ROWS = 32


def plan(model: Detector, sensors: int, rows: Rows | None) -> Layout:
    """Resolve every "auto". A series keeps most of its rows for learning, not for context."""
    settings = model._settings
    room = 1 << 30 if rows is None else rows.room
    ready_made = rows is not None and rows.windows
    window = settings.window
    if isinstance(window, str):
        wanted = model._auto_window(rows.period if rows and model._USES_PERIOD else None)
        free = room - (0 if isinstance(settings.smoothing, str) else settings.smoothing - 1)
        window = min(wanted, max(free // (2 if ready_made else 4), model._shortest_window()))
    spare = max(room - model.rows_per_error(window), 0)
    smoothing = settings.smoothing
    if isinstance(smoothing, str):
        smoothing = min(model._SMOOTHING_ROWS, spare // 6 + 1)
    baseline = min(_BASELINE_ROWS, max(spare - smoothing, 0) // 6)
    if not (rows and settings.detrend and baseline >= 8 and rows.wandering.any()):
        baseline = 1
    return Layout(sensors, window, smoothing, baseline, rows.columns if rows else None)


def check_room(model: Detector, layout: Layout, rows: Rows, validation_split: float) -> None:
    """Refuse too few rows, stating how many would do."""
    context = model._context_of(layout)
    needed = context if rows.windows else max(context, _FEWEST_TRAINING_ROWS)
    if rows.room >= needed:
        lengths = rows.age[np.append(rows.age[1:] == 0, True)] + 1
        if short := int(np.sum(lengths < context)):
            warn(f"{short} run(s) are shorter than the context of {context} rows and go unused.")
        return
    argument, longest = "x", int(rows.age[: rows.given].max()) + 1
    if rows.given < len(rows.age):
        if longest >= needed:
            argument, longest = "validation_data", rows.room
    elif not rows.windows:
        needed = math.ceil(needed / (1 - validation_split) - 1e-9)
    raise ValueError(
        f"Too few rows: {type(model).__name__} needs at least {needed} rows in "
        f"{'each window' if rows.windows else 'one run'} of `{argument}`, but the longest has "
        f"{longest}. Pass more rows, or lower `window` or `smoothing`."
    )
