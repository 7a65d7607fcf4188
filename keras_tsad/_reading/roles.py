"""Telling sensors from the other columns of a file: times, labels and row counters."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from keras_tsad._reading.cells import as_text, kind_of

_TIME_NAME = re.compile(
    r"(?:(?:unix|epoch|utc|local|elapsed|event|sample) ?)?"
    r"(?:t|ts|time|date|date ?time|time ?stamp|epoch|unix|zeit|zeitstempel|datum)"
    r"(?: (?:s|sec|secs|seconds|ms|millis|us|ns|utc|unix|epoch))?"
)
_LABEL_WORDS = re.compile(r"\b(?:anomaly|anomalies|anomalous|labels?|attack|outlier|changepoint)\b")
_LABEL_NAMES = {"class", "target", "y", "fault", "is fault", "failure", "ground truth", "normal"}
_LABEL_VALUES = {"normal": 0, "ok": 0, "attack": 1, "anomaly": 1, "anomalous": 1, "abnormal": 1}
_COUNTER_NAME = re.compile(
    r"|unnamed \d+|index|idx|id|row|row (?:id|no|number)|no|nr|n|sample|step"
)


def _words(name: Hashable) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def usual_kind(column: pd.Series) -> str:
    if column.dtype.kind in "mM":
        return "time"
    kinds = [kind for cell in column.dropna().head(20) if (kind := kind_of(cell)) != "missing"]
    return max(kinds, key=kinds.count, default="missing")


def is_time_name(name: Hashable) -> bool:
    return bool(_TIME_NAME.fullmatch(_words(name)))


def is_ordered(values: pd.Series) -> bool:
    """Rising or falling nearly throughout, as a clock does."""
    steps = values.diff().dropna()
    moving = steps[steps != 0]
    return len(moving) > 0 and max((moving > 0).mean(), (moving < 0).mean()) > 0.95


def is_counter(name: Hashable, values: pd.Series) -> bool:
    if len(values) < 2 or not (values % 1 == 0).all():
        return False
    steps = values.diff().iloc[1:]
    if _COUNTER_NAME.fullmatch(_words(name)):
        return is_ordered(values) and bool(steps.all())
    return len(values) >= 5 and bool((steps == 1).all() or (steps == -1).all())


def worded_labels(column: pd.Series) -> pd.Series | None:
    """0 and 1 for a column of words such as SWaT's "Normal" and "Attack" (or "A ttack")."""
    if column.dtype.kind != "O":
        return None
    labels = as_text(column).str.lower().str.replace(" ", "").map(_LABEL_VALUES)
    return labels.astype(np.int64) if labels.notna().all() else None


def is_label(name: Hashable, values: pd.Series) -> bool:
    words = _words(name)
    if not (_LABEL_WORDS.search(words) or words in _LABEL_NAMES):
        return False
    known = values.dropna()
    return bool((known % 1 == 0).all()) and known.nunique() <= (2 if words == "y" else 32)
