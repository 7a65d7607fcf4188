"""`AutoDetector`'s combiner: a weighted sum of views, corrected by a pretrained network."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from keras_tsad._fitting.calibration import above_habit, above_normal
from keras_tsad._series.incidents import habitual_peak, quantiles, tail_length
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, add_state, lagged, trimmed
from keras_tsad.layers._host import in_numpy, ops, twin_of
from keras_tsad.layers._mode import Mode, Outputs
from keras_tsad.layers._pipeline import Combiner
from keras_tsad.layers._scorer import Errors
from keras_tsad.layers._weighted_sum import Term, WeightedSum

# The kinds that it was trained on. Any other has zeros in their place, as some had in training.
KINDS = ("level", "forecast", "raw", "centered", "normalized", "statistics", "spectrum", "relation")
DESCRIPTORS = len(KINDS) + 9

WEIGHTS_FILE = Path(__file__).with_name("gain_network.npz")
# The sizes below are those of the weights in that file and in saved models.
_GROUPS, _FILTERS = 12, 24
_DILATIONS = (1, 4, 16)
# The earlier rows that one output depends on.
LEAD = 2 * sum(_DILATIONS)
# A gain is at most about 20, so that the weighted sum always has its say.
_MOST_LOG_GAIN = 3.0
# Evidence is read on a log scale between these. Below is noise, and above all faults are alike.
_EVIDENCE_RANGE = 0.3, 30.0
SHAPES = {
    "embedding": (DESCRIPTORS, _FILTERS),
    "attention": (2 * _FILTERS, _GROUPS),
    "condition": (_FILTERS, _FILTERS),
    "stem": (2 * _GROUPS + 1, _FILTERS),
    **{f"dilated_{dilation}": (3 * _FILTERS, _FILTERS) for dilation in _DILATIONS},
    "head": (_FILTERS, 1),
}

# A sum above its unit, and this many times that of any normal row, stays above the threshold.
# On a calm plant a faint, lasting change is a fault, which the network would take for drift.
_CERTAIN_OVER_HIGHEST = 1.7
# On Gaussian noise the views' mean tail length stays below this, and the network has no say:
# the sum raises next to no false alarm there, and the network would add one in 10,000 rows.
_NOISE_TAIL = 2.8
# From this length on it has its full say.
_TRUSTED_TAIL = 3.2
# The network makes habitual peaks vary more, so they are kept this much further below 1.
_HABIT_MARGIN = 1.4


def _log(evidence: np.ndarray | float) -> np.ndarray:
    return np.log(0.3 + np.minimum(evidence, 30))


def describe(
    terms: Sequence[Term],
    evidence: np.ndarray,
    scores: np.ndarray,
    *,
    unit: float,
    sensors: int,
) -> np.ndarray:
    """`(views, DESCRIPTORS)`, each scaled to about -1 to 1.

    Args:
        evidence, scores: `(views, rows)` and its weighted sum, on normal rows.
        unit: The threshold of that sum.
    """
    of_series = [
        np.log(sensors) / 2 - 1,
        np.log(min(len(scores), 10_000) / 2000) / 2,
        _log(unit),
        _log(habitual_peak(scores) / unit),
        _log(scores.max() / unit),
    ]
    return np.array(
        [
            [
                *(term.scorer.kind == kind for kind in KINDS),
                term.scorer.echoes,
                np.log(term.span) / 2 - 1,
                *_log(quantiles(own, 0.9, 0.999)),
                *of_series,
            ]
            for term, own in zip(terms, evidence, strict=True)
        ],
        np.float32,
    )


@cache
def pretrained() -> dict[str, np.ndarray]:
    """The weights that `python -m pretraining` wrote."""
    with np.load(WEIGHTS_FILE, allow_pickle=False) as saved:
        return dict(saved)


def _compressed(evidence: Tensor) -> Tensor:
    low, high = _EVIDENCE_RANGE
    return ops.log(low + ops.minimum(evidence, high))


class GainNetwork(Part):
    """A causal convolutional network over the evidence of any number of views, in any order.

    Attention over the views' descriptors pools their evidence into a fixed number of groups.
    Residual dilated convolutions then give each row the logarithm of a gain.

    Args:
        values: For each affine map, its kernel with the bias as a last row.
    """

    def __init__(self, values: Mapping[str, np.ndarray], *, trainable: bool = False) -> None:
        super().__init__()
        self.maps = [
            self.add_weight(
                name=name,
                shape=values[name].shape,
                initializer=lambda shape, dtype, own=values[name]: own.astype(dtype),
                trainable=trainable,
                autocast=False,
            )
            for name in SHAPES
        ]

    def call(self, evidence: Tensor, score: Tensor, descriptors: Tensor, weights: Tensor) -> Tensor:
        """`(batch, time - LEAD)` log gains.

        Args:
            evidence: `(batch, time, 2, views)`: that of the worst sensor, and of all.
            score: `(batch, time)`: its weighted sum, in units of that sum's threshold.
            descriptors: `(batch, views, DESCRIPTORS)`.
            weights: `(batch, views)`, summing to 1. A view of weight 0 has no say.
        """
        embedding, attention, condition, stem, *convolutions, head = self.maps

        def affine(x: Tensor, weight: Tensor) -> Tensor:
            return ops.matmul(x, weight[:-1]) + weight[-1]

        shares, views = ops.expand_dims(weights, -1), ops.tanh(affine(descriptors, embedding))
        series = ops.sum(shares * views, axis=1, keepdims=True)
        logits = affine(ops.concatenate([views, 0 * views + series], axis=-1), attention)
        pooling = shares * ops.exp(logits - ops.max(logits, axis=1, keepdims=True))
        pooling = pooling / (ops.sum(pooling, axis=1, keepdims=True) + 1e-30)
        groups = [ops.matmul(_compressed(evidence[:, :, n]), pooling) for n in (0, 1)]
        x = ops.concatenate([*groups, ops.expand_dims(_compressed(score), -1)], axis=-1)
        x = ops.relu(affine(x, stem) + affine(series, condition))
        for dilation, weight in zip(_DILATIONS, convolutions, strict=True):
            taps = lagged(x, 3, dilation)
            x = taps[-1] + ops.relu(affine(ops.concatenate(taps, axis=-1), weight))
        return _MOST_LOG_GAIN * ops.tanh(affine(x, head)[..., 0] / _MOST_LOG_GAIN)


def fault_threshold(scores: np.ndarray) -> float:
    """The "auto" threshold: 1, unless normal rows habitually come close to that."""
    # Rounded, since the training rows' scores may be scaled to give just 1.
    return max(1.0, round(above_habit(scores), 4))


class LearnedCombiner(Combiner):
    """`weighted sum / unit * max(scale * exp(trust * network), least_gain)`: a fault above 1.

    In hindsight the network is left out, and the outputs hold what `Reweighting` needs instead.

    Attributes:
        unit: The threshold that the weighted sum would have by itself.
        network: A `GainNetwork`, if it `has_gain`.
        trust: 0 if the normal rows' evidence is like that of Gaussian noise, and up to 1.
        scale: 1, or less if the network would bring the habitual peaks of normal rows near 1.
    """

    power = 1

    def __init__(self, weighted_sum: WeightedSum, sensors: int, has_gain: bool) -> None:
        super().__init__()
        self.weighted_sum, self._sensors, terms = weighted_sum, sensors, weighted_sum.formula.terms
        self.network = GainNetwork(pretrained()) if has_gain else None
        self.lead = LEAD if has_gain else 0
        self.rows_needed = weighted_sum.rows_needed
        self.lookahead = weighted_sum.lookahead
        self.view_weights = np.array([term.weight for term in terms], np.float32)
        self.unit = add_state(self, "unit", (), 1.0)
        self.least_gain = add_state(self, "least_gain", (), 1.0)
        self.trust = add_state(self, "trust", ())
        self.scale = add_state(self, "scale", (), 1.0)
        self.descriptors = add_state(self, "descriptors", (len(terms), DESCRIPTORS))

    def network_gain(self, evidence: Tensor, score: Tensor) -> Tensor:
        assert self.network is not None
        views = (ops.convert_to_tensor(x)[None] for x in (self.descriptors, self.view_weights))
        return ops.exp(self.network.call(evidence, score, *views) * self.trust)

    def limited(self, network_gain: Tensor) -> Tensor:
        return ops.maximum(network_gain * self.scale, self.least_gain)

    def adapt(self, evidence: np.ndarray, sums: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """From the training rows' `(rows, 2, views)` evidence and its sums, to their scores."""
        terms = self.weighted_sum.formula.terms
        self.unit.assign(unit := above_normal(sums[normal]))
        certain = _CERTAIN_OVER_HIGHEST * sums[normal].max()
        self.least_gain.assign(unit / max(certain, unit))
        tail = self.view_weights @ [tail_length(own) for own in evidence[normal, 0].T]
        trust = float(np.interp(tail, [_NOISE_TAIL, _TRUSTED_TAIL], [0, 1]))
        self.trust.assign(trust)
        usual = evidence[normal, 1].T, sums[normal]
        self.descriptors.assign(describe(terms, *usual, unit=unit, sensors=self._sensors))
        scores = (sums / unit).astype(np.float32)
        if self.network is None:
            return scores
        padded = np.pad(evidence, [(LEAD, 0), (0, 0), (0, 0)]), np.pad(scores, (LEAD, 0))
        with in_numpy():
            gains = twin_of(self).network_gain(padded[0][None], padded[1][None])[0]
        habit = above_habit((scores * gains)[normal]) * _HABIT_MARGIN**trust
        self.scale.assign(1 / max(1.0, habit))
        with in_numpy():
            return scores * np.asarray(twin_of(self).limited(gains))

    def call(
        self, errors: Sequence[Errors], values: Tensor, age: Tensor | None, mode: Mode
    ) -> Outputs:
        found = self.weighted_sum.call(errors, values, age, mode)
        for name in found.keys() & {"contributions", "sensor_scores"}:
            found[name] = found[name] / self.unit
        found["weighted_sum"] = ops.sum(found["contributions"], axis=-1)
        return found

    def corrected(self, combined: Outputs, mode: Mode) -> Outputs:
        outputs = {name: trimmed(x, self.lead) for name, x in combined.items()}
        if mode.hindsight:
            outputs["least_gain"] = ops.ones_like(outputs["weighted_sum"]) * self.least_gain
        elif self.network is not None:
            gain = self.network_gain(combined["evidence"], combined["weighted_sum"])
            gain = ops.expand_dims(self.limited(gain), -1)
            outputs["contributions"] = outputs["contributions"] * gain
            if "sensor_scores" in outputs:
                # What the network adds is for the sensors that contribute, not for every odd one.
                outputs["sensor_scores"] = outputs["sensor_scores"] * ops.minimum(gain, 1.0)
        return outputs
