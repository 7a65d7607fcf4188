"""Saying of each event which sensors are at fault, and how."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd

from keras_tsad._alarming.findings import Findings
from keras_tsad._constants import tunable

COLUMNS = ["event", "sensor", "share", "kind", "observed", "expected"]


@tunable
class Constants:
    # A sensor with less than this share of the top one's blame only got what spilled over.
    innocent_share: float = 0.25
    # A fault is "high" or "low" if its signed deviations sum to this share of their sizes.
    one_sided: float = 0.7
    # Fewer equal rows than this are chance, not a stuck sensor.
    fewest_stuck_rows: int = 5
    # A sensor that is frozen this share of its range outside it is "high" or "low", not "stuck".
    range_margin: float = 0.05


def blamed(blame: np.ndarray) -> list[int]:
    """The sensors to name, most responsible first."""
    order = np.argsort(-blame, kind="stable")
    return order[blame[order] >= Constants.innocent_share * blame[order[0]]].tolist()


def _diagnose(
    found: Findings, sensor: int, rows: np.ndarray, observed: np.ndarray
) -> tuple[str, float, float]:
    """The kind of fault, with the value and the expected one at its most telling row."""
    signals, (low, high) = found.signals, found.ranges[:, sensor]
    normal = signals.normal
    expected = np.full(len(rows), np.nan) if normal is None else normal[rows, sensor]
    if np.isnan(observed).mean() > 0.5:
        return "missing", np.nan, float(expected[np.argmax(np.isnan(observed))])
    # Without an expectation, only leaving the normal range has a direction.
    beyond = observed - np.clip(observed, low, high) if high > low else 0 * observed
    deviations = np.nan_to_num(beyond if normal is None else observed - expected)
    weights = signals.contributions[rows, sensor] + 1e-20
    energy = weights * deviations * np.abs(deviations)
    at = int(np.argmax(np.abs(deviations) if deviations.any() else weights))
    repeats = observed[1:][np.diff(observed) == 0]
    frozen = len(rows) >= Constants.fewest_stuck_rows and len(repeats) > len(rows) / 2
    frozen &= not signals.rounded[rows, sensor].any()
    if frozen or signals.idle[rows, sensor].mean() > 0.5:
        at = int(np.argmax(observed == np.median(repeats))) if frozen else at
        margin = (high - low) * Constants.range_margin
        if low - margin <= observed[at] <= high + margin or high == low:
            return "stuck", observed[at], expected[at]
        return "high" if observed[at] > high else "low", observed[at], expected[at]
    if abs(energy.sum()) <= Constants.one_sided * np.abs(energy).sum():
        return "pattern", observed[at], expected[at]
    at = int(np.argmax(deviations * np.sign(energy.sum())))
    return "high" if energy.sum() > 0 else "low", observed[at], expected[at]


def explain(found: Findings) -> pd.DataFrame:
    column, lines = cache(found.run.column), []
    for number, (event, rows) in enumerate(zip(found.events, found.event_rows, strict=True)):
        for sensor in blamed(event.blame) if len(rows) else ():
            share = event.blame[sensor] / event.blame.sum()
            diagnosis = _diagnose(found, sensor, rows, column(sensor)[rows])
            lines.append((number, found.names[sensor], share, *diagnosis))
    return pd.DataFrame(lines, columns=COLUMNS)


def sentence(sensor: object, kind: str, observed: float, expected: float) -> str:
    """Such as "temperature high: 71.2, expected 55.3"."""
    known = [value for value in (observed, expected) if np.isfinite(value)]
    # Enough digits to tell the two apart.
    apart = max(abs(observed - expected), 1e-12 * abs(observed), 1e-30) if len(known) == 2 else 0
    digits = int(np.clip(np.log10(max(map(abs, known)) / apart + 1) + 3, 3, 7)) if apart else 4
    texts = [
        prefix + np.format_float_positional(value, digits, fractional=False, trim="-")
        for prefix, value in (("", observed), ("expected ", expected))
        if np.isfinite(value)
    ]
    return f"{sensor} {kind}" + (f": {', '.join(texts)}" if texts else "")
