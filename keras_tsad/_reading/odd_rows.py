"""Leaving out the rows that are no readings: closing lines, and a few without a time."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from keras_tsad._messages import warn
from keras_tsad._reading import roles
from keras_tsad._reading.cells import kind_of
from keras_tsad._reading.refusals import are_few
from keras_tsad._reading.roles import Columns
from keras_tsad._reading.times import UnreadStamps

# A disclaimer or a key to the columns may be this long.
_MOST_FOOTER_ROWS = 100
# More lines than this that have numbers, as "Total" and "Mean" do, are a part of the table.
_MOST_SUMMARY_ROWS = 8


def _ends_in_half_a_stamp(frame: pd.DataFrame, timed: list[int]) -> bool:
    """As a log does that was copied while it was being written."""
    if timed[:1] != [0] or len(frame) < 2 or frame.iloc[-1].count() != 1 or frame.shape[1] < 2:
        return False
    return len(str(frame.iloc[-1, 0])) < len(str(frame.iloc[-2, 0])) - 2


def without_footer(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop closing lines such as "Total" or "End of report"."""
    usual = [roles.usual_kind(frame.iloc[:, at]) for at in range(frame.shape[1])]
    timed = [at for at, kind in enumerate(usual) if kind == "time"]
    kept, summaries = len(frame) - _ends_in_half_a_stamp(frame, timed), 0
    for row in frame.iloc[1:kept][::-1].head(_MOST_FOOTER_ROWS).to_numpy(object):
        kinds = list(map(kind_of, row))
        if "text" not in kinds or any(kinds[at] == "time" for at in timed):
            break
        has_numbers = any(a == b == "number" for a, b in zip(kinds, usual, strict=True))
        titled = kinds[0] == "text" and usual[0] not in ("text", "missing")
        summaries += has_numbers
        if not (titled or timed or not has_numbers) or summaries > _MOST_SUMMARY_ROWS:
            break
        kept -= 1
    if kept == len(frame):
        return frame
    first = next(str(cell) for cell in frame.iloc[kept] if kind_of(cell) != "missing")
    warn(f"Left out {len(frame) - kept} closing line(s), starting with {first[:80]!r}.")
    return frame.iloc[:kept].apply(roles.retyped) if frame.columns.is_unique else frame.iloc[:kept]


def with_stamps(
    columns: Columns, take: Callable[[Columns], pd.Index | None]
) -> tuple[Columns, pd.Index | None, pd.Index | None]:
    """The columns that `take` leaves, its index, and the rows that are kept if not all are."""
    rows, first, dropped = None, None, 0
    while True:
        rest = {at: c if rows is None else c.loc[rows] for at, c in columns.items()}
        try:
            index = take(rest)
            break
        except UnreadStamps as error:
            first, dropped = first or error, dropped + int(error.unread.sum())
            if not are_few(dropped, len(first.unread)):
                raise first from None
            rows = (next(iter(columns.values())).index if rows is None else rows)[~error.unread]
    if first is not None:
        warn(f"Left out {dropped} row(s) without a time that can be read. {first.cause}")
    return rest, index, rows
