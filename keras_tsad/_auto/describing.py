"""What `AutoDetector` chose, in words."""

from __future__ import annotations

from keras_tsad._auto.study import Study
from keras_tsad._pipeline.layout import Recipe
from keras_tsad._series import traits
from keras_tsad._series.runs import listed
from keras_tsad._time.clock import CYCLES
from keras_tsad._time.stamps import duration_text


def notes(study: Study, recipe: Recipe) -> tuple[str, ...]:
    rows, step = study.rows, "one row; there are no time stamps"
    if (timing := rows.timing) is not None:
        step = duration_text(timing.step)
        step += "" if timing.regular else ", uneven"
        step += "" if timing.zone is None else f", in the time zone {timing.zone}"
    periods = [f"the {name}" for name, slots in zip(CYCLES, recipe.slots, strict=True) if slots]
    periods += [f"{rows} rows" for rows in traits.periods(study.explained[study.rows.longest])]
    names = rows.columns or tuple(range(rows.sensors))
    lines = [f"Step: {step}", f"Periods: {', '.join(periods) or 'none'}", "Sensor kinds:"]
    lines += [f"  {kind}: {listed([names[n] for n in own])}" for kind, own in study.kinds().items()]
    lines.append("Members, with their lengths in rows and their weights:")
    for kind in dict.fromkeys(view.kind for view in recipe.views):
        own = [f"{view.length} ({view.weight:.0%})" for view in recipe.views if view.kind == kind]
        label = {"forecast": f"{'TCN' if recipe.network else 'linear'} forecast", "level": kind}
        lines.append(f"  {label.get(kind, f'nearest window, {kind}')}: {', '.join(own)}")
    return tuple(lines)
