"""What normal rows reveal about their sensors: spikes, wandering and period."""

from __future__ import annotations

import numpy as np

_FEWEST_BURSTS = 10
_BURST_SPREAD = 3
_WANDER_BLOCKS = 10
_FEWEST_TURNS = 0.05
_PERIOD_ROWS = 50_000


def _is_bursty(overshoots: np.ndarray) -> bool:
    """Bursts, such as those of a disk or a network, are many, go one way and come in all sizes."""
    if len(overshoots) < _FEWEST_BURSTS or abs(np.sign(overshoots).mean()) < 0.9:
        return False
    small, large = np.quantile(np.abs(overshoots), [0.1, 0.9])
    return bool(large > _BURST_SPREAD * small)


def without_spikes(values: np.ndarray) -> np.ndarray:
    """Replace brief, large excursions by the local median, unless they are a sensor's habit.

    A spike lasts one or two rows, and overshoots the sensor's usual range by that range again.
    """
    from scipy.ndimage import median_filter

    local = np.column_stack([median_filter(column, 5, mode="mirror") for column in values.T])
    low, high = np.quantile(values, [0.02, 0.98], axis=0)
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
    return irfft(np.abs(rfft(residual, size, axis=0)) ** 2, size, axis=0)[:lags] / rows


def _cyclic(correlation: np.ndarray) -> np.ndarray:
    """Which sensors' autocorrelation comes back up after it has fallen."""
    rebound = (correlation - np.minimum.accumulate(correlation)).clip(max=correlation)
    return rebound.max(axis=0) > 0.4


def wandering(values: np.ndarray) -> np.ndarray:
    """Which sensors move so slowly that the run cannot have shown all their normal levels.

    The run is cut into ten blocks. Either the blocks' means form a smooth path (a low von Neumann
    ratio), as under drift; or they hold most of the variance, and no cycle explains that.
    """
    if len(values) < 10 * _WANDER_BLOCKS:
        return np.zeros(values.shape[1], bool)
    means = np.array([block.mean(axis=0) for block in np.array_split(values, _WANDER_BLOCKS)])
    spread, variance = means.var(axis=0), values.var(axis=0)
    smooth = np.mean(np.diff(means, axis=0) ** 2, axis=0) < 0.6 * spread
    slow = spread > 0.5 * variance
    if slow.any():
        slow[slow] = ~_cyclic(_autocorrelation(values[:, slow], len(values) // 2))
    # A switch or a set point that changed a few times has stepped, not wandered.
    restless = np.mean(np.diff(values, axis=0) != 0, axis=0) > 0.5
    return restless & (slow | (smooth & (spread > 0.3 * variance)))


def periods(values: np.ndarray) -> list[int]:
    """The lag of the strongest clear peak in the sensors' autocorrelation, if there is one.

    Any other that it is nested with follows: the day within a week, or the week over a day.
    """
    from scipy.signal import find_peaks

    values = values[:_PERIOD_ROWS]
    rows = len(values)
    values = values[:, np.ptp(values, axis=0) > 0]
    if rows < 12 or not values.size:
        return []
    correlation = _autocorrelation(values, rows // 3)
    # Sensors without a cycle would only dilute those that have one.
    cyclic = _cyclic(correlation)
    if not cyclic.any():
        return []
    mean = correlation[:, cyclic].mean(axis=1)
    peaks, _ = find_peaks(mean, height=0.25, prominence=0.15)
    if not len(peaks):
        return []
    # Multiples of the period are nearly as strong as the period itself.
    main = int(peaks[np.argmax(mean[peaks] >= 0.92 * mean[peaks].max())])
    # Long lags have fewer pairs, which would hide that a week repeats better than a day.
    heights = mean[peaks] * rows / (rows - peaks)
    longer = peaks[(peaks > 2.5 * main) & (heights > 1.1 * heights[peaks == main])]
    shorter = peaks[(peaks < main / 2.5) & (heights > heights[peaks == main] / 2)]
    return [main, *longer[:1].tolist(), *shorter[:1].tolist()]


def is_interpolated(column: np.ndarray) -> bool:
    """Whether it moves in long straight stretches, as a historian's lines between readings do."""
    steps = np.diff(column)
    signs = np.sign(steps[steps != 0])
    return bool(len(signs) and np.mean(np.append(np.diff(signs) != 0, False)) < _FEWEST_TURNS)
