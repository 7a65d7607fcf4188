"""Subtracting from each row what normal would be: trend, calendar, inputs and recent level."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from keras_tsad._auto.study import (
    BASELINE_BLOCKS,
    DOUBT,
    HINGES,
    Study,
    baseline_of,
    lag_lengths,
)
from keras_tsad._pipeline.layout import Recipe
from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._time.clock import AGE, ELAPSED, INTERVAL
from keras_tsad._time.sampling import SHORTEST_INTERVAL
from keras_tsad.layers._common import (
    Tensor,
    add_state,
    differences_of,
    lagged,
    tamed,
    to_numpy,
    trailing_mean,
    trimmed,
)
from keras_tsad.layers._host import ops
from keras_tsad.layers._precision import product, products_are_rounded

_OF_EVERY_COLUMN = (
    *("meter", "rate", "reset", "log", "least", "offset"),
    *("center", "scale", "jump", "tolerance"),
)
_OF_SCORED = ("slope", "level", "slack", "slack_growth", "spread")
# A meter's rate needs the row before, and a reset the rate before that.
_METER_ROWS = 2
# Up to this share of its range, a rate keeps float32's error, and so older files their scores.
_KEPT_RATE_ERROR = 1e-3


def lead_of(recipe: Recipe) -> int:
    """The earlier rows that one residual depends on."""
    return _METER_ROWS + max(recipe.lags - 1, 0) + max(BASELINE_BLOCKS * recipe.block - 1, 0)


class Conditioning(keras.layers.Layer):
    """Applies a `Study`. It loses the first `lead_of(recipe)` rows, and the input columns."""

    def __init__(
        self, recipe: Recipe, sensors: int, inputs: tuple[int, ...], **kwargs: Any
    ) -> None:
        super().__init__(dtype="float32", **kwargs)
        # Arrays, since Keras would track lists and walk them at every save.
        self._inputs = np.array(inputs, np.int32)
        self._scored = np.setdiff1d(np.arange(sensors), inputs).astype(np.int32)
        self._block, self._lags, scored = recipe.block, recipe.lags, len(self._scored)
        self._slots = np.array(recipe.slots)
        self.columns = add_state(self, "columns", (len(_OF_EVERY_COLUMN), sensors), 1.0)
        self.sensors = add_state(self, "sensors", (len(_OF_SCORED), scored), 1.0)
        if self._slots.any():
            self.calendar = add_state(self, "calendar", (sum(recipe.slots), scored))
        if inputs:
            features = len(inputs) * (len(lag_lengths(recipe.lags)) + 2 * HINGES)
            self.effects = add_state(self, "effects", (features, scored))
            self.leverage = add_state(self, "leverage", (features + 1, features))
            self.knots = add_state(self, "knots", (HINGES, len(inputs)))
        self.guard_products = bool(inputs) and products_are_rounded()
        self.built = True

    def load(self, study: Study) -> None:
        found = study.weights
        self.columns.assign(np.array([found[name] for name in _OF_EVERY_COLUMN], np.float32))
        self.sensors.assign(np.array([found[name] for name in _OF_SCORED], np.float32))
        if self._slots.any():
            used = [table for table, slots in zip(study.tables, self._slots, strict=True) if slots]
            self.calendar.assign(np.concatenate(used))
        if len(self._inputs):
            self.effects.assign(found["effects"])
            self.leverage.assign(found["leverage"])
            self.knots.assign(found["knots"])

    def meters(self) -> dict[int, float]:
        """The usual rise in one step of each sensor that is a meter, by its position."""
        found = dict(zip(_OF_EVERY_COLUMN, to_numpy(self.columns), strict=True))
        return {int(at): float(found["rate"][at]) for at in np.flatnonzero(found["meter"])}

    def sizes(self, rows_in_span: float) -> SensorSizes:
        """`rows_in_span` is the steps from the first training row to the last."""
        found = dict(zip(_OF_EVERY_COLUMN, to_numpy(self.columns), strict=True))
        own = dict(zip(_OF_SCORED, to_numpy(self.sensors), strict=True))
        spread, rise = found["scale"].astype(float), np.zeros(len(found["scale"]))
        rise[self._scored] = own["slope"] * spread[self._scored] / rows_in_span
        spread[self._scored] *= own["spread"]
        # On a logarithmic scale, rounding stays the same small share of a value.
        spread[found["log"] > 0] = np.inf
        is_meter = found["meter"] > 0
        spread = np.where(is_meter & (found["log"] > 0), found["rate"], spread)
        return SensorSizes(spread, np.where(is_meter, found["rate"], rise))

    def _effect(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """What the inputs explain, and how sure that is."""
        lengths = lag_lengths(self._lags)
        means = [trailing_mean(trimmed(inputs, self._lags - n), n) for n in lengths]
        bent = means[0], means[len(means) // 2]
        hinges = [ops.relu(mean - self.knots[n]) for mean in bent for n in range(HINGES)]
        features = ops.concatenate(means + hinges, axis=-1)
        # Large coefficients cancel here, which a GPU's rounded products would spoil.
        unusual = product(features - self.leverage[-1], self.leverage[:-1], self.guard_products)
        certainty = ops.rsqrt(1 + DOUBT * ops.sum(ops.square(unusual), axis=-1, keepdims=True))
        return product(features, self.effects, self.guard_products), certainty

    def _cycles(self, clock: Tensor) -> Tensor:
        total, first = 0.0, 0
        for number, slots in enumerate(self._slots.tolist()):
            if slots:
                slot = ops.floor(clock[..., ELAPSED + 1 + number] * slots + 0.5)
                slot = ops.cast(ops.where(slot >= slots, slot - slots, slot), "int32")
                rows = ops.take(self.calendar, ops.reshape(slot, (-1,)) + first, axis=0)
                total = total + ops.reshape(rows, (ops.shape(clock)[0], -1, len(self._scored)))
                first += slots
        return total

    def apply(
        self, centered: Tensor, clock: Tensor, differences: Tensor = None
    ) -> tuple[Tensor, Callable[[Tensor, int], Tensor]]:
        """The residuals, and `restore(expected, spare)`, which gives the values that such
        residuals stand for, in all rows but the first `spare`. For a meter, that is its rise."""
        w = dict(
            zip(_OF_EVERY_COLUMN, ops.unstack(ops.convert_to_tensor(self.columns)), strict=True)
        )
        own = dict(zip(_OF_SCORED, ops.unstack(ops.convert_to_tensor(self.sensors)), strict=True))
        steps = differences_of(centered)
        if differences is not None:
            blurred = ops.abs(steps - differences) > _KEPT_RATE_ERROR * w["scale"]
            steps = ops.where(blurred, differences, steps)
        steps, clock = trimmed(steps, 1), trimmed(clock, 1)
        interval = ops.maximum(clock[..., INTERVAL : INTERVAL + 1], SHORTEST_INTERVAL)
        begun = clock[..., AGE : AGE + 1] > 0
        fell = ops.logical_and(begun, steps < -w["reset"])
        rates = ops.where(
            ops.logical_and(begun, ops.logical_not(fell)), steps / interval, w["rate"]
        )
        rates = ops.where(trimmed(fell, 1), trimmed(rates, 0, 1), trimmed(rates, 1))
        x = ops.where(w["meter"] > 0, rates, trimmed(centered, _METER_ROWS) + w["offset"])
        x = ops.where(w["log"] > 0, ops.log(ops.maximum(x, w["least"])), x) - w["center"]
        moved = ops.cast(ops.abs(x) > w["tolerance"], "float32") * ops.sign(x)
        x = ops.clip(x / w["scale"] + w["jump"] * moved, -1e6, 1e6)

        skipped = max(self._lags - 1, 0)
        clock = trimmed(clock, 1 + skipped)
        elapsed = clock[..., ELAPSED : ELAPSED + 1]
        normal = own["level"] + own["slope"] * elapsed + self._cycles(clock)
        if len(self._inputs):
            effect, certainty = self._effect(ops.take(x, self._inputs, axis=2))
            normal = normal + effect
            x = ops.take(trimmed(x, skipped), self._scored, axis=2)
        if self._block:
            means = lagged(trailing_mean(x - normal, self._block), BASELINE_BLOCKS, self._block)
            lost = BASELINE_BLOCKS * self._block - 1
            slack = own["slack"] + own["slack_growth"] * ops.abs(trimmed(elapsed, lost))
            baseline = baseline_of(means, slack, ops)
            x, normal = trimmed(x, lost), trimmed(normal, lost) + baseline
            skipped += lost

        def restore(residuals: Tensor, spare: int) -> Tensor:
            mine = {name: ops.take(weight, self._scored) for name, weight in w.items()}
            y = (trimmed(normal, spare) + residuals * own["spread"]) * mine["scale"] + mine[
                "center"
            ]
            y = ops.where(mine["log"] > 0, ops.exp(ops.minimum(y, 80.0)), y)
            rise = y * trimmed(interval, 1 + skipped + spare)
            return ops.where(mine["meter"] > 0, rise, y - mine["offset"])

        left = (x - normal) / own["spread"]
        if len(self._inputs):
            left = left * trimmed(certainty, skipped - self._lags + 1)
        return tamed(left, ops), restore
