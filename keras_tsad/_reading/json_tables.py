"""JSON Lines, JSON that holds a list of records or columns, and Prometheus's answers."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from keras_tsad import _arguments
from keras_tsad._reading.cells import decimal_mark, written_cells
from keras_tsad._reading.raw import FormatOptions, RawTable, check_table
from keras_tsad._reading.refusals import Unsettled
from keras_tsad._reading.roles import mentions_time, usual_kind
from keras_tsad._reading.times import EPOCH_RANGE
from keras_tsad._series.runs import listed

# Lines of comments, and the fence that a paste from a chat or a wiki brings along.
_NOTE = r"[ \t]*(?://|#|```)[^\n]*"
_START = re.compile(
    rb"(?:\s*+%s\n)*+" % _NOTE.encode() + rb'\s*(?:\{\s*["}]|\[\s*(?:[\[{\]"]|[-\d.]+\s*[,\]]))'
)
_OTHER_LAYOUT = (
    "It is JSON, in a layout that is not read. Give JSON Lines, a list of records, an object "
    "that holds one such list, or the answer to a Prometheus range query."
)
# A series may be absent for most of the time, but not for nearly all of it.
_CELLS_PER_READING = 50
_LONGEST_NAME = 1000
_LIST = "a list"
_Cell = str | int | float | None
# A list that wraps a table holds little else, such as a note on the page.
_MOST_WRAPPED = 3


def is_json(data: bytes) -> bool:
    return bool(_START.match(data))


def _documents(text: str) -> list[Any]:
    """One for a JSON file, and one a line for JSON Lines."""
    decoder, found, at = json.JSONDecoder(), [], 0
    space = re.compile(rf"(?:[\s\x1a\x1e]|{_NOTE})*")
    while (at := space.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        try:
            document, at = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise ValueError(
                f"It is JSON, but damaged or cut short in line {error.lineno}: {error.msg}."
            ) from None
        except RecursionError:
            raise ValueError(_OTHER_LAYOUT) from None
        found.append(document)
    return found


def _series_name(labels: dict[str, Any]) -> str:
    """As Prometheus prints it."""
    pairs = [
        f"{key}={json.dumps(value, ensure_ascii=False)}"
        for key, value in sorted(labels.items())
        if key != "__name__"
    ]
    return labels.get("__name__", "") + (f"{{{','.join(pairs)}}}" if pairs else "") or "value"


def _prometheus(answer: dict[str, Any]) -> pd.DataFrame:
    if answer["status"] != "success":
        raise ValueError(f"It is JSON that reports a failed query: {answer.get('error')}")
    if answer["data"]["resultType"] != "matrix":
        raise ValueError("It is JSON from an instant query. Use Prometheus's `query_range`.")
    if not (results := answer["data"]["result"]):
        raise ValueError("It is JSON from a query that matched no series.")
    stamps = {stamp for one in results for stamp, _ in one["values"]}
    readings = sum(len(one["values"]) for one in results)
    check_table(len(stamps), len(results), readings, _CELLS_PER_READING)
    series = {
        _series_name(one["metric"]): pd.Series(dict(one["values"])).astype(float) for one in results
    }
    return pd.DataFrame(series).sort_index().rename_axis("time").reset_index(allow_duplicates=True)


def _names(record: dict[str, Any], prefix: str = "") -> Iterator[str]:
    """Those of its columns, where nested keys are joined by dots."""
    for key, value in record.items():
        if prefix and len(prefix) + len(key) > _LONGEST_NAME:
            raise ValueError(
                f"Its nested keys make a name of over {_LONGEST_NAME:,} characters, which is the "
                "limit. Give each record one key for each sensor."
            )
        if isinstance(value, dict):
            yield from _names(value, f"{prefix}{key}.")
        else:
            yield prefix + key


def _records(records: list[Any]) -> pd.DataFrame:
    if not records or not all(isinstance(record, dict) for record in records):
        raise ValueError(_OTHER_LAYOUT)
    nested = any(isinstance(value, dict) for record in records for value in record.values())
    names: Counter[str] = Counter()
    for record in records:
        names.update(_names(record) if nested else record.keys())
    check_table(len(records), len(names), names.total(), _CELLS_PER_READING)
    frame = pd.json_normalize(records) if nested else pd.DataFrame(records)
    for name in frame.columns[frame.dtypes == object]:  # noqa: E721
        if frame[name].map(lambda cell: isinstance(cell, list)).any():
            if len(frame) < 2:
                raise ValueError(_OTHER_LAYOUT)
            frame[name] = _LIST
    return frame


def _is_table(rows: Any, kind: Any) -> bool:
    return isinstance(rows, list) and len(rows) > 1 and all(isinstance(x, kind) for x in rows)


def _is_epoch_pair(row: list[Any]) -> bool:
    return len(row) == 2 and isinstance(row[0], int | float) and row[0] > EPOCH_RANGE[0]


def _tables_in(document: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Its tables as lists of records, each after the keys that lead to it."""
    if _is_table(document, dict):
        yield path, document
    elif _is_table(document, list) and all(map(_is_epoch_pair, document)):
        yield path, [{"time": time, path.rpartition(".")[2] or "value": x} for time, x in document]
    elif isinstance(document, list):
        for at, own in enumerate(document[:_MOST_WRAPPED]):
            yield from _tables_in(own, f"{path}.{at}".lstrip(".") if len(document) > 1 else path)
    elif isinstance(document, dict):
        columns = {k: own for k, own in document.items() if _is_table(own, _Cell)}
        if len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
            rows = zip(*columns.values(), strict=True)
            yield path, [dict(zip(columns, row, strict=True)) for row in rows]
        for key, own in document.items():
            if "columns" in columns and _is_table(own, list):
                own = [dict(zip(map(str, columns["columns"]), row, strict=False)) for row in own]
            yield from _tables_in(own, f"{path}.{key}".lstrip("."))


