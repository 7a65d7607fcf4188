"""Averaging errors over time."""

from __future__ import annotations

import math
from dataclasses import dataclass

from keras_tsad.layers._common import Tensor, trailing_mean, trimmed
from keras_tsad.layers._hindsight import centered_mean

# The oldest smoothed row weighs exp(-4) of the newest, so cutting it off leaves no step.
_FADE = 4.0


@dataclass(frozen=True)
class ExponentialAverage:
    """`c * e[t] + (1 - c) * mean(e[t - k], weighed by decay^k)`, for the `current_weight` `c`."""

    current_weight: float = 0.0

    def __call__(self, errors: Tensor, length: int, valid: Tensor | None = None) -> Tensor:
        """Over `length` rows. Given which are `valid`, it looks as far ahead as back."""
        tail, decay = length - 1, math.exp(-_FADE / length)
        own = trimmed(errors, tail, 0 if valid is None else tail)
        if length == 1:
            return own
        if valid is None:
            mean = trailing_mean(errors, length, decay)
        else:
            mean = centered_mean(errors, valid, length, decay)
        share = self.current_weight
        return share * own + (1 - share) * mean if share else mean
