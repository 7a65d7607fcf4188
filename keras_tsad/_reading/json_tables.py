"""JSON Lines, the tables within a JSON document, and the answers of monitoring systems."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad import _arguments
from keras_tsad._messages import warn
from keras_tsad._reading.cells import NUMBERS, kind_of, usual_kind
from keras_tsad._reading.columns import MENTIONS_TIME, is_named
from keras_tsad._reading.table import Options, Table, Unsettled, check_density
from keras_tsad._series.runs import listed

# Lines of comments, and the fence that a paste from a chat or a wiki brings along.
_NOTE = r"[ \t]*(?://|#|```)[^\r\n]*"
_BETWEEN_DOCUMENTS = re.compile(rf"(?:[\s\x1a\x1e]|{_NOTE})*")
START = re.compile(
    rf'(?:\s*+{_NOTE})*+\s*(?:\{{\s*["}}]|\[\s*(?:[\[{{\]"]|[-\d.]+\s*[,\]]))'.encode()
)
_OTHER_LAYOUT = (
    "It is JSON, in a layout that is not read. Give JSON Lines, a list of records, an object "
    "that holds one such list, or the answer to a Prometheus range query."
)
# A series may be absent for most of the time, but not for nearly all of it.
_CELLS_PER_READING = 50
_LONGEST_NAME = 1000
_LIST = "a list"
_SERIES = "name of the series"
_NAME_KEYS = ("expression", "target", "Label", "name", "Id", "id")
# Where Prometheus, VictoriaMetrics and CloudWatch say that an answer may be incomplete.
_NOTICE_KEYS = ("warnings", "infos", "isPartial", "Messages", "NextToken")


def _documents(text: str) -> Iterator[Any]:
    """One for a JSON file, and one a line for JSON Lines."""
    decoder, at = json.JSONDecoder(), 0
    while (at := _BETWEEN_DOCUMENTS.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        document, at = decoder.raw_decode(text, at)
        yield document


def _check_status(answer: dict[str, Any]) -> None:
    if answer.get("status") == "error" or {"jsonrpc", "error"} <= answer.keys():
        raise ValueError(f"It is JSON that reports a failed query: {answer.get('error')}")
    notices = {key: answer[key] for key in _NOTICE_KEYS if answer.get(key)}
    for result in answer.get("MetricDataResults", ()):
        if result.get("StatusCode", "Complete") != "Complete":
            notices[result["Id"]] = result["StatusCode"]
    if notices:
        warn(f"The answer may be incomplete. It says: {str(notices)[:1000]}")


def _series_name(labels: dict[str, Any]) -> str:
    """As Prometheus prints it."""
    name = labels.pop("__name__", "")
    pairs = [f"{key}={json.dumps(labels[key], ensure_ascii=False)}" for key in sorted(labels)]
    return name + (f"{{{','.join(pairs)}}}" if pairs else "") or "value"


def _side_by_side(series: dict[str, dict[Any, Any]]) -> pd.DataFrame:
    """From each one's values by their time."""
    stamps = [stamp for own in series.values() for stamp in own]
    check_density(len(set(stamps)), len(series), len(stamps), _CELLS_PER_READING)
    return pd.DataFrame(series).sort_index().reset_index(names="time", allow_duplicates=True)


def _prometheus(data: dict[str, Any]) -> pd.DataFrame:
    if data["resultType"] != "matrix":
        raise ValueError("It is JSON from an instant query. Use Prometheus's `query_range`.")
    if histograms := sum(len(one.get("histograms", ())) for one in data["result"]):
        warn(f"Left out {histograms} native histogram(s). Query their `histogram_quantile`.")
    series = {_series_name(x["metric"]): dict(x["values"]) for x in data["result"] if "values" in x}
    if not series:
        raise ValueError("It is JSON from a query that matched no series of numbers.")
    return _side_by_side(series).astype(float)


