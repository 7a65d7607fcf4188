"""Gross faults that some other part of the data, or of the detector, must not hide."""

import keras
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import keras_tsad as tsad
from tests.support import assert_same, fit_plain, flagged, minutes, shifted, small, waves

pytestmark = pytest.mark.filterwarnings("ignore:Filled", "ignore:The training rows seem")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def auto(train, **options):
    return fit_plain("AutoDetector", train, **options)


def wandering(rng, rows):
    level = 0.05 * lfilter([1], [1, -0.998], rng.normal(size=rows))
    x = minutes(rows, a=50 + level + rng.normal(0, 0.2, rows))
    return x[:3000], x[3000:]


def test_an_odd_input_hides_no_fault_of_an_unrelated_sensor(rng):
    load = np.repeat(rng.uniform(40, 60, 150), 20)
    load[2300:2600] = 100
    heat, other = 0.5 * load + rng.normal(0, 0.2, 3000), rng.normal(10, 1, 3000)
    x = minutes(3000, load=load, heat=heat, other=other)
    model = auto(x[:2000], inputs=["load"])
    assert flagged(model, x[2000:], 0, 1000) == 0
    assert flagged(model, shifted(x[2000:], "other", 400, 450, 50), 400, 450) >= 45


@pytest.mark.parametrize("rows", [1, 30])
def test_a_fault_code_in_training_does_not_blind_a_constant(rng, rows):
    x = minutes(3000, setting=20.0, b=rng.normal(size=3000))
    model = auto(shifted(x[:2000], "setting", 1000, 1000 + rows, 9979))
    assert flagged(model, shifted(x[2000:], "setting", 500, 700, 380), 500, 700) >= 190


def test_a_spike_hides_no_later_fault_of_another_sensor(rng):
    sine = 10 * np.sin(np.arange(3000) * 2 * np.pi / 50) + rng.normal(0, 0.5, 3000)
    x = minutes(3000, a=sine, **{f"s{n}": rng.normal(size=3000) for n in range(11)})
    test = shifted(shifted(x[2000:], "a", 350, 450, 5), "s0", 300, 301, 50)
    assert flagged(auto(x[:2000]), test, 350, 450) >= 80


def test_the_alarm_lasts_while_a_constant_is_off(rng):
    x = minutes(4000, errors=0.0)
    test = shifted(x[2000:], "errors", 500, 2000, rng.normal(30_000, 3000, 1500))
    report = auto(x[:2000]).detect(test)
    assert report.flags[500:].all() and report.events["severity"].tolist() == ["critical"]


@pytest.mark.filterwarnings("ignore:The readings of")
def test_rounding_excuses_no_railed_sensor(rng):
    x = minutes(3000, a=rng.normal(50.3, 0.1, 3000), b=rng.normal(7, 1, 3000)).round(3)
    test = x[2000:].copy()
    test.iloc[400:, 0] = np.r_[np.tile([0.0, 100.0], 3), np.full(594, 100.0)]
    assert flagged(auto(x[:2000]), test, 400, 1000) >= 590


@pytest.mark.parametrize("name", ["AutoDetector", "Mahalanobis"])
@pytest.mark.parametrize("fall", [1, 35, 500])
def test_a_meter_may_be_reset_but_not_run_backwards(rng, name, fall):
    x = minutes(3000, energy=1e5 + np.cumsum(rng.normal(10, 1, 3000)))
    model, lost = fit_plain(name, x[:2000]), np.minimum(np.arange(1, 601), 100) * (10.0 + fall)
    assert flagged(model, shifted(x[2000:], "energy", 400, 1000, -lost), 400, 500) >= 95
    reset = model.detect(shifted(x[2000:], "energy", 400, 1000, -x["energy"].iloc[2399]))
    assert not reset._found.signals.breached.any()


def test_lost_rows_hide_no_step_of_a_wandering_sensor(rng):
    train, test = wandering(rng, 4000)
    test = shifted(test, "a", 500, 1000, 2 * np.ptp(train["a"]))
    assert flagged(auto(train), test.drop(test.index[497:500]), 497, 997) >= 490


