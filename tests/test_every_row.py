"""Each row of a file is in the table, or is counted in a warning."""

import csv
import gzip
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.test_described_formats import LOW, TABLE, TIMES, assert_table
from tests.test_odd_files import read

NAMES = ["flow", "Temp °C", "#2 boiler", "débit, m³/h", 'pipe 3"', "a;b", "µg/m³", "CPU 0 %"]
STAMPS = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M", "%b %d, %Y %I:%M %p"]
DAMAGES = {
    "no stamp": lambda cells: ["", *cells[1:]],
    "a word for a stamp": lambda cells: ["restart", *cells[1:]],
    "too many cells": lambda cells: [*cells, "7", "8"],
}


@st.composite
def tables(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
    rng, rows = np.random.default_rng(draw(st.integers(0, 1000))), draw(st.integers(40, 90))
    values = np.round(rng.normal(size=(rows, len(names))) * 10 ** draw(st.integers(0, 5)), 2)
    values[1:][rng.random(values[1:].shape) < draw(st.sampled_from([0, 0.1]))] = np.nan
    start = TIMES[0] + pd.Timedelta(hours=draw(st.integers(0, 9000)))
    step = draw(st.sampled_from(["min", "15min", "h", "D"]))
    return pd.DataFrame(
        values, pd.date_range(start, periods=rows, freq=step, name="time", unit="us"), names
    )


def as_delimited(draw, table):
    """The text, and the positions of the rows that were damaged."""
    decimal, missing = draw(st.sampled_from(".,")), draw(st.sampled_from(["", "NaN", "n/a", "-"]))
    texts = table.map(lambda x: str(x).replace(".", decimal) if isinstance(x, float) else x)
    texts = texts.mask(table.isna(), missing)
    texts.index = table.index.strftime(draw(st.sampled_from(STAMPS)))
    rows = [list(row) for row in texts.itertuples()]
    damaged = draw(st.sets(st.integers(0, len(rows) - 1), max_size=2))
    for at in damaged:
        rows[at] = DAMAGES[draw(st.sampled_from(sorted(DAMAGES)))](rows[at])
    rows.insert(0, ["time", *table])
    for extra in draw(st.lists(st.sampled_from([[], rows[0]]), max_size=2)):
        rows.insert(draw(st.integers(5, len(rows) - 1)), extra)
    titles = draw(st.sampled_from([[], [["Pump 3 export"], []], [["# Logger 7"], ["# Site A"]]]))
    writer = csv.writer(
        text := io.StringIO(),
        delimiter=draw(st.sampled_from(",;\t|")),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n"])),
    )
    writer.writerows(titles + rows)
    return text.getvalue(), sorted(damaged)


def as_json(draw, table):
    records = json.loads(table.reset_index().to_json(orient="records", date_format="iso"))
    damaged = draw(st.sets(st.integers(0, len(records) - 1), max_size=2))
    for at in damaged:
        records[at] |= {"time": None, table.columns[-1]: 1.5}
    lines = "\n".join(json.dumps(record, ensure_ascii=False) for record in records)
    forms = [lines, json.dumps(records), json.dumps({"rows": records}, indent=2)]
    return draw(st.sampled_from(forms)), sorted(damaged)


@settings(max_examples=150)
@given(tables(), st.data())
def test_every_row_of_a_random_file_is_read_or_counted(tmp_path_factory, table, data):
    draw = data.draw
    saved = table[::-1] if draw(st.booleans()) else table
    text, damaged = draw(st.sampled_from([as_delimited, as_delimited, as_json]))(draw, saved)
    content = text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    content = gzip.compress(content) if draw(st.booleans()) else content
    found, said = read(tmp_path_factory.mktemp("rows"), content)
    assert_table(found, table.drop(saved.index[damaged]))
    counted = sum(map(int, re.findall(r"Left out (\d+) ", said)))
    # A row that has lost its stamp and holds no reading either is a blank row.
    with_readings = saved.iloc[damaged].dropna(how="all")
    assert len(with_readings) <= counted <= len(damaged)


@given(tables(), st.data())
def test_every_reading_of_a_random_long_table_is_read(tmp_path_factory, table, data):
    table = table.fillna(0.5)
    long = table.melt(ignore_index=False, var_name="tag").reset_index()
    long = long.sample(frac=1, random_state=data.draw(st.integers(0, 100)))
    long = long[data.draw(st.permutations(list(long)))]
    text = long.to_csv(index=False, sep=data.draw(st.sampled_from(",;\t")))
    found, _ = read(tmp_path_factory.mktemp("rows"), text)
    # With a single tag, it is an ordinary table.
    assert_table(found.rename(columns={"value": table.columns[0]})[list(table)], table)


def test_a_hash_starts_a_comment_only_where_the_line_is_no_row(tmp_path):
    lines = [
        f"{name},{time},{value}"
        for time, *values in TABLE.itertuples()
        for name, value in zip(["#2 boiler", "main"], values, strict=True)
    ]
    lines.insert(20, "# The logger was restarted")
    found, said = read(tmp_path, "\n".join(["name,time,value", *lines]))
    assert_table(found, TABLE.set_axis(["#2 boiler", "main"], axis=1))
    assert "Left out 1 comment line(s)" in said


@pytest.mark.parametrize(
    ("strays", "warning", "lost"),
    [([10], "1 row(s) with too many cells or an open quote", 1), ([10, 14], "2 row(s)", 2)],
)
def test_a_stray_quote_swallows_no_rows(tmp_path, strays, warning, lost):
    lines = TABLE.assign(note="fine").to_csv().splitlines()
    for at in strays:
        lines[at] = lines[at].replace("fine", '"valve stuck')
    found, said = read(tmp_path, "\n".join(lines))
    assert len(found) == len(TABLE) - lost
    assert warning in said


def test_a_note_beside_missing_values_is_no_second_header(tmp_path):
    lines = TABLE.to_csv().splitlines()
    lines[10] = "restart,NaN,n/a"
    assert_table(read(tmp_path, "\n".join(lines))[0], TABLE.drop(TIMES[9]))


def test_rows_within_a_quoted_cell_are_counted(tmp_path):
    lines = TABLE.assign(note="fine").to_csv().splitlines()
    lines[10], lines[14] = lines[10].replace("fine", '"from'), lines[14].replace("fine", 'to"')
    found, said = read(tmp_path, "\n".join(lines))
    assert len(found) == len(TABLE) - 4
    assert "4 line(s) lie within quoted cells" in said


def test_rows_that_repeat_a_time_and_a_tag_are_counted(tmp_path):
    long = TABLE.melt(ignore_index=False, var_name="tag")
    found, said = read(tmp_path, pd.concat([long[:3].assign(value=0.5), long]).to_csv())
    assert_table(found)
    assert "3 row(s) repeat the time and the series" in said


@pytest.fixture(scope="module")
def large_file():
    """Large enough for pandas to parse it in parts."""
    index = pd.date_range("2025-01-01", periods=40_000, freq="min", name="time", unit="us")
    table = pd.DataFrame(np.random.default_rng(0).random((len(index), 8)), index, list("abcdefgh"))
    return table, table.to_csv().splitlines()


@pytest.mark.parametrize(
    ("end", "lost"), [("", 0), (", ", 0), (",7", 1), (",7,8", 1), (',"7', 1)], ids=repr
)
def test_an_odd_row_deep_in_a_large_file(tmp_path, large_file, end, lost):
    table, lines = large_file
    odd = 30_000
    found, said = read(tmp_path, "\n".join([*lines[:odd], lines[odd] + end, *lines[odd + 1 :]]))
    assert_table(found, table.drop(table.index[odd - 1 : odd - 1 + lost]))
    assert (f"data row {odd}" in said) == bool(lost)


@pytest.mark.parametrize(
    ("usual", "peak", "factor"),
    [("p/s", "kp/s", 1e3), ("kB/s", "MB/s", 1e3), ("ops/s", "K ops/s", 1e3), ("s", "mins", 60)],
)
def test_a_peak_in_a_larger_unit_is_kept(tmp_path, usual, peak, factor):
    cells = [f"4.5 {peak}" if at == 20 else f"{value} {usual}" for at, value in enumerate(LOW)]
    found, _ = read(tmp_path, TABLE.assign(a=cells).to_csv())
    assert found["a"].tolist() == [*LOW[:20], 4.5 * factor, *LOW[21:]]
