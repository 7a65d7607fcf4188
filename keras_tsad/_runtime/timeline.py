"""Where the next rows of a stream belong in time, when their stamps cannot all be trusted."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_tsad._runtime.past import Past
from keras_tsad._time.sampling import LONGEST_BRIDGE, Timing
from keras_tsad._time.stamps import Times, elapsed

# A new stretch of time is believed once it has this many rows. Until then, its stamps may be wrong.
CONFIRMING_ROWS = 3
# A clock that has been put right is back within this share of the jump that it made.
_BACK_WITHIN = 0.1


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
