"""What `AutoDetector` chose, in words."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from keras_tsad._auto.pipeline import DistributionPipeline, Transforms
from keras_tsad._messages import warn
from keras_tsad._series.clock import CYCLES
from keras_tsad._series.runs import listed
from keras_tsad._series.stamps import duration_text
from keras_tsad._series.traits import period_of
from keras_tsad.layers._transform import FitSeries


def _traits(series: FitSeries) -> dict[str, np.ndarray]:
    traits, is_input = series.traits, np.isin(np.arange(series.rows.sensors), series.inputs)
    found = {
        "meter": traits.meter,
        "proportional growth": traits.logarithmic,
        "trend": traits.slope != 0,
        "wandering": traits.nonstationary,
        "follows the calendar": traits.seasonal,
        "rare events": traits.rare_events,
        "constant": traits.constant & ~traits.rare_events,
    }
    found["steady"] = ~np.any(list(found.values()), axis=0)
    return {**{kind: mask & ~is_input for kind, mask in found.items()}, "input": is_input}


def _kinds(series: FitSeries, codes: np.ndarray) -> dict[Hashable, str]:
    """What each column was taken for, as `kinds` spells it. Plain levels are left out."""
    rows, traits, found = series.rows, series.traits, {}
    for at in range(rows.sensors):
        kind = None
        if traits.rare_events[at]:
            kind = "count" if len(np.unique(rows.values[:, at])) > 2 else "state"
        elif traits.meter[at]:
            kind = "meter"
        elif at in codes:
            kind = "state"
        if kind := series.hints.kinds.get(at, kind):
            found[rows.names[at]] = kind
    return found


def changes(series: FitSeries) -> list[str]:
    """The lasting changes that have become the new normal."""
    rows, firsts = series.rows, series.traits.shift_row
    return [f"{rows.names[at]!r} at {rows.label(firsts[at])}" for at in np.flatnonzero(firsts)]


def warn_of_changes(series: FitSeries) -> None:
    if found := changes(series):
        warn(
            f"The level changes for good in the training rows: {'; '.join(found)}. The later level "
            "is now the normal one. If it is a fault, fit on the rows before it."
        )


def notes(
    series: FitSeries, pipeline: DistributionPipeline, holidays_until: str | None
) -> tuple[str, ...]:
    decomposition = Transforms(*pipeline.transforms).decomposition
    rows, step = series.rows, "one row; there are no time stamps"
    if (timing := rows.timing) is not None:
        step = duration_text(timing.step)
        step += "" if timing.regular else ", uneven"
        step += "" if timing.zone is None else f", in the time zone {timing.zone}"
    periods = [
        f"the {name}"
        for name, slots in zip(CYCLES, decomposition.calendar.slots, strict=True)
        if slots
    ]
    assert series.decomposed is not None
    if left := period_of(series.decomposed.values[rows.longest]):
        periods.append(f"{left} rows")
    lines = [f"Step: {step}", f"Periods: {', '.join(periods) or 'none'}"]
    optional = {
        "Special days": ", ".join(series.special_days),
        "Holidays are known until": holidays_until,
        "The level after a lasting change is the normal one": "; ".join(changes(series)),
        "Phases are timed in": listed([rows.names[at] for at in pipeline.phased()]),
    }
    lines += [*(f"{name}: {text}" for name, text in optional.items() if text), "Sensor kinds:"]
    for kind, mask in _traits(series).items():
        if mask.any():
            lines.append(f"  {kind}: {listed([rows.names[n] for n in np.flatnonzero(mask)])}")
    lines.append(
        f"Taken as kinds={_kinds(series, decomposition.codes)!r}, and any other column as a "
        '"level". To overrule one, pass "level", "meter", "count" or "state" for it.'
    )
    lines.append("Members, with their lengths in rows and their weights:")
    views = defaultdict(list)
    for term in pipeline.combiner.weighted_sum.formula.terms:
        scorer = term.scorer
        # The scorers of one kind share a line, but two networks of one class do not.
        key, length = (scorer.label, scorer), term.length
        if scorer.of_one_length:
            key, length = (scorer.label, None), term.span
        views[key].append(f"{length} ({term.weight:.0%})")
    return (*lines, *(f"  {label}: {', '.join(own)}" for (label, _), own in views.items()))
