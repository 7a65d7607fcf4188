"""Finding the columns that say whose reading each row of a long table is."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from keras_tsad._messages import warn
from keras_tsad._reading import roles
from keras_tsad._reading.cells import kind_of
from keras_tsad._reading.roles import Columns

_VALUE_NAME = re.compile(
    r"(?:\w+ )?(?:value|val|reading|measurement|wert)(?: \w+)?|result \w+|state"
)
_TAG_NAME = re.compile(
    r"(?:\w+ )?(?:tag|tagname|name|sensor|entity|metric|channel|field|variable|parameter|signal"
    r"|series|point|device|station|site|host|hostname|instance|machine|asset|node|cpu|measurement"
    r"|topic)s?(?: (?:id|name|no|number|code))?|(?:\w+ )?(?:id|key)"
)
# These describe a reading, and do not say whose it is.
_NOTE_NAME = re.compile(
    r"(?:\w+ )?(?:units?|uom|quality|status|flags?|comment|notes?|table|result)"
)
# Tags identify the rows if at most this share repeat, as the hour of a clock change does.
_MOST_REPEATS = 0.05
# A tag makes this share of the reports that its own pace would give. Words at random make 0.3.
_LEAST_STEADY = 0.6
# If it has no telling name, this share of the rows must also have the stamp of another.
_LEAST_SHARED = 0.5
# Readings are of separate series if they change this much less within each than from row to row.
_SMOOTHER = 0.5
# Hours, half hours and so on, also of the long day at a clock change.
_PARTS_OF_A_DAY = (24, 25, 48, 50, 96, 100, 144, 288)
Codes = dict[int, np.ndarray]


def is_value_name(name: Hashable) -> bool:
    return bool(_VALUE_NAME.fullmatch(roles.words_of(name)))


def is_note_name(name: Hashable) -> bool:
    return bool(_NOTE_NAME.fullmatch(roles.words_of(name)))


def _is_tag_name(name: Hashable) -> bool:
    return bool(_TAG_NAME.fullmatch(roles.words_of(name)))


def _candidates(columns: Columns, rows: int) -> Codes:
    """The columns of words or whole numbers that have few enough values, as codes."""
    found = {}
    for at, column in columns.items():
        fractional = column.dtype.kind == "f" and (column % 1).any()
        if is_note_name(column.name) or fractional or roles.usual_kind(column) == "time":
            continue
        codes, distinct = pd.factorize(column)
        if (
            1 < len(distinct) + (codes.min() < 0) <= rows / 2 + 1
            and roles.worded_labels(column) is None
        ):
            found[at] = codes + 1
    return found


def _groups(candidates: Codes, tags: list[int]) -> np.ndarray:
    """The number of each row's combination of these tags."""
    groups = candidates[tags[0]]
    for at in tags[1:]:
        groups = pd.factorize(groups * (candidates[at].max() + 1) + candidates[at])[0]
    return groups


def _repeats(groups: np.ndarray, stamps: np.ndarray) -> float:
    return float(pd.Index(groups * (stamps.max() + 1) + stamps).duplicated().mean())


def _needed(candidates: Codes, tags: list[int]) -> list[int]:
    """Without those that the earlier ones already decide, such as a tag's description."""
    kept = tags[:1]
    for at in tags[1:]:
        before, after = (len(pd.unique(_groups(candidates, own))) for own in (kept, [*kept, at]))
        kept = [*kept, at] if after > before else kept
    return kept


def _report_steadily(groups: np.ndarray, stamps: np.ndarray) -> bool:
    """As sensors do, and unlike a word for the weather, which comes and goes."""
    order = np.lexsort((stamps, groups))
    table = pd.DataFrame({"group": groups[order][1:], "interval": np.diff(stamps[order])})
    intervals = table[(np.diff(groups[order]) == 0) & (table["interval"] > 0)].groupby("group")
    own = intervals["interval"]
    made = own.size() * own.quantile(0.25, interpolation="lower") / own.sum()
    return bool((made.clip(upper=1) * (own.size() + 1)).sum() >= _LEAST_STEADY * len(stamps))


def _unnamed_tags(candidates: Codes, pool: list[int], stamps: np.ndarray) -> list[int]:
    """The fewest of the `pool` that identify the rows, if those then look like series."""
    if np.mean(np.bincount(stamps)[stamps] > 1) < _LEAST_SHARED:
        return []
    tags: list[int] = []
    repeats = 1.0
    while repeats > _MOST_REPEATS:
        tried = {at: _groups(candidates, [*tags, at]) for at in pool if at not in tags}
        left = {at: _repeats(g, stamps) for at, g in tried.items() if _report_steadily(g, stamps)}
        if not left or min(left.values()) >= repeats:
            return []
        tags.append(min(left, key=left.__getitem__))
        repeats = left[tags[-1]]
    return sorted(tags)


