"""Holidays, special days, codes, `kinds` and lasting changes, from the user's side."""

import itertools
import json
import sys

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tsad as tsad
from tests.context_scenarios import SCENARIOS
from tests.scenarios import cut, stamps
from tests.support import BAKERY_OPTIONS, FEW_VIEWS, assert_same, bakery, bakery_faults, fit_plain


def summary_of(model):
    lines = []
    model.summary(print_fn=lambda text, **_: lines.append(text))
    return "\n".join(lines)


def case_of(name):
    return SCENARIOS[name](np.random.default_rng(0))


@pytest.fixture(scope="module")
def model():
    return fit_plain("AutoDetector", bakery()[:3000], network=True, **BAKERY_OPTIONS)


@pytest.mark.parametrize("hindsight", [False, True])
def test_each_part_finds_its_fault_and_nothing_else(model, hindsight):
    rows, faults = bakery_faults()
    report = model.detect(rows, hindsight=hindsight)
    assert report.explain()["sensor"].tolist() == list(faults)
    for (start, stop), end in zip(faults.values(), report.events["end"], strict=True):
        assert report.flags[start:stop].mean() > 0.5
        assert abs(rows.index.get_loc(end) - stop) < 10


def test_summary_names_them_all(model):
    for words in (
        "Special days: month ends",
        "Holidays are known until: 2025-12-31",
        "Phases are timed in: 'tank'",
        "kinds={'product': 'state', 'bin': 'meter'}",
    ):
        assert words in summary_of(model)


@pytest.mark.every_backend
def test_a_saved_file_a_stream_and_the_compiled_graph_agree(model, tmp_path, monkeypatch):
    rows, reports, state = bakery_faults()[0], [], None
    whole = model.detect(rows)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    for start, stop in itertools.pairwise([0, 1, 2, 98, 340, 341, 720, 1020, len(rows)]):
        stream = loaded.stream() if state is None else loaded.stream().set_state(state)
        reports.append(stream.update(rows[start:stop]))
        state = json.loads(json.dumps(stream.get_state()))
    monkeypatch.setattr(loaded.engine, "_on_cpu", False)
    for parts in (reports, [loaded.detect(rows)]):
        assert pd.concat([part.flags for part in parts]).equals(whole.flags)
        for name in ("scores", "lower", "expected", "upper"):
            assert_same(pd.concat([getattr(x, name) for x in parts]), getattr(whole, name), 5e-3)


def test_a_stream_takes_single_rows_with_text(model):
    rows, stream = bakery_faults()[0][:5], model.stream()
    scores = [stream.update(row).scores.item() for _, row in rows.iterrows()]
    assert_same(scores, model.score(rows), 1e-3)


def test_text_categoricals_and_their_order_make_no_difference(model):
    rows = bakery_faults()[0]
    ordered = rows.astype({"product": pd.CategoricalDtype(["spelt", "barley", "oat", "rye"])})
    for other in (ordered, rows.astype({"product": "string"}), rows[rows.columns[::-1]]):
        assert model.score(other).equals(model.score(rows))


def test_text_that_is_not_an_input_is_refused():
    with pytest.raises(ValueError, match="'product'.*`inputs`"):
        fit_plain("AutoDetector", bakery(10))


@pytest.mark.parametrize("new", ["barley", 999])
def test_an_unseen_category_widens_the_band_and_warns(new):
    case = case_of("product_codes")
    train, test = (part.astype({"product": type(new)}) for part in (case.train, case.test[:600]))
    test.iloc[240:360] = test.iloc[240:360].assign(product=new, heat=test["heat"] + 33)
    with pytest.warns(
        UserWarning, match=f"'product' holds '{new}', which the training rows did not"
    ):
        report = fit_plain("AutoDetector", train, **case.options).detect(test)
    widths = (report.upper - report.lower)["heat"]
    assert widths[240:360].min() > 10 * widths[:240].max() > 10 * widths[400:].max() / 2
    assert not report.flags.any()


