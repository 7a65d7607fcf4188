"""Applying an operator's adjustments to a fitted detector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from keras_tsad._runtime.adjustments import Acceptance, Adjustments, MinChange
from keras_tsad._runtime.fitted import Fitted
from keras_tsad._series.runs import Names, positions_of


def min_change_table(
    given: MinChange, columns: Names | None, sensors: int, inputs: Sequence[int]
) -> np.ndarray | None:
    """`(2, sensors)`: the least change in each sensor's units, and as a share of its value."""
    if given is None:
        return None
    table = np.zeros((2, sensors))
    for name, size in given.items() if isinstance(given, dict) else [(None, given)]:
        own = range(sensors) if name is None else positions_of("min_change", name, columns, sensors)
        if name is not None and own[0] in inputs:
            raise ValueError(f"{name!r} is among `inputs`, so it has no `min_change`.")
        if isinstance(size, str):
            table[1, own] = float(size.removesuffix("%")) / 100
        else:
            table[0, own] = size
    return table


def at_levels(trained: Fitted, offsets: np.ndarray, gains: np.ndarray) -> Fitted:
    """For sensors that now read `offset + gain * what they would have read`."""
    norms, resolution = trained.norms, trained.norms.resolution
    low, high = offsets + gains * np.array([resolution.low, resolution.high])
    resolution = replace(resolution, low=low, high=high)
    # The level of a meter is its rise, which no offset changes.
    shifts = np.where(np.isin(range(trained.sensors), list(trained.meters)), 0, offsets)
    limits = norms.limits.moved(shifts, gains)
    return replace(
        trained,
        mean=offsets + gains * trained.mean,
        gains=gains,
        spreads=gains * trained.spreads,
        norms=replace(
            norms, ranges=offsets + gains * norms.ranges, resolution=resolution, limits=limits
        ),
        meters={at: rate * gains[at] for at, rate in trained.meters.items()},
    )


def accepted_levels(
    accepted: Sequence[Acceptance], columns: Names | None, sensors: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's offset and gain."""
    offsets, gains = np.zeros(sensors), np.ones(sensors)
    for acceptance in accepted:
        for name, offset, gain in acceptance:
            own = positions_of("accepted", name, columns, sensors)
            offsets[own], gains[own] = offset, gain
    return offsets, gains


def adjusted(trained: Fitted, adjustments: Adjustments) -> Fitted:
    sizes = adjustments.min_change, trained.columns, trained.sensors, trained.inputs
    model = replace(
        trained,
        muted=trained.positions("muted", adjustments.muted),
        min_change=min_change_table(*sizes),
        dismissed=tuple(own for one in adjustments.dismissed for own in one.profiles),
    )
    if not (accepted := adjustments.accepted):
        return model
    *before, now = (
        at_levels(model, *accepted_levels(accepted[:count], model.columns, model.sensors))
        for count in range(len(accepted) + 1)
    )
    pairs = zip(accepted, before, strict=True)
    earlier = tuple((one.until, own) for one, own in pairs if one.until is not None)
    return replace(now, earlier_levels=earlier)
