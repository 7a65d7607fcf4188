"""What an operator has told a detector, and its effect. Sensors go by name, to suit a new one."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from keras_tsad._alarms.courses import Profile
from keras_tsad._scoring.fitted import Fitted
from keras_tsad._series.runs import Names, listed, positions_of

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
        found = [f"Dismissed [{number}]: {one}" for number, one in enumerate(self.dismissed)]
        found += [f"Accepted [{number}]: {one}" for number, one in enumerate(self.accepted)]
        if self.muted:
            found.append(f"Muted: {listed(self.muted, len(self.muted))}")
        if self.min_change is not None:
            found.append(f"min_change: {self.min_change!r}")
        return found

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


def min_change_table(
    given: MinChange, columns: Names | None, sensors: int, inputs: Sequence[int]
) -> np.ndarray | None:
    """`(2, sensors)`: the least change in each sensor's units, and as a share of its value."""
    if given is None:
        return None
    table = np.zeros((2, sensors))
    for name, size in given.items() if isinstance(given, dict) else [(None, given)]:
        own = range(sensors) if name is None else positions_of("min_change", name, columns, sensors)
        if name is not None and own[0] in inputs:
            raise ValueError(f"{name!r} is among `inputs`, so it has no `min_change`.")
        if isinstance(size, str):
            table[1, own] = float(size.removesuffix("%")) / 100
        else:
            table[0, own] = size
    return table


def at_levels(trained: Fitted, offsets: np.ndarray, gains: np.ndarray) -> Fitted:
    """For sensors that now read `offset + gain * what they would have read`."""
    low, high = offsets + gains * np.array([trained.resolution.low, trained.resolution.high])
    # The level of a meter is its rise, which no offset changes.
    shifts = np.where(trained.is_meter, 0, offsets)
    return replace(
        trained,
        mean=offsets + gains * trained.mean,
        gains=gains,
        spreads=gains * trained.spreads,
        ranges=offsets + gains * trained.ranges,
        resolution=replace(trained.resolution, low=low, high=high),
        limits=trained.limits.moved(shifts, gains),
        meters={at: rate * gains[at] for at, rate in trained.meters.items()},
    )


def accepted_levels(
    accepted: Sequence[Acceptance], columns: Names | None, sensors: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's offset and gain."""
    offsets, gains = np.zeros(sensors), np.ones(sensors)
    for acceptance in accepted:
        for name, offset, gain in acceptance:
            own = positions_of("accepted", name, columns, sensors)
            offsets[own], gains[own] = offset, gain
    return offsets, gains


def adjusted(trained: Fitted, adjustments: Adjustments) -> Fitted:
    sizes = adjustments.min_change, trained.columns, trained.sensors, trained.inputs
    model = replace(
        trained,
        muted=trained.positions("muted", adjustments.muted),
        min_change=min_change_table(*sizes),
        dismissed=tuple(own for one in adjustments.dismissed for own in one.profiles),
    )
    if not (accepted := adjustments.accepted):
        return model
    *before, now = (
        at_levels(model, *accepted_levels(accepted[:count], model.columns, model.sensors))
        for count in range(len(accepted) + 1)
    )
    pairs = zip(accepted, before, strict=True)
    earlier = tuple((one.until, own) for one, own in pairs if one.until is not None)
    return replace(now, earlier_levels=earlier)
