"""Giving today's parts the weights of files from before format 4, which lie at other paths."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import keras
import numpy as np

from keras_tsad import _upstream
from keras_tsad._alarming.resting import NEVER
from keras_tsad._combining.weighted_sum import WeightedSum
from keras_tsad._compat.corrected_forecast import CorrectedForecastScorer
from keras_tsad._config.layout import VIEWS, Layout
from keras_tsad._pipeline.pipeline import Pipeline
from keras_tsad._scorers.mahalanobis import AutoregressionScorer, MahalanobisScorer
from keras_tsad._scorers.nearest_window import NearestWindowScorer
from keras_tsad._series.rounding import UNKNOWN

# From a path within the model, to the values of that layer's own weights.
Reader = Callable[[str], list[np.ndarray]]
# A model's own weights that older files lack. With these values, their rules do nothing.
IF_ABSENT = {
    "norms": 0.0,
    "sensor_norms": NEVER,
    "resolution": UNKNOWN,
    "meter_rates": 0.0,
    "sensor_limits": 0.0,
}
# Those files took a meter's rate in float32. Up to this share of its range, that error is kept.
_KEPT_RATE_ERROR = 1e-3


def _give(layer: keras.layers.Layer, values: Sequence[np.ndarray]) -> None:
    """When Keras's loader reaches this layer, it gets these values in place of the file's."""

    def load(store: object) -> None:
        del layer.load_own_variables
        layer.load_own_variables({str(number): value for number, value in enumerate(values)})

    layer.load_own_variables = load


def _numbered(name: str, number: int) -> str:
    """As Keras names the layers of one class in a list."""
    return f"{name}_{number}" if number else name


def _move_list(layers: Sequence[keras.layers.Layer], path: str, read: Reader) -> None:
    for number, layer in enumerate(layers):
        _give(layer, read(_numbered(path, number)))


def _move_transforms(pipeline: Pipeline, path: str, read: Reader) -> None:
    meter_rate, logarithm, robust_scale, decomposition, baseline, residual_scale = (
        pipeline.transforms
    )
    columns, sensors, *more = read(path)
    meter, rate, reset, log, least, offset, center, scale, jump, tolerance = columns
    slope, level, most_shift, shift_growth, spread = sensors
    _give(meter_rate, [meter, rate, reset, _KEPT_RATE_ERROR * scale])
    _give(logarithm, [log, least, offset])
    _give(robust_scale, [center, scale, jump, tolerance])
    _give(decomposition, [level])
    _give(decomposition.trend, [slope])
    _give(baseline, [most_shift, shift_growth])
    _give(residual_scale, [spread])
    if len(slots := decomposition.calendar.slots[decomposition.calendar.slots > 0]):
        _give(decomposition.calendar, np.split(more.pop(0), np.cumsum(slots)[:-1]))
    if decomposition.input_effect is not None:
        coefficients, leverage, knots = more
        _give(decomposition.input_effect, [coefficients, leverage[:-1], leverage[-1], knots])


def _move_scorers(pipeline: Pipeline, path: str, read: Reader) -> None:
    spike_level, directions, next_rows = read(path)
    _give(pipeline.combiner, [spike_level, directions])
    _move_list(pipeline.combiner.scales, f"{path}/scales/evidence_scale", read)
    windows = [scorer for scorer in pipeline.scorers if isinstance(scorer, NearestWindowScorer)]
    _move_list([scorer.memory for scorer in windows], f"{path}/memories/nearest_normal", read)
    for scorer in pipeline.scorers:
        if scorer.forecasts:
            _give(scorer, [next_rows])
        if isinstance(scorer, CorrectedForecastScorer):
            _give(scorer, read(f"{path}/corrector"))
            _give(scorer.stem, read(f"{path}/corrector/stem"))
            _give(scorer.head, read(f"{path}/corrector/head"))
            _move_list(scorer.blocks, f"{path}/corrector/blocks/tcn_block", read)
        if isinstance(scorer, AutoregressionScorer):
            _give(scorer.forecast, read(f"{path}/forecast"))
            _give(scorer.gaussian, read(f"{path}/error_scorer"))
        elif isinstance(scorer, MahalanobisScorer):
            _give(scorer.gaussian, read(f"{path}/level_scorer"))


def _move_side_views(pipeline: Pipeline, path: str, read: Reader) -> None:
    (level, forecast, _), combiner = pipeline.scorers, pipeline.combiner
    assert isinstance(combiner, WeightedSum)
    _move_list([level.gaussian, forecast.gaussian], f"{path}/scorers/gaussian_scorer", read)
    _move_list(combiner.scales, f"{path}/scales/evidence_scale", read)
    _give(combiner.present_scale, read(f"{path}/present_scale"))
    if isinstance(forecast, AutoregressionScorer):
        _give(forecast.forecast, read(f"{path}/forecast"))


def move_to_pipelines(model: keras.Model, layout: Layout, store: object) -> None:
    """Call it last in the model's `load_own_variables`, since it moves on from `store`'s entry."""
    read = _upstream.reader_below(store)
    if VIEWS in layout.parts:
        _move_side_views(model.pipelines[0], "layers/views", read)
    for number, pipeline in enumerate(model.pipelines if layout.recipes else ()):
        _move_transforms(pipeline, _numbered("conditionings/conditioning", number), read)
        _move_scorers(pipeline, _numbered("evidences/evidence", number), read)
