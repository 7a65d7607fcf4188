"""Grouping high rows and their sensors into faults, several of which may go on at once."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from keras_tsad._alarming.courses import EARLIER_ROWS, Profile
from keras_tsad._alarming.dismissals import is_like
from keras_tsad._alarming.events import Event, is_critical
from keras_tsad._alarming.high_rows import HighRows
from keras_tsad._alarming.policy import AlarmPolicy
from keras_tsad._alarming.signals import Signals
from keras_tsad._alarming.spillover import is_strong
from keras_tsad._constants import tunable

# The rows that are searched at once for the next change among the faults: at first, and at most.
_SEARCHED_ROWS = 128, 1 << 14


@tunable
class Constants:
    # Sensors that go wrong within this many rows of each other have one fault.
    onset_rows: int = 16
    # A sensor leaves a fault that has gone on for this many rows without it, and may have another.
    leaving_rows: int = 64


@dataclass(frozen=True)
class Fault:
    """One that later rows may still extend. Rows are counted from the start of the series.

    Attributes:
        sensors: Those that it is about.
        guessed: Whether only their scores point to them, and none of their own readings.
        seen: The last row at which each was at fault.
        bars: What their scores must stay above, being the spillover when it began.
        background: The sensors that were odd before it.
        departures: Each sensor's furthest, from the rows that led up to it on.
        onset, grown: The rows at which its first sensor went wrong, and its newest.
        last, rows: Its last row, and how many it has had.
        profile: Its course while it is like a dismissed one.
        event: None for that long.
    """

    sensors: np.ndarray
    guessed: bool
    seen: np.ndarray
    bars: np.ndarray
    background: np.ndarray
    departures: np.ndarray
    onset: int
    grown: int
    last: int
    rows: int = 0
    profile: Profile | None = None
    event: Event | None = None

    def recovered(self, seen: np.ndarray) -> np.ndarray:
        """Those of its sensors that it has gone on without. They are on the last axis."""
        latest = seen[..., self.sensors].max(axis=-1, keepdims=True)
        return self.sensors & (latest - seen > Constants.leaving_rows)


@dataclass(frozen=True)
class Faults:
    """What is remembered of them.

    Attributes:
        open: Oldest first.
        opened: The events so far.
        last: The last row of any fault.
        deviations, departures: Those of the last rows, which lead up to the next fault.
    """

    open: tuple[Fault, ...] = ()
    opened: int = 0
    last: int = -1
    deviations: np.ndarray = field(default_factory=lambda: np.empty(0))
    departures: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def events(self) -> list[Event]:
        return sorted((x.event for x in self.open if x.event is not None), key=lambda x: x.id)


class FaultTracker:
    """Follows the faults through some rows, of which the first has the number `first`."""

    def __init__(
        self,
        state: Faults,
        signals: Signals,
        high: HighRows,
        labels: Sequence[Hashable],
        policy: AlarmPolicy,
        first: int,
    ) -> None:
        self._signals, self._high, self._labels, self._policy = signals, high, labels, policy
        self._first, self._numbers = first, first + high.places
        self._faults, self._opened = list(state.open), state.opened
        self._state, self._last = state, state.last
        self._events = {event.id: event for event in state.events}
        # These belong to some fault, whether or not they are new.
        self._at_fault = high.odd & high.evident & is_strong(high.scores)

    def _before(self, place: int, name: str) -> np.ndarray:
        """The "deviations" or "departures" of the rows that lead up to one."""
        own = getattr(self._signals, name)[max(place - EARLIER_ROWS, 0) : place]
        earlier = getattr(self._state, name).reshape(-1, own.shape[1])
        return np.concatenate([earlier, own])[-EARLIER_ROWS:]

    def _close_before(self, number: int) -> None:
        """End the faults that are over, and let go of the sensors that have recovered."""
        self._faults = [
            replace(x, sensors=x.sensors & ~x.recovered(x.seen))
            for x in self._faults
            if number - x.last - 1 <= self._policy.longest_lull(x.rows)
        ]

    def _seen(self, rows: slice) -> np.ndarray:
        """`(faults, rows, sensors)`: each fault's `seen`, after each of these rows."""
        high, before = self._high, np.array([[x.seen] for x in self._faults])
        at_fault = high.odd[rows] & (high.evident[rows] | is_strong(high.scores[rows]))
        return np.maximum.accumulate(np.where(at_fault, self._numbers[rows, None], before), axis=1)

    def _taken(self) -> np.ndarray:
        none = np.zeros_like(self._high.odd[0])
        return np.any([none, *(x.sensors for x in self._faults)], axis=0)

    def _open(self, at: int, sensors: np.ndarray, onset: int) -> None:
        high, policy, number = self._high, self._policy, int(self._numbers[at])
        background, profile = high.earlier[at], None
        if policy.dismissed:
            earlier = self._before(high.places[at], "deviations")
            profile = Profile.starting(self._signals, high.places[at], earlier, policy.spreads)
        bars = high.bars[at] * background.any()
        # An alarm comes some rows after its cause.
        lead = self._before(high.places[at], "departures")[::-1][: number - self._last - 1]
        departures = lead.max(axis=0, initial=0) * (sensors | ~background)
        fault = Fault(
            sensors=sensors,
            guessed=not high.evident[at, sensors].any(),
            seen=np.full(len(sensors), number),
            bars=bars,
            background=background,
            departures=departures,
            onset=onset,
            grown=number,
            last=number,
            profile=profile,
        )
        self._faults.append(fault)

    def _join(self, which: int, at: int, sensors: np.ndarray, onset: int) -> None:
        """Add sensors whose own readings show the fault. They replace any that were guessed."""
        fault = self._faults[which]
        seen = np.where(sensors, self._numbers[at], fault.seen)
        sensors, grown = sensors | (fault.sensors & (not fault.guessed)), max(fault.grown, onset)
        self._faults[which] = replace(fault, sensors=sensors, guessed=False, seen=seen, grown=grown)

    def _admit(self, at: int) -> None:
        """Give each sensor that goes wrong at this row to a fault."""
        high, near = self._high, Constants.onset_rows
        # A sensor at rest went wrong long before that was noticed.
        onsets = self._numbers[at] - self._signals.rested[high.places[at]] * high.idle[at]
        new = high.new[at] & ~self._taken()
        for onset in np.unique(onsets[new]).tolist():
            fitting = [x.onset - near <= onset <= x.grown + near for x in self._faults]
            own = new & (onsets == onset)
            # The others may have only spillover, and must stay free for a fault of their own.
            evident = own & high.evident[at]
            if not any(fitting):
                self._open(at, evident if evident.any() else own, onset)
            elif evident.any():
                self._join(int(np.flatnonzero(fitting)[-1]), at, evident, onset)
        worst = np.arange(len(new)) == high.scores[at].argmax()
        if high.flagged[at] and not self._faults:
            self._open(at, worst, int(self._numbers[at]))
        if self._faults and (rest := self._at_fault[at] & ~self._taken()).any():
            which = int(self._highest(slice(at, at + 1))[0])
            self._join(which, at, rest, self._faults[which].grown)

    def _highest(self, rows: slice) -> np.ndarray:
        """For each row, the fault whose sensors have the highest score."""
        scores = self._high.scores[rows]
        return np.argmax([scores[:, x.sensors].max(axis=1) for x in self._faults], axis=0)

    def _going_on(self, rows: slice) -> np.ndarray:
        """`(faults, rows)`. A flagged row on which no sensor is odd goes to the highest fault."""
        high = self._high
        odd, idle, scores = high.odd[rows], high.idle[rows], high.scores[rows]
        on = np.array(
            [(odd & x.sensors & (idle | (scores > x.bars))).any(axis=1) for x in self._faults]
        )
        unclaimed = high.flagged[rows] & ~on.any(axis=0)
        return on | (unclaimed & (np.arange(len(on))[:, None] == self._highest(rows)))

    def _unchanged(self, rows: slice, on: np.ndarray, seen: np.ndarray) -> int:
        """How many of these rows pass before a sensor joins or leaves, or a fault closes."""
        high, numbers = self._high, self._numbers[rows]
        joining = high.new[rows] | self._at_fault[rows]
        changes = (joining & ~self._taken()).any(axis=1)[1:]
        for fault, own, times in zip(self._faults, on, seen, strict=True):
            last = np.maximum.accumulate(np.where(own, numbers, fault.last))[:-1]
            longest = self._policy.longest_lull(fault.rows + np.cumsum(own)[:-1])
            changes |= numbers[1:] - last - 1 > longest
            changes |= fault.recovered(times[:-1]).any(axis=1)
        return 1 + int(np.argmax(np.append(changes, True)))

    def _foreign(self, fault: Fault) -> np.ndarray:
        return (self._taken() | fault.background) & ~fault.sensors

    def _while_harmless(self, fault: Fault, rows: np.ndarray) -> tuple[Profile | None, int]:
        """Its profile, if it is still like a dismissed fault; and for how many rows it has been."""
        if (profile := fault.profile) is None:
            return None, 0
        high = self._high
        at_fault, ours = high.odd[rows] | fault.sensors, ~self._foreign(fault)
        course = profile.continued(
            self._signals, high.places[rows], at_fault, high.idle[rows], ours
        )
        like, policy = np.zeros(len(rows), bool), self._policy
        for harmless in policy.dismissed:
            like |= is_like(replace(profile, course=course), harmless, policy)
        if like.all():
            return replace(profile, course=course.at(slice(-1, None))), len(rows)
        return None, int(like.argmin())

    def _event_of(self, fault: Fault, rows: np.ndarray) -> Event:
        """What these rows add."""
        signals, policy, places = self._signals, self._policy, self._high.places[rows]
        scores, parts = signals.scores[places], signals.contributions[places]
        if (foreign := self._foreign(fault)).any():
            # The score and its parts are those of several faults together.
            parts = self._high.scores[rows] * fault.sensors
            scores = parts.max(axis=1)
        blame = parts.sum(axis=0, dtype=np.float64)
        blame += 2 * policy.threshold * self._high.idle[rows].sum(axis=0) * ~foreign
        departures = fault.departures * policy.ranks_by_band
        event = Event.over(places, scores, self._labels, self._first, blame, departures)
        critical = is_critical(fault.departures[fault.sensors], fault.rows)
        return replace(event, id=self._opened, critical=critical)

    def _extended(self, fault: Fault, rows: np.ndarray, silent: int) -> Fault:
        """By some rows, of which the first `silent` raise no alarm."""
        furthest = self._signals.departures[self._high.places[rows]].max(axis=0)
        fault = replace(
            fault,
            departures=np.maximum(fault.departures, furthest * ~self._foreign(fault)),
            last=int(self._numbers[rows[-1]]),
            rows=fault.rows + len(rows),
        )
        if (event := fault.event) is not None or silent < len(rows):
            more = self._event_of(fault, rows[silent:])
            self._opened += event is None
            event = more if event is None else event.joined(more)
            self._events[event.id] = event
        return replace(fault, event=event)

    def _extend(self, first: int, on: np.ndarray, seen: np.ndarray) -> None:
        found = []
        for which, own in enumerate(first + np.flatnonzero(x) for x in on):
            fault = self._faults[which]
            self._faults[which] = replace(fault, seen=seen[which])
            if len(own):
                profile, silent = self._while_harmless(fault, own)
                found.append((own[min(silent, len(own) - 1)], which, own, profile, silent))
        # In the order in which they alarm, which gives their ids.
        for _, which, own, profile, silent in sorted(found, key=lambda x: x[:2]):
            self._faults[which] = self._extended(
                replace(self._faults[which], profile=profile), own, silent
            )

    def run(self) -> tuple[Faults, list[Event]]:
        """The new state, and every event that was open during the rows."""
        at, count, high, total = 0, 0, self._high, len(self._signals.scores)
        openings = np.append(np.flatnonzero(high.flagged | high.new.any(axis=1)), len(high.places))
        while at < len(high.places):
            self._close_before(self._numbers[at])
            self._admit(at)
            if not self._faults:
                at = openings[np.searchsorted(openings, at, "right")]
                continue
            rows = slice(at, at + int(np.clip(2 * count, *_SEARCHED_ROWS)))
            on, seen = self._going_on(rows), self._seen(rows)
            count = self._unchanged(rows, on, seen)
            self._extend(at, on[:, :count], seen[:, count - 1])
            self._last = max(self._last, *(x.last for x in self._faults))
            at += count
        self._close_before(self._first + total)
        # The next rows have other places.
        kept = tuple(
            replace(x, event=x.event and replace(x.event, rows=high.places[:0]))
            for x in self._faults
        )
        recent = (self._before(total, name) for name in ("deviations", "departures"))
        state = Faults(kept, self._opened, self._last, *recent)
        return state, [self._events[number] for number in sorted(self._events)]
