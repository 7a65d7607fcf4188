"""`AutoDetector`'s pipeline: its transforms, and a distribution beside its views."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_tsad import _upstream
from keras_tsad._auto.charts import ControlChart, MeterRange
from keras_tsad._auto.decomposition import Decomposition
from keras_tsad._auto.distribution import Distribution, JohnsonSU, departures
from keras_tsad._auto.phases import PhaseDurations
from keras_tsad._auto.residuals import Baseline, ResidualScale
from keras_tsad._auto.scaling import Logarithm, MeterRate, RobustScale
from keras_tsad._series.clock import AGE, clock_of
from keras_tsad._series.rows import Rows
from keras_tsad.layers._common import Tensor, add_state, rescaled, trimmed
from keras_tsad.layers._host import ops, to_numpy
from keras_tsad.layers._mode import GraphInputs, Mode, Outputs, cached
from keras_tsad.layers._pipeline import Combiner, Pipeline, adapt_transforms
from keras_tsad.layers._scorer import Scorer
from keras_tsad.layers._transform import FitSeries, Frame, Hints, Inverse, Transform

# Evidence starts to count this far below its limit. A sudden start would make scores jump.
_RAMP = 0.02

# Limits give a score of at most this many thresholds, so that large faults still rank first.
_MOST_THRESHOLDS = 2.0


class Transforms(NamedTuple):
    """In the order in which they are applied."""

    meter_rate: MeterRate
    logarithm: Logarithm
    scale: RobustScale
    decomposition: Decomposition
    baseline: Baseline
    residual_scale: ResidualScale

    def adapt(self, rows: Rows, inputs: tuple[int, ...], hints: Hints, *, timed: bool) -> FitSeries:
        origin = np.median(rows.values, axis=0)
        clock = clock_of(rows.age, rows.times if timed else None, rows.timing)
        centered = rows.values - origin
        series = FitSeries(rows, centered, origin, clock, timed=timed, inputs=inputs, hints=hints)
        return adapt_transforms(self, series)

    def nominal(self, series: FitSeries, levels: np.ndarray) -> np.ndarray:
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


# The distribution sees what the decomposition leaves.
_SEEN_AFTER = Transforms._fields.index("decomposition") + 1


class DistributionPipeline(Pipeline):
    """The views' score, raised to `threshold * evidence` where some evidence is past its limit.

    Real levels drift, and people care most for large changes, so the views rank rows better than
    the distribution does. It gives the band, and its `ControlChart` is a second way to raise an
    alarm. So are `MeterRange` and `PhaseDurations`.

    Attributes:
        threshold: That of the views, when they were fitted.
        uses_analogue: 1 for a sensor whose shapes repeat, so that the analogue forecast does better
            than the distribution. Its band is that forecast plus the two `analogue_edges`.
    """

    def __init__(
        self,
        transforms: Sequence[Transform],
        scorers: Sequence[Scorer],
        combiner: Combiner,
        distribution: Distribution,
        phases: PhaseDurations | None,
        inputs: tuple[int, ...],
    ) -> None:
        super().__init__(transforms, scorers, combiner, inputs=inputs, starts_at_once=True)
        sensors = distribution.edges.shape[1]
        self._scored = np.setdiff1d(np.arange(sensors + len(inputs)), inputs).astype(np.int32)
        self.distribution, self.meter_range = distribution, MeterRange(sensors)
        self.phases = phases
        self.chart = ControlChart(sensors, longest=combiner.lookahead + 1)
        self.threshold = add_state(self, "threshold", ())
        self.uses_analogue = add_state(self, "uses_analogue", (sensors,))
        self.analogue_edges = add_state(self, "analogue_edges", (2, sensors))
        self._lead = self._lead_of(slice(_SEEN_AFTER))
        self._reach = distribution.lead + self.chart.context
        self.context = max(self.context, self._lead + self._reach)
        if phases is not None:
            self.context = max(self.context, self._lead + phases.lead + 1)

    def sawteeth(self) -> tuple[int, ...]:
        """The columns of the meters whose level is scored too."""
        return tuple(self._scored[self.meter_range.watched()].tolist())

    def phased(self) -> tuple[int, ...]:
        """The columns whose phases are timed."""
        return () if self.phases is None else tuple(self._scored[self.phases.watched()].tolist())

    def _band(
        self, found: JohnsonSU, analogue: Tensor, confidence: Tensor | None
    ) -> dict[str, Tensor]:
        widening = 1.0 if confidence is None else 1 / confidence
        expected = ops.where(self.uses_analogue > 0, analogue, found.median)
        band = {"expected": expected, "reference": analogue}
        for side, name in enumerate(("lower", "upper")):
            constant = analogue + self.analogue_edges[side] * widening
            own = found.value_at(self.distribution.edges[side])
            band[name] = ops.where(self.uses_analogue > 0, constant, own)
        return band

    def _raised(self, outputs: Outputs, evidence: Tensor) -> Outputs:
        """What each sensor's evidence changes of the views' outputs."""
        counts = ops.clip((evidence - 1) / _RAMP + 1, 0.0, 1.0)
        parts = self.threshold * counts * ops.minimum(evidence, _MOST_THRESHOLDS)
        highest, score = ops.max(parts, axis=-1), ops.sum(outputs["contributions"], axis=-1)
        lacking = ops.maximum(highest - score, 0.0)
        changed = {
            "contributions": outputs["contributions"] + rescaled(parts, lacking),
            "sensor_scores": ops.maximum(outputs.get("sensor_scores", parts), parts),
            "beyond_limits": evidence,
        }
        if "least_gain" in outputs:
            share = highest / (ops.maximum(highest, score) + 1e-20)
            changed["least_gain"] = ops.maximum(outputs["least_gain"], share)
        return changed

    def _outputs(
        self, given: GraphInputs, frames: list[Frame], inverses: list[Inverse], mode: Mode
    ) -> Outputs:
        outputs = self._of_views(frames[-1], mode)
        seen, chart = frames[_SEEN_AFTER], self.chart
        seen = seen.without_first(self.context - self._lead - self._reach)
        later = seen.without_first(self.distribution.lead)
        assert later.clock is not None

        def distribution(skipped: int) -> Outputs:
            own = self.distribution.call(seen.without_first(skipped))
            return {"scores": departures(own, trimmed(later.values, skipped), 0.0), **own._asdict()}

        scores, *found = cached(
            mode.cache, "distribution", chart.context - 1, distribution
        ).values()
        valid = ops.cast(later.clock[..., AGE : AGE + 1] >= self.distribution.lead, "float32")
        evidence = chart.evidence(scores, valid, mode)
        ahead = mode.ahead(self.combiner.lookahead)
        readings = ops.take(trimmed(given.centered, self.context - 1, ahead), self._scored, axis=2)
        evidence = trimmed(evidence, 0, ahead - mode.ahead(chart.context - 1))
        evidence = ops.maximum(evidence, self.meter_range.evidence(readings))
        if self.phases is not None:
            own = frames[_SEEN_AFTER]
            own = own.without_first(self.context - self._lead - self.phases.lead - 1)
            assert own.clock is not None
            of_phases = self.phases.evidence(own.values, own.clock[..., AGE : AGE + 1])
            evidence = ops.maximum(evidence, trimmed(of_phases, 0, ahead))
        if mode.muted:
            evidence = evidence * ops.convert_to_tensor(mode.unmuted(len(self._scored)))
        outputs.update(self._raised(outputs, evidence))
        lost = self.context - 1 - self._lead_of(slice(None))
        outputs["residuals"] = trimmed(frames[-1].values, lost, ahead)
        last = slice(_SEEN_AFTER, None)
        band = self._band(
            JohnsonSU(*(trimmed(x, chart.context - 1) for x in found)),
            self._restored(outputs["expected"], inverses, last),
            later.without_first(chart.context - 1).confidence,
        )
        first = slice(_SEEN_AFTER)
        return {**outputs, **{name: self._restored(x, inverses, first) for name, x in band.items()}}
