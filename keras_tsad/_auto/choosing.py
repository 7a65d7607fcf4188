"""Choosing the views, their lengths and their weights from the training rows alone."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_tsad._alarms.resting import watchable
from keras_tsad._auto.assembling import SCORERS, Transforms, shapeless
from keras_tsad._auto.decomposition import Components
from keras_tsad._auto.phases import find_phases
from keras_tsad._auto.recent_level import BLOCKS
from keras_tsad._auto.roles import Roles
from keras_tsad._fitting.layout import Recipe, View
from keras_tsad._fitting.planning import shape_length
from keras_tsad._series import traits
from keras_tsad._series.dates import Holidays
from keras_tsad._series.incidents import tail_ratio
from keras_tsad.layers._scorer import Scorer
from keras_tsad.layers._transform import Series

# Views this short say whether the newest rows are odd. They are never stretched or left out.
_PRESENT_ROWS = Scorer.present_rows


@dataclass(frozen=True)
class Choices:
    """`AutoDetector`'s own arguments, checked. `learns` is `network=True`."""

    roles: Roles
    holidays: Holidays
    learns: bool
    emphasis: dict[str, float]
    stretch: float
    has_rate: bool


# A view is at most this many rows long, which bounds the warm-up and a stream's memory,
_LONGEST_VIEW = 2048
# and fits this many times into a run, so that windows have others to be compared with.
_VIEWS_IN_A_RUN = 4
# With few sensors, or bursty ones, how many are odd counts this much against the worst one.
_BREADTH_OF_FEW = 0.8
# Among many calm sensors, one broken one must not be averaged away.
_BREADTH_OF_MANY = 0.3
# Runs shorter than this get no gain network, since its rows might not fit into one of them.
_FEWEST_GAIN_ROWS = 200
# The linear forecast sees at most this many rows,
_MOST_ORDER = 32
# with this many training rows for each of its coefficients,
_ROWS_PER_COEFFICIENT = 40
# and fits this many times into a run.
_ORDERS_IN_A_RUN = 8
# The windows that a view remembers. Searching them takes most of the time, so
_MEMORY_OF_FEW = 2048
# it remembers fewer of many sensors,
_MEMORY_OF_MANY = 768
# and fewer still of more than `_VERY_MANY_SENSORS`.
_MEMORY_OF_VERY_MANY = 256
_VERY_MANY_SENSORS = 64
# On fewer rows, the network would learn only noise.
_FEWEST_NETWORK_ROWS = 300
# The rows in each mean of the recent level. Longer ones lag behind a river's daily cycle.
_LEVEL_BLOCK = 16
# The weight of each of the three views that the user's networks share: about a third in all.
_NETWORK_WEIGHT = 1.5


class Entry(NamedTuple):
    """Views of one kind, each of this weight."""

    kind: str
    weight: float
    lengths: Sequence[float]
    member: int = 0


# The menus were chosen on the development series. `emphasis` changes a kind's weight.
_NOISY = [
    Entry("raw", weight=1, lengths=(4, 16)),
    Entry("centered", weight=1, lengths=(8, 32, 64)),
    Entry("level", weight=0.5, lengths=(1, 4)),
    Entry("forecast", weight=0.5, lengths=(1, 4, 16, 64)),
    Entry("statistics", weight=0.5, lengths=(16, 64)),
]
# One or another of them is always briefly odd, so these views are longer.
_MANY_SENSORS = [
    Entry("raw", weight=1, lengths=(4, 16, 64)),
    Entry("centered", weight=0.5, lengths=(16, 64)),
    Entry("level", weight=0.5, lengths=(1, 16)),
    Entry("forecast", weight=1, lengths=(1, 4, 16, 64, 128)),
    Entry("statistics", weight=0.5, lengths=(64,)),
]
# Bursty sensors, such as a server's, also drift harmlessly, and a forecast follows that.
_MANY_BURSTY = [*_MANY_SENSORS, *(entry for entry in _MANY_SENSORS if entry.kind == "forecast")]
# For sensors without shapes, and as the cheap stand-in for rows without stamps.
_PLAIN = [
    Entry("raw", weight=1, lengths=(4, 16)),
    Entry("level", weight=0.5, lengths=(1,)),
    Entry("forecast", weight=0.5, lengths=(1, 4, 16, 64)),
]
_NETWORK_LENGTHS = (4, 16, 64)
# The alarm rules and the expected values need these two, whatever their weight.
_NEEDED = [("level", 1), ("raw", _PRESENT_ROWS)]


def _menu(series: Series, residuals: np.ndarray) -> list[Entry]:
    rows = series.rows
    periods = traits.periods(residuals[rows.longest].astype(float))
    if shape := shape_length(residuals, rows.age, periods[0] if periods else None):
        lengths = [shape * share for share in (1 / 8, 1 / 4, 1 / 2, 1, 2)]
        return [
            Entry("centered", weight=1, lengths=lengths[1:]),
            Entry("normalized", weight=1, lengths=lengths),
            Entry("forecast", weight=0.3, lengths=(1, 4, 16, 64)),
            Entry("raw", weight=0.4, lengths=(4, lengths[2])),
            Entry("level", weight=0.3, lengths=(1, 16)),
            Entry("statistics", weight=0.4, lengths=lengths[1:2]),
            Entry("centered", weight=0.5, lengths=periods[1:]),
        ]
    if traits.has_few(residuals.shape[1]):
        return list(_NOISY)
    return list(_MANY_BURSTY if _is_bursty(residuals) else _MANY_SENSORS)


