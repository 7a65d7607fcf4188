"""What normal rows reveal about their sensors: spikes, trends, periods and natural bounds."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from keras_tsad._series.incidents import quantiles

# It bounds the time that the search for a period takes.
_PERIOD_ROWS = 50_000

# With more sensors, the windows of all of them together hardly ever repeat.
_FEW_SENSORS = 4
# A spike is replaced by the median of this many rows, so it may last two.
_MEDIAN_ROWS = 5
# The usual range, for telling spikes, leaves out this share of the rows at each end.
_SPIKE_TAIL = 0.02
# Spikes are a sensor's habit if there are at least this many,
_FEWEST_BURSTS = 10
# the mean of their signs is at least this,
_BURST_ONE_SIDEDNESS = 0.9
# and the large ones are this many times the small ones.
_BURST_SPREAD = 3
# An autocorrelation that climbs back by this much after its fall shows a cycle.
_LEAST_REBOUND = 0.4
# Stationarity is judged on the means of this many blocks, each of at least this many rows.
_BLOCKS = 10
# Their path is smooth below this von Neumann ratio. Independent blocks have about 2.
_SMOOTH_RATIO = 0.6
# A smooth path matters if it holds this share of the variance.
_SMOOTH_SHARE = 0.3
# Any path matters if it holds this share, and no cycle explains it.
_SLOW_SHARE = 0.5
# A peak of the autocorrelation is clear from this height,
_LEAST_PEAK = 0.25
# if it also rises this far above its surroundings.
_LEAST_PROMINENCE = 0.15
# Multiples of the period are nearly as strong, so the first peak of this share counts.
_MAIN_PEAK_SHARE = 0.92
# A sensor that turns in fewer than this share of its moves was interpolated.
_FEWEST_TURNS = 0.05

# A trend is fitted to the medians of about this many blocks, which noise hardly moves.
_TREND_BLOCKS = 10
# With fewer rows in a block, its median is mostly noise.
_FEWEST_BLOCK_ROWS = 3
# Blocks hold whole periods if the rows span this many.
_FEWEST_PERIODS = 5
# The blocks must lie this close to a line: a trend is extrapolated without end.
_LEAST_CORRELATION = 0.95

# For each sensor, its lower and its upper bound, if it has one.
Bounds: TypeAlias = tuple[tuple[float | None, float | None], ...]
_FULL_SCALES = (1.0, 100.0)

# A sensor is a share or a percentage if it comes this close to full scale, and never passes it.
_NEAR_FULL = 0.9


def has_few(sensors: int) -> bool:
    return sensors <= _FEW_SENSORS


def _is_bursty(overshoots: np.ndarray) -> bool:
    """Bursts, such as those of a disk or a network, are many, go one way and come in all sizes."""
    if len(overshoots) < _FEWEST_BURSTS or abs(np.sign(overshoots).mean()) < _BURST_ONE_SIDEDNESS:
        return False
    small, large = np.quantile(np.abs(overshoots), [0.1, 0.9])
    return bool(large > _BURST_SPREAD * small)


def without_spikes(values: np.ndarray) -> np.ndarray:
    """Replace brief, large excursions by the local median, unless they are a sensor's habit.

    A spike lasts one or two rows, and overshoots the sensor's usual range by that range again.
    """
    from scipy.ndimage import median_filter

    local = np.column_stack(
        [median_filter(column, _MEDIAN_ROWS, mode="mirror") for column in values.T]
    )
    low, high = quantiles(values, _SPIKE_TAIL, 1 - _SPIKE_TAIL)
    low, high = np.minimum(low, local.min(axis=0)), np.maximum(high, local.max(axis=0))
    overshoots, varies = values - np.clip(values, low, high), high > low
    spikes = (np.abs(overshoots) > high - low) & varies
    # Where most sensors leave their range at once, the whole row is a glitch.
    outside = np.count_nonzero(overshoots[:, varies], axis=1)
    glitches = spikes.any(axis=1) & (outside > max(varies.sum() / 2, 2))
    for sensor in np.flatnonzero(spikes.any(axis=0)):
        if _is_bursty(overshoots[spikes[:, sensor] & ~glitches, sensor]):
            spikes[:, sensor] = False
    spikes[glitches] = True
    dirty = spikes.any(axis=1)
    if not dirty.any() or dirty.all():
        return values
    # Mostly flat sensors have no usual range, so only a spike elsewhere in the row convicts them.
    clean = values[~dirty]
    spikes |= ~varies & ((values < clean.min(axis=0)) | (values > clean.max(axis=0)))
    return np.where(spikes, local, values)


def _autocorrelation(values: np.ndarray, lags: int) -> np.ndarray:
    """(lags, sensors), of what is left when each sensor's straight-line trend is removed."""
    from scipy.fft import irfft, next_fast_len, rfft

    rows, time = len(values), np.linspace(-1, 1, len(values))
    residual = values - values.mean(axis=0)
    residual = residual - np.outer(time, time @ residual / (time @ time))
    residual = residual / (residual.std(axis=0) + 1e-30)
    size = next_fast_len(rows + lags, real=True)
    spectrum = rfft(residual.T, size)
    return irfft(spectrum.real**2 + spectrum.imag**2, size)[:, :lags].T / rows


