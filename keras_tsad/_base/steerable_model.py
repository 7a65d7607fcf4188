"""Steering a fitted detector's alarms, without fitting it again."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from keras import ops

from keras_tsad._arguments import as_list
from keras_tsad._base.saved_model import SavedModel
from keras_tsad._scoring.accepting import acceptance
from keras_tsad._scoring.adjustments import (
    Acceptance,
    Dismissal,
    MinChange,
    accepted_levels,
    adjusted,
    checked_min_change,
)
from keras_tsad._scoring.dismissing import dismissal
from keras_tsad._scoring.fitted import Fitted
from keras_tsad._series.runs import Run, Series, as_run, is_list_of_runs, listed, positions_of_all
from keras_tsad.layers._common import Tensor


def _one_run(model: Fitted, x: Any) -> Run:
    if is_list_of_runs(x):
        raise ValueError("`x` must be one series, not a list of them.")
    return model.matched(as_run(x, "x"))


def _scored(model: Fitted, argument: str, names: Any) -> list[int]:
    found = list(model.positions(argument, as_list(names)))
    if inputs := [model.names[at] for at in found if at in model.inputs]:
        raise ValueError(
            f"`{argument}` names {listed(inputs)}, among `inputs`. Those raise no alarm, and the "
            "other sensors are judged by them. If one has changed or is gone, fit a new model."
        )
    return found


def _records(argument: str, given: Any, kind: type) -> tuple[Any, ...]:
    records = (given,) if isinstance(given, kind) else tuple(as_list(given))
    if not all(isinstance(one, kind) for one in records):
        raise ValueError(
            f"`{argument}` takes entries of a detector's `{argument}`, such as "
            f"`model.{argument}[:-1]`. Received: {given!r}"
        )
    return records


class SteerableModel(SavedModel):
    """What an operator can tell a detector. It is saved, and running streams take it up."""

    def _adjust(self, **changes: Any) -> None:
        parts = self.internals
        adjustments = replace(parts.adjustments, **changes)
        if self.built:
            adjusted(parts.as_trained(), adjustments)  # Refuses names that it does not have.
        parts.adjust(adjustments)

    def _muted_columns(self) -> tuple[int, ...]:
        return positions_of_all("muted", self.muted, *self.internals.layout.known[:2])

    def _as_in_training(self, centered: Tensor) -> Tensor:
        """Centred rows in the graph, brought back from the levels that were accepted."""
        if not self.accepted:
            return centered
        levels = accepted_levels(self.accepted, *self.internals.layout.known[:2])
        offsets, gains = (ops.convert_to_tensor(x, "float32") for x in levels)
        origin = ops.sum(self.internals.scaler.origin, axis=0)
        return (centered - offsets - (gains - 1) * origin) / gains

    def _why_none_can_be_muted(self) -> str | None:
        if not self.internals.expects:
            return "its errors of each sensor rest on the readings of all the others"
        if any(scorer.learns for scorer in self.pipelines[0].scorers):
            return "it has a network that judges each sensor by the readings of all the others"
        return None

    def dismiss(self, x: Series, start: Any, end: Any) -> None:
        """Say that a stretch was harmless, so that similar events raise no alarm.

        A similar event moves the same sensors the same way, by a third to one and a half times as
        much, for at most twice as long. It alarms from the row at which it stops being alike.

        Args:
            x: Rows that hold the stretch, and some before it.
            start: The label of its first row, as in `report.events`.
            end: That of its last row.
        """
        model = self.internals.fitted()
        new = dismissal(model, _one_run(model, x), start, end)
        self._adjust(dismissed=(*(one for one in self.dismissed if one != new), new))

    def accept(self, x: Series, sensors: Iterable[Hashable] | None = None) -> None:
        """Make the level that some sensors have in `x` their normal one.

        Args:
            x: Rows from after the change.
            sensors: By default, those that keep up an alarm in `x`.
        """
        parts = self.internals
        model = adjusted(parts.as_trained(), replace(parts.adjustments, accepted=()))
        named = None if sensors is None else _scored(model, "sensors", sensors)
        if named == []:
            raise ValueError("`sensors` is empty. Name some, or leave it out.")
        if muted := [model.names[at] for at in named or () if at in model.muted]:
            raise ValueError(f"{listed(muted)} cannot be accepted while in `muted`. Unmute first.")
        new = acceptance(model, self.accepted, _one_run(model, x), named)
        self._adjust(accepted=(*self.accepted, new))

    @property
    def dismissed(self) -> tuple[Dismissal, ...]:
        """What `dismiss` has recorded, oldest first, each with `start`, `end` and `sensors`.

        Set it to undo some, as in `model.dismissed = model.dismissed[:-1]`, or to hand them to a
        new model of the same columns.
        """
        return self.internals.adjustments.dismissed

    @dismissed.setter
    def dismissed(self, given: Sequence[Dismissal]) -> None:
        records, names = _records("dismissed", given, Dismissal), self.internals.fitted().names
        if foreign := [one.columns for one in records if one.columns != names]:
            raise ValueError(
                f"These dismissals are of a model with the columns {listed(foreign[0])}, but this "
                f"one has {listed(names)}. Call `dismiss` on it instead."
            )
        self._adjust(dismissed=records)

    @property
    def accepted(self) -> tuple[Acceptance, ...]:
        """What `accept` has recorded, oldest first, each with `sensors`, `offsets` and `gains`.

        Set it to undo some, as in `model.accepted = model.accepted[:-1]`. `fit` empties it.
        """
        return self.internals.adjustments.accepted

    @accepted.setter
    def accepted(self, given: Sequence[Acceptance]) -> None:
        self.internals.fitted()
        self._adjust(accepted=_records("accepted", given, Acceptance))

    @property
    def muted(self) -> list[Hashable]:
        """The sensors that raise nothing and mislead no other. They may be absent from the rows.

        Set it to change them.
        """
        return list(self.internals.adjustments.muted)

    @muted.setter
    def muted(self, names: Iterable[Hashable] | None) -> None:
        model = self.internals.fitted()
        positions = _scored(model, "muted", names)
        if positions and (reason := self._why_none_can_be_muted()):
            raise ValueError(
                f"This {type(self).__name__} cannot mute a sensor: {reason}. Fit a new model "
                "without that column, or a new `AutoDetector()`, which can."
            )
        if len(positions) + len(model.inputs) == model.sensors:
            raise ValueError("`muted` names every sensor. Leave at least one to watch.")
        self._adjust(muted=tuple(dict.fromkeys(model.names[at] for at in positions)))

    @property
    def min_change(self) -> MinChange:
        """Smaller deviations from the expected value raise no alarm; see `AutoDetector`.

        It can be set, and None takes it away.
        """
        return copy.copy(self.internals.adjustments.min_change)

    @min_change.setter
    def min_change(self, given: Any) -> None:
        if (sizes := checked_min_change(given)) is not None and not self.internals.expects:
            raise ValueError(
                f"{type(self).__name__} expects no values, so it cannot measure a change against "
                "`min_change`. Use `AutoDetector`, which can take this detector as its `network`."
            )
        self._adjust(min_change=sizes)

    def _notes(self) -> Sequence[str]:
        """What `summary` says of the fit."""
        return ()

    def summary(
        self, *args: Any, print_fn: Callable[[str], Any] | None = None, **kwargs: Any
    ) -> None:
        """Keras's table, then what `fit` chose, and what is dismissed, accepted and muted."""
        super().summary(*args, print_fn=print_fn, **kwargs)
        if lines := [*self._notes(), *self.internals.adjustments.lines()]:
            (print_fn or print)("\n".join(lines))
