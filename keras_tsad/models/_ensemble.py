"""Several detectors as one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import keras
import numpy as np
from keras import ops

from keras_tsad import _arguments
from keras_tsad._fitting.hold_out import HoldOut
from keras_tsad._fitting.layout import Layout, check_room
from keras_tsad._fitting.settings import NAMES
from keras_tsad._fitting.training import FitOptions
from keras_tsad._formats.storage import checked_version
from keras_tsad._scoring.engine import Engine
from keras_tsad._scoring.fitted import Fitted
from keras_tsad._series.rows import Rows
from keras_tsad.layers._common import Tensor, add_state, combined, register, rescaled, trimmed
from keras_tsad.layers._mode import GraphInputs, Mode, Outputs
from keras_tsad.layers._pipeline import Combiner, Pipeline
from keras_tsad.layers._scaler import Scaler
from keras_tsad.layers._scorer import Errors, Scorer
from keras_tsad.layers._transform import Frame, SensorSizes
from keras_tsad.models._detector import Detector
from keras_tsad.models._fittable import Adapted
from keras_tsad.models._nearest_window import NearestWindow
from keras_tsad.models._tcn import TCN

# Added to each member's usual score, so that one with next to none does not outweigh the rest.
_LOWEST_LEVEL = 1e-2
# Added to each sensor's usual share, or a constant sensor would take all the blame.
_QUIET_SENSOR_SHARE = 1.0


# Where only some members judge the newest rows, they may be blind to a fault. Their noise must
# not end its alarm, so what counts as sharp is this much higher.
_PARTIAL_VIEW_MARGIN = 1.25


class MemberScorer(Scorer):
    """A detector's contributions, as they are. In hindsight it drops its own last rows.

    Args:
        member, first: Its engine, and that of the member whose origin has centred the rows.
    """

    def __init__(self, member: Engine, first: Engine) -> None:
        super().__init__()
        self._member, self._first = member, first
        self.context, self.span = member.context, member.lookahead + 1

    def call(self, frame: Frame, mode: Mode) -> Errors:
        assert frame.differences is not None
        offset = ops.sum(self._first.model.scaler.origin - self._member.model.scaler.origin, axis=0)
        inputs = GraphInputs(frame.values + offset, frame.differences, frame.clock)
        outputs = self._member.measure(inputs, mode)
        present = self._member.model.alarm_norms.relative(outputs["present"])
        alone = {"sensor_scores": outputs["sensor_scores"]} if mode.by_sensor else {}
        return Errors([outputs["contributions"]], present=present, outputs=alone)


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
        self.rows_needed = np.array([scorer.context for scorer in scorers])
        self.lookahead = int(self._spans.max()) - 1

    def adapt(self, shares: np.ndarray) -> None:
        """From `(members, sensors)` mean contributions on normal rows."""
        levels = shares.sum(axis=1, keepdims=True) + _LOWEST_LEVEL
        self._votes.levels.assign(levels)
        self._votes.usual.assign(shares / levels * shares.shape[1] + _QUIET_SENSOR_SHARE)

    def call(
        self, errors: Sequence[Errors], values: Tensor, age: Tensor | None, mode: Mode
    ) -> Outputs:
        votes = self._votes
        spare = [mode.ahead(self.lookahead + 1 - span) for span in self._spans.tolist()]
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


@register
class Ensemble(Detector):
    """Several detectors, put on one scale by held-out normal rows, then combined.

    It is one model and saves to one file.

    Args:
        members: Detectors, which `fit` fits. By default a `TCN` and a `NearestWindow`. An
            `AutoDetector` among them does not learn from the held-out rows.
        combine: The "rms", "mean" or "max" of the members' scaled scores.
        **kwargs: `false_alarm_rate` and `alarm_rules` are the ensemble's own. The other arguments
            of `Detector` go to the default members.

    >>> [type(member).__name__ for member in Ensemble().members]
    ['TCN', 'NearestWindow']
    """

    _SHARED = ("seed", "false_alarm_rate", "safeguards")

    def __init__(
        self,
        members: Sequence[Detector] | None = None,
        *,
        combine: str = "rms",
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        given = {name: kwargs.pop(name) for name in kwargs.keys() & set(NAMES) - set(self._SHARED)}
        super().__init__(seed=seed, **kwargs)
        self.combine, own = (
            _arguments.choice("combine", combine, ["rms", "mean", "max"]),
            self._settings,
        )
        if members is None:
            shared = {
                "seed": own.seed,
                "safeguards": own.safeguards,
                "dtype": self.dtype_policy,
                **given,
            }
            members = [
                TCN(**{"current_weight": 0.5, "views": False, **shared}),
                NearestWindow(**{**shared, "views": False}),
            ]
        elif given:
            raise ValueError(f"With your own `members`, pass {sorted(given)} to each of them.")
        valid = isinstance(members, Sequence) and all(isinstance(m, Detector) for m in members)
        if not valid or not members or len(set(map(id, members))) < len(members):
            raise ValueError(
                f"`members` must be a list of distinct detectors. Received: members={members!r}"
            )
        self.members: list[Any] = list(members)
        self._take_members(members)
        named = (name for member in members for name in member.explaining_columns)
        self.explaining_columns = tuple(dict.fromkeys(named))

    @property
    def scaler(self) -> Scaler:  # type: ignore[override]
        """The layer whose origin centres the rows."""
        return self.members[0].scaler

    def plan_layout(self, sensors: int, rows: Rows | None) -> Layout:
        layouts = tuple(
            own.layout if own.built else own.plan_layout(sensors, rows and own.rows_as_member(rows))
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

    def prepare_for(self, rows: Rows) -> None:
        super().prepare_for(rows)
        # By itself, `AutoDetector` can be fitted on less than its context.
        if rows.room < self.context:
            check_room(type(self).__name__, self.context, rows)

    def _floats_per_row(self, sensors: int) -> int:
        return max(member.engine.floats_per_row for member in self.members)

    def _build_pipelines(self, layout: Layout) -> list[Pipeline]:
        """`whole detectors -> PowerMean`. Each member has its own transforms."""
        members = self.members
        self.levels = add_state(self, "levels", (len(members), 1), 1.0)
        self.usual = add_state(self, "usual", (len(members), layout.sensors), 1.0)
        # Whether the newest rows are odd is for those to say whom the past cannot mislead.
        present = [n for n, member in enumerate(members) if not member.DEFAULTS.echoes]
        self._votes = Votes(
            how=self.combine,
            levels=self.levels,
            usual=self.usual,
            blame_weights=tuple(member.DEFAULTS.blame_weight for member in members),
            present=tuple(present or range(len(members))),
        )
        scorers = [MemberScorer(member.engine, first=members[0].engine) for member in members]
        at_once = all(member.pipelines[0].starts_at_once for member in members)
        return [Pipeline([], scorers, PowerMean(scorers, self._votes), starts_at_once=at_once)]

    def _adapt_levels(self, rows: Rows) -> None:
        samplers = [member.sampler_of(rows, cleaned=True) for member in self.members]
        shares = [own.usual_contributions(self._settings.safeguards) for own in samplers]
        self.pipelines[0].combiner.adapt(np.array(shares))

    def _adapt(self, rows: Rows, options: FitOptions) -> Adapted:
        members = [own.start_training(own.rows_as_member(rows), options) for own in self.members]
        rows = rows.by_source[-1] if options.adapt == "each" else rows
        codes = tuple((at, tuple(known.items())) for at, known in rows.categories.items())
        self._layout = replace(self.layout, codes=codes)
        self.alarm_norms.learn_from_raw_rows(rows, self.scaler.mean(), self.layout.detrends)
        sampler, partial_view = self.sampler_of(rows), len(self._votes.present) < len(members)
        validation = HoldOut(
            sampler=sampler,
            learned=sampler,
            adapt_errors=partial(self._adapt_levels, rows),
            safeguards=self._settings.safeguards,
            sharp_margin=_PARTIAL_VIEW_MARGIN if partial_view else 1.0,
        )
        return Adapted([validation], members=members)

    def _sizes(self) -> SensorSizes:
        members = [member.fitted(steered=False) for member in self.members]
        spreads, rises = [own.spreads for own in members], [own.rises for own in members]
        return SensorSizes(np.min(spreads, axis=0), np.max(np.abs(rises), axis=0))

    def _as_trained(self) -> Fitted:
        """With the inputs and the directions on which all members agree."""
        fitted = super()._as_trained()
        members = [member.fitted(steered=False) for member in self.members]
        signs = np.array([own.signs + np.zeros(own.sensors) for own in members])
        return replace(
            fitted,
            inputs=tuple(sorted(set.intersection(*(set(own.inputs) for own in members)))),
            signs=np.where(np.all(signs == signs[0], axis=0), signs[0], 0),
        )

    def _mean_losses(self, rows: Rows, batch_size: int | None, **options: Any) -> Any:
        named, counted = {**options, "return_dict": True}, [m for m in self.members if m.learns]
        return sum(
            own.evaluate(rows, None, batch_size, **named)["loss"] for own in counted or self.members
        )

    def get_config(self) -> dict[str, Any]:
        members = list(map(keras.saving.serialize_keras_object, self.members))
        return {**super().get_config(), "members": members}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        checked_version(config)
        members = [
            keras.saving.deserialize_keras_object(m, custom_objects) for m in config["members"]
        ]
        return super().from_config({**config, "members": members})
