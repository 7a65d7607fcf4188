"""Where the rows of a stream belong in time, among them repeated, late and wrongly dated ones."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_tsad._alarms.events import Event
from keras_tsad._alarms.rules import AlarmState, raise_alarms
from keras_tsad._alarms.signals import Signals
from keras_tsad._scoring.blocks import first_past, score_run
from keras_tsad._scoring.fitted import Fitted, Past
from keras_tsad._series.runs import Run
from keras_tsad._series.sampling import LONGEST_BRIDGE, Timing
from keras_tsad._series.stamps import Times, elapsed

# A new stretch of time is believed once it has this many rows. Until then, its stamps may be wrong.
CONFIRMING_ROWS = 3
# A clock that has been put right is back within this share of the jump that it made.
_BACK_WITHIN = 0.1

# If this share of the rows have the stamp of the row before, the stamps are just coarse.
_COARSE_STAMPS = 0.25


@dataclass(frozen=True)
class Jump:
    """The last long gap of a stream, kept in case it was the clock that jumped.

    Attributes:
        before: The stream as it was then, with its own jump if that was not yet confirmed.
        landing: The time of the first row after the gap.
        rows: Those since.
    """

    before: Timeline
    landing: Times
    rows: int = 0


@dataclass(frozen=True)
class Timeline:
    """The rows that a stream has taken, in time.

    Attributes:
        timing: The model's. Without it, the last `interval` stands in for the step.
        last: The time of the last row that had a stamp.
    """

    timing: Timing | None
    past: Past
    last: Times | None = None
    interval: float = 0.0
    jump: Jump | None = None

    @property
    def step(self) -> float:
        return self.timing.step * self.past.step.ratio if self.timing else self.interval

    @property
    def usual_interval(self) -> float:
        """The longest that shows no absent rows."""
        return max(self.timing.gap if self.timing else 0, 1.5 * self.step)

    @property
    def longest_interval(self) -> float:
        """The longest that is no jump."""
        return max(self.usual_interval, LONGEST_BRIDGE * self.step)

    @property
    def confirmed(self) -> bool:
        return self.jump is None or self.jump.rows >= CONFIRMING_ROWS

    @property
    def _step_across_jump(self) -> float:
        """The shorter of those on its two sides: a lost row lengthens an estimated step."""
        return (self.jump and min(self.jump.before.step, self.step)) or self.step

    def until(self, times: Times) -> float:
        """The seconds from the last row to the first of these; infinite if there was none."""
        return math.inf if self.last is None else elapsed(self.last, times, self.step)

    def extended(self, past: Past, times: Times | None) -> Timeline:
        """With more rows, which left this `past`. Only the first of them may be a jump."""
        if times is None:
            return replace(self, past=past)
        jump, interval = self.jump, self.interval
        if self.until(times) > self.longest_interval:
            unsure = None if self.confirmed else jump
            if unsure is not None and unsure.before.jump is not None:
                # Of many jumps in a row, the first and the last are kept.
                unsure = replace(unsure, before=unsure.before.jump.before)
            jump = Jump(replace(self, jump=unsure), times[:1])
        if jump is not None:
            jump = replace(jump, rows=jump.rows + len(times))
        intervals = np.append(self.until(times), np.diff(times.steady))
        if len(forward := intervals[(intervals > 0) & np.isfinite(intervals)]):
            # One jump must not pass for the step, so it can only double.
            interval = min(float(forward[-1]), 2 * interval or math.inf)
        return Timeline(self.timing, past, times[-1:], interval, jump)

    def without_jump(self, rows: int) -> Timeline:
        """As if the first `rows` after the jump had followed on from those before it."""
        assert self.jump is not None
        before, since = self.jump.before, self.past.values[-self.jump.rows :]
        since = since[: max(len(since) - (self.jump.rows - rows), 0)]
        if not len(since) or before.last is None:
            return before
        times = before.last.continued(rows, self._step_across_jump)[-len(since) :]
        values, seconds = since, times.seconds
        if len(since) == rows and before.past.times is not None:
            values = np.concatenate([before.past.values, since])
            seconds = np.concatenate([before.past.times.seconds, seconds])
        past = replace(
            self.past, values=values, times=Times(seconds, times.zoned), step=before.past.step
        )
        return replace(before, past=past, last=times[-1:])

    def rewound_to(self, times: Times) -> Timeline | None:
        """For rows that are earlier than the last: this without its jump, if they show it to have
        been an error of the clock. None if they are simply late."""
        if self.jump is None or elapsed(times[:1], self.jump.landing) <= 0:
            return None
        before, rows = self.jump.before, self.jump.rows
        if (interval := before.until(times)) <= 0:
            return None if self.confirmed else before.rewound_to(times)
        step = self._step_across_jump
        if self.confirmed:
            # Late rows that fill a true gap must not pass for this.
            overdue = interval - (rows + 1) * step
            slack = max(before.longest_interval, _BACK_WITHIN * before.until(self.jump.landing))
            if before.last is None or not -before.longest_interval <= overdue <= slack:
                return None
        elif before.last is None and -self.until(times) <= self.longest_interval:
            return None
        if interval <= before.longest_interval or before.last is None or not step:
            return before
        return self.without_jump(min(rows, round(interval / step) - 1))

    def without_last_row(self) -> Timeline:
        past = self.past
        times = None if past.times is None or len(past.times) < 2 else past.times[:-1]
        readings = past.values[-2] if len(past.values) > 1 else past.readings
        if past.meters and readings is not None:
            readings = readings.copy()
            for sensor, meter in past.meters.items():
                readings[sensor] -= meter.offset
        earlier = replace(past, values=past.values[:-1], times=times, readings=readings)
        return replace(self, past=earlier)

    def to_json(self) -> dict[str, Any]:
        jump = self.jump and {
            **vars(self.jump),
            "before": self.jump.before.to_json(),
            "landing": self.jump.landing.to_json(),
        }
        last = None if self.last is None else self.last.to_json()
        return {**self.past.to_json(), "last": last, "interval": self.interval, "jump": jump}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any], timing: Timing | None, sensors: int) -> Timeline:
        if jump := saved["jump"]:
            before = cls.from_json(jump["before"], timing, sensors)
            jump = Jump(**{**jump, "before": before, "landing": Times.from_json(jump["landing"])})
        past, last = Past.from_json(saved, sensors), Times.from_json(saved["last"])
        return cls(timing, past, last, saved["interval"], jump)


@dataclass(frozen=True)
class StreamState:
    """All that a stream remembers.

    Attributes:
        last_label: That of the last row with a stamp.
        doubted: The rows in a row whose stamps were not believed.
    """

    timeline: Timeline
    alarm: AlarmState
    rows_seen: int = 0
    last_label: Hashable = None
    doubted: int = 0


@dataclass(frozen=True)
class Taken:
    """Some rows, and the stream after them.

    Attributes:
        events: Those that were open during the rows.
        misdated: The label of a row whose stamp was found to be wrong, if there is one.
    """

    state: StreamState
    signals: Signals
    flags: np.ndarray
    limits: np.ndarray
    events: list[Event]
    filled: int
    misdated: Hashable = None


def _scored(model: Fitted, state: StreamState, run: Run, times: Times | None) -> Taken:
    """With their stamps taken at their word."""
    timeline, seen = state.timeline, state.rows_seen + len(run)
    past = timeline.past if state.rows_seen else first_past(model, times)
    scored = score_run(model, run, past, times, explain=True)
    labels: Sequence[Hashable] = range(state.rows_seen, seen) if run.index is None else run.index
    alarm, alarms = raise_alarms(state.alarm, scored.signals, labels, model.policy)
    label = state.last_label if times is None else labels[-1]
    after = StreamState(timeline.extended(scored.past, times), alarm, seen, label)
    return Taken(after, scored.signals, *alarms, scored.filled)


def _reaching_over_a_repeat(state: StreamState) -> list[Event]:
    """The open events. One that had the last row has its repeat too."""
    last = state.alarm.rows - 1
    return [replace(x, rows=np.zeros(int(x.last == last), int)) for x in state.alarm.faults.events]


def _as_repeat(model: Fitted, state: StreamState, row: Run) -> Taken:
    """Scored in the place of the last row, and not remembered."""
    timeline = state.timeline.without_last_row()
    taken = _scored(model, replace(state, timeline=timeline), row, timeline.last)
    events = _reaching_over_a_repeat(state)
    return replace(taken, state=replace(state, rows_seen=state.rows_seen + 1), events=events)


def _otherwise_dated(
    model: Fitted, state: StreamState, run: Run, interval: float
) -> Iterator[Taken]:
    """The rows as they would be if their stamps were wrong: the next ones, or the last again."""
    timeline = state.timeline
    if timeline.jump is not None and not timeline.confirmed and timeline.jump.before.last:
        timeline = timeline.without_jump(timeline.jump.rows)
    if timeline.last is None or not timeline.step:
        return
    state = replace(state, timeline=timeline)
    if interval:
        yield _scored(model, state, run, timeline.last.continued(len(run), timeline.step))
    if len(run) == 1:
        yield _as_repeat(model, state, run)


def _has_coarse_stamps(timeline: Timeline, run: Run, times: Times) -> bool:
    """Whether different rows often share a stamp. Repeats never get into the past."""
    shared, rows = 0, len(timeline.past.values) + len(run)
    if timeline.past.times is not None:
        shared += np.sum(np.diff(timeline.past.times.steady) == 0)
    if (same := np.diff(times.steady) == 0).any():
        shared += np.sum(same & (np.abs(np.diff(run.rows(), axis=0)) > 0).any(axis=1))
    return shared > max(_COARSE_STAMPS * rows, 2)


def _take_stretch(model: Fitted, state: StreamState, run: Run, times: Times, coarse: bool) -> Taken:
    """For rows in time order, of which only the first may be out of step."""
    assert run.index is not None
    misdated = None
    if state.timeline.until(times) < 0:
        if (rewound := state.timeline.rewound_to(times)) is None:
            raise ValueError(
                f"`rows` has a row at {run.index[0]}, before the last row seen "
                f"({state.last_label}). Leave it out: rows must come in time order. If the clock "
                "has been set back for good, start a new stream."
            )
        state, misdated = replace(state, timeline=rewound), state.last_label
    timeline, interval = state.timeline, state.timeline.until(times)
    if interval == 0 and len(run) == 1 and not coarse:
        values = run.rows()[0]
        if np.all((values == timeline.past.readings) | np.isnan(values)):
            return replace(_as_repeat(model, state, run), flags=np.array([state.alarm.on]))
    taken = replace(_scored(model, state, run, times), misdated=misdated)
    out_of_step = interval > timeline.usual_interval or (interval == 0 and not coarse)
    if timeline.timing is None or not (out_of_step or not timeline.confirmed):
        return taken
    # An alarm that the stamps alone explain is no sensor's, unless later rows bear them out.
    if taken.flags.any() and not state.alarm.on and state.doubted + len(run) <= CONFIRMING_ROWS:
        for other in _otherwise_dated(model, state, run, interval):
            if not (other.flags.any() or other.signals.unscored.any()):
                after = replace(other.state, doubted=state.doubted + len(run))
                return replace(other, state=after, misdated=run.index[0] if interval else None)
    return replace(taken, state=replace(taken.state, doubted=state.doubted))


def _borders(timeline: Timeline, times: Times, coarse: bool) -> list[int]:
    """Where to cut the rows of one update. A gap that enough later rows bear out needs no cut."""
    intervals = np.append(timeline.until(times), np.diff(times.steady))
    repeats = np.flatnonzero((intervals == 0) & (not coarse))
    ends = np.append(np.flatnonzero(intervals < 0), len(times))
    gaps = np.flatnonzero(intervals > timeline.usual_interval)
    unconfirmed = gaps[ends[np.searchsorted(ends, gaps, "right")] - gaps <= CONFIRMING_ROWS]
    jumps = np.flatnonzero(intervals > timeline.longest_interval)
    last_jumps = jumps[np.diff(np.searchsorted(ends, jumps, "right"), append=len(ends)) > 0]
    return np.unique([0, *ends, *repeats, *(repeats + 1), *unconfirmed, *last_jumps]).tolist()


def take(model: Fitted, state: StreamState, run: Run, times: Times | None) -> Taken:
    """Raises `ValueError` for a row that is late."""
    if times is None:
        return _scored(model, state, run, None)
    if not state.rows_seen and (end := model.training_end) and end.times:
        # So that a first row, too, can be found to be wrongly dated.
        trained = Timeline(model.timing, end, end.times[-1:])
        state = replace(state, timeline=trained) if trained.until(times) > 0 else state
    parts: list[Taken] = []
    events: dict[int, Event] = {}
    coarse = _has_coarse_stamps(state.timeline, run, times)
    borders = _borders(state.timeline, times, coarse)
    for start, stop in itertools.pairwise(borders):
        rows = run if len(borders) == 2 else run.part(start, stop)
        parts.append(part := _take_stretch(model, state, rows, times[start:stop], coarse))
        for event in part.events:
            earlier = events[event.id].rows if event.id in events else event.rows[:0]
            events[event.id] = replace(event, rows=np.append(earlier, start + event.rows))
        state = part.state
    return Taken(
        state,
        Signals.joined([part.signals for part in parts]),
        np.concatenate([part.flags for part in parts]),
        np.concatenate([part.limits for part in parts]),
        list(events.values()),
        sum(part.filled for part in parts),
        next((part.misdated for part in parts if part.misdated is not None), None),
    )
