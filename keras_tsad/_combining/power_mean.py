"""An ensemble's way to join its members."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import keras
import numpy as np
from keras import ops

from keras_tsad._combining.base import Combiner
from keras_tsad._runtime.engine import Mode, Outputs
from keras_tsad._scorers.base import Errors, Scorer
from keras_tsad.layers._common import Tensor, combined, rescaled, trimmed

# Added to each member's usual score, so that one with next to none does not outweigh the rest.
_LOWEST_LEVEL = 1e-2
# Added to each sensor's usual share, or a constant sensor would take all the blame.
_QUIET_SENSOR_SHARE = 1.0


@dataclass(frozen=True)
class Votes:
    """How the members count.

    Attributes:
        how: "rms", "mean" or "max".
        levels, usual: Weights: each member's usual score, and each sensor's usual share of that.
        blame_weights: Each member's say in naming the sensors at fault.
        present: The members who say whether the newest rows are odd.
    """

    how: str
    levels: keras.Variable
    usual: keras.Variable
    blame_weights: tuple[float, ...]
    present: tuple[int, ...]


class PowerMean(Combiner):
    """The mean, root mean square or maximum of `score / usual score` over the members."""

    def __init__(self, scorers: Sequence[Scorer], votes: Votes) -> None:
        super().__init__()
        self._votes, self._spans = votes, np.array([scorer.span for scorer in scorers])
        self.rows_needed = np.array([scorer.reach for scorer in scorers])
        self.lookahead = int(self._spans.max()) - 1

    def adapt(self, shares: np.ndarray) -> None:
        """From `(members, sensors)` mean contributions on normal rows."""
        levels = shares.sum(axis=1, keepdims=True) + _LOWEST_LEVEL
        self._votes.levels.assign(levels)
        self._votes.usual.assign(shares / levels * shares.shape[1] + _QUIET_SENSOR_SHARE)

    def combine(
        self, errors: Sequence[Errors], values: Tensor, age: Tensor | None, mode: Mode
    ) -> Outputs:
        votes, spare = self._votes, ((self.lookahead + 1 - self._spans) * mode.hindsight).tolist()
        parts = [trimmed(own.sources[0], 0, rows) for own, rows in zip(errors, spare, strict=True)]
        stacked = ops.stack(parts, axis=2) / votes.levels
        totals = ops.sum(stacked, axis=-1)
        score = ops.sum(combined(ops.expand_dims(totals, -1), votes.how), axis=-1)
        # Blame goes to the sensors that add more than they usually do.
        say = ops.convert_to_tensor(votes.blame_weights, "float32")
        blamed = rescaled(stacked / votes.usual, totals * say)
        presents = [
            trimmed(own, 0, spare[n])
            for n in votes.present
            if (own := errors[n].present) is not None
        ]
        outputs = {
            "contributions": rescaled(combined(blamed, votes.how), score),
            "present": ops.max(ops.stack(presents, axis=-1), axis=-1),
        }
        if mode.by_sensor:
            pairs = zip(errors, spare, strict=True)
            alone = [trimmed(own.outputs["sensor_scores"], 0, rows) for own, rows in pairs]
            # Each sensor's scores are joined as if they were a row of their own.
            each = ops.transpose(ops.stack(alone, axis=2) / votes.levels, (0, 1, 3, 2))
            joined = combined(ops.reshape(each, (1, -1, len(alone), 1)), votes.how)
            outputs["sensor_scores"] = ops.reshape(joined, ops.shape(alone[0]))
        return outputs
