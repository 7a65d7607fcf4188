"""Several detectors as one."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import keras
import numpy as np
from keras import ops

from keras_tsad import _arguments
from keras_tsad.data._rows import Rows
from keras_tsad.layers import Scaler
from keras_tsad.layers._common import (
    Tensor,
    add_state,
    combined,
    register,
    rescaled,
    to_numpy,
    trimmed,
)
from keras_tsad.models import _storage
from keras_tsad.models._detector import Detector
from keras_tsad.models._joint_training import JointTraining
from keras_tsad.models._nearest_window import NearestWindow
from keras_tsad.models._optimizers import cloned
from keras_tsad.models._settings import Layout, Settings
from keras_tsad.models._tcn import TCN
from keras_tsad.models._training import Training
from keras_tsad.thresholds import AlarmRules

_LOWEST_LEVEL = 1e-2
# Relative to the average sensor. Without it, a constant sensor would take all the blame.
_QUIET_SENSOR_SHARE = 1.0


@register
class Ensemble(Detector):
    """Several detectors, put on one scale by held-out normal rows, then combined.

    `Ensemble()` is the detector to start with. It is one model and saves to one file.

    Args:
        members: Detectors, which `fit` fits. By default a `TCN` and a `NearestWindow`.
        combine: The "rms", "mean" or "max" of the members' scaled scores.
        **kwargs: `false_alarm_rate` and `alarm_rules` are the ensemble's own; its default
            rules merge across 10 rows, cut fading tails and accept a lasting change after
            500 rows. The other arguments of `Detector` go to the default members.

    >>> [type(member).__name__ for member in Ensemble().members]
    ['TCN', 'NearestWindow']
    """

    _ALARM_RULES: ClassVar[AlarmRules] = AlarmRules(merge_gap=10, accept_after=500, fade=0.15)

    def __init__(
        self,
        members: Sequence[Detector] | None = None,
        *,
        combine: str = "rms",
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        names = {field.name for field in dataclasses.fields(Settings)} - {"false_alarm_rate"}
        passed_on = {name: kwargs.pop(name) for name in names if name in kwargs}
        super().__init__(seed=seed, **kwargs)
        self.combine = _arguments.choice("combine", combine, ["rms", "mean", "max"])
        if members is None:
            shared = {"seed": seed, "dtype": self.dtype_policy, **passed_on}
            members = [TCN(**{"current_weight": 0.5, **shared}), NearestWindow(**shared)]
        elif passed_on:
            raise ValueError(f"With your own `members`, pass {sorted(passed_on)} to each of them.")
        valid = isinstance(members, Sequence) and all(isinstance(m, Detector) for m in members)
        if not valid or not members or len(set(map(id, members))) < len(members):
            raise ValueError(
                f"`members` must be a list of distinct detectors. Received: members={members!r}"
            )
        for number, member in enumerate(members):
            if seed is not None and member._settings.seed is None:
                member._settings = dataclasses.replace(member._settings, seed=seed + number)
        self.members = list(members)

    def _plan(self, sensors: int, rows: Rows | None) -> Layout:
        layouts = tuple(m._layout if m.built else m._plan(sensors, rows) for m in self.members)
        columns = rows.columns if rows else None
        for layout in layouts:
            if layout.sensors != sensors or (columns and layout.columns not in (None, columns)):
                raise ValueError(
                    "A member was fitted on other columns, or on another order of them. "
                    "Pass the same columns, or use a new member."
                )
        window = max(layout.window for layout in layouts)
        return Layout(sensors, window, columns=columns, members=layouts)

    def _context_of(self, layout: Layout) -> int:
        return max(m._context_of(own) for m, own in zip(self.members, layout.members, strict=True))

    def _build_layers(self, layout: Layout) -> None:
        # Only its origin is used: each member does its own scaling.
        self.scaler = Scaler(name="scaler")
        self.scaler.build((None, None, layout.sensors))
        for member, own in zip(self.members, layout.members, strict=True):
            member._build_as(own)
        self.levels = add_state(self, "levels", (len(self.members), 1), 1.0)
        self.usual = add_state(self, "usual", (len(self.members), layout.sensors), 1.0)

    def _floats_per_row(self) -> int:
        return max(member._floats_per_row() for member in self.members)

    def _measure(self, centered: Tensor) -> dict[str, Tensor]:
        parts = []
        for member in self.members:
            offset = ops.sum(self.scaler.origin - member.scaler.origin, axis=0)
            own = trimmed(centered, self.context - member.context) + offset
            parts.append(member._measure(own)["contributions"])
        stacked = ops.stack(parts, axis=2) / self.levels
        totals = ops.sum(stacked, axis=-1)
        score = ops.sum(combined(ops.expand_dims(totals, -1), self.combine), axis=-1)
        # Blame goes to the sensors that add more than they usually do.
        say = ops.convert_to_tensor([member._SAY_IN_BLAME for member in self.members], "float32")
        blamed = rescaled(stacked / self.usual, totals * say)
        return {"contributions": rescaled(combined(blamed, self.combine), score)}

    def _fit_scorer(self, training: Training) -> None:
        assert isinstance(training, JointTraining)
        for member in training.members:
            member.calibrate()
        shares = np.array([member.usual_contributions() for member in training.members])
        levels = shares.sum(axis=1, keepdims=True) + _LOWEST_LEVEL
        self.levels.assign(levels)
        self.usual.assign(shares / levels * shares.shape[1] + _QUIET_SENSOR_SHARE)

    def compile(self, optimizer: Any = None, loss: Any = None, **kwargs: Any) -> None:
        """Optional: each member gets a copy of `optimizer`, and the other arguments."""
        super().compile(optimizer, loss, **kwargs)
        kwargs = {k: v for k, v in kwargs.items() if k not in ("metrics", "weighted_metrics")}
        for member in self.members:
            if optimizer is not None:
                member.compile(cloned(self.optimizer), **kwargs)
            elif kwargs or not member.compiled:
                member.compile(**kwargs)
        self._shared_rate = self._learning_rate()

    def compile_from_config(self, config: dict[str, Any]) -> None:
        # The members have brought their own optimizers.
        Detector.compile(self, keras.saving.deserialize_keras_object(config)["optimizer"])
        self._shared_rate = self._learning_rate()
        self._build_optimizers()

    def _learning_rate(self) -> float:
        return float(to_numpy(self.optimizer.learning_rate))

    def _share_learning_rate(self, member: Detector) -> None:
        """Pass on what a callback such as `ReduceLROnPlateau` did to this model's optimizer."""
        if self._learning_rate() != self._shared_rate:
            member.optimizer.learning_rate = self._learning_rate()

    def _build_optimizers(self) -> None:
        super()._build_optimizers()
        for member in self.members:
            member._build_optimizers()

    def _state(self) -> list[keras.Variable]:
        return [*super()._state(), *(v for member in self.members for v in member._state())]

    def _get_ready(self, rows: Rows, validation_split: float) -> None:
        super()._get_ready(rows, validation_split)
        for member in self.members:
            member._get_ready(rows, validation_split)
        layouts = tuple(member._layout for member in self.members)
        self._layout = dataclasses.replace(self._layout, members=layouts)

    def _start_training(self, rows: Rows, **options: Any) -> Training:
        return JointTraining(self, rows, **options)

    def _evaluate_losses(self, rows: Rows, batch_size: int | None = None, **kwargs: Any) -> Any:
        counted = [member for member in self.members if member.trainable_weights] or self.members
        options = {**kwargs, "return_dict": True}
        loss = sum(m._evaluate_losses(rows, batch_size, **options)["loss"] for m in counted)
        return {"loss": loss} if kwargs.get("return_dict") else loss

    def get_config(self) -> dict[str, Any]:
        unused = set(vars(self._settings)) - {"seed", "false_alarm_rate"}
        config = {k: v for k, v in super().get_config().items() if k not in unused}
        return {**config, "members": list(map(keras.saving.serialize_keras_object, self.members))}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        config = _storage.migrated(config)
        members = [
            keras.saving.deserialize_keras_object(m, custom_objects) for m in config["members"]
        ]
        return super().from_config({**config, "members": members})
