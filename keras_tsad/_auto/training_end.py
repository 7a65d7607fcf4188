"""The last training rows, kept for rows that follow on from them."""

from __future__ import annotations

import keras
import numpy as np

from keras_tsad._scoring.fitted import Past
from keras_tsad._series.rows import Rows
from keras_tsad._series.sampling import Timing
from keras_tsad._series.stamps import Times
from keras_tsad.layers._common import add_state, to_numpy

# Three float32 terms hold a float64.
_TERMS = 3


class TrainingEnd:
    """A weight of the model: those rows, then their two clocks; NaN where there were none."""

    def __init__(self, model: keras.Model, context: int, sensors: int) -> None:
        self._weight = add_state(model, "end", (_TERMS, context, sensors + 2), np.nan)

    def keep(self, rows: Rows) -> None:
        table, terms = np.full(self._weight.shape[1:], np.nan), []
        if rows.times is not None:
            last = int(len(rows.times) - 1 - np.argmax(rows.times[::-1, 0]))
            own = slice(last - min(rows.age[last], len(table) - 1), last + 1)
            table[own.start - own.stop :] = np.hstack([rows.values[own], rows.times[own]])
        for _ in range(_TERMS):
            terms.append(table.astype(np.float32))
            table = table - terms[-1]
        self._weight.assign(np.array(terms))

    def past(self, timing: Timing | None) -> Past | None:
        table = to_numpy(self._weight).sum(axis=0, dtype=np.float64)
        if timing is None or not timing.dated or not len(table := table[~np.isnan(table[:, -1])]):
            return None
        return Past.of(table[:, :-2], Times(table[:, -2:], timing.zone is not None))
