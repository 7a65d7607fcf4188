"""A report as one HTML page: what it says, the rows that its charts need, and the file."""

from __future__ import annotations

import base64
import itertools
import json
import re
import shlex
from collections.abc import Hashable, Iterable
from importlib import resources
from string import Template
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._alarms.events import Event
from keras_tsad._arguments import require
from keras_tsad._files import PathLike, atomic_path
from keras_tsad._report.explaining import sentence
from keras_tsad._report.findings import Findings
from keras_tsad._series.stamps import duration_in_words, span_in_words, stamps_of

LONGEST_NAME = 200

# A point takes 32 bytes, and Plotly 5 MB.
_MOST_POINTS = 240_000
_MOST_IN_A_CHART = 120_000
_MOST_IN_A_CLOSE_UP = 800
_MOST_EVENTS = 500
_FORECASTS = ("expected", "lower", "upper")
_MOST_SENSORS_OF_AN_EVENT = 6
_FIRST_SENSORS = 4
_LEAST_SURROUNDING_ROWS = 60


def extremes(values: np.ndarray, most: int) -> np.ndarray:
    """The rows of the lowest and highest value in each of equal bins, so that no spike is lost.

    >>> extremes(np.array([0.0, 1, 9, 1, 1, 1, -4, 2]), 4).tolist()
    [0, 2, 6, 7]
    """
    if len(values) <= most:
        return np.arange(len(values))
    size = -(-len(values) // max(most // 2, 1))
    bins = np.pad(values, (0, -len(values) % size), "edge").reshape(-1, size)
    unknown = np.isnan(bins)
    lowest = np.where(unknown, np.inf, bins).argmin(axis=1)
    highest = np.where(unknown, -np.inf, bins).argmax(axis=1)
    rows = np.concatenate([lowest, highest]) + np.tile(np.arange(len(bins)) * size, 2)
    return np.unique(np.minimum(rows, len(values) - 1))


def chosen_rows(
    values: np.ndarray, close_ups: Iterable[tuple[int, int]], most: int, most_in_one: int
) -> np.ndarray:
    """About `most` rows: half over the whole series, half in the first of the `close_ups`."""
    if len(values) <= most:
        return np.arange(len(values))
    parts, left = [np.array([0, len(values) - 1])], most // 2
    for start, stop in close_ups:
        if left < 4:
            break
        parts.append(start + extremes(values[start:stop], min(most_in_one, left)))
        left -= len(parts[-1])
    return np.unique(np.concatenate([*parts, extremes(values, most // 2 + max(left, 0))]))


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _spelled_out(part: re.Match[str]) -> str:
    return _counted(int(part[1]), {"d": "day", "h": "hour"}[part[2]])


def verdict(found: Findings) -> str:
    if found.is_blank:
        return "Nothing could be judged, since every sensor is constant or empty."
    parts = ["No events."]
    if found.events:
        critical = sum(event.critical for event in found.events)
        share = f"{100 * found.flags.mean():.2g}%" if found.flags.mean() < 0.995 else "all"
        parts = [
            f"{_counted(len(found.events), 'event')}, {critical or 'none'} critical, "
            f"on {share} of the rows."
        ]
    if unscored := int(found.signals.unscored.sum()):
        parts.append(f"{_counted(unscored, 'row')} had too few before them to be scored.")
    if gaps := len(found.gaps()):
        parts.append(f"{_counted(gaps, 'gap')} in time.")
    return " ".join(parts)


def _label(label: Hashable) -> str | float:
    """As `dismiss` takes it, in Python and on the command line."""
    if isinstance(label, pd.Timestamp):
        return label.isoformat()
    plain = label.item() if isinstance(label, np.number) else label
    return plain if isinstance(plain, int | float) else str(plain)


def _dismissal(found: Findings, event: Event, command: str | None) -> str | None:
    start, end = _label(event.start), _label(event.end)
    if command is not None:
        return f"{command} {shlex.join([f'--start={start}', f'--end={end}'])}"
    return f"model.dismiss(x, {start!r}, {end!r})" if found.has_model else None


def of_event(
    found: Findings, event: Event, lines: pd.DataFrame, command: str | None
) -> dict[str, object]:
    """`lines` are its rows of `explain`. `command` is as for `write_page`."""
    duration = event.duration(found.step)
    if isinstance(duration, pd.Timedelta) and (found.step or 0) >= 59:
        duration = duration.round("min")
    causes = [
        # How far a reading left its band is in the chart, but a pattern is told by it.
        sentence(
            str(x.sensor)[:LONGEST_NAME],
            x.kind,
            x.observed,
            x.expected,
            x.beyond_band if x.kind == "pattern" else np.nan,
        )
        for x in lines.itertuples()
    ]
    return {
        "causes": causes,
        "duration": re.sub(r"(\d+) ([dh])\b", _spelled_out, duration_in_words(duration)),
        "severity": event.severity,
        "when": span_in_words(event.start, event.end, found.step),
        "score": f"{event.peak_score:.1f}",
        "dismissal": _dismissal(found, event, command),
    }


def _packed(values: np.ndarray, dtype: str) -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _positions(labels: pd.Index) -> tuple[np.ndarray, str, bool]:
    """Each row's place on the axis, the axis's unit or time zone, and whether it holds dates."""
    labels = labels if (stamps := stamps_of(labels)) is None else stamps
    if isinstance(labels, pd.DatetimeIndex):
        milliseconds = labels.tz_localize(None).as_unit("us").asi8 / 1000
        # The hour that a clock change repeats is drawn at one instant.
        return np.maximum.accumulate(milliseconds), str(labels.tz or ""), True
    if isinstance(labels, pd.TimedeltaIndex):
        return labels.total_seconds().to_numpy(), "seconds", False
    if labels.dtype.kind in "iuf" and labels.is_monotonic_increasing:
        return labels.to_numpy(np.float64), "index", False
    return np.arange(len(labels), dtype=np.float64), "row", False


def _close_up(rows: np.ndarray, length: int) -> tuple[int, int]:
    room = max(2 * int(rows[-1] - rows[0]), _LEAST_SURROUNDING_ROWS)
    return max(int(rows[0]) - room, 0), min(int(rows[-1]) + room + 1, length)


def _events(
    found: Findings, explained: pd.DataFrame, x: np.ndarray, command: str | None
) -> list[dict[str, Any]]:
    numbers = [at for at, event in enumerate(found.events) if len(event.rows)]
    numbers.sort(key=lambda at: -found.events[at].peak_score)
    causes, events = explained.groupby("event").indices, []
    for number in numbers[:_MOST_EVENTS]:
        event, rows = found.events[number], found.events[number].rows
        lines = explained.iloc[causes.get(number, [])].head(_MOST_SENSORS_OF_AN_EVENT)
        start, stop = _close_up(rows, len(x))
        events.append(
            {
                **of_event(found, event, lines, command),
                "span": [x[rows[0]], x[rows[-1]]],
                "view": [x[start], x[stop - 1]],
                "rows": [start, stop],
                "sensors": list(event.causes)[: len(lines)],
            }
        )
    return events


def _chart(
    name: str, x: np.ndarray, rows: np.ndarray, values: np.ndarray, lines: dict[str, np.ndarray]
) -> dict[str, Any]:
    # Measured from one of its values, a sensor such as 1e9 ± 1 fits float32.
    known = values[rows][np.isfinite(values[rows])]
    origin = float(np.median(known)) if len(known) else 0.0
    return {
        "name": name[:LONGEST_NAME],
        "origin": origin,
        "x": _packed(x[rows], "<f8"),
        "values": _packed(values[rows] - origin, "<f4"),
        "lines": {kind: _packed(own[rows] - origin, "<f4") for kind, own in lines.items()},
    }


def _first_sensors(found: Findings, events: list[dict[str, Any]]) -> list[int]:
    """Those that lead the highest events, and then the others that change, in their order."""
    watched = [at for at in range(found.run.sensors) if at not in found.unwatched]
    leaders = [at for event in events for at in event["sensors"][:1]]
    changing = (
        at for at in watched if np.fmax.reduce(v := found.run.column(at)) > np.fmin.reduce(v)
    )
    chosen = dict.fromkeys([*leaders, *itertools.islice(changing, _FIRST_SENSORS)] or watched)
    return list(chosen)[:_FIRST_SENSORS]


def _score_chart(found: Findings, x: np.ndarray, rows: np.ndarray) -> dict[str, Any]:
    scores, limits = found.scores, found.limits
    held = np.where((scores >= limits) & ~found.flags, scores, np.nan)
    return _chart("Anomaly score", x, rows, scores, {"limit": limits, "held": held})


def _contents(found: Findings, explained: pd.DataFrame, command: str | None) -> dict[str, Any]:
    x, axis, dated = _positions(found.labels)
    events = _events(found, explained, x, command)
    forecasts = {k: v for k in _FORECASTS if (v := getattr(found.signals, k)) is not None}
    most = min(_MOST_POINTS // (found.run.sensors + 1), _MOST_IN_A_CHART)

    def rows_of(values: np.ndarray, own: list[dict[str, Any]]) -> np.ndarray:
        return chosen_rows(values, (event["rows"] for event in own), most, _MOST_IN_A_CLOSE_UP)

    sensors = []
    for at, name in enumerate(found.names):
        values = found.run.column(at)
        rows = rows_of(values, [event for event in events if at in event["sensors"]])
        normal = {kind: own[:, at] for kind, own in forecasts.items() if at not in found.unwatched}
        sensors.append(_chart(str(name), x, rows, values, normal))
    notes = []
    if len(found.events) > len(events):
        notes.append(f"The {len(events)} highest of {len(found.events):,} events are listed.")
    if len(x) > most:
        notes.append("Away from events, the charts keep only each stretch's highs and lows.")
    return {
        "verdict": verdict(found),
        "overview": f"Read {found.overview()}",
        "blank": found.is_blank,
        "axis": axis,
        "dated": dated,
        "step": found.step or 0,
        "notes": " ".join(notes),
        "events": events,
        "score": _score_chart(found, x, rows_of(found.scores, events)),
        "sensors": sensors,
        "first": _first_sensors(found, events),
    }


def write_page(
    found: Findings, explained: pd.DataFrame, path: PathLike, title: str, command: str | None
) -> None:
    """`command` is as `Report.to_html`'s `dismiss_command`."""
    require("plotly", "html", "`to_html`")
    own = resources.files(__package__)
    with atomic_path(path) as scratch:
        contents = {"title": str(title), **_contents(found, explained, command)}
        page = Template((own / "page.html").read_text("utf-8")).substitute(
            # Without a "<", no name can end the element that holds it.
            contents=json.dumps(contents, allow_nan=False).replace("<", "\\u003c"),
            plotly=(resources.files("plotly") / "package_data/plotly.min.js").read_text("utf-8"),
            style=(own / "page.css").read_text("utf-8"),
            script=(own / "page.js").read_text("utf-8"),
        )
        scratch.write_text(page, "utf-8")
