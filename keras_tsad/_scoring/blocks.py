"""Scoring a run block by block. Batch scoring and streams both go through here."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_tsad._alarms.signals import Signals
from keras_tsad._scoring.fitted import Fitted, Past
from keras_tsad._scoring.pieces import Piece, cut_into_pieces, resampled, rows_for
from keras_tsad._scoring.sensors import (
    Block,
    carry_meters,
    check_levels,
    discount_rounding,
    measure_deviations,
    sensor_levels,
    sharpness_of,
    watch_sensors,
)
from keras_tsad._series.clock import ELAPSED, INTERVAL, clock_of
from keras_tsad._series.missing import fill_forward
from keras_tsad._series.runs import Run
from keras_tsad._series.stamps import Times, elapsed, times_of
from keras_tsad._series.traits import within
from keras_tsad.layers._common import before_soft_clip
from keras_tsad.layers._mode import Mode

# Keeps the gain near 1 on rows with next to no evidence.
_QUIET = 0.02

# A view's usual level is this quantile of its evidence: high, but below that of rare faults.
_USUAL_QUANTILE = 0.97
# This is added to it, so that a view which never stirs does not get all the weight.
_LEAST_LEVEL = 0.5


class Reweighting:
    """Collects the views' evidence over a series, and then weights the views anew.

    A view that is high on much of the series, as after a drift, says little about any row of it.
    So each weight is divided by the square of its view's usual level, and the root mean square of
    the evidence takes the place of its mean.

    Args:
        training_rows: As in `Fitted`. Rows that the fit left out are then not usual ones.

    Attributes:
        least_gains: For each row, the share of its score that it keeps in any case.
    """

    def __init__(
        self, weights: np.ndarray, rows: int, training_rows: np.ndarray | None = None
    ) -> None:
        self._weights = weights
        self._usual = (
            slice(None) if training_rows is None else np.diff(training_rows, prepend=-1) > 0
        )
        self.evidence = np.zeros((rows, len(weights)), np.float32)
        self.least_gains = np.ones(rows, np.float32)

    def gains(self) -> np.ndarray:
        usual = np.quantile(self.evidence[self._usual], _USUAL_QUANTILE, axis=0)
        weights = self._weights / (usual + _LEAST_LEVEL) ** 2
        anew = np.sqrt(np.square(self.evidence, dtype=float) @ weights / weights.sum())
        gains = (anew + _QUIET) / (self.evidence @ self._weights + _QUIET)
        return np.maximum(gains, self.least_gains).astype(np.float32)

    def apply(self, signals: Signals) -> None:
        gains = self.gains()[:, None]
        signals.scores[:] *= gains[:, 0]
        signals.contributions[:] *= gains
        lowered = signals.sensor_scores * np.minimum(gains, 1)
        signals.sensor_scores[:] = np.maximum(lowered, signals.contributions)


@dataclass(frozen=True)
class Scored:
    """The signals of a run, what the next one needs of it, and how many values were filled."""

    signals: Signals
    past: Past
    filled: int


def times_for(model: Fitted, run: Run) -> Times | None:
    """Its stamps, on the model's wall clock if that has one."""
    timing = model.timing
    return times_of(run.index, timing.zone, timing.step) if timing else times_of(run.index)


def first_past(model: Fitted, times: Times | None) -> Past:
    """What precedes rows that have no history: the end of training, if they follow on."""
    end, timing = model.training_end, model.timing
    if end is None or end.times is None or timing is None or times is None:
        return Past.empty(model.sensors)
    if 0 < elapsed(end.times, times, timing.step) <= timing.tolerance:
        return end
    return Past.empty(model.sensors)


def seconds_after(past: Past, times: Times, step: float) -> np.ndarray:
    """The seconds of the past's rows and then of these, on one steady clock."""
    if past.times is None or (interval := elapsed(past.times, times, step)) < 0:
        earlier = times.seconds[0] + step * np.arange(-len(past.values), 0)[:, None]
    else:
        shift = np.round(times.steady[0] - interval - past.times.steady[-1])
        earlier = past.times.seconds + np.array([shift, 0])
    return np.concatenate([earlier, times.seconds])