def _measured(columns: Columns, tags: list[int]) -> pd.DataFrame:
    """The numbers that vary, and are no notes."""
    return pd.DataFrame(
        {
            at: pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
            for at, column in columns.items()
            if at not in tags
            and roles.usual_kind(column) == "number"
            and not is_note_name(column.name)
            and column.nunique() > 1
        }
    )


def _only_words_differ(measured: pd.DataFrame, stamps: np.ndarray) -> bool:
    """Whether rows with one stamp mostly repeat the same readings."""
    if measured.empty:
        return False
    copies = measured.assign(stamp=stamps).duplicated().sum()
    return bool(copies > 0.8 * (len(stamps) - len(pd.unique(stamps))) > 0)


def _smoother_apart(measured: pd.DataFrame, groups: np.ndarray, order: np.ndarray) -> bool:
    rows = measured.iloc[order]
    apart, together = rows.groupby(groups[order]).diff().abs().mean(), rows.diff().abs().mean()
    return bool((apart < _SMOOTHER * together).mean() >= 0.5)


def _may_number_parts_of_a_day(candidates: Codes, tags: list[int]) -> bool:
    return any(candidates[at].max() in _PARTS_OF_A_DAY for at in tags)


def _announced(columns: Columns, tags: list[int], evidence: str) -> list[int]:
    warn(
        f"{evidence}, so each {_names(columns, tags)} was read as a series of its own. "
        "If that is wrong, set the option `tags` to False."
    )
    return tags


def _names(columns: Columns, tags: list[int]) -> str:
    return " and ".join(repr(columns[at].name) for at in tags)


def _with_own_times(columns: Columns, index: pd.Index, has_values: bool) -> list[int]:
    """Where next to no stamp repeats, a tag must have a telling name."""
    named = _candidates({at: c for at, c in columns.items() if _is_tag_name(c.name)}, len(index))
    words = [at for at in named if roles.usual_kind(columns[at]) == "text" or len(named) == 1]
    if not (tags := _needed(named, words)):
        return []
    measured = _measured(columns, list(named))
    if has_values and measured.shape[1] <= 1:
        return tags
    if measured.empty or not _smoother_apart(measured, _groups(named, tags), index.argsort()):
        return []
    return _announced(columns, tags, "The readings jump from row to row")


def find_tags(columns: Columns, index: pd.Index) -> list[int]:
    """The columns that tell a long table's sensors apart; none for an ordinary table."""
    repeats = 0.0 if index.is_unique else float(index.duplicated().mean())
    has_values = any(
        is_value_name(c.name) and roles.usual_kind(c) != "text" for c in columns.values()
    )
    if repeats <= _MOST_REPEATS:
        return _with_own_times(columns, index, has_values)
    candidates, stamps = _candidates(columns, len(index)), pd.factorize(index, sort=True)[0]
    named = [at for at in candidates if _is_tag_name(columns[at].name)]
    words = [at for at in candidates if roles.usual_kind(columns[at]) == "text"]
    named_words = [at for at in named if at in words]
    if not has_values and _only_words_differ(_measured(columns, []), stamps):
        return []
    for tags in filter(None, (named_words, named)):
        groups = _groups(candidates, tags)
        identify = _repeats(groups, stamps) <= min(_MOST_REPEATS, repeats / 2)
        if identify and (has_values or _report_steadily(groups, stamps)):
            return _needed(candidates, tags)
    if tags := _unnamed_tags(candidates, sorted({*named, *words}), stamps):
        return _announced(columns, tags, "Several rows share each time stamp")
    if has_values and named_words:
        # Stamps may be coarser than the reports. The pivot says how many rows that costs.
        return _needed(candidates, named_words)
    if tags := _unnamed_tags(candidates, list(candidates), stamps):
        if set(tags) & {*named, *words} and not _may_number_parts_of_a_day(candidates, tags):
            return _announced(columns, tags, "Several rows share each time stamp")
        # By itself, a whole number may count the parts of a day as well as name a series.
        warn(
            f"Several rows share each time stamp, one for each {_names(columns, tags)}. They were "
            "read as one series. If each is a series of its own, name it in the option `tags`."
        )
    return []


def refuse_totals(tag: pd.Series) -> None:
    """A tag that mixes numbers with a word such as "all" has totals among its rows."""
    kinds = {kind_of(cell): cell for cell in tag.dropna().unique()[:1000]}
    word = str(kinds.get("text")).strip().lower()
    if "number" in kinds and word in ("all", "total", "sum"):
        raise ValueError(
            f"It has several rows for each time stamp, one for each {tag.name!r}, and summary rows "
            f"({kinds['text']!r}) among them. Leave those out. To read them as one more series, "
            f"set the option `tags` to {tag.name!r}."
        )
