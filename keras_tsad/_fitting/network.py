"""A detector's own network as a scorer, how its outputs are judged, and the views beside it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

import keras
import numpy as np

from keras_tsad._fitting.hold_out import Sampler
from keras_tsad._fitting.layout import Layout
from keras_tsad._fitting.settings import VIEWS, Settings
from keras_tsad._series.traits import has_few
from keras_tsad.layers._common import Tensor, interleaved, rejoined, trailing_mean
from keras_tsad.layers._gaussian_scorer import GaussianScorer, Moments, fit_gaussian
from keras_tsad.layers._host import HoldsWeights, ops
from keras_tsad.layers._linear_forecast import MOST_ROWS
from keras_tsad.layers._mode import Mode, Outputs
from keras_tsad.layers._pipeline import Pipeline
from keras_tsad.layers._scorer import (
    AutoregressionScorer,
    CalibrationData,
    Errors,
    MahalanobisScorer,
    Scorer,
)
from keras_tsad.layers._transform import DEVIATIONS_IN_RANGE, FitSeries, Frame
from keras_tsad.layers._weighted_sum import Term, WeightedSum

# The weights of the level's, the forecast's and the network's views: a brief one, and a smoothed.
_FEW_SENSORS = {"level": (0.1, 0.07), "forecast": (0.12, 0.12), "network": (0.24, 0.35)}
# Among many sensors, one or another is always briefly odd.
_MANY_SENSORS = {"level": (0.05, 0.3), "forecast": (0.05, 0.1), "network": (0.1, 0.4)}
# The rows that the linear forecast sees, unless the network sees fewer.
_MOST_ORDER = 16
# How far many odd sensors count above one very odd one.
_BREADTH = 0.7
# The network's brief view is this share of `smoothing`: its single errors are too noisy.
_BRIEF_SHARE = 1 / 6


def by_sensor(errors: Tensor, sensors: int) -> Tensor:
    """As `(batch, time, k, sensors)`."""
    groups = math.prod(errors.shape[2:]) // sensors
    return ops.reshape(errors, (ops.shape(errors)[0], -1, groups, sensors))


class ErrorModel(HoldsWeights, ABC):
    """Judges the outputs of a network against those that normal rows gave.

    Attributes:
        span: The rows that one value is evidence about: 1 for a forecast, more for a window.
    """

    span = 1

    @property
    def layers(self) -> dict[str, keras.layers.Layer]:
        """Its layers, by the names that they are saved under."""
        return {}

    @abstractmethod
    def adapt(self, sampler: Sampler) -> None:
        """Learn what the outputs of normal rows look like."""

    @abstractmethod
    def __call__(self, outputs: Outputs) -> Tensor:
        """`(batch, time, sensors)`: non-negative parts of the unsmoothed score."""

    def sources(self, outputs: Outputs) -> list[Tensor]:
        """The parts before they are mixed, for views, which put each on a scale of its own."""
        return [self(outputs)]

    def mix(self) -> list[Tensor | float]:
        """The weight of each of the `sources`."""
        return [1.0]

    def present(self, outputs: Outputs, shares: Tensor) -> Tensor:
        """`(batch, time)`: a squared distance that depends on the newest rows as far as can be."""
        return ops.sum(shares, axis=-1)

    def credited(self, outputs: Outputs, valid: Tensor) -> list[Tensor] | None:
        """For hindsight: the parts, credited to the rows that they cover. None: the usual way."""
        return None


class GaussianErrors(ErrorModel):
    """The squared Mahalanobis distance of the output `prefix + "errors"`, `width` wide.

    Its parts then go through `adjust(parts, outputs)`.
    """

    def __init__(
        self,
        sensors: int,
        width: int,
        settings: Settings,
        adjust: Callable[[Tensor, Outputs], Tensor] = lambda parts, outputs: parts,
        prefix: str = "",
    ) -> None:
        self._sensors, self.output, self._adjust = sensors, f"{prefix}errors", adjust
        self.scorer = GaussianScorer(
            settings.error_floor, settings.shrinkage, name=f"{prefix}scorer"
        )
        self.scorer.build((None, width))

    @property
    def layers(self) -> dict[str, keras.layers.Layer]:
        return {self.scorer.name: self.scorer}

    def adapt(self, sampler: Sampler) -> None:
        adapt_together([self], sampler)

    def __call__(self, outputs: Outputs) -> Tensor:
        shares = by_sensor(self.scorer(outputs[self.output]), self._sensors)
        return self._adjust(ops.sum(shares, axis=2), outputs)

    def present(self, outputs: Outputs, shares: Tensor) -> Tensor:
        errors = outputs[self.output]
        if self.span > 1:
            errors = ops.take(errors, self.newest, axis=2)
            return ops.sum(self.scorer(errors), axis=-1)
        return super().present(outputs, shares)

    def over_windows(self, span: int, newest: int) -> Self:
        """For `(batch, time, span, sensors)` errors, of which `newest` is the last row's."""
        self.span, self.newest = span, newest
        return self


