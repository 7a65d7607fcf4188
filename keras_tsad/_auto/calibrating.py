"""The rows that `AutoDetector`'s scorers learn from."""

from __future__ import annotations

import numpy as np

from keras_tsad._scorers.base import CalibrationData
from keras_tsad._series.rows import Rows
from keras_tsad._transforms.base import Series

# Scorers learn from at most this many readings, which bounds memory,
_MOST_CELLS = 1 << 22
# and this many rows, which bounds time,
_MOST_ROWS = 1 << 17
# but from this many rows however many sensors there are.
_FEWEST_SAMPLED_ROWS = 1 << 14
# A sample is this many blocks, spread evenly: few enough for the longest views to fit in each.
_BLOCKS = 8


def _sample(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the rows that the scorers learn from, and their ages within that sample."""
    count = len(rows.age)
    most = min(max(_MOST_CELLS // rows.sensors, _FEWEST_SAMPLED_ROWS), _MOST_ROWS)
    if count <= most:
        return np.arange(count), rows.age
    starts = np.linspace(0, count - most // _BLOCKS, _BLOCKS).astype(int)
    numbers = (starts[:, None] + np.arange(most // _BLOCKS)).ravel()
    places = np.arange(len(numbers))
    since_cut = places - np.maximum.accumulate(places * (np.diff(numbers, prepend=-2) > 1))
    return numbers, np.minimum(rows.age[numbers], since_cut)


def calibration_data(
    series: Series, signs: np.ndarray, seed: int | None, min_neighbours: int
) -> tuple[np.ndarray, CalibrationData]:
    """A sample of the rows, after their numbers. `signs` has each column's direction."""
    numbers, age = _sample(series.rows)
    age = np.maximum(age - series.warm_up, -1)
    return numbers, CalibrationData(
        values=series.values[numbers],
        age=age,
        held_out=series.rows.held_out[numbers],
        clean=age + 1,
        directions=signs[series.scored],
        overshoot=series.traits.overshoot[series.scored],
        seed=100 * int(np.random.default_rng().integers(1 << 30) if seed is None else seed),
        min_neighbours=min_neighbours,
        numbers=numbers,
    )
