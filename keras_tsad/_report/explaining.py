"""Saying of each event which sensors are at fault, and how."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd

from keras_tsad._alarms.signals import Signals
from keras_tsad._report.findings import Findings

COLUMNS = ["event", "sensor", "share", "kind", "observed", "expected", "duration", "beyond_band"]

# A fault is "high" or "low" if its signed deviations sum to this share of their sizes.
_ONE_SIDED = 0.7
# Fewer equal rows than this are chance, not a stuck sensor.
_FEWEST_STUCK_ROWS = 5
# A sensor that is frozen this share of its range outside it is "high" or "low", not "stuck".
_RANGE_MARGIN = 0.05
# A reading is as expected within this share of its sensor's spread, and of its band's width.
_AS_EXPECTED = 0.05


def _frozen_at(found: Findings, sensor: int, rows: np.ndarray, observed: np.ndarray) -> int | None:
    """One of the rows at which the sensor rests, if that is odd for it."""
    signals, repeats = found.signals, np.flatnonzero(np.diff(observed) == 0)
    if (idle := signals.rested[rows, sensor] > 0).mean() > 0.5:
        return int(idle.argmax())
    lasting = len(rows) >= _FEWEST_STUCK_ROWS and len(repeats) > len(rows) / 2
    # A snowfall, a count or a set point repeats its readings as a matter of course.
    if not (lasting and found.lively[sensor]) or signals.rounded[rows, sensor].any():
        return None
    return int(repeats[len(repeats) // 2])


def _diagnose(
    found: Findings, sensor: int, rows: np.ndarray, observed: np.ndarray
) -> tuple[str, int]:
    """The kind of fault, and the place of its most telling row."""
    signals, (low, high) = found.signals, found.ranges[:, sensor]
    if np.isnan(observed).mean() > 0.5:
        return "missing", int(np.argmax(np.isnan(observed)))
    if (at := _frozen_at(found, sensor, rows, observed)) is not None:
        margin = (high - low) * _RANGE_MARGIN
        if low - margin <= observed[at] <= high + margin or high == low:
            return "stuck", at
        return "high" if observed[at] > high else "low", at
    deviations = np.where(np.isnan(observed), 0, signals.deviations[rows, sensor])
    if signals.normal is None:
        # Without an expectation, only leaving the normal range has a direction.
        outside = (
            observed - np.clip(observed, low, high) if high > low else signals.offsets[rows, sensor]
        )
        deviations = np.nan_to_num(outside)
    # Relative to the largest, so that no square overflows.
    deviations = deviations / (np.abs(deviations).max() or 1)
    # What is expected may follow a fault, so that the recovery would look like its opposite.
    weights = (signals.contributions[rows, sensor] + 1e-20) * (
        signals.offsets[rows, sensor] ** 2 + 1e-9
    )
    energy = weights * deviations * np.abs(deviations)
    if abs(energy.sum()) <= _ONE_SIDED * np.abs(energy).sum():
        return "pattern", int(np.argmax(np.abs(deviations) if deviations.any() else weights))
    return "high" if energy.sum() > 0 else "low", int(np.argmax(deviations * np.sign(energy.sum())))


def _beyond_band(
    signals: Signals, sensor: int, rows: np.ndarray, observed: np.ndarray, side: float
) -> float:
    """The furthest that it went outside its band, on that side if one is given; negative below."""
    if signals.lower is None or signals.upper is None or np.isnan(observed).all():
        return np.nan
    beyond = observed - np.clip(observed, signals.lower[rows, sensor], signals.upper[rows, sensor])
    # The reset of a meter is no deviation.
    beyond *= signals.departures[rows, sensor] > 0
    return float(max(np.where(np.isnan(beyond) | (beyond * side < 0), 0, beyond), key=abs))


def _finding(
    found: Findings, sensor: int, rows: np.ndarray, observed: np.ndarray
) -> tuple[str, float, float]:
    """The kind of fault, the reading, and the expected value unless that would say nothing."""
    kind, at = _diagnose(found, sensor, rows, observed)
    signals, row = found.signals, rows[at]
    expected = np.nan if signals.normal is None else signals.normal[row, sensor]
    # The spread of a sensor that was constant is only a guess, so it cannot decide alone.
    size = min(found.policy.spreads[sensor], abs(observed[at]))
    if signals.upper is not None and signals.lower is not None:
        size = min(
            found.policy.spreads[sensor], signals.upper[row, sensor] - signals.lower[row, sensor]
        )
    if abs(observed[at] - expected) <= _AS_EXPECTED * size:
        # Then it is the course of the readings that is odd, not any one of them.
        return "stuck" if kind == "stuck" else "pattern", observed[at], np.nan
    return kind, observed[at], expected


def explain(found: Findings) -> pd.DataFrame:
    column, lines = cache(found.run.column), []
    for number, event in enumerate(found.events):
        rows, duration = event.rows, event.duration(found.step)
        if not len(rows):
            continue
        for sensor, share in event.causes.items():
            observed = column(sensor)[rows]
            kind, reading, expected = _finding(found, sensor, rows, observed)
            beyond = _beyond_band(found.signals, sensor, rows, observed, reading - expected)
            finding = "drift" if event.drift else kind, reading, expected
            lines.append((number, found.names[sensor], share, *finding, duration, beyond))
    return pd.DataFrame(lines, columns=COLUMNS)


def _number(value: float, digits: int) -> str:
    if value and not 1e-9 < abs(value) < 1e15:
        return f"{value:.{digits}g}"
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def sentence(sensor: object, kind: str, observed: float, expected: float, beyond: float) -> str:
    """Such as "temperature high: 71.2, expected 55.3, 15.1 above its band"."""
    if kind == "stuck":
        return f"{sensor} stuck at {_number(observed, 6)}"
    if kind == "pattern" and not abs(beyond) > 0:
        within = ", within its band" if beyond == 0 else ""
        return f"{sensor} pattern: an unusual course{within}"
    known = [value for value in (observed, expected) if np.isfinite(value)]
    # Enough digits to tell the two apart.
    apart = max(abs(observed - expected), 1e-12 * abs(observed), 1e-30) if len(known) == 2 else 0
    digits = int(np.clip(np.log10(max(map(abs, known)) / apart + 1) + 3, 3, 12)) if apart else 4
    texts = [
        prefix + _number(value, digits)
        for prefix, value in (("", observed), ("expected ", expected))
        if np.isfinite(value)
    ]
    if abs(beyond) > 0:
        texts.append(f"{_number(abs(beyond), 3)} {'above' if beyond > 0 else 'below'} its band")
    return f"{sensor} {kind}" + (f": {', '.join(texts)}" if texts else "")


def sentences(lines: pd.DataFrame) -> list[str]:
    """For some lines of `explain`, all of one event."""
    return [
        sentence(x.sensor, x.kind, x.observed, x.expected, x.beyond_band)
        + (f" ({x.share:.0%})" if len(lines) > 1 else "")
        for x in lines.itertuples()
    ]
