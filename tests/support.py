"""Data and small models that the tests share."""

import os
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

from keras_tsad import models

ROOT = Path(__file__).parent.parent
DETECTORS = [name for name in models.__all__ if name != "Detector"]
NETWORKS = ["TCN", "THOC", "USAD", "SPREAD", "EncDecAD"]
BACKENDS = ["tensorflow", "jax", "torch"]
# A short-lived process would spend much of its imports collecting garbage.
WITHOUT_GC = "import gc; gc.disable()\n"
# For examples, which need only run: their epochs have few steps.
SHORT_EPOCHS = "from keras_tsad._fitting import training; training._MOST_STEPS = 4\n"
_QUICK = {"steps_per_epoch": 12, "batch_size": 16, "learning_rate": 1e-2}
_SMALL = {
    "TCN": {"window": 8, "filters": 8, "dropout": 0.05, **_QUICK},
    "THOC": {"window": 6, "units": 8, "dilations": (1, 2), "clusters": 2, **_QUICK},
    "USAD": {"window": 4, "hidden_units": 16, "latent_units": 6, **_QUICK, "steps_per_epoch": 40},
    "SPREAD": {"window": 4, "units": 8, "dropout": 0.05, **_QUICK},
    "EncDecAD": {"window": 4, "units": 8, **_QUICK},
    "NearestWindow": {"window": 8, "memory_size": 64},
    "Mahalanobis": {},
    "Ensemble": {"window": 8, **_QUICK},
}


# With these, `AutoDetector` has few views, and a graph that is quick to export.
FEW_VIEWS = dict.fromkeys(["centered", "normalized", "statistics", "forecast"], 0)


def traced_for(chosen, cases):
    """Parameters, of which all but the chosen are marked `slow_to_trace`."""
    slow = pytest.mark.slow_to_trace
    return [pytest.param(case, marks=() if case in chosen else slow) for case in cases]


def waves(rows=600, seed=0, start="2025-01-01"):
    """Three related sensors on a 20-row cycle."""
    rng, phase = np.random.default_rng(seed), 2 * np.pi * np.arange(rows) / 20
    clean = np.column_stack([np.sin(phase), 5 * np.cos(phase) + 50, 100 * np.sin(phase + 0.5)])
    noisy = clean + rng.normal(0, 0.03, clean.shape) * [1, 5, 100]
    return pd.DataFrame(noisy, pd.date_range(start, periods=rows, freq="min"), ["a", "b", "c"])


def faulty(rows=300, seed=1):
    """Later rows of `waves`, with `b` far off in rows 150 to 159; and their labels."""
    series, labels = waves(rows, seed, "2025-02-01"), np.zeros(rows, int)
    series.iloc[150:160, 1] += 30
    labels[150:160] = 1
    return series, labels


def beats(rows, seed=0):
    """One sensor with a shape of 120 rows: a sharp beat, then a slow wave."""
    rng, phase = np.random.default_rng(seed), np.arange(rows) % 120
    shape = np.exp(-(((phase - 20) / 4) ** 2)) + 0.4 * np.exp(-(((phase - 70) / 12) ** 2))
    index = pd.date_range("2025-01-01", periods=rows, freq="s")
    return pd.DataFrame({"lead": shape + rng.normal(0, 0.01, rows)}, index)


def vibration(rows, seed=0):
    """One sensor at 1 kHz: two tones in white noise."""
    noise, steps = np.random.default_rng(seed).normal(0, 0.3, rows), np.arange(rows)
    index = pd.date_range("2025-01-01", periods=rows, freq="ms")
    return pd.DataFrame({"g": np.sin(steps / 21) + 0.5 * np.sin(steps / 3) + noise}, index)


def coupled(rows, sensors=8, seed=0):
    """Sensors that three slow drives move together, each with noise of 0.1."""
    rng, steps = np.random.default_rng(seed), np.arange(rows)[:, None]
    drives = np.sin(steps / np.array([7.3, 11.9, 17.1]) + rng.normal(0, 0.1, (rows, 3)).cumsum(0))
    return drives @ rng.normal(size=(3, sensors)) + rng.normal(0, 0.1, (rows, sensors))


def shop(days=32, seed=0):
    """Hourly, in Paris: growing sales that follow the clock and the price, and a meter."""
    rng = np.random.default_rng(seed)
    index = pd.date_range("2025-03-03", periods=24 * days, freq="h", tz="Europe/Paris")
    price = np.repeat(rng.uniform(8, 12, days * 3), 8)
    busy = np.exp(-(((index.hour.to_numpy() - 13) / 3) ** 2)) * np.where(
        index.day_of_week < 5, 1, 0.3
    )
    sales = 100 + 50 * busy - 4 * price + np.arange(len(index)) / 30 + rng.normal(0, 1, len(index))
    energy = np.cumsum(5 + 10 * busy + rng.normal(0, 0.3, len(index)))
    return pd.DataFrame({"sales": sales, "price": price, "energy": energy}, index)


class Forecaster(models.Detector):
    """A user's own, which is not registered with Keras."""

    def __init__(self, units=8, **kwargs):
        super().__init__(**{"learning_rate": 1e-2, **kwargs})
        self.units = units

    def build_network(self, sensors):
        self.hidden = keras.layers.Conv1D(self.units, 4, activation="tanh")
        self.readout = keras.layers.Dense(sensors)

    def rows_per_error(self, window):
        return 5

    def codes(self, scaled):
        return self.hidden(scaled[:, 1:])

    def errors(self, scaled, training=False):
        return scaled[:, 4:] - self.readout(self.hidden(scaled[:, :-1]))