def test_a_fault_between_two_gaps_needs_no_score(rng):
    x = minutes(3000, a=rng.normal(size=3000))
    test = shifted(x[2000:], "a", 510, 530, 1000).drop(x.index[2000:][np.r_[497:500, 540:543]])
    report = fit_plain("Mahalanobis", x[:2000]).detect(test)
    assert report.flags[511:527].all() and not report.scores[511:527].any()


def test_a_calm_sensor_that_creeps_gets_one_drift(rng):
    x = minutes(9000, a=rng.normal(50, 1, 9000))
    test = shifted(x[3000:], "a", 500, 6000, np.linspace(0, 3, 5500))
    report = auto(x[:3000]).detect(test)
    assert report.flags[5000:].all() and report.explain()["kind"].tolist() == ["drift"]


def test_a_wandering_sensor_that_creeps_out_gets_one_drift(rng):
    train, test = wandering(rng, 9000)
    model = auto(train)
    assert model.detect(test).events.empty
    report = model.detect(
        shifted(test, "a", 500, 6000, np.linspace(0, 2 * np.ptp(train["a"]), 5500))
    )
    assert report.flags.any() and report.explain()["kind"].tolist() == ["drift"]
    assert report.events["end"].iloc[0] == test.index[-1]


def test_sensors_that_burst_in_training_hide_no_fault_of_a_calm_one(rng):
    x = minutes(4000, a=50 + rng.normal(size=4000))
    for number in range(18):
        values = rng.normal(size=4000)
        for at in rng.choice(2950, 12):
            values[at : at + rng.integers(5, 40)] += rng.lognormal(3, 0.7)
        x[f"s{number}"] = values
    assert flagged(auto(x[:3000]), shifted(x[3000:], "a", 500, 550, 8), 500, 550) >= 10


