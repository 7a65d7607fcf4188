"""`scan`: its arguments, and the report."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import keras
import numpy as np

from keras_tsad._alarms.rules import AlarmState, raise_alarms
from keras_tsad._messages import warn
from keras_tsad._reading import read_if_path
from keras_tsad._scanning import folds, self_join
from keras_tsad._scanning.precautions import mark_outages
from keras_tsad._series.missing import all_missing_error, warn_of_filling
from keras_tsad._series.rows import categories_in
from keras_tsad._series.runs import as_run, is_list_of_runs
from keras_tsad._series.sampling import Timing
from keras_tsad._series.stamps import times_of
from keras_tsad.layers._base import classes_in
from keras_tsad.models import AutoDetector, Detector
from keras_tsad.report import Report

# With fewer, a stretch has too few others to be compared with.
_FEWEST_ROWS = 80
_EDGE_ROWS = 4
BLANK = (
    "Every sensor is constant or empty, so there is nothing to judge. Check that the right columns "
    "were exported and read."
)


def _pattern(detector: Detector | None, seed: int | None, options: dict[str, Any]) -> Detector:
    """`options` are those for `AutoDetector` that were given."""
    if detector is None:
        # A network would take most of the time, and learn the faults.
        return AutoDetector(network=False, seed=seed, **options)
    if not isinstance(detector, Detector) or detector.built:
        raise ValueError(
            f"`detector` must be a new, unfitted detector, such as TCN(). Received: {detector!r}"
        )
    if options:
        raise ValueError(f"With your own `detector`, pass {sorted(options)} to that detector.")
    config = detector.get_config()
    config["seed"] = seed if config["seed"] is None else config["seed"]
    return type(detector).from_config(config)


def scan(
    x: Any,
    seed: int | None = 0,
    verbose: int | str = "auto",
    *,
    inputs: Sequence[Hashable] | None = None,
    direction: str | Mapping[Hashable, str] | None = None,
    holidays: str | Iterable[Any] | None = None,
    kinds: Mapping[Hashable, str] | None = None,
    min_change: float | str | Mapping[Hashable, float | str] | None = None,
    false_alarm_rate: float | str = "auto",
    detector: Detector | None = None,
) -> Report:
    """Find the anomalies of one finished series, in hindsight. Events are ranked, highest first.

    One `AutoDetector` learns from all the rows, and compares each stretch with the rest of the
    series.

    Args:
        x: A DataFrame, a Series, an array, or the path of a file that `read_series` reads.
        seed: Fixes the result.
        verbose: 0 shows no progress bar. One appears only in a terminal or a notebook.
        inputs: Columns that explain the others, such as set points. They are never scored.
        direction: "up", "down" or "both": which deviations are faults. Or a dict of those.
        holidays: A list of dates, or a country or region such as "DE-BY".
        kinds: For some columns, "level", "meter", "count" or "state", to overrule a guess.
        min_change: Smaller deviations raise no alarm: a number, "10%", or a dict of those.
        false_alarm_rate: The share of normal rows that may be flagged, or "auto".
        detector: An unfitted detector to scan with. Copies of it are fitted, and it is left as it
            is. If it has no seed, it takes `seed`. With any other than an `AutoDetector`, or with
            a network of yours, each quarter is judged by a copy that learned from the others.
    """
    if is_list_of_runs(x):
        raise ValueError("`scan` takes one series. Scan each by itself, or join them by time.")
    rate = None if false_alarm_rate == "auto" else false_alarm_rate
    roles = {"inputs": inputs, "direction": direction, "holidays": holidays, "kinds": kinds}
    given = {**roles, "min_change": min_change, "false_alarm_rate": rate}
    options = {name: value for name, value in given.items() if value is not None}
    classes = classes_in(detector) if isinstance(detector, Detector) else {}
    with keras.saving.custom_object_scope(classes):
        pattern = _pattern(detector, seed, options)
    run = as_run(read_if_path(x, pattern.explaining_columns), "x")
    run = run.numeric(categories := categories_in([run], pattern.explaining_columns, {}))
    if len(run) < _FEWEST_ROWS:
        raise ValueError(f"Too few rows: `scan` needs {_FEWEST_ROWS}, but `x` has {len(run)}.")
    missing = sum(int(np.isnan(block).sum()) for block in run.blocks())
    if missing == len(run) * run.sensors:
        raise all_missing_error("x")
    with keras.saving.custom_object_scope(classes):
        method = self_join if self_join.suits(pattern) else folds
        typical, signals = method.score(run, pattern, categories, bool(verbose))
    warn_of_filling(missing)
    if typical.rules.idle:
        mark_outages(run, signals, typical.threshold, typical.unwatched)
    # Few windows hold the first rows, so a reading must bear out their noisy scores.
    signals.negligible[:_EDGE_ROWS] |= signals.sharpness[:_EDGE_ROWS] < 1
    policy = dataclasses.replace(typical.policy, whole_events=True)
    _, alarms = raise_alarms(AlarmState(), signals, run.labels, policy, hindsight=True)
    times = times_of(run.index)
    timing = None if times is None else Timing.of([times.seconds], run.index)
    found = typical.findings(run, signals, alarms, hindsight=True)
    found = dataclasses.replace(found, policy=policy, timing=timing, has_model=False).ranked()
    if found.is_blank:
        warn(BLANK)
    return Report(found)
