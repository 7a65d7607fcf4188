"""Saying in a line what a series holds, so that a misread file shows at once."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from keras_tsad._series.runs import listed
from keras_tsad._series.sampling import Timing
from keras_tsad._series.stamps import duration_in_words, span_in_words, stamps_of, times_of

_KEY = "keras_tsad"
_MOST_NAMES = 12


def note_reading(
    frame: pd.DataFrame, left_out: Mapping[Hashable, str], tags: Sequence[Hashable]
) -> None:
    """Keep with a file's rows how they were read."""
    if left_out or tags:
        reasons = [[str(name), reason] for name, reason in left_out.items()]
        frame.attrs[_KEY] = {"left_out": reasons, "tags": list(map(str, tags))}


def with_reasons(left_out: Iterable[Sequence[Hashable]]) -> str:
    return ", ".join(f"{'one with no name' if n == '' else repr(n)} ({why})" for n, why in left_out)


def constant_columns(frame: pd.DataFrame) -> np.ndarray:
    """Whether each column has at most one value."""
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return ~(frame.max() > frame.min()).to_numpy(bool, na_value=False)
    return (frame.nunique() <= 1).to_numpy()


def _timing(index: pd.Index) -> str:
    times, stamps = times_of(index), stamps_of(index)
    if times is None or stamps is None or (timing := Timing.of([times.seconds], index)) is None:
        return " without time stamps" if times is None else " with one time stamp"
    step = duration_in_words(pd.Timedelta(round(timing.step, 6), "s"))
    pace = f"one every {step}" if timing.regular else f"unevenly, about one every {step}"
    return f", {pace}, {span_in_words(stamps[0], stamps[-1], timing.step)}"


def overview(frame: pd.DataFrame) -> str:
    """Such as "48 rows, one every 1 h, 1 May 2025 00:00 to 2 May 2025 23:00. 1 sensor(s): 'a'."."""
    notes = frame.attrs.get(_KEY, {})
    each = " and ".join(map(repr, notes.get("tags", ())))
    parts = [
        f"{len(frame):,} rows{_timing(frame.index)}",
        f"{frame.shape[1]:,} sensor(s){f', by {each}' if each else ''}: "
        + listed(list(frame.columns), _MOST_NAMES),
    ]
    if (constant := constant_columns(frame)).any():
        parts.append(f"Constant or empty: {listed(list(frame.columns[constant]), _MOST_NAMES)}")
    if left_out := notes.get("left_out"):
        named = with_reasons(left_out[:_MOST_NAMES])
        more = f" and {len(left_out) - _MOST_NAMES} more" if len(left_out) > _MOST_NAMES else ""
        parts.append(f"Left out: {named}{more}")
    return ". ".join(parts) + "."
