"""A detector's own network as a scorer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from keras_tsad._config.layout import Layout
from keras_tsad._runtime.engine import Mode, Outputs
from keras_tsad._scorers.base import CalibrationData, Errors, Scorer
from keras_tsad._scorers.error_models import ErrorModel
from keras_tsad._series.rows import Rows
from keras_tsad._training.calibration import ThresholdRule
from keras_tsad._transforms.base import Frame
from keras_tsad.layers._common import Tensor, interleaved, rejoined, trailing_mean
from keras_tsad.layers._host import HoldsWeights, ops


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

    LABEL = "network"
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
