"""Stamps of every type and zone mean the same to the reader, the detectors and the exports."""

import datetime
import json
from functools import cache
from zoneinfo import ZoneInfo

import keras
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import given
from hypothesis import strategies as st

from keras_tsad import read_series
from keras_tsad._series.stamps import times_of
from keras_tsad._series.zones import clock_changes, in_zone, zone_of
from tests.support import assert_same, fit_plain, run_python, station, waves

PARIS, TRAINED = "Europe/Paris", 96 * 14
ZONES = [PARIS, "America/New_York", "Australia/Sydney", "Europe/Dublin", "America/Santiago"]


@cache
def model_in(zone):
    return fit_plain("AutoDetector", station(zone=zone)[:TRAINED])


FORMS = {
    "seconds": lambda index: index.as_unit("s"),
    "nanoseconds": lambda index: index.as_unit("ns"),
    "Arrow": lambda index: index.astype(f"timestamp[us, tz={PARIS}][pyarrow]"),
    "dateutil": lambda index: index.tz_convert(tz.gettz(PARIS)),
    "datetime objects": lambda index: index.astype(object),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_type_of_stamp_gives_the_same_model_and_report(form, tmp_path):
    series = station(zone=PARIS).drop(station(zone=PARIS).index[1700:1720])
    series.iloc[1600:1605, 2] += 2
    other = series.set_axis(FORMS[form](series.index))
    fit_plain("AutoDetector", other[:TRAINED]).save(tmp_path / "model.keras")
    report = keras.saving.load_model(tmp_path / "model.keras").detect(other[TRAINED:])
    expected = model_in(PARIS).detect(series[TRAINED:])
    assert_same(report.scores, expected.scores)
    assert report.scores.index.dtype == other.index.dtype
    assert report.events["start"].tolist() == [series.index[1600]]
    assert report.gaps["end"].tolist() == [series.index[1700]]
    assert report.plot(path=tmp_path / "plot.png").axes[0].get_xlim()[0] > 20_000  # Days.


def test_dates_and_arrow_durations_are_times():
    days = [datetime.date(2025, 1, 1) + datetime.timedelta(n) for n in range(3)]
    for index in (pd.Index(days), pd.Index(days, dtype="date32[pyarrow]")):
        assert times_of(index).wall.tolist() == [1735689600 + 86_400 * n for n in range(3)]
    durations = pd.to_timedelta([0, 90], unit="s").astype("duration[ms][pyarrow]")
    assert times_of(durations).steady.tolist() == [0, 90]


def test_an_index_of_text_is_named_and_the_advice_works():
    rows = waves().set_axis(waves().index.astype(str))
    with pytest.warns(UserWarning, match=r"x.index = pd.to_datetime\(x.index\)"):
        fit_plain("Mahalanobis", rows)
    rows.index = pd.to_datetime(rows.index)
    assert fit_plain("Mahalanobis", rows).layout.timing.step == 60


def test_the_local_zone_gets_a_name_that_keeps_its_time():
    code = (
        "import pandas as pd; from dateutil import tz\n"
        "from keras_tsad._series.zones import zone_of\n"
        "for z in (tz.tzlocal(), tz.gettz()): print(zone_of(pd.Timestamp('2025-07-01', tz=z)))"
    )
    for name in run_python(code, backend="jax", TZ=PARIS).split():
        hours = pd.date_range("2025-01-01", periods=8760, freq="h", tz="UTC")
        assert hours.tz_convert(name).hour.equals(hours.tz_convert(PARIS).hour)
    assert zone_of(pd.Timestamp("2025-07-01 00:00+05:30")) == 5.5 * 3600


@given(
    st.sampled_from(ZONES),
    st.sampled_from(["1min", "15min", "30min", "h"]),
    st.integers(2010, 2035),
)
def test_wall_times_show_their_clock_changes(zone, step, year):
    moments, added = clock_changes(zone)
    for moment, change in zip(moments, added, strict=True):
        if (wall := pd.Timestamp(moment, unit="s")).year == year:
            start = (wall - pd.Timedelta("5h")).tz_localize(zone)
            instants = pd.date_range(start, start + pd.Timedelta("10h"), freq=step)
            walls = instants.tz_localize(None)
            assert (walls[-1] - walls[0]).total_seconds() == 36_000 + change
            assert_same(np.diff(times_of(walls).steady), np.diff(times_of(instants).steady))
            assert in_zone(walls, zone).equals(instants)
            assert in_zone(walls[::-1], zone).equals(instants[::-1])


def test_the_table_of_clock_changes_agrees_with_zoneinfo():
    zone = ZoneInfo("Australia/Lord_Howe")
    for moment, added in zip(*clock_changes(zone.key), strict=True):
        wall = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=moment + added / 2)
        before, after = (zone.utcoffset(wall.replace(fold=fold)) for fold in (0, 1))
        assert (after - before).total_seconds() == added


