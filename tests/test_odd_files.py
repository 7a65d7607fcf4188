"""Long tables, clocks, odd cells and refusals, each in several forms."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_tsad import read_series
from keras_tsad._series.overview import overview
from keras_tsad.cli import main
from tests.test_exports_of_tools import FOLDER
from tests.test_reading import assert_clean

ROWS = 48
TIMES = pd.date_range("2025-03-13", periods=ROWS, freq="h", name="time", unit="us")
TABLE = pd.DataFrame(np.random.default_rng(0).normal(50, 5, (ROWS, 2)).round(2), TIMES, ["a", "b"])
TEXT = TABLE.to_csv()


def read(folder, content, **options):
    """The table, and all the warnings as one text."""
    path = folder / "data"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read_series(path, **options), " ".join(str(one.message) for one in caught)


def long_table(tag, names=("north", "south")):
    parts = [(TABLE + 100 * at).assign(**{tag: name}) for at, name in enumerate(names)]
    return pd.concat(parts)


def test_every_number_of_a_long_table_is_kept_or_named(tmp_path):
    table = long_table("site").rename(columns={"b": "AQI value"})
    table = table.assign(state_code=6, latitude=np.repeat([34.1, 35.2], ROWS), quality=192)
    found, said = read(tmp_path, table.to_csv())
    assert sorted(found) == ["north", "north a", "south", "south a"]
    assert found["south a"].tolist() == (TABLE["a"] + 100).tolist()
    assert all(name in said for name in ("state_code", "latitude", "quality"))
    assert "north latitude" in read(tmp_path, table.to_csv(), keep=["latitude"])[0]
    assert "by 'site'" in overview(found) and "'latitude' (constant" in overview(found)


def test_a_tag_with_no_telling_name_is_announced_and_can_be_overruled(tmp_path):
    text = long_table("Ort").to_csv()
    found, said = read(tmp_path, text)
    assert found.shape == (ROWS, 4) and "each 'Ort'" in said and "`tags` to False" in said
    assert read(tmp_path, text, tags=False)[0].shape == (2 * ROWS, 2)


def test_a_number_may_complete_a_named_tag(tmp_path):
    table = pd.concat([long_table("site").assign(POC=1), (TABLE + 7).assign(site="south", POC=3)])
    found, said = read(tmp_path, table.to_csv())
    assert list(found)[:3] == ["north 1 a", "south 1 a", "south 3 a"] and "'site' and 'POC'" in said


def test_whole_numbers_are_only_offered_as_tags(tmp_path):
    text = long_table("Store", (1, 2, 3)).to_csv()
    found, said = read(tmp_path, text)
    assert len(found) == 3 * ROWS and re.search("'Store'.*`tags`", said)
    assert read(tmp_path, text, tags=["Store"])[0]["3 b"].tolist() == (TABLE["b"] + 200).tolist()


@given(st.integers(0, 999), st.sampled_from(["weather", "weather name"]), st.floats(0.1, 0.9))
def test_words_that_come_and_go_make_no_series(tmp_path_factory, seed, name, share):
    random = np.random.default_rng(seed)
    table = pd.concat([TABLE.shift(2 * n, "D") for n in range(5)])
    words = random.integers(0, 12, len(table))
    again = table.assign(word=(words + random.integers(1, 12, len(table))) % 12)
    table = pd.concat([table.assign(word=words), again[random.random(len(table)) < share]])
    table[name] = table.pop("word").map(lambda number: "sky" + "abcdefghijkl"[number])
    found, said = read(tmp_path_factory.mktemp("words"), table.sort_index().to_csv())
    assert list(found) == ["a", "b"] and "repeated time stamp" in said


def test_a_tag_is_missing_while_its_reports_are_due(tmp_path):
    table = long_table("sensor")[["sensor", "a"]].reset_index()
    absent = [*range(10, 15), *range(40, 48)]
    found, said = read(tmp_path, table.drop(absent).to_csv(index=False))
    assert np.flatnonzero(found["north"].isna()).tolist() == absent and "'north' stopped" in said


@pytest.mark.parametrize("reports", [range(0, 48, 6), [0, 1, 9, 12, 30, 31, 35]])
def test_a_slow_tag_or_one_that_reports_changes_keeps_its_value(tmp_path, reports):
    table = long_table("sensor")[["sensor", "a"]].reset_index()
    found, said = read(tmp_path, table.iloc[[*reports, *range(ROWS, 2 * ROWS)]].to_csv(index=False))
    assert found["north"].tolist() == TABLE["a"].iloc[list(reports)].reindex(TIMES).ffill().tolist()
    assert not said


def test_devices_with_their_own_times_are_told_apart_by_their_readings(tmp_path):
    table = long_table("device")
    table.index += pd.to_timedelta(np.repeat([0, 7], ROWS), "s")
    found, said = read(tmp_path, table.sort_index().to_csv())
    assert list(found) == ["north a", "south a", "north b", "south b"] and "each 'device'" in said
    assert list(read(tmp_path, TABLE.assign(device=["x", "y"] * 24).to_csv())[0]) == ["a", "b"]


def stamped(**columns):
    return pd.concat([pd.DataFrame(columns), TABLE.reset_index(drop=True)], axis=1)


def written(form, hours=0):
    return pd.Series((TIMES + pd.Timedelta(hours=hours)).strftime(form))


ISO, DAY, EPOCH = "%Y-%m-%d %H:%M", written("%Y-%m-%d"), TIMES.asi8 // 10**6
CLOCKS = {
    "interval": stamped(MTU=written("%d/%m/%Y %H:%M") + " - " + written("%d/%m/%Y %H:%M", 1)),
    "interval in words": stamped(when=written(ISO) + " to " + written("%H:%M", 1)),
    "tight interval": stamped(when=written(ISO) + "-" + written("%H:%M", 1)),
    "ISO interval": stamped(when=written("%Y-%m-%dT%H:%M") + "/PT1H"),
    "date and interval": stamped(day=DAY, slot=written("%H:%M") + "-" + written("%H:%M", 1)),
    "start and end": stamped(start=written(ISO), end=written(ISO, 1)),
    "digits, any name": stamped(station=7, obs=written("%Y%m%d%H")).iloc[:, 1:],
    "digits and minutes": stamped(MESS_DATUM=written("%Y%m%d%H:%M")),
    "date and time as digits": stamped(date=written("%Y%m%d"), time=TIMES.hour * 100),
    "named epoch": stamped(created_at=EPOCH),
    "the second is whole": stamped(gps=written(ISO, 8).where(TIMES.hour > 3), device=written(ISO)),
    "words in the first": stamped(
        gps=written(ISO, 8).where(TIMES.hour > 3, "no fix"), device=written(ISO)
    ),
    "the second is finer": stamped(day=DAY, stamp=written(ISO)),
    "the epoch is whole": stamped(gps=written(ISO).where(TIMES.hour > 3), ts=EPOCH),
    "epoch beside": stamped(time=written(ISO), other=EPOCH * 1000 + 7),
    "elapsed first": stamped(elapsed=np.arange(ROWS) * 3600.5, timestamp=EPOCH),
    "uptime beside": stamped(time=written(ISO), uptime=np.arange(ROWS) % 30 * 3600.5),
    "parts beside": stamped(time=written(ISO), hour=TIMES.hour, weekday=TIMES.weekday + 1),
}


@pytest.mark.parametrize("table", CLOCKS.values(), ids=CLOCKS)
def test_the_clock_is_found_and_is_no_sensor(tmp_path, table):
    found, _ = read(tmp_path, table.to_csv(index=False))
    assert_clean(found.rename_axis("time"), TABLE)


def test_sensors_that_resemble_clocks_stay(tmp_path):
    table = TABLE.assign(
        **{"response time": TABLE["a"], "energy": np.arange(ROWS) * 2.5, "min": TABLE["b"].round()}
    )
    assert_clean(read(tmp_path, table.to_csv())[0], table)


def test_hours_may_run_to_24_and_an_offset_is_no_interval(tmp_path):
    hours = written("%Y%m%d") + pd.Series(TIMES.hour + 1).map("{:02}".format)
    found, _ = read(tmp_path, stamped(date=hours).to_csv(index=False))
    assert found.index.tolist() == TIMES.shift(1).tolist()
    found, _ = read(tmp_path, stamped(time=written(ISO) + "-05:00").to_csv(index=False))
    assert found.index[0] == TIMES[5].tz_localize("UTC")


FOOTERS = {
    "commas": "Provided as is, with no warranty, express or implied, of any kind, to anyone.\n",
    "many lines": "\nNotes:\n" + "Figures may be revised\n" * 12,
    "summaries": "".join(f"{name},1.5,2\n" for name in ("Min", "Max", "Mean", "Total", "Count")),
    "open quote": '"Source: the grid operator\n',
    "cut short": "2025-03-1",
}


@pytest.mark.parametrize("footer", FOOTERS.values(), ids=FOOTERS)
def test_a_footer_is_left_out_and_named(tmp_path, footer):
    found, said = read(tmp_path, TEXT + footer)
    assert_clean(found, TABLE)
    assert "Left out" in said


@given(st.integers(1, ROWS - 1), st.sampled_from(["", "reboot", "0000-00-00 00:00:00", "25:61"]))
def test_one_row_without_a_time_is_left_out(tmp_path_factory, row, cell):
    found, said = read(tmp_path_factory.mktemp("rows"), TEXT.replace(str(TIMES[row]), cell))
    assert_clean(found, TABLE.drop(TIMES[row]))
    assert f"data row {row + 1}" in said or "closing line" in said


@given(st.integers(0, ROWS - 1), st.sampled_from(["oops", "<0.5", "1.2.3", "12 V"]))
def test_one_odd_cell_is_missing(tmp_path_factory, row, cell):
    table, expected = TABLE.astype(object), TABLE.copy()
    table.iloc[row, 0], expected.iloc[row, 0] = cell, np.nan
    found, said = read(folder := tmp_path_factory.mktemp("cells"), table.to_csv())
    assert_clean(found, expected)
    assert f"{cell!r}, first in data row {row + 1}" in said
    assert not read(folder, table.to_csv(), missing=[cell])[1]


def test_one_row_with_too_many_cells_is_left_out(tmp_path):
    found, said = read(tmp_path, TEXT.replace(f"{TIMES[9]},", f"{TIMES[9]},1,2,3,"))
    assert_clean(found, TABLE.drop(TIMES[9]))
    assert "data row 10" in said


def test_a_marker_counts_however_it_is_written():
    found = read_series(FOLDER / "missing_marker_among_words.csv", missing=["Calm", -9999])
    assert found.iloc[12].isna().all() and found.min().min() > 0


def test_a_header_of_mostly_numbers_is_no_row_with_an_odd_cell(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((ROWS, 4))).assign(Label=0)
    found, said = read(tmp_path, table.to_csv(index=False))
    assert (len(found), list(found)) == (ROWS, list("0123")) and "'Label' (labels)" in said


def test_a_line_break_in_the_header(tmp_path):
    found, _ = read(tmp_path, TEXT.replace("time,a", 'time,"a\n(°C)"'))
    assert_clean(found, TABLE.rename(columns={"a": "a (°C)"}))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["900M", "1.25B", "800M", "700M"], [900, 1250, 800, 700]),
        (["12k", "512B", "3k", "4k"], [12, 0.512, 3, 4]),
        (['"1,204,377"', '"120,119,870"', '"98,004,120"', "5"], [1204377, 120119870, 98004120, 5]),
    ],
)
def test_letters_and_commas_in_large_numbers(tmp_path, cells, expected):
    lines = [f"{stamp},{cell}" for stamp, cell in zip(TIMES, cells, strict=False)]
    assert read(tmp_path, "\n".join(["time,a", *lines]))[0]["a"].tolist() == pytest.approx(expected)


RECORDS = json.loads(TABLE.reset_index().to_json(orient="records", date_format="iso"))
STATIONS = [{"id": 1, "height": 3.5}, {"id": 2, "height": 4.5}]
DOCUMENTS = {
    "any key": {"count": ROWS, "items": RECORDS},
    "nested": {"response": {"stations": STATIONS, "results": [{"rows": RECORDS}]}},
    "after a note": [{"page": 1}, RECORDS],
    "in a lone record": [{"name": "pump", "points": RECORDS}],
    "columns": {"hourly": {key: [one[key] for one in RECORDS] for key in RECORDS[0]}},
    "rows under names": {"columns": list(RECORDS[0]), "data": [[*r.values()] for r in RECORDS]},
}


@pytest.mark.parametrize("document", DOCUMENTS.values(), ids=DOCUMENTS)
def test_json_with_one_table_inside(tmp_path, document):
    assert_clean(read(tmp_path, json.dumps(document))[0], TABLE)


def test_json_with_pairs_of_a_time_and_a_value(tmp_path):
    pairs = list(zip(EPOCH.tolist(), TABLE["a"], strict=True))
    assert_clean(read(tmp_path, json.dumps({"a": pairs}))[0], TABLE[["a"]])


def test_an_unset_clock_and_an_infinite_cell(tmp_path):
    table = stamped(time=np.where(np.arange(ROWS) == 9, 0, EPOCH))
    table.loc[20, "a"] = np.inf
    found, said = read(tmp_path, table.to_csv(index=False))
    assert found.index.tolist() == TIMES.delete(9).tolist() and found["a"].count() == ROWS - 2
    assert "data row 10" in said and "infinite" in said


def test_a_column_that_is_only_named_like_a_clock(tmp_path):
    found, said = read(tmp_path, TABLE.assign(Timestamp=np.nan).to_csv(index=False))
    assert (list(found), "'Timestamp' (empty)" in said) == (["a", "b"], True)
    table = TABLE.assign(elapsed=[np.inf, *TABLE["a"][1:].round()])
    assert list(read(tmp_path, table.to_csv(index=False))[0]) == ["a", "b", "elapsed"]


def test_text_with_few_values_is_offered_as_an_input(tmp_path):
    text = TABLE.assign(mode=["run", "idle"] * 24, remark=[f"n{n}" for n in range(ROWS)]).to_csv()
    assert re.search(r"sensor\. 'mode' may explain.*`inputs`", read(tmp_path, text)[1])
    assert read(tmp_path, text, inputs=["mode"])[0]["mode"].tolist()[:2] == ["run", "idle"]


THREE_CAUSES = 'time,давление\n01/02/2025,"1,234"\n01/03/2025,"2,345"\n'.encode("cp1251")
SAR = (FOLDER / "sar.txt").read_text()
ADVICE = {
    "three causes": (THREE_CAUSES, {}, {"encoding": "cp1251", "decimal": ".", "dayfirst": True}),
    "no year": ((FOLDER / "dstat_no_year.csv").read_text(), {}, {"time_format": "%d-%m %H:%M:%S"}),
    "another form": (
        stamped(time=written("%H:%M on %Y+%m+%d")).to_csv(index=False),
        {},
        {"time_format": "%H:%M on %Y+%m+%d"},
    ),
    "many bad stamps": (re.sub(r"(?m)^\S+ 0\d:", "x", TEXT), {}, {"time_column": False}),
    "totals": (SAR, {}, {"tags": "CPU"}),
    "two lists": (json.dumps({"old": RECORDS, "new": RECORDS}), {}, {"sheet": "new"}),
    "only a counter": ("n\n1\n2\n3\n4\n", {}, {"keep": "n"}),
    "wrong encoding": (TEXT.replace("a", "ä"), {"encoding": "ascii"}, {"encoding": "utf-8"}),
    "wrong names": (TEXT, {"drop": "c", "keep": "d"}, {"drop": "a", "keep": "b"}),
}


@pytest.mark.parametrize(("content", "given", "advice"), ADVICE.values(), ids=ADVICE)
def test_a_refusal_names_every_cause_and_its_advice_works(tmp_path, content, given, advice):
    with pytest.raises(ValueError) as refusal:
        read(tmp_path, content, **given)
    assert all(f"`{option}`" in str(refusal.value) for option in advice)
    assert read(tmp_path, content, **advice)[0].notna().any(axis=None)


def test_advice_to_change_the_file_works(tmp_path):
    without_totals = "\n".join(line for line in SAR.splitlines() if " all " not in line)
    assert list(read(tmp_path, without_totals)[0])[:2] == ["0 %user", "1 %user"]
    lines = (FOLDER / "sadf_two_tables.csv").read_text().splitlines()
    assert all(len(read(tmp_path, "\n".join(part))[0]) == 2 for part in (lines[:3], lines[3:]))


@pytest.mark.filterwarnings("always::UserWarning")
def test_the_command_names_options_as_its_flags(tmp_path, capsys):
    (path := tmp_path / "rows.csv").write_bytes(THREE_CAUSES)
    assert main(["scan", str(path)]) == 1
    assert re.search("3 causes.*--encoding.*--decimal.*--dayfirst", capsys.readouterr().err)
    path.write_text(long_table("Ort").to_csv())
    main(["fit", str(path), "-o", str(tmp_path / "m.keras"), "--model", "mahalanobis"])
    assert "use --no-tags" in capsys.readouterr().err
    main(["scan", str(path), "--no-tags", "--no-time-column"])
    assert "96 rows without time stamps. 2 sensor(s): 'a', 'b'." in capsys.readouterr().err
