"""What an operator has told a detector. Sensors go by name, so that it can pass to a new one."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from keras_tsad._alarming.courses import Profile
from keras_tsad._series.runs import Names, listed

# In a sensor's units, or a percentage such as "10%".
Size: TypeAlias = float | str
MinChange: TypeAlias = Size | dict[str, Size] | None
_PERCENTAGE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*")


def _checked_size(size: Any) -> Size:
    if isinstance(size, str) and (match := _PERCENTAGE.fullmatch(size)):
        return f"{match[1]}%"
    if (
        isinstance(size, numbers.Real)
        and not isinstance(size, bool)
        and 0 <= float(size) < math.inf
    ):
        return float(size)
    raise ValueError(
        '`min_change` must be a number of at least 0, a percentage such as "10%", or a dict with '
        f"one of those for some sensors. Received: {size!r}"
    )


def checked_min_change(given: Any) -> MinChange:
    if isinstance(given, Mapping):
        return {str(name): _checked_size(size) for name, size in given.items()} or None
    return None if given is None else _checked_size(given)


@dataclass(frozen=True, eq=False)
class Dismissal:
    """A stretch that was harmless.

    Attributes:
        start, end: Its first and its last row's labels, as text.
        sensors: Those that it was about.
        columns: All those of the detector.
        profiles: One for each event in it.
    """

    start: str
    end: str
    sensors: Names
    columns: Names = field(repr=False)
    profiles: tuple[Profile, ...] = field(repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dismissal) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash((self.start, self.end, self.sensors))

    def __str__(self) -> str:
        return f"{listed(self.sensors)} from {self.start} to {self.end}"

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "profiles": list(map(Profile.to_json, self.profiles))}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Dismissal:
        sensors, columns = tuple(saved["sensors"]), tuple(saved["columns"])
        profiles = tuple(map(Profile.from_json, saved["profiles"]))
        return cls(saved["start"], saved["end"], sensors, columns, profiles)


@dataclass(frozen=True)
class Acceptance:
    """New normal levels: each of `sensors` now reads `offset + gain * what it would have read`.

    Attributes:
        end: The label of the last row that showed them, as text.
        until: Its time in seconds on the wall clock, if it had one. Up to then, the levels that
            these replace are normal too.
    """

    sensors: Names
    offsets: tuple[float, ...]
    gains: tuple[float, ...]
    end: str
    until: float | None = field(repr=False)

    def __iter__(self) -> Iterator[tuple[Hashable, float, float]]:
        return zip(self.sensors, self.offsets, self.gains, strict=True)

    def __str__(self) -> str:
        changes = (
            f"{name!r} {offset:+.4g}" if gain == 1 else f"{name!r} times {gain:.4g}"
            for name, offset, gain in self
        )
        return f"{', '.join(changes)}, as of {self.end}"

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Acceptance:
        sensors, offsets, gains = (tuple(saved[key]) for key in ("sensors", "offsets", "gains"))
        return cls(sensors, offsets, gains, saved["end"], saved["until"])


@dataclass(frozen=True)
class Adjustments:
    """Oldest first. A later `Acceptance` of a sensor replaces the earlier ones."""

    dismissed: tuple[Dismissal, ...] = ()
    accepted: tuple[Acceptance, ...] = ()
    muted: Names = ()
    min_change: MinChange = None

    def lines(self) -> list[str]:
        """For `summary`."""
        return [
            *(f"Dismissed [{number}]: {one}" for number, one in enumerate(self.dismissed)),
            *(f"Accepted [{number}]: {one}" for number, one in enumerate(self.accepted)),
            *[f"Muted: {listed(self.muted, len(self.muted))}"] * bool(self.muted),
            *[f"min_change: {self.min_change!r}"] * (self.min_change is not None),
        ]

    def to_json(self) -> dict[str, Any]:
        return {
            **vars(self),
            "dismissed": [one.to_json() for one in self.dismissed],
            "accepted": list(map(vars, self.accepted)),
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Adjustments:
        accepted = map(Acceptance.from_json, saved["accepted"])
        dismissed = map(Dismissal.from_json, saved["dismissed"])
        return cls(tuple(dismissed), tuple(accepted), tuple(saved["muted"]), saved["min_change"])