def adapt_together(models: Sequence[GaussianErrors], sampler: Sampler) -> None:
    """From one pass of the network."""
    moments = [Moments() for _ in models]
    for chunks in sampler.training_errors([model.output for model in models]):
        for own, chunk in zip(moments, chunks, strict=True):
            own.add(chunk)
    for model, own in zip(models, moments, strict=True):
        fit_gaussian(model.scorer, own)


class NetworkScorer(Scorer):
    """The outputs of a network, judged by its `ErrorModel`. The detector holds their layers.

    Args:
        outputs: Those of the detector's network.
        spacing: The rows from each point of its window to the next.
        pool: The rows that are averaged into each point.
        separate: Give the error model's sources apart, for a scale of their own each.
    """

    echoes = learns = True

    def __init__(
        self,
        outputs: Callable[[Tensor, Mode], Outputs],
        error_model: ErrorModel,
        *,
        context: int,
        spacing: int,
        pool: int,
        separate: bool,
    ) -> None:
        super().__init__()
        self._network, self.error_model = outputs, error_model
        self._spacing, self._pool, self._separate = spacing, pool, separate
        self.context, self.span = context, error_model.span * pool

    def _outputs(self, values: Tensor, mode: Mode) -> Outputs:
        """For every row. Rows that are `spacing` apart make a series of their own."""
        if (spacing := self._spacing) == 1:
            return self._network(values, mode)
        rows = ops.shape(values)[1] - self.context + 1
        outputs = self._network(interleaved(trailing_mean(values, self._pool), spacing), mode)
        return {name: rejoined(output, spacing, rows) for name, output in outputs.items()}

    def call(self, frame: Frame, mode: Mode) -> Errors:
        model, outputs = self.error_model, self._outputs(frame.values, mode)
        if mode.network_only:
            return Errors([], outputs=outputs)
        sources = model.sources(outputs) if self._separate else [model(outputs)]
        credited = partial(model.credited, outputs)
        present = model.present(outputs, sources[0])
        return Errors(sources, self.mix(), present, credited=credited, outputs=outputs)

    def mix(self) -> Sequence[Tensor | float]:
        return self.error_model.mix() if self._separate else [1.0]


def _views(network: NetworkScorer, layout: Layout, settings: Settings) -> tuple[Term, ...]:
    sensors, smoothing = layout.sensors, layout.smoothing
    options = {
        "floor": settings.error_floor,
        "shrinkage": settings.shrinkage,
        "clip_range": DEVIATIONS_IN_RANGE if settings.scaling == "standard" else 1.0,
    }
    level = MahalanobisScorer(sensors, **options)
    forecast = MahalanobisScorer(sensors, **options)
    if order := min(network.context - 1, _MOST_ORDER):
        forecast = AutoregressionScorer(sensors, order=order, **options)
    weights = _FEW_SENSORS if has_few(sensors) else _MANY_SENSORS
    brief = max(round(_BRIEF_SHARE * smoothing), 1)
    return (
        Term(level, length=1, weight=weights["level"][0], present=True),
        Term(level, length=smoothing, weight=weights["level"][1]),
        Term(forecast, length=1, weight=weights["forecast"][0]),
        Term(forecast, length=smoothing, weight=weights["forecast"][1]),
        *(
            Term(network, length=length, weight=weight, source=source)
            for source in range(len(network.mix()))
            for length, weight in zip((brief, smoothing), weights["network"], strict=True)
        ),
    )


def combiner_for(network: NetworkScorer, layout: Layout, settings: Settings) -> WeightedSum:
    """With `views`, the level and a linear forecast stand beside the network, on one scale."""
    share = settings.current_weight
    if VIEWS not in layout.parts:
        terms = [Term(network, layout.smoothing, 1)]
        return WeightedSum(terms, layout.sensors, breadth=None, current_weight=share)
    views = _views(network, layout, settings)
    return WeightedSum(
        views, layout.sensors, breadth=_BREADTH, current_weight=share, scales_present=True
    )


def adapt_linear_scorers(pipeline: Pipeline, series: FitSeries) -> None:
    """On the last rows before the held-out ones, so that they are judged as the network is."""
    rows = series.rows
    linear = [scorer for scorer in pipeline.scorers if not scorer.learns]
    reach = max((scorer.context for scorer in linear), default=1)
    last = rows.ends(series.warm_up + reach, held_out=False)[-1]
    chosen = np.flatnonzero(~rows.held_out[: last + 1])[-MOST_ROWS:]
    usable = np.minimum(rows.age[chosen] - series.warm_up, np.arange(len(chosen))) >= reach - 1
    data = CalibrationData(
        values=series.values[chosen],
        age=usable * reach - 1,
        held_out=rows.held_out[chosen],
        clean=usable * reach,
        directions=np.zeros(rows.sensors),
        overshoot=np.zeros(rows.sensors),
        winsorize=False,
    )
    for scorer in linear:
        scorer.adapt(data)
