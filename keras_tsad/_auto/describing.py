"""What `AutoDetector` chose, in words."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from keras_tsad._combining.weighted_sum import Term
from keras_tsad._config.layout import Recipe
from keras_tsad._series.runs import listed
from keras_tsad._time.clock import CYCLES
from keras_tsad._time.stamps import duration_text
from keras_tsad._transforms.base import Series


def _kinds(series: Series) -> dict[str, np.ndarray]:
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


def notes(
    series: Series, recipe: Recipe, terms: Sequence[Term], networks: Sequence[str]
) -> tuple[str, ...]:
    """`networks` has the name of each member."""
    rows, step = series.rows, "one row; there are no time stamps"
    if (timing := rows.timing) is not None:
        step = duration_text(timing.step)
        step += "" if timing.regular else ", uneven"
        step += "" if timing.zone is None else f", in the time zone {timing.zone}"
    periods = [f"the {name}" for name, slots in zip(CYCLES, recipe.slots, strict=True) if slots]
    periods += [f"{rows} rows" for rows in series.periods()]
    names = rows.columns or tuple(range(rows.sensors))
    lines = [f"Step: {step}", f"Periods: {', '.join(periods) or 'none'}", "Sensor kinds:"]
    for kind, mask in _kinds(series).items():
        lines += [f"  {kind}: {listed([names[n] for n in np.flatnonzero(mask)])}"] * bool(
            mask.any()
        )
    lines.append("Members, with their lengths in rows and their weights:")
    views = defaultdict(list)
    for view, term in zip(recipe.views, terms, strict=True):
        label = term.scorer.LABEL.format(networks and networks[view.member])
        views[label, view.member].append(f"{view.length} ({view.weight:.0%})")
    return (*lines, *(f"  {label}: {', '.join(own)}" for (label, _), own in views.items()))
