"""Small files that would make huge tables are refused by a stated limit, in little memory."""

import json
import tracemalloc

import pytest

from keras_tsad import read_series

START = 1_735_689_600


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def prometheus(series, readings, shift):
    results = [
        {
            "metric": {"pod": str(n)},
            "values": [[START + 15 * (n * shift + k), str(k % 3)] for k in range(readings)],
        }
        for n in range(series)
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": results}})


FILES = {
    "a key for each line": (
        lambda: json_lines({"time": START + n, f"tag{n}": 1.5} for n in range(20_000)),
        "20001 columns, and the limit is 10000",
    ),
    "nested keys": (
        lambda: json_lines({"time": START + n, "of": {f"tag{n}": 1.5}} for n in range(9000)),
        "limit is 50 cells for each reading",
    ),
    "a long nested name": (
        lambda: json_lines([{"x" * 50_000: {str(n): 1 for n in range(9000)}}] * 2),
        "over 1,000 characters",
    ),
    "short-lived series": (lambda: prometheus(2000, 10, 10), "limit is 50 cells for each reading"),
    "short-lived tags": (
        lambda: json_lines(
            {"time": START + n, "tag": f"t{n // 4}", "value": n} for n in range(16_000)
        ),
        "limit is 1,000 cells for each reading",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_memory_follows_the_file(tmp_path, name):
    content, message = FILES[name]
    (path := tmp_path / "rows.json").write_text(content())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read_series(path)
        assert tracemalloc.get_traced_memory()[1] < 40 * path.stat().st_size
    finally:
        tracemalloc.stop()


def test_series_that_come_and_go_are_read_within_the_limit(tmp_path):
    (path := tmp_path / "rows.json").write_text(prometheus(100, 10, 10))
    assert read_series(path).shape == (1000, 100)


@pytest.mark.parametrize("value", ["1" + "0" * 400, "{" + '"":{' * 5000 + "}" * 5001])
def test_absurd_values_are_refused_as_bad_input(tmp_path, value):
    (path := tmp_path / "rows.json").write_text(f'{{"a": 1.5}}\n{{"a": {value}}}\n')
    with pytest.raises(ValueError, match="Cannot read"):
        read_series(path)
