"""What a user must be told of rows that could not be scored as those of training were."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator

import numpy as np

from keras_tsad._alarming.signals import Signals
from keras_tsad._runtime.fitted import Fitted
from keras_tsad._series.runs import Run, listed
from keras_tsad._time.stamps import Times, duration_text

# In a long series, fewer rows than this share seem coarsely rounded by chance.
_CHANCE_SHARE = 0.01


def _of_zones(model: Fitted, times: Times | None) -> str | None:
    if not model.needs_time or model.timing is None or times is None:
        return None
    if times.zoned and model.timing.zone is None:
        return (
            "This model learned the time of day from stamps without a time zone, but these have "
            "one. They are read on their own wall clock. If that is not the clock of the training "
            "rows, convert them with `tz_convert`, or read them with the option `timezone`."
        )
    if not times.zoned and model.timing.zone is not None:
        zone = model.timing.zone
        name = zone if isinstance(zone, str) else f"UTC{zone / 3600:+g}"
        return (
            f"This model learned the time of day in the time zone {name}, but these stamps have "
            "none. They are taken to be that zone's. To say which they are in, use `tz_localize`, "
            "or read them with the option `timezone`."
        )
    return None


def notices(
    model: Fitted, run: Run, times: Times | None, signals: Signals
) -> Iterator[tuple[Hashable, str]]:
    """Warnings, each after its kind. One of a kind is enough for a call, or for a stream."""
    if message := _of_zones(model, times):
        yield "zone", message
    for name, labels in run.unseen:
        message = (
            f"The input {name!r} holds {listed(labels)}, which the training rows did not. On those "
            "rows the normal band is wide, and only a gross fault raises an alarm. Fit a new model "
            "on rows that include them."
        )
        yield ("category", name), message
    if model.holidays_until and times is not None:
        last = np.datetime64(int(times.seconds[-1, 1]), "s").astype("datetime64[D]")
        if last > np.datetime64(model.holidays_until):
            message = (
                f"This model knows holidays until {model.holidays_until}, and takes later ones for "
                "ordinary days. Fit a new model with `holidays` that reach further."
            )
            yield "holidays", message
    if model.timing is not None and len(other := signals.step_ratios[signals.step_ratios != 1]):
        ratio, step = float(np.sort(other)[len(other) // 2]), model.timing.step
        message = (
            f"Rows of `{run.argument}` are {duration_text(ratio * step)} apart, but the training "
            f"rows were {duration_text(step)} apart. They are scored, but a brief or faint fault "
            "may be missed. If this step is to stay, fit a new model on such rows."
        )
        yield ("step", round(math.log2(ratio))), message
    lasting = signals.rounded[-1] | (signals.rounded.mean(axis=0) > _CHANCE_SHARE)
    if rounded := [run.name_of(int(at)) for at in np.flatnonzero(lasting)]:
        message = (
            f"The readings of {listed(rounded)} are rounded more coarsely than in training, which "
            "hides their usual changes. If such a sensor freezes, that is noticed late or not at "
            "all. If this rounding is to stay, fit a new model on such rows."
        )
        yield "rounding", message


def unscored_notice(model: Fitted) -> str:
    return (
        f"Most of these rows have the score 0, which says nothing of them: a score needs "
        f"{model.context} rows without a long gap in time. Fit a new model on rows with such "
        "gaps, or drop the time stamps so that each row is one step."
    )
