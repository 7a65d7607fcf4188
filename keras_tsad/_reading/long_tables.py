"""Tables of one reading a row (time, tag, value): their tags, and a column for each series."""

from collections.abc import Hashable
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from keras_tsad._messages import warn
from keras_tsad._reading.cells import NUMBERS, as_text, kind_of, usual_kind
from keras_tsad._reading.columns import is_named, is_whole, why_no_sensor
from keras_tsad._reading.table import Names, check_density
from keras_tsad._series.runs import listed
from keras_tsad._series.stamps import in_seconds

_VALUE_NAME = r"(?:\w+ )?(?:value|val|reading|measurement|wert)(?: \w+)?|result \w+|state"
_TAG_NAME = (
    r"(?:\w+ )?(?:tag|tagname|name|sensor|entity|metric|channel|field|variable|parameter|signal"
    r"|series|point|device|station|site|host|hostname|instance|machine|asset|node|cpu|measurement"
    r"|topic)s?(?: (?:id|name|no|number|code))?|(?:\w+ )?(?:id|key)|index|gpu|core|card"
)
# These describe a reading, and do not say whose it is.
_NOTE_NAME = r"(?:\w+ )?(?:units?|uom|quality|validity|status|flags?|comment|notes?|table|result)"
# Tags identify the rows if at most this share repeat, as the hour of a clock change does.
_MOST_REPEATS = 0.05
# A tag makes this share of the reports that its own pace would give. Words at random make 0.3.
_LEAST_STEADY = 0.6
# If it has no telling name, this share of the rows must also have the stamp of another.
_LEAST_SHARED = 0.5
# Rows are of separate series if they change this much less within each than from row to row.
_SMOOTHER = 0.5
# Tags that each report at their own times fill one cell in as many as there are tags.
_CELLS_PER_READING = 1000
# A tag is on a schedule if this share of its intervals are within a quarter of their median.
_ON_SCHEDULE = 0.6
# It has then missed a report after this many intervals,
_MISSED_AFTER = 1.5
# and the value before that holds for this share of one, until just before the next was due.
_HELD_FOR = 0.75
# A tag that reports only changes has stopped after this many times its longest silence.
_STOPPED_AFTER = 3
_FEWEST_INTERVALS = 3


def _may_be_tag(column: pd.Series) -> bool:
    """Words or whole numbers, with few enough values."""
    if is_named(column.name, _NOTE_NAME) or (column.dtype.kind == "f" and not is_whole(column)):
        return False
    few = 1 < column.nunique(dropna=False) <= len(column) / 2 + 1
    return few and usual_kind(column) != "time"


def _groups(frame: pd.DataFrame, tags: Names) -> np.ndarray:
    """The number of each row's combination of these tags."""
    return frame.groupby(tags, sort=False, dropna=False).ngroup().to_numpy()


def needed_tags(frame: pd.DataFrame, tags: Names) -> Names:
    """Without those that the earlier ones already decide, such as a tag's description."""
    counts = [_groups(frame, tags[: at + 1]).max() for at in range(len(tags))]
    return list(compress(tags, np.diff(counts, prepend=0))) or tags[:1]


def _repeats(frame: pd.DataFrame, tags: Names) -> float:
    return frame.set_index(tags, append=True).index.duplicated().mean()


def _report_steadily(frame: pd.DataFrame, tags: Names) -> bool:
    """As sensors do, and unlike a word for the weather, which comes and goes."""
    groups, stamps = _groups(frame, tags), pd.Series(pd.factorize(frame.index)[0])
    own = stamps.groupby(groups).diff().replace(0, np.nan).groupby(groups)
    made = own.count() * own.quantile(0.25, interpolation="lower") / own.sum()
    return (made.clip(upper=1) * (own.count() + 1)).sum() >= _LEAST_STEADY * len(frame)


