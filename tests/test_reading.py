"""Files as people save them."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_tsad import read_series

CLEAN = pd.DataFrame(
    {
        "flow": [1.5, 1234.25, np.nan, -0.5, 7.0, 2.0],
        "temp °C": [20.0, 20.5, 21.0, 20.0, 19.0, 18.5],
    },
    pd.date_range("2025-03-12 22:00", periods=6, freq="h", name="time", unit="us"),
)
TEXT = CLEAN.to_csv()
HEADER, BODY = TEXT.split("\n", 1)


def read(tmp_path, content, **options):
    path = tmp_path / "data"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_series(path, **options)


def assert_clean(found, expected=CLEAN):
    pd.testing.assert_frame_equal(found, expected, check_freq=False)


SAME = {
    "plain": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": CLEAN.to_csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-le"),
    "gzip": gzip.compress(TEXT.encode()),
    "Windows line ends": TEXT.replace("\n", "\r\n"),
    "decimal commas": CLEAN.to_csv(sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(decimal=","),
    "thousands": TEXT.replace("1234.25", '"1,234.25"'),
    "German thousands": CLEAN.to_csv(sep=";", decimal=",").replace("1234,25", "1.234,25"),
    "separator hint": "sep=|\n" + CLEAN.to_csv(sep="|"),
    "titles": "Pump 3 export\nCreated,2025-04-01\n\n" + TEXT,
    "padded titles": "Pump 3 export,,\n,,\n" + TEXT,
    "units": f"{HEADER}\n,l/s,°C\n{BODY}",
    "units as dashes": f"{HEADER}\n,-,-\n{BODY}",
    "negatives in brackets": TEXT.replace("-0.5", "(0.5)"),
    "blank rows": TEXT.replace("\n", "\n\n,,\n"),
    "padding": TEXT.replace(",", " , "),
    "final separators": TEXT.replace("\n", ",\n"),
    "newest first": CLEAN[::-1].to_csv(),
    "day first": CLEAN.to_csv(date_format="%d/%m/%Y %H:%M"),
    "month first": CLEAN.to_csv(date_format="%m/%d/%y %I:%M %p"),
    "dotted dates": CLEAN.to_csv(date_format="%d.%m.%Y %H:%M:%S"),
    "month names": CLEAN.to_csv(date_format="%d-%b-%Y %H:%M"),
    "compact dates": CLEAN.to_csv(date_format="%Y%m%d%H%M%S"),
    "epoch seconds": CLEAN.set_axis(CLEAN.index.astype(int) // 10**6).to_csv(),
    "epoch milliseconds": CLEAN.set_axis(CLEAN.index.astype(int) // 10**3).to_csv(),
    "time last": CLEAN.reset_index()[["flow", "temp °C", "time"]].to_csv(index=False),
    "date and time apart": "time,hour,flow,temp °C\n" + BODY.replace(" ", ","),
    "printed": 'time flow "temp °C"\n' + CLEAN.to_string(header=False, index_names=False),
    "spaces": CLEAN.to_csv(sep=" ", na_rep="NaN", date_format="%Y-%m-%dT%H:%M"),
    **{
        f"missing as {word}": CLEAN.to_csv(na_rep=word)
        for word in ("-", "#N/A", "null", "?", "Bad")
    },
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_the_same_table_however_it_was_saved(tmp_path, content):
    assert_clean(read(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (TEXT.encode("cp1252"), "Windows-1252"),
        (TEXT + "Total,1244.25,119\n", "closing line"),
        (CLEAN.iloc[[0, 1, 3, 2, 4, 5]].to_csv(), "Sorted the rows"),
        (CLEAN.reset_index().to_csv(), "row counter"),
        (CLEAN.assign(line=range(7, 13)).to_csv(), "'line' .a row counter"),
        (CLEAN.assign(anomaly=[0, 0, 1, 1, 0, 0]).to_csv(), "'anomaly' .labels"),
        (CLEAN.assign(site="north").to_csv(), "'site' .text"),
        (CLEAN.assign(path="cpu1;host=a|b").to_csv(), "'path' .text"),
        (CLEAN.assign(link="http://x/?a=1;b=2|3").to_csv(), "'link' .text"),
        (CLEAN.assign(note="it is 'fine' now").to_csv(sep=";"), "'note' .text"),
        (CLEAN.reset_index().to_csv(index_label=False), "row counter"),
    ],
)
def test_what_is_changed_or_left_out_is_said(tmp_path, content, warning):
    with pytest.warns(UserWarning, match=warning):
        assert_clean(read(tmp_path, content))


def test_the_table_can_be_changed(tmp_path):
    found = read(tmp_path, TEXT)
    found.iloc[0] = 9.0
    assert found.iloc[0].tolist() == [9, 9]


def test_labels_can_be_returned_or_kept(tmp_path):
    words = ["Normal", "Attack", "A ttack", "Normal", "Normal", "Normal"]
    text = CLEAN.assign(**{"Normal/Attack": words}).to_csv()
    with pytest.warns(UserWarning, match="labels"):
        _, labels = read(tmp_path, text, return_labels=True)
    assert labels["Normal/Attack"].tolist() == [0, 1, 1, 0, 0, 0]
    assert read(tmp_path, text, keep="Normal/Attack", drop=["flow"]).shape == (6, 2)


def test_binary_formats(tmp_path):
    CLEAN.to_parquet(tmp_path / "a.parquet")
    CLEAN.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    np.save(tmp_path / "a.npy", CLEAN.to_numpy())
    assert_clean(read_series(tmp_path / "a.parquet"))
    assert_clean(read_series(tmp_path / "a.xlsx"))
    np.testing.assert_array_equal(read_series(tmp_path / "a.npy"), CLEAN)
    np.save(tmp_path / "objects.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="objects"):
        read_series(tmp_path / "objects.npy")


@pytest.mark.filterwarnings("ignore:.*looks like a marker")
@given(
    st.lists(st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3), min_size=1, max_size=4),
    st.sampled_from([",", ";", "\t", "   "]),
    st.booleans(),
)
def test_numbers_come_back_exactly_with_or_without_a_header(
    tmp_path_factory, rows, separator, named
):
    lines = [["a", "b", "c"]] * named + [[repr(value) for value in row] for row in rows]
    found = read(tmp_path_factory.mktemp("table"), "\n".join(map(separator.join, lines)))
    assert found.to_numpy().tolist() == rows
    assert list(found) == (["a", "b", "c"] if named else [0, 1, 2])


@pytest.mark.parametrize(
    "text", ["1.5\n2.5\n-3\n", "value\n1,5\n2,5\n-3\n", " 1.5e0\n 2.5e0\n -3e0"]
)
def test_a_single_column(tmp_path, text):
    assert read(tmp_path, text).iloc[:, 0].tolist() == [1.5, 2.5, -3]


def test_a_clock_change(tmp_path):
    times = pd.date_range("2025-10-26 01:30", periods=6, freq="30min", tz="Europe/Paris", unit="us")
    local = CLEAN.set_axis(times.rename("time"))
    assert_clean(read(tmp_path, local.to_csv()), local.tz_convert("Europe/Berlin"))
    assert_clean(read(tmp_path, local.tz_localize(None).to_csv(), timezone="Europe/Paris"), local)


@pytest.mark.parametrize(
    ("content", "option", "value", "check"),
    [
        (
            "time,a\n01/02/2025,1.5\n01/03/2025,2\n",
            "dayfirst",
            True,
            lambda f: f.index[1].month == 3,
        ),
        ('a,b\n"1,234",1\n"2,345",7\n', "decimal", ".", lambda f: f["a"][0] == 1234),
        ("давление\n1.5\n".encode("cp1251"), "encoding", "cp1251", lambda f: "давление" in f),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(tmp_path, content, option, value, check):
    with pytest.raises(ValueError, match=f"`{option}`"):
        read(tmp_path, content)
    assert check(read(tmp_path, content, **{option: value}))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "not text"),
        (gzip.compress(TEXT.encode())[:40], "truncated"),
        (b"PK\x03\x04junk", "Excel"),
        (
            TEXT.replace(".0\n", ".0,8.0\n", 1).replace("7.0", "7.0,8,9"),
            "too many|more than 3|differ",
        ),
        (re.sub("2025-03-13 0[12]:00:00", "", TEXT), "no time stamp in data row 4.*2 row"),
        (",".join(["1"] * 10_001), "limit is 10000"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_broken_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"Cannot read .*{message}"):
        read(tmp_path, content)


def test_the_size_limit_counts_unpacked_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr("keras_tsad._reading.table.MOST_BYTES", 10_000)
    with pytest.raises(ValueError, match="more than"):
        read(tmp_path, gzip.compress(b"1\n" * 10_000))


@pytest.mark.parametrize("stamp", ["2025-03-30 02:30", "2025-10-26 02:30"])
def test_a_time_that_a_clock_change_skips_or_repeats_is_a_value_error(tmp_path, stamp):
    (tmp_path / "x.csv").write_text(f"time,a\n2025-01-01 00:00,1\n{stamp},2\n")
    with pytest.raises(ValueError, match="do not fit `timezone`"):
        read_series(tmp_path / "x.csv", timezone="Europe/Paris")
