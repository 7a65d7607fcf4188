"""Putting synthetic anomalies into normal rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad import _arguments
from keras_tsad._series.runs import as_run

_SHORTEST_SERIES = 20
_ROWS_PER_ANOMALY = 300
_TRIES = 20

# Each takes a sensor's whole column, the rows to change, its spread and a generator.
_Distortion = Callable[[np.ndarray, np.ndarray, Any, np.random.Generator], Any]


def _offset(low: float, high: float) -> _Distortion:
    return lambda column, rows, spread, rng: (
        column[rows] + rng.choice([-1, 1]) * rng.uniform(low, high) * spread
    )


def _warped(column: np.ndarray, rows: np.ndarray, spread: float, rng: np.random.Generator) -> Any:
    times = rows[0] + (rows - rows[0]) * rng.choice([0.5, 2.0])
    return np.interp(times, np.arange(len(column)), column)


def _displaced(
    column: np.ndarray, rows: np.ndarray, spread: float, rng: np.random.Generator
) -> Any:
    """The sensor's own values from another time: in its range, but at odds with the others."""
    return column[rows - rows[0] + rng.integers(len(column) - len(rows) + 1)]


_DISTORTIONS: dict[str, _Distortion] = {
    "spike": _offset(2, 5),
    "level_shift": _offset(0.7, 2.5),
    "stuck_sensor": lambda column, rows, spread, rng: np.full(len(rows), column[rows[0]]),
    "noise": lambda column, rows, spread, rng: rng.normal(
        column[rows], rng.uniform(0.3, 1) * spread
    ),
    "time_warp": _warped,
    "broken_correlation": _displaced,
}
ANOMALY_KINDS = tuple(_DISTORTIONS)


def inject_anomalies(
    x: Any,
    count: int | None = None,
    kinds: Sequence[str] = ANOMALY_KINDS,
    seed: int | None = None,
    *,
    longest: int = 64,
    strength: float = 1.0,
) -> tuple[Any, Any]:
    """A copy of a normal series with synthetic anomalies in it, and their synthetic labels.

    Each anomaly changes up to three sensors, in a stretch of its own. One that would change
    nothing, such as a stuck sensor that is constant anyway, is left out and not labelled.

    Args:
        x: A DataFrame, a Series or an array. The outputs take its form.
        count: The anomalies; one for every 300 rows if left out.
        kinds: Those of `ANOMALY_KINDS` to take in turn.
        seed: Fixes the result.
        longest: About the most rows in one anomaly. They fill at most a quarter of the series.
        strength: The share of each distortion that is applied, for fainter anomalies.

    >>> rows, labels = inject_anomalies(np.sin(np.arange(600) / 5), kinds=["spike"], seed=0)
    >>> bool(((rows != np.sin(np.arange(600) / 5)) == labels).all())
    True
    """
    run = as_run(x, "x").numeric({})
    normal, rng = run.rows(), np.random.default_rng(seed)
    kinds = _arguments.as_list(kinds)
    kinds = [_arguments.choice("kinds", kind, ANOMALY_KINDS) for kind in kinds or [""]]
    count = _arguments.integer_or("count", count, None) or max(len(run) // _ROWS_PER_ANOMALY, 1)
    if (slot := len(run) // count) < _SHORTEST_SERIES:
        raise ValueError(
            f"{count} anomalies need at least {count * _SHORTEST_SERIES} rows, but `x` has "
            f"{len(run)}. Pass more rows, or a lower `count`."
        )
    longest = min(_arguments.integer("longest", longest, 5), slot // 4)
    strength = _arguments.number("strength", strength, 0, 1, ends="(]")
    frame = pd.DataFrame(normal)
    spreads, levels = frame.std().fillna(0).to_numpy(), frame.nunique().to_numpy()
    # Switches and constants would make anomalies that are trivial, or impossible, to find.
    candidates = np.flatnonzero(levels >= min(levels.max(), 3))
    spreads = np.where(spreads > 0, spreads, 1)

    changed, labels = normal.copy(), np.zeros(len(run), np.int64)
    for number in range(count):
        kind = kinds[number % len(kinds)]
        for _ in range(_TRIES):
            length = (
                rng.integers(1, 4) if kind == "spike" else rng.integers(longest // 3, longest) + 2
            )
            rows = number * slot + rng.integers(slot // 8, slot * 5 // 8) + np.arange(length)
            most = 1 if kind == "broken_correlation" else int(np.clip(len(candidates) // 2, 1, 3))
            sensors = rng.choice(candidates, rng.integers(1, most + 1), replace=False)
            patch = np.column_stack(
                [_DISTORTIONS[kind](normal[:, s], rows, spreads[s], rng) for s in sensors]
            )
            was = normal[np.ix_(rows, sensors)]
            if (np.abs(patch - was) > 0.5 * spreads[sensors]).any():
                changed[np.ix_(rows, sensors)] = strength * patch + (1 - strength) * was
                labels[rows] = 1
                break

    if run.index is None:
        return changed.reshape(np.shape(x)), labels
    synthetic = pd.Series(labels, run.index, name="synthetic_label")
    if isinstance(x, pd.Series):
        return pd.Series(changed[:, 0], x.index, name=x.name), synthetic
    return pd.DataFrame(changed, x.index, x.columns), synthetic
