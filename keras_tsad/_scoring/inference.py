"""`score` and `detect`: from what users pass to results of the same form."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from keras_tsad import _arguments, metrics
from keras_tsad._alarms.rules import AlarmState, raise_alarms
from keras_tsad._alarms.signals import Signals
from keras_tsad._messages import progress_bar, warn
from keras_tsad._report.findings import Findings
from keras_tsad._scoring.blocks import (
    first_past,
    score_run,
    scored_blocks,
    seconds_after,
    times_for,
)
from keras_tsad._scoring.fitted import Fitted, Past
from keras_tsad._scoring.pieces import Piece, cut_into_pieces
from keras_tsad._series.missing import all_missing_error, fill_forward, warn_of_filling
from keras_tsad._series.runs import Run, as_array, as_run, as_runs, is_list_of_runs, listed
from keras_tsad._series.stamps import Times, duration_text, elapsed
from keras_tsad.layers._mode import INSPECTING, Outputs, graph_inputs
from keras_tsad.metrics._pointwise import labels_for
from keras_tsad.thresholds import f_beta_threshold

# In a long series, fewer rows than this share seem coarsely rounded by chance.
_CHANCE_SHARE = 0.01

# A progress bar is offered from this many rows on, and shown once this many seconds have passed.
_LONG_INPUT = 20_000
_PATIENCE_SECONDS = 2.0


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


def check_length(model: Fitted, rows: int, argument: str) -> None:
    if rows < model.context and not model.starts_at_once:
        raise ValueError(
            f"Too few rows: one score needs at least {model.context} rows, but `{argument}` has "
            f"{rows}. Pass more, give the earlier ones as `history`, or use `stream()`."
        )


def check_windows(shape: tuple[int | None, ...], sensors: int, context: int) -> None:
    if len(shape) != 3 or shape[2] != sensors or (shape[1] or context) < context:
        raise ValueError(
            f"The model takes (batch, time, {sensors}) windows of at least {context} rows. "
            f"Received shape {shape}. For a series, call `score`."
        )


def checked_runs(model: Fitted, x: Any) -> list[Run]:
    return [model.matched(run) for run in as_runs(x, "x")]


def window_inputs(model: Fitted, x: Any) -> Outputs:
    """What `call` takes for `(batch, time, sensors)` windows."""
    windows = as_array(x)
    check_windows(windows.shape, model.sensors, model.context)
    if not windows.size or windows.dtype.kind not in "biuf" or not np.isfinite(windows).all():
        windows = np.stack([run.rows() for run in checked_runs(model, list(windows))])
        if np.isnan(windows).all():
            raise all_missing_error("x")
        warn_of_filling(sum(fill_forward(window, model.mean) for window in windows))
    if model.needs_time:
        model.on_missing_time()
    centered, differences, _ = graph_inputs(model.centered(windows))
    return {"centered": centered, "differences": differences}


def _past(model: Fitted, run: Run, times: Times | None, history: Any) -> tuple[Past, int]:
    if history is None or not len(history):
        return first_past(model, times), 0
    earlier = model.matched(as_run(history, "history"))
    before = times_for(model, earlier)
    if before and times and elapsed(before, times) < 0:
        raise ValueError(
            f"`history` must come before `{run.argument}`, but it ends later than that starts."
        )
    past = first_past(model, before)
    remembered = score_run(model, earlier, past, before, explain=False, measure=False)
    return remembered.past, remembered.filled


def _progress(rows: int, verbose: int | str) -> tqdm[Any]:
    """With "auto", a bar appears only on long input that is taking its time."""
    automatic = _arguments.choice("verbose", verbose, ["auto", 0, 1, 2]) == "auto"
    hidden = rows < _LONG_INPUT if automatic else not verbose
    delay = _PATIENCE_SECONDS if automatic else 0
    return progress_bar(
        wanted=not hidden,
        desc="Scoring",
        total=rows,
        leave=False,
        unit="row",
        unit_scale=True,
        delay=delay,
    )


def _score_blocks(
    model: Fitted,
    runs: list[Run],
    history: Any = None,
    *,
    explain: bool = False,
    quiet: bool = False,
    verbose: int | str = 0,
    **how: Any,
) -> Iterator[tuple[int, Signals]]:
    """Those of each block, after the number of its run."""
    _arguments.integer_or("batch_size", how.get("batch_size"), None)
    histories = history if is_list_of_runs(history) else [history]
    if history is None:
        histories = [None] * len(runs)
    elif len(histories) != len(runs):
        raise ValueError(f"`history` must be a list with one entry for each of {len(runs)} run(s).")
    filled, how = 0, {**how, "explain": explain}
    to_tell: dict[Hashable, str] = {}
    with _progress(sum(map(len, runs)), verbose) as bar:
        for number, (run, earlier) in enumerate(zip(runs, histories, strict=True)):
            times = times_for(model, run)
            past, filled_earlier = _past(model, run, times, earlier)
            check_length(model, len(past.values) + len(run), run.argument)
            unscored = 0
            for scored in scored_blocks(model, run, past, times, on_rows=bar.update, **how):
                to_tell.update(notices(model, run, times, scored.signals))
                unscored += scored.signals.unscored.sum()
                yield number, scored.signals
            # Beyond the warm-up that any run may begin with.
            warm_up = min(max(model.context - len(past.values), 1), len(run)) - 1
            if unscored - warm_up > (len(run) - warm_up) / 2:
                to_tell["unscored"] = unscored_notice(model)
            cells = len(run) * (run.sensors - len(model.muted))
            if not len(past.values) and scored.filled == cells:
                raise all_missing_error(run.argument)
            filled += filled_earlier + scored.filled
    if not quiet:
        warn_of_filling(filled)
        for message in to_tell.values():
            warn(message)


def _score_runs(model: Fitted, runs: list[Run], history: Any = None, **how: Any) -> list[Signals]:
    parts: list[list[Signals]] = [[] for _ in runs]
    for number, signals in _score_blocks(model, runs, history, **how):
        parts[number].append(signals)
    return list(map(Signals.joined, parts))


def score(model: Fitted, x: Any, history: Any, **how: Any) -> Any:
    """It keeps nothing but the scores, so a series may be larger than memory."""
    runs = checked_runs(model, x)
    scores, done = [np.empty(len(run), np.float32) for run in runs], [0] * len(runs)
    for number, signals in _score_blocks(model, runs, history, **how):
        scores[number][done[number] :][: len(signals.scores)] = signals.scores
        done[number] += len(signals.scores)
    mirrored = [run.mirrored(own, "score") for run, own in zip(runs, scores, strict=True)]
    return mirrored if is_list_of_runs(x) else mirrored[0]


def detect(
    model: Fitted, x: Any, history: Any, hindsight: bool = False, **how: Any
) -> list[Findings]:
    runs, found = checked_runs(model, x), []
    scored = _score_runs(model, runs, history, explain=True, hindsight=hindsight, **how)
    for run, signals in zip(runs, scored, strict=True):
        _, alarms = raise_alarms(AlarmState(), signals, run.labels, model.policy, hindsight)
        found.append(model.findings(run, signals, alarms, hindsight=hindsight))
    return found


def inner_output(
    model: Fitted, x: Any, output: str, history: Any = None
) -> tuple[Run, np.ndarray, np.ndarray]:
    """One series, its filled rows, and an output of the network, NaN where it lacks rows."""
    run = model.matched(as_run(x, "x"))
    times, reach = times_for(model, run), model.engine.reach(output)
    past, filled = _past(model, run, times, history)
    values = np.concatenate([past.values, run.rows()])
    warn_of_filling(filled + fill_forward(values, model.mean))
    pieces: Iterable[Piece] = [Piece(values, None, np.arange(len(past.values), len(values)))]
    if model.timing is not None and times is not None:
        seconds, ratios = seconds_after(past, times, model.timing.step), np.ones(len(run))
        pieces = cut_into_pieces(model.timing, values, seconds, ratios, model.context)
    found, first = None, 0
    for piece in pieces:
        if len(known := np.flatnonzero(piece.new >= reach - 1)):
            (measured,) = model.engine.run(model.centered(piece.values), [output], mode=INSPECTING)
            if found is None:
                found = np.full((len(run), *measured.shape[1:]), np.nan)
            found[first + known] = measured[piece.new[known] - reach + 1]
        first += len(piece.new)
    if found is None:
        raise ValueError(f"Too few rows: this needs at least {reach} rows without a long gap.")
    return run, values[len(past.values) :], found


def labels_by_run(runs: list[Run], labels: Any) -> list[np.ndarray]:
    parts = labels if len(runs) > 1 or is_list_of_runs(labels) else [labels]
    if len(parts) != len(runs):
        raise ValueError(f"`labels` must be a list with one entry for each of {len(runs)} run(s).")
    pairs = zip(runs, parts, strict=True)
    return [labels_for(part, len(run), f"`{run.argument}`") for run, part in pairs]


def grade(
    model: Fitted, x: Any, labels: Any, window: int, batch_size: int | None
) -> dict[str, float]:
    found = detect(model, x, None, batch_size=batch_size)
    truth = np.concatenate(labels_by_run([one.run for one in found], labels))
    scores = np.concatenate([one.signals.scores for one in found])
    return metrics.evaluate(truth, scores, np.concatenate([one.flags for one in found]), window)


def calibration(
    model: Fitted, x: Any, labels: Any, beta: float | None
) -> tuple[Callable[[], np.ndarray], Callable[[np.ndarray], float] | None]:
    """A function that scores the rows after warm-up, and with labels one that picks a threshold."""
    runs = checked_runs(model, x)
    settled: list[np.ndarray] = []

    def scores() -> np.ndarray:
        scored = _score_runs(model, runs, quiet=bool(settled))
        settled[:] = [~one.warming if (~one.warming).any() else one.scores > 0 for one in scored]
        return np.concatenate([one.scores[own] for one, own in zip(scored, settled, strict=True)])

    if labels is None:
        return scores, None
    truth = np.concatenate(labels_by_run(runs, labels))

    def best(scores: np.ndarray) -> float:
        return f_beta_threshold(
            truth[np.concatenate(settled)], scores, 1.0 if beta is None else beta
        )

    return scores, best
