"""A network's errors beside each row's level and a linear forecast, on one scale."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_tsad._pipeline.scoring import Outputs
from keras_tsad._pipeline.settings import Settings
from keras_tsad._pipeline.shapes import FEW_SENSORS
from keras_tsad._series.incidents import incident_rows
from keras_tsad._series.rows import Rows
from keras_tsad._training.calibration import MOST_HELD_OUT_ROWS, MOST_TRAINING_ROWS
from keras_tsad._training.sampling import Sampler
from keras_tsad.layers import EvidenceScale, GaussianScorer, LinearForecast
from keras_tsad.layers._common import Tensor, tamed, to_numpy, trailing_mean, trimmed
from keras_tsad.layers._evidence_scale import side_by_side
from keras_tsad.layers._hindsight import centered_mean

# The oldest smoothed row weighs exp(-4) of the newest.
SMOOTHING_FADE = 4.0
_MOST_ORDER = 16
_BREADTH = 0.7
# Whitened errors have a mean square of 1, unless they are all below the error floor.
_NOISE = 1.0
_MOST_LINEAR_ROWS, _MOST_CELLS, _FEWEST_ROWS = 32_768, 1 << 24, 4096
# A deviation is about a quarter of a range.
_RANGE = {"standard": 4.0}
# For the level, the forecast and the network: each view's share of `smoothing`, and its weight.
_FEW = (((0, 0.1), (1, 0.07)), ((0, 0.12), (1, 0.12)), ((1 / 6, 0.24), (1, 0.35)))
# Among many sensors, one or another is always briefly odd.
_MANY = (((0, 0.05), (1, 0.3)), ((0, 0.05), (1, 0.1)), ((1 / 6, 0.1), (1, 0.4)))


class Views(keras.layers.Layer):
    """Judges squared errors from several sources, each at two lengths.

    Args:
        rows: The scaled rows that one error of the network depends on.
        sources: How many the network gives.
    """

    def __init__(
        self,
        sensors: int,
        rows: int,
        smoothing: int,
        sources: int,
        settings: Settings,
        **kwargs: Any,
    ) -> None:
        super().__init__(dtype="float32", **kwargs)
        self._rows, self._smoothing, self._own_weight = rows, smoothing, settings.current_weight
        self._range = _RANGE.get(settings.scaling, 1.0)
        level, forecast, network = _FEW if sensors <= FEW_SENSORS else _MANY
        self._menus = [level, forecast, *[network] * sources]
        self.order = min(rows - 1, _MOST_ORDER)
        self.forecast = LinearForecast(self.order) if self.order else None
        self.scorers = [GaussianScorer(settings.error_floor, settings.shrinkage) for _ in range(2)]
        self.scales = [EvidenceScale(_BREADTH, _NOISE) for menu in self._menus for _ in menu]
        layers: list[Any] = [*self.scorers, *self.scales, self.forecast]
        for layer in filter(None, layers):
            layer.build((None, None, sensors))
        self.present_scale = EvidenceScale(0, _NOISE)
        self.present_scale.build((1,))
        self.built = True

    def _tamed(self, scaled: Any, math: Any) -> Any:
        return self._range * tamed(scaled / self._range, math)

    def weights_for(self, mix: Sequence[Any]) -> list[Any]:
        """Of each view, given those of the network's sources."""
        factors = zip(self._menus, [1.0, 1.0, *mix], strict=True)
        return [factor * weight for menu, factor in factors for _, weight in menu]

    # Fitting.

    def adapt_linear(self, scaled: np.ndarray, rows: Rows, lead: int) -> None:
        """Fit the sources that need no network. A run's first `lead` rows are not yet sound."""
        last = rows.ends(lead + self.order + 1, held_out=False)[-1]
        chosen = np.flatnonzero(~rows.held_out[: last + 1])[-_MOST_LINEAR_ROWS:]
        values = errors = self._tamed(scaled[chosen], np)
        usable = np.minimum(rows.age[chosen] - lead, np.arange(len(chosen))) >= self.order
        if self.forecast is not None:
            errors = self.forecast.adapt(values, usable)
        for scorer, source in zip(self.scorers, (values, errors), strict=True):
            scorer.adapt(source[usable])

    def adapt(self, sampler: Sampler, mix: Callable[[], list[Any]], robust: bool) -> _Sample:
        """Set the scales, in one pass of the network. If `robust`, without the incidents."""
        most = max(_MOST_CELLS // (len(self.scales) * sampler.rows.sensors), _FEWEST_ROWS)
        limits = {True: MOST_HELD_OUT_ROWS, False: MOST_TRAINING_ROWS}
        parts = {
            held_out: sampler.gathered(
                ["energies", "newest"], held_out=held_out, most=min(most, limit)
            )
            for held_out, limit in limits.items()
            if held_out or sampler.rows.held_out.any()
        }
        _, energies, newest = map(np.concatenate, zip(*reversed(parts.values()), strict=True))
        scales = [*self.scales, self.present_scale]
        for scale, own in zip(scales, [*energies.swapaxes(0, 1), newest], strict=True):
            scale.adapt(own, ~incident_rows(np.sqrt(own.sum(axis=1))) if robust else None)
        found = {
            held_out: (
                numbers,
                np.array([s.evidence(energies[:, n], np) for n, s in enumerate(self.scales)]),
                np.maximum(
                    self.scales[0].evidence(energies[:, 0], np, 0),
                    self.present_scale.evidence(newest, np),
                ),
            )
            for held_out, (numbers, energies, newest) in parts.items()
        }
        return _Sample(sampler.rows, found, lambda: self.weights_for(list(map(to_numpy, mix()))))

    # The graph.

    def linear_sources(self, scaled: Tensor) -> list[Tensor]:
        """The squared errors of the level and of the forecast, at the rows of the network's."""
        values = self._tamed(trimmed(scaled, self._rows - 1 - self.order), ops)
        errors = self.forecast(values) if self.forecast else values
        return [self.scorers[0](trimmed(values, self.order)), self.scorers[1](errors)]

    def _averaged(self, source: Tensor, share: float, valid: Tensor) -> Tensor:
        tail, length = self._smoothing - 1, max(round(share * self._smoothing), 1)
        ahead, decay = 0 if valid is None else tail, math.exp(-SMOOTHING_FADE / length)
        own = trimmed(source, tail, ahead)
        if length == 1:
            return own
        spare = tail - length + 1
        if valid is None:
            mean = trailing_mean(trimmed(source, spare), length, decay)
        else:
            source, valid = trimmed(source, spare, spare), trimmed(valid, spare, spare)
            mean = centered_mean(source, valid, length, decay)
        return self._own_weight * own + (1 - self._own_weight) * mean if self._own_weight else mean

    def score(
        self, sources: list[Tensor], newest: Tensor, mix: Sequence[Any], valid: Tensor = None
    ) -> Outputs:
        """`newest` is the network's present evidence, at the rows of the outputs.

        In hindsight, `valid` marks the rows at which each source has a value.
        """
        pairs = zip(sources, self._menus, valid or [None] * len(sources), strict=True)
        energies = ops.stack(
            [
                self._averaged(source, share, own)
                for source, menu, own in pairs
                for share, _ in menu
            ],
            2,
        )
        shares, peaks = side_by_side(self.scales, energies)
        weights = ops.stack([ops.convert_to_tensor(w, "float32") for w in self.weights_for(mix)])
        newest = ops.expand_dims(newest, -1)
        return {
            "contributions": ops.sum(shares * ops.expand_dims(weights, -1), axis=2),
            "present": ops.maximum(ops.take(peaks, 0, axis=2), self.present_scale.evidence(newest)),
            "energies": energies,
            "newest": newest,
        }


@dataclass(frozen=True)
class _Sample:
    """Row numbers, each view's evidence and the present evidence, of held-out rows and others."""

    rows: Rows
    parts: dict[bool, tuple[np.ndarray, np.ndarray, np.ndarray]]
    weights: Callable[[], list[Any]]

    def signals(self, *, held_out: bool, most: int) -> list[np.ndarray]:
        numbers, evidence, present = self.parts[held_out]
        return [numbers, np.array(self.weights(), np.float32) @ evidence, present]