def test_an_hour_back_on_another_night_is_disorder():
    index = station().index - pd.Timedelta("3D")
    with pytest.raises(ValueError, match="not sorted"):
        model_in(None).score(station().set_axis(index))


def test_wall_times_score_as_their_instants_do_across_a_clock_change(tmp_path):
    report = model_in(None).detect(station()[TRAINED:])
    assert_same(report.scores, model_in(PARIS).score(station(zone=PARIS)[TRAINED:]))
    assert report.gaps.empty
    report.plot(path=tmp_path / "plot.png")


@pytest.mark.parametrize(("trained", "given"), [(None, PARIS), (PARIS, None)])
def test_stamps_with_and_without_a_zone_meet_on_the_wall_clock_with_a_warning(trained, given):
    model, own, other = model_in(trained), station(zone=trained), station(zone=given)
    for history in (None, own[:TRAINED]):
        with pytest.warns(UserWarning, match="time zone") as caught:
            scores = model.score(other[TRAINED:], history)
        assert len(caught) == 1
        assert_same(scores, model.score(own[TRAINED:]))


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
@pytest.mark.parametrize("zone", [None, "UTC"])
def test_later_history_is_refused_whatever_its_type(baseline, unit, zone):
    later = waves()[300:].tz_localize(zone)
    with pytest.raises(ValueError, match="must come before"):
        baseline.score(waves()[:100], history=later.set_axis(later.index.as_unit(unit)))


def test_windows_have_no_stamps_and_a_model_that_needs_them_says_so():
    model = fit_plain("AutoDetector", station()[:TRAINED])
    with pytest.warns(UserWarning, match="these rows have none"):
        model.predict(station().to_numpy()[None, -model.context :], verbose=0)


@pytest.mark.parametrize("per_second", [1, 1000])
def test_epoch_times_stay_the_same_instants_in_any_zone(tmp_path, per_second):
    instants = pd.date_range("2025-10-26", periods=12, freq="20min", tz="UTC", unit="ms")
    stamps = (instants.asi8 * per_second // 1000).tolist()
    records = [{"time": stamp, "a": n % 5 / 3} for n, stamp in enumerate(stamps)]
    (path := tmp_path / "rows.json").write_text(json.dumps(records))
    assert read_series(path, timezone=PARIS).index.tolist() == instants.tolist()
    assert read_series(path).index.tolist() == instants.tz_localize(None).tolist()


@pytest.mark.parametrize("step", ["10min", "h"])
@pytest.mark.parametrize("order", ["by time", "by tag", "newest first"])
def test_a_long_table_keeps_the_repeated_hour(tmp_path, step, order):
    index = pd.date_range("2025-10-25 22:00", periods=60, freq=step, tz=PARIS, name="time")
    wide = pd.DataFrame(np.random.default_rng(0).random((60, 2)).round(3), index, ["a", "b"])
    long = wide.tz_localize(None).rename_axis(columns="tag").stack().rename("value").reset_index()
    orders = {"by tag": long.sort_values("tag", kind="stable"), "newest first": long[::-1]}
    orders.get(order, long).to_csv(tmp_path / "long.csv", index=False)
    found = read_series(tmp_path / "long.csv", timezone=PARIS)
    assert found.index.tolist() == index.tolist()
    assert_same(found[["a", "b"]], wide)


@pytest.mark.parametrize("stamps", [("Z", ""), ("", "+01:00")])
def test_a_file_with_and_without_offsets_is_refused(tmp_path, stamps):
    lines = [f"2025-01-01T0{n}:00{offset},{n}.5\n" for n, offset in enumerate(stamps)]
    (tmp_path / "mixed.csv").write_text("time,a\n" + "".join(lines))
    with pytest.raises(ValueError, match="data row 2"):
        read_series(tmp_path / "mixed.csv")
