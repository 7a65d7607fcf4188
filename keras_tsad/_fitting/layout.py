"""The sizes that a detector takes from the data."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, TypeAlias

from keras_tsad._series.categories import Categories
from keras_tsad._series.runs import Names
from keras_tsad._series.sampling import Timing
from keras_tsad._series.traits import Bounds

# What `Layout.parts` may hold.
VIEWS = "views"
CENTERING = "centering"
SPHERES = "spheres"
# `Categories`, in a form that can be hashed.
Codes: TypeAlias = tuple[tuple[int, tuple[tuple[str, float], ...]], ...]


def _tuples(saved: Any) -> Any:
    return tuple(map(_tuples, saved)) if isinstance(saved, list | tuple) else saved


class View(NamedTuple):
    """One kind of scorer over `length` rows, and its weight in the score.

    Attributes:
        member: For a scorer that is a member's network, the number of that member.
    """

    kind: str
    length: int
    weight: float
    member: int = 0


@dataclass(frozen=True)
class Recipe:
    """What `AutoDetector` chose for rows with stamps, or for rows without.

    Attributes:
        shaped: The scored sensors that windows are made of: all but constants and commands.
        breadth: How far a view counts many odd sensors above one very odd one, from 0 to 1.
        floor: Errors below this share of a sensor's range count as noise.
        directed: Whether some sensors are at fault in one direction only.
        order: The rows that the linear forecast sees.
        memory: The windows remembered for each view.
        block: The rows in each of the means that make a baseline; 0 if no sensor needs one.
        lags: The rows of the inputs that explain the other sensors.
        slots: The slots of the day, the week and the year; 0 for a cycle that is not used.
        network: Whether a TCN corrects the forecast, as it does in older files.
        day_slots: Those of a special day, such as a holiday; 0 if there are no such days.
        codes: The inputs that are codes, each with the number of its codes.
        level_block: The rows in each mean of the recent level; 0 in older files.
        learns_distribution: Whether the distribution has a network.
        longest_phase: The rows up to which a phase is timed; 0 if no sensor has phases.
        has_gain: Whether a `GainNetwork` corrects the weighted sum of the views.
    """

    views: tuple[View, ...]
    shaped: tuple[int, ...]
    breadth: float
    floor: float
    directed: bool
    order: int
    memory: int
    block: int
    lags: int
    slots: tuple[int, ...]
    network: bool = False
    day_slots: int = 0
    codes: tuple[tuple[int, int], ...] = ()
    level_block: int = 0
    learns_distribution: bool = False
    longest_phase: int = 0
    has_gain: bool = False

    @property
    def has_distribution(self) -> bool:
        """Older files have none, nor a `LevelShift`, a `SpikeClip` or a `LearnedCombiner`."""
        return self.level_block > 0

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Recipe:
        views = tuple(View(*view) for view in fields["views"])
        numbers = {name: _tuples(fields.get(name, ())) for name in ("shaped", "slots", "codes")}
        return cls(**{**fields, "views": views, **numbers})


@dataclass(frozen=True)
class Layout:
    """What the data decided: with the config, enough to rebuild the weights.

    Attributes:
        baseline: The rows that non-stationary sensors are compared with; 1 if there are none.
        spacing: The rows from each point of the network's window to the next.
        thinning: Training alone sees the median of each this many rows.
        parts: The optional ones that it has. Older files lack the newer, whatever their config.
        members: The layouts of an ensemble's members, or of `AutoDetector`'s networks.
        recipes: `AutoDetector`'s. If the first needs stamps, a second is for rows without.
        inputs: The columns that explain the others, by position.
        timing: How the training rows were sampled; None if stamps are not used.
        notes: What else the last fit found, as text for `summary`.
        codes: The categories of the inputs that are codes.
        bounds: The natural bounds of each sensor.
        holidays_until: The last date for which it knows the holidays, if it has any.
    """

    sensors: int
    window: int
    smoothing: int = 1
    baseline: int = 1
    columns: Names | None = None
    members: tuple[Layout, ...] = ()
    recipes: tuple[Recipe, ...] = ()
    inputs: tuple[int, ...] = ()
    timing: Timing | None = None
    notes: tuple[str, ...] = ()
    spacing: int = 1
    thinning: int = 1
    parts: tuple[str, ...] = ()
    codes: Codes = ()
    bounds: Bounds = ()
    holidays_until: str | None = None

    @property
    def categories(self) -> Categories:
        return {at: dict(known) for at, known in self.codes}

    @property
    def known(self) -> tuple[Names | None, int, Categories]:
        """What later rows must match."""
        return self.columns, self.sensors, self.categories

    @property
    def detrends(self) -> bool:
        """Whether non-stationary sensors are judged by their changes alone."""
        if self.recipes:
            return True
        return all(own.detrends for own in self.members) if self.members else self.baseline > 1

    @property
    def needs_time(self) -> bool:
        """Whether stamps change the scores."""
        return len(self.recipes) > 1 or any(member.needs_time for member in self.members)

    def as_scorer(self) -> Layout:
        """For a network inside `AutoDetector`, which has other views and does its own averaging."""
        return replace(self, smoothing=1, parts=tuple(part for part in self.parts if part != VIEWS))

    def shapes(self) -> Layout:
        """Only what decides the weights' shapes and the graph."""
        members = tuple(member.shapes() for member in self.members)
        bare = replace(self, columns=None, members=members, timing=None, notes=())
        return replace(bare, codes=(), bounds=(), holidays_until=None)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Layout:
        """Also from the fewer fields of older formats."""
        converted = {
            "columns": fields["columns"] and tuple(fields["columns"]),
            "members": tuple(map(cls.from_dict, fields["members"])),
            "recipes": tuple(map(Recipe.from_dict, fields.get("recipes", ()))),
            "timing": fields.get("timing") and Timing(**fields["timing"]),
            **{
                name: _tuples(fields.get(name, ()))
                for name in ("inputs", "notes", "parts", "codes", "bounds")
            },
        }
        return cls(**{**fields, **converted})

    def to_dict(self) -> dict[str, Any]:
        return json.loads(json.dumps(asdict(self)))
