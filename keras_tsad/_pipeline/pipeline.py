"""Transforms, then scorers, then a combiner."""

from __future__ import annotations

from collections.abc import Sequence

import keras
import numpy as np

from keras_tsad._combining.base import Combiner
from keras_tsad._runtime.engine import GraphInputs, Mode, Outputs
from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._scorers.base import Scorer
from keras_tsad._time.clock import AGE, CLOCK_WIDTH, INTERVAL
from keras_tsad._time.sampling import Timing
from keras_tsad._transforms.base import Frame, Inverse, Series, Transform
from keras_tsad.layers._common import Tensor, trimmed, widened
from keras_tsad.layers._host import ops


def adapt_transforms(transforms: Sequence[Transform], series: Series) -> Series:
    for transform in transforms:
        transform.adapt(series)
        series.warm_up += transform.warm_up
    return series


class Pipeline(keras.layers.Layer):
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
        super().__init__(dtype="float32")
        self.transforms, self.scorers, self.combiner = list(transforms), list(scorers), combiner
        self.inputs, self.starts_at_once = np.array(inputs, np.int32), starts_at_once
        self.context = sum(transform.lead for transform in transforms) + combiner.reach
        self._warm_up = sum(transform.warm_up for transform in transforms)
        self.built = True

    def transformed(self, given: GraphInputs) -> tuple[Frame, list[Inverse | None]]:
        frame, inverses = Frame(given.centered, given.clock, given.differences), []
        if frame.clock is None and self.starts_at_once:
            steady = np.zeros(CLOCK_WIDTH, np.float32)
            steady[[AGE, INTERVAL]] = self.context, 1
            clock = ops.zeros_like(given.centered[..., :1]) + ops.convert_to_tensor(steady)
            frame = frame._replace(clock=clock)
        for transform in self.transforms:
            frame, inverse = transform.apply(frame)
            inverses.append(inverse)
        return frame, inverses

    def measure(self, given: GraphInputs, mode: Mode) -> Outputs:
        """The combiner's outputs, with any "expected" values in centred units, and the scorers'."""
        (frame, inverses), combiner, age = self.transformed(given), self.combiner, None
        if frame.clock is not None and (self.starts_at_once or mode.hindsight):
            age = frame.clock[..., AGE] - self._warm_up
        errors = [
            scorer.errors(frame.without_first(combiner.reach - int(rows)), mode)
            for scorer, rows in zip(self.scorers, combiner.rows_needed, strict=True)
        ]
        outputs = combiner.combine(errors, frame.values, age, mode.hindsight)
        if "expected" in outputs:
            expected = self._restored(outputs["expected"], inverses, given.centered)
            outputs["expected"] = trimmed(expected, 0, combiner.lookahead * mode.hindsight)
        outputs["contributions"] = widened(outputs["contributions"], self.inputs.tolist())
        for own in () if mode.hindsight else errors:
            outputs.update(own.outputs)
        return outputs

    def _restored(self, values: Tensor, inverses: list[Inverse | None], centered: Tensor) -> Tensor:
        lost = self.combiner.reach - 1
        for transform, inverse in reversed(list(zip(self.transforms, inverses, strict=True))):
            assert inverse is not None
            values, lost = inverse(values, lost), lost + transform.lead
        if not len(self.inputs):
            return values
        is_input = ops.convert_to_tensor(np.isin(np.arange(centered.shape[-1]), self.inputs))
        return ops.where(is_input, trimmed(centered, lost), values)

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
