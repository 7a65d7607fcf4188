"""A weighted sum of views on one scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np

from keras_tsad.layers._common import (
    Tensor,
    add_state,
    lagged,
    rescaled,
    trailing_mean,
    trimmed,
    widened,
)
from keras_tsad.layers._evidence_scale import EvidenceScale, through_scales
from keras_tsad.layers._host import ops
from keras_tsad.layers._mode import Mode, Outputs
from keras_tsad.layers._pipeline import Combiner
from keras_tsad.layers._scorer import Errors, Scorer

# The oldest smoothed row weighs exp(-4) of the newest, so cutting it off leaves no step.
_FADE = 4.0

_NO_SPIKES = 1e30

# A spike adds at most this to the score: enough to pass a threshold, not to outrank all else.
_MOST_FOR_A_SPIKE = 2.0


def _like(valid: Tensor, values: Tensor) -> Tensor:
    for _ in values.shape[2:]:
        valid = ops.expand_dims(valid, -1)
    return valid


def covering_mean(values: Tensor, valid: Tensor, span: int) -> Tensor:
    """For each row, the mean over those windows of `span` rows that hold it and are `valid`.

    `values` is `(batch, time, ...)` and `valid` `(batch, time)`, at each window's last row. The
    last `span - 1` rows are dropped.
    """
    valid = _like(valid, values)
    return trailing_mean(values * valid, span) / ops.maximum(trailing_mean(valid, span), 1e-9)


def covering_min(values: Tensor, valid: Tensor, span: int) -> Tensor:
    """Likewise the least of `(batch, time)` values: a row is odd only if all its windows are."""
    lowest = ops.min(ops.stack(lagged(values + 1e30 * (1 - valid), span), -1), axis=-1)
    return lowest * ops.cast(lowest < 1e29, "float32")


def centered_mean(values: Tensor, valid: Tensor, length: int, decay: float) -> Tensor:
    """The mean of the `valid` rows within `length - 1` of each, which are dropped at both ends."""

    def both_ways(x: Tensor) -> Tensor:
        back = trailing_mean(trimmed(x, 0, length - 1), length, decay)
        return back + ops.flip(trailing_mean(ops.flip(trimmed(x, length - 1), 1), length, decay), 1)

    valid = _like(valid, values)
    return both_ways(values * valid) / ops.maximum(both_ways(valid), 1e-9)


def _smoothed(errors: Tensor, length: int, share: float, valid: Tensor | None = None) -> Tensor:
    """`share * e[t] + (1 - share) * mean(e[t - k], weighed by decay^k)`, over `length` rows.

    Given which rows are `valid`, it looks as far ahead as back.
    """
    tail, decay = length - 1, math.exp(-_FADE / length)
    own = trimmed(errors, tail, 0 if valid is None else tail)
    if length == 1:
        return own
    if valid is None:
        mean = trailing_mean(errors, length, decay)
    else:
        mean = centered_mean(errors, valid, length, decay)
    return share * own + (1 - share) * mean if share else mean


class Term(NamedTuple):
    """One view: a source of a scorer's errors, averaged over `length` rows.

    Attributes:
        present: Whether its worst sensor says how odd the newest rows are.
    """

    scorer: Scorer
    length: int
    weight: float
    present: bool = False
    source: int = 0

    @property
    def context(self) -> int:
        return self.scorer.context + self.length - 1

    @property
    def span(self) -> int:
        return self.scorer.span + self.length - 1


@dataclass(frozen=True)
class Formula:
    """What a `WeightedSum` adds up, and how. Keras does not track the scorers in here.

    Attributes:
        breadth: That of the terms' `EvidenceScale`. With None, errors are added as they are.
        current_weight: If given, errors are `_smoothed` with this share, in hindsight both ways.
            Otherwise their plain mean is taken, whose evidence hindsight gives to all its rows.
        directed: Whether some sensors are at fault in one direction only.
        scales_present: Whether a scorer has present evidence of its own, which needs a scale.
        gives_evidence: Whether each view's "evidence" is an output: its worst sensor's, and all's.
    """

    terms: tuple[Term, ...]
    breadth: float | None
    current_weight: float | None = None
    directed: bool = False
    scales_present: bool = False
    gives_evidence: bool = False

    @cached_property
    def scorers(self) -> list[Scorer]:
        return list(dict.fromkeys(term.scorer for term in self.terms))

    @cached_property
    def spike_term(self) -> int | None:
        """The number of the shortest view of a forecast, which shows what came unforeseen."""
        forecasts = [n for n, term in enumerate(self.terms) if term.scorer.echoes]
        if self.current_weight is not None or not forecasts:
            return None
        return min(forecasts, key=lambda n: self.terms[n].span)

    @cached_property
    def expected_rows(self) -> int:
        """A direction is judged over a view's whole context, so each of those rows is expected."""
        return max(term.context for term in self.terms) if self.directed else 1


