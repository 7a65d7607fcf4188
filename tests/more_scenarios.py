"""Other cases of the kinds in `scenarios.py`. Importing this adds them to its `SCENARIOS`."""

import numpy as np
import pandas as pd

from tests.scenarios import SCENARIOS, Scenario, cut, office, pump, room, scenario, stamps

__all__ = ["SCENARIOS"]


def job_at_six(rng, index):
    return pd.Series(rng.normal(10, 1, len(index)) + 50 * (index.hour == 6), index, name="cpu")


@scenario
def recovery_without_stamps(rng):
    train, test = (part.reset_index(drop=True) for part in pump(rng))
    test.iloc[900:1000, 1] += 12
    return Scenario(train, test, [(900, 1000)], cover=0.9)


@scenario
def lasting_fault_within_the_range(rng):
    train, test = pump(rng)
    test.iloc[500:, 0] -= 4
    return Scenario(train, test, [(500, len(test))], cover=0.95)


@scenario
def lone_spike(rng):
    train, test = pump(rng)
    test.iloc[1000, 2] = 5.7
    return Scenario(train, test, [(1000, 1001)], grace=3)


@scenario
def one_of_many_sensors(rng):
    rows = rng.normal(size=(3000, 60)) + np.sin(np.arange(3000)[:, None] / 9 + np.arange(60))
    train, test = cut(pd.DataFrame(rows), 2000)
    test.iloc[500:520, 17] += 7
    return Scenario(train, test, [(500, 520)], cover=0.7)


@scenario
def goes_missing(rng):
    train, test = pump(rng)
    test.iloc[700:1000, 0] = np.nan
    test.iloc[[200, 201, 202, 1500], 1] = np.nan
    return Scenario(train, test, [(700, 1000)], cover=0.9, false_events=0)


@scenario
def often_misses_rows(rng):
    whole = pd.concat(pump(rng))
    for start in rng.integers(0, len(whole), 40):
        whole.iloc[start : start + rng.integers(5, 40), 0] = np.nan
    return Scenario(*cut(whole, 288 * 14), [])


@scenario
def events_stop(rng):
    counts = pd.Series(rng.poisson(0.08, 6000).astype(float), stamps(6000, "min"))
    train, test = cut(counts, 4000)
    test.iloc[800:1500] = 0
    return Scenario(train, test, [(700, 1500)], cover=0.5)


@scenario
def burst_of_sparse_counts(rng):
    train, test = cut(pd.Series(rng.poisson(0.03, 7000).astype(float)), 5000)
    test.iloc[900:910] += rng.poisson(4, 10)
    return Scenario(train, test, [(900, 910)], cover=0.5)


@scenario
def long_incident_in_training(rng):
    train, test = pump(rng)
    train.iloc[3500:3800, 1] += 30
    test.iloc[600:640, 1] += 5
    return Scenario(train, test, [(600, 640)], cover=0.8)


@scenario
def fault_codes_in_training(rng):
    train, test = pump(rng)
    train.iloc[[100, 2000, 3900], 2] = -9999e9
    test.iloc[600:640, 2] += 1
    return Scenario(train, test, [(600, 640)], cover=0.8)


