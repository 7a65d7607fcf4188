"""The arguments that every detector takes, and each kind's defaults."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypedDict

import numpy as np

from keras_tsad import _arguments
from keras_tsad._series.rows import Rows
from keras_tsad.thresholds import AlarmRules

_HELP = """
    Keyword Args:
        window: The rows that the network sees. "auto" follows the data's dominant period.
        views: Score two simple checks beside the network's errors: how unusual each row's
            values are, and how badly a linear forecast misses them. With an "auto" window, the
            network then sees each window with its mean subtracted, and on long repeating shapes
            it skips rows so as to see more of one. On by default in the papers' networks.
        smoothing: The rows that scores are averaged over, recent ones weighing most; 1 for none.
        current_weight: The share of a score that is left unsmoothed, for sharper peaks.
        scaling: "range", "minmax" or "standard"; see `layers.Scaler`.
        pulse_weight: The weight of on/off sensors that are on only briefly, such as commands.
        despike: Keep brief, large spikes in the training rows out of what is learned.
        detrend: If a sensor's level drifts in the training rows, score how far it is from its
            recent mean, and not its level.
        safeguards: Set the threshold on all the rows, less any obvious anomalies, and let no
            window span a gap in time. If False, the threshold comes from the held-out rows as
            they are, and time stamps are ignored.
        error_floor: Errors below this size, in scaled units, count as noise.
        shrinkage: How far the errors' covariance is moved towards its diagonal.
        false_alarm_rate: The share of normal rows that the threshold set by `fit` may flag.
        alarm_rules: A `thresholds.AlarmRules`, which says how scores become alarms.
        learning_rate: That of the Adam optimizer, unless you pass another to `compile`.
        batch_size: Used if `fit` is not given one.
        max_epochs: The most epochs when `fit` is not given `epochs`.
        patience: The epochs without a better `val_loss` that end such a fit; None for no limit.
        steps_per_epoch: A number, "auto" (grows with the rows, within limits) or "all" windows.
        stride: The rows between the starts of training windows.
        seed: Fixes the initial weights, the batches and dropout.
"""

# What `Layout.parts` may hold.
VIEWS = "views"
CENTERING = "centering"
SPHERES = "spheres"


def documented(text: str | None) -> str | None:
    """A detector's docstring with the shared arguments spelled out, if it refers to them."""
    return text and re.sub(r"(\*\*kwargs: The shared arguments\.\n)", rf"\1{_HELP}", text)


class SharedArguments(TypedDict, total=False):
    """For editors to complete. `window` and `seed` are in each detector's own signature."""

    views: bool
    smoothing: int | str
    current_weight: float
    scaling: str
    pulse_weight: float
    despike: bool
    detrend: bool
    safeguards: bool
    error_floor: float
    shrinkage: float
    false_alarm_rate: float
    alarm_rules: AlarmRules | None
    learning_rate: float
    batch_size: int | str
    max_epochs: int
    steps_per_epoch: int | str
    stride: int
    patience: int | None
    name: str | None
    dtype: Any
    trainable: bool


@dataclass(frozen=True)
class Settings:
    """The shared arguments, checked."""

    window: int | str = "auto"
    views: bool = False
    smoothing: int | str = "auto"
    current_weight: float = 0.0
    scaling: str = "range"
    pulse_weight: float = 0.05
    despike: bool = True
    detrend: bool = True
    safeguards: bool = True
    error_floor: float = 0.01
    shrinkage: float = 0.05
    false_alarm_rate: float = 1e-3
    learning_rate: float = 3e-3
    batch_size: int | str = "auto"
    max_epochs: int = 12
    steps_per_epoch: int | str = "auto"
    stride: int = 1
    patience: int | None = 3
    seed: int | None = None

    def __post_init__(self) -> None:
        # Storing what the checks return turns NumPy scalars into ones that JSON can hold.
        def check(name: str, rule: Any, *limits: Any, **options: Any) -> None:
            object.__setattr__(self, name, rule(name, getattr(self, name), *limits, **options))

        for name in ("window", "smoothing", "batch_size"):
            check(name, _arguments.integer_or, "auto")
        check("steps_per_epoch", _arguments.integer_or, "auto", "all")
        check("patience", _arguments.integer_or, None, minimum=0)
        check("seed", _arguments.integer_or, None, minimum=0)
        check("max_epochs", _arguments.integer)
        check("stride", _arguments.integer)
        check("scaling", _arguments.choice, ["range", "minmax", "standard"])
        check("views", _arguments.choice, [True, False])
        check("despike", _arguments.choice, [True, False])
        check("detrend", _arguments.choice, [True, False])
        check("safeguards", _arguments.choice, [True, False])
        check("pulse_weight", _arguments.number, 0, 1, ends="(]")
        check("current_weight", _arguments.number, 0, 1, ends="[]")
        check("shrinkage", _arguments.number, 0, 1, ends="[]")
        check("false_alarm_rate", _arguments.number, 0, 1, ends="()")
        check("error_floor", _arguments.number, ends="()")
        check("learning_rate", _arguments.number, ends="()")

    def cleaned(self, rows: Rows) -> np.ndarray:
        """Their values, less what is not to be learned."""
        if not self.despike:
            return rows.values
        return rows.without_incidents if self.safeguards else rows.despiked

    @property
    def parts(self) -> tuple[str, ...]:
        """The optional parts that they ask for."""
        if not self.views:
            return ()
        return (VIEWS, CENTERING) if self.window == "auto" else (VIEWS,)


NAMES = [entry.name for entry in fields(Settings)]

DEFAULT_RULES = AlarmRules(merge_gap=10, follow=True, release=True, idle=True, limits=True)

# What `from_paper` starts from: none of the steps that this library adds.
AS_PUBLISHED: dict[str, Any] = {
    "views": False,
    "smoothing": 1,
    "pulse_weight": 1.0,
    "despike": False,
    "detrend": False,
    "safeguards": False,
    "alarm_rules": AlarmRules(),
    "error_floor": 1e-4,
    "shrinkage": 0.0,
    "steps_per_epoch": "all",
    "learning_rate": 1e-3,
}


@dataclass(frozen=True)
class Defaults:
    """All in which one kind of detector departs from the others, unless told otherwise.

    Attributes:
        settings: Its own values of the shared arguments.
        windows: The "auto" window is the first, or a period up to the second.
        fewest_steps: In an "auto" epoch.
        largest_batch: The "auto" batch size, for short windows.
        targets_per_crop: The errors that one training crop yields.
        logged: The entries of `training_losses` that `fit` logs beside `loss`.
        blame_weight: Its weight, as an ensemble's member, in naming the sensors at fault.
        echoes: Whether a fault goes on spoiling the errors of the rows after it.
        pools_rows: Whether the points of a stretched window are means, not single rows.
        learns: Whether it has weights to train.
        remembers_rows: Whether it matches rows with those that it was given, held-out ones too.
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    windows: tuple[int, int] = (16, 32)
    fewest_steps: int = 25
    largest_batch: int = 64
    targets_per_crop: int = 1
    logged: tuple[str, ...] = ()
    blame_weight: float = 1.0
    echoes: bool = True
    pools_rows: bool = False
    learns: bool = True
    remembers_rows: bool = False

    def window_for(self, period: int | None) -> int:
        shortest, longest = self.windows
        # Rounding up lets the models of a fleet share one shape.
        return 8 * math.ceil(period / 8) if period and shortest < period <= longest else shortest