@pytest.mark.parametrize("value", [np.nan, 0.0])
def test_a_switch_that_dies_among_ten_sensors_is_flagged(rng, value):
    others = {f"s{n}": rng.normal(size=3000) for n in range(9)}
    x = minutes(3000, pump=np.arange(3000) // 30 % 2.0, **others)
    test = x[2000:].copy()
    test.iloc[300:, 0] = value
    assert flagged(auto(x[:2000]), test, 300, 1000) >= 600


def test_a_fault_at_the_end_of_training_is_named_and_the_advice_works(rng):
    x = shifted(minutes(3000, a=rng.normal(50, 1, 3000)), "a", 1880, 2400, 20)
    with pytest.warns(UserWarning, match=f"'a' at {x.index[1880]}.*fit on the rows before it"):
        auto(x[:2000])
    model = auto(x[:1880])
    assert flagged(model, x[2000:], 0, 400) > 390 and flagged(model, x[2000:], 410, 1000) == 0


def test_scan_reports_ten_gross_faults_unless_they_come_by_the_clock(rng):
    cycle = 50 + 5 * np.sin(np.arange(3000) * 2 * np.pi / 60) + rng.normal(0, 0.5, 3000)

    def found(starts):
        x = minutes(3000, a=cycle)
        for at in starts:
            x = shifted(x, "a", at, at + 5, 100)
        flags = tsad.scan(x, verbose=0).flags
        return sum(flags.iloc[at : at + 5].any() for at in starts)

    assert found([137, 420, 655, 1010, 1288, 1531, 1902, 2177, 2460, 2803]) == 10
    assert found(range(100, 3000, 240)) == 0


def test_scan_finds_nothing_in_healthy_rows_but_a_spike_in_the_first():
    rows = tsad.datasets.make_plant().train
    assert tsad.scan(rows, verbose=0).events.empty
    assert tsad.scan(shifted(rows, "flow", 0, 1, 500), verbose=0).flags.iloc[0]


def working_weeks(rng):
    index = pd.date_range("2025-01-06", periods=24 * 60, freq="h")
    busy = 30.0 * ((index.hour > 8) & (index.hour < 18) & (index.dayofweek < 5))
    busy[24 * 44 : 24 * 45] = 0
    x = pd.DataFrame({"a": rng.normal(100, 1, len(index)) + busy}, index)
    return x[: 24 * 42], x[24 * 42 :]


@pytest.mark.every_backend
def test_a_second_fit_chooses_its_parts_anew(rng, tmp_path):
    train, test = working_weeks(rng)
    auto(train[:48]).save(tmp_path / "model.keras")
    model, new = keras.saving.load_model(tmp_path / "model.keras"), auto(train)
    model.min_change = 2
    model.fit(train, verbose=0)
    assert flagged(model, test, 48, 72) and model.min_change == 2
    assert_same(model.score(test), new.score(test))
    model.save(tmp_path / "model.keras")
    assert_same(keras.saving.load_model(tmp_path / "model.keras").score(test), new.score(test))


@pytest.mark.parametrize("inside", [False, True])
def test_so_does_one_that_holds_a_network_or_is_a_member(rng, inside, tmp_path):
    def make():
        if inside:
            return tsad.models.AutoDetector(network=small("TCN"), seed=0)
        return tsad.models.Ensemble([tsad.models.AutoDetector(network=False)], seed=0)

    (train, _), model, new = working_weeks(rng), make(), make()
    model.fit(train[:200], epochs=1, verbose=0)
    model.save(tmp_path / "model.keras")
    model, before = keras.saving.load_model(tmp_path / "model.keras"), model.layout
    for own in (model, new):
        own.fit(train, epochs=1, verbose=0)
    assert before.shapes() != model.layout.shapes() == new.layout.shapes()


def test_a_second_fit_keeps_the_optimizer_that_was_given(rng):
    train, model = working_weeks(rng)[0], small("AutoDetector")
    model.fit(train[:200], epochs=1, verbose=0)
    model.compile(keras.optimizers.SGD(0.003))
    model.fit(train, epochs=1, verbose=0)
    assert isinstance(model.optimizer, keras.optimizers.SGD)


def test_a_fault_that_raises_a_sensor_is_explained_as_high():
    train, test = wandering(np.random.default_rng(1), 5000)
    report = auto(train).detect(shifted(test, "a", 500, 600, np.linspace(2, 6, 100)))
    line = report.explain().iloc[0]
    assert line["kind"] == "high" and line["observed"] > line["expected"]


def test_an_accepted_rate_of_rare_events_is_quiet_and_a_higher_one_is_not(rng):
    x = minutes(4000, errors=np.r_[rng.poisson(0.05, 2500), rng.poisson(3, 1500)] * 1.0)
    model = auto(x[:2000])
    model.accept(x[2500:3000], sensors=["errors"])
    test = shifted(x[3000:], "errors", 900, 930, 15)
    assert flagged(model, test, 0, 900) <= 9 and flagged(model, test, 900, 930) >= 25


def test_a_faint_fault_after_a_spike_is_flagged_and_the_echo_of_a_gross_one_is_not(rng):
    x = minutes(5000, a=rng.normal(size=5000))
    model = fit_plain("Mahalanobis", x[:4000], false_alarm_rate=1e-3)
    spiked = shifted(x[4000:], "a", 400, 401, 10)
    assert flagged(model, spiked, 403, 445) == 0
    assert flagged(model, shifted(spiked, "a", 425, 530, 2.5), 430, 445) >= 10
    rows = shifted(waves(600, seed=1, start="2025-02-01"), "b", 360, 370, 30)
    assert len(auto(waves()).detect(rows).events) == 1


@pytest.mark.parametrize("name", ["AutoDetector", "Mahalanobis"])
def test_a_spike_hides_no_later_shift_of_its_own_sensor(rng, name):
    x = minutes(5000, a=rng.normal(size=5000), b=rng.normal(size=5000))
    rows = shifted(shifted(x[4000:], "a", 400, 401, 100), "a", 420, 480, 4)
    assert flagged(fit_plain(name, x[:4000]), rows, 430, 480) >= 40


@pytest.mark.parametrize("name", ["AutoDetector", "Mahalanobis"])
def test_a_fault_that_chatters_stays_in_alarm_between_its_bursts(rng, name):
    x = minutes(5000, a=rng.normal(size=5000))
    rows = shifted(x[4000:], "a", 400, 800, 30 * (np.arange(400) % 10 < 2))
    model = fit_plain(name, x[:4000])
    assert flagged(model, rows, 425, 790) == 365 and flagged(model, rows, 820, 900) == 0