def _is_dated(frame: pd.DataFrame) -> bool:
    return any(
        usual_kind(column) == "time" or (mentions_time(name) and usual_kind(column) == "number")
        for name, column in frame.items()
    )


def _inner_table(document: Any, chosen: str | int | None) -> pd.DataFrame:
    """The one that holds readings. Others may describe the stations, the units or the query."""
    tables = {path: _records(records) for path, records in _tables_in(document)}
    if chosen is not None and tables:
        return tables[_arguments.choice("sheet", str(chosen), tables)]
    found = {
        path: own
        for path, own in tables.items()
        if any(usual_kind(column) == "number" for _, column in own.items())
    }
    flat = {path: own for path, own in found.items() if not own.isin([_LIST]).any(axis=None)}
    found = {path: own for path, own in found.items() if _is_dated(own)} or flat
    if len(found) > 1:
        raise Unsettled(
            f"It is JSON with several tables: {listed(list(found))}. "
            "Name one in the option `sheet`.",
            sheet=next(iter(found)),
        )
    if not found:
        raise ValueError(_OTHER_LAYOUT)
    return next(iter(found.values()))


def _table(documents: list[Any], chosen: str | int | None) -> pd.DataFrame:
    document = documents if len(documents) > 1 else documents[0]
    if isinstance(document, list):
        wraps = len(document) == 1 and any(_tables_in(document))
        if not wraps and all(isinstance(one, dict) for one in document):
            return _records(document)
    elif document.get("status") == "error" or (
        isinstance(answer := document.get("data"), dict) and "resultType" in answer
    ):
        return _prometheus(document)
    return _inner_table(document, chosen)


def read(data: bytes, options: FormatOptions) -> RawTable:
    documents = _documents(data.decode())
    try:
        frame = _table(documents, options.sheet)
    except (KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(_OTHER_LAYOUT) from None
    decimal = options.decimal or decimal_mark(written_cells(frame), False)
    return RawTable.of(frame, [str(name).strip() for name in frame.columns], decimal)
