"""Transforms, then scorers, then a combiner."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from keras_tsad._series.clock import AGE, CLOCK_WIDTH, INTERVAL
from keras_tsad._series.sampling import Timing
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, trimmed, widened
from keras_tsad.layers._host import ops
from keras_tsad.layers._mode import FORECASTS, GraphInputs, Mode, Outputs, cached
from keras_tsad.layers._scorer import Errors, Scorer
from keras_tsad.layers._transform import FitSeries, Frame, Inverse, SensorSizes, Transform


class Combiner(Part):
    """Joins the errors of several scorers.

    Attributes:
        rows_needed: For each scorer, the transformed rows that it must be given for one output.
        lead: The earlier rows of `call`'s outputs that one of `corrected` depends on.
        lookahead: The later rows that a score depends on in hindsight.
        power: Its scores grow with this power of a deviation.
    """

    rows_needed: np.ndarray
    lookahead: int
    lead, power = 0, 2

    @property
    def context(self) -> int:  # type: ignore[override]
        """The transformed rows that one score depends on."""
        return int(max(self.rows_needed)) + self.lead

    def call(
        self, errors: Sequence[Errors], values: Tensor, age: Tensor | None, mode: Mode
    ) -> Outputs:
        """The sensors' "contributions", which sum to the score, and the "present" evidence.

        They lack the first `context - lead - 1` rows of `values`, and in hindsight the last
        `lookahead`. If the mode asks, it also gives "sensor_scores", if it can.

        Args:
            age: The sound rows of its run before each row. None if every row has enough.
        """
        raise NotImplementedError

    def corrected(self, combined: Outputs, mode: Mode) -> Outputs:
        """The final outputs from those of `call`, less the first `lead` rows."""
        return combined


def adapt_transforms(transforms: Sequence[Transform], series: FitSeries) -> FitSeries:
    for transform in transforms:
        transform.adapt(series)
        series.warm_up += transform.warm_up
    return series


_OF_EACH_SENSOR = {"contributions", "sensor_scores", "beyond_limits", "residuals"}


class Pipeline(Part):
    """The graph of every detector: from centred rows to each sensor's part of a score.

    Attributes:
        inputs: The columns that explain the others. They get no part, and are expected as they are.
        starts_at_once: Whether a run's first rows are scored by the views that they allow.
        context: The rows that one score depends on.
    """

    def __init__(
        self,
        transforms: Sequence[Transform],
        scorers: Sequence[Scorer],
        combiner: Combiner,
        *,
        inputs: tuple[int, ...] = (),
        starts_at_once: bool = False,
    ) -> None:
        super().__init__()
        self.transforms, self.scorers, self.combiner = list(transforms), list(scorers), combiner
        self.inputs, self.starts_at_once = np.array(inputs, np.int32), starts_at_once
        self.context = sum(transform.lead for transform in transforms) + combiner.context
        self._warm_up = sum(transform.warm_up for transform in transforms)

    def transformed(self, given: GraphInputs) -> tuple[list[Frame], list[Inverse]]:
        """The rows before and after each transform, and the way back from each."""
        frame = Frame(given.centered, given.clock, given.differences)
        if frame.clock is None and self.starts_at_once:
            steady = np.zeros(CLOCK_WIDTH, np.float32)
            steady[[AGE, INTERVAL]] = self.context, 1
            clock = ops.zeros_like(given.centered[..., :1]) + ops.convert_to_tensor(steady)
            frame = frame._replace(clock=clock)
        frames, inverses = [frame], []
        for transform in self.transforms:
            frame, inverse = transform.call(frames[-1])
            frames.append(frame)
            inverses.append(inverse)
        return frames, inverses

    def measure(self, given: GraphInputs, mode: Mode) -> Outputs:
        """The combiner's outputs and the scorers', and any of `FORECASTS` in centred units."""
        unmuted = mode.unmuted(given.centered.shape[-1])
        if mode.muted:
            # Not by `where`, which ONNX turns into a product that keeps NaN.
            kept = np.flatnonzero(unmuted).astype(np.int32)
            centered, differences = (
                widened(ops.take(x, kept, axis=2), mode.muted) for x in given[:2]
            )
            given = GraphInputs(centered, differences, given.clock)
            # Later parts count the columns without the inputs.
            scored = np.delete(unmuted, self.inputs)
            mode = replace(mode, muted=tuple(np.flatnonzero(scored == 0).tolist()))
        frames, inverses = self.transformed(given)
        outputs = self._outputs(given, frames, inverses, mode)
        if decomposed := [n for n, frame in enumerate(frames) if frame.normal is not None]:
            # What is expected where nothing is left to explain.
            nothing = ops.zeros_like(
                trimmed(frames[-1].values, self.context - 1 - self._lead_of(slice(None)))
            )
            outputs["nominal"] = self._restored(nothing, inverses, slice(decomposed[0]))
        if mode.by_sensor:
            # A sensor's part also holds what a spike adds, and is all that some combiners give.
            parts = outputs["contributions"]
            outputs["sensor_scores"] = ops.maximum(outputs.get("sensor_scores", parts), parts)
        for name in outputs.keys() & _OF_EACH_SENSOR:
            outputs[name] = widened(outputs[name], self.inputs.tolist())
            if mode.muted:
                outputs[name] = outputs[name] * ops.convert_to_tensor(unmuted)
        for name in outputs.keys() & FORECASTS:
            if len(self.inputs):
                is_input = np.isin(np.arange(given.centered.shape[-1]), self.inputs)
                readings = trimmed(given.centered, self.context - 1)
                outputs[name] = ops.where(ops.convert_to_tensor(is_input), readings, outputs[name])
            outputs[name] = trimmed(outputs[name], 0, mode.ahead(self.combiner.lookahead))
        return outputs

    def _outputs(
        self, given: GraphInputs, frames: list[Frame], inverses: list[Inverse], mode: Mode
    ) -> Outputs:
        """For the scored sensors only, but with forecasts restored."""
        outputs = self._of_views(frames[-1], mode)
        if "expected" in outputs:
            outputs["expected"] = self._restored(outputs["expected"], inverses, slice(None))
        return outputs

    def _of_views(self, frame: Frame, mode: Mode) -> Outputs:
        combiner = self.combiner
        spare = self.context - self._lead_of(slice(None)) - combiner.context

        def combined(skipped: int) -> Outputs:
            return self._combined(frame.without_first(spare + skipped), mode)

        return combiner.corrected(cached(mode.cache, "views", combiner.lead, combined), mode)

    def _combined(self, frame: Frame, mode: Mode) -> Outputs:
        combiner, age, most = self.combiner, None, int(self.combiner.rows_needed.max())
        if frame.clock is not None and (self.starts_at_once or mode.hindsight):
            age = frame.clock[..., AGE] - self._warm_up
        errors = [
            scorer.call(frame.without_first(most - int(rows)), mode)
            for scorer, rows in zip(self.scorers, combiner.rows_needed, strict=True)
            if scorer.learns or not mode.network_only
        ]
        of_scorers = {k: x for own in errors for k, x in own.outputs.items() if not mode.hindsight}
        if mode.network_only:
            return of_scorers
        for scorer, rows, own in zip(self.scorers, combiner.rows_needed, errors, strict=True):
            if "predicted" in own.outputs:
                of_scorers["expected"] = trimmed(
                    own.outputs["predicted"], int(rows) - scorer.context
                )
        return {**of_scorers, **combiner.call(errors, frame.values, age, mode)}

    def _lead_of(self, transforms: slice) -> int:
        return sum(transform.lead for transform in self.transforms[transforms])

    def _restored(self, values: Tensor, inverses: list[Inverse], undone: slice) -> Tensor:
        """Take values at the rows that get a score back through some of the transforms."""
        for number in reversed(range(len(inverses))[undone]):
            lost = self.context - 1 - self._lead_of(slice(number + 1))
            values = inverses[number](values, lost)
        return values

    def sizes(self, sensors: int, timing: Timing | None) -> SensorSizes:
        """What decides whether float32 can hold the rows."""
        sizes = SensorSizes(
            spread=np.ones(scored := sensors - len(self.inputs)), rise=np.zeros(scored)
        )
        for transform in reversed(self.transforms):
            sizes = transform.sizes(sizes, timing)
        return sizes

    def meters(self) -> dict[int, float]:
        return {at: rate for own in self.transforms for at, rate in own.meters().items()}