def _cyclic(correlation: np.ndarray) -> np.ndarray:
    """Which sensors' autocorrelation comes back up after it has fallen."""
    rebound = (correlation - np.minimum.accumulate(correlation)).clip(max=correlation)
    return rebound.max(axis=0) > _LEAST_REBOUND


def nonstationary(values: np.ndarray) -> np.ndarray:
    """Which sensors move so slowly that the run cannot have shown all their normal levels.

    The run is cut into blocks. Either the blocks' means form a smooth path (a low von Neumann
    ratio), as under drift; or they hold most of the variance, and no cycle explains that.
    """
    if len(values) < _BLOCKS**2:
        return np.zeros(values.shape[1], bool)
    means = np.array([block.mean(axis=0) for block in np.array_split(values, _BLOCKS)])
    spread, variance = means.var(axis=0), values.var(axis=0)
    smooth = np.mean(np.diff(means, axis=0) ** 2, axis=0) < _SMOOTH_RATIO * spread
    slow = spread > _SLOW_SHARE * variance
    if slow.any():
        slow[slow] = ~_cyclic(_autocorrelation(values[:, slow], len(values) // 2))
    # A switch or a set point that changed a few times has stepped, not drifted.
    moving = np.mean(np.diff(values, axis=0) != 0, axis=0) > 0.5
    return moving & (slow | (smooth & (spread > _SMOOTH_SHARE * variance)))


def period_of(values: np.ndarray) -> int | None:
    """The lag of the strongest clear peak in the sensors' autocorrelation, if there is one."""
    from scipy.signal import find_peaks

    values = values[:_PERIOD_ROWS]
    rows = len(values)
    values = values[:, np.ptp(values, axis=0) > 0]
    if rows < 12 or not values.size:
        return None
    correlation = _autocorrelation(values, rows // 3)
    # Sensors without a cycle would only dilute those that have one.
    cyclic = _cyclic(correlation)
    if not cyclic.any():
        return None
    mean = correlation[:, cyclic].mean(axis=1)
    peaks, _ = find_peaks(mean, height=_LEAST_PEAK, prominence=_LEAST_PROMINENCE)
    if not len(peaks):
        return None
    return int(peaks[np.argmax(mean[peaks] >= _MAIN_PEAK_SHARE * mean[peaks].max())])


def is_interpolated(column: np.ndarray) -> bool:
    """Whether it moves in long straight stretches, as a historian's lines between readings do."""
    steps = np.diff(column)
    signs = np.sign(steps[steps != 0])
    return bool(len(signs) and np.mean(np.append(np.diff(signs) != 0, False)) < _FEWEST_TURNS)


def blocks_of(column: np.ndarray, period: int | None) -> list[np.ndarray]:
    length = max(len(column) // _TREND_BLOCKS, 1)
    if period and _FEWEST_PERIODS * period <= len(column):
        length = period * max(round(length / period), 1)
    return [column[start : start + length] for start in range(0, len(column) - length + 1, length)]


def slope_of(column: np.ndarray, time: np.ndarray, period: int | None) -> float:
    """The change in one unit of `time`, if the level moves steadily one way; else 0."""
    from scipy.stats import theilslopes

    levels, times = (np.array([np.median(b) for b in blocks_of(x, period)]) for x in (column, time))
    too_short = len(column) < _FEWEST_BLOCK_ROWS * _TREND_BLOCKS
    if too_short or not (np.ptp(levels) and np.all(np.diff(times) > 0)):
        return 0.0
    slope = theilslopes(levels, times).slope
    # Without the worst block, which may hold an incident.
    misses = levels - slope * times
    kept = np.argsort(np.abs(misses - np.median(misses)))[:-1]
    if not np.ptp(levels[kept]):
        return 0.0
    steady = abs(np.corrcoef(levels[kept], times[kept])[0, 1]) > _LEAST_CORRELATION
    return float(slope) if steady else 0.0


def natural_bounds(values: np.ndarray) -> Bounds:
    """Of `(rows, sensors)` training rows."""

    def bounds(low: float, high: float) -> tuple[float | None, float | None]:
        if low < 0:
            return None, 0.0 if high <= 0 else None
        return 0.0, next((x for x in _FULL_SCALES if _NEAR_FULL * x < high <= x), None)

    return tuple(map(bounds, values.min(axis=0), values.max(axis=0)))


def within(values: np.ndarray, bounds: Bounds, previous: np.ndarray) -> np.ndarray:
    """Clip each row, unless the `previous` reading has shown that a bound is none."""
    if not bounds:
        return values
    low, high = np.array(bounds, float).T
    return np.clip(
        values, np.where(previous >= low, low, -np.inf), np.where(previous <= high, high, np.inf)
    )
