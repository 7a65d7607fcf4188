"""Choosing the views, their lengths and their weights from the training rows alone."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from keras_tsad._auto.evidence import most_points
from keras_tsad._auto.network import SEEN_ROWS
from keras_tsad._auto.study import Study
from keras_tsad._pipeline.layout import Recipe, View
from keras_tsad._pipeline.shapes import FEW_SENSORS, shape_length
from keras_tsad._series import traits
from keras_tsad._series.incidents import unrest
from keras_tsad.layers._nearest_normal import KINDS, pooling

VIEW_KINDS = ("level", "forecast", *KINDS)
_LONGEST_WINDOW = 2048
_FEWEST_NETWORK_ROWS = 300
_BLOCK_ROWS = 32

Menu = list[tuple[str, float, Sequence[float]]]
_NOISY: Menu = [
    ("raw", 1, (4, 16)),
    ("centered", 1, (8, 32, 64)),
    ("level", 0.5, (1, 4)),
    ("forecast", 0.5, (1, 4, 16, 64)),
    ("statistics", 0.5, (16, 64)),
]
_MANY_SENSORS: Menu = [
    ("raw", 1, (4, 16, 64)),
    ("centered", 0.5, (16, 64)),
    ("level", 0.5, (1, 16)),
    ("forecast", 1, (1, 4, 16, 64, 128)),
    ("statistics", 0.5, (64, 256)),
]
_PLAIN: Menu = [("raw", 1, (4, 16)), ("level", 0.5, (1,)), ("forecast", 0.5, (1, 4, 16, 64))]


def _for_shapes(shape: int) -> Menu:
    lengths = [shape * share for share in (1 / 8, 1 / 4, 1 / 2, 1, 2)]
    return [
        ("centered", 1, lengths[1:]),
        ("normalized", 1, lengths),
        ("forecast", 0.3, (1, 4, 16, 64)),
        ("raw", 0.4, (4, lengths[2])),
        ("level", 0.3, (1, 16)),
        ("statistics", 0.4, lengths[1:2]),
    ]


def _views(
    menu: Menu, sensors: int, room: int, emphasis: dict[str, float], stretch: float
) -> list[View]:
    """The menu's views that fit the rows, with weights that sum to 1."""
    weights: dict[tuple[str, int], float] = {}
    for kind, weight, lengths in menu:
        for wanted in lengths:
            length = round(wanted if wanted <= 4 else max(wanted * stretch, 5))
            if kind in KINDS:
                length = math.prod(pooling(length, most_points(sensors)))
            if length <= max(min(room // 4, _LONGEST_WINDOW), 4):
                weights[kind, length] = weights.get((kind, length), 0) + weight * emphasis.get(
                    kind, 1
                )
    # The alarm rules and the expected values need these two, whatever their weight.
    needed, total = [("level", 1), ("raw", 4)], sum(weights.values()) or 1
    return [View(*key, round(w / total, 6)) for key, w in weights.items() if w or key in needed]


def block_for(study: Study) -> int:
    """A baseline's blocks hold whole periods, unless the calendar has taken those out."""
    period = study.rows.period
    if not study.needs_baseline:
        return 0
    block = _BLOCK_ROWS
    if period and not study.seasonal.any() and period <= 8 * _BLOCK_ROWS:
        block = period * math.ceil(_BLOCK_ROWS / period)
    return max(min(block, len(study.explained) // 20), 2)


def choose(
    study: Study,
    *,
    network: bool,
    directed: bool,
    emphasis: dict[str, float],
    stretch: float,
    plain: bool = False,
) -> Recipe:
    """A `plain` recipe is the stand-in for rows that come without their stamps."""
    rows, block, shaped = study.rows, block_for(study), study.shaped
    residuals, room = study.residuals(block)[:, shaped], int(rows.age.max()) + 1
    room *= 2 if rows.windows else 1
    sensors, few = len(shaped), len(shaped) <= FEW_SENSORS
    periods = traits.periods(residuals[rows.longest].astype(float))
    menu = [*(_NOISY if few else _MANY_SENSORS), ("raw", 0.3, [p for p in periods if p > 64])]
    if plain or study.shapeless.all():
        menu = _PLAIN
    elif shape := shape_length(residuals, rows.age, periods[0] if periods else None):
        menu = [*_for_shapes(shape), ("centered", 0.5, periods[1:])]
    if study.inputs:
        # Residuals are shrunk where the inputs are unusual, which would look too calm.
        emphasis = {**emphasis, "statistics": 0}
    # Where single sensors often burst, the worst one says little.
    steps = np.abs(np.diff(residuals, axis=0))
    wild = unrest((steps / (np.quantile(steps, 0.9, axis=0) + 0.01)).max(axis=1)) > 1
    learnable = rows.room > 2 * SEEN_ROWS and len(residuals) >= _FEWEST_NETWORK_ROWS
    return Recipe(
        views=tuple(_views(menu, sensors, room, emphasis, stretch)),
        shaped=tuple(shaped),
        breadth=0.8 if few or wild else 0.3,
        floor=study.floor,
        directed=directed,
        order=int(np.clip(min(len(residuals) // 40, room // 8), 2, 32)),
        memory=int(
            np.clip(
                2 ** math.ceil(math.log2(len(residuals))),
                64,
                2048 if few else 768 if sensors <= 64 else 256,
            )
        ),
        block=block,
        lags=study.lags,
        slots=tuple(
            slots * bool(table.any())
            for slots, table in zip(study.slots, study.tables, strict=True)
        ),
        network=network and learnable and not plain and emphasis.get("forecast", 1) > 0,
    )
