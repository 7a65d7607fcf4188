"""Telling which sensors are at fault, and grouping them into faults that may go on at once."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from keras_tsad._alarms.columns import Flagged
from keras_tsad._alarms.courses import EARLIER_ROWS, Profile
from keras_tsad._alarms.dismissals import is_like
from keras_tsad._alarms.events import Event, is_critical
from keras_tsad._alarms.policy import AlarmPolicy
from keras_tsad._alarms.signals import STRONG_SHARE, Signals, is_strong
from keras_tsad._series.running import latest

NEVER_SEEN = -(1 << 40)

# Sensors that go wrong within this many rows of each other have one fault.
_ONSET_ROWS = 16
# A sensor leaves a fault that has gone on for this many rows without it, and may have another.
_LEAVING_ROWS = 64

# A sensor has a fault of its own at this many times the score that spillover explains.
_SPILLOVER_MARGIN = 2
# Proportions are forgotten after this many rows below the threshold,
_FORGOTTEN_AFTER = 16
# and count as known after this many above it.
_KNOWN_AFTER = 16

# A reading that departs this far, about four Gaussian deviations, shows a fault by itself.
_EVIDENT_DEPARTURE = 0.75


class Part(IntEnum):
    """What a sensor has to do with the faults at one row. 0 is nothing.

    Attributes:
        ODD: It keeps up a fault that it already has.
        GUESSED: It does so, or else keeps up the newest fault: its score is the row's highest.
        AT_FAULT: It does so, or else joins the newest fault.
        NEW: It does so, or else has a fault of its own.
    """

    ODD = 1
    GUESSED = 2
    AT_FAULT = 3
    NEW = 4


@dataclass(frozen=True)
class Fault:
    """One that later rows may still extend. Rows are counted from the start of the series.

    Attributes:
        seen: The last row at which each sensor was part of it, or `NEVER_SEEN`.
        departures: Each sensor's furthest, from the rows that led up to it on.
        onset, grown: The rows at which its first sensor went wrong, and its newest.
        last, rows: Its last row, and how many it has had.
        drift: Whether it is one sensor's drift, which no other fault joins.
        profile: Its course while it is like a dismissed one.
        event: None for that long.
    """

    seen: np.ndarray
    departures: np.ndarray
    onset: int
    grown: int
    last: int
    rows: int = 0
    drift: bool = False
    profile: Profile | None = None
    event: Event | None = None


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


def _spans(parts: np.ndarray) -> Iterator[list[int]]:
    """The start, stop, column and value of each stretch of one value but 0, as they begin."""
    columns, starts = np.nonzero(np.diff(parts.T, prepend=np.int8(0), append=np.int8(0)))
    values = np.pad(parts, [(0, 1), (0, 0)])[starts, columns]
    spans = np.column_stack([starts, np.roll(starts, -1), columns, values])[values > 0]
    return iter(spans[np.lexsort((-spans[:, 3], spans[:, 0]))].tolist())


class FaultTracker:
    """Follows the faults through some rows, of which the first has the number `first`."""

    def __init__(
        self,
        state: Faults,
        signals: Signals,
        labels: Sequence[Hashable],
        policy: AlarmPolicy,
        first: int,
    ) -> None:
        self._state, self._signals, self._labels = state, signals, labels
        self._policy, self._first, self._last = policy, first, state.last
        self._faults, self._open = list(state.open), list(range(len(state.open)))
        self._spans: dict[int, list[tuple[int, int, int]]] = {}

    def _before(self, place: int, name: str) -> np.ndarray:
        """The "deviations" or "departures" of the rows that lead up to one."""
        own = getattr(self._signals, name)[max(place - EARLIER_ROWS, 0) : place]
        earlier = getattr(self._state, name).reshape(-1, own.shape[1])
        return np.concatenate([earlier, own])[-EARLIER_ROWS:]

    def _close_before(self, number: int) -> None:
        faults, lull = self._faults, self._policy.longest_lull
        self._open = [n for n in self._open if number - faults[n].last - 1 <= lull(faults[n].rows)]

    def _opened(self, place: int, onset: int, drift: bool) -> int:
        number, policy, profile = self._first + place, self._policy, None
        if policy.dismissed:
            earlier = self._before(place, "deviations")
            profile = Profile.starting(self._signals, place, earlier, policy.spreads)
        # An alarm comes some rows after its cause.
        lead = self._before(place, "departures")[::-1][: max(number - self._last - 1, 0)]
        departures = lead.max(axis=0, initial=0)
        seen = np.full(len(departures), NEVER_SEEN)
        self._faults.append(Fault(seen, departures, onset, onset, number - 1, 0, drift, profile))
        self._open.append(len(self._faults) - 1)
        return self._open[-1]

    def _fault_for(
        self, place: int, sensor: int, part: int, drift: bool
    ) -> tuple[int | None, bool]:
        """The fault that a sensor keeps up from this row on, and whether it is one of its own."""
        number, near = self._first + place, _ONSET_ROWS
        alike = {n: self._faults[n] for n in self._open if self._faults[n].drift == drift}
        for which, fault in alike.items():
            if min(fault.last, number) - fault.seen[sensor] <= _LEAVING_ROWS:
                return which, True
        if part == Part.ODD:
            return None, False
        # A sensor at rest went wrong long before that was noticed.
        onset = number - int(self._signals.rested[place, sensor])
        if part == Part.NEW and self._policy.rules.by_sensor:
            alike = {n: x for n, x in alike.items() if x.onset - near <= onset <= x.grown + near}
        if drift or not alike:
            return self._opened(place, onset, drift), True
        fault = self._faults[which := max(alike)]
        if part == Part.GUESSED:
            return which, False
        self._faults[which] = replace(fault, grown=max(fault.grown, onset))
        return which, True

    def _assign(self, parts: np.ndarray) -> None:
        """Give each stretch of a sensor to a fault. The later half of the columns are drifts."""
        for start, stop, column, part in _spans(parts):
            drift, sensor = divmod(column, parts.shape[1] // 2)
            self._close_before(self._first + start)
            which, is_own = self._fault_for(start, sensor, part, bool(drift))
            if which is None:
                continue
            fault, last = self._faults[which], self._first + stop - 1
            seen = np.where(is_own & (np.arange(len(fault.seen)) == sensor), last, fault.seen)
            rows = fault.rows + min(max(last - fault.last, 0), stop - start)
            self._faults[which] = replace(fault, seen=seen, last=max(fault.last, last), rows=rows)
            self._spans.setdefault(which, []).append((start, stop, sensor))
            self._last = self._last if drift else max(self._last, last)

    def _cells(self, which: int) -> tuple[np.ndarray, np.ndarray]:
        """A fault's rows, and which sensors are part of it at each."""
        spans = self._spans[which]
        rows = np.unique(np.concatenate([np.arange(start, stop) for start, stop, _ in spans]))
        own = np.zeros((len(rows), self._signals.contributions.shape[1]), bool)
        for start, stop, sensor in spans:
            own[np.searchsorted(rows, start) : np.searchsorted(rows, stop), sensor] = True
        return rows, own

    def _extended(
        self,
        fault: Fault,
        rows: np.ndarray,
        own: np.ndarray,
        shared: np.ndarray,
        forced: np.ndarray,
    ) -> Fault:
        """By some rows. Where they are `shared` with other faults, only its `own` sensors count."""
        signals, policy, ours = self._signals, self._policy, own | ~shared
        departures = np.maximum(fault.departures, (signals.departures[rows] * ours).max(axis=0))
        fault = replace(fault, departures=departures)
        if (profile := fault.profile) is not None:
            course = profile.continued(signals, rows, own, signals.rested[rows] > 0, ours)
            profile, like = replace(profile, course=course), np.zeros(len(rows), bool)
            for harmless in policy.dismissed:
                like |= is_like(profile, harmless, policy)
            if like.all():
                return replace(fault, profile=replace(profile, course=course.at(slice(-1, None))))
            rows, own, shared, forced = (x[np.argmin(like) :] for x in (rows, own, shared, forced))
        # On a shared row, the score and its parts are those of several faults together.
        parts = np.where(shared, signals.sensor_scores[rows] * own, signals.contributions[rows])
        scores = np.where(shared[:, 0], parts.max(axis=1), signals.scores[rows])
        blame = np.sum(parts + 2 * policy.threshold * forced, axis=0)
        ranking = departures if policy.ranks_by_band else np.zeros_like(departures)
        event = Event.over(rows, scores, self._labels, self._first, blame, ranking)
        critical = is_critical(departures[fault.seen != NEVER_SEEN], fault.rows)
        critical |= not fault.drift and bool(np.any(signals.breached[rows] * own))
        event = replace(event, id=-1, critical=critical, drift=fault.drift)
        event = fault.event.joined(event) if fault.event else event
        return replace(fault, profile=None, event=event)

    def run(
        self, parts: np.ndarray, drifts: np.ndarray, forced: np.ndarray
    ) -> tuple[Faults, list[Event]]:
        """The new state, and every event that was open during the rows.

        Args:
            parts, drifts: `(rows, sensors)`: each sensor's `Part`, and whether it has drifted.
            forced: Where a sensor has a fault whatever its score.
        """
        if parts.any() or drifts.any():
            self._assign(np.hstack([parts, np.where(drifts, Part.NEW, 0).astype(np.int8)]))
        faults, cells = self._faults, {which: self._cells(which) for which in self._spans}
        claims = np.zeros((len(parts), 1), int)
        for rows, _ in cells.values():
            claims[rows] += 1
        for which, (rows, own) in cells.items():
            shared = (claims[rows] > 1) | faults[which].drift
            faults[which] = self._extended(
                faults[which], rows, own, shared, (forced | drifts)[rows] & own
            )
        # Events are numbered in the order in which they alarm.
        new = {n: x.event for n, x in enumerate(faults) if x.event and x.event.id < 0}
        for number, which in enumerate(sorted(new, key=lambda n: new[n].first), self._state.opened):
            faults[which] = replace(faults[which], event=replace(new[which], id=number))
        self._close_before(self._first + len(parts))
        # The next rows have other places.
        kept = tuple(
            replace(x, event=x.event and replace(x.event, rows=x.event.rows[:0]))
            for x in (faults[which] for which in self._open)
        )
        recent = (self._before(len(parts), name) for name in ("deviations", "departures"))
        state = Faults(kept, self._state.opened + len(new), self._last, *recent)
        return state, Faults(tuple(faults)).events