def _measure(
    model: Fitted,
    piece: Piece,
    signals: Signals,
    rows: np.ndarray,
    values: np.ndarray,
    reweighting: Reweighting | None,
    hindsight: bool,
    **options: Any,
) -> None:
    """Give these `rows` of `signals` the scores of a piece's new rows, unless they have lower.

    `values` are those of all the rows of `signals`, which the piece may hold resampled.
    """
    lead = model.context - 1
    wanted = piece.new >= (0 if hindsight or model.starts_at_once else lead)
    if not wanted.any():
        return
    new, rows = piece.new[wanted], rows[wanted]
    age = np.arange(new[0] - lead, new[-1] + 1 + (model.lookahead if hindsight else 0))
    # The ends are padded with copies, which a negative age marks.
    seen = np.clip(age, 0, len(piece.values) - 1)
    times = piece.times[seen] if model.needs_time and piece.times is not None else None
    clock = clock_of(np.where(age == seen, age, -1), times, model.timing)
    if piece.ratio != 1 and piece.times is not None and model.timing is not None:
        clock[1:, INTERVAL] = np.diff(piece.times[seen, 0]) / model.timing.step
    rest = np.zeros((len(seen), 1))
    if times is not None and model.timing is not None and clock[-1, ELAPSED] > model.precise_spans:
        # The rest of a trend is taken out here, in float64.
        elapsed = (times[:, 1:] - model.timing.start) / model.timing.span - 1
        rest = np.maximum(elapsed - model.precise_spans, 0) * model.trends * model.gains
        clock[:, ELAPSED] = np.minimum(clock[:, ELAPSED], model.precise_spans)
    forecasts = model.forecasts if signals.expected is not None else ()
    explained = signals.contributions.shape[1]
    mode = Mode(times is not None, hindsight, by_sensor=explained > 1, muted=model.muted)
    if model.training_rows is not None:
        numbers = np.interp(seen, new, model.training_rows[rows]).astype(np.float32)
        clock, mode = np.column_stack([clock, numbers]), replace(mode, self_join=True)
    outputs = ["contributions", "present", *forecasts]
    if checks := model.has_distribution and explained:
        outputs += ["beyond_limits", "residuals"]
    if mode.by_sensor:
        outputs.append("sensor_scores")
    if reweighting is not None:
        outputs += ["evidence", "least_gain"]
    measured = model.engine.run(
        model.centered(piece.values[seen] - rest), outputs, clock, mode, **options
    )
    results = {name: x[new - new[0]] for name, x in zip(outputs, measured, strict=True)}
    scores = results["contributions"].sum(axis=1)
    if not (lower := (signals.scores[rows] == 0) | (scores < signals.scores[rows])).all():
        new, rows, scores = new[lower], rows[lower], scores[lower]
        results = {name: x[lower] for name, x in results.items()}
    signals.scores[rows], signals.present[rows] = scores, results["present"]
    if reweighting is not None:
        reweighting.evidence[rows] = results["evidence"][:, 1]
        reweighting.least_gains[rows] = results["least_gain"]
    if explained:
        signals.contributions[rows] = results["contributions"]
        signals.sensor_scores[rows] = results.get("sensor_scores", scores[:, None])
    if checks:
        signals.beyond_limits[rows] = results["beyond_limits"] >= 1
        signals.sharpness[rows] = sharpness_of(before_soft_clip(results["residuals"]))
    for name in forecasts:
        result = results[name] * model.gains
        origins, meters = model.mean + rest[new - age[0]], list(model.meters)
        meters = meters if model.expects else []
        origins[:, meters] = piece.values[np.maximum(new - 1, 0)][:, meters]
        if model.bounds:
            result[:, meters] = np.maximum(result[:, meters], 0)
        getattr(signals, name)[rows] = result + origins + (values[rows] - piece.values[new])


def _ways_to_score(model: Fitted, piece: Piece) -> Iterator[tuple[np.ndarray, Piece]]:
    """Pieces, with the numbers of their rows among this one's new rows.

    At another step there are two ways. Taking each row as a step keeps the noise but distorts
    shapes, and resampling does the opposite. A fault shows in both, so the lower score counts.
    """
    yield np.arange(len(piece.new)), piece
    if piece.ratio != 1 and model.timing is not None:
        reach = max(model.context, model.lookahead)
        for own, part in resampled(piece, model.timing, reach, list(model.meters)):
            # Finer rows are passed over, but one that is far out of range must count.
            far = model.outside(piece.values[piece.new[own]]).any(axis=1) & (piece.ratio < 1)
            if not far.all():
                yield own[~far], replace(part, new=part.new[~far])


def _at_each_level(
    model: Fitted, rows: np.ndarray, piece: Piece
) -> Iterator[tuple[Fitted, Piece, np.ndarray]]:
    """Before a new level was accepted, the old one is normal too: the lower score counts."""
    yield model, piece, rows
    for until, earlier in model.earlier_levels:
        if piece.times is not None and (before := piece.times[piece.new, 1] <= until).any():
            yield earlier, replace(piece, new=piece.new[before]), rows[before]


