"""Reading time stamps."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from keras_tsad._messages import warn
from keras_tsad._reading import dates
from keras_tsad._reading.cells import CLOCK
from keras_tsad._reading.refusals import Unsettled, are_few
from keras_tsad._series.zones import as_tzinfo

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?")
# Where the time of day begins: at its first colon, or as digits that follow a whole date.
_WITH_COLON = re.compile(r"(.*?)(?:[\s,_T:@-]|\bat\b)*(?<!\d)(\d\d?:\d\d(?![\d/]).*?)(\s\d{4})?")
_WITHOUT_COLON = re.compile(
    r"(\d{8}|\d{6}|[^\W_]+[-/._ ][^\W_]+[-/._ ]\d{1,4})"
    r"(?:[ _T-]+(\d\d?(?:[-.h_ ]?\d\d){0,2}(?:[.,]\d+)?(?: ?[A-Za-z+].*)?))?"
)
_TIME_OF_DAY = re.compile(
    r"(\d{1,2}|\d{3}(?=:))(?:[-:.h_ ]?(\d\d)(?:[-:._ ]?(\d\d)(?:[.,:](\d+))?)?)?"
    r" ?(?:([ap])\.?m\.?)? ?"
    r"([a-z]{1,4})? ?(?:([+-])(\d\d?):?(\d\d)?)?(?: [a-z]+| \(.*\))?",
    re.IGNORECASE,
)
_UNTIL = r"(?: (?:[-–—~]|to|bis|until) |[–—])"
# Two times of day, each perhaps with a date; two dates; or the form of ISO 8601.
_INTERVALS = (
    re.compile(rf"^(.*\d:\d\d.*?){_UNTIL}(.*\d:\d\d.*)$"),
    re.compile(rf"^(\d+[-/.]\d+[-/.]\d+){_UNTIL}(\d+[-/.]\d+[-/.]\d+)$"),
    re.compile(r"^(\d{4}-\d\d-\d\d[^/]*)/(\d{4}-\d\d-\d\d.*|P\w+)$"),
)
_TIGHT_INTERVAL = re.compile(r"^(.*\d:\d\d)[-–—~](\d\d?:\d\d(?::\d\d)?)$")
_SAMPLED_STAMPS = 200
_ZONE_HOURS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1},
    **{"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4},
    **{"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
# Seconds since 1970 lie in this range from 1973 to 2128.
EPOCH_RANGE = (1e8, 5e9)
EPOCH_UNITS_PER_SECOND = (1, 1e3, 1e6, 1e9)
_DIGIT_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_STAND_IN_YEAR = 2000


@dataclass(frozen=True)
class TimeOptions:
    """Those of `read_series` that concern how stamps are written."""

    dayfirst: bool | None = None
    time_format: str | None = None
    timezone: str | None = None


class UnreadStamps(Unsettled):
    """`unread` says of each row whether it has no time that can be read."""

    def __init__(self, cause: str, unread: np.ndarray) -> None:
        advice = "Correct those rows, or set the option `time_column` or the option `time_format`."
        super().__init__(
            f"{cause} In all, {unread.sum()} row(s) have no time that can be read. {advice}",
            time_column=False,
        )
        self.cause, self.unread = cause, unread


def split_stamp(text: str) -> tuple[str, str]:
    """A stamp's date, and its time of day with any zone."""
    if re.fullmatch(r"\d{10}:\d\d", text):
        return text[:8], text[8:]
    if text.isdigit() and len(text) > 8:
        cut = (
            8
            if len(text) == 14
            or (text[:2] in ("19", "20") and len(text) == 12 and "01" <= text[4:6] <= "12")
            else 6
            if len(text) in (10, 12)
            else 8
        )
        return text[:cut], text[cut:]
    if ":" in text and (found := _WITH_COLON.fullmatch(text)):
        return found[1] + (found[3] or ""), found[2]
    found = _WITHOUT_COLON.fullmatch(text)
    return (found[1], found[2] or "") if found else (text, "")


def time_of_day(text: str) -> tuple[float, float]:
    """Seconds from midnight, NaN if it is no time; and the zone's offset, NaN if there is none."""
    if not text:
        return 0.0, np.nan
    if not (found := _TIME_OF_DAY.fullmatch(text)):
        return np.nan, np.nan
    hour, minute, second, fraction, half, zone, sign, zone_hours, zone_minutes = found.groups()
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    if int(minute or 0) > 59 or int(second or 0) > 60 or (half and int(hour) > 12):
        return np.nan, np.nan
    seconds = hours * 3600 + int(minute or 0) * 60 + float(f"{second or 0}.{fraction or 0}")
    if sign:
        return seconds, float(f"{sign}1") * (int(zone_hours) * 3600 + int(zone_minutes or 0) * 60)
    if zone and zone.upper() not in _ZONE_HOURS:
        return np.nan, np.nan
    return seconds, _ZONE_HOURS[zone.upper()] * 3600.0 if zone else np.nan


