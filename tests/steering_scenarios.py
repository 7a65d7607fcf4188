"""Situations in which an operator steers the alarms, or two faults meet.

Importing this adds them to the `SCENARIOS` of `scenarios.py`.
"""

import dataclasses

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests.context_scenarios import NEED_THE_NETWORK, SCENARIOS
from tests.scenarios import Scenario, cut, pump, scenario, stamps

__all__ = ["NEED_THE_NETWORK", "SCENARIOS"]


def coupled(rng, sensors=5):
    """Sensors that share one wandering load, which is five times their own noise."""
    load = lfilter([0.31], [1, -0.95], rng.normal(size=6000))
    values = 50 + load[:, None] + rng.normal(0, 0.2, (6000, sensors))
    return cut(pd.DataFrame(values, stamps(6000, "min"), list("abcdefghijkl"[:sensors])), 4000)


def traffic(rng):
    """Requests that are five times as many by day, and memory in use, which wanders slowly."""
    requests = rng.poisson(300 + 200 * np.sin(2 * np.pi * (np.arange(6048) / 288 - 9 / 24)))
    memory = 60 + lfilter([0.1], [1, -0.98], rng.normal(size=6048))
    rows = pd.DataFrame({"requests": requests, "memory": memory}, stamps(6048, "5min"), dtype=float)
    return cut(rows, 4032)


def dismissing(seen, first, last, test):
    def play(model):
        model.dismiss(seen, seen.index[first], seen.index[last])
        return model.detect(test, history=seen).flags

    return play


def accepting(seen, first, sensors, test):
    def play(model):
        model.accept(seen[first:], sensors=sensors)
        return model.detect(test, history=seen).flags

    return play


def with_rules(test, **rules):
    def play(model):
        model.alarm_rules = dataclasses.replace(model.alarm_rules, **rules)
        return model.detect(test).flags

    return play


@scenario
def dismissed_alarm(rng):
    """The first flush is called harmless. Later flushes are silent; other faults are not."""
    train, test = pump(rng)
    for start in (100, 650, 950, 1700):
        test.iloc[start : start + 12, 0] += 15
    test.iloc[1300:1320, 2] += 1.5
    test.iloc[1500:1512, 0] -= 15
    seen, test = cut(test, 300)
    faults, play = [(1000, 1020), (1200, 1212)], dismissing(seen, 100, 111, test)
    return Scenario(train, test, faults, cover=0.8, false_events=0, play=play)


@scenario
def flushes_of_other_sizes(rng):
    """Longer, shorter, larger and smaller ones are silent. One of thrice the size is not."""
    train, test = pump(rng)
    sizes = [(12, 5), (20, 5), (5, 5), (12, 7), (18, 6.5), (12, 3), (12, 15)]
    for number, (rows, height) in enumerate(sizes):
        test.iloc[100 + 250 * number : 100 + 250 * number + rows, 0] += height
    seen, test = cut(test, 300)
    play = dismissing(seen, 100, 111, test)
    return Scenario(train, test, [(1300, 1312)], cover=0.9, false_events=0, play=play)


@scenario
def flush_that_does_not_end(rng):
    """It begins like a dismissed one, and alarms once it has lasted twice as long."""
    train, test = pump(rng)
    test.iloc[100:112, 0] += 15
    test.iloc[800:1100, 0] += 15
    seen, test = cut(test, 300)
    play = dismissing(seen, 100, 111, test)
    return Scenario(train, test, [(500, 800)], cover=0.85, false_events=0, play=play)


@scenario
def cleaning_cycle(rng):
    """Flow rises as pressure falls, which is harmless. Either alone is a fault, as is more."""
    train, test = pump(rng)
    for start, flow, heat, pressure in [
        (100, 10, 0, -1),
        (500, 12, 0, -1.2),
        (800, 10, 0, 0),
        (1100, 0, 0, -1),
        (1400, 10, 4, -1),
        (1700, 8, 0, -0.8),
    ]:
        test.iloc[start : start + 30] += [flow, heat, pressure]
    seen, test = cut(test, 300)
    faults, play = [(500, 530), (800, 830), (1100, 1130)], dismissing(seen, 100, 129, test)
    return Scenario(train, test, faults, cover=0.8, false_events=0, play=play)


@scenario
def dismissed_hump(rng):
    """A slow hump is dismissed with a wide margin. A step of its height is another thing."""
    train, test = pump(rng)
    for start, rows in ((100, 80), (600, 100), (1000, 64)):
        test.iloc[start : start + rows, 1] += 5 * np.hanning(rows)
    test.iloc[1500:1512, 1] += 5
    seen, test = cut(test, 300)
    play = dismissing(seen, 60, 220, test)
    return Scenario(train, test, [(1200, 1212)], cover=0.8, false_events=0, play=play)


@scenario
def outage_at_other_hours(rng):
    """A restart at night is harmless, and so is one by day, which loses more. A long one is not."""
    train, test = traffic(rng)
    for start, rows in (12, 4), (470, 5), (1030, 3), (1300, 60):
        test.iloc[start + 288 : start + 288 + rows] = 0
    seen, test = cut(test, 400)
    play = dismissing(seen, 300, 303, test)
    return Scenario(train, test, [(1188, 1248)], cover=0.7, false_events=0, play=play)