def _ending_with(model: Fitted, past: Past, block: Block, last: Piece) -> Past:
    kept, times = slice(-rows_for(model.context, last.ratio), None), None
    if last.times is not None and block.times is not None:
        times = Times(last.times, block.times.zoned)[kept]
    values, readings = last.values[kept].copy(), block.values[-1].copy()
    return replace(past, values=values, times=times, readings=readings)


def _score_block(
    model: Fitted, past: Past, block: Block, explain: bool, measure: bool, **options: Any
) -> tuple[Past, Signals]:
    rows, sensors = block.values.shape
    resolution, known = model.resolution, len(past.values)
    stretches, units = resolution.coarser_units(past.stretches, past.readings, block.values)
    units[:, model.muted] = 0
    rounded = bool(np.any(units > resolution.change) or past.leaps.any())
    by_sensor = explain or rounded
    forecasts = model.forecasts if by_sensor else ()
    signals = Signals.blank(rows, sensors if by_sensor else 0, forecasts)
    timing, seconds, steps = model.timing, None, np.ones(rows)
    if timing is not None and block.times is not None:
        seconds = seconds_after(past, block.times, timing.step)
        intervals = np.diff(seconds[:, 0], prepend=seconds[0, 0])[known:]
        tracker, signals.step_ratios[:] = past.step.follow(timing, intervals)
        past, steps = replace(past, step=tracker), timing.steps_in(intervals, signals.step_ratios)
    if explain or not measure:
        past = watch_sensors(model, past, block, signals, units)
    past, offsets = carry_meters(model, past, block, steps)
    unrounded = resolution.unrounded(block.values, units) if units.any() else block.values
    values = np.concatenate([past.values, unrounded + offsets])
    pieces, first = [Piece(values, None, np.arange(known, len(values)))], 0
    if timing is not None and seconds is not None:
        pieces = list(cut_into_pieces(timing, values, seconds, signals.step_ratios, model.context))
    reweighting = None
    if options["hindsight"] and model.view_weights:
        weights = model.view_weights[-1 if seconds is None else 0]
        reweighting = Reweighting(weights, rows, model.training_rows)
    for piece in pieces:
        signals.warming[first : first + len(piece.new)] = piece.new < model.context - 1
        if measure:
            for own, way in _ways_to_score(model, piece):
                for version, part, places in _at_each_level(model, first + own, way):
                    _measure(version, part, signals, places, values[known:], reweighting, **options)
        first += len(piece.new)
    if explain or not measure:
        levels, nominal = sensor_levels(model, past, block.values + offsets, steps, signals)
        past = check_levels(model, past, block, signals, levels, nominal, units, not measure)
    for name in forecasts:
        own = getattr(signals, name)
        own[:] = within(own - offsets, model.bounds, block.preceding)
    if explain:
        measure_deviations(model, block, signals)
    if reweighting is not None:
        reweighting.apply(signals)
    if options["hindsight"]:
        signals.fill_unscored()
    if rounded:
        past = discount_rounding(model, past, block, signals, units)
    past = replace(_ending_with(model, past, block, piece), stretches=stretches)
    return past, signals if explain else signals.without_sensors()


def scored_blocks(
    model: Fitted,
    run: Run,
    past: Past,
    times: Times | None,
    *,
    explain: bool,
    hindsight: bool = False,
    measure: bool = True,
    **options: Any,
) -> Iterator[Scored]:
    """Score the rows that follow `past`, at these `times`. `filled` counts all so far.

    Values for each sensor are kept only to `explain`. Without `measure`, the rows are only
    remembered, as history. `options` are those of `Engine.run`.
    """
    stop = filled = 0
    if measure and model.needs_time and times is None:
        model.on_missing_time()
    for values in [run.rows()] if hindsight else run.blocks():
        if (missing := np.isnan(values)).any():
            filled += fill_forward(values, model.mean if past.readings is None else past.readings)
            filled -= int(missing[:, model.muted].sum())
        previous = values[0] if past.readings is None else past.readings
        block = Block(values, missing, previous, times and times[stop : stop + len(values)])
        past, signals = _score_block(
            model, past, block, explain, measure, hindsight=hindsight, **options
        )
        yield Scored(signals, past, filled)
        stop += len(values)


def score_run(model: Fitted, run: Run, past: Past, times: Times | None, **how: Any) -> Scored:
    """The whole of `scored_blocks`."""
    parts = list(scored_blocks(model, run, past, times, **how))
    return replace(parts[-1], signals=Signals.joined([part.signals for part in parts]))
