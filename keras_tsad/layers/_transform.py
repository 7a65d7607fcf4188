"""What every transform does, and that of the papers' detectors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from keras_tsad._series.rows import Rows
from keras_tsad._series.sampling import Timing
from keras_tsad._series.traits import has_few
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, to_numpy, trimmed
from keras_tsad.layers._host import in_numpy, twin_of
from keras_tsad.layers._mode import in_float32
from keras_tsad.layers._scaler import Scaler
from keras_tsad.layers._trailing_means import Detrend

# From values like a transform's outputs, less that many first rows, to values like its inputs.
Inverse: TypeAlias = Callable[[Tensor, int], Tensor]

# With few sensors, an error below this share of the range counts as noise.
_NOISE_FLOOR_OF_FEW = 0.001
# Among many, one or another always moves by a little.
_NOISE_FLOOR_OF_MANY = 0.01
# A sensor's usual range is about this many standard deviations.
DEVIATIONS_IN_RANGE = 4.0

# Rounding by less than this share of a sensor's spread is lost in its noise.
_HARMLESS_ROUNDING = 0.01


class Frame(NamedTuple):
    """Rows in the graph, each `(batch, time, ...)`.

    Attributes:
        clock: See `clock_of`. None if the rows have no stamps and no run begins among them.
        differences: Each row less the one before, exact. Only the first transform gets them.
        confidence: From 0 to 1: how well the inputs are known to explain each row.
        normal: What `Decomposition` has subtracted.
        conditions: Whether the day is a special one, and the inputs, with codes as one-hot columns.
    """

    values: Tensor
    clock: Tensor | None = None
    differences: Tensor | None = None
    confidence: Tensor | None = None
    normal: Tensor | None = None
    conditions: Tensor | None = None

    def without_first(self, rows: int) -> Frame:
        own = (None if x is None else trimmed(x, rows) for x in self[1:])
        return Frame(trimmed(self.values, rows), *own)

    def with_values(self, values: Tensor, lost: int = 0) -> Frame:
        """For `values` that lack this frame's first `lost` rows."""
        return self._replace(differences=None).without_first(lost)._replace(values=values)


class Traits:
    """What transforms have found out about each column, for later parts to go by.

    Attributes:
        rare_events: It only pulses like a command, or counts rare events.
        state: It switches between a few values, so its level neither drifts nor shifts.
        shift_row: The first row of the level that is now its normal one; 0 if there was no change.
        interpolated: It moves in straight lines between far-apart readings.
        slope: Its trend, in scaled units for each span of the training rows.
        overshoot: How far later rows may pass its extremes so far, as a share of its variance.
    """

    def __init__(self, columns: int) -> None:
        self.meter, self.logarithmic, self.constant, self.rare_events = np.zeros((4, columns), bool)
        self.seasonal, self.nonstationary, self.interpolated = np.zeros((3, columns), bool)
        self.slope, self.overshoot = np.zeros((2, columns))
        self.state, self.shift_row = np.zeros(columns, bool), np.zeros(columns, int)

    @property
    def unbounded(self) -> np.ndarray:
        """The columns that will leave the range of their training rows in the normal course."""
        return self.meter | self.nonstationary | (self.slope != 0)


class Hints(NamedTuple):
    """What transforms are told, beside the rows.

    Attributes:
        kinds: For some columns by position, the kind that overrules a guess.
        holidays: Their days since 1970.
        settles: Whether a lasting change becomes the new normal.
    """

    kinds: Mapping[int, str] = {}
    holidays: np.ndarray = np.empty(0, int)
    settles: bool = True