@dataclass(frozen=True)
class Spillover:
    """What is remembered of the present stretch of high scores.

    Attributes:
        sums: Of each sensor's scores, over its `rows` high rows.
        last: The number of the last of those.
    """

    sums: np.ndarray = field(default_factory=lambda: np.zeros(1))
    rows: int = 0
    last: int = 0


def _highest_other(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values, axis=1)
    second, first = ordered[:, -2:-1], ordered[:, -1:]
    return np.where(values == first, second, first)


def spillover(
    state: Spillover, scores: np.ndarray, numbers: np.ndarray
) -> tuple[Spillover, np.ndarray, np.ndarray]:
    """From the `(rows, sensors)` scores of the high rows that have these numbers.

    Scorers judge sensors together, so a fault in one raises the scores of those that are tied to
    it, about in proportion. A fault of their own shows as a rise beyond that proportion.

    Also gives the score that each sensor must pass to have a fault of its own, and its mean score
    so far, which is 0 until that is known.
    """
    places = np.arange(len(scores))
    fresh = np.diff(numbers, prepend=state.last) > _FORGOTTEN_AFTER
    starts = latest(fresh, -1)
    totals = np.cumsum(np.vstack([state.sums + 0 * scores[:1], scores]), axis=0, dtype=float)
    sums = totals[:-1] - np.where(starts[:, None] < 0, 0, totals[starts])
    rows = np.where(starts < 0, state.rows + places, places - starts)[:, None]
    means, highest = sums / np.maximum(rows, 1), _highest_other(scores)
    growth = np.maximum(highest / (_highest_other(means) + 1e-20), 1)
    bars = np.where(rows > 0, _SPILLOVER_MARGIN * means * growth, STRONG_SHARE * highest)
    after = Spillover(sums[-1] + scores[-1], int(rows[-1, 0]) + 1, int(numbers[-1]))
    return after, bars, np.where(rows >= _KNOWN_AFTER, means, 0)


