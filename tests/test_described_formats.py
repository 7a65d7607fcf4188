"""Formats that describe themselves are read by their own description."""

import json
from datetime import timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from keras_tsad import read_series
from tests.test_odd_files import read

TIMES = pd.date_range("2025-03-01", periods=40, freq="min", name="time", unit="us")
LOW, HIGH = np.round(np.random.default_rng(0).normal([[50], [900]], 3, (2, 40)), 2)
TABLE = pd.DataFrame({"a": LOW, "b": HIGH}, TIMES)


def assert_table(found, expected=TABLE):
    pd.testing.assert_frame_equal(found, expected, check_freq=False, check_names=False)


def flux(*tables, result="_result"):
    """InfluxDB's annotated CSV. Each table is a field, a room, values, and seconds of delay."""
    lines = [
        "#group,false,false,true,false,false,true,true,true",
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string,string",
        f"#default,{result},,,,,,,",
        ",result,table,_start,_time,_value,_field,_measurement,room",
    ]
    for number, (field, room, values, delay) in enumerate(tables):
        for time, value in zip(TIMES + timedelta(seconds=delay), values, strict=True):
            stamps = f"2025-03-01T00:00:00Z,{time.isoformat()}Z"
            lines.append(f",,{number},{stamps},{value},{field},home,{room}")
    return "\r\n".join(lines) + "\r\n\r\n"


@pytest.mark.parametrize("delay", [0, 7])
def test_influx_tells_series_apart_by_the_group_key(tmp_path, delay):
    rooms = [("kitchen", LOW, 0), ("hall", HIGH, delay)]
    tables = [(field, *room) for field in ("temp", "hum") for room in rooms]
    found, said = read(tmp_path, flux(*tables))
    assert list(found) == ["temp kitchen", "temp hall", "hum kitchen", "hum hall"]
    assert (found.iloc[-1].tolist(), said) == ([LOW[-1], HIGH[-1]] * 2, "")


def test_influx_results_are_named_by_their_default(tmp_path):
    text = flux(("t", "hall", LOW, 0), result="a") + flux(("t", "hall", HIGH, 0), result="b")
    assert_table(read(tmp_path, text)[0], TABLE.tz_localize("UTC"))


def test_influx_with_one_series_gives_one_sensor(tmp_path):
    assert read(tmp_path, flux(("temp", "hall", LOW, 0)))[0].to_dict("list") == {"temp": list(LOW)}


def test_an_error_of_influx_after_some_rows_is_a_refusal(tmp_path):
    error = "#datatype,string,long\r\n,error,reference\r\n,query terminated: out of memory,576\r\n"
    with pytest.raises(ValueError, match="query failed.*query terminated"):
        read(tmp_path, flux(("temp", "hall", LOW, 0)) + error)


def prometheus(*more, **envelope):
    values = [[time.timestamp(), str(value)] for time, value in zip(TIMES, LOW, strict=True)]
    result = [{"metric": {"__name__": "a"}, "values": values}, *more]
    data = {"resultType": "matrix", "result": result}
    return json.dumps({"status": "success", "data": data, **envelope})


def cloudwatch(status, **envelope):
    stamps = [f"{time.isoformat()}+00:00" for time in TIMES[::-1]]
    results = [
        {
            "Id": f"m{at}",
            "Label": name,
            "Timestamps": stamps,
            "Values": list(TABLE[name])[::-1],
            "StatusCode": status,
        }
        for at, name in enumerate(TABLE)
    ]
    return json.dumps({"MetricDataResults": results, "Messages": [], **envelope})


HISTOGRAM = {"metric": {"__name__": "latency"}, "histograms": [[1740787200, {"count": "3"}]]}
NOTICES = {
    "truncated due to limit": prometheus(warnings=["results truncated due to limit"]),
    "might not be a counter": prometheus(infos=["metric might not be a counter"]),
    "1 native histogram": prometheus(HISTOGRAM),
    "PartialData": cloudwatch("PartialData"),
    "NextToken": cloudwatch("Complete", NextToken="next"),
}


@pytest.mark.parametrize(("notice", "answer"), NOTICES.items(), ids=NOTICES)
def test_an_incomplete_answer_is_read_with_its_notice(tmp_path, notice, answer):
    found, said = read(tmp_path, answer)
    assert found["a"].tolist() == list(LOW)
    assert notice in said


def test_a_complete_answer_of_cloudwatch_gives_a_column_a_label(tmp_path):
    found, said = read(tmp_path, cloudwatch("Complete"))
    assert_table(found, TABLE.tz_localize("UTC"))
    assert not said


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ({"status": "error", "error": "too many samples"}, "failed query: too many samples"),
        ({"status": "success", "data": {"resultType": "vector", "result": []}}, "query_range"),
        ({"status": "success", "data": {"resultType": "matrix", "result": []}}, "no series"),
        ({"jsonrpc": "2.0", "error": {"message": "Not authorized"}}, "Not authorized"),
    ],
)
def test_an_answer_without_a_range_of_readings_is_refused(tmp_path, answer, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, json.dumps(answer))


LONG = TABLE.melt(ignore_index=False, var_name="sensor").reset_index()
SHUFFLED = TABLE.reset_index().sample(frac=1, random_state=0, ignore_index=True)
PARQUET = {
    "row labels of a sorted table": SHUFFLED.sort_values("time"),
    "Arrow's types": LONG.convert_dtypes(dtype_backend="pyarrow"),
    "categories": LONG.astype({"sensor": "category"}),
    "two levels of index": LONG.set_index(["sensor", "time"]),
    "periods": TABLE.to_period("min"),
    "a struct": TABLE.assign(extra=[{"x": value} for value in HIGH]),
    "lists": TABLE.assign(extra=[[1, 2]] * len(TABLE)),
}


@pytest.mark.parametrize("saved", PARQUET.values(), ids=PARQUET)
def test_parquet_as_pandas_stores_it(tmp_path, saved):
    assert_table(read(tmp_path, saved.to_parquet())[0])


@pytest.mark.parametrize("orient", ["split", "columns", "table"])
def test_json_as_pandas_writes_it(tmp_path, orient):
    assert_table(read(tmp_path, TABLE.to_json(orient=orient, date_format="iso"))[0])


def test_a_table_that_is_timed_by_durations_keeps_its_rows(tmp_path):
    expected = TABLE.set_axis(TIMES - TIMES[0])
    book = openpyxl.Workbook()
    for row in [("elapsed time", "a", "b"), *expected.itertuples()]:
        book.active.append(row)
    book.save(tmp_path / "rows.xlsx")
    assert_table(read_series(tmp_path / "rows.xlsx"), expected)
    assert_table(read(tmp_path, expected.to_parquet())[0], expected)


def test_a_workbook_with_some_numbers_typed_as_text(tmp_path):
    TABLE.assign(b=[str(x).replace(".", ",") for x in HIGH]).to_excel(tmp_path / "rows.xlsx")
    assert_table(read_series(tmp_path / "rows.xlsx"))


def test_further_sheets_of_data_are_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "rows.xlsx") as book:
        TABLE.to_excel(book, sheet_name="March")
        (TABLE + 1).to_excel(book, sheet_name="April")
    with pytest.warns(UserWarning, match="'March', and not 'April'.*`sheet`"):
        assert_table(read_series(tmp_path / "rows.xlsx"))
    for sheet in ("April", 1):
        assert_table(read_series(tmp_path / "rows.xlsx", sheet=sheet), TABLE + 1)
