"""Readings that are rounded more coarsely than those of training."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_tsad._series.rounding import Resolution, no_stretches
from tests.support import assert_same, fit_plain, station

pytestmark = pytest.mark.filterwarnings("ignore:The readings of .* are rounded")
NAMES = ["AutoDetector", "Mahalanobis"]


def water():
    series, rng = station(start="2025-05-01").drop(columns="energy"), np.random.default_rng(1)
    head = 2.98 + (series["load"] - 50) / 4000 + rng.normal(0, 0.002, len(series))
    return series.assign(head=head, setting=0.123456)


@cache
def model_of(name):
    return fit_plain(name, water()[:1344])


def units_in(trained, later):
    resolution = Resolution.learn(trained, np.ones(trained.shape[1], bool))
    return resolution.coarser_units(no_stretches(trained.shape[1]), trained[-1], later)[1]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "export",
    [
        lambda rows: rows.round(2),
        lambda rows: rows.round(2).astype("float32"),
        lambda rows: (rows * 20).round() / 20,
    ],
    ids=["two decimals", "through float32", "steps of 0.05"],
)
def test_rounding_raises_no_alarm_and_is_named_once(name, export):
    with pytest.warns(UserWarning, match="'head', 'setting' are rounded") as caught:
        report = model_of(name).detect(export(water()[1344:]))
    assert len(caught) == 1 and not report.flags[10:].any()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("sensor", "value", "kind"),
    [("pressure", 5.0, "stuck"), ("head", 3.05, "high"), ("setting", 0.15, "high")],
)
def test_faults_are_still_found_in_rounded_rows(name, sensor, value, kind):
    rows = water()[1344:].round(2)
    rows.loc[rows.index[300:400], sensor] = value
    report = model_of(name).detect(rows)
    assert report.flags[320:400].all()
    causes = report.explain().query("event == event.max()")
    assert causes["sensor"].iloc[0] == sensor
    assert causes["kind"].iloc[0] in (kind, "pattern" if name == "Mahalanobis" else kind)


@pytest.mark.parametrize("value", [2.98, 3.0])
def test_one_sensor_that_freezes_at_a_round_value_is_frozen(value):
    rows = water()[1344:].assign(head=value)
    assert model_of("AutoDetector").detect(rows).flags[20:].all()


@pytest.mark.parametrize("name", NAMES)
def test_a_stream_equals_detect(name):
    model, rows = model_of(name), pd.concat([water()[1344:1450], water()[1450:].round(2)])
    rows.iloc[300:320, 2] += 0.1
    stream, scores = model.stream(), []
    for at in range(0, len(rows), 53):
        scores.append(stream.update(rows[at : at + 53]).scores)
        stream = model.stream().set_state(json.loads(json.dumps(stream.get_state())))
    assert_same(pd.concat(scores), model.score(rows), 1e-3)
    assert_same(model.detect(rows).contributions.sum(axis=1), model.score(rows), 1e-3)


@given(st.integers(-6, 6), st.sampled_from([1, 5]), st.integers(0, 99))
def test_the_unit_is_found_at_any_scale(power, digit, seed):
    unit = digit * 10.0**power
    rows = np.random.default_rng(seed).normal(40 * unit, unit, (600, 1))
    found = units_in(rows[:500], np.round(rows[500:] / unit) * unit)
    assert np.median(found[20:]) == pytest.approx(unit)
    assert not units_in(rows[:500], rows[500:]).any()


@given(st.integers(0, 99), st.integers(1, 60))
def test_the_unit_lasts_through_zeros_however_the_rows_are_cut(seed, piece):
    rows = np.random.default_rng(seed).normal([0, 7], [0.003, 0.02], (800, 2))
    resolution, later = Resolution.learn(rows[:500], np.ones(2, bool)), rows[500:].copy()
    later[:, 0] = later[:, 0].round(2)
    state, found = no_stretches(2), []
    for at in range(0, 300, piece):
        previous = later[at - 1] if at else rows[499]
        state, units = resolution.coarser_units(state, previous, later[at : at + piece])
        found += units.tolist()
    assert found == units_in(rows[:500], later).tolist()
    assert found[-50:] == [[0.01, 0]] * 50


def test_round_values_that_are_a_habit_or_fault_codes_are_no_rounding():
    rng = np.random.default_rng(0)
    switching = np.repeat(rng.choice([0.5, 1.0], 200), 10)
    switching[::150] = 0.73
    assert not units_in(switching[:1000, None], switching[1000:, None]).any()
    codes = np.repeat([7999.0, -9999.0, 7999.0, 100.0], 20)
    assert not units_in(rng.normal(5, 0.1, (500, 1)), codes[:, None]).any()
