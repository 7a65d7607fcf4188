"""What a detector takes from the data: its sizes, and the layers that it has chosen."""

from __future__ import annotations

import inspect
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from keras_tsad._fitting.settings import VIEWS, Settings
from keras_tsad._messages import warn
from keras_tsad._series.rows import Rows
from keras_tsad._series.running import running_mean
from keras_tsad._series.runs import Categories, Names
from keras_tsad._series.sampling import Timing
from keras_tsad._series.traits import Bounds, has_few
from keras_tsad.layers._base import Part
from keras_tsad.layers._neighbours import Search

# `Categories`, in a form that can be hashed.
Codes: TypeAlias = tuple[tuple[int, tuple[tuple[str, float], ...]], ...]
# A layer among the arguments of another: {"layer": its number}, or {"member": that detector's}.
Reference: TypeAlias = dict[str, int]
# The fields that decide neither the weights' shapes nor the graph.
_DESCRIPTIVE = ("columns", "timing", "notes", "codes", "bounds", "holidays_until")

# These two bound the time that it takes to look for shapes.
_MOST_WINDOWS = 2048
_MOST_SHAPE_ROWS = 50_000

# Windows of this many rows are compared: enough that noise does not repeat by chance.
_WINDOW = 64
# Shapes repeat if a window's gap to its nearest neighbour is below this share of its swing.
_MOST_NOVELTY = 0.5
# A shape spans whole periods, and at least this many rows.
_SHORTEST_SHAPE = 96
# The rows of a shape that has no clear period, such as an uneven heartbeat.
_USUAL_SHAPE = 150

# Fewer leave too few scores to set a threshold by.
FEWEST_TRAINING_ROWS = 24
# Few, so that the models of a fleet share their shapes.
_SPACINGS = (1, 2, 3, 4, 6, 8, 12)

# Longer cycles are seasons, and a window over them would be blind for too long after each gap.
_LONGEST_SHAPE = 768
# An "auto" window fits this many times into a run, which leaves most rows to learn from.
_WINDOWS_IN_A_RUN = 4
# Smoothing and the baseline each take at most one part in this many of the rows left.
_SPARE_PARTS = 6
# The rows that "auto" smooths over: enough to show a faint, lasting fault.
_SMOOTHING_ROWS = 48
# The rows whose mean a non-stationary sensor is compared with. A step shows for that long.
_BASELINE_ROWS = 32
# A shorter mean is too noisy to be worth subtracting.
_FEWEST_BASELINE_ROWS = 8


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


