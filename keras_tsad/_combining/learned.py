"""`AutoDetector`'s combiner: a weighted sum of views, corrected by a pretrained network."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from keras_tsad._combining.base import Combiner
from keras_tsad._combining.descriptors import DESCRIPTORS, describe
from keras_tsad._combining.gain_network import LEAD, GainNetwork, pretrained
from keras_tsad._combining.weighted_sum import WeightedSum
from keras_tsad._config.layout import Recipe
from keras_tsad._constants import tunable
from keras_tsad._runtime.engine import Mode, Outputs
from keras_tsad._scorers.base import Errors
from keras_tsad._training.calibration import above_habit, above_normal
from keras_tsad.layers._common import Tensor, add_state, trimmed
from keras_tsad.layers._host import in_numpy, ops, twin_of


@tunable
class Constants:
    # A sum above its unit, and this many times that of any normal row, stays above the threshold.
    # On a calm plant a faint, lasting change is a fault, which the network would take for drift.
    certain_over_highest: float = 2.0


def fault_threshold(scores: np.ndarray) -> float:
    """The "auto" threshold: 1, unless normal rows habitually come close to that."""
    return max(1.0, above_habit(scores))


class LearnedCombiner(Combiner):
    """`weighted sum / unit * max(exp(network(evidence)), least_gain)`: a fault above 1.

    In hindsight the network is left out, and the outputs hold what `Reweighting` needs instead.

    Attributes:
        unit: The threshold that the weighted sum would have by itself.
        network: A `GainNetwork`, if the recipe has one.
    """

    power = 1

    def __init__(self, weighted_sum: WeightedSum, recipe: Recipe) -> None:
        super().__init__()
        self.weighted_sum, self._recipe = weighted_sum, recipe
        self.network = GainNetwork(pretrained()) if recipe.has_gain else None
        self._lead = LEAD * recipe.has_gain
        self.rows_needed = weighted_sum.rows_needed + self._lead
        self.lookahead = weighted_sum.lookahead
        self.view_weights = np.array([view.weight for view in recipe.views], np.float32)
        self.unit = add_state(self, "unit", (), 1.0)
        self.least_gain = add_state(self, "least_gain", (), 1.0)
        self.descriptors = add_state(self, "descriptors", (len(recipe.views), DESCRIPTORS))

    def gain(self, evidence: Tensor, score: Tensor) -> Tensor:
        assert self.network is not None
        views = (ops.convert_to_tensor(x)[None] for x in (self.descriptors, self.view_weights))
        return ops.maximum(ops.exp(self.network.call(evidence, score, *views)), self.least_gain)

    def adapt(self, evidence: np.ndarray, sums: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """From the training rows' `(rows, 2, views)` evidence and its sums, to their scores."""
        recipe, terms = self._recipe, self.weighted_sum.formula.terms
        self.unit.assign(unit := above_normal(sums[normal]))
        certain = Constants.certain_over_highest * sums[normal].max()
        self.least_gain.assign(unit / max(certain, unit))
        usual = evidence[normal, 1].T, sums[normal]
        self.descriptors.assign(
            describe(recipe.views, terms, *usual, unit=unit, sensors=len(recipe.shaped))
        )
        scores = (sums / unit).astype(np.float32)
        if self.network is None:
            return scores
        padded = np.pad(evidence, [(LEAD, 0), (0, 0), (0, 0)]), np.pad(scores, (LEAD, 0))
        with in_numpy():
            return scores * twin_of(self).gain(padded[0][None], padded[1][None])[0]

    def combine(
        self, errors: Sequence[Errors], values: Tensor, age: Tensor | None, mode: Mode
    ) -> Outputs:
        found = self.weighted_sum.combine(errors, values, age, mode)
        for name in found.keys() & {"contributions", "sensor_scores"}:
            found[name] = found[name] / self.unit
        found["weighted_sum"] = ops.sum(found["contributions"], axis=-1)
        outputs = {name: trimmed(x, self._lead) for name, x in found.items()}
        if mode.hindsight:
            outputs["least_gain"] = ops.ones_like(outputs["weighted_sum"]) * self.least_gain
        elif self.network is not None:
            gain = ops.expand_dims(self.gain(found["evidence"], found["weighted_sum"]), -1)
            outputs["contributions"] = outputs["contributions"] * gain
            if "sensor_scores" in outputs:
                # What the network adds is for the sensors that contribute, not for every odd one.
                outputs["sensor_scores"] = outputs["sensor_scores"] * ops.minimum(gain, 1.0)
        return outputs