def _names(record: dict[str, Any], prefix: str = "") -> Iterator[str]:
    """Those of its columns, where nested keys are joined by dots."""
    for key, value in record.items():
        if prefix and len(prefix + key) > _LONGEST_NAME:
            raise ValueError(
                f"Its nested keys make a name of over {_LONGEST_NAME:,} characters, which is the "
                "limit. Give each record one key for each sensor."
            )
        yield from _names(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def without_lists(frame: pd.DataFrame) -> pd.DataFrame:
    """A column of them becomes text, and is later named as left out."""
    for at, (_, column) in enumerate(frame.items()):
        if column.dtype == object and {list, dict, np.ndarray} & set(map(type, column)):
            frame.isetitem(at, _LIST)
    return frame


def _records(records: list[dict[str, Any]]) -> pd.DataFrame:
    names = Counter(name for record in records for name in _names(record))
    check_density(len(records), len(names), names.total(), _CELLS_PER_READING)
    return without_lists(pd.json_normalize(records))


def _is_list_of(node: Any, kind: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(isinstance(item, kind) for item in node)


def _are_times(cells: Any) -> bool:
    return all(re.fullmatch(r"\d{9,}\.?\d*", str(x)) or kind_of(x) == "time" for x in cells)


def _is_dated(frame: pd.DataFrame) -> bool:
    return any(
        usual_kind(column) == "time"
        or (is_named(name, MENTIONS_TIME) and usual_kind(column) == "number")
        for name, column in frame.items()
    )


def _as_table(node: Any, name: str) -> pd.DataFrame | None:
    """Records, pairs of a time and a value, rows under `columns`, or one list for each column."""
    if _is_list_of(node, dict):
        return _records(node)
    if _is_list_of(node, list) and all(len(row) == 2 and _are_times(row[:1]) for row in node):
        return pd.DataFrame(node, columns=["time", str(name)])
    if not isinstance(node, dict):
        return None
    inner = list(node.values())
    if _is_list_of(inner, dict) and any(inner) and all(map(_are_times, inner)):
        return _side_by_side(node)
    columns = {key: own for key, own in node.items() if _is_list_of(own, str | int | float | None)}
    for rows in inner:
        if "columns" in columns and _is_list_of(rows, list):
            frame = _records([dict(zip(map(str, node["columns"]), x, strict=False)) for x in rows])
            # The row labels of pandas' `orient="split"`.
            return frame.assign(**{"": columns.get("index")})
    if len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
        return pd.DataFrame(columns)
    return None


def _tables_in(node: Any, *keys: Any) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each after the `keys` that lead to it. The series in a list make one long table."""
    frame, path = _as_table(node, keys[-1] if keys else "value"), ".".join(map(str, keys))
    if frame is not None and (_is_dated(frame) or _LIST not in frame.iloc[0].tolist()):
        yield path, frame
    elif isinstance(node, list) and len(node) == 1:
        yield from _tables_in(node[0], *keys)
    elif frame is None and isinstance(node, list | dict):
        for key, own in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _tables_in(own, *keys, key)
    elif frame is not None:
        names = (frame[key] for key in (*_NAME_KEYS, *frame) if key in frame)
        unique = next((own for own in names if own.is_unique), frame.index)
        parts = [
            part.assign(**{_SERIES: name})
            for name, item in zip(unique, node, strict=True)
            for _, part in _tables_in(item)
            if _is_dated(part)
        ]
        if parts or not path:
            yield path, pd.concat(parts or [frame], ignore_index=True)


def _table(document: Any, chosen: str | int | None) -> pd.DataFrame:
    """The one that holds readings. Others may describe the stations, the units or the query."""
    if isinstance(document, dict):
        _check_status(document)
        if isinstance(data := document.get("data"), dict) and "resultType" in data:
            return _prometheus(data)
    tables = dict(_tables_in(document))
    if chosen is not None and tables:
        return tables[_arguments.choice("sheet", str(chosen), tables)]
    ranks = {
        path: (_is_dated(frame), len(frame) > 1)
        for path, frame in tables.items()
        if any(usual_kind(column) in NUMBERS for _, column in frame.items())
    }
    if not ranks:
        raise ValueError(_OTHER_LAYOUT)
    first, *others = [path for path in ranks if ranks[path] == max(ranks.values())]
    if others:
        raise Unsettled(
            f"It is JSON with several tables: {listed([first, *others])}. "
            "Name one in the option `sheet`.",
            sheet=first,
        )
    return tables[first]


def read(data: bytes, options: Options) -> Table:
    try:
        documents = list(_documents(data.decode()))
        frame = _table(documents if len(documents) > 1 else documents[0], options.sheet)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"It is JSON, but damaged or cut short in line {error.lineno}: {error.msg}."
        ) from None
    except (KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(_OTHER_LAYOUT) from None
    return Table(frame, tags=[_SERIES])
