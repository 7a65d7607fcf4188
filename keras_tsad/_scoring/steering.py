"""Finding what to tell a detector: the event to dismiss, or the new level to accept."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._alarms.courses import EARLIER_ROWS, Profile
from keras_tsad._alarms.events import Event
from keras_tsad._alarms.signals import Signals
from keras_tsad._messages import silenced, warn
from keras_tsad._report.findings import Findings
from keras_tsad._scoring import inference
from keras_tsad._scoring.adjustments import Acceptance, Dismissal, accepted_levels, at_levels
from keras_tsad._scoring.blocks import score_run, times_for
from keras_tsad._scoring.fitted import Fitted, Past
from keras_tsad._series.runs import Run, listed
from keras_tsad._series.stamps import stamps_of

# The rows before the stretch that are scored too, so that the alarm rules are as they were.
_HISTORY_ROWS = 512
# After this many rows, a score has most of its views.
_SETTLING_ROWS = 64
# A course is kept at about this many rows for each doubling of its length.
_ROWS_PER_DOUBLING = 4

# The width of a band that holds 99% of a Gaussian, in deviations.
_BAND_DEVIATIONS = 5.15
# Each search reaches as far as the steps of the one before were long.
_REACHES = [3.0**-n for n in range(5)]

# A level is measured on at most this many of the last rows, beside the context,
_MOST_ROWS = 512
# and on at least this many.
_FEWEST_ROWS = 8
# What is expected depends a little on the readings, so it is measured this many times.
_ROUNDS = 3
# A change counts as proportional if that makes the rows this much likelier, in nats.
_PROPORTIONAL_EVIDENCE = 10
# In that comparison, errors are clipped at this many deviations.
_CLIPPED_AT = 4
# Each search for the lowest score tries this many offsets.
_OFFSETS_TRIED = 7
# Offsets whose mean logarithm of the score is within this of the best are as good.
_TOLERANCE = 0.05


def _as_stamp(label: Any, stamps: pd.DatetimeIndex, last: bool) -> pd.Timestamp:
    """A date as text stands for the whole day. Without a zone, it is in that of `stamps`."""
    stamp = label.to_timestamp() if isinstance(label, pd.Period) else pd.Timestamp(label)
    if last and isinstance(label, str) and ":" not in label and stamp.tz is None:
        stamp = pd.Period(label).end_time
    if stamp.tz is None:
        return stamp.tz_localize(stamps.tz, ambiguous=not last, nonexistent="shift_forward")
    return stamp.tz_localize(None) if stamps.tz is None else stamp


def _side(index: pd.Index, argument: str, label: Any, last: bool) -> np.ndarray:
    """The rows that are not later than a `last` label, or not earlier than a first one."""
    stamps, wanted = stamps_of(index), label
    try:
        if isinstance(label, numbers.Number) and stamps is not None:
            raise TypeError
        if isinstance(stamps, pd.DatetimeIndex):
            index, wanted = stamps, _as_stamp(label, stamps, last)
        elif stamps is not None:
            index, wanted = stamps, pd.Timedelta(label)
        elif index.dtype.kind in "iuf" and index.is_monotonic_increasing:
            wanted = float(label)
        else:
            index, wanted = pd.RangeIndex(len(index)), np.flatnonzero(index == label)[-last]
        return np.asarray(index <= wanted if last else index >= wanted)
    except (TypeError, ValueError, IndexError):
        raise ValueError(
            f"`{argument}` must be a label of the rows of `x`, such as {str(index[0])!r}. "
            f"Received: {argument}={label!r}"
        ) from None


def rows_between(run: Run, start: Any, end: Any) -> tuple[int, int]:
    """The half-open range of the rows from `start` to `end`. An array's labels are its numbers."""
    index = run.labels
    sides = _side(index, "start", start, last=False), _side(index, "end", end, last=True)
    if not len(rows := np.flatnonzero(sides[0] & sides[1])):
        raise ValueError(
            f"`x` has no rows from {start} to {end}. Its rows run from {index[0]} to {index[-1]}."
        )
    return int(rows[0]), int(rows[-1]) + 1


def _profile(found: Findings, event: Event) -> Profile:
    signals, policy, rows, weights = found.signals, found.policy, event.rows, event.responsibility
    earlier = signals.deviations[max(rows[0] - EARLIER_ROWS, 0) : rows[0]]
    profile = Profile.starting(signals, rows[0], earlier, policy.spreads)
    at_fault = (signals.sensor_scores[rows] > policy.threshold) | (weights == weights.max())
    # Those without any weight are another event's.
    course = profile.continued(signals, rows, at_fault, signals.rested[rows] > 0, weights > 0)
    alone = not any(x.first < rows[0] <= x.last for x in found.events if x.id != event.id)
    fully_scored = alone and bool(rows[0] >= _SETTLING_ROWS or not signals.warming[rows[0]])
    count = 1 + int(_ROWS_PER_DOUBLING * np.log2(len(rows)))
    kept = np.unique(np.geomspace(len(rows), 1, count).round().astype(int)) - 1
    return replace(profile, course=course.at(kept), fully_scored=fully_scored)


