"""Situations in which what is normal depends on the hour, the date, the load or the mode.

Importing this adds them to the `SCENARIOS` of `scenarios.py`.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests.more_scenarios import SCENARIOS
from tests.scenarios import Scenario, cut, office, pump, scenario, stamps

# In these, the spread follows the clock or an input.
NEED_THE_NETWORK = {
    "night_outage",
    "night_outage_of_counts",
    "night_outage_in_correlated_noise",
    "night_outage_among_six_sensors",
    "error_rate_of_few_requests",
    "rough_mode",
}
__all__ = ["NEED_THE_NETWORK", "SCENARIOS"]


def hours_of(index):
    return np.asarray(index.hour + index.minute / 60)


def traffic(index, night, peak):
    return night + peak * np.exp(-(((hours_of(index) - 14) / 4) ** 2))


def correlated(rng, rows, memory):
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=rows))


def phases(rng, odd_rows=None, odd_level=80):
    """A tank idles, heats and holds, each for a varying time. The sixty-first hold is odd."""
    parts, holds = [], []
    for cycle in range(70):
        top, rows = (odd_level, odd_rows) if cycle == 60 else (80, None)
        parts += [np.full(rng.integers(20, 60), 20.0), np.linspace(20, top, rng.integers(8, 14))]
        start = sum(map(len, parts))
        parts += [np.full(rows or rng.integers(30, 60), top)]
        holds.append((start, start + len(parts[-1])))
        parts += [np.linspace(top, 20, rng.integers(8, 14))]
    values = np.concatenate(parts)
    values += rng.normal(0, 0.5, len(values))
    heat = pd.Series(values, stamps(len(values), "min"), name="heat")
    return *cut(heat, 4000), [tuple(np.array(holds[60]) - 4000)]


@scenario
def night_outage(rng):
    """Noise is 5% of a level that is twenty times higher by day. Two night hours lose 80%."""
    index = stamps(288 * 21, "5min")
    level = 100 + 1900 * np.exp(-(((hours_of(index) - 14) / 4) ** 2))
    train, test = cut(pd.Series(level * rng.normal(1, 0.05, len(index)), index), 288 * 14)
    test.iloc[888:912] *= 0.2
    return Scenario(train, test, [(888, 912)], cover=0.5)


@scenario
def month_end(rng):
    """Invoices double at month ends. One of those lacks that, and one other day has it."""
    index = stamps(365 * 3, "D")
    count = rng.normal(1000, 30, len(index)) - 300 * (index.day_of_week > 4)
    train, test = cut(pd.Series(count + 1000 * index.is_month_end, index, name="invoices"), 730)
    skipped = int(np.flatnonzero(test.index.is_month_end)[4])
    test.iloc[skipped] -= 1000
    test.iloc[skipped + 105] += 1000
    return Scenario(train, test, [(skipped, skipped + 1), (skipped + 105, skipped + 106)], grace=3)


@scenario
def holidays(rng):
    """Four holidays were like Sundays, and a fifth comes. A quiet day not listed is a fault."""
    index = stamps(168 * 12, "h")
    dates = pd.to_datetime(["2025-01-22", "2025-02-10", "2025-02-21", "2025-03-06", "2025-03-19"])
    quiet = index.normalize().isin([*dates, pd.Timestamp("2025-03-25")]) | (index.day_of_week > 4)
    busy = np.exp(-(((hours_of(index) - 13) / 3) ** 2)) * np.where(quiet, 0.3, 1)
    train, test = cut(pd.Series(100 + 50 * busy + rng.normal(0, 1, len(index)), index), 168 * 9)
    return Scenario(
        train, test, [(15 * 24, 16 * 24)], false_events=0, options={"holidays": list(dates)}
    )


@scenario
def product_codes(rng):
    """A line makes six products, given by code as an input. One is run at another's temperature."""
    codes = np.concatenate([rng.permutation(6) for _ in range(10)]).repeat(120)
    heat, speed = np.array([[180, 220, 195, 240, 170, 210], [30, 22, 41, 35, 26, 45]], float)[
        :, codes
    ]
    table = {
        "product": np.array([101, 102, 205, 310, 311, 420])[codes],
        "heat": heat + rng.normal(0, 1, len(codes)),
        "speed": speed + rng.normal(0, 0.4, len(codes)),
    }
    train, test = cut(pd.DataFrame(table, stamps(len(codes), "min")), 5040)
    start = 720 + int(np.argmax(test["product"].to_numpy()[720:] == 205))
    test.iloc[start : start + 120, 1] += 15
    return Scenario(train, test, [(start, start + 120)], cover=0.8, options={"inputs": ["product"]})


