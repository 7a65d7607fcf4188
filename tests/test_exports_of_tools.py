"""Files in the forms that loggers, historians and dashboards export."""

import io
import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_tsad import read_series
from keras_tsad._reading.lines import LineReader
from tests.support import ROOT, waves
from tests.test_reading import CLEAN, TEXT, assert_clean, read

FOLDER = ROOT / "tests/fixtures/exports"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
REFUSALS = {
    "dstat_no_year.csv": "no year.*`time_format`",
    "sadf_two_tables.csv": "several tables.*line 4",
    "sar.txt": "several rows for each time stamp, one for each 'CPU'",
    "usgs_iv_one_line.json": "It is JSON, in a layout",
}
WARNINGS = {
    "pi.csv": "I/O Timeout",
    "sentinel.csv": "-200.*`missing`",
    "batadal_att_flag.csv": "labels",
    "comma_list_status.csv": "'status' .text",
    "disclaimer_footer.tsv": "closing line",
    "elapsed_beside_time.csv": "'seconds_elapsed' .a second clock",
    "jmeter_non_http.jtl": "'responseCode' for missing values: 'Non HTTP.*data row 18",
    "long_tag_stops.csv": "'1000000002' stopped reporting",
    "missing_marker_among_words.csv": "'Calm'.*`missing`",
    "repeated_stamps_text_column.csv": "6 repeated time stamp",
    "sites_state_code.csv": "'STATE_CODE' .constant",
    "suffix_k_m_b.csv": "read in K",
}
# Where the file's note allows a choice.
EXPECTED["gpu_two_cards.csv"]["rows"] = 30
EXPECTED["repeated_stamps_text_column.csv"]["rows"] = 36


@pytest.mark.parametrize("name", EXPECTED)
def test_a_real_form_gives_its_expected_result(name):
    expected = EXPECTED[name]
    if name in REFUSALS:
        with (
            warnings.catch_warnings(action="ignore"),
            pytest.raises(ValueError, match=REFUSALS[name]),
        ):
            read_series(FOLDER / name)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = read_series(FOLDER / name)
    assert (
        pd.Series([str(one.message) for one in caught] + [""])
        .str.contains(WARNINGS.get(name, ""))
        .any()
    )
    assert found.shape == (expected["rows"], expected.get("width", found.shape[1]))
    assert not set(found) & set(expected.get("not_columns", ()))
    np.testing.assert_array_equal(found.iloc[0], expected.get("first_row", found.iloc[0]))
    assert list(found) == expected.get("columns", list(found))
    assert str(found.index[0]) == expected.get("first_time", str(found.index[0]))


@pytest.mark.parametrize(
    "form",
    [
        *(
            "%d %m %Y %H:%M",
            "%m-%d-%y %I:%M:%S %p",
            "%y-%m-%d %H:%M",
            "%y%m%d%H%M%S",
            "%d.%m.%y %H.%M",
        ),
        *(
            "%d%m%Y %H%M",
            "%Y_%m_%d_%H_%M",
            "%d/%m/%y %H",
            "%a %b %d %H:%M:%S %Y",
            "%d%b%Y:%H:%M:%S",
        ),
        *(
            "%B %d, %Y at %I:%M %p",
            "%Y/%m/%d %H:%M:%S,%f",
            "%Y%m%d%H",
            "%Y-%j %H:%M",
            "%Y%m%dT%H%M%S",
        ),
    ],
)
@given(st.integers(0, 700))
def test_dates_are_read_the_way_that_makes_time_run_evenly(tmp_path_factory, form, day):
    index = pd.date_range(pd.Timestamp("2021-01-01") + pd.Timedelta(days=day), periods=60, freq="h")
    table = pd.DataFrame({"a": np.arange(60) / 7}, index.rename("date"))
    found = read(tmp_path_factory.mktemp("dates"), table.to_csv(date_format=form, sep=";"))
    assert found.index.tolist() == index.tolist()


def test_a_format_is_applied_strictly(tmp_path):
    with pytest.raises(ValueError, match="'02/13/2025' in data row 3"):
        read(tmp_path, "time,a\n13/01/2025,1.5\n14/01/2025,2\n02/13/2025,3\n")
    with pytest.warns(UserWarning, match="no year"):
        found = read_series(FOLDER / "dstat_no_year.csv", time_format="%d-%m %H:%M:%S")
    assert (found.index[0].day, found.index[0].month, list(found)) == (4, 7, ["usr", "sys", "idl"])
    text = "time,a\n24-05-14 10:00,1.5\n24-05-14 10:01,2\n"
    with pytest.warns(UserWarning, match="`time_format`"):
        read(tmp_path, text)
    assert read(tmp_path, text, time_format="%y-%m-%d %H:%M").index[0].year == 2024


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