def _events_from(found: Findings, first: int) -> list[Event]:
    """Those that are meant by the rows from `first` on."""
    touched = [event for event in found.events if event.last >= first]
    # One that began before is another fault, unless there is nothing else.
    meant = [event for event in touched if event.first >= first] or touched[-1:]
    cut = [replace(event, rows=event.rows[event.rows >= first]) for event in meant]
    return cut or [found.event_over(first, len(found.scores))]


def dismissal(model: Fitted, run: Run, start: Any, end: Any) -> Dismissal:
    first, stop = rows_between(run, start, end)
    # Without expected values, the rows before it give the baseline.
    needed = 0 if model.expects else max(model.context - 1, 1)
    if first < needed:
        raise ValueError(
            f"`dismiss` needs {needed} row(s) before `start`, but `x` has {first}. Pass earlier "
            "rows too."
        )
    earliest = max(first - model.context - _HISTORY_ROWS, 0)
    with silenced():
        rows = run.part(earliest, stop).table
        (found,) = inference.detect(replace(model, dismissed=()), rows, None)
    events = _events_from(found, first - earliest)
    sensors = dict.fromkeys(at for event in events for at in event.causes)
    return Dismissal(
        str(run.labels[first]),
        str(run.labels[stop - 1]),
        sensors=tuple(model.names[at] for at in sensors),
        columns=model.names,
        profiles=tuple(_profile(found, event) for event in events),
    )


class _Levels:
    """The offsets and gains that are being fitted to some sensors of a run."""

    def __init__(self, trained: Fitted, run: Run, levels: tuple[np.ndarray, np.ndarray]) -> None:
        self._trained, self._run, self._values = trained, run, run.rows()
        self.offsets, self.gains = (x.copy() for x in levels)

    def signals(self) -> Signals:
        model = at_levels(self._trained, self.offsets, self.gains)
        past, times = Past.empty(model.sensors), times_for(model, self._run)
        return score_run(model, self._run, past, times, explain=True).signals

    def center(self, sensors: list[int]) -> None:
        """Put the middle of the readings where that of training was."""
        middle = np.nanmedian if self._trained.expects else np.nanmean
        middles = middle(self._values[:, sensors], axis=0)
        self.offsets[sensors] = middles - (self.gains * self._trained.mean)[sensors]

    def scale_rates(self, meters: list[int]) -> None:
        """The level of a meter is its rate."""
        rises = np.diff(self._values[:, meters], axis=0)
        counted, usual = rises >= 0, np.array([self._trained.meters[at] for at in meters])
        for _ in range(_ROUNDS):
            self.center(meters)
            expected, signals = usual * self.gains[meters], self.signals()
            if signals.normal is not None:
                expected = rises - signals.deviations[1:, meters]
            found, wanted = (np.sum(np.where(counted, x, 0), axis=0) for x in (rises, expected))
            known = (found > 0) & (wanted > 0)
            self.gains[meters] *= np.divide(found, wanted, out=np.ones(len(meters)), where=known)
        self.center(meters)

    def scale_counts(self, counts: list[int]) -> None:
        """More events vary more, and none is still a normal count."""
        highest = self._trained.limits.high[0, counts]
        self.gains[counts] = np.maximum(np.nanmax(self._values[:, counts], axis=0) / highest, 1)
        self.offsets[counts] = 0

    def shift_to_expected(self, sensors: list[int]) -> None:
        for _ in range(_ROUNDS):
            deviations = (self.signals().deviations + 0 * self._values)[:, sensors]
            self.offsets[sensors] += np.nanmedian(deviations, axis=0)

    def shift_to_lowest_score(self, sensor: int, reaches: Sequence[float]) -> None:
        """Search within each of these shares of its spread in turn."""

        def loss(offset: float) -> float:
            self.offsets[sensor] = offset
            signals = self.signals()
            return float(np.log(signals.scores[~signals.unscored] + 1e-20).mean())

        for reach in self._trained.finite_spreads[sensor] * np.array(reaches):
            tried = self.offsets[sensor] + np.linspace(-reach, reach, _OFFSETS_TRIED)
            losses = np.array(list(map(loss, tried)))
            # Where several are as good, their middle is the safest.
            self.offsets[sensor] = tried[losses <= losses.min() + _TOLERANCE].mean()

    def losses(self) -> np.ndarray:
        """Each sensor's negative log-likelihood under its band, taken as a Gaussian's."""
        signals = self.signals()
        assert signals.expected is not None and signals.upper is not None
        deviations = (signals.upper - signals.lower) / _BAND_DEVIATIONS + 1e-30
        errors = np.minimum(np.abs(self._values - signals.expected) / deviations, _CLIPPED_AT)
        return np.nansum(np.log(deviations) + errors**2 / 2, axis=0)

    def scale_if_likelier(self, sensors: list[int]) -> None:
        """Doubled traffic has twice the swing and the noise, where a recalibrated gauge has not."""
        losses, offsets = self.losses(), self.offsets.copy()
        now = np.nanmedian(self._values[:, sensors], axis=0)
        before = now - offsets[sensors]
        ratios = np.divide(now, before, out=np.ones(len(now)), where=now * before > 0)
        self.gains[sensors], self.offsets[sensors] = ratios, now - ratios * before
        better = self.losses() < losses - _PROPORTIONAL_EVIDENCE
        # What grows in proportion has no fixed spread.
        better |= np.isinf(self._trained.spreads)
        worse = [at for at in sensors if not better[at]]
        self.offsets[worse], self.gains[worse] = offsets[worse], 1


