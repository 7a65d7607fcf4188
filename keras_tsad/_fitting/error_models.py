"""A detector's own network as a scorer, and how its outputs are judged."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import keras
import numpy as np

from keras_tsad._fitting.calibration import ThresholdRule
from keras_tsad._fitting.hold_out import Sampler
from keras_tsad._fitting.layout import Layout
from keras_tsad._fitting.settings import Settings
from keras_tsad._series.rows import Rows
from keras_tsad.layers import GaussianScorer
from keras_tsad.layers._common import Tensor, interleaved, rejoined, trailing_mean
from keras_tsad.layers._gaussian_scorer import Moments, fit_gaussian
from keras_tsad.layers._host import HoldsWeights, ops
from keras_tsad.layers._mode import Mode, Outputs
from keras_tsad.layers._scorer import CalibrationData, Errors, Scorer
from keras_tsad.layers._transform import Frame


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

    def prepare_threshold(self, score: Callable[[], np.ndarray], rule: ThresholdRule) -> None:
        """Told of each new threshold, for a model with a setting that can change afterwards."""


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
        shares = self.scorer(outputs[self.output])
        groups = math.prod(shares.shape[2:]) // self._sensors
        by_group = ops.reshape(shares, (ops.shape(shares)[0], -1, groups, self._sensors))
        return self._adjust(ops.sum(by_group, axis=2), outputs)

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


@dataclass(frozen=True)
class Network(HoldsWeights):
    """What a detector decides for itself. `NetworkModel` documents each as a method."""

    choose_window: Callable[[int | None, int], int]
    refined: Callable[[Layout], Layout]
    rows_per_error: Callable[[int], int]
    floats_per_row: Callable[[int], int]
    build: Callable[[int], None]
    make_error_model: Callable[[int], ErrorModel]
    adapt: Callable[[np.ndarray, Rows], None]
    outputs: Callable[[Tensor, Mode], Outputs]
    pools_rows: bool
    runs_in_numpy: bool

    def reach(self, layout: Layout) -> int:
        """In rows, where the network counts points."""
        first_point = layout.spacing if self.pools_rows else 1
        return first_point + (self.rows_per_error(layout.window) - 1) * layout.spacing


class NetworkScorer(Scorer):
    """The outputs of a network, judged by its `ErrorModel`. The detector holds their layers.

    Args:
        separate: Give the error model's sources apart, for a scale of their own each.
    """

    echoes = learns = True

    def __init__(
        self, network: Network, error_model: ErrorModel, layout: Layout, *, separate: bool
    ) -> None:
        super().__init__()
        self._network, self._error_model = network, error_model
        self._spacing, self._separate = layout.spacing, separate
        self.reach = network.reach(layout)
        self.span = error_model.span * (layout.spacing if network.pools_rows else 1)

    def calibrate(self, data: CalibrationData, adapted: np.ndarray) -> np.ndarray:
        assert data.sampler is not None
        self._error_model.adapt(data.sampler)
        return adapted

    def _outputs(self, values: Tensor, mode: Mode) -> Outputs:
        """For every row. Rows that are `spacing` apart make a series of their own."""
        if (spacing := self._spacing) == 1:
            return self._network.outputs(values, mode)
        rows = ops.shape(values)[1] - self.reach + 1
        points = trailing_mean(values, spacing) if self._network.pools_rows else values
        outputs = self._network.outputs(interleaved(points, spacing), mode)
        return {name: rejoined(output, spacing, rows) for name, output in outputs.items()}

    def errors(self, frame: Frame, mode: Mode) -> Errors:
        model, outputs = self._error_model, self._outputs(frame.values, mode)
        if mode.network_only:
            return Errors([], outputs=outputs)
        sources = model.sources(outputs) if self._separate else [model(outputs)]
        credited = partial(model.credited, outputs)
        present = model.present(outputs, sources[0])
        return Errors(sources, self.mix(), present, credited=credited, outputs=outputs)

    def mix(self) -> Sequence[Tensor | float]:
        return self._error_model.mix() if self._separate else [1.0]

    def prepare_threshold(self, score: Callable[[], np.ndarray], rule: ThresholdRule) -> None:
        self._error_model.prepare_threshold(score, rule)
