"""What a detector takes from the data: its sizes, and the layers that it has chosen."""

from __future__ import annotations

import inspect
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeAlias

from keras_tsad._series.categories import Categories
from keras_tsad._series.runs import Names
from keras_tsad._series.sampling import Timing
from keras_tsad._series.traits import Bounds
from keras_tsad.layers._base import Part

# What `Layout.parts` may hold.
VIEWS = "views"
CENTERING = "centering"
SPHERES = "spheres"
# `Categories`, in a form that can be hashed.
Codes: TypeAlias = tuple[tuple[int, tuple[tuple[str, float], ...]], ...]
# A layer among the arguments of another: {"layer": its number}, or {"member": that detector's}.
Reference: TypeAlias = dict[str, int]
# The fields that decide neither the weights' shapes nor the graph.
_DESCRIPTIVE = ("columns", "timing", "notes", "codes", "bounds", "holidays_until")


class LayerConfigs(list[dict[str, Any]]):
    """Layers as their classes' names and their arguments, in the order in which they are made."""

    def add(self, class_name: str, /, **config: Any) -> Reference:
        self.append({"class_name": class_name, "config": config})
        return {"layer": len(self) - 1}

    def add_scorer(self, class_name: str, /, **sizes: Any) -> Reference:
        """With those of the sizes that its `__init__` names."""
        taken = inspect.signature(Part.CLASSES[class_name].__init__).parameters
        return self.add(class_name, **{name: x for name, x in sizes.items() if name in taken})


def make_layers(configs: Sequence[dict[str, Any]], members: Sequence[Any] = ()) -> list[Any]:
    made: list[Any] = []

    def resolved(value: Any) -> Any:
        if isinstance(value, dict):
            return made[value["layer"]] if "layer" in value else members[value["member"]]
        return tuple(map(resolved, value)) if isinstance(value, list | tuple) else value

    for own in configs:
        arguments = {name: resolved(value) for name, value in own["config"].items()}
        made.append(Part.CLASSES[own["class_name"]](**arguments))
    return made


def _tuples(saved: Any) -> Any:
    return tuple(map(_tuples, saved)) if isinstance(saved, list | tuple) else saved


@dataclass(frozen=True)
class Layout:
    """What the data decided: with the config, enough to rebuild the weights.

    Attributes:
        baseline: The rows that non-stationary sensors are compared with; 1 if there are none.
        spacing: The rows from each point of the network's window to the next.
        thinning: Training alone sees the median of each this many rows.
        parts: The optional ones that it has. Older files lack the newer, whatever their config.
        members: The layouts of an ensemble's members, or of `AutoDetector`'s networks.
        inputs: The columns that explain the others, by position.
        timing: How the training rows were sampled; None if stamps are not used.
        notes: What else the last fit found, as text for `summary`.
        codes: The categories of the inputs that are codes.
        bounds: The natural bounds of each sensor.
        holidays_until: The last date for which it knows the holidays, if it has any.
        layers: The `LayerConfigs` of `AutoDetector`. If its first pipeline needs stamps, a second
            is for rows without.
    """

    sensors: int
    window: int
    smoothing: int = 1
    baseline: int = 1
    columns: Names | None = None
    members: tuple[Layout, ...] = ()
    inputs: tuple[int, ...] = ()
    timing: Timing | None = None
    notes: tuple[str, ...] = ()
    spacing: int = 1
    thinning: int = 1
    parts: tuple[str, ...] = ()
    codes: Codes = ()
    bounds: Bounds = ()
    holidays_until: str | None = None
    layers: Sequence[dict[str, Any]] = ()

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
        if self.layers:
            return True
        return all(own.detrends for own in self.members) if self.members else self.baseline > 1

    @property
    def needs_time(self) -> bool:
        """Whether stamps change the scores."""
        pipelines = [own for own in self.layers if own["class_name"].endswith("Pipeline")]
        return len(pipelines) > 1 or any(member.needs_time for member in self.members)

    def as_scorer(self) -> Layout:
        """For a network inside `AutoDetector`, which has other views and does its own averaging."""
        return replace(self, smoothing=1, parts=tuple(part for part in self.parts if part != VIEWS))

    def shapes(self) -> dict[str, Any]:
        """Only what decides the weights' shapes and the graph."""
        own = {name: x for name, x in self.to_dict().items() if name not in _DESCRIPTIVE}
        return {**own, "members": [member.shapes() for member in self.members]}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Layout:
        converted: dict[str, Any] = {
            "members": tuple(map(cls.from_dict, saved["members"])),
            "timing": saved.get("timing") and Timing(**saved["timing"]),
        }
        return cls(**{name: converted.get(name, _tuples(x)) for name, x in saved.items()})

    def to_dict(self) -> dict[str, Any]:
        return json.loads(json.dumps(asdict(self)))
