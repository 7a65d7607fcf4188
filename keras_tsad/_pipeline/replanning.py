"""Making room for other parts, where a second fit's rows call for them.

These functions take a `Preset`, whose module imports this one.
"""

from __future__ import annotations

from typing import Any

from keras_tsad._fitting.snapshot import Snapshot
from keras_tsad._series.rows import Rows


def _has_chosen(preset: Any) -> bool:
    """Whether it, or a detector inside it, has parts that were chosen for earlier rows."""
    chosen = preset.chooses_parts and preset.current_threshold() is not None
    return chosen or any(map(_has_chosen, preset.members))


def _unbuild(preset: Any) -> None:
    """It keeps what the operator has told it."""
    told = preset.rules, preset.adjustments
    members = [member for member in preset.members if preset.chooses_parts or _has_chosen(member)]
    if preset.unbuilt is not None:
        preset.unbuilt.restore()
    preset.rules, preset.adjustments = told
    for member in members:
        _unbuild(member)


def prepare(preset: Any, rows: Rows) -> None:
    """As `Preset.prepare`. A model goes on from its weights, unless the rows need other parts."""
    if _has_chosen(preset):
        before, compiled = Snapshot(preset.model), preset.model.get_compile_config()
        shapes = preset.planned and preset.planned.shapes()
        _unbuild(preset)
        if (layout := preset.plan(rows.sensors, rows)).shapes() == shapes:
            before.restore()
        else:
            preset.build_as(layout)
            if compiled and not preset.members:
                preset.model.compile_from_config(compiled)
    preset.prepare(rows)