LONG = CLEAN.melt(ignore_index=False, var_name="tag").reset_index()
PARTS = {"Year": "year", "Month": "month", "Day": "day", "Hour": "hour"}
SAME = {
    "long": LONG.to_csv(index=False),
    "long, in any order": LONG.sample(frac=1, random_state=0)
    .sort_values("tag")[["value", "tag", "time"]]
    .to_csv(index=False),
    "long, with notes": LONG.assign(unit=LONG["tag"].str[-1], quality="Good").to_csv(index=False),
    "JSON Lines": CLEAN.reset_index().to_json(orient="records", lines=True, date_format="iso"),
    "JSON records": CLEAN.reset_index().to_json(orient="records", date_format="iso", indent=2),
    "zip": zipped(**{"readme.txt": "Notes", "__MACOSX/._a.csv": "x", "data/a.csv": TEXT}),
    "long comments": "# Note 1, of 2\n" * 500 + TEXT,
    "repeated header": CLEAN[:3].to_csv() + "\n" + CLEAN[3:].to_csv(),
    "units in cells": CLEAN.assign(flow=CLEAN["flow"].map("{} l/s".format, "ignore")).to_csv(),
    "three header rows": TEXT.replace("\n", "\nTS,l/s,Deg C\n,Avg,Avg\n", 1),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_the_same_table_however_it_was_exported(tmp_path, content):
    assert_clean(read(tmp_path, content))


def test_a_date_spread_over_columns(tmp_path):
    parts = {name: getattr(CLEAN.index, part) for name, part in PARTS.items()}
    assert_clean(read(tmp_path, CLEAN.assign(**parts).to_csv(index=False)), CLEAN.rename_axis(None))
    by_day = CLEAN.assign(hour=CLEAN.index.hour).to_csv(date_format="%Y-%m-%d")
    assert_clean(read(tmp_path, by_day))


def test_a_minute_is_not_taken_for_the_month(tmp_path):
    rows = [f"2024 03 14 {hour} 10 {hour}.5\n" for hour in range(10, 16)]
    found = read(tmp_path, "#YY MM DD hh mm WSPD\n#yr mo dy hr mn m/s\n" + "".join(rows))
    assert (list(found), str(found.index[0])) == (["WSPD"], "2024-03-14 10:10:00")


def test_tags_that_report_at_their_own_times_are_aligned_causally(tmp_path):
    lines = ["10:00:00,a,1", "10:00:20,b,10", "10:01:00,a,2", "10:01:25,b,20", "10:02:00,a,3"]
    found = read(
        tmp_path, "time,sensor,value\n" + "\n".join(f"2025-01-01 {line}" for line in lines)
    )
    assert found.fillna(0).to_dict("list") == {"a": [1, 1, 2, 2, 3], "b": [0, 10, 10, 20, 20]}


def test_influxdb_tables_with_several_tags(tmp_path):
    def table(number, field, hosts):
        head = "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n"
        rows = [
            f",,{number},2025-01-01T00:00:00Z,2025-01-01T10:0{n}:00Z,{n + at}.5,{field},{host}"
            for at, host in enumerate(hosts)
            for n in range(3)
        ]
        return head + ",result,table,_start,_time,_value,_field,host\n" + "\n".join(rows) + "\n\n"

    found = read(tmp_path, table(0, "cpu", "ab") + table(1, "mem", "a"))
    assert list(found) == ["cpu a", "cpu b", "mem a"]
    assert (found["cpu b"].tolist(), found.index[0].hour) == ([1.5, 2.5, 3.5], 10)


def test_coarse_stamps_and_a_column_of_modes_make_no_long_table(tmp_path):
    table = waves(40).assign(mode=["run", "idle"] * 20)
    with pytest.warns(UserWarning, match="'mode' .text|repeated time stamp"):
        assert read(tmp_path, table.to_csv(date_format="%Y-%m-%d %H:00")).shape == (40, 3)


def test_prefixes_are_brought_to_one_unit(tmp_path):
    with pytest.warns(UserWarning, match="several units"):
        found = read(
            tmp_path, "memory,delay\n900 MiB,1.5 s\n1.5 GiB,250 ms\n512 MiB,2 s\n0,1 min\n"
        )
    assert found.to_dict("list") == {"memory": [900, 1536, 512, 0], "delay": [1.5, 0.25, 2, 60]}
    with pytest.warns(UserWarning, match="'3 V', first in data row 3"):
        read(tmp_path, "a,b\n1 A,1.5\n2 A,2.5\n3 V,1\n4 A,0\n")


def test_watch_reads_cells_as_files_do():
    reader, path = LineReader(("a", "b"), 2, {}), FOLDER / "watch_thousands.csv"
    rows = [parsed[0] for line in path.read_text().splitlines() if (parsed := reader.parse(line))]
    assert rows == read_series(path).to_numpy().tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped(**{"a.csv": TEXT, "b.csv": TEXT}), "zip file with 2 tables"),
        ('{"a": 1}\n{"a": 2', "JSON, but damaged.*line 2"),
        ("[[1, 2], [3, 4]]", "JSON, in a layout"),
    ],
    ids=["two tables", "cut short", "arrays"],
)
def test_a_container_is_refused_as_what_it_is(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_running_out_of_memory_is_named(tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise pd.errors.ParserError("Error tokenizing data. C error: out of memory")

    monkeypatch.setattr(pd, "read_csv", fail)
    with pytest.raises(ValueError, match="not enough memory"):
        read(tmp_path, TEXT)


@pytest.mark.parametrize(
    "text",
    [
        "time,a\n45365.4166666667,1.5\n45365.4583333333,2.5\n",
        '```json\n// Export\n{"t": "2024-03-14 10:00", "a": 1.5}\n'
        '{"t": "2024-03-14 11:00", "a": 2.5}\n```',
    ],
    ids=["day numbers", "fenced JSON"],
)
def test_pasted_tables(tmp_path, text):
    (tmp_path / "rows").write_text(text)
    assert read_series(tmp_path / "rows")["a"].to_dict() == {
        pd.Timestamp("2024-03-14 10:00"): 1.5,
        pd.Timestamp("2024-03-14 11:00"): 2.5,
    }
