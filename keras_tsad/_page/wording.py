"""What the page says of a report and of each event."""

from __future__ import annotations

import re
import shlex
from collections.abc import Hashable

import numpy as np
import pandas as pd

from keras_tsad._alarming.events import Event
from keras_tsad._reporting.explaining import sentence
from keras_tsad._reporting.findings import Findings
from keras_tsad._time.words import duration_in_words, span_in_words

LONGEST_NAME = 200


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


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
