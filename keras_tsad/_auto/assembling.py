"""The pipeline that a `Recipe` describes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from keras_tsad._auto.residuals import Transforms, components_of
from keras_tsad._combining.learned import LearnedCombiner
from keras_tsad._combining.weighted_sum import Formula, Term, WeightedSum
from keras_tsad._compat.corrected_forecast import CorrectedForecastScorer
from keras_tsad._config.layout import Layout, Recipe
from keras_tsad._distribution.distribution import Distribution
from keras_tsad._distribution.phases import PhaseDurations
from keras_tsad._distribution.pipeline import DistributionPipeline
from keras_tsad._pipeline.pipeline import Pipeline
from keras_tsad._scorers.base import Member, Scorer, ViewPlan
from keras_tsad._scorers.kinds import SCORERS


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
