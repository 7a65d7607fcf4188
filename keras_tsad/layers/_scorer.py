"""What every scorer does, and the two that all detectors share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from keras_tsad._series.incidents import quantiles
from keras_tsad._series.running import rows_since
from keras_tsad.layers import _gaussian_scorer
from keras_tsad.layers._base import Part
from keras_tsad.layers._common import Tensor, soft_clip, to_numpy
from keras_tsad.layers._gaussian_scorer import GaussianScorer, marginal_errors
from keras_tsad.layers._host import T, in_numpy, ops
from keras_tsad.layers._linear_forecast import LinearForecast
from keras_tsad.layers._mode import Mode
from keras_tsad.layers._transform import FitSeries, Frame

# If incidents leave less than this share of the windows, they are learned from after all.
_LEAST_CLEAN_SHARE = 0.25

# The Gaussian is fitted to values clipped at twice this quantile, so spikes do not widen it.
_WINSORIZED_QUANTILE = 0.995


class Errors(NamedTuple):
    """What a scorer gives, for all but the first `context - 1` rows.

    Attributes:
        sources: `(batch, time, sensors)` squared errors. Most scorers have one source.
        mix: The weight of each source.
        present: `(batch, time)`: a squared distance that rests on the newest rows as far as it can.
        expected: The values that it expected, without the first row's.
        credited: For hindsight: from which errors are valid, to the sources credited to the rows
            that they cover; or to None, for the mean over its span.
        queried: For hindsight, `(batch, time)`: the weight of each error, if not all count alike.
        outputs: Anything else, by name.
    """

    sources: Sequence[Tensor]
    mix: Sequence[Tensor | float] = (1.0,)
    present: Tensor | None = None
    expected: Tensor | None = None
    credited: Callable[[Tensor], Sequence[Tensor] | None] = lambda valid: None
    queried: Tensor | None = None
    outputs: Mapping[str, Tensor] = {}


@dataclass(frozen=True)
class CalibrationData:
    """The transformed rows of a fit.

    Attributes:
        age: The sound rows of its run before each.
        clean: The rows since the last incident or the start of the run, the row itself included.
        directions: For each sensor, 1 if only a rise is a fault, -1 if only a fall is, else 0.
        overshoot: See `Traits`.
        min_neighbours: The other places at which a shape must occur, to be remembered as normal.
        numbers: If these are a sample of the fit's rows, their numbers among those.
        winsorize: Whether a Gaussian is fitted to clipped values.
        misses: Each scorer that `forecasts` leaves its signed errors here, out of sample.
    """

    values: np.ndarray
    age: np.ndarray
    held_out: np.ndarray
    clean: np.ndarray
    directions: np.ndarray
    overshoot: np.ndarray
    seed: int = 0
    min_neighbours: int = 1
    numbers: np.ndarray | None = None
    winsorize: bool = True
    misses: dict[Scorer, np.ndarray] = field(default_factory=dict)

    def normal(self, reach: int) -> np.ndarray:
        """The rows that end `reach` rows without an incident; with too few, any that many."""
        whole, clean = self.age >= min(reach - 1, self.age.max()), self.clean >= reach
        return clean if clean.sum() > _LEAST_CLEAN_SHARE * whole.sum() else whole

    def without(self, incidents: np.ndarray) -> CalibrationData:
        since = rows_since(incidents, 1 << 30)
        return replace(self, clean=np.minimum(self.age + 1, since))

    @property
    def may_explain(self) -> np.ndarray:
        """The sensors that may speak for others. A harmless move must not make those look odd."""
        return (self.directions == 0) | (self.directions != 0).all()


class Scorer(Part):
    """One way to tell how odd each sensor is on each row.

    A new kind defines `adapt` and `call`, and is listed in `SCORERS`. Its `__init__` takes any of
    the sizes that `_auto/choosing` offers, by name.

    Attributes:
        kind: Its name in `emphasis`.
        label: Its name in `summary()`.
        span: The rows that one error is evidence about: 1 for a forecast, more for a window.
        columns: The sensors that it scores, if not all.
        noise: A squared error that counts as noise.
        breadth: That of its `EvidenceScale`, if not the one that suits the sensors' number.
        echoes: Whether a fault goes on spoiling its errors afterwards.
        spills: Whether a fault in one sensor spoils its errors of the others.
        present_rows: Unless it echoes, its views up to this length say how odd the newest rows are.
        forecasts: Whether its `Errors` say what was expected.
        learns: Whether its errors change in training.
        of_one_length: Whether each view needs one of its own, which spans it. Otherwise those of a
            kind share one, and average its errors.
    """

    kind: ClassVar[str]
    label: str
    span = 1
    columns: np.ndarray | None = None
    noise = 1.0
    present_rows = 4
    breadth: float | None = None
    echoes = spills = forecasts = learns = of_one_length = False

    @classmethod
    def proposed(
        cls, series: FitSeries, shaped: Sequence[int]
    ) -> list[tuple[float, Sequence[float]]]:
        """The weights and lengths of views to add to `AutoDetector`'s, if the rows call for any.

        `shaped` are the scored sensors that windows are made of: all but constants and commands.
        """
        return []

    @classmethod
    def usable_length(cls, wanted: int, sensors: int) -> int:
        """The nearest length of a view that it can have."""
        return wanted

    def absent(self, sensors: int) -> tuple[int, ...]:
        """The sensors that it does not score."""
        own = range(sensors) if self.columns is None else self.columns
        return tuple(sorted(set(range(sensors)) - set(own)))

    def own(self, x: Tensor) -> Tensor:
        """Its `columns` of `(batch, time, sensors)` values."""
        whole = self.columns is None or len(self.columns) == x.shape[-1]
        return x if whole else ops.take(x, self.columns, axis=2)

    def unmuted(self, sensors: int, mode: Mode) -> np.ndarray:
        """For each of its `columns`, 0 if it is muted, else 1."""
        return mode.unmuted(sensors)[slice(None) if self.columns is None else self.columns]

    def adapt(self, data: CalibrationData) -> np.ndarray:
        """Fit all that needs no training, and return each row's errors, out of sample."""
        return data.values

    def calibrate(self, data: CalibrationData, adapted: np.ndarray) -> np.ndarray:
        """If it `learns`: fit the rest, and return those errors anew. `adapted` is from `adapt`."""
        return adapted

    def extra_noise(self, data: CalibrationData) -> np.ndarray | float:
        """What to add to `noise` for each of its sensors."""
        return 0.0

    def call(self, frame: Frame, mode: Mode) -> Errors:
        raise NotImplementedError

    def mix(self) -> Sequence[Tensor | float]:
        """As in its `Errors`."""
        return [1.0]


