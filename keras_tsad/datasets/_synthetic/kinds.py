"""The kinds of machine, and what is usual for each."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from keras_tsad.datasets._synthetic import backgrounds
from keras_tsad.datasets._synthetic.draws import Draws


class Kind(NamedTuple):
    """Pairs are the ranges of log-uniform draws.

    Attributes:
        share: That of all series.
        drift: The size of its harmless changes.
        slowness: A factor on the lengths of its faults.
        repeating: The share of its faults that change a repeating shape.
        faulty: The sensors that can fail.
    """

    make: Callable[[Draws, int, int, float], backgrounds.Background]
    share: float
    sensors: tuple[int, int]
    train_rows: tuple[int, int] = (250, 6000)
    drift: float = 1.0
    slowness: tuple[float, float] = (0.5, 1.5)
    repeating: float = 0.0
    faulty: slice = slice(None)


KINDS = {
    "metric": Kind(backgrounds.traffic, 0.18, (1, 2), (150, 12000)),
    "server": Kind(backgrounds.traffic, 0.22, (3, 32), (500, 7000)),
    "counts": Kind(backgrounds.counts, 0.07, (1, 2), (100, 3000)),
    "shapes": Kind(backgrounds.shapes, 0.18, (1, 2), (1500, 9000), drift=0.5, repeating=1),
    "plant": Kind(backgrounds.plant, 0.18, (2, 56), slowness=(0.5, 3)),
    "outdoors": Kind(backgrounds.outdoors, 0.06, (1, 6), (1000, 6000), slowness=(0.5, 4)),
    "levels": Kind(backgrounds.levels, 0.04, (1, 4), (500, 6000), drift=0),
    "telemetry": Kind(backgrounds.telemetry, 0.05, (1, 16), repeating=0.5, faulty=slice(1)),
    "vibration": Kind(backgrounds.vibration, 0.02, (1, 1), (8200, 12000), 0.05, (5, 20)),
}
