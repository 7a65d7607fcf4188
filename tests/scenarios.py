"""Everyday situations that a default detector must get right. Each is a seeded generator.

A scenario passes if every fault is flagged, and at most one false event and 1% of the rows are
flagged elsewhere. An alarm may outlast its fault by `grace` rows. A few lines of pandas, written
for the one case, find the faults of each.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

SCENARIOS = {}


@dataclass
class Scenario:
    train: pd.DataFrame | pd.Series | None  # None: there is only `test`, for `tsad.scan`.
    test: pd.DataFrame | pd.Series
    faults: list[tuple[int, int]]  # Half-open row ranges of `test`.
    cover: float = 0.0  # The share of each fault's rows that must be flagged.
    grace: int = 20
    false_events: int = 1
    history: bool = True  # Whether `train` is passed as `history`.
    options: dict = field(default_factory=dict)
    play: Callable | None = None  # From the fitted model to flags, where the user does more.

    def flags_of(self, model):
        if self.play is not None:
            return self.play(model)
        return model.detect(self.test, self.train if self.history else None).flags


def scenario(function):
    SCENARIOS[function.__name__] = function
    return function


def stamps(rows, step):
    return pd.date_range("2025-01-06", periods=rows, freq=step)


def cut(series, row):
    return series.iloc[:row].copy(), series.iloc[row:].copy()


def pump(rng):
    """Five-minute rows: two sensors with a daily cycle, and a steady, noisy pressure."""
    rows = 288 * 21
    day = np.sin(2 * np.pi * np.arange(rows) / 288)
    sensors = {
        "flow": 50 + 10 * day + rng.normal(0, 0.5, rows),
        "temperature": 55 + 5 * day + rng.normal(0, 0.3, rows),
        "pressure": 5 + rng.normal(0, 0.1, rows),
    }
    return cut(pd.DataFrame(sensors, stamps(rows, "5min")), 288 * 14)


def office(rng, index):
    """A load that peaks at midday, and is a quarter as high at weekends."""
    hour = np.asarray(index.hour + index.minute / 60)
    busy = np.exp(-(((hour - 13) / 3.5) ** 2)) * np.where(index.day_of_week < 5, 1, 0.25)
    return pd.Series(20 + 100 * busy + rng.normal(0, 3, len(index)), index, name="load")


def room(rng, rows):
    values = 22 + 2 * np.sin(2 * np.pi * np.arange(rows) / 24) + rng.normal(0, 0.3, rows)
    return pd.Series(values, stamps(rows, "h"), name="celsius")


@scenario
def recovery(rng):
    """The alarm ends when the fault does."""
    train, test = pump(rng)
    test.iloc[800:824, 0] -= 25
    return Scenario(train, test, [(800, 824)], cover=0.9, false_events=0)


@scenario
def second_fault(rng):
    """A large spike does not hide a smaller fault soon after it."""
    train, test = pump(rng)
    test.iloc[800:803, 0] += 40
    test.iloc[870:880, 2] += 1.5
    return Scenario(train, test, [(800, 803), (870, 880)], cover=0.8)


@scenario
def lasting_fault(rng):
    """The alarm stays on while the fault does."""
    train, test = pump(rng)
    test.iloc[600:, 1] += 45
    return Scenario(train, test, [(600, len(test))], cover=0.95)


@scenario
def stuck_sensor(rng):
    """A noisy sensor freezes at its most ordinary value."""
    train, test = pump(rng)
    test.iloc[700:1300, 2] = 5.0
    return Scenario(train, test, [(700, 1300)], cover=0.9)


@scenario
def glitch_in_training(rng):
    """One bad reading near the end of training does not blind the detector."""
    train, test = cut(room(rng, 3600), 2400)
    train.iloc[2160] += 100
    test.iloc[600:612] += 15
    return Scenario(train, test, [(600, 612)], cover=0.8)


@scenario
def stop_and_start(rng):
    """A machine stops and starts at random. Only its raised vibration is a fault."""
    on = np.concatenate([np.full(rng.integers(100, 400), k % 2) for k in range(80)])[:8000]
    sensors = {
        "current": on * rng.normal(30, 0.5, 8000),
        "vibration": on * rng.normal(4, 0.1, 8000) + rng.normal(0.1, 0.01, 8000),
    }
    train, test = cut(pd.DataFrame(sensors), 5000)
    start = next(row for row in range(1000, 2900) if on[4930 + row : 5060 + row].all())
    test.iloc[start : start + 60, 1] += 0.8
    return Scenario(train, test, [(start, start + 60)], cover=0.5)


@scenario
def growth(rng):
    """Traffic grows by 1.5% a day. Only a dip of 40% is a fault."""
    hours = np.arange(24 * 120)
    trend = 100 * 1.015 ** (hours / 24) * (1 + 0.3 * np.sin(2 * np.pi * hours / 24))
    traffic = pd.Series(trend * rng.normal(1, 0.02, len(hours)), stamps(len(hours), "h"))
    train, test = cut(traffic, 1440)
    test.iloc[400:406] *= 0.6
    return Scenario(train, test, [(400, 406)])


@scenario
def monthly(rng):
    """Seven years of monthly figures to learn from, then one bad month."""
    months = np.arange(120)
    sales = 100 + 0.2 * months + 20 * np.sin(2 * np.pi * months / 12) + rng.normal(0, 2, 120)
    train, test = cut(pd.Series(sales, pd.date_range("2010-01-01", periods=120, freq="MS")), 84)
    test.iloc[27] -= 20
    return Scenario(train, test, [(27, 28)], grace=3)


@scenario
def daily_job(rng):
    """A job runs at 06:00. Skipping it is a fault, as is a run at 15:00, or a smaller rise."""
    index = stamps(288 * 24, "5min")
    cpu = pd.Series(rng.normal(10, 1, len(index)), index, name="cpu")
    cpu[(index.hour == 6) & (index.minute < 10)] += 70
    train, test = cut(cpu, 288 * 14)
    faults = [(648, 650), (1620, 1622), (2484, 2508)]
    for (start, stop), change in zip(faults, (-70, 70, 15), strict=True):
        test.iloc[start:stop] += change
    return Scenario(train, test, faults)


@scenario
def quiet_weekday(rng):
    """Weekends are normal. A Wednesday that looks like one is not."""
    train, test = cut(office(rng, stamps(168 * 12, "h")), 168 * 8)
    test.iloc[384:408] = test.iloc[288:312].to_numpy()
    return Scenario(train, test, [(384, 408)])


@scenario
def gap_in_time(rng):
    """Ten hours of rows are absent. All that remain are normal."""
    train, test = pump(rng)
    return Scenario(train, test.drop(test.index[650:770]), [], false_events=0)


@scenario
def first_rows(rng):
    """The rows follow on from training, no `history` is passed, and the fault comes at once."""
    train, test = cut(office(rng, stamps(672 * 8, "15min")), 672 * 6)
    test.iloc[40:64] = 0
    return Scenario(train, test, [(40, 64)], history=False)


@scenario
def set_point(rng):
    """A new set point that the flow follows is no fault. A flow that leaves its set point is."""
    target = np.repeat(rng.uniform(40, 60, 40), 150)
    target[4650:4800] = 75
    flow = pd.Series(target).ewm(alpha=0.3).mean() + rng.normal(0, 0.3, 6000)
    train, test = cut(pd.DataFrame({"set_point": target, "flow": flow}), 4000)
    test.iloc[1450:1490, 1] -= 3
    return Scenario(train, test, [(1450, 1490)], false_events=0, options={"inputs": ["set_point"]})


@scenario
def rises_only(rng):
    """Only a rise of the pressure matters."""
    train, test = pump(rng)
    test.iloc[600:620, 2] += 1
    test.iloc[1400:1420, 2] -= 1
    options = {"direction": {"pressure": "up"}}
    return Scenario(train, test, [(600, 620)], cover=0.8, false_events=0, options=options)


@scenario
def one_file(rng):
    """There is no clean part to train on, and the fault lasts a month."""
    series = room(rng, 7200)
    series.iloc[2400:3120] += 100
    return Scenario(None, series, [(2400, 3120)], cover=0.9)


def judge(case, flags):
    """Whether the flags pass, and a line that says why."""
    flags = np.asarray(flags, bool)
    covers = [flags[start:stop].mean() for start, stop in case.faults]
    elsewhere = flags.copy()
    for start, stop in case.faults:
        elsewhere[max(start - 3, 0) : stop + case.grace] = False
    rows = np.flatnonzero(elsewhere)
    events = int(np.sum(np.diff(rows, prepend=-100) > 10))
    found = all(cover > 0 and cover >= case.cover for cover in covers)
    quiet = events <= case.false_events and len(rows) <= max(len(flags) / 100, 1)
    shares = ", ".join(f"{cover:.0%}" for cover in covers)
    return found and quiet, f"faults flagged [{shares}]; {events} false event(s), {len(rows)} rows"
