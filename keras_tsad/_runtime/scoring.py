"""Scoring a run block by block. Batch scoring and streams both go through here."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_tsad._alarming.signals import Signals
from keras_tsad._runtime.engine import Mode
from keras_tsad._runtime.fitted import Fitted, Past, centered
from keras_tsad._series.missing import fill_forward
from keras_tsad._series.runs import Run
from keras_tsad._series.timing import bridged, clock_of, times_of


@dataclass(frozen=True)
class Scored:
    """The signals of a run, what the next one needs of it, and how many values were filled."""

    signals: Signals
    past: Past
    filled: int


@dataclass(frozen=True)
class _Piece:
    """Unbroken rows on the grid. `new` are the places of those that are to be scored."""

    values: np.ndarray
    times: np.ndarray | None
    new: np.ndarray


def _pieces(
    model: Fitted, past: Past, values: np.ndarray, times: np.ndarray | None
) -> Iterator[_Piece]:
    """The rows after `past`, with short gaps bridged, cut at the long ones."""
    known, values = len(past.values), np.concatenate([past.values, values])
    if times is None or model.timing is None:
        yield _Piece(values, None, np.arange(known, len(values)))
        return
    earlier = past.times
    if earlier is None or (known and earlier[-1, 0] > times[0, 0]):
        earlier = times[0] + model.timing.step * np.arange(-known, 0)[:, None]
    times = np.concatenate([earlier, times])
    advances = model.timing.advances(np.diff(times[:, 0]))
    advances[: max(known - 1, 0)] = 1
    places, (values, times) = bridged(advances, values, times)
    new, borders = places[known:], [0, *places[1:][advances == 0], len(values)]
    for start, stop in itertools.pairwise(borders):
        if len(own := new[slice(*np.searchsorted(new, [start, stop]))]):
            yield _Piece(values[start:stop], times[start:stop], own - start)


def _measure(
    model: Fitted, piece: _Piece, outputs: list[str], hindsight: bool, **options: Any
) -> list[np.ndarray]:
    """The outputs of those new rows, always the last, that have enough rows before them."""
    lead = model.context - 1
    first = piece.new[0] if hindsight or model.starts_at_once else max(piece.new[0], lead)
    if first >= len(piece.values):
        return []
    age = np.arange(first - lead, len(piece.values) + (model.lookahead if hindsight else 0))
    # The ends are padded with copies, which a negative age marks.
    rows = np.clip(age, 0, len(piece.values) - 1)
    times = piece.times[rows] if model.needs_time and piece.times is not None else None
    clock = clock_of(np.where(age == rows, age, -1), times, model.timing)
    values, mode = centered(piece.values, model.mean)[rows], Mode(times is not None, hindsight)
    results = model.engine.run(values, outputs, clock, mode, **options)
    wanted = piece.new[piece.new >= first] - first
    return [result if len(wanted) == len(result) else result[wanted] for result in results]


def times_for(model: Fitted, run: Run) -> np.ndarray | None:
    return None if model.timing is None else times_of(run.index, model.timing.zone)


def first_past(model: Fitted, run: Run) -> Past:
    """What precedes a run that has no history: the end of training, if it follows on."""
    if model.training_end is not None and model.timing is not None and run.index is not None:
        first, ended = times_of(run.index[:1]), model.training_end.times
        if first is not None and ended is not None:
            interval = first[0, 0] - ended[-1, 0]
            if 0 < interval <= model.timing.tolerance:
                return model.training_end
    return Past.empty(model.sensors)


def score_run(
    model: Fitted,
    run: Run,
    past: Past,
    *,
    explain: bool,
    hindsight: bool = False,
    measure: bool = True,
    **options: Any,
) -> Scored:
    """Score the rows that follow `past`.

    Values for each sensor are kept only to `explain`. Without `measure`, the rows are only
    remembered, as history. `options` are those of `Engine.run`.
    """
    signals = Signals.blank(len(run), run.sensors if explain else 0, explain and model.expects)
    outputs = ["contributions", "present", *(["expected"] if signals.expected is not None else [])]
    times, stop, filled = times_for(model, run), 0, 0
    if measure and model.needs_time and times is None:
        model.on_missing_time()
    for block in [run.rows()] if hindsight else run.blocks():
        rows, before = slice(stop, stop + len(block)), past.values[-1:]
        if (missing := np.isnan(block)).any():
            filled += fill_forward(block, before[0] if len(before) else model.mean)
        rested = past.rested
        if explain or not measure:
            previous = before[0] if len(before) else block[0]
            rested, overdue, longest = model.norms.rests.follow(rested, previous, block)
            rested, stale = model.norms.rests.stale(rested, missing)
            signals.rested[rows] = longest
        if explain:
            signals.idle[rows], signals.missing[rows] = overdue, stale
            signals.outside[rows] = model.norms.outside(block)
        for piece in _pieces(model, past, block, None if times is None else times[rows]):
            stop += len(piece.new)
            signals.warming[stop - len(piece.new) : stop] = piece.new < model.context - 1
            if measure and (results := _measure(model, piece, outputs, hindsight, **options)):
                _store(signals, slice(stop - len(results[0]), stop), results, model.mean)
        recent = slice(-model.context, None)
        recent_times = None if piece.times is None else piece.times[recent].copy()
        past = Past(piece.values[recent].copy(), recent_times, rested)
    if hindsight:
        signals.fill_unscored()
    return Scored(signals, past, filled)


def _store(signals: Signals, rows: slice, results: list[np.ndarray], mean: np.ndarray) -> None:
    signals.scores[rows], signals.present[rows] = results[0].sum(axis=1), results[1]
    if signals.contributions.shape[1]:
        signals.contributions[rows] = results[0]
    if signals.expected is not None:
        signals.expected[rows] = results[2] + mean
