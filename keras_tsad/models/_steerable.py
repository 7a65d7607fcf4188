"""What a fitted detector has learned, and steering its alarms without fitting it again."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from keras import ops

from keras_tsad import _arguments
from keras_tsad._arguments import as_list
from keras_tsad._fitting.snapshot import undone_on_failure
from keras_tsad._formats.models import with_limits
from keras_tsad._messages import warn
from keras_tsad._scoring import inference
from keras_tsad._scoring.adjustments import (
    Acceptance,
    Dismissal,
    MinChange,
    accepted_levels,
    adjusted,
    checked_min_change,
)
from keras_tsad._scoring.blocks import times_for
from keras_tsad._scoring.fitted import Fitted
from keras_tsad._scoring.steering import acceptance, dismissal
from keras_tsad._series.clock import clock_of
from keras_tsad._series.runs import Run, Series, as_run, is_list_of_runs, listed, positions_of_all
from keras_tsad.layers._common import Tensor
from keras_tsad.layers._host import to_numpy
from keras_tsad.layers._transform import SensorSizes
from keras_tsad.models._fittable import Fittable
from keras_tsad.thresholds import AlarmRules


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


class Steerable(Fittable):
    """What an operator can tell a detector. It is saved, and running streams take it up."""

    def fitted(self, *, steered: bool = True) -> Fitted:
        """It as plain values, which is what scoring takes."""
        return adjusted(self._as_trained(), self.adjustments) if steered else self._as_trained()

    def _sizes(self) -> SensorSizes:
        return self.pipelines[0].sizes(self.layout.sensors, self.layout.timing)

    def _as_trained(self) -> Fitted:
        """Before what the operator has told it."""
        if (threshold := self.threshold) is None:
            raise self._not_fitted()
        layout, mean, pipeline = self.layout, self.scaler.mean(), self.pipelines[0]
        meters = pipeline.meters() or self.alarm_norms.meters()
        sizes = self._sizes()
        levels, ranges, rests, resolution, limits = self.alarm_norms.read(mean, meters)
        fitted = Fitted(
            levels=levels,
            ranges=ranges,
            rests=rests,
            resolution=resolution,
            limits=limits,
            engine=self.engine,
            columns=layout.columns,
            context=self.engine.context,
            lookahead=self.engine.lookahead,
            mean=mean,
            threshold=threshold,
            rules=self._rules,
            spreads=sizes.spread,
            rises=sizes.rise,
            gains=np.ones(layout.sensors),
            timing=layout.timing,
            needs_time=layout.needs_time,
            starts_at_once=pipeline.starts_at_once,
            inputs=layout.inputs,
            categories=layout.categories,
            bounds=layout.bounds,
            holidays_until=layout.holidays_until,
            meters=meters,
            on_missing_time=self._warn_of_missing_time,
        )
        return with_limits(fitted, layout)

    def _warn_of_missing_time(self) -> None:
        if not self._told_of_missing_time:
            self._told_of_missing_time = True
            warn(
                "This model learned from time stamps, but these rows have none. They are scored "
                "by the parts that need no time, which see less. Pass rows with a DatetimeIndex, "
                "or call the model on `[rows, model.clock(x)]`."
            )

    @property
    def context(self) -> int:
        """The rows that one score depends on: the row itself and those before it."""
        return self.engine.context if self.layout else 0

    @property
    def window(self) -> Any:
        """The points that the network sees; until `fit`, what was asked for."""
        return (self._layout or self._settings).window

    @property
    def columns(self) -> list[Any] | None:
        """The sensors' names in the model's order, if it was fitted on named columns."""
        columns = self.layout.columns
        return None if columns is None else list(columns)

    @property
    def epochs_trained(self) -> int:
        """The epochs that it has been trained for, over all calls of `fit`."""
        return int(to_numpy(self._epochs_done)) if self.built else 0

    def clock(self, x: Series) -> np.ndarray:
        """`(time, channels)`: the stamps of evenly spaced rows, in the form that a call takes.

        An `AutoDetector` that has learned from stamps needs them to give the scores of `score`.
        Call it on `[rows, clock]`, each with a batch axis.
        """
        fitted, run = self.fitted(), as_run(x, "x")
        if (times := times_for(fitted, run)) is None:
            raise ValueError("`x` has no time stamps. Pass rows with a DatetimeIndex.")
        return clock_of(np.arange(len(run)), times.seconds, fitted.timing)

    @property
    def threshold(self) -> float | None:
        """The score above which a row is anomalous; None before `fit`.

        Setting it switches off the rules `follow` and `release`, which could overrule it.
        """
        return self._current_threshold()

    @threshold.setter
    def threshold(self, value: float) -> None:
        self.fitted()
        self._threshold.assign(_arguments.number("threshold", value))
        self._fix_threshold()

    def calibrate(
        self,
        x: Series | Sequence[Series],
        labels: Any = None,
        *,
        false_alarm_rate: float | None = None,
        beta: float | None = None,
    ) -> float:
        """Set and return a new threshold, without refitting.

        Args:
            x: Rows that the model was not trained on: normal ones, unless `labels` is given.
            labels: 1 for each anomalous row. The threshold then maximises F-beta.
            false_alarm_rate: Without labels, the share of normal rows that may be flagged.
            beta: With labels, the weight of recall against precision; 1 if left out.
        """
        if (beta if labels is None else false_alarm_rate) is not None:
            raise ValueError("Pass either `false_alarm_rate`, or `labels` with an optional `beta`.")
        scores, best = inference.calibration(self.fitted(), x, labels, beta)
        rule = best or self._threshold_rule(false_alarm_rate)
        with undone_on_failure(self):
            self._prepare_threshold(scores, rule)
            self._threshold.assign(max(rule(scores()), 0.0))
            self._changed()
            if best is not None:
                self._fix_threshold()
        return self.fitted().threshold

    def _fix_threshold(self) -> None:
        """A threshold that was chosen by hand, or with labels, is taken at its word."""
        self.alarm_rules = replace(self.alarm_rules, follow=False, release=False)

    @property
    def alarm_rules(self) -> AlarmRules:
        """How scores above the threshold become alarms. It can be set."""
        return self._rules

    @alarm_rules.setter
    def alarm_rules(self, rules: AlarmRules) -> None:
        if not isinstance(rules, AlarmRules):
            raise ValueError(
                f"`alarm_rules` must be a `thresholds.AlarmRules`. Received: {rules!r}"
            )
        self._rules = rules
        self._changed()

    def _steer(self, **changes: Any) -> None:
        adjustments = replace(self.adjustments, **changes)
        if self.built:
            adjusted(self._as_trained(), adjustments)  # Refuses names that it does not have.
        self._adjust(adjustments)

    def _muted_columns(self) -> tuple[int, ...]:
        return positions_of_all("muted", self.muted, *self.layout.known[:2])

    def _as_in_training(self, centered: Tensor) -> Tensor:
        """Centred rows in the graph, brought back from the levels that were accepted."""
        if not self.accepted:
            return centered
        levels = accepted_levels(self.accepted, *self.layout.known[:2])
        offsets, gains = (ops.convert_to_tensor(x, "float32") for x in levels)
        origin = ops.sum(self.scaler.origin, axis=0)
        return (centered - offsets - (gains - 1) * origin) / gains

    def _why_none_can_be_muted(self) -> str | None:
        if not self._AUTOMATIC:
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
        model = self.fitted()
        new = dismissal(model, _one_run(model, x), start, end)
        self._steer(dismissed=(*(one for one in self.dismissed if one != new), new))

    def accept(self, x: Series, sensors: Iterable[Hashable] | None = None) -> None:
        """Make the level that some sensors have in `x` their normal one.

        Args:
            x: Rows from after the change.
            sensors: By default, those that keep up an alarm in `x`.
        """
        model = adjusted(self._as_trained(), replace(self.adjustments, accepted=()))
        named = None if sensors is None else _scored(model, "sensors", sensors)
        if named == []:
            raise ValueError("`sensors` is empty. Name some, or leave it out.")
        if muted := [model.names[at] for at in named or () if at in model.muted]:
            raise ValueError(f"{listed(muted)} cannot be accepted while in `muted`. Unmute first.")
        new = acceptance(model, self.accepted, _one_run(model, x), named)
        self._steer(accepted=(*self.accepted, new))

    @property
    def dismissed(self) -> tuple[Dismissal, ...]:
        """What `dismiss` has recorded, oldest first, each with `start`, `end` and `sensors`.

        Set it to undo some, as in `model.dismissed = model.dismissed[:-1]`, or to hand them to a
        new model of the same columns.
        """
        return self.adjustments.dismissed

    @dismissed.setter
    def dismissed(self, given: Sequence[Dismissal]) -> None:
        records, names = _records("dismissed", given, Dismissal), self.fitted().names
        if foreign := [one.columns for one in records if one.columns != names]:
            raise ValueError(
                f"These dismissals are of a model with the columns {listed(foreign[0])}, but this "
                f"one has {listed(names)}. Call `dismiss` on it instead."
            )
        self._steer(dismissed=records)

    @property
    def accepted(self) -> tuple[Acceptance, ...]:
        """What `accept` has recorded, oldest first, each with `sensors`, `offsets` and `gains`.

        Set it to undo some, as in `model.accepted = model.accepted[:-1]`. `fit` empties it.
        """
        return self.adjustments.accepted

    @accepted.setter
    def accepted(self, given: Sequence[Acceptance]) -> None:
        self.fitted()
        self._steer(accepted=_records("accepted", given, Acceptance))

    @property
    def muted(self) -> list[Hashable]:
        """The sensors that raise nothing and mislead no other. They may be absent from the rows.

        Set it to change them.
        """
        return list(self.adjustments.muted)

    @muted.setter
    def muted(self, names: Iterable[Hashable] | None) -> None:
        model = self.fitted()
        positions = _scored(model, "muted", names)
        if positions and (reason := self._why_none_can_be_muted()):
            raise ValueError(
                f"This {type(self).__name__} cannot mute a sensor: {reason}. Fit a new model "
                "without that column, or a new `AutoDetector()`, which can."
            )
        if len(positions) + len(model.inputs) == model.sensors:
            raise ValueError("`muted` names every sensor. Leave at least one to watch.")
        self._steer(muted=tuple(dict.fromkeys(model.names[at] for at in positions)))

    @property
    def min_change(self) -> MinChange:
        """Smaller deviations from the expected value raise no alarm; see `AutoDetector`.

        It can be set, and None takes it away.
        """
        return copy.copy(self.adjustments.min_change)

    @min_change.setter
    def min_change(self, given: Any) -> None:
        if (sizes := checked_min_change(given)) is not None and not self._AUTOMATIC:
            raise ValueError(
                f"{type(self).__name__} expects no values, so it cannot measure a change against "
                "`min_change`. Use `AutoDetector`, which can take this detector as its `network`."
            )
        self._steer(min_change=sizes)

    def _notes(self) -> Sequence[str]:
        """What `summary` says of the fit."""
        return ()

    def summary(
        self, *args: Any, print_fn: Callable[[str], Any] | None = None, **kwargs: Any
    ) -> None:
        """Keras's table, then what `fit` chose, and what is dismissed, accepted and muted."""
        super().summary(*args, print_fn=print_fn, **kwargs)
        if lines := [*self._notes(), *self.adjustments.lines()]:
            (print_fn or print)("\n".join(lines))