def parts_by_scores(
    state: Spillover, found: Flagged, signals: Signals, policy: AlarmPolicy, first: int
) -> tuple[Spillover, np.ndarray, np.ndarray]:
    """Each sensor's `Part` in each row, and whether it only grows worse in step with another."""
    parts, in_step = np.zeros(signals.missing.shape, np.int8), np.zeros_like(signals.missing)
    flagged = found.flags[:, 0]
    # A rule that holds back the alarm of all sensors together still lets each raise its own.
    rows = np.flatnonzero(flagged | (signals.scores > policy.threshold))
    if found.flags.shape[1] > 1 and len(rows):
        scores, odd = signals.sensor_scores[rows], found.flags[rows, 1:]
        state, bars, means = spillover(state, scores, first + rows)
        departs = signals.departures[rows] > _EVIDENT_DEPARTURE
        evident, strong = departs | (signals.sharpness[rows] >= 1), is_strong(scores)
        # Before the proportions are known, an excused sensor must not outshine one with a fault.
        excused = found.excused[rows, None]
        beyond = (scores > bars) | (excused & ~means.any(axis=1, keepdims=True))
        # What spills from a frozen reading comes and goes, out of step with its source.
        frozen = signals.rested[rows].any(axis=1, keepdims=True)
        # Nor is it known what spills from a second fault, so a sensor must have gained the most.
        gains = scores - means
        credible = is_strong(gains) & (gains > policy.threshold) & ~(frozen | excused)
        # Once the fault of all sensors together is over, a high score alone shows nothing.
        blamed = strong & ~frozen & (flagged[rows, None] | excused)
        kinds = beyond & (evident | credible), evident & strong, evident | blamed
        parts[rows] = np.where(odd, np.select(kinds, [Part.NEW, Part.AT_FAULT, Part.ODD]), 0)
        in_step[rows] = odd & ~beyond
    worst = flagged, signals.sensor_scores[flagged].argmax(axis=1)
    parts[worst] = np.maximum(parts[worst], Part.GUESSED)
    return state, parts, in_step