def _as_stamps(days: np.ndarray, seconds: np.ndarray) -> pd.DatetimeIndex:
    micros = days.astype(np.int64) * 86_400_000_000 + np.round(seconds * 1e6).astype(np.int64)
    return pd.DatetimeIndex(micros.view("datetime64[us]"))


def _settled(column: pd.Series, texts: list[str], dayfirst: bool | None) -> pd.Index:
    """Dates and times of day repeat, so each distinct one is read once."""
    written_dates, written_times = zip(*map(split_stamp, texts), strict=True)
    time_codes, clocks = pd.factorize(np.array(written_times, object))
    seconds, offsets = np.array([time_of_day(clock) for clock in clocks])[time_codes].T
    # Most rows decide whether stamps have offsets, and in a tie the first.
    zoned = np.isnan(np.append(offsets, offsets[0])).mean() < 0.5
    _refuse_gaps(column, np.isnan(seconds) | (seconds > 86_400) | (np.isnan(offsets) == zoned))
    codes, distinct = pd.factorize(np.array(written_dates, object))
    seconds = seconds - np.nan_to_num(offsets)
    try:
        days = dates.settle(list(distinct), codes, seconds, dayfirst, column.name)
    except dates.UnreadDate as unread:
        _refuse_gaps(column, unread.args[0][codes])
        raise
    stamps = _as_stamps(days[codes], seconds)
    return stamps.tz_localize("UTC") if zoned else stamps


def _by_format(column: pd.Series, text: pd.Series, form: str) -> pd.Index:
    dated = bool(re.search("%[YyGcxsF]", form))
    if not dated:
        text, form = f"{_STAND_IN_YEAR} " + text, f"%Y {form}"
    stamps = pd.to_datetime(text, format=form, utc="%z" in form.lower(), errors="coerce")
    _refuse_gaps(column, stamps.isna())
    if not dated:
        warn(f"The stamps have no year, so they start in {_STAND_IN_YEAR}. Weekdays may be wrong.")
        years = (stamps.diff() < pd.Timedelta(days=-180)).cumsum()
        for year in range(1, years.iloc[-1] + 1):
            stamps[years == year] += pd.DateOffset(years=year)
    return pd.Index(stamps)


def _refuse_gaps(column: pd.Series, unread: pd.Series | np.ndarray) -> None:
    if unread.any():
        row = int(np.argmax(unread))
        cell = "no time stamp" if pd.isna(column.iloc[row]) else repr(column.iloc[row])
        where = f"data row {column.index[row] + 1}"
        raise UnreadStamps(
            f"The time column {column.name!r} has {cell} in {where}.", np.asarray(unread, bool)
        )


def _from_iso(column: pd.Series) -> pd.Index | None:
    """The quick way. None leaves the column to the slow one, which names any row at fault."""
    if not _ISO.fullmatch(str(column.iloc[0])):
        return None
    try:
        # pandas would take a stamp without an offset, among others with one, for UTC.
        forms = [_ISO.fullmatch(cell) for cell in column[~column.str.len().duplicated()]]
        if len(zoned := {form and bool(form[1]) for form in forms}) > 1:
            return None
        stamps = pd.DatetimeIndex(pd.to_datetime(column, format="ISO8601", utc=True))
    except (ValueError, TypeError, AttributeError):
        return None
    return stamps if True in zoned else stamps.tz_localize(None)


def interval_starts(column: pd.Series) -> pd.Series:
    """The first of two stamps in each cell, as in "10:00 - 10:15". Other cells stay."""
    cells = [str(cell).strip() for cell in column.iloc[:_SAMPLED_STAMPS]]
    for pattern in (*_INTERVALS, _TIGHT_INTERVAL):
        if not (found := pattern.fullmatch(cells[0])):
            continue
        # "10:00-11:00" may be a time and its offset, but a zone has only two of those.
        ends = {cell[-len(found[2]) :] for cell in cells}
        if pattern in _INTERVALS or CLOCK.match(cells[0]) or len(ends) > 2:
            return column.astype(str).str.strip().str.replace(pattern, r"\1", regex=True)
    return column