def small(name, **overrides):
    if name == "AutoDetector":
        return models.AutoDetector(**{"seed": 0, "stretch": 0.25, **_QUICK, **overrides})
    return getattr(models, name)(**{"seed": 0, "smoothing": 4, **_SMALL.get(name, {}), **overrides})


def fit_small(name, **overrides):
    model = small(name, **overrides)
    model.fit(waves(), epochs=3, verbose=0)
    return model


def numpy(tensor):
    return np.asarray(
        tensor.numpy()
        if isinstance(tensor, keras.Variable)
        else keras.ops.convert_to_numpy(tensor),
        np.float64,
    )


def assert_same(actual, expected, tolerance=1e-4):
    expected = np.asarray(expected)
    np.testing.assert_allclose(
        actual, expected, tolerance, tolerance * np.abs(expected).mean() / 10
    )


def environment(backend=None, **more):
    backend = backend or keras.backend.backend()
    return {**os.environ, "KERAS_BACKEND": backend, "PYTHONPATH": str(ROOT), **more}


def run_python(code, *arguments, backend=None, **variables):
    """Run code in a fresh process, and return what it printed."""
    result = subprocess.run(
        [sys.executable, "-c", WITHOUT_GC + code, *map(str, arguments)],
        env=environment(backend, **variables),
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


def station(days=20, seed=0, start="2025-10-11", zone=None):
    """Quarter-hourly: a load that follows the local clock, its meter, and a steady pressure.

    By default, day 15 has the autumn's clock change in Paris. Without a `zone`, the stamps are
    that city's wall times.
    """
    rng = np.random.default_rng(seed)
    index = pd.date_range(start, periods=96 * days, freq="15min", tz=zone or "Europe/Paris")
    hour = np.asarray(index.hour + index.minute / 60)
    load = 50 + 20 * np.sin(2 * np.pi * hour / 24) + rng.normal(0, 0.5, len(index))
    sensors = {
        "load": load,
        "energy": 1e6 + np.cumsum(load / 4 + rng.normal(0, 0.1, len(index))),
        "pressure": rng.normal(5, 0.1, len(index)),
    }
    return pd.DataFrame(sensors, index if zone else index.tz_localize(None))


def fit_plain(name, rows, **options):
    """A detector that trains no network."""
    own = {"network": False} if name == "AutoDetector" else {"false_alarm_rate": 1e-5}
    model = getattr(models, name)(**{"seed": 0, **own, **options})
    model.fit(rows, verbose=0)
    return model


BAKERY_OPTIONS = {"inputs": ["product"], "holidays": ["2025-02-12", "2025-05-29"]}


def bakery(days=170, seed=0):
    """Hourly, with something for each optional part of `AutoDetector`.

    Orders follow the product, working hours and month ends, and are quiet on holidays. A tank goes
    through phases, a bin fills and is emptied, and a delay spikes.
    """
    rng, index = (
        np.random.default_rng(seed),
        pd.date_range("2025-01-06", periods=24 * days, freq="h"),
    )
    rows, hour = len(index), index.hour.to_numpy()
    product = rng.integers(3, size=rows // 12).repeat(12)
    off = index.normalize().isin(pd.to_datetime(BAKERY_OPTIONS["holidays"])) | (
        index.day_of_week > 4
    )
    busy = np.exp(-(((hour - 13) / 3) ** 2)) * np.where(off, 0.3, 1)
    orders = 100 + 200 * busy + np.array([0, 60, 20])[product] + 150 * index.is_month_end
    filled, level = [], 0.0
    for step in rng.gamma(8, 0.5, rows):
        filled.append(level := 0.0 if level > 200 else level + step)
    tank = np.tile([20.0, 80.0], rows // 20).repeat(rng.integers(12, 22, rows // 10))[:rows]
    spikes = (rng.random(rows) < 0.02) * 300 * (1 + rng.pareto(1.5, rows))
    table = {
        "product": np.array(["oat", "rye", "spelt"])[product],
        "orders": orders + rng.normal(0, 1 + 12 * busy),
        "tank": tank + rng.normal(0, 0.5, rows),
        "bin": filled,
        "delay": rng.lognormal(np.log(100), 0.15, rows) + spikes,
    }
    return pd.DataFrame(table, index)


def bakery_faults():
    """The rows after `bakery()[:3000]`, with a fault in each sensor; and where those are."""
    rows = bakery()[3000:].copy()
    faults = {"orders": (96, 102), "tank": (300, 380), "delay": (700, 780), "bin": (980, 1080)}
    rows.iloc[slice(*faults["orders"]), 1] -= 12
    rows.iloc[slice(*faults["tank"]), 2] = np.random.default_rng(1).normal(80, 0.5, 80)
    rows.iloc[slice(*faults["delay"]), 4] += 100
    rows.iloc[980:, 3] = rows.iloc[979, 3] + np.cumsum(np.random.default_rng(2).gamma(8, 0.5, 100))
    return rows, faults


def minutes(rows, **columns):
    return pd.DataFrame(columns, pd.date_range("2025-01-06", periods=rows, freq="min"))


def shifted(rows, sensor, start, stop, by):
    rows = rows.copy()
    rows.loc[rows.index[start:stop], sensor] += by
    return rows


def flagged(model, rows, start, stop):
    return int(model.detect(rows).flags.iloc[start:stop].sum())