@scenario
def heavy_tailed_latency(rng):
    """Latency often spikes for a row. After a release its usual value doubles for three hours."""
    rows = 1440 * 6
    spikes = (rng.random(rows) < 0.02) * 300 * (1 + rng.pareto(1.5, rows))
    latency = pd.Series(rng.lognormal(np.log(100), 0.15, rows) + spikes, stamps(rows, "min"))
    train, test = cut(latency, 1440 * 4)
    test.iloc[1500:1680] += 100
    return Scenario(train, test, [(1500, 1680)], cover=0.5)


@scenario
def heap_leak(rng):
    """A heap fills and is collected, over and over. Then a leak lifts it to four times its peak."""
    rows, used, heap = 1440 * 6, 0.0, []
    for step in rng.gamma(8, 0.5, rows):
        used = 0.0 if used > 200 else used + step
        heap.append(300 + used)
    train, test = cut(pd.Series(heap, stamps(rows, "min"), name="heap"), 1440 * 4)
    test.iloc[800:] += np.linspace(0, 1500, len(test) - 800)
    return Scenario(train, test, [(800, len(test))], cover=0.5)


@scenario
def sparse_counts(rng):
    """Deliveries come on 40% of days. Then there are 40 days with none, and 21 with one each."""
    comes = rng.random(2190) < 0.4
    comes[1710:1750], comes[1960:1981] = False, True
    train, test = cut(pd.Series(comes * rng.normal(15, 3, 2190), stamps(2190, "D")), 1460)
    return Scenario(train, test, [(250, 290), (500, 521)])


@scenario
def retrained_after_deploy(rng):
    """A deploy raised the level three days before the refit. The new level is the normal one."""
    whole = pd.concat(pump(rng))
    whole.iloc[288 * 11 :, 2] += 2
    train, test = cut(whole, 288 * 14)
    test.iloc[1200:1230, 2] += 1.5
    return Scenario(train, test, [(1200, 1230)], cover=0.8)


@scenario
def night_outage_of_counts(rng):
    index = stamps(144 * 21, "10min")
    train, test = cut(pd.Series(rng.poisson(traffic(index, 40, 3000)), index, float), 144 * 14)
    test.iloc[444:462] = rng.poisson(8, 18)
    return Scenario(train, test, [(444, 462)], cover=0.5)


@scenario
def night_outage_in_correlated_noise(rng):
    index = stamps(288 * 21, "5min")
    level = traffic(index, 50, 1500) * (1 + 0.06 * correlated(rng, len(index), 0.7))
    train, test = cut(pd.Series(level, index), 288 * 14)
    test.iloc[600:630] *= 0.3
    return Scenario(train, test, [(600, 630)], cover=0.5)


@scenario
def night_outage_among_six_sensors(rng):
    index = stamps(288 * 21, "5min")
    levels = traffic(index, 100, 1900)[:, None] * rng.normal(1, 0.05, (len(index), 6))
    train, test = cut(pd.DataFrame(levels, index), 288 * 14)
    test.iloc[888:912, 2] *= 0.2
    return Scenario(train, test, [(888, 912)], cover=0.5)