def from_text(column: pd.Series, options: TimeOptions) -> pd.Index:
    """Dates with times, or times of day. Stamps with offsets come out in UTC."""
    _refuse_gaps(column, column.isna())
    if column.dtype.kind in "mM":
        return pd.Index(column)
    column = interval_starts(column)
    if options.time_format is None and (stamps := _from_iso(column)) is not None:
        return stamps
    texts = [" ".join(str(cell).split()) for cell in column.tolist()]
    if options.time_format is not None:
        return _by_format(column, pd.Series(texts), options.time_format).rename(column.name)
    if not CLOCK.match(texts[len(texts) // 2].lower()):
        return _settled(column, texts, options.dayfirst).rename(column.name)
    seconds = np.array([time_of_day(text)[0] if text else np.nan for text in texts])
    _refuse_gaps(column, np.isnan(seconds))
    midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -43_200)
    return (_as_stamps(midnights, seconds) - pd.Timestamp(0)).rename(column.name)


def digit_dates(column: pd.Series) -> pd.DatetimeIndex | None:
    """Whole numbers that are nearly all dates with the year first, such as 2024013123."""
    usual = f"{column.median():.0f}"
    if len(usual) not in _DIGIT_FORMATS or usual[:2] not in ("19", "20") or (column % 1).any():
        return None
    text, form = column.fillna(0).astype(np.int64).astype(str), _DIGIT_FORMATS[len(usual)]
    # Some count the hours of a day from 1 to 24.
    late = (text.str[8:10] == "24").to_numpy()
    text = text.mask(late, text.str[:8] + "00" + text.str[10:])
    stamps = pd.DatetimeIndex(pd.to_datetime(text, format=form, errors="coerce"))
    stamps = (stamps + pd.to_timedelta(late.astype(int), unit="D")).rename(column.name)
    odd = int(stamps.isna().sum())
    if len(usual) == 6:
        # They may be YYMMDD, unless they run on from a December into the next year.
        return (
            stamps if not odd and stamps.year.nunique() > 1 and stamps.month.max() == 12 else None
        )
    return stamps if not odd or are_few(odd, len(stamps)) else None


def _from_digits(column: pd.Series, options: TimeOptions) -> pd.Index | None:
    """Whole numbers that are dates, such as 20240131 or 310124."""
    text = column.astype(np.int64).astype(str)
    width = int(text.str.len().max())
    text = text.str.zfill(width + width % 2)  # A parser of numbers drops the leading zero.
    if options.time_format is not None:
        return from_text(text, options)
    if (stamps := digit_dates(column)) is not None:
        _refuse_gaps(column, stamps.isna())
        return stamps
    # Ten digits are far more often an epoch, and a short count of seconds can look like a date.
    dated = re.search("date|datum|day|stamp", str(column.name).lower())
    if width in (11, 12, 14) or (dated and 5 <= width <= 8 and column.max() > 60_000):
        try:
            return from_text(text, options)
        except ValueError as error:
            if "`dayfirst`" in str(error):
                raise
    return None


def _are_day_numbers(column: pd.Series) -> bool:
    """By the name, or by endless decimals that come to whole seconds, unlike elapsed seconds."""
    if re.search("date|stamp|datum", str(column.name).lower()):
        return True
    seconds = column * 86_400
    whole = ((seconds - seconds.round()).abs() < 0.01).all()
    return bool(whole and (column != column.round(6)).any())


def from_numbers(column: pd.Series, options: TimeOptions) -> pd.Index:
    """Epoch times in any unit, or digits such as 20240131; other numbers stay as they are.

    Epoch times are instants, in UTC. They say so only if there is a `timezone` to go to.
    """
    _refuse_gaps(column, column.isna())
    if (usual := column.median()) > EPOCH_RANGE[0]:
        # A clock that was not yet set writes 0.
        stray = ((column < usual / 10) | (column > usual * 10)).to_numpy()
        _refuse_gaps(
            column, stray & are_few(stray.sum(), len(column)) & (column[~stray].min() > usual / 2)
        )
    low, high, whole = column.min(), column.max(), bool((column % 1 == 0).all())
    if (
        whole
        and 0 < low <= high < 1e14
        and len(str(int(low))) >= len(str(int(high))) - 1 >= 4
        and (stamps := _from_digits(column, options)) is not None
    ):
        return stamps
    for per_second in EPOCH_UNITS_PER_SECOND:
        if EPOCH_RANGE[0] <= low / per_second and high / per_second <= EPOCH_RANGE[1]:
            micros = (column * (1e6 / per_second)).round().astype(np.int64)
            return pd.Index(pd.to_datetime(micros, unit="us", utc=bool(options.timezone)))
    # A spreadsheet's day numbers, which lie in this range from 1982 to 2064.
    if low > 30_000 and high < 60_000 and _are_day_numbers(column):
        return pd.Index(pd.to_datetime(column, unit="D", origin="1899-12-30").dt.round("10ms"))
    return pd.Index(column.astype(np.int64) if whole else column)


def readings_of(text: str) -> dict[str, pd.Timestamp]:
    """One stamp by itself, in each order of day, month and year that it can have."""
    date, clock = split_stamp(" ".join(text.split()))
    seconds, offset = time_of_day(clock)
    days = {order: dates.day_number(date, order) for order in dates.orders_for(date, None)}
    zone = None if np.isnan(offset) else as_tzinfo(offset)
    return {
        order: _as_stamps(np.array([day]), np.array(seconds))[0].tz_localize(zone)
        for order, day in days.items()
        if not np.isnan(day) and seconds <= 86_400
    }