def _at_fault(model: Fitted, signals: Signals) -> np.ndarray:
    """The sensors that are at fault on most of the later rows, but for spillover."""
    later = np.flatnonzero(~signals.unscored)[np.sum(~signals.unscored) // 2 :]
    scores, sharpness = (
        np.median(x[later], axis=0) for x in (signals.sensor_scores, signals.sharpness)
    )
    astray = (signals.breached > 0) | signals.drifted | (np.abs(signals.offsets) > 1)
    by_scores = (scores > model.threshold) & ((sharpness >= 1) | (scores == scores.max()))
    return by_scores | (astray[later].mean(axis=0) > 0.5)


def _last_rows(model: Fitted, run: Run) -> Run:
    needed = _FEWEST_ROWS if model.starts_at_once else _FEWEST_ROWS + model.context - 1
    if len(run) < needed:
        raise ValueError(
            f"Too few rows: `accept` needs {needed} at the new level, but `x` has {len(run)}."
        )
    return run.part(max(len(run) - _MOST_ROWS - needed, 0), len(run))


def acceptance(
    trained: Fitted, accepted: tuple[Acceptance, ...], run: Run, sensors: list[int] | None
) -> Acceptance:
    """That of the levels in `run`, after those `accepted` before. `trained` has none of them."""
    trained, run = replace(trained, on_missing_time=lambda: None), _last_rows(trained, run)
    levels = _Levels(trained, run, accepted_levels(accepted, trained.columns, trained.sensors))
    if not (sensors := sensors or np.flatnonzero(_at_fault(trained, levels.signals())).tolist()):
        raise ValueError("No sensor keeps up an alarm in `x`. Name some in `sensors`.")
    if empty := [run.name_of(at) for at in sensors if np.isnan(run.column(at)).all()]:
        raise ValueError(
            f"`x` has no readings of {listed(empty)}, so it shows no level. If such a sensor is "
            "gone, add it to `muted`."
        )
    low, high = trained.limits.low[0], trained.limits.high[0]
    counts = [at for at in sensors if trained.mean[at] == low[at] == 0 < high[at]]
    others = [at for at in sensors if at not in (*trained.meters, *counts)]
    levels.gains[sensors] = 1
    levels.center(sensors)
    if meters := [at for at in sensors if at in trained.meters]:
        levels.scale_rates(meters)
    levels.scale_counts(counts)
    if trained.expects:
        levels.shift_to_expected(others)
    if trained.has_distribution:
        levels.scale_if_likelier(others)
    if not trained.expects:
        # Each sensor's best offset depends on the others', so several take two turns.
        for sensor in others * min(len(others), 2):
            levels.shift_to_lowest_score(sensor, _REACHES)
    elif trained.sensors > len(sensors) + len(trained.unwatched):
        # Expected values know little of the relations to the other sensors, but the score does.
        for sensor in others:
            levels.shift_to_lowest_score(sensor, _REACHES[1:3])
    still = _at_fault(trained, levels.signals())
    if unsettled := [run.name_of(at) for at in sensors if still[at]]:
        warn(
            f"Even at the new level, {listed(unsettled)} keep(s) up an alarm in `x`. Pass only "
            "rows from after the change. If more than the level has changed, fit a new model."
        )
    times = times_for(trained, run)
    return Acceptance(
        tuple(map(run.name_of, sensors)),
        tuple(levels.offsets[sensors].tolist()),
        tuple(levels.gains[sensors].tolist()),
        end="the last row" if run.index is None else str(run.index[-1]),
        until=None if times is None else float(times.wall[-1]),
    )
