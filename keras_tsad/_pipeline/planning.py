"""Choosing a detector's sizes so that they fit the rows it is given."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from keras_tsad._pipeline.layout import Layout
from keras_tsad._pipeline.settings import Settings
from keras_tsad._pipeline.shapes import shape_length
from keras_tsad._series.rows import Rows
from keras_tsad._warnings import warn

_FEWEST_TRAINING_ROWS = 24
_BASELINE_ROWS = 32
_SMOOTHING_ROWS = 48
_MOST_SHAPE_ROWS = 50_000
# Few, so that the models of a fleet share their shapes.
_SPACINGS = (1, 2, 3, 4, 6, 8, 12)
# Longer cycles are seasons, and a window over them would be blind for too long after each gap.
_LONGEST_SHAPE = 768


def _spacing(rows: Rows, window: int, most: int) -> int:
    """Stretches a window that holds no whole period over half a shape, if shapes repeat."""
    if most < 2 or (rows.period and not window < rows.period <= _LONGEST_SHAPE):
        return 1
    values = rows.calmed[rows.longest][-_MOST_SHAPE_ROWS:]
    scaled = (values - values.mean(axis=0)) / (np.ptp(values, axis=0) + 1e-30)
    shape = shape_length(scaled.astype(np.float32), np.arange(len(values)), rows.period) or 0
    return min((n for n in _SPACINGS if n <= most), key=lambda n: abs(n - shape / 2 / window))


def plan(
    settings: Settings,
    sensors: int,
    rows: Rows | None,
    choose_window: Callable[[int | None, int], int],
    rows_per_error: Callable[[int], int],
) -> Layout:
    """Resolve every "auto". A series keeps most of its rows for learning, not for context."""
    room = 1 << 30 if rows is None else rows.room
    ready_made = rows is not None and rows.windows
    window, spacing = settings.window, 1
    if isinstance(window, str):
        free = room - (0 if isinstance(settings.smoothing, str) else settings.smoothing - 1)
        longest = free // (2 if ready_made else 4)
        window = choose_window(rows.period if rows else None, longest)
        if settings.views and rows and not ready_made:
            spacing = _spacing(rows, window, longest // rows_per_error(window))
    spare = max(room - rows_per_error(window) * spacing, 0)
    smoothing = settings.smoothing
    if isinstance(smoothing, str):
        smoothing = min(_SMOOTHING_ROWS, spare // 6 + 1)
    baseline = min(_BASELINE_ROWS, max(spare - smoothing, 0) // 6)
    if not (rows and settings.detrend and baseline >= 8 and rows.wandering.any()):
        baseline = 1
    columns = rows.columns if rows else None
    return Layout(
        sensors, window, smoothing, baseline, columns, spacing=spacing, parts=settings.parts
    )


def check_room(name: str, context: int, rows: Rows, validation_split: float) -> None:
    """Refuse too few rows, stating how many would do."""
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
        f"Too few rows: {name} needs at least {needed} rows in "
        f"{'each window' if rows.windows else 'one run'} of `{argument}`, but the longest has "
        f"{longest}. Pass more rows, or lower `window` or `smoothing`."
    )