@scenario
def error_rate_of_few_requests(rng):
    """The rate is noisy at night, when requests are few. By day, a doubled one is a fault."""
    index = stamps(288 * 21, "5min")
    requests, chance = rng.poisson(traffic(index, 30, 5000)), np.full(len(index), 0.02)
    chance[288 * 17 + 156 : 288 * 17 + 180] = 0.04
    table = {"requests": requests, "errors": rng.binomial(requests, chance) / requests}
    train, test = cut(pd.DataFrame(table, index), 288 * 14)
    return Scenario(train, test, [(1020, 1044)], cover=0.5, options={"inputs": ["requests"]})


@scenario
def rough_mode(rng):
    """One mode is ten times as noisy as the other, in which a small step is a fault."""
    rough = np.arange(60).repeat(rng.integers(60, 160, 60)) % 2
    shake = 5 + 3 * rough + rng.normal(0, np.where(rough, 1, 0.1))
    table = {"mode": np.where(rough, "coarse", "fine"), "shake": shake}
    train, test = cut(pd.DataFrame(table, stamps(len(rough), "min")), 4000)
    start = 4410 + int(np.argmax(np.diff(rough[4400:]) < 0)) - 4000
    test.iloc[start : start + 40, 1] += 0.6
    return Scenario(train, test, [(start, start + 40)], cover=0.5, options={"inputs": ["mode"]})


@scenario
def spiky_latency_with_a_daily_cycle(rng):
    index = stamps(288 * 21, "5min")
    usual = traffic(index, 80, 40) * np.exp(0.1 * correlated(rng, len(index), 0.4))
    spikes = (rng.random(len(index)) < 0.03) * rng.lognormal(6, 0.8, len(index))
    train, test = cut(pd.Series(usual + spikes, index), 288 * 14)
    test.iloc[900:1000] += 60
    return Scenario(train, test, [(900, 1000)], cover=0.5)


@scenario
def heavy_tails_beside_calm_sensors(rng):
    train, test = pump(rng)
    for part in (train, test):
        part["queue"] = 20 + rng.standard_t(1.5, len(part))
    test.iloc[700:820, 3] += 4
    return Scenario(train, test, [(700, 820)], cover=0.5)


@scenario
def hourly_orders_stop(rng):
    orders = pd.Series(rng.poisson(0.7, 24 * 90), stamps(24 * 90, "h"), float)
    train, test = cut(orders, 24 * 60)
    test.iloc[300:360] = 0
    return Scenario(train, test, [(300, 360)])


@scenario
def quarter_end(rng):
    index = stamps(365 * 4, "D")
    sales = rng.normal(500, 15, len(index)) - 200 * (index.day_of_week > 4)
    train, test = cut(pd.Series(sales + 500 * index.is_quarter_end, index), 365 * 3)
    skipped = int(np.flatnonzero(test.index.is_quarter_end)[1])
    test.iloc[skipped] -= 500
    return Scenario(train, test, [(skipped, skipped + 1)], grace=3)


@scenario
def month_end_in_proportion(rng):
    index = stamps(365 * 3, "D")
    sales = rng.normal(500, 15, len(index)) * np.where(index.day_of_week > 4, 0.6, 1)
    train, test = cut(pd.Series(sales * (1 + index.is_month_end), index), 730)
    test.iloc[130] *= 2
    return Scenario(train, test, [(130, 131)], grace=3)


@scenario
def job_on_the_first_of_the_month(rng):
    index = stamps(24 * 270, "h")
    job = (index.day == 1) & (index.hour >= 2) & (index.hour < 6)
    train, test = cut(pd.Series(rng.normal(30, 2, len(index)) + 50 * job, index), 24 * 180)
    test.iloc[24 * 10 + 2 : 24 * 10 + 6] += 50
    return Scenario(train, test, [(242, 246)], cover=0.5)


