"""`AutoDetector`'s combiner: a weighted sum of views, corrected by a pretrained network."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from keras_tsad._combining.base import Combiner
from keras_tsad._combining.gain_network import DESCRIPTORS, LEAD, GainNetwork, describe, pretrained
from keras_tsad._combining.weighted_sum import WeightedSum
from keras_tsad._config.layout import Recipe
from keras_tsad._runtime.engine import Mode, Outputs
from keras_tsad._scorers.base import Errors
from keras_tsad._series.incidents import tail_length
from keras_tsad._training.calibration import above_habit, above_normal
from keras_tsad.layers._common import Tensor, add_state, trimmed
from keras_tsad.layers._host import in_numpy, ops, twin_of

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


def fault_threshold(scores: np.ndarray) -> float:
    """The "auto" threshold: 1, unless normal rows habitually come close to that."""
    # Rounded, since the training rows' scores may be scaled to give just 1.
    return max(1.0, round(above_habit(scores), 4))


class LearnedCombiner(Combiner):
    """`weighted sum / unit * max(scale * exp(trust * network), least_gain)`: a fault above 1.

    In hindsight the network is left out, and the outputs hold what `Reweighting` needs instead.

    Attributes:
        unit: The threshold that the weighted sum would have by itself.
        network: A `GainNetwork`, if the recipe has one.
        trust: 0 if the normal rows' evidence is like that of Gaussian noise, and up to 1.
        scale: 1, or less if the network would bring the habitual peaks of normal rows near 1.
    """

    power = 1

    def __init__(self, weighted_sum: WeightedSum, recipe: Recipe) -> None:
        super().__init__()
        self.weighted_sum, self._recipe = weighted_sum, recipe
        self.network = GainNetwork(pretrained()) if recipe.has_gain else None
        self.lead = LEAD * recipe.has_gain
        self.rows_needed = weighted_sum.rows_needed
        self.lookahead = weighted_sum.lookahead
        self.view_weights = np.array([view.weight for view in recipe.views], np.float32)
        self.unit = add_state(self, "unit", (), 1.0)
        self.least_gain = add_state(self, "least_gain", (), 1.0)
        self.trust = add_state(self, "trust", ())
        self.scale = add_state(self, "scale", (), 1.0)
        self.descriptors = add_state(self, "descriptors", (len(recipe.views), DESCRIPTORS))

    def network_gain(self, evidence: Tensor, score: Tensor) -> Tensor:
        assert self.network is not None
        views = (ops.convert_to_tensor(x)[None] for x in (self.descriptors, self.view_weights))
        return ops.exp(self.network.call(evidence, score, *views) * self.trust)

    def limited(self, network_gain: Tensor) -> Tensor:
        return ops.maximum(network_gain * self.scale, self.least_gain)

    def adapt(self, evidence: np.ndarray, sums: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """From the training rows' `(rows, 2, views)` evidence and its sums, to their scores."""
        recipe, terms = self._recipe, self.weighted_sum.formula.terms
        self.unit.assign(unit := above_normal(sums[normal]))
        certain = _CERTAIN_OVER_HIGHEST * sums[normal].max()
        self.least_gain.assign(unit / max(certain, unit))
        tail = self.view_weights @ [tail_length(own) for own in evidence[normal, 0].T]
        trust = float(np.interp(tail, [_NOISE_TAIL, _TRUSTED_TAIL], [0, 1]))
        self.trust.assign(trust)
        usual = evidence[normal, 1].T, sums[normal]
        self.descriptors.assign(
            describe(recipe.views, terms, *usual, unit=unit, sensors=len(recipe.shaped))
        )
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

    def combine(
        self, errors: Sequence[Errors], values: Tensor, age: Tensor | None, mode: Mode
    ) -> Outputs:
        found = self.weighted_sum.combine(errors, values, age, mode)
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
