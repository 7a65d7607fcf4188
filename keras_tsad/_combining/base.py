"""What every combiner does."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from keras_tsad._runtime.engine import Mode, Outputs
from keras_tsad._scorers.base import Errors
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor


class Combiner(Part):
    """Joins the errors of several scorers.

    Attributes:
        rows_needed: For each scorer, the transformed rows that it must be given to `combine` one.
        lead: The earlier rows of `combine`'s outputs that one of `corrected` depends on.
        lookahead: The later rows that a score depends on in hindsight.
        power: Its scores grow with this power of a deviation.
    """

    rows_needed: np.ndarray
    lookahead: int
    lead, power = 0, 2

    @property
    def reach(self) -> int:
        """The transformed rows that one score depends on."""
        return int(max(self.rows_needed)) + self.lead

    def combine(
        self, errors: Sequence[Errors], values: Tensor, age: Tensor | None, mode: Mode
    ) -> Outputs:
        """The sensors' "contributions", which sum to the score, and the "present" evidence.

        They lack the first `reach - lead - 1` rows of `values`, and in hindsight the last
        `lookahead`. If the mode asks, it also gives "sensor_scores", if it can.

        Args:
            age: The sound rows of its run before each row. None if every row has enough.
        """
        raise NotImplementedError

    def corrected(self, combined: Outputs, mode: Mode) -> Outputs:
        """The final outputs from those of `combine`, less the first `lead` rows."""
        return combined
