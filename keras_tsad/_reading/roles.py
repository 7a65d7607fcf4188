"""Telling sensors from the other columns of a file: times, labels and row counters."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd

from keras_tsad._reading.cells import as_text, kind_of

# A table's columns by their position, and the reason why each of some columns is no sensor.
Columns: TypeAlias = dict[int, pd.Series]
LeftOut: TypeAlias = dict[Hashable, str]
_TIME_NAME = re.compile(
    r"(?:(?:unix|epoch|utc|local|elapsed|event|sample|relative|run|test) ?)?"
    r"(?:t|ts|time|date|date ?time|time ?stamp|epoch|unix|zeit|zeitstempel|datum|elapsed|seconds"
    r"|x value|last changed|last updated)"
    r"(?: (?:elapsed|s|sec|secs|seconds|ms|millis|us|ns|min|h|utc|unix|epoch|local))*"
)
_TIME_WORDS = re.compile(
    r"\b(?:\w*(?:time|stamp|datum|zeit)|dates?|elapsed|epoch|unix|utc|ts|dt|t|clock|fecha|heures?"
    r"|(?:milli|micro|nano)?(?:secs?|seconds)|millis|micros|nanos|ticks|created|updated|at|period"
    r"|y{2,4}mm(?:dd)?\w*)\b"
)
_LABEL_WORDS = re.compile(
    r"\b(?:anomaly|anomalies|anomalous|labels?|labell?ed|attacks?|outliers?|change ?point|att flag"
    r"|(?:is|has) (?:fault|failure|faulty|abnormal)"
    r"|(?:fault|failure) (?:flag|number|id|class|type))\b"
)
# These may be labels, or a plant's own signals.
_DOUBTFUL_WORDS = re.compile(r"\b(?:flag|fault|failure|incident|event|truth|gt|abnormal)\b")
_LABEL_NAMES = {"class", "target", "y", "fault", "is fault", "failure", "ground truth", "normal"}
_LABEL_VALUES = {"normal": 0, "ok": 0, "attack": 1, "anomaly": 1, "anomalous": 1, "abnormal": 1}
_COUNTER_NAME = re.compile(
    r"|unnamed \d+|index|idx|id|row|row (?:id|no|number)|no|nr|n|sample|step|record|rec no|scan"
)


def words_of(name: Hashable) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def usual_kind(column: pd.Series) -> str:
    if column.dtype.kind in "mM":
        return "time"
    if column.dtype.kind in "biuf":
        return "number"
    kinds = [
        kind
        for cell in column.iloc[:1000].dropna().head(20)
        if (kind := kind_of(cell)) != "missing"
    ]
    return max(kinds, key=kinds.count, default="missing")


def is_time_name(name: Hashable) -> bool:
    return bool(_TIME_NAME.fullmatch(words_of(name)))


def mentions_time(name: Hashable) -> bool:
    """Weaker than `is_time_name`: "MESS_DATUM" does, and so does "response time"."""
    return bool(_TIME_WORDS.search(words_of(name)))


def is_whole(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and not (column % 1).any()


def retyped(column: pd.Series) -> pd.Series:
    """As numbers, if only rows that are now left out had made the parser take it for text."""
    try:
        return column.astype(object).astype(np.float64) if column.dtype.kind == "O" else column
    except (ValueError, TypeError):
        return column


def is_ordered(values: pd.Series) -> bool:
    """Rising or falling nearly throughout, as a clock does."""
    steps = values.diff().dropna()
    moving = steps[steps != 0]
    return len(moving) > 0 and max((moving > 0).mean(), (moving < 0).mean()) > 0.95


def is_counter(name: Hashable, values: pd.Series) -> bool:
    if len(values) < 2 or values.iloc[:2].sum() % 1 or not (values % 1 == 0).all():
        return False
    steps = values.diff().iloc[1:]
    if _COUNTER_NAME.fullmatch(words_of(name)):
        return is_ordered(values) and bool(steps.all())
    return len(values) >= 5 and bool((steps == 1).all() or (steps == -1).all())


def worded_labels(column: pd.Series) -> pd.Series | None:
    """0 and 1 for a column of words such as SWaT's "Normal" and "Attack" (or "A ttack")."""
    if column.dtype.kind != "O":
        return None
    if str(column.iloc[0]).lower().replace(" ", "") not in _LABEL_VALUES:
        return None
    labels = as_text(column).str.lower().str.replace(" ", "").map(_LABEL_VALUES)
    return labels.astype(np.int64) if labels.notna().all() else None


def is_label(name: Hashable, values: pd.Series) -> bool:
    words = words_of(name)
    if not (_LABEL_WORDS.search(words) or words in _LABEL_NAMES):
        return False
    known = values.dropna()
    classes = range(1, 3) if words == "y" else range(33)
    return bool((known % 1 == 0).all()) and known.nunique() in classes


def may_be_label(name: Hashable, values: pd.Series) -> bool:
    return bool(_DOUBTFUL_WORDS.search(words_of(name))) and values.nunique() <= 3