@scenario
def dismissed_without_its_tail(rng):
    """Only the rows of a backup are given, though its alarm outlasts them."""
    train, test = traffic(rng)
    for start, rows, size in (300, 12, 6), (700, 15, 7), (1000, 9, 5), (1500, 12, -6):
        test.iloc[start : start + rows, 1] += size
    seen, test = cut(test, 400)
    play = dismissing(seen, 300, 311, test)
    return Scenario(train, test, [(1100, 1112)], cover=0.9, false_events=0, play=play)


@scenario
def accepted_level(rng):
    """The operator accepts a lasting step. Small faults of that sensor and of another alarm."""
    train, test = pump(rng)
    test.iloc[100:, 1] += 8
    test.iloc[900:930, 1] += 3
    test.iloc[1400:1430, 2] += 1.5
    seen, test = cut(test, 300)
    play = accepting(seen, 100, ["temperature"], test)
    return Scenario(train, test, [(600, 630), (1100, 1130)], cover=0.8, play=play)


@scenario
def accepted_among_coupled_sensors(rng):
    """A recalibrated sensor is still held to its relation with the others."""
    train, test = coupled(rng)
    test.iloc[100:, 1] += 10
    test.iloc[900:940, 1] += 2.2
    seen, test = cut(test, 300)
    return Scenario(train, test, [(600, 640)], cover=0.5, play=accepting(seen, 100, None, test))


@scenario
def accepted_traffic(rng):
    """Traffic triples, and its daily swing and its noise with it."""
    train, test = pump(rng)
    test.iloc[100:, 0] *= 3
    test.iloc[900:930, 0] -= 12
    seen, test = cut(test, 300)
    return Scenario(train, test, [(600, 630)], cover=0.8, play=accepting(seen, 100, "flow", test))


@scenario
def accepted_rate_of_a_meter(rng):
    """A second machine adds half to what a meter counts."""
    whole = pd.concat(pump(rng))
    whole.iloc[4132:, 0] *= 1.5
    whole.iloc[4932:4962, 0] -= 8
    train, test = cut(whole.assign(flow=whole["flow"].cumsum()), 4032)
    seen, test = cut(test, 300)
    return Scenario(train, test, [(600, 630)], cover=0.8, play=accepting(seen, 100, "flow", test))


def after_an_accepted_step(train, test):
    faults, play = [(300, 400), (1400, 1430)], with_rules(test, accept_after=100)
    return Scenario(train, test, faults, cover=0.8, grace=100, play=play)


@scenario
def accept_after_spares_others(rng):
    """The rule `accept_after` ends one sensor's alarm. A later fault of another still alarms."""
    train, test = pump(rng)
    test.iloc[300:, 1] += 8
    test.iloc[1400:1430, 2] += 1.5
    return after_an_accepted_step(train, test)


@scenario
def accept_after_among_coupled_sensors(rng):
    """The step spills into the others' scores, which must neither alarm nor hide their fault."""
    train, test = coupled(rng)
    test.iloc[300:, 1] += 10
    test.iloc[1400:1430, 3] += 6
    return after_an_accepted_step(train, test)


@scenario
def accept_after_and_a_second_step(rng):
    """The accepted sensor itself then goes far further."""
    train, test = pump(rng)
    test.iloc[300:, 1] += 8
    test.iloc[1400:1430, 1] += 40
    return after_an_accepted_step(train, test)


@scenario
def sensor_retired(rng):
    """A sensor is removed for good. A later fault of another opens an event of its own."""
    train, test = pump(rng)
    test.iloc[300:, 1] = np.nan
    test.iloc[1400:1430, 2] += 1.5

    def play(model):  # Someone is paged when an event opens.
        return test.index.isin(model.detect(test).events["start"])

    return Scenario(train, test, [(300, 330), (1400, 1430)], play=play)


@scenario
def muted_among_coupled_sensors(rng):
    """A sensor reads nonsense, and is muted. The others are still held to their relation."""
    train, test = coupled(rng)
    test["b"] = rng.normal(0, 1e6, len(test))
    test.iloc[900:940, 3] += 2

    def play(model):
        model.muted = ["b"]
        return model.detect(test).flags

    return Scenario(train, test, [(900, 940)], cover=0.8, play=play)


@scenario
def too_small_to_matter(rng):
    """Pressure matters from 1 bar on. A clear step of 0.6 is silent, and one of 1.5 is not."""
    train, test = pump(rng)
    test.iloc[500:560, 2] += 0.6
    test.iloc[1400:1430, 2] += 1.5
    options = {"min_change": {"pressure": 1}}
    return Scenario(train, test, [(1400, 1430)], cover=0.8, false_events=0, options=options)


@scenario
def small_change_beside_a_fault(rng):
    """A lasting change that does not matter hides no fault of another sensor."""
    train, test = pump(rng)
    test.iloc[300:, 0] += 6
    test.iloc[300:330, 1] += 2.5
    test.iloc[900:930, 2] += 0.8
    test.iloc[1400:1430, 0] += 20
    faults, options = [(300, 330), (900, 930), (1400, 1430)], {"min_change": {"flow": "25%"}}
    return Scenario(train, test, faults, cover=0.8, options=options)
