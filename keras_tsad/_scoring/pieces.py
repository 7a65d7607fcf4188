"""Cutting rows into unbroken pieces, and laying those on the time grid of training."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from keras_tsad._series.sampling import LONGEST_BRIDGE, Timing, bridged

# Beyond this factor from the training step, resampling would take too much time and memory.
_MOST_RESAMPLING = 64
_RESAMPLED_ROWS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Piece:
    """Unbroken rows at one step.

    Attributes:
        times: Their `Times.seconds`, if they have stamps.
        new: The places of the rows that are to be scored.
        ratio: The step of those, over that of the training rows.
    """

    values: np.ndarray
    times: np.ndarray | None
    new: np.ndarray
    ratio: float = 1.0


def rows_for(steps: int, ratio: float) -> int:
    """Enough rows at this ratio to score that many training steps from, with some to spare."""
    if ratio == 1 or ratio < 1 / _MOST_RESAMPLING:
        return steps
    return math.ceil(2 * steps / min(ratio, 2)) + 2


def cut_into_pieces(
    timing: Timing, values: np.ndarray, times: np.ndarray, ratios: np.ndarray, context: int
) -> Iterator[Piece]:
    """With short gaps bridged, and cut at long gaps and at changes of step.

    `ratios` has the step of each new row. Those are the last; the others are known to be unbroken.
    """
    known, intervals = len(values) - len(ratios), np.diff(times[:, 0])
    advances = timing.advances(intervals)
    in_force = np.append(np.ones(known), ratios)[1:]
    longest = np.maximum(timing.tolerance, LONGEST_BRIDGE * timing.step * in_force)
    advances = np.where(in_force == 1, advances, intervals <= longest)
    advances[: max(known - 1, 0)] = 1
    places, (values, times) = bridged(advances, values, times)
    new, starts = places[known:], np.append(0, places[1:][advances == 0])
    own_start = starts[np.searchsorted(starts, new, "right") - 1]
    changes = np.flatnonzero((np.diff(own_start) != 0) | (np.diff(ratios) != 0)) + 1
    kept_from = 0
    for first, last in itertools.pairwise([0, *changes, len(new)]):
        rows = slice(max(own_start[first], kept_from), new[last - 1] + 1)
        ratio = float(ratios[first])
        yield Piece(values[rows], times[rows], new[first:last] - rows.start, ratio)
        # The next piece sees no more of this one than a stream would have kept.
        kept_from = max(rows.start, rows.stop - rows_for(context, ratio))


def _interpolated(
    at: np.ndarray, time: np.ndarray, table: np.ndarray, meters: Sequence[int] = ()
) -> np.ndarray:
    """By straight lines. A meter's bend through the row before, so that its rate is no stair."""
    after = np.clip(np.searchsorted(time, at), 1, len(time) - 1)
    before, earlier = after - 1, np.maximum(after - 2, 0)

    def slopes(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        seconds = time[last] - time[first]
        return (table[last] - table[first]) / np.where(seconds > 0, seconds, np.inf)[:, None]

    slope, since = slopes(before, after), (at - time[before])[:, None]
    found = table[before] + slope * since
    if meters:
        previous = slopes(earlier, before)
        bend = (slope - previous) / np.maximum(time[after] - time[earlier], 1e-9)[:, None]
        # A fall is a reset.
        bend *= (slope >= 0) & (previous >= 0) & (earlier < before)[:, None]
        found[:, meters] += (bend * since * (at - time[after])[:, None])[:, meters]
    return found


def resampled(
    piece: Piece, timing: Timing, reach: int, meters: Sequence[int]
) -> Iterator[tuple[np.ndarray, Piece]]:
    """A piece at another step, in parts on the grid of training, each with its rows' numbers.

    Each new row stands for the last point of the grid that is not later than it. A score sees
    `reach` steps either way.
    """
    times, step = piece.times, timing.step
    if times is None or len(times) < 2 or abs(math.log(piece.ratio)) > math.log(_MOST_RESAMPLING):
        return
    # A row this share of a step early is on the grid: stamps in float64 are not exact.
    slack = 0.01
    origin = times[-1, 0] - (times[-1, 1] - timing.phase + slack * step) % step + slack * step
    points = np.floor((times[:, 0] - origin) / step + slack).astype(np.int64)
    first = math.ceil((times[0, 0] - origin) / step - slack)
    if not len(wanted := np.flatnonzero(points[piece.new] >= first)):
        return
    parts = (points[piece.new[wanted]] - first) // _RESAMPLED_ROWS_AT_ONCE
    for own in np.split(wanted, np.flatnonzero(np.diff(parts)) + 1):
        new = points[piece.new[own]]
        grid = np.arange(max(new[0] - reach, first), min(new[-1] + reach, points[-1]) + 1)
        values = _interpolated(origin + step * grid, times[:, 0], piece.values, meters)
        seconds = np.tile((origin + step * grid)[:, None], 2)
        latest = np.searchsorted(points, grid).clip(max=len(times) - 1)
        seconds[:, 1] += (times[:, 1] - times[:, 0])[latest]
        yield own, Piece(values, seconds, new - grid[0])
