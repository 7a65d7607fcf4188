"""The pipeline that a `Recipe` describes."""

from __future__ import annotations

from collections.abc import Sequence

from keras_tsad._auto.residuals import Transforms, components_of
from keras_tsad._combining.learned import LearnedCombiner
from keras_tsad._combining.weighted_sum import Formula, Term, WeightedSum
from keras_tsad._compat.corrected_forecast import CorrectedForecastScorer
from keras_tsad._config.layout import Layout, Recipe
from keras_tsad._distribution.distribution import Distribution
from keras_tsad._distribution.phases import PhaseDurations
from keras_tsad._distribution.pipeline import DistributionPipeline
from keras_tsad._pipeline.pipeline import Pipeline
from keras_tsad._scorers.base import Member, Scorer
from keras_tsad._scorers.kinds import SCORERS


def pipeline_of(layout: Layout, recipe: Recipe, members: Sequence[Member]) -> Pipeline:
    sensors, scorers = layout.sensors - len(layout.inputs), dict[int, Scorer]()
    for kind in dict.fromkeys(view.kind for view in recipe.views):
        views = {n: view for n, view in enumerate(recipe.views) if view.kind == kind}
        older = recipe.network and kind == "forecast"
        maker = CorrectedForecastScorer if older else SCORERS[kind]
        own = maker.for_views(views, recipe, sensors, members)
        scorers.update(zip(views, own, strict=True))
    terms = tuple(
        Term(
            scorers[n],
            length=scorers[n].averaged_rows(view.length),
            weight=view.weight,
            present=view.length <= scorers[n].present_rows and not scorers[n].echoes,
        )
        for n, view in enumerate(recipe.views)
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
