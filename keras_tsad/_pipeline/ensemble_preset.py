"""The preset of `Ensemble`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import keras
import numpy as np

from keras_tsad._combining.power_mean import PowerMean, Votes
from keras_tsad._config.layout import Layout
from keras_tsad._config.settings import Defaults, Settings
from keras_tsad._pipeline.hold_out import HoldOut
from keras_tsad._pipeline.pipeline import Pipeline
from keras_tsad._pipeline.planning import check_room
from keras_tsad._pipeline.preset import Adapted, Preset
from keras_tsad._runtime.fitted import Fitted, SensorSizes
from keras_tsad._scorers.member import MemberScorer
from keras_tsad._series.rows import Rows
from keras_tsad._training.epochs import FitOptions
from keras_tsad.layers import Scaler
from keras_tsad.layers._common import add_state

OWN_SETTINGS = ("seed", "false_alarm_rate", "safeguards")

# Where only some members judge the newest rows, they may be blind to a fault. Their noise must
# not end its alarm, so what counts as sharp is this much higher.
_PARTIAL_VIEW_MARGIN = 1.25


def _inputs(layout: Layout) -> set[int]:
    """Of an ensemble, those on which all members agree."""
    if layout.inputs or not layout.members:
        return set(layout.inputs)
    return set.intersection(*map(_inputs, layout.members))


class EnsemblePreset(Preset):
    """`whole detectors -> PowerMean`. Each member has its own transforms."""

    def __init__(
        self, model: keras.Model, settings: Settings, members: Sequence[Preset], how: str
    ) -> None:
        super().__init__(model, settings, Defaults(), members)
        # Whether the newest rows are odd is for those to say whom the past cannot mislead.
        present = [n for n, member in enumerate(members) if not member.defaults.echoes]
        self._how, self._present = how, tuple(present or range(len(members)))

    def arguments(self) -> dict[str, Any]:
        return {**{name: getattr(self.settings, name) for name in OWN_SETTINGS}, "seed": self.seed}

    def plan(self, sensors: int, rows: Rows | None) -> Layout:
        layouts = tuple(
            own.layout if own.model.built else own.plan(sensors, rows and own.as_member(rows))
            for own in self.members
        )
        columns = rows.columns if rows else None
        for layout in layouts:
            if layout.sensors != sensors or (columns and layout.columns not in (None, columns)):
                raise ValueError(
                    "A member was fitted on other columns, or on another order of them. "
                    "Pass the same columns, or use a new member."
                )
        window = max(layout.window for layout in layouts)
        return Layout(sensors, window, columns=columns, members=layouts)

    def rows_needed(self, layout: Layout) -> int:
        return max(m.rows_needed(own) for m, own in zip(self.members, layout.members, strict=True))

    def prepare(self, rows: Rows) -> None:
        super().prepare(rows)
        # By itself, `AutoDetector` can be fitted on less than its context.
        if rows.room < self.context:
            check_room(type(self.model).__name__, self.context, rows)

    def floats_per_row(self) -> int:
        return max(member.floats_per_row() for member in self.members)

    @property
    def scaler(self) -> Scaler:
        return self.members[0].scaler

    def sizes(self) -> SensorSizes:
        spreads, rises = zip(*(member.sizes() for member in self.members), strict=True)
        return SensorSizes(np.min(spreads, axis=0), np.max(np.abs(rises), axis=0))

    def signs(self) -> np.ndarray:
        """Those on which all members agree."""
        signs = np.array([member.signs() for member in self.members])
        return np.where(np.all(signs == signs[0], axis=0), signs[0], 0)

    def as_trained(self) -> Fitted:
        return replace(super().as_trained(), inputs=tuple(sorted(_inputs(self.layout))))

    def _build_pipelines(self, layout: Layout) -> list[Pipeline]:
        model, members = self.model, self.members
        model.levels = add_state(model, "levels", (len(members), 1), 1.0)
        model.usual = add_state(model, "usual", (len(members), layout.sensors), 1.0)
        votes = Votes(
            how=self._how,
            levels=model.levels,
            usual=model.usual,
            blame_weights=tuple(member.defaults.blame_weight for member in members),
            present=self._present,
        )
        scorers = [MemberScorer(member, first=members[0]) for member in members]
        at_once = all(member.model.pipelines[0].starts_at_once for member in members)
        return [Pipeline([], scorers, PowerMean(scorers, votes), starts_at_once=at_once)]

    def _adapt_levels(self, rows: Rows) -> None:
        samplers = [member.sampler(rows, member.learned_values(rows)) for member in self.members]
        shares = [own.usual_contributions(self.settings.safeguards) for own in samplers]
        self.model.pipelines[0].combiner.adapt(np.array(shares))

    def _adapt(self, rows: Rows, options: FitOptions) -> Adapted:
        members = [member.start(member.as_member(rows), options) for member in self.members]
        self.norms.learn_from_raw_rows(rows, self.scaler.mean(), self.layout.detrends)
        sampler, partial_view = self.sampler(rows, rows.values), len(self._present) < len(members)
        validation = HoldOut(
            sampler=sampler,
            learned=sampler,
            adapt_errors=partial(self._adapt_levels, rows),
            safeguards=self.settings.safeguards,
            power=self.power,
            sharp_margin=_PARTIAL_VIEW_MARGIN if partial_view else 1.0,
        )
        return Adapted([validation], members=members)

    def losses(self, rows: Rows, batch_size: int | None, **options: Any) -> Any:
        named, counted = {**options, "return_dict": True}, [m for m in self.members if m.learns]
        loss = sum(own.losses(rows, batch_size, **named)["loss"] for own in counted or self.members)
        return {"loss": loss} if options.get("return_dict") else loss
