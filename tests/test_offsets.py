"""Stamps with an offset or a zone's abbreviation keep their instant and their local time."""

import numpy as np
import pandas as pd
import pytest

from keras_tsad.models import AutoDetector
from tests.test_odd_files import read


def office(zone, start="2025-02-24", end="2025-04-14"):
    """Busy from 8 to 17 o'clock, local time."""
    index = pd.date_range(start, end, freq="30min", tz=zone, name="time")
    noise = np.random.default_rng(0).normal(size=len(index))
    return pd.DataFrame({"load": 100 + 50 * index.hour.isin(range(8, 17)) + noise}, index)


def assert_same_clock(found, expected):
    assert list(found.index) == list(expected.index)
    assert list(found.index.tz_localize(None)) == list(expected.index.tz_localize(None))


@pytest.mark.parametrize(
    "zone", ["Europe/Paris", "America/Denver", "Australia/Adelaide", "Asia/Kolkata", "UTC"]
)
def test_offsets_are_kept(tmp_path, zone):
    found, said = read(tmp_path, (rows := office(zone)).to_csv())
    assert_same_clock(found, rows)
    assert not said


@pytest.mark.parametrize(
    ("zone", "in_one_file", "options"),
    [
        ("Europe/Berlin", True, {}),
        ("Europe/Berlin", False, {}),
        ("Europe/London", True, {}),
        ("Europe/London", False, {"timezone": "Europe/London"}),
    ],
)
def test_a_clock_change_gives_no_event_and_hides_none(tmp_path, zone, in_one_file, options):
    rows = office(zone)
    parts = rows[:"2025-03-26"], rows["2025-03-31":]
    train, test = (read(tmp_path, part.to_csv(), **options)[0] for part in parts)
    if in_one_file:
        whole = read(tmp_path, rows.to_csv())[0]
        train, test = whole[:"2025-03-26"], whole["2025-03-27":].copy()
    model = AutoDetector(network=False, seed=0)
    model.fit(train, verbose=0)
    assert model.detect(test).events.empty
    test.loc["2025-04-08 08:00":"2025-04-08 09:00"] -= 50
    assert [start.hour for start in model.detect(test).events["start"]] == [8]


def test_offsets_of_no_zone_are_given_in_utc(tmp_path):
    rows = office("Europe/Berlin", "2025-01-06", "2025-01-08")
    text = rows[:40].to_csv() + rows[40:].tz_convert("Asia/Tokyo").to_csv(header=False)
    found, said = read(tmp_path, text)
    assert_same_clock(found, rows.tz_convert("UTC"))
    assert "`timezone`" in said
    assert_same_clock(read(tmp_path, text, timezone="Europe/Berlin")[0], rows)


@pytest.mark.parametrize("zone", ["Asia/Shanghai", "America/Chicago", "Asia/Jerusalem"])
def test_an_abbreviation_is_read_by_the_given_zone(tmp_path, zone):
    text = (rows := office(zone)).to_csv(date_format="%a %b %d %H:%M:%S %Z %Y")
    assert_same_clock(read(tmp_path, text, timezone=zone)[0], rows)


def test_an_unknown_abbreviation_asks_for_the_zone(tmp_path):
    text = (rows := office("Asia/Kolkata")).to_csv(date_format="%Y-%m-%d %H:%M %Z")
    with pytest.raises(ValueError, match="IST.*`timezone`"):
        read(tmp_path, text)
    assert_same_clock(read(tmp_path, text, timezone="Asia/Kolkata")[0], rows)