def _unnamed_tags(frame: pd.DataFrame, pool: Names) -> Names:
    """The fewest of the `pool` that identify the rows, if those then look like series."""
    if frame.index.duplicated(keep=False).mean() < _LEAST_SHARED:
        return []
    tags: Names = []
    while (repeats := _repeats(frame, tags)) > _MOST_REPEATS:
        tried = [[own for own in pool if own in (*tags, name)] for name in pool]
        steady = [own for own in tried if _report_steadily(frame, own)]
        tags = min(steady, key=partial(_repeats, frame), default=tags)
        if _repeats(frame, tags) >= repeats:
            return []
    return tags


def _announced(tags: Names, evidence: str = "Several rows share each time stamp") -> Names:
    warn(
        f"{evidence}, so each {' and '.join(map(repr, tags))} was read as a series of its own."
        " If that is wrong, set the option `tags` to False."
    )
    return tags


def _is_smoother_apart(values: pd.Series, groups: np.ndarray) -> bool:
    return values.groupby(groups).diff().abs().mean() < _SMOOTHER * values.diff().abs().mean()


def _with_own_times(frame: pd.DataFrame, named: Names, words: Names, has_values: bool) -> Names:
    """Where next to no stamp repeats, a tag must have a telling name."""
    words = needed_tags(frame, named if len(named) == 1 else words)
    numbers = frame.drop(columns=named).select_dtypes("number")
    measured = [x for name, x in numbers.items() if x.std() > 0 and not is_named(name, _NOTE_NAME)]
    if words and has_values and len(measured) <= 1:
        return words
    groups, intervals = _groups(frame, named), pd.Series(in_seconds(frame.index)).diff()
    if np.median(abs(np.diff(groups))) and _is_smoother_apart(intervals, groups):
        return _announced(needed_tags(frame, named), "The rows come in turns")
    jumping = [_is_smoother_apart(own, _groups(frame, words)) for own in measured if words]
    if jumping and np.mean(jumping) >= 0.5:
        return _announced(words, "The readings jump from row to row")
    return []


def _guessed_tags(frame: pd.DataFrame) -> Names:
    repeats = frame.index.duplicated().mean()
    shared = repeats > _MOST_REPEATS
    pool = [x for x in frame if (shared or is_named(x, _TAG_NAME)) and _may_be_tag(frame[x])]
    if not pool:
        return []
    frame = frame.sort_index(kind="stable")
    named = [name for name in pool if is_named(name, _TAG_NAME)]
    words = [name for name in named if usual_kind(frame[name]) == "text"]
    has_values = any(is_named(x, _VALUE_NAME) and usual_kind(frame[x]) != "text" for x in frame)
    if not shared:
        return _with_own_times(frame, named, words, has_values)
    for tags in filter(None, (words, named)):
        identify = _repeats(frame, tags) <= min(_MOST_REPEATS, repeats / 2)
        if identify and (has_values or _report_steadily(frame, tags)):
            return needed_tags(frame, tags)
    likely = [name for name in pool if name in named or usual_kind(frame[name]) == "text"]
    if tags := _unnamed_tags(frame, likely):
        return _announced(tags)
    if has_values and words:
        # Stamps may be coarser than the reports. The pivot says how many rows that costs.
        return needed_tags(frame, words)
    if tags := _unnamed_tags(frame, pool):
        # By itself, a whole number may count the parts of a day as well as name a series.
        if set(likely) & set(tags):
            return _announced(tags)
        warn(
            f"Several rows share each time stamp, one for each {listed(tags)}. They were "
            "read as one series. If each is a series of its own, name it in the option `tags`."
        )
    return []


def find_tags(frame: pd.DataFrame) -> Names:
    """The columns that tell a long table's sensors apart; none for an ordinary table."""
    for tag in (tags := _guessed_tags(frame)):
        # Numbers beside a word such as "all" are the parts of a total.
        kinds = {kind_of(cell): str(cell) for cell in frame[tag].unique()}
        if "number" in kinds and kinds.get("text", "").strip().lower() in ("all", "total", "sum"):
            raise ValueError(
                f"It has several rows for each time stamp, one for each {tag!r}, and summary rows "
                f"({kinds['text']!r}) among them. Leave those out. To read them as one more "
                f"series, set the option `tags` to {tag!r}."
            )
    return tags