def _views(
    menu: list[Entry], emphasis: Mapping[str, float], *, stretch: float, sensors: int, room: int
) -> tuple[View, ...]:
    """The menu's views that fit the rows, with weights that sum to 1."""
    weights: dict[tuple[str, int, int], float] = defaultdict(float)
    longest = max(min(room // _VIEWS_IN_A_RUN, _LONGEST_VIEW), _PRESENT_ROWS)
    for kind, weight, lengths, member in menu:
        for wanted in lengths:
            wanted = wanted if wanted <= _PRESENT_ROWS else max(wanted * stretch, _PRESENT_ROWS + 1)
            if (length := SCORERS[kind].usable_length(round(wanted), sensors)) <= longest:
                weights[kind, length, member] += weight * emphasis.get(kind, 1)
    total = sum(weights.values()) or 1
    return tuple(
        View(kind, length, round(weight / total, 6), member)
        for (kind, length, member), weight in weights.items()
        if weight or (kind, length) in _NEEDED
    )


def _memory(sensors: int, rows: int) -> int:
    most = _MEMORY_OF_FEW if traits.has_few(sensors) else _MEMORY_OF_MANY
    most = most if sensors <= _VERY_MANY_SENSORS else _MEMORY_OF_VERY_MANY
    # A power of two, so that the models of a fleet share their shapes.
    return int(np.clip(2 ** math.ceil(math.log2(rows)), 64, most))


def _is_bursty(residuals: np.ndarray) -> bool:
    steps = np.abs(np.diff(residuals, axis=0))
    return tail_ratio((steps / (np.quantile(steps, 0.9, axis=0) + 0.01)).max(axis=1)) > 1


def _longest_phase(series: Series) -> int:
    """A power of two, of at most a view's length. It is 0 if no sensor has phases."""
    assert series.decomposed is not None
    watched = watchable(series.rows.values[:, series.scored])
    age, columns = series.rows.age, np.asarray(series.decomposed.values).T[watched]
    found = filter(None, (find_phases(column, age) for column in columns))
    most = min((age.max() + 1) / _VIEWS_IN_A_RUN, _LONGEST_VIEW)
    limits = [limit for own in found for limit in own.limits[:, 1] if limit <= most]
    return 2 ** math.ceil(math.log2(max(limits))) if limits else 0


def choose(
    series: Series,
    transforms: Transforms,
    choices: Choices,
    components: Components,
    *,
    networks: int = 0,
    stand_in: bool = False,
) -> Recipe:
    """For what the adapted `transforms` have left. A `stand_in` is for rows without stamps."""
    rows, without_shapes, emphasis = series.rows, shapeless(series), choices.emphasis
    shaped = np.flatnonzero(~without_shapes | without_shapes.all()).tolist()
    residuals, room = series.values[:, shaped], (int(rows.age.max()) + 1) * (1 + rows.windows)
    menu = list(_PLAIN)
    if not (stand_in or without_shapes.all()):
        menu = _menu(series, residuals)
        menu += [
            Entry(kind, *own) for kind in SCORERS for own in SCORERS[kind].proposed(series, shaped)
        ]
    for member in range(networks):
        menu.append(Entry("network", _NETWORK_WEIGHT / networks, _NETWORK_LENGTHS, member))
    if series.inputs:
        # Residuals are shrunk where the inputs are unusual, which would look too calm.
        emphasis = {**emphasis, "statistics": 0}
    broad = traits.has_few(len(shaped)) or _is_bursty(residuals)
    order = min(len(residuals) // _ROWS_PER_COEFFICIENT, room // _ORDERS_IN_A_RUN)
    level_block = (int(rows.age.max()) + 1) // (_VIEWS_IN_A_RUN * BLOCKS)
    learnable = len(residuals) >= _FEWEST_NETWORK_ROWS
    calendar = transforms.decomposition.calendar
    return Recipe(
        views=_views(menu, emphasis, stretch=choices.stretch, sensors=len(shaped), room=room),
        shaped=tuple(shaped),
        breadth=_BREADTH_OF_FEW if broad else _BREADTH_OF_MANY,
        floor=series.noise_floor,
        directed=choices.roles.directed,
        order=int(np.clip(order, 2, _MOST_ORDER)),
        memory=_memory(len(shaped), len(residuals)),
        block=transforms.baseline.block or 0,
        lags=components.lags,
        slots=calendar.used_slots(),
        day_slots=calendar.used_day_slots(),
        codes=components.codes,
        level_block=int(np.clip(level_block, 1, _LEVEL_BLOCK)),
        longest_phase=0 if stand_in else _longest_phase(series),
        learns_distribution=choices.learns and learnable and not stand_in,
        has_gain=int(rows.age.max()) + 1 >= _FEWEST_GAIN_ROWS,
    )
