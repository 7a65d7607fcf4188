"""Scaling by the median and the usual range."""

from __future__ import annotations

import numpy as np

from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._series.incidents import quantiles, rare_excursions
from keras_tsad._time.sampling import Timing
from keras_tsad._transforms.base import Frame, Inverse, Series, Transform
from keras_tsad.layers import _scaler
from keras_tsad.layers._common import add_state, to_numpy
from keras_tsad.layers._host import in_numpy
from keras_tsad.layers._scaler import is_constant, move_tolerance, scaled

# Beyond this many ranges, squares of what follows could overflow.
_LIMIT = 1e6

# The usual range leaves out this share of the rows at each end.
_TAIL = 0.01
# It is at least the whole range over this, for a sensor that seldom moves.
_MOST_NARROWING = 20
# Whole numbers that are mostly 0, and in nine of ten other rows at most this, count events.
_FEW_COUNTS = 5
# One rare event is this many noise floors high: when it comes cannot be forecast.
_EVENT_FLOORS = 0.55


def usual_range(column: np.ndarray) -> float:
    """Without its incidents and its tails; 0 if it is constant."""
    column = column[~rare_excursions(column)]
    (low, high), whole = quantiles(column, _TAIL, 1 - _TAIL), np.ptp(column)
    if is_constant(whole, np.abs(column).max()):
        return 0.0
    return float(max(high - low, whole / _MOST_NARROWING) if high > low else whole)


def _event_size(column: np.ndarray, kind: str | None) -> float:
    """The size of one event, if it only pulses like a command or counts rare events; else 0."""
    away = column != np.median(column)
    if kind == "count" and away.mean() <= 0.5:
        return float(np.median(np.abs(column - np.median(column))[away])) if away.any() else 1.0
    brief = away.sum() < _scaler.LONGEST_PULSE * np.sum(away[1:] != away[:-1]) / 2
    if not brief or away.mean() > 0.5:
        return 0.0
    if np.ptp(column[away]) == 0:
        return float(np.ptp(column))
    counted = np.median(column) == 0 == column.min() and not np.any(column % 1)
    return float(counted and np.quantile(column[away], 0.9) <= _FEW_COUNTS)


class RobustScale(Transform):
    """`(x - median) / usual range`. As in `Scaler`, a constant sensor jumps as soon as it moves."""

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.center = add_state(self, "center", (columns,))
        self.scale = add_state(self, "scale", (columns,), 1.0)
        self.jump = add_state(self, "jump", (columns,))
        self.tolerance = add_state(self, "tolerance", (columns,))

    def adapt(self, series: Series) -> None:
        values, traits, scored = series.values, series.traits, series.scored
        center, scale = np.median(values, axis=0), np.array(list(map(usual_range, values.T)))
        traits.constant, events = scale == 0, np.zeros(len(scale))
        kinds = series.hints.kinds
        events[scored] = [_event_size(values[:, at], kinds.get(at)) for at in scored]
        if np.count_nonzero(events) > 1:
            # Among commands, a column of zeros is one that has not been given yet.
            events[scored] += (traits.constant & (series.origin == 0))[scored]
        elif len(scored) == 1 and series.rows.period and not kinds.get(scored[0]):
            events[:] = 0  # Pulses that come by the clock are a shape.
        events[[at for at, kind in kinds.items() if kind == "level"]] = 0
        traits.rare_events = events > 0
        jump = _scaler.CONSTANT_JUMP * (traits.constant & ~traits.rare_events)
        tolerance = move_tolerance(series.origin)
        scale = np.where(scale > 0, scale, np.maximum(np.abs(series.origin) * ~traits.meter, 1))
        scale = np.where(events > 0, events / (_EVENT_FLOORS * series.noise_floor), scale)
        self.center.assign(center)
        self.scale.assign(scale)
        self.jump.assign(jump)
        self.tolerance.assign(tolerance)
        with in_numpy():
            series.values = scaled(
                values - center, scale, jump=jump, tolerance=tolerance, limit=_LIMIT
            )

    def apply(self, frame: Frame) -> tuple[Frame, Inverse]:
        centered = frame.values - self.center
        values = scaled(
            centered, self.scale, jump=self.jump, tolerance=self.tolerance, limit=_LIMIT
        )
        return frame.with_values(values), lambda values, lost: values * self.scale + self.center

    def sizes(self, of_outputs: SensorSizes, timing: Timing | None) -> SensorSizes:
        return SensorSizes(*np.multiply(of_outputs, to_numpy(self.scale)))