def test_a_code_does_not_explain_a_sensor_by_chance():
    rng = np.random.default_rng(0)
    train = pd.DataFrame({f"valve {n}": rng.integers(2, size=200).repeat(15) for n in range(4)})
    train = train + rng.normal(0, 0.01, train.shape)
    train["shift"] = rng.choice(["early", "late", "night"], 250).repeat(12)
    model = fit_plain("AutoDetector", train, inputs="shift")
    assert not np.any(model.pipelines[0].transforms[3].code_effect.table.numpy())


@pytest.mark.every_backend
@pytest.mark.slow_to_trace
@pytest.mark.parametrize(
    "name", ["retrained_after_a_loss_in_proportion", "each_product_takes_its_own_power_per_load"]
)
@pytest.mark.filterwarnings("ignore:The level changes for good")
def test_the_graph_explains_the_training_rows_down_to_their_noise(name, monkeypatch):
    case, noise = case_of(name), 4 if name.startswith("retrained") else 1
    model = fit_plain("AutoDetector", case.train, emphasis=FEW_VIEWS, **case.options)
    monkeypatch.setattr(model.engine, "_on_cpu", False)
    misses = model.detect(case.train).expected.iloc[:, -1] - pd.DataFrame(case.train).iloc[:, -1]
    assert misses[100:].std() < 1.15 * noise


def test_scan_and_a_fleet_read_text_inputs_from_a_file(tmp_path):
    case, path = case_of("named_products_that_take_time"), tmp_path / "line.csv"
    pd.concat([case.train, case.test]).to_csv(path)
    report = tsad.scan(path, inputs=["product"], verbose=0)
    assert report.flags[5900:5970].mean() > 0.9 > 100 * report.flags[:5880].mean()
    pattern = tsad.models.AutoDetector(inputs=["product"], network=False)
    case.train.to_csv(path)
    tsad.fleet.fit({"line": path}, tmp_path / "models", pattern, workers=1, verbose=0)
    loaded = keras.saving.load_model(tsad.fleet.model_path(tmp_path / "models", "line"))
    assert loaded.detect(case.test).flags[700:770].all()


def test_a_search_takes_text_inputs(tmp_path):
    import keras_tuner

    case = case_of("named_products_that_take_time")
    space = tsad.tuning.HyperAutoDetector(inputs=["product"], network=False)
    options = {"objective": tsad.tuning.objective(), "max_trials": 1, "directory": tmp_path}
    tuner = keras_tuner.RandomSearch(space, **options)
    tuner.search(case.train, verbose=0)
    assert tuner.get_best_models()[0].detect(case.test).flags[700:770].all()


def test_a_saved_model_needs_no_package_for_its_holidays(tmp_path, monkeypatch):
    case = case_of("first_holiday_of_a_country")
    model = fit_plain("AutoDetector", case.train, **case.options)
    model.save(tmp_path / "model.keras")
    monkeypatch.setitem(sys.modules, "holidays", None)
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert loaded.score(case.test).equals(model.score(case.test))
    assert "Holidays are known until: 2055-12-31" in summary_of(loaded)
    with pytest.raises(ImportError, match=r"\[holidays\]"):
        fit_plain("AutoDetector", case.train, **case.options)


def test_holidays_that_have_run_out_or_have_no_dates_are_named(model):
    rows = bakery_faults()[0][:90]
    with pytest.warns(UserWarning, match="knows holidays until 2025-12-31"):
        model.score(rows.shift(364, "D"))
    with pytest.raises(ValueError, match="`holidays` needs rows with dates"):
        fit_plain("AutoDetector", np.arange(100.0), holidays=["2025-01-01"])


def test_holidays_that_are_not_like_sundays_get_their_own_profile():
    rng, index = np.random.default_rng(0), stamps(24 * 120, "h")
    dates = index[:: 24 * 17][1:].date
    extra = np.where(
        np.isin(index.date, dates), 80 * (index.hour >= 18), 30 * (index.day_of_week > 4)
    )
    visits = 100 + extra + rng.normal(0, 2, len(index))
    train, test = cut(pd.Series(visits, index), 24 * 90)
    assert not fit_plain("AutoDetector", train, holidays=dates).detect(test).flags.any()
    with pytest.warns(UserWarning, match="seem to hold"):
        assert fit_plain("AutoDetector", train).detect(test).flags.any()