@dataclass
class FitSeries:
    """The rows of a fit in NumPy, on their way through the transforms, which change them.

    Attributes:
        values: At first, the rows less their `origin`.
        clock: As in `Frame`. It holds stamps only if `timed`.
        inputs: The columns that explain the others. `Decomposition` drops them from `values`.
        confidence: As in `Frame`.
        warm_up: A run's first rows, whose values are not yet sound.
        special_days: The names of those that have a profile.
        resets: The readings of meters that follow a reset.
        decomposed: What `Decomposition` gave, as `(rows, ...)` arrays.
    """

    rows: Rows
    values: np.ndarray
    origin: np.ndarray
    clock: np.ndarray | None = None
    timed: bool = False
    inputs: tuple[int, ...] = ()
    confidence: np.ndarray | float = 1.0
    warm_up: int = 0
    hints: Hints = field(default_factory=Hints)
    special_days: list[str] = field(default_factory=list)
    decomposed: Frame | None = None
    resets: np.ndarray = field(init=False)
    traits: Traits = field(init=False)

    def __post_init__(self) -> None:
        self.traits, self.resets = Traits(self.rows.sensors), np.zeros(self.values.shape, bool)
        self.traits.state[[at for at, kind in self.hints.kinds.items() if kind == "state"]] = True
        self.scored = [column for column in range(self.rows.sensors) if column not in self.inputs]

    @property
    def noise_floor(self) -> float:
        few = has_few(len(self.scored))
        return _NOISE_FLOOR_OF_FEW if few else _NOISE_FLOOR_OF_MANY


class Transform(Part):
    """One step from centred rows towards the values that scorers see.

    Attributes:
        warm_up: A run's first rows, whose outputs no score should rest on.
    """

    warm_up = 0

    @property
    def lead(self) -> int:
        """The first rows, which `call` loses."""
        return self.context - 1

    def adapt(self, series: FitSeries) -> None:
        """Set the weights, and replace the series' values by their outputs, out of sample."""
        raise NotImplementedError

    def call(self, frame: Frame) -> tuple[Frame, Inverse]:
        """The outputs, and the way back from them."""
        raise NotImplementedError

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        """The same for its inputs."""
        return of_outputs

    def meters(self) -> dict[int, float]:
        """The usual rise in one step of each column that it reads as a meter."""
        return {}


class SensorSizes(NamedTuple):
    """For each sensor, in its own units.

    Attributes:
        spread: The range of what is scored of it: its values, its rate or its residuals.
        rise: What it gains with each row, if it is a meter or has a trend.
    """

    spread: np.ndarray
    rise: np.ndarray

    @property
    def precise_within(self) -> np.ndarray:
        """The size up to which float32 holds each sensor well enough."""
        return _HARMLESS_ROUNDING * self.spread.astype(float) / np.finfo(np.float32).eps


class Scaling(Transform):
    """The layer `Scaler`, after a `Detrend` of the non-stationary sensors if there is one.

    `validation_data` has no say in the scale.
    """

    def __init__(self, scaler: Scaler, detrender: Detrend | None) -> None:
        super().__init__()
        self.scaler, self.detrender = scaler, detrender
        self.context = 1 if detrender is None else detrender.length
        self.warm_up = self.lead

    def adapt(self, series: FitSeries) -> None:
        rows, given = series.rows, slice(series.rows.given)
        if self.detrender is not None:
            self.detrender.wandering.assign((moving := rows.nonstationary).astype(np.float32))
            recent = pd.DataFrame(series.values[:, moving]).rolling(self.context, min_periods=1)
            series.values[:, moving] -= recent.mean().to_numpy()
        self.scaler.adapt_scale(series.values[given][rows.age[given] >= self.warm_up])
        with in_numpy():
            series.values = twin_of(self.scaler).rescale(in_float32(series.values))

    def call(self, frame: Frame) -> tuple[Frame, Inverse]:
        values = frame.values
        if self.detrender is not None:
            values = self.detrender(values, frame.differences)

        def inverse(scaled: Tensor, lost: int) -> Tensor:
            recent_mean = trimmed(trimmed(frame.values, self.lead) - values, lost)
            return (scaled - self.scaler.shift) * self.scaler.scale + recent_mean

        return frame.with_values(self.scaler.rescale(values), self.lead), inverse

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        spread, rise = np.multiply(of_outputs, to_numpy(self.scaler.scale))
        if self.detrender is not None:
            # A steady rise keeps a sensor above its trailing mean by what half of those rows gain.
            above = -to_numpy(self.scaler.shift) * spread
            rise = above * to_numpy(self.detrender.wandering) / (self.lead / 2)
        return SensorSizes(spread, rise)