@scenario
def meter_with_resets(rng):
    index = stamps(96 * 40, "15min")
    use = office(rng, index) / 4
    use.iloc[3300:3340] += 20
    train, test = cut(use.groupby(np.arange(len(use)) // 1100).cumsum(), 96 * 28)
    return Scenario(train, test, [(612, 652)], cover=0.8)


@scenario
def trend_with_a_lasting_drop(rng):
    series = room(rng, 2400) + np.arange(2400) / 100
    train, test = cut(series, 1400)
    test.iloc[500:800] -= 8
    return Scenario(train, test, [(500, 800)], cover=0.9)


@scenario
def random_walk(rng):
    train, test = cut(pd.Series(rng.normal(size=5000).cumsum()), 2500)
    test.iloc[1200:1203] += 25
    return Scenario(train, test, [(1200, 1203)])


@scenario
def slow_fault(rng):
    train, test = pump(rng)
    test.iloc[400:, 2] += np.linspace(0, 2, len(test) - 400)
    return Scenario(train, test, [(400, len(test))], cover=0.6)


@scenario
def clock_change(rng):
    index = pd.date_range("2025-03-10", periods=96 * 28, freq="15min", tz="Europe/Paris")
    train, test = cut(job_at_six(rng, index), 96 * 16)
    test.iloc[824:828] += 50
    return Scenario(train, test.tz_convert("UTC"), [(824, 828)], false_events=0, history=False)


@scenario
def jitter(rng):
    train, test = pump(rng)
    for part in (train, test):
        part.index += pd.to_timedelta(rng.uniform(-60, 60, len(part)), unit="s")
    test.iloc[800:830, 1] += 3
    return Scenario(train, test, [(800, 830)], cover=0.8)


@scenario
def uneven_sampling(rng):
    seconds = np.cumsum(rng.exponential(600, 5000))
    load = office(rng, pd.Timestamp("2025-01-06") + pd.to_timedelta(seconds, unit="s"))
    train, test = cut(load, 4000)
    test.iloc[500:520] += 40
    return Scenario(train, test, [(500, 520)], cover=0.7)


@scenario
def different_rates(rng):
    whole = pd.concat(pump(rng))
    whole.iloc[np.arange(len(whole)) % 12 != 0, 1] = np.nan
    train, test = cut(whole, 288 * 14)
    test.iloc[600:660, 1] += 5
    return Scenario(train, test, [(600, 660)], cover=0.8)


@scenario
def slower_sampling(rng):
    train, test = pump(rng)
    test.iloc[800:880, 2] += 0.8
    test.iloc[1400:1480, 0] -= 5
    return Scenario(train, test.iloc[::4], [(200, 220), (350, 370)], cover=0.8)


@scenario
def fewer_decimals(rng):
    train, test = pump(rng)
    for part in (train, test):
        part["head"] = 2.98 + (part["flow"] - 50) / 2000 + rng.normal(0, 0.002, len(part))
    test.iloc[1400:1430, 2] += 1.5
    return Scenario(train, test.round(2), [(1400, 1430)], cover=0.8)


@scenario
def fault_after_a_gap(rng):
    train, test = (
        part.reset_index(drop=True).set_axis(stamps(len(part), "s") + pd.Timedelta(days=n))
        for n, part in enumerate(pump(rng))
    )
    test = test.drop(test.index[[100, 300, 301, *range(650, 790)]])
    test.iloc[660:680, 2] += 1.5
    return Scenario(train, test, [(660, 680)], cover=0.8, false_events=0)


@scenario
def weekly_job(rng):
    index = stamps(168 * 10, "h")
    backup = (index.day_of_week == 6) & (index.hour == 3)
    train, test = cut(room(rng, len(index)) + 10 * backup, 168 * 6)
    test.iloc[168 + 147] -= 10
    return Scenario(train, test, [(315, 316)])


@scenario
def a_hundred_days(rng):
    index = stamps(160, "D")
    train, test = cut(pd.Series(rng.normal(100, 3, 160) - 40 * (index.day_of_week > 4), index), 100)
    test.iloc[28] -= 35
    return Scenario(train, test, [(28, 29)], grace=3)


@scenario
def curved_response(rng):
    wind = pd.Series(rng.normal(size=6000)).ewm(span=60).mean().to_numpy() * 20 + 8
    power = 100 / (1 + np.exp(-(wind - 8) / 1.5)) + rng.normal(0, 1.5, 6000)
    train, test = cut(pd.DataFrame({"wind": wind, "power": power}), 4000)
    test.iloc[900:950, 1] -= 15
    return Scenario(train, test, [(900, 950)], cover=0.7, options={"inputs": ["wind"]})


@scenario
def falls_only_on_a_cycle(rng):
    train, test = (part.reset_index(drop=True) for part in pump(rng))
    test.iloc[600:630, 0] += 6
    test.iloc[1000:1030, 0] += 60
    test.iloc[1400:1430, 0] -= 6
    options = {"direction": {"flow": "down"}}
    return Scenario(train, test, [(1400, 1430)], cover=0.8, false_events=0, options=options)


@scenario
def lasting_fault_between_stops(rng):
    on = np.concatenate([np.full(rng.integers(80, 200), k % 2) for k in range(80)])[:8000]
    sensors = {"speed": on * rng.normal(50, 1, 8000), "heat": rng.normal(40, 0.5, 8000)}
    train, test = cut(pd.DataFrame(sensors), 6000)
    test.iloc[800:, 1] += 6
    return Scenario(train, test, [(800, len(test))], cover=0.9)


@scenario
def bearing_tone(rng):
    """Raw vibration at 5 kHz gains a tone for half a second, which raises its RMS by about 6%."""
    seconds = np.arange(30_000) / 5000
    turn = 2 * np.pi * 29.7 * seconds
    wave = np.sin(turn) + 0.4 * np.sin(2 * turn + 1) + rng.normal(0, 0.3, len(turn))
    wave[24_000:26_500] += 0.35 * np.sin(2 * np.pi * 1130 * seconds[:2500])
    train, test = cut(pd.Series(wave, name="g"), 20_000)
    return Scenario(train, test, [(4000, 6500)], cover=0.5, grace=300)


@scenario
def gear_whine_on_one_axis(rng):
    """Two axes of a gearbox whose speed wavers. One gains a whine, far from its mesh frequency."""
    turn = 2 * np.pi * np.cumsum(0.011 * (1 + 0.002 * np.sin(np.arange(16_000) / 900)))
    axes = np.column_stack([np.sin(turn) + 0.6 * np.sin(7 * turn), np.cos(turn)])
    axes += rng.normal(0, 0.4, axes.shape)
    axes[13_000:14_500, 1] += 0.5 * np.sin(2.2 * np.arange(1500))
    train, test = cut(pd.DataFrame(axes, columns=["x", "y"]), 12_000)
    return Scenario(train, test, [(1000, 2500)], cover=0.5, grace=300)
