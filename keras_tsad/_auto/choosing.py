"""Choosing `AutoDetector`'s layers and views from the training rows alone."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from keras_tsad._alarms.resting import watchable
from keras_tsad._auto.calendar import possible_day_slots, possible_slots
from keras_tsad._auto.forecasts import BLOCKS, spread_follows_clock
from keras_tsad._auto.inputs import MOST_LAGS
from keras_tsad._auto.member import ResidualNetworkScorer
from keras_tsad._auto.nearest_window import (
    AnalogueForecastScorer,
    NearestWindowScorer,
    NormalizedWindowScorer,
    RawWindowScorer,
    WindowStatisticsScorer,
)
from keras_tsad._auto.phases import find_phases
from keras_tsad._auto.pipeline import Transforms
from keras_tsad._auto.relation import RelationScorer
from keras_tsad._auto.roles import Roles, code_columns, codes_of
from keras_tsad._auto.spectrum import SpectrumScorer
from keras_tsad._fitting.layout import LayerConfigs, Reference, make_layers, shape_length
from keras_tsad._series import traits
from keras_tsad._series.dates import Holidays
from keras_tsad._series.incidents import tail_ratio
from keras_tsad._series.rows import Rows
from keras_tsad.layers._scorer import AutoregressionScorer, MahalanobisScorer, Scorer
from keras_tsad.layers._transform import FitSeries, Hints

# A new kind of view is one more entry here.
SCORERS: dict[str, type[Scorer]] = {
    scorer.kind: scorer
    for scorer in (
        MahalanobisScorer,
        AutoregressionScorer,
        RawWindowScorer,
        NearestWindowScorer,
        NormalizedWindowScorer,
        WindowStatisticsScorer,
        RelationScorer,
        SpectrumScorer,
        ResidualNetworkScorer,
    )
}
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
# Each lag of the inputs needs this many training rows to be told from noise.
_ROWS_PER_LAG = 20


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


def _menu(series: FitSeries, residuals: np.ndarray) -> list[Entry]:
    rows = series.rows
    period = traits.period_of(residuals[rows.longest].astype(float))
    if shape := shape_length(residuals, rows.age, period):
        lengths = [shape * share for share in (1 / 8, 1 / 4, 1 / 2, 1, 2)]
        return [
            Entry("centered", weight=1, lengths=lengths[1:]),
            Entry("normalized", weight=1, lengths=lengths),
            Entry("forecast", weight=0.3, lengths=(1, 4, 16, 64)),
            Entry("raw", weight=0.4, lengths=(4, lengths[2])),
            Entry("level", weight=0.3, lengths=(1, 16)),
            Entry("statistics", weight=0.4, lengths=lengths[1:2]),
        ]
    if traits.has_few(residuals.shape[1]):
        return list(_NOISY)
    return list(_MANY_BURSTY if _is_bursty(residuals) else _MANY_SENSORS)


def _views(
    menu: list[Entry], emphasis: Mapping[str, float], *, stretch: float, sensors: int, room: int
) -> dict[tuple[str, int, int], float]:
    """The menu's views that fit the rows, by kind, length and member. Their weights sum to 1."""
    weights: dict[tuple[str, int, int], float] = defaultdict(float)
    longest = max(min(room // _VIEWS_IN_A_RUN, _LONGEST_VIEW), _PRESENT_ROWS)
    for kind, weight, lengths, member in menu:
        for wanted in lengths:
            wanted = wanted if wanted <= _PRESENT_ROWS else max(wanted * stretch, _PRESENT_ROWS + 1)
            if (length := SCORERS[kind].usable_length(round(wanted), sensors)) <= longest:
                weights[kind, length, member] += weight * emphasis.get(kind, 1)
    total = sum(weights.values()) or 1
    return {
        view: round(weight / total, 6)
        for view, weight in weights.items()
        if weight or view[:2] in _NEEDED
    }


def _memory(sensors: int, rows: int) -> int:
    most = _MEMORY_OF_FEW if traits.has_few(sensors) else _MEMORY_OF_MANY
    most = most if sensors <= _VERY_MANY_SENSORS else _MEMORY_OF_VERY_MANY
    # A power of two, so that the models of a fleet share their shapes.
    return int(np.clip(2 ** math.ceil(math.log2(rows)), 64, most))


def _is_bursty(residuals: np.ndarray) -> bool:
    steps = np.abs(np.diff(residuals, axis=0))
    return tail_ratio((steps / (np.quantile(steps, 0.9, axis=0) + 0.01)).max(axis=1)) > 1


def _longest_phase(series: FitSeries) -> int:
    """A power of two, of at most a view's length. It is 0 if no sensor has phases."""
    assert series.decomposed is not None
    watched = watchable(series.rows.values[:, series.scored])
    age, columns = series.rows.age, np.asarray(series.decomposed.values).T[watched]
    found = filter(None, (find_phases(column, age) for column in columns))
    most = min((age.max() + 1) / _VIEWS_IN_A_RUN, _LONGEST_VIEW)
    limits = [limit for own in found for limit in own.limits[:, 1] if limit <= most]
    return 2 ** math.ceil(math.log2(max(limits))) if limits else 0


def _uses_time(series: FitSeries) -> bool:
    timing, traits = series.rows.timing, series.traits
    uneven_meter = timing is not None and not timing.regular and traits.meter.any()
    dated = traits.seasonal.any() or len(series.hints.holidays)
    return series.timed and bool(dated or traits.slope.any() or uneven_meter)


def _shapeless(series: FitSeries) -> np.ndarray:
    """Which scored sensors have windows that say nothing."""
    return (series.traits.constant | series.traits.rare_events)[series.scored]


def _add_transforms(
    layers: LayerConfigs, columns: int, block: int | None, **components: Any
) -> list[Reference]:
    """`components` are those of the `Decomposition`."""
    sensors = columns - len(components["inputs"])
    return [
        layers.add("MeterRate", columns=columns),
        layers.add("Logarithm", columns=columns),
        layers.add("RobustScale", columns=columns),
        layers.add("Decomposition", columns=columns, **components),
        layers.add("Baseline", sensors=sensors, block=block),
        layers.add("ResidualScale", sensors=sensors),
    ]


def _add_views(
    layers: LayerConfigs, views: dict[tuple[str, int, int], float], **sizes: Any
) -> tuple[list[Reference], list[tuple[Any, ...]]]:
    """Their scorers, and their `Term`s."""
    scorers: dict[tuple[str, int, int], Reference] = {}
    terms, longest_raw = [], max(length for kind, length, _ in views if kind == "raw")
    for number, ((kind, length, member), weight) in enumerate(views.items()):
        scorer = AnalogueForecastScorer if (kind, length) == ("raw", longest_raw) else SCORERS[kind]
        key = kind, length if scorer.of_one_length else 0, member
        if key not in scorers:
            scorers[key] = layers.add_scorer(
                scorer.__name__, number=number, length=length, member={"member": member}, **sizes
            )
        present = length <= scorer.present_rows and not scorer.echoes
        terms.append((scorers[key], 1 if scorer.of_one_length else length, weight, present))
    return list(scorers.values()), terms


class Plan:
    """The layers that suit some rows.

    Attributes:
        probes: For each pipeline, transforms with every component that the rows allow, adapted to
            those; and what they leave.
        window, residuals: The longest view of the first pipeline, and what its windows are made of.
    """

    def __init__(self, rows: Rows, choices: Choices, hints: Hints, networks: int) -> None:
        self._rows, self._choices, self._hints = rows, choices, hints
        self.inputs = inputs = choices.roles.input_columns(rows.columns, rows.sensors)
        codes = codes_of(rows, code_columns(rows, inputs, hints.kinds))
        self._of_inputs: dict[str, Any] = {
            "inputs": inputs,
            "codes": [(at, len(known)) for at, known in codes],
            "lags": int(np.clip(len(rows.age) // _ROWS_PER_LAG, 1, MOST_LAGS)) if inputs else 0,
        }
        self.layers = LayerConfigs()
        self.probes: list[tuple[Transforms, FitSeries]] = []
        dated = rows.timing is not None and rows.timing.dated
        series = self._probe(timed=dated)
        learns = choices.learns and len(rows.age) >= _FEWEST_NETWORK_ROWS
        self.window, self.residuals = self._add_pipeline(learns=learns, networks=networks)
        if _uses_time(series) or (dated and learns and spread_follows_clock(series)):
            self._probe(timed=False)
            self._add_pipeline(stand_in=True)

    def _probe(self, *, timed: bool) -> FitSeries:
        rows, hints, layers = self._rows, self._hints, LayerConfigs()
        slots = possible_slots(timing := rows.timing if timed else None)
        day_slots = possible_day_slots(timing, slots, has_holidays=bool(len(hints.holidays)))
        _add_transforms(
            layers, rows.sensors, None, **self._of_inputs, slots=slots, day_slots=day_slots
        )
        transforms = Transforms(*make_layers(layers))
        series = transforms.adapt(rows, self.inputs, hints, timed=timed)
        self.probes.append((transforms, series))
        return series

    def _add_pipeline(
        self, *, learns: bool = False, networks: int = 0, stand_in: bool = False
    ) -> tuple[int, np.ndarray]:
        """For what the last probe has left. A `stand_in` is for rows without stamps."""
        (probe, series), rows, layers = self.probes[-1], self._rows, self.layers
        without_shapes, emphasis = _shapeless(series), self._choices.emphasis
        shaped = np.flatnonzero(~without_shapes | without_shapes.all()).tolist()
        residuals, longest_run = series.values[:, shaped], int(rows.age.max()) + 1
        room, sensors = 2 * longest_run if rows.windows else longest_run, len(series.scored)
        menu = list(_PLAIN)
        if not (stand_in or without_shapes.all()):
            menu = _menu(series, residuals)
            menu += [
                Entry(kind, *own)
                for kind in SCORERS
                for own in SCORERS[kind].proposed(series, shaped)
            ]
        for member in range(networks):
            menu.append(Entry("network", _NETWORK_WEIGHT / networks, _NETWORK_LENGTHS, member))
        if self.inputs:
            # Residuals are shrunk where the inputs are unusual, which would look too calm.
            emphasis = {**emphasis, "statistics": 0}
        views = _views(
            menu, emphasis, stretch=self._choices.stretch, sensors=len(shaped), room=room
        )
        broad = traits.has_few(len(shaped)) or _is_bursty(residuals)
        order = min(len(residuals) // _ROWS_PER_COEFFICIENT, room // _ORDERS_IN_A_RUN)
        calendar = probe.decomposition.calendar

        transforms = _add_transforms(
            layers,
            rows.sensors,
            probe.baseline.block or 0,
            **self._of_inputs,
            slots=calendar.used_slots(),
            day_slots=calendar.used_day_slots(),
        )
        scorers, terms = _add_views(
            layers,
            views,
            sensors=sensors,
            shaped=shaped,
            floor=series.noise_floor,
            order=int(np.clip(order, 2, _MOST_ORDER)),
            memory=_memory(len(shaped), len(residuals)),
        )
        weighted_sum = layers.add(
            "WeightedSum",
            terms=terms,
            sensors=sensors,
            breadth=_BREADTH_OF_FEW if broad else _BREADTH_OF_MANY,
            directed=self._choices.roles.directed,
            gives_evidence=True,
        )
        combiner = layers.add(
            "LearnedCombiner",
            weighted_sum=weighted_sum,
            sensors=len(shaped),
            has_gain=longest_run >= _FEWEST_GAIN_ROWS,
        )
        assert series.decomposed is not None and series.decomposed.conditions is not None
        distribution = layers.add(
            "Distribution",
            sensors=sensors,
            inputs=series.decomposed.conditions.shape[-1],
            block=int(np.clip(longest_run // (_VIEWS_IN_A_RUN * BLOCKS), 1, _LEVEL_BLOCK)),
            floor=series.noise_floor,
            learns=learns,
        )
        phases = None
        if not stand_in and (longest := _longest_phase(series)):
            phases = layers.add("PhaseDurations", sensors=sensors, longest=longest)
        layers.add(
            "DistributionPipeline",
            transforms=transforms,
            scorers=scorers,
            combiner=combiner,
            distribution=distribution,
            phases=phases,
            inputs=self.inputs,
        )
        return max(length for _, length, _ in views), residuals