def _novelty(residuals: np.ndarray, age: np.ndarray, periodic: bool) -> float:
    """How little a window resembles any other: near 0 if shapes repeat, near 0.7 for noise."""
    length = min(_WINDOW, (int(age.max()) + 1) // 4)
    if length < _WINDOW // 2:
        return 1.0
    pooled, back = running_mean(residuals, 2), np.arange(2 - length, 1, 2)

    def features(ends: np.ndarray) -> np.ndarray:
        windows = pooled[ends[:, None] + back]
        return windows - windows.mean(axis=1, keepdims=True)

    ends = np.random.default_rng(0).permutation(np.flatnonzero(age >= length - 1))
    ends = np.sort(ends[:_MOST_WINDOWS])
    gaps = Search(features, length, np.ones(1, np.float32)).nearest(ends, ends)[0].sum(axis=1)
    variance = (
        running_mean(residuals.astype(float) ** 2, length) - running_mean(residuals, length) ** 2
    )
    swings = variance[ends].sum(axis=1)
    overall = np.median(gaps) / (np.median(swings) + 1e-9)
    # A machine that stops and starts repeats its steps, but not what lies between them.
    typical = 0 if periodic else np.median(gaps / (swings + 1e-9))
    return float(np.sqrt(max(overall, typical)))


def shape_length(scaled: np.ndarray, age: np.ndarray, period: int | None) -> int | None:
    """The rows that hold one shape, in whole periods; None if shapes do not repeat."""
    if not has_few(scaled.shape[1]) or _novelty(scaled, age, bool(period)) >= _MOST_NOVELTY:
        return None
    return period * math.ceil(_SHORTEST_SHAPE / period) if period else _USUAL_SHAPE


def _spacing(rows: Rows, window: int, most: int) -> int:
    """Stretches a window that holds no whole period over half a shape, if shapes repeat."""
    if most < 2 or (rows.period and not window < rows.period <= _LONGEST_SHAPE):
        return 1
    values = rows.without_incidents[rows.longest][-_MOST_SHAPE_ROWS:]
    scaled = (values - values.mean(axis=0)) / (np.ptp(values, axis=0) + 1e-30)
    shape = shape_length(scaled.astype(np.float32), np.arange(len(values)), rows.period) or 0
    return min((n for n in _SPACINGS if n <= most), key=lambda n: abs(n - shape / 2 / window))


def plan(
    settings: Settings,
    sensors: int,
    rows: Rows | None,
    choose_window: Callable[[int | None, int], int],
    rows_per_error: Callable[[int], int],
) -> Layout:
    """Resolve every "auto". A series keeps most of its rows for learning, not for context."""
    room = 1 << 30 if rows is None else rows.room
    ready_made = rows is not None and rows.windows
    window, spacing = settings.window, 1
    if isinstance(window, str):
        free = room - (0 if isinstance(settings.smoothing, str) else settings.smoothing - 1)
        longest = free // (2 if ready_made else _WINDOWS_IN_A_RUN)
        window = choose_window(rows.period if rows else None, longest)
        if settings.views and rows and not ready_made:
            spacing = _spacing(rows, window, longest // rows_per_error(window))
    spare = max(room - rows_per_error(window) * spacing, 0)
    smoothing = settings.smoothing
    if isinstance(smoothing, str):
        smoothing = min(_SMOOTHING_ROWS, spare // _SPARE_PARTS + 1)
    baseline = min(_BASELINE_ROWS, max(spare - smoothing, 0) // _SPARE_PARTS)
    if not (
        rows and settings.detrend and baseline >= _FEWEST_BASELINE_ROWS and rows.nonstationary.any()
    ):
        baseline = 1
    columns = rows.columns if rows else None
    return Layout(
        sensors,
        window=window,
        smoothing=smoothing,
        baseline=baseline,
        columns=columns,
        spacing=spacing,
        parts=settings.parts,
    )


def _before_split(rows: int, share: float) -> int:
    return math.ceil(rows / (1 - share) - 1e-9)


def check_room(name: str, context: int, rows: Rows) -> None:
    """Refuse too few rows, stating how many would do."""
    needed = context if rows.windows else max(context, FEWEST_TRAINING_ROWS)
    if rows.room >= needed:
        lengths = rows.age[np.append(rows.age[1:] == 0, True)] + 1
        if short := int(np.sum(lengths < context)):
            warn(f"{short} run(s) are shorter than the context of {context} rows and go unused.")
        return
    # Count in the rows that the user passed, of which a share was held out at each level.
    while rows.part_of is not None:
        rows = rows.part_of
        share = rows.held_out.mean() if rows.given < len(rows.age) else rows.validation_split
        needed = needed if rows.windows else _before_split(needed, share)
    argument, longest = "x", int(rows.age[: rows.given].max()) + 1
    if rows.given < len(rows.age):
        if longest >= needed:
            argument, longest = "validation_data", rows.room
    elif not rows.windows:
        needed = _before_split(needed, rows.validation_split)
    raise ValueError(
        f"Too few rows: {name} needs at least {needed} rows in "
        f"{'each window' if rows.windows else 'one run'} of `{argument}`, but the longest has "
        f"{longest}. Pass more rows, or lower `window` or `smoothing`."
    )