@pytest.mark.parametrize("sensors", [2, 12])
def test_a_switch_that_stops_is_a_fault_among_few_sensors_or_many(sensors):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(4000, sensors))
    rows[:, 0] = np.resize([0, 1], 300).repeat(rng.integers(15, 30, 300))[:4000]
    rows[3500:, 0] = 0
    flags = fit_plain("AutoDetector", rows[:3000]).detect(rows[3000:]).flags
    assert flags[600:].all()


def test_kinds_overrule_a_guess():
    case = case_of("heap_leak")
    guessed, told = (
        fit_plain("AutoDetector", case.train, kinds={"heap": x}) for x in ("meter", "level")
    )
    assert "kinds={'heap': 'meter'}" in summary_of(fit_plain("AutoDetector", case.train))
    assert "meter: 'heap'" in summary_of(guessed) and "meter: 'heap'" not in summary_of(told)
    assert told.detect(case.test).flags[1500:].all()
    flat = pd.Series(np.ones(100), name="idle")
    with pytest.raises(ValueError, match="'idle' a .meter., but it never rises"):
        fit_plain("AutoDetector", flat, kinds={"idle": "meter"})
    for kind, flagged in (("count", False), ("level", True)):
        model = fit_plain("AutoDetector", 0 * flat, kinds={"idle": kind})
        assert model.detect((0 * flat).mask(flat.index == 50, 1)).flags.any() == flagged


def test_a_lasting_change_is_the_new_normal_and_the_old_level_a_fault():
    case = case_of("retrained_after_deploy")
    with pytest.warns(UserWarning, match="level changes for good.*'pressure'"):
        model = fit_plain("AutoDetector", case.train)
    assert f"normal one: 'pressure' at {case.train.index[288 * 11]}" in summary_of(model)
    rolled_back = case.test[:600].copy()
    rolled_back.iloc[400:, 2] -= 2
    flags = model.detect(rolled_back).flags
    assert flags[400:].all() and not flags[:400].any()


@pytest.mark.parametrize("days", [5, 7, 10, 21])
def test_a_steady_drift_under_a_daily_cycle_is_no_lasting_change(days):
    rows = np.arange(288 * days + 120)
    noise = np.random.default_rng(0).normal(0, 0.1, len(rows))
    series = pd.Series(rows / 500 + np.sin(rows * np.pi / 144) + noise, stamps(len(rows), "5min"))
    summary = summary_of(fit_plain("AutoDetector", series))
    assert "trend: 0" in summary and "lasting change" not in summary


def test_a_brief_nightly_job_is_expected_and_its_absence_is_a_fault():
    rows = np.arange(1440 * 8)
    job = np.isin(rows % 1440, [120, 121, 122])
    noise = np.random.default_rng(1).normal(size=len(rows))
    series = pd.Series(10 * np.sin(rows * np.pi / 720) + noise + 15 * job, stamps(len(rows), "min"))
    model, later = fit_plain("AutoDetector", series[: 1440 * 5]), series[1440 * 5 :]
    assert not model.detect(later).flags.any()
    assert model.detect(later - 15 * job[1440 * 5 :]).flags.iloc[120:125].any()


def test_the_first_of_the_month_is_learned_under_a_drifting_level():
    rng, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=24 * 300, freq="h")
    drift, cycle = rng.normal(0, 0.15, len(times)).cumsum(), np.sin(times.hour * np.pi / 12)
    values = drift + 10 * cycle + rng.normal(size=len(times)) + 12 * (times.day == 1)
    series = pd.Series(np.asarray(values), times)
    assert not fit_plain("AutoDetector", series[:4800]).detect(series[4800:]).flags.any()
