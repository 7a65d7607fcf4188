"""The natural bounds of a sensor, such as 0 for a power and 100 for a percentage."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

# For each sensor, its lower and its upper bound, if it has one.
Bounds: TypeAlias = tuple[tuple[float | None, float | None], ...]
_FULL_SCALES = (1.0, 100.0)

# A sensor is a share or a percentage if it comes this close to full scale, and never passes it.
_NEAR_FULL = 0.9


def natural_bounds(values: np.ndarray) -> Bounds:
    """Of `(rows, sensors)` training rows."""

    def bounds(low: float, high: float) -> tuple[float | None, float | None]:
        if low < 0:
            return None, 0.0 if high <= 0 else None
        return 0.0, next((x for x in _FULL_SCALES if _NEAR_FULL * x < high <= x), None)

    return tuple(map(bounds, values.min(axis=0), values.max(axis=0)))


def within(values: np.ndarray, bounds: Bounds, previous: np.ndarray) -> np.ndarray:
    """Clip each row, unless the `previous` reading has shown that a bound is none."""
    if not bounds:
        return values
    low, high = np.array(bounds, float).T
    return np.clip(
        values, np.where(previous >= low, low, -np.inf), np.where(previous <= high, high, np.inf)
    )