@scenario
def first_holiday_of_a_country(rng):
    """None falls in the training rows. Good Friday, Easter Monday and May Day come later."""
    index = stamps(168 * 18, "h")
    closed = index.normalize().isin(pd.to_datetime(["2025-04-18", "2025-04-21", "2025-05-01"]))
    as_sundays = index + pd.to_timedelta(closed * (6 - index.day_of_week), unit="D")
    train, test = cut(pd.Series(np.asarray(office(rng, as_sundays)), index), 168 * 10)
    test.iloc[250:256] -= 20
    return Scenario(train, test, [(250, 256)], false_events=0, options={"holidays": "DE-NW"})


@scenario
def named_products_that_take_time(rng):
    order = np.concatenate([rng.permutation(4) for _ in range(14)]).repeat(130)
    heat = pd.Series(np.array([150.0, 210, 175, 235])[order]).ewm(span=8).mean().to_numpy()
    names = pd.Categorical(np.array(["rye", "spelt", "wheat", "oat"])[order])
    table = {"product": names, "heat": heat + rng.normal(0, 1, len(heat))}
    train, test = cut(pd.DataFrame(table, stamps(len(heat), "min")), 5200)
    test.iloc[700:770, 1] -= 10
    return Scenario(train, test, [(700, 770)], cover=0.8, options={"inputs": ["product"]})


@scenario
def disk_is_no_longer_emptied(rng):
    rows, used, disk = 288 * 21, 0.0, []
    for row, step in enumerate(rng.gamma(4, 0.1, rows)):
        used = rng.uniform(0, 3) if used > rng.normal(40, 2) and row < 288 * 18 else used + step
        disk.append(20 + used)
    train, test = cut(pd.Series(disk, stamps(rows, "5min"), name="disk"), 288 * 14)
    return Scenario(train, test, [(288 * 4, len(test))], cover=0.5)


@scenario
def retrained_after_a_move(rng):
    """A daily cycle fell to another level in the last two of 28 days."""
    index = stamps(96 * 35, "15min")
    load = traffic(index, 100, 30) + rng.normal(0, 2, len(index))
    load[96 * 26 :] -= 40
    train, test = cut(pd.Series(load, index), 96 * 28)
    test.iloc[400:420] += 20
    return Scenario(train, test, [(400, 420)], cover=0.8)


@scenario
def retrained_after_a_loss_in_proportion(rng):
    """The level and the daily cycle both fell by 30%, in the last two of 14 days."""
    index = stamps(288 * 21, "5min")
    share = np.where(np.arange(len(index)) > 288 * 12, 0.7, 1)
    load = share * traffic(index, 200, 100) + rng.normal(0, 4, len(index))
    train, test = cut(pd.Series(load, index), 288 * 14)
    test.iloc[900:930] += 50
    return Scenario(train, test, [(900, 930)], cover=0.7)


@scenario
def each_product_takes_its_own_power_per_load(rng):
    product, load = rng.integers(3, size=100).repeat(90), rng.uniform(20, 100, 300).repeat(30)
    power = np.array([1, 2, 0.5])[product] * load + rng.normal(0, 1, 9000)
    table = {"product": np.array(["a", "b", "c"])[product], "load": load, "power": power}
    train, test = cut(pd.DataFrame(table, stamps(9000, "min")), 6000)
    test.iloc[1000:1050, 2] += 15
    return Scenario(train, test, [(1000, 1050)], cover=0.5, options={"inputs": ["product", "load"]})


@scenario
def phase_lasts_too_long(rng):
    return Scenario(*phases(rng, odd_rows=200), cover=0.4)


@scenario
def phase_is_cut_short(rng):
    train, test, [(start, stop)] = phases(rng, odd_rows=6)
    return Scenario(train, test, [(start, stop + 3)])


@scenario
def phase_at_another_level(rng):
    return Scenario(*phases(rng, odd_level=65), cover=0.5)