class MahalanobisScorer(Scorer):
    """`(x - mean)' inverse(covariance) (x - mean)`, split among the sensors by `GaussianScorer`.

    Args:
        floor, shrinkage: That layer's.
        clip_range: If the values have not been soft-clipped, the size of a sensor's range.
    """

    kind = label = "level"

    def __init__(
        self,
        sensors: int,
        *,
        floor: float,
        shrinkage: float | None = None,
        clip_range: float | None = None,
    ) -> None:
        super().__init__()
        self._clip_range = clip_range
        self.gaussian = GaussianScorer(
            floor, _gaussian_scorer.SHRINKAGE if shrinkage is None else shrinkage
        )
        self.gaussian.build((None, None, sensors))

    def _clipped(self, x: T) -> T:
        return self._clip_range * soft_clip(x / self._clip_range) if self._clip_range else x

    def _values(self, data: CalibrationData) -> np.ndarray:
        with in_numpy():
            return self._clipped(data.values)

    def fit_to(self, vectors: np.ndarray, normal: np.ndarray, data: CalibrationData) -> np.ndarray:
        """Fit the Gaussian to the `normal` ones of some vectors, and return the errors of all."""
        gaussian, sample = self.gaussian, vectors[normal]
        if data.winsorize:
            middle = quantiles(sample, 0.5)[0].astype(sample.dtype)
            usual = quantiles(np.abs(sample - middle), _WINSORIZED_QUANTILE)[0]
            limit = (2 * usual + gaussian.floor).astype(sample.dtype)
            sample = np.clip(sample, middle - limit, middle + limit)
        # A sensor with a direction must not spill into others.
        gaussian.adapt(sample, apart=data.directions != 0)
        return np.square((vectors - to_numpy(gaussian.mean)) @ to_numpy(gaussian.whitening))

    def adapt(self, data: CalibrationData) -> np.ndarray:
        return self.fit_to(self._values(data), data.normal(1), data)

    def call(self, frame: Frame, mode: Mode) -> Errors:
        return Errors([marginal_errors(self.gaussian, self._clipped(frame.values), mode.muted)])


class AutoregressionScorer(MahalanobisScorer):
    """The Mahalanobis distance of `x[t] - (b + a1 x[t-1] + ... + ap x[t-p])`, for order `p`.

    Each sensor has its own coefficients; see `LinearForecast`.
    """

    kind, label = "forecast", "linear forecast"
    echoes = True

    def __init__(self, sensors: int, *, order: int, floor: float, **options: float) -> None:
        super().__init__(sensors, floor=floor, **options)
        self.forecast, self.context = LinearForecast(order), order + 1
        self.forecast.build((None, None, sensors))

    def adapt(self, data: CalibrationData) -> np.ndarray:
        normal = data.normal(self.context)
        return self.fit_to(self.forecast.adapt(self._values(data), normal), normal, data)

    def call(self, frame: Frame, mode: Mode) -> Errors:
        misses = self.forecast(self._clipped(frame.values))
        return Errors([marginal_errors(self.gaussian, misses, mode.muted)])
