"""JSON Lines, lists of JSON records, and the answers of Prometheus's range queries."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from keras_tsad._reading.cells import decimal_mark, written_cells
from keras_tsad._reading.raw import FormatOptions, RawTable, check_table

# Lines of comments, and the fence that a paste from a chat or a wiki brings along.
_NOTE = r"[ \t]*(?://|#|```)[^\n]*"
_START = re.compile(
    rb"(?:\s*+%s\n)*+" % _NOTE.encode() + rb'\s*(?:\{\s*["}]|\[\s*(?:[\[{\]"]|[-\d.]+\s*[,\]]))'
)
_OTHER_LAYOUT = (
    "It is JSON, in a layout that is not read. Give JSON Lines, a list of records, or the answer "
    "to a Prometheus range query."
)
# A series may be absent for most of the time, but not for nearly all of it.
_CELLS_PER_READING = 50
_LONGEST_NAME = 1000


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
            frame[name] = "a list"
    return frame


def read(data: bytes, options: FormatOptions) -> RawTable:
    documents = _documents(data.decode())
    if len(documents) > 1 or isinstance(documents[0], list):
        try:
            frame = _records(documents if len(documents) > 1 else documents[0])
        except RecursionError:
            raise ValueError(_OTHER_LAYOUT) from None
    else:
        try:
            frame = _prometheus(documents[0])
        except (KeyError, TypeError, AttributeError):
            raise ValueError(_OTHER_LAYOUT) from None
    decimal = options.decimal or decimal_mark(written_cells(frame), False)
    return RawTable.of(frame, [str(name).strip() for name in frame.columns], decimal)
