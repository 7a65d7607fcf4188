"""Several detectors' pipelines as one."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_tsad._pipeline.base import Pipeline
from keras_tsad._pipeline.layout import Layout
from keras_tsad._pipeline.scoring import Outputs
from keras_tsad._pipeline.settings import Settings
from keras_tsad._runtime.engine import GraphInputs, Mode
from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._series.rows import Rows
from keras_tsad._training.epochs import FitOptions, Training
from keras_tsad._training.joint import JointTraining
from keras_tsad._training.optimizers import SharedRate, cloned
from keras_tsad._training.sampling import Sampler
from keras_tsad.layers import Scaler
from keras_tsad.layers._common import add_state, combined, rescaled
from keras_tsad.thresholds import AlarmRules

OWN_SETTINGS = ("seed", "false_alarm_rate", "safeguards")
_LOWEST_LEVEL = 1e-2
# Relative to the average sensor. Without it, a constant sensor would take all the blame.
_QUIET_SENSOR_SHARE = 1.0
_PARTIAL_VIEW_MARGIN = 1.25


class CombinedPipeline(Pipeline):
    """Puts its members' scores on one scale, and takes their "rms", "mean" or "max".

    It has no optimizer of its own: the model's is that of the first member that trains.
    """

    def __init__(
        self,
        model: keras.Model,
        members: list[Pipeline],
        how: str,
        settings: Settings,
        rules: AlarmRules,
    ) -> None:
        super().__init__(model, settings, rules)
        self.members, self._how = members, how
        if len({member.echoes for member in members}) > 1:
            # Those who judge the present may be blind to a fault. Their noise must not end it.
            self.sharp_margin = _PARTIAL_VIEW_MARGIN
        for number, member in enumerate(members):
            if self.seed is not None and member.seed is None:
                member.seed = self.seed + number

    def arguments(self) -> dict[str, Any]:
        return {**{name: getattr(self.settings, name) for name in OWN_SETTINGS}, "seed": self.seed}

    def plan(self, sensors: int, rows: Rows | None) -> Layout:
        layouts = tuple(m.layout if m.model.built else m.plan(sensors, rows) for m in self.members)
        columns = rows.columns if rows else None
        for layout in layouts:
            if layout.sensors != sensors or (columns and layout.columns not in (None, columns)):
                raise ValueError(
                    "A member was fitted on other columns, or on another order of them. "
                    "Pass the same columns, or use a new member."
                )
        window = max(layout.window for layout in layouts)
        return Layout(sensors, window, columns=columns, members=layouts)

    def context_of(self, layout: Layout) -> int:
        return max(m.context_of(own) for m, own in zip(self.members, layout.members, strict=True))

    def floats_per_row(self) -> int:
        return max(member.floats_per_row() for member in self.members)

    @property
    def scaler(self) -> Scaler:
        return self.members[0].scaler

    def sizes(self) -> SensorSizes:
        spreads, rises = zip(*(member.sizes() for member in self.members), strict=True)
        return SensorSizes(np.min(spreads, axis=0), np.max(np.abs(rises), axis=0))

    def _build_parts(self, layout: Layout) -> None:
        for member, own in zip(self.members, layout.members, strict=True):
            member.build_as(own)
        model = self.model
        model.levels = add_state(model, "levels", (len(self.members), 1), 1.0)
        model.usual = add_state(model, "usual", (len(self.members), layout.sensors), 1.0)

    @property
    def lookahead(self) -> int:
        return max(member.lookahead for member in self.members)

    def measure(self, inputs: GraphInputs, mode: Mode) -> Outputs:
        parts, presents = [], []
        for member in self.members:
            offset = ops.sum(self.scaler.origin - member.scaler.origin, axis=0)
            spare = (
                self.context - member.context,
                (self.lookahead - member.lookahead) * mode.hindsight,
            )
            own = inputs.trimmed(*spare)
            outputs = member.measure(own._replace(centered=own.centered + offset), mode)
            parts.append(outputs["contributions"])
            # Whether the newest rows are odd is for those to say whom the past cannot mislead.
            if not member.echoes or all(other.echoes for other in self.members):
                presents.append(member.norms.relative(outputs["present"]))
        stacked = ops.stack(parts, axis=2) / self.model.levels
        totals = ops.sum(stacked, axis=-1)
        score = ops.sum(combined(ops.expand_dims(totals, -1), self._how), axis=-1)
        # Blame goes to the sensors that add more than they usually do.
        say = ops.convert_to_tensor([member.say_in_blame for member in self.members], "float32")
        blamed = rescaled(stacked / self.model.usual, totals * say)
        present = ops.max(ops.stack(presents, axis=-1), axis=-1)
        return {"contributions": rescaled(combined(blamed, self._how), score), "present": present}

    def _adapt_levels(self, members: list[Training], sampler: Sampler) -> Sampler:
        rows = sampler.rows
        for member in members:
            member.calibrate()
        samplers = [member.sampler(rows, member.learned_values(rows)) for member in self.members]
        shares = np.array([own.usual_contributions(self.settings.safeguards) for own in samplers])
        levels = shares.sum(axis=1, keepdims=True) + _LOWEST_LEVEL
        self.model.levels.assign(levels)
        self.model.usual.assign(shares / levels * shares.shape[1] + _QUIET_SENSOR_SHARE)
        return sampler

    def _learners(self) -> list[Pipeline]:
        return [member for member in self.members if member.learns] or self.members

    def compile(self, optimizer: Any, **options: Any) -> None:
        """Give `optimizer` itself to the first member that trains, and copies to the others."""
        given, lead = optimizer and keras.optimizers.get(optimizer), self._learners()[0]
        for member in self.members:
            if given is not None:
                member.model.compile(given if member is lead else cloned(given), **options)
            elif options or not member.model.compiled:
                member.model.compile(**options)
        self._show_optimizer(**options)

    def _show_optimizer(self, **options: Any) -> None:
        optimizer = self._learners()[0].model.optimizer
        # Without loss scaling: the member has wrapped its optimizer if it needs that.
        keras.Model.compile(self.model, optimizer, **{**options, "auto_scale_loss": False})
        self._rate = SharedRate(optimizer)

    def optimizers(self) -> list[keras.optimizers.Optimizer]:
        return [optimizer for member in self.members for optimizer in member.optimizers()]

    def build_optimizers(self) -> None:
        for member in self.members:
            member.build_optimizers()

    def prepare(self, rows: Rows, validation_split: float) -> None:
        super().prepare(rows, validation_split)
        for member in self.members:
            member.prepare(rows, validation_split)
        layouts = tuple(member.layout for member in self.members)
        self.planned = dataclasses.replace(self.layout, members=layouts)
        if self.model.optimizer is not self._learners()[0].model.optimizer:
            self._show_optimizer()

    def start(self, rows: Rows, options: FitOptions) -> Training:
        members = [member.start(rows, options) for member in self.members]
        student = self._student(rows, partial(self._adapt_levels, members))
        return JointTraining(student, members, self._rate)

    @property
    def learns(self) -> bool:
        return any(member.learns for member in self.members)

    def losses(self, rows: Rows, batch_size: int | None, **options: Any) -> Any:
        named = {**options, "return_dict": True}
        loss = sum(member.losses(rows, batch_size, **named)["loss"] for member in self._learners())
        return {"loss": loss} if options.get("return_dict") else loss