def _scale_for(scorer: Scorer, sensors: int, breadth: float) -> EvidenceScale:
    scale = EvidenceScale(breadth if scorer.breadth is None else scorer.breadth, scorer.noise)
    scale.build((sensors - len(scorer.absent(sensors)),))
    return scale


class WeightedSum(Combiner):
    """`sum over views of weight * scale(average(errors))`, plus what a spike adds.

    Attributes:
        spike_level: Evidence that is both unforeseen and unusual beyond this adds in full, since a
            spike is lost in an average.
        directions: For each sensor, 1 if only a rise is a fault, -1 if only a fall is, else 0.
    """

    def __init__(self, terms: Sequence[Term], sensors: int, **options: Any) -> None:
        """`options` are those of a `Formula`."""
        super().__init__()
        terms = tuple(Term(*term) for term in terms)
        self.formula = formula = Formula(terms, **options)
        expected = formula.expected_rows
        needed = {s: s.context + expected if s.forecasts else s.context for s in formula.scorers}
        for term in terms:
            needed[term.scorer] = max(needed[term.scorer], term.context)
        self.rows_needed = np.array(list(needed.values()))
        self._absent = tuple(term.scorer.absent(sensors) for term in terms)
        self.lookahead = max(term.span for term in terms) - 1
        self.scales, self.power = [], 2
        if formula.breadth is not None:
            self.scales = [_scale_for(term.scorer, sensors, formula.breadth) for term in terms]
            self.power = 1
        self.present_scale = EvidenceScale(0, Scorer.noise) if formula.scales_present else None
        if self.present_scale is not None:
            self.present_scale.build((1,))
        if formula.current_weight is None:
            self.spike_level = add_state(self, "spike_level", (), _NO_SPIKES)
            self.directions = add_state(self, "directions", (sensors,))

    def spike(self, present: Tensor, unforeseen: Tensor) -> Tensor:
        excess = ops.minimum(present, unforeseen) - self.spike_level
        return ops.clip(excess, 0.0, _MOST_FOR_A_SPIKE)

    def _has(self, rows: int, age: Tensor, earlier: int = 0) -> Tensor:
        """1 where that many sound rows end: at the outputs' rows, and at some `earlier` ones."""
        return ops.cast(trimmed(age, self.context - 1 - earlier) >= rows - 1, "float32")

    def _earlier(self, scorer: Scorer) -> int:
        """How many of its errors come before the outputs' first row."""
        return int(self.rows_needed[self.formula.scorers.index(scorer)]) - scorer.context

    def _averaged(self, term: Term, errors: Errors, age: Tensor | None) -> Tensor:
        """Given `age`, smoothing also looks ahead."""
        earlier = self._earlier(term.scorer)
        source, spare = errors.sources[term.source], earlier - term.length + 1
        if (share := self.formula.current_weight) is None:
            return trailing_mean(trimmed(source, spare), term.length)
        if age is None:
            return _smoothed(trimmed(source, spare), term.length, share)
        valid, span = self._has(term.scorer.context, age, earlier), term.scorer.span
        credited = errors.credited(valid)
        source = credited[term.source] if credited else covering_mean(source, valid, span)
        ends = spare, self.lookahead - term.span + 1
        covered = covering_mean(valid, valid, span)
        return _smoothed(trimmed(source, *ends), term.length, share, trimmed(covered, *ends))

    def _matters(self, term: Term, deviations: Tensor) -> Tensor:
        """0 where a sensor's last rows deviate in the direction that does not matter, else 1."""
        own = trimmed(deviations, self.formula.expected_rows - term.context)
        signed = trailing_mean(own * ops.abs(own), term.context)
        matters = ops.cast(signed * self.directions >= 0, "float32")
        if term.scorer.spills:
            # While the largest deviation is a harmless one, such errors say nothing of any sensor.
            largest, of_harmless = (
                ops.max(ops.abs(signed) * x, axis=-1, keepdims=True) for x in (matters, 1 - matters)
            )
            matters = matters * ops.cast(largest >= of_harmless, "float32")
        return term.scorer.own(matters)

    def _counted(self, term: Term, errors: Errors, age: Tensor | None) -> Tensor | None:
        """The weight of each of a view's plain means: 0 unless its rows are all there."""
        if age is None or self.formula.current_weight is not None:
            return None
        valid = self._has(term.context, age)
        if errors.queried is not None:
            return valid * errors.queried
        return valid

    def _credited(
        self, term: Term, x: Tensor, valid: Tensor | None, mode: Mode, covering: Any = covering_mean
    ) -> Tensor:
        """A plain mean counts for its last row; in hindsight, for each of its rows."""
        if valid is None:
            return x
        if not mode.hindsight:
            return x * _like(valid, x)
        return trimmed(covering(x, valid, term.span), 0, self.lookahead - term.span + 1)

    def _sum(self, parts: list[Tensor], errors: dict[Scorer, Errors]) -> Tensor:
        sums: dict[tuple[int, ...], Tensor] = {}
        for term, absent, shares in zip(self.formula.terms, self._absent, parts, strict=True):
            weight = term.weight * errors[term.scorer].mix[term.source]
            sums[absent] = sums.get(absent, 0.0) + weight * shares
        return reduce(add, (widened(part, absent) for absent, part in sums.items()))

    def _newest(self, scorer: Scorer, present: Tensor, age: Tensor | None) -> Tensor:
        """A scorer's own present evidence. `age` is given in hindsight."""
        newest = trimmed(present, self._earlier(scorer))
        if age is not None:
            newest = trimmed(newest * self._has(scorer.context, age), 0, self.lookahead)
        return ops.expand_dims(newest, -1)

    def call(
        self, errors: Sequence[Errors], values: Tensor, age: Tensor | None, mode: Mode
    ) -> Outputs:
        formula, terms, outputs = self.formula, self.formula.terms, {}
        sensors, hindsight = values.shape[-1], mode.hindsight
        of, if_ahead = dict(zip(formula.scorers, errors, strict=True)), age if hindsight else None
        energies = [self._averaged(term, of[term.scorer], if_ahead) for term in terms]
        if mode.muted:
            kept = [ops.convert_to_tensor(t.scorer.unmuted(sensors, mode)) for t in terms]
            energies = list(map(mul, energies, kept))
        for scorer, own in of.items():
            if own.expected is not None and age is not None:
                known = ops.expand_dims(self._has(scorer.context + 1, age), -1)
                outputs["expected"] = trimmed(own.expected, formula.expected_rows - 1) * known
                if formula.directed:
                    deviations = (
                        trimmed(values, self.context - formula.expected_rows) - own.expected
                    )
                    energies = [
                        e * self._matters(t, deviations)
                        for t, e in zip(terms, energies, strict=True)
                    ]
            if own.present is not None:
                outputs["newest"] = self._newest(scorer, own.present, if_ahead)
        if not self.scales:
            total = self._sum(energies, of)
            return {
                "contributions": total,
                "present": ops.sqrt(ops.sum(outputs["newest"], axis=-1)),
            }
        by_sensor = mode.by_sensor and sensors > 1
        scaled = list(zip(terms, through_scales(self.scales, energies, by_sensor), strict=True))
        counted = {term: self._counted(term, of[term.scorer], age) for term in terms}

        def credited(term: Term, x: Tensor, covering: Any = covering_mean) -> Tensor:
            return self._credited(term, x, counted[term], mode, covering)

        peaks = [credited(t, own.worst, covering=covering_min) for t, own in scaled if t.present]
        shares = [credited(term, own.shares) for term, own in scaled]
        if self.present_scale is not None:
            peaks.append(self.present_scale.evidence(outputs["newest"]))
            outputs["energies"] = ops.stack(energies, axis=2)
        if formula.gives_evidence:
            worst = ops.stack([credited(term, own.worst) for term, own in scaled], -1)
            of_all = ops.stack([ops.sum(own, axis=-1) for own in shares], -1)
            outputs["evidence"] = ops.stack([worst, of_all], 2)
        total = self._sum(shares, of)
        if by_sensor:
            alone = [credited(term, own.alone) for term, own in scaled if own.alone is not None]
            outputs["sensor_scores"] = self._sum(alone, of)
        present = ops.max(ops.stack(peaks, -1), axis=-1)
        if (number := formula.spike_term) is not None and age is not None:
            unforeseen = scaled[number][1].worst * self._has(terms[number].context, age)
            spike = self.spike(present, trimmed(unforeseen, 0, mode.ahead(self.lookahead)))
            total = rescaled(total, ops.sum(total, axis=-1) + spike)
        return {**outputs, "contributions": total, "present": present}
