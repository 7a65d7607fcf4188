"""The transforms and the pipeline that a `Recipe` describes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from keras_tsad import _upstream
from keras_tsad._auto.combiner import LearnedCombiner
from keras_tsad._auto.decomposition import Components, Decomposition
from keras_tsad._auto.distribution import Distribution
from keras_tsad._auto.member import ResidualNetworkScorer
from keras_tsad._auto.nearest_window import (
    NearestWindowScorer,
    NormalizedWindowScorer,
    RawWindowScorer,
    WindowStatisticsScorer,
)
from keras_tsad._auto.phases import PhaseDurations
from keras_tsad._auto.pipeline import DistributionPipeline
from keras_tsad._auto.relation import RelationScorer
from keras_tsad._auto.residuals import Baseline, ResidualScale
from keras_tsad._auto.scaling import Logarithm, MeterRate, RobustScale
from keras_tsad._auto.spectrum import SpectrumScorer
from keras_tsad._fitting.layout import Layout, Recipe
from keras_tsad._formats.corrected_forecast import CorrectedForecastScorer
from keras_tsad._series.clock import clock_of
from keras_tsad._series.rows import Rows
from keras_tsad.layers._common import to_numpy
from keras_tsad.layers._pipeline import Pipeline, adapt_transforms
from keras_tsad.layers._scorer import (
    AutoregressionScorer,
    MahalanobisScorer,
    Member,
    Scorer,
    ViewPlan,
)
from keras_tsad.layers._transform import Hints, Series
from keras_tsad.layers._weighted_sum import Formula, Term, WeightedSum

SCORERS: dict[str, type[Scorer]] = {
    "level": MahalanobisScorer,
    "forecast": AutoregressionScorer,
    "raw": RawWindowScorer,
    "centered": NearestWindowScorer,
    "normalized": NormalizedWindowScorer,
    "statistics": WindowStatisticsScorer,
    "relation": RelationScorer,
    "spectrum": SpectrumScorer,
    "network": ResidualNetworkScorer,
}


def components_of(layout: Layout, recipe: Recipe) -> Components:
    sizes = recipe.codes, recipe.lags, recipe.slots, recipe.day_slots
    return Components(layout.inputs, *sizes, level_shift=recipe.has_distribution)


class Transforms(NamedTuple):
    """In the order in which they are applied."""

    meter_rate: MeterRate
    logarithm: Logarithm
    scale: RobustScale
    decomposition: Decomposition
    baseline: Baseline
    residual_scale: ResidualScale

    @classmethod
    def new(
        cls,
        columns: int,
        components: Components,
        block: int | None = None,
        clips_spikes: bool = True,
    ) -> Self:
        sensors = columns - len(components.inputs)
        return cls(
            MeterRate(columns),
            Logarithm(columns),
            RobustScale(columns),
            Decomposition(columns, components),
            Baseline(sensors, block),
            ResidualScale(sensors, clips_spikes),
        )

    @classmethod
    def of(cls, layout: Layout, recipe: Recipe) -> Self:
        components = components_of(layout, recipe)
        return cls.new(layout.sensors, components, recipe.block, recipe.has_distribution)

    def adapt(self, rows: Rows, inputs: tuple[int, ...], hints: Hints, *, timed: bool) -> Series:
        origin = np.median(rows.values, axis=0)
        clock = clock_of(rows.age, rows.times if timed else None, rows.timing)
        centered = rows.values - origin
        series = Series(rows, centered, origin, clock, timed=timed, inputs=inputs, hints=hints)
        return adapt_transforms(self, series)

    def nominal(self, series: Series, levels: np.ndarray) -> np.ndarray:
        """What `Decomposition` has explained of the raw levels of the rows that it adapted to."""
        assert series.decomposed is not None
        left = np.zeros(levels.shape)
        left[:, series.scored] = series.decomposed.values
        left, nominal = left * to_numpy(self.scale.scale), levels.copy()
        logarithmic = series.traits.logarithmic
        nominal[:, logarithmic] /= np.exp(left[:, logarithmic])
        return nominal - np.where(logarithmic, 0, left)

    def copy_from(self, adapted: Transforms) -> None:
        """Take their weights. They may have more, for cycles that were tried and not used."""
        for own, other in zip(self, adapted, strict=True):
            values = {
                (type(layer), weight.name): weight.value
                for layer in _upstream.nested_layers(other)
                for weight in _upstream.own_variables(layer)
            }
            for layer in _upstream.nested_layers(own):
                for weight in _upstream.own_variables(layer):
                    weight.assign(values[type(layer), weight.name])


def uses_time(series: Series) -> bool:
    timing, traits = series.rows.timing, series.traits
    uneven_meter = timing is not None and not timing.regular and traits.meter.any()
    dated = traits.seasonal.any() or len(series.hints.holidays)
    return series.timed and bool(dated or traits.slope.any() or uneven_meter)


def unbounded(series: Series) -> np.ndarray:
    """The columns that will leave the range of their training rows in the normal course."""
    traits = series.traits
    return traits.meter | traits.nonstationary | (traits.slope != 0) | bool(series.inputs)


def shapeless(series: Series) -> np.ndarray:
    """Which scored sensors have windows that say nothing."""
    return (series.traits.constant | series.traits.rare_events)[series.scored]


def _scorers_of(recipe: Recipe, sensors: int, members: Sequence[Member]) -> Iterator[Scorer]:
    """That of each view."""
    made: dict[tuple[str, int], Scorer] = {}
    for number, view in enumerate(recipe.views):
        older = recipe.network and view.kind == "forecast"
        kind = CorrectedForecastScorer if older else SCORERS[view.kind]
        if kind.of_one_length or (view.kind, view.member) not in made:
            plan = ViewPlan(number, view, recipe, sensors, members)
            made[view.kind, view.member] = kind.for_view(plan)
        yield made[view.kind, view.member]


def pipeline_of(layout: Layout, recipe: Recipe, members: Sequence[Member]) -> Pipeline:
    sensors = layout.sensors - len(layout.inputs)
    terms = tuple(
        Term(
            scorer,
            length=scorer.averaged_rows(view.length),
            weight=view.weight,
            present=view.length <= scorer.present_rows and not scorer.echoes,
        )
        for view, scorer in zip(recipe.views, _scorers_of(recipe, sensors, members), strict=True)
    )
    formula = Formula(
        terms, recipe.breadth, directed=recipe.directed, gives_evidence=recipe.has_distribution
    )
    transforms, combiner = Transforms.of(layout, recipe), WeightedSum(formula, sensors)
    if not recipe.has_distribution:
        parts = transforms, formula.scorers, combiner
        return Pipeline(*parts, inputs=layout.inputs, starts_at_once=True)
    distribution = Distribution(
        sensors,
        components_of(layout, recipe).conditions,
        block=recipe.level_block,
        floor=recipe.floor,
        learns=recipe.learns_distribution,
    )
    seen_after = transforms.index(transforms.decomposition) + 1
    phases = PhaseDurations(sensors, recipe.longest_phase) if recipe.longest_phase else None
    return DistributionPipeline(
        transforms,
        formula.scorers,
        LearnedCombiner(combiner, recipe),
        distribution,
        phases,
        inputs=layout.inputs,
        seen_after=seen_after,
    )


def weighted_sum_of(pipeline: Pipeline) -> WeightedSum:
    """In older files it is the whole combiner."""
    combiner = pipeline.combiner
    found = combiner.weighted_sum if isinstance(combiner, LearnedCombiner) else combiner
    assert isinstance(found, WeightedSum)
    return found