def series_of(frame: pd.DataFrame, tags: Names) -> tuple[np.ndarray, pd.Index]:
    """The number of each row's series, and the series' names."""
    parts = frame[tags].drop_duplicates().convert_dtypes().apply(as_text).fillna("")
    joined = parts.agg(" ".join, axis=1).str.replace("[\xa0\r\n]", " ", regex=True)
    codes, names = pd.factorize(joined.str.normalize("NFC").str.strip())
    alike = names.str.normalize("NFKC").str.casefold().str.replace(".", "").duplicated(keep=False)
    if alike.any():
        warn(f"{listed(list(names[alike]))} were read as separate series, but may be one.")
    return codes[_groups(frame, tags)], names


def _why_no_readings(column: pd.Series, codes: np.ndarray) -> str:
    if column.dtype.kind in "iuf" and (reason := why_no_sensor(column)):
        return reason
    if is_named(column.name, _NOTE_NAME):
        return "a note on each reading"
    return "constant in each series" if column.groupby(codes).nunique().max() <= 1 else ""


def readings(
    frame: pd.DataFrame, codes: np.ndarray, kept: Names
) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """The columns that hold them, and why the other numbers are none."""
    reasons = {}
    for name, column in frame.items():
        # Each tag has its own unit and may be text throughout, so a few numbers are enough.
        kinds = map(kind_of, column) if is_named(name, _VALUE_NAME) else [usual_kind(column)]
        if name in kept or (column.count() and any(kind in NUMBERS for kind in kinds)):
            reasons[name] = "" if name in kept else _why_no_readings(column, codes)
    if not reasons:
        raise ValueError("It has several series, but no column of numbers for them.")
    named = [name for name in reasons if is_named(name, _VALUE_NAME)]
    values = [name for name in reasons if not reasons[name]] or named or list(reasons)
    return frame[values], {name: why for name, why in reasons.items() if name not in values}


def _lapsed(reports: pd.Series) -> np.ndarray:
    """Whether a tag's last value is too old at each stamp. It is NaN where the tag is silent."""
    times = in_seconds(reports.index)
    own = times[reports.notna()]
    if len(intervals := np.diff(own)) < _FEWEST_INTERVALS:
        return np.zeros(len(times), bool)
    last = np.searchsorted(own, times, "right") - 1
    age, usual = times - own[last], np.median(intervals)
    if np.mean(abs(intervals / usual - 1) < 0.25) < _ON_SCHEDULE:
        return age > _STOPPED_AFTER * intervals.max()
    silences = np.diff(own, append=times[-1] + np.diff(times).min())
    return (silences[last] > _MISSED_AFTER * usual) & (age > _HELD_FOR * usual)


def pivot(values: pd.DataFrame, codes: np.ndarray, names: pd.Index) -> pd.DataFrame:
    """One row for each distinct stamp. A tag keeps its last value until it reports or lapses."""
    columns = len(names) * values.shape[1]
    check_density(values.index.nunique(), columns, values.size, _CELLS_PER_READING)
    # For each stamp and tag, the row of its report.
    rows = pd.Series(range(len(values))).groupby([values.index, codes]).last().unstack()
    if repeated := len(values) - rows.count().sum():
        warn(f"{repeated} row(s) repeat the time and the series of another. Kept the last of each.")
    held = rows.ffill().mask(rows.apply(_lapsed)).fillna(-1).to_numpy(int)
    if stopped := list(names[held[-1] < 0]):
        warn(f"{listed(stopped)} stopped reporting before the end, and then count(s) as missing.")
    main = [name for name in values if is_named(name, _VALUE_NAME)] or list(values)
    tables = []
    for name, column in values.items():
        suffix = "" if [name] == main else f" {name}"
        tables.append(pd.DataFrame(np.append(column, np.nan)[held], rows.index, names + suffix))
    return pd.concat(tables, axis=1)
