"""One series, with no clean part."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import keras_tsad as tsad
from keras_tsad._scanning import folds
from keras_tsad._scanning.precautions import outages
from keras_tsad.cli import main


def waves(rows=3000):
    noise = np.random.default_rng(0).normal(0, 0.1, (rows, 2))
    values = np.sin(np.arange(rows)[:, None] * 2 * np.pi / 50 + [0, 1]) + noise
    return pd.DataFrame(values, pd.date_range("2025-01-01", periods=rows, freq="s"), ["a", "b"])


@pytest.mark.parametrize("start", [0, 1350, 2700])
def test_a_fault_of_a_tenth_is_found_wherever_it_is(start):
    rows = waves()
    rows.iloc[start : start + 300, 1] += 3
    flags = tsad.scan(rows, verbose=0).flags.to_numpy()
    assert flags[start : start + 300].mean() > 0.9
    assert flags.sum() - flags[max(start - 20, 0) : start + 320].sum() <= 30


@pytest.mark.parametrize("length", [600, 1400])
def test_a_long_drift_of_a_steady_sensor_is_not_learned(length):
    rows = waves()
    rows.iloc[-length:, 1] += np.linspace(0, 10, length)
    report = tsad.scan(rows, verbose=0)
    assert report.flags[-length:].mean() > 0.8 and not report.flags[:-length].any()
    assert set(report.explain()["sensor"]) == {"b"}


@pytest.mark.parametrize("ranges", [1.25, 1.5, 2])
def test_a_drift_beyond_the_daily_range_is_not_learned(ranges):
    at, length = np.arange(28 * 144), 630
    values = 2 * np.sin(2 * np.pi * at / 144) + np.random.default_rng(0).normal(0, 0.2, len(at))
    values[-length:] += np.linspace(0, 4 * ranges, length)
    rows = pd.Series(values, pd.date_range("2025-01-06", periods=len(at), freq="10min"))
    flags = tsad.scan(rows, verbose=0).flags.to_numpy()
    assert flags[-length:].mean() > 0.8 and not flags[:-length].any()


def test_a_recurring_shape_is_found_every_time():
    rows, starts = waves(), [300, 1000, 1700, 2600]
    for start in starts:
        rows.iloc[start : start + 40, 0] *= -1
    flags = tsad.scan(rows, verbose=0).flags.to_numpy()
    assert all(flags[start : start + 40].any() for start in starts)
    assert flags.mean() < 0.12


@pytest.mark.parametrize(("days", "daily_swing"), [(5, 0), (28, 0.5)])
def test_a_steady_drift_is_not_learned_as_a_cycle(days, daily_swing):
    at = np.arange(days * 96)
    wear = 5 + 5 * at / len(at) + np.random.default_rng(days).normal(0, 0.05, len(at))
    wear += daily_swing * np.sin(2 * np.pi * at / 96)
    start = int(0.8 * len(at))
    wear[start : start + 12] += 1
    rows = pd.Series(wear, pd.date_range("2026-05-01", periods=len(at), freq="15min"))
    flags = tsad.scan(rows, verbose=0).flags.to_numpy()
    assert flags[start : start + 12].all()
    assert flags.sum() == flags[start - 8 : start + 30].sum()


@pytest.mark.parametrize("absent", [0, 0.1])
def test_no_stretch_is_its_own_nearest_window(absent):
    """All of so few windows are remembered, and would match themselves with a gap of 0."""
    rows = waves(600)
    rows = rows[np.random.default_rng(0).random(600) >= absent]
    emphasis = dict.fromkeys(["forecast", "level", "statistics", "spectrum"], 0)
    detector = tsad.models.AutoDetector(network=False, emphasis=emphasis, seed=0)
    scanned = tsad.scan(rows, verbose=0, detector=detector).scores
    detector.fit(rows, verbose=0)
    assert scanned.median() > 3 * detector.score(rows, hindsight=True).median()


def test_brief_spikes_are_found_although_they_set_the_scale():
    rows, starts = waves(), range(200, 2900, 450)
    for start in starts:
        rows.iloc[start : start + 5, 0] += 2
    events = tsad.scan(rows, verbose=0).events
    assert sorted((events["peak"] - rows.index[0]).dt.seconds // 50 * 50) == list(starts)


def test_a_long_change_of_shape_is_one_event():
    rows = waves()
    rows.iloc[1350:1650, 1] = np.sin(np.arange(300) / 3)
    report = tsad.scan(rows, verbose=0)
    assert len(report.events) == 1 and report.flags[1350:1650].mean() > 0.9


def rentals(days=200, seed=0):
    """Counts by the hour, which follow the day and the weather."""
    random, hours = np.random.default_rng(seed), np.arange(24 * days)
    daily = 1.1 + np.sin(2 * np.pi * hours / 24)
    counts = random.poisson(200 * daily * np.repeat(random.gamma(4, 0.25, days), 24) + 3)
    index = pd.date_range("2025-01-06", periods=len(hours), freq="h")
    return pd.Series(counts.astype(float), index, name="rentals")


@pytest.mark.parametrize("days", [[20, 61, 90, 92, 94, 101, 130, 133, 170, 171, 188], [198, 199]])
def test_whole_days_at_zero_are_found_however_often(days):
    rows = rentals()
    closed = np.isin(np.arange(len(rows)) // 24, days)
    report = tsad.scan(rows.mask(closed, 0), verbose=0)
    assert report.flags[closed].all() and report.flags[~closed].mean() < 0.01
    assert (report.explain().query("kind == 'stuck'")["observed"] == 0).any()


def test_days_near_zero_are_found_although_each_day_swings_as_far():
    at, random = np.arange(24 * 144), np.random.default_rng(0)
    rows = pd.Series(6 + 3 * np.sin(2 * np.pi * at / 144) + random.normal(0, 0.3, len(at)))
    rows[2100:2500] = random.gamma(2, 0.05, 400)
    flags = tsad.scan(rows, verbose=0).flags
    assert flags[2100:2500].mean() > 0.9 and flags.sum() < 480


def test_a_long_wait_before_the_first_reading_is_no_event():
    rows = waves()["a"] + 5
    rows.iloc[:1900] = 0
    assert tsad.scan(rows, verbose=0).flags[:1800].mean() < 0.05


@given(st.integers(0, 99), st.integers(0, 2900), st.integers(40, 100), st.booleans())
def test_an_outage_is_found_exactly(seed, start, length, missing):
    values = np.random.default_rng(seed).poisson(50, 3000).astype(float)
    values[start : start + length] = np.nan if missing else 0
    ((first, stop, _),) = outages(values)
    assert abs(first - start) <= 2 and stop == start + length


def test_rests_that_are_a_sensors_way_are_no_outages():
    rows, random = rentals(), np.random.default_rng(0)
    sundays, nights = rows.index.weekday == 6, rows.index.hour < 13
    often = np.repeat(random.random(200) < 0.2, 24)
    assert not any(outages(rows.mask(x, 0).to_numpy()) for x in (sundays, nights, often))
    assert not outages(np.round(np.sin(np.arange(3000) / 40) * 30))


@pytest.mark.parametrize(("seed", "turns"), [(1, 0.004), (2, 0.001)])
def test_switches_and_rain_do_not_crowd_out_a_fault(seed, turns):
    rows, random = waves(6000), np.random.default_rng(seed)
    rows["door"] = np.cumsum(random.random(6000) < turns) % 2
    wet = np.repeat(random.random(600) < 0.04, 10)
    rows["rain"] = (wet * random.gamma(0.6, 3, 6000)).round(1)
    rows.iloc[4000:4010, 0] += 2
    report = tsad.scan(rows, verbose=0)
    assert report.events["sensors"][0][0] == "a" and report.flags.mean() < 0.01
    assert "door" not in report.explain()["sensor"].tolist()
    np.testing.assert_allclose(report.contributions.sum(axis=1), report.scores, rtol=1e-4)
    assert ((rows >= report.lower) & (rows <= report.upper)).mean().min() > 0.95


def test_a_switch_that_stops_cycling_is_found():
    rows = waves().assign(pump=np.arange(3000) // 20 % 2.0)
    rows.iloc[1220:1400, 2] = 1
    report = tsad.scan(rows, verbose=0)
    assert report.explain()[["sensor", "kind"]].values.tolist() == [["pump", "stuck"]]
    assert np.flatnonzero(report.flags).tolist() == list(range(1220, 1400))


def test_a_lone_switch_that_turns_at_will_raises_nothing():
    turns = np.isin(np.arange(3000), [100, 320, 330, 400, 1100, 1150, 1160, 1390, 2500, 2700])
    assert tsad.scan(np.cumsum(turns) % 2, verbose=0).events.empty


def test_a_series_whose_step_grows_is_scanned():
    minutes = np.r_[np.arange(1000), 1000 + 10 * np.arange(500)]
    noise = np.random.default_rng(0).normal(0, 0.1, 1500)
    stamps = pd.Timestamp("2025-01-01") + pd.to_timedelta(minutes, "min")
    rows = pd.Series(np.sin(minutes / 30) + noise, stamps)
    rows.iloc[[500, 501, 1200, 1201]] += 5
    flags = tsad.scan(rows, verbose=0).flags
    assert flags.iloc[[500, 1200]].all() and flags.mean() < 0.03


def test_a_quiet_sensor_still_has_faults_of_its_own():
    rows = waves().assign(errors=0.0)
    rows.iloc[2000:2020, 2] = np.arange(30, 50)
    report = tsad.scan(rows, verbose=0)
    assert report.explain()[["sensor", "kind"]].values.tolist() == [["errors", "high"]]
    assert report.flags[2000:2020].all()


@pytest.mark.parametrize(("step", "days"), [("D", 700), ("h", 120), ("10min", 28)])
def test_weekends_in_weekday_data_are_no_gaps(step, days):
    index = pd.date_range(
        "2025-01-06", pd.Timestamp("2025-01-06") + pd.Timedelta(days=days), freq=step
    )
    noise = np.random.default_rng(0).normal(0, 0.1, len(index))
    rows = pd.Series(np.sin(2 * np.pi * index.hour / 24) + noise, index)[index.weekday < 5]
    report = tsad.scan(rows.drop(rows.loc["2025-01-15":"2025-01-15"].index), verbose=0)
    assert report.gaps["end"].tolist() == [pd.Timestamp("2025-01-16")]
    assert report.events.empty


def test_expected_values_have_no_seams():
    rows = waves()["a"] * 0.1 + np.sqrt(np.arange(3000) + 500)
    jumps = tsad.scan(rows, verbose=0).expected.diff().abs()[200:]
    assert jumps.max().item() < 4 * rows.diff().abs().max()


@pytest.mark.parametrize("value", [0.0, 7.5])
def test_constant_data_is_no_all_clear(tmp_path, capsys, value):
    rows = waves(200).assign(a=value, b=value)
    with pytest.warns(UserWarning, match="nothing to judge"):
        report = tsad.scan(rows, verbose=0)
    assert "nothing to judge" in str(report) and "0 event" not in str(report)
    rows.to_csv(path := tmp_path / "rows.csv")
    assert main(["scan", str(path)]) == 1
    assert "constant or empty" in capsys.readouterr().err


def test_with_another_detector_no_row_is_judged_by_a_model_that_trained_on_it(monkeypatch):
    rows, trained, judged = waves(400), [], []
    fit, signals_of = folds.Pool.fit, folds._signals_of

    def spy_on_fit(pool, recipe, runs, **options):
        trained.append(pd.concat(runs).index)
        return fit(pool, recipe, runs, **options)

    def spy_on_scoring(model, run, start, stop):
        judged.append(rows.index[start:stop])
        return signals_of(model, run, start, stop)

    monkeypatch.setattr(folds.Pool, "fit", spy_on_fit)
    monkeypatch.setattr(folds, "_signals_of", spy_on_scoring)
    tsad.scan(rows, verbose=0, detector=tsad.models.Mahalanobis())
    assert sum(map(len, judged[:4])) == len(rows)
    assert not any(own.isin(seen).any() for own, seen in zip(judged, trained, strict=True))


def test_the_command_ranks_and_explains_the_events_of_a_file(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    rows = waves()
    rows.iloc[500:510, 0] += 3
    rows.iloc[2200:2210, 1] -= 20
    rows.to_csv(path := tmp_path / "rows.csv")
    assert main(["scan", str(path), "--json", "--html", str(tmp_path / "page.html")]) == 0
    printed = capsys.readouterr()
    assert [event["sensors"][0] for event in json.loads(printed.out)] == ["b", "a"]
    assert "Scanning" in printed.err and "b low" in (tmp_path / "page.html").read_text("utf-8")
    explained = tsad.scan(path, verbose=0).explain()
    assert explained[["event", "sensor", "kind"]].values.tolist() == [
        [0, "b", "low"],
        [1, "a", "high"],
    ]


def test_an_output_that_cannot_be_written_is_refused_before_the_file_is_read(tmp_path, capsys):
    page = str(tmp_path / f"{'x' * 300}.html")
    assert main(["scan", "absent.csv", "--html", page]) == 1
    assert f"Cannot write {page}: File name too long" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (np.zeros(30), "needs 80"),
        ([np.zeros(99)] * 2, "one series"),
        (np.full(99, np.nan), "missing|NaN"),
    ],
)
def test_what_cannot_be_scanned_is_refused(x, cause):
    with pytest.raises(ValueError, match=cause):
        tsad.scan(x, verbose=0)
