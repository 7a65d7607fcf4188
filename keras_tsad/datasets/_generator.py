"""Synthetic labelled series: a small plant, and series of kinds drawn at random."""

from __future__ import annotations

import numpy as np
import pandas as pd

from keras_tsad import _arguments
from keras_tsad.datasets._backgrounds import Draws
from keras_tsad.datasets._dataset import Dataset, labels_from_ranges
from keras_tsad.datasets._faults import KINDS, Injector, Kind, Placed, blips, drift, rounded

_CYCLE_ROWS = 48
_FAULT_ROWS = 40

_FEWEST_ROWS = 100
_ROWS_PER_FAULT = 25
# This share of the machines have Gaussian noise, and never change.
_CALM_SHARE = 0.25
# This share of the others have blips.
_BLIPPING_SHARE = 0.6
# The training rows of this share hold faults, which are not labelled.
_DIRTY_SHARE = 0.4


def _normal_operation(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    phase = 2 * np.pi * np.arange(rows) / _CYCLE_ROWS
    swell = np.convolve(rng.normal(size=rows + 15), np.hanning(16), "valid")
    demand = np.sin(phase) + 0.3 * np.sin(2 * phase + 1) + 0.04 * swell
    warmth = pd.Series(demand).ewm(span=12).mean().to_numpy()

    def noise(size: float) -> np.ndarray:
        return rng.normal(0, size, rows)

    return pd.DataFrame(
        {
            "flow": 120 + 20 * demand + noise(0.8),
            "pressure": 4.2 - 0.5 * demand + noise(0.02),
            "motor_current": 31 + 5 * demand + 0.8 * demand**2 + noise(0.2),
            "temperature": 62 + 3 * warmth + noise(0.1),
            "vibration": 1.5 + 0.2 * np.abs(demand) + noise(0.03),
            "valve_open": (np.sin(phase + 0.05) > 0).astype(float),
        },
        index=pd.date_range("2025-01-01", periods=rows, freq="min", name="time"),
    )


def make_plant(train_rows: int = 4000, test_rows: int = 2000, seed: int = 0) -> Dataset:
    """Six sensors of a simulated pump, with four synthetic faults in the test rows.

    `causes` lists the faults, with their `kind`.

    >>> list(make_plant().causes["kind"])
    ['spike', 'level shift', 'stuck sensor', 'noise']
    """
    train_rows = _arguments.integer("train_rows", train_rows)
    test_rows = _arguments.integer("test_rows", test_rows, 10 * _FAULT_ROWS)
    rng = np.random.default_rng(seed)
    table = _normal_operation(train_rows + test_rows, rng)
    test = table.iloc[train_rows:].copy()
    faults = [
        ("spike", "pressure", 3, lambda values: values + 1.5),
        ("level shift", "temperature", _FAULT_ROWS, lambda values: values + 3),
        ("stuck sensor", "flow", _FAULT_ROWS, lambda values: values[0]),
        ("noise", "vibration", _FAULT_ROWS, lambda values: rng.normal(values, 0.3)),
    ]
    ranges, causes = [], []
    for position, (kind, sensor, length, distort) in enumerate(faults, start=1):
        start = test_rows * position // (len(faults) + 1)
        stamps = test.index[start : start + length]
        test.loc[stamps, sensor] = distort(test.loc[stamps, sensor].to_numpy())
        ranges.append((start, start + length))
        causes.append({"start": stamps[0], "end": stamps[-1], "sensors": [sensor], "kind": kind})
    labels = labels_from_ranges(test.index, ranges)
    return Dataset("plant", table.iloc[:train_rows], test, labels, pd.DataFrame(causes))


def _readings(
    draws: Draws, kind: Kind, sensors: int, train: range, test: range, faults: int
) -> tuple[np.ndarray, pd.Index, list[Placed]]:
    """Those of all rows, with their index and the faults of the test rows."""
    unrest = 0 if draws.chance(_CALM_SHARE) else draws.uniform(0.3, 1)
    background = kind.make(draws, test.stop, sensors, unrest)
    if unrest and draws.chance(_BLIPPING_SHARE * kind.drift):
        background = background.noisier(blips(draws, background, draws.log_uniform(2, 8)))
    values = drift(draws, background, unrest * kind.drift)
    values += sum(map(background.stacked, ("pattern", "shared", "noise")))
    injector = Injector(draws, values, background, kind, draws.log_uniform(*kind.slowness))
    if draws.chance(_DIRTY_SHARE):
        for part in range(count := draws.count(1, 1 + len(train) // 1000)):
            # Most of the training rows stay normal.
            start = len(train) * (5 * part + int(draws.integers(5))) // (5 * count)
            injector.add(range(start, start + len(train) // (5 * count)), 1)
    placed = injector.add(test, faults)
    index: pd.Index = pd.RangeIndex(test.stop)
    if background.daily and draws.chance(0.5):
        step = pd.Timedelta(days=1) / background.period
        index = pd.date_range("2025-01-06", periods=test.stop, freq=step, name="time")
    values = np.maximum(values.round(), 0) if background.counted else rounded(draws, values)
    return values, index, placed


def make_series(
    seed: int = 0,
    *,
    kind: str | None = None,
    sensors: int | None = None,
    train_rows: int | None = None,
    test_rows: int | None = None,
    faults: int | None = None,
) -> Dataset:
    """A synthetic series with labelled faults. What is not given is drawn from the `seed`.

    Most series have heavy tails, harmless drift or rounded readings, and some have unlabelled
    faults in their training rows, as real ones do. The test rows follow on from those. `causes`
    lists the faults, with their `kind`. `AutoDetector`'s combiner was trained on these series, so
    they flatter it.

    Args:
        kind: "metric" or "server": one or many sensors that follow a daily load. "counts": events
            per hour. "shapes": beats or strokes. "plant": coupled sensors with lags and modes.
            "outdoors": daily cycles under weather and seasons. "levels": random walks.
            "telemetry": a routine, beside commands. "vibration": tones in noise.
        faults: How many the test rows have: at most one for each 25 rows.

    >>> series = make_series(kind="server", sensors=12, test_rows=2000, faults=3)
    >>> series.test.shape, len(series.causes)
    ((2000, 12), 3)
    """
    draws = Draws(np.random.PCG64(_arguments.integer("seed", seed, 0)))
    if kind is None:
        kind = str(draws.choice(list(KINDS), p=[own.share for own in KINDS.values()]))
    usual = KINDS[_arguments.choice("kind", kind, KINDS)]

    def given(name: str, value: int | None, least: int, low: int, high: int) -> int:
        return draws.count(low, high) if value is None else _arguments.integer(name, value, least)

    sensors = given("sensors", sensors, 1, *usual.sensors)
    train_rows = given("train_rows", train_rows, _FEWEST_ROWS, *usual.train_rows)
    test_rows = given(
        "test_rows", test_rows, _FEWEST_ROWS, 1500 + train_rows // 2, 5000 + train_rows // 2
    )
    spacing = 500 * usual.slowness[0] ** 0.5
    faults = given("faults", faults, 0, *(max(int(test_rows / spacing / n), 1) for n in (4, 1)))
    if faults > (most := test_rows // _ROWS_PER_FAULT):
        raise ValueError(
            f"{faults} faults do not fit into {test_rows} test rows. Pass at most "
            f"faults={most}, or more `test_rows`."
        )
    train, test = range(train_rows), range(train_rows, train_rows + test_rows)
    values, index, placed = _readings(draws, usual, sensors, train, test, faults)
    table = pd.DataFrame(values, index, [f"sensor_{n}" for n in range(sensors)])
    causes = pd.DataFrame(
        [(*index[own.rows][[0, -1]], list(table.columns[own.sensors]), own.kind) for own in placed],
        columns=["start", "end", "sensors", "kind"],
    )
    labels = labels_from_ranges(index, [(own.rows.start, own.rows.stop) for own in placed])
    test_part = table.iloc[train_rows:]
    return Dataset(
        f"{kind}-{seed}", table.iloc[:train_rows], test_part, labels.iloc[train_rows:], causes
    )
