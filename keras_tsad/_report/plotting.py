"""Drawing a report, quickly and without losing one-row spikes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import colors, dates, patches
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from keras_tsad import _arguments
from keras_tsad._files import PathLike, atomic_path
from keras_tsad._report.findings import Findings
from keras_tsad._series.stamps import stamps_of
from keras_tsad.metrics._pointwise import labels_for, stretches

# Fewer than the pixels across, so that no bin is dropped when the image is drawn.
_BINS = 700
_SIGNALS = 6
# The axis of the scores starts between these shares of the threshold.
_LOWEST_SHOWN = np.array([1e-3, 0.5])
_HEAT_ROWS = 24
_ALARM = "#d55e00"
_TRUTH = "#009e73"
_LINE = "#28527a"
_EXPECTED = "#9a9a9a"
_BAND = "#d5e3f0"


class _Timeline:
    """Rows grouped into bins, each drawn by its extremes."""

    def __init__(self, index: pd.Index) -> None:
        index = index if (stamps := stamps_of(index)) is None else stamps
        self.is_time = isinstance(index, pd.DatetimeIndex)
        self.zone = getattr(index, "tz", None)
        self.starts = np.unique(np.linspace(0, len(index), _BINS, endpoint=False).astype(int))
        picked = index[np.append(self.starts, len(index) - 1)]
        if isinstance(picked, pd.DatetimeIndex):
            edges = dates.date2num((picked.tz_convert(None) if self.zone else picked).to_numpy())
            edges = np.maximum.accumulate(edges)  # Without a zone, an autumn hour comes twice.
        elif index.dtype.kind in "iuf" and index.is_monotonic_increasing:
            edges = picked.to_numpy(float, copy=True)
        else:
            edges = np.append(self.starts, len(index) - 1).astype(float)
        edges[-1] += (edges[-1] - edges[0]) / max(len(index) - 1, 1) or 1
        self.edges, self._middles = edges, (edges[:-1] + edges[1:]) / 2

    def highest(self, values: np.ndarray) -> np.ndarray:
        return np.fmax.reduceat(values, self.starts, axis=0)

    def draw(self, axes: Axes, values: np.ndarray, color: str = _LINE) -> None:
        extremes = np.column_stack([np.fmin.reduceat(values, self.starts), self.highest(values)])
        axes.plot(np.repeat(self._middles, 2), extremes.ravel(), color=color, linewidth=0.8)

    def fill(self, axes: Axes, lower: np.ndarray, upper: np.ndarray) -> None:
        lowest, highest = np.fmin.reduceat(lower, self.starts), self.highest(upper)
        # An unseen category makes it so wide that the signal would be a flat line.
        limits = axes.get_ylim()
        axes.fill_between(self._middles, lowest, highest, color=_BAND, linewidth=0, zorder=0)
        room = np.ptp(limits) / 2
        axes.set_ylim(*np.clip(axes.get_ylim(), limits[0] - room, limits[1] + room))

    def shade(self, axes: Axes, mask: np.ndarray, height: float, **style: Any) -> None:
        starts, stops = (self.edges[ends] for ends in stretches(self.highest(mask)))
        spans = list(zip(starts, stops - starts, strict=True))
        axes.broken_barh(spans, (1 - height, height), transform=axes.get_xaxis_transform(), **style)


def _short(name: Hashable) -> str:
    text = " ".join(str(name).split())
    return text if len(text) <= 28 else f"{text[:13]}…{text[-14:]}"


def _by_blame(report: Findings) -> np.ndarray:
    """Sensors by their share of the events, each event counting once however high it scored."""
    blame = sum(x / x.sum() for x in (event.responsibility for event in report.events))
    return np.argsort(-(blame if report.events else report.contributions.max(axis=0)))


def _draw_score(axes: Axes, report: Findings, timeline: _Timeline) -> None:
    positive = report.scores > 0
    timeline.draw(axes, np.where(positive, report.scores, np.nan))
    bottom = 0.0
    if positive.any() and report.threshold > 0:
        axes.set_yscale("log")
        bottom = np.clip(report.scores[positive].min(), *report.threshold * _LOWEST_SHOWN)
        axes.set_ylim(bottom / 2, 2 * max(report.scores.max(), report.limits.max()))
    # A limit of 0 has no place on that scale, so it runs below the scores.
    timeline.draw(axes, np.maximum(report.limits, bottom * 0.6), _ALARM)
    axes.set_ylabel("score", rotation=0, ha="right", va="center")


def _draw_heat(axes: Axes, report: Findings, timeline: _Timeline, ranked: np.ndarray) -> Any:
    heat = timeline.highest(report.contributions).T / (report.threshold or 1)
    shown, rest = np.sort(ranked[:_HEAT_ROWS]), ranked[_HEAT_ROWS:]
    names, rows = [_short(report.names[sensor]) for sensor in shown], list(heat[shown])
    if len(rest):
        names.append(f"highest of {len(rest)} others")
        rows.append(heat[rest].max(axis=0))
    mesh = axes.pcolormesh(
        timeline.edges,
        np.arange(len(rows) + 1),
        np.maximum(rows, 0.03),
        norm=colors.LogNorm(0.03, 10),
        cmap="Oranges",
        rasterized=True,
    )
    axes.set_yticks(np.arange(len(rows)) + 0.5, names, fontsize=8, parse_math=False)
    axes.invert_yaxis()
    return mesh


def plot_report(
    report: Findings,
    labels: ArrayLike | None,
    sensors: Sequence[Hashable] | None,
    path: PathLike | None,
) -> Figure:
    truth = None if labels is None else labels_for(labels, len(report.scores), "the report")
    names, ranked, timeline = report.names, _by_blame(report), _Timeline(report.labels)
    if sensors is None:
        drawn = sorted(ranked[:_SIGNALS].tolist())
    else:
        wanted = _arguments.as_list(sensors)
        drawn = [names.index(_arguments.choice("sensors", name, names)) for name in wanted]

    heights = [*[0.8] * len(drawn), 1.5, 0.4 + 0.13 * min(len(names), _HEAT_ROWS + 1)]
    figure, grid = plt.subplots(
        len(heights),
        sharex=True,
        figsize=(12, sum(heights) + 1),
        height_ratios=heights,
        layout="constrained",
    )
    lower, upper = report.signals.lower, report.signals.upper
    for axes, sensor in zip(grid, drawn, strict=False):
        if report.signals.expected is not None and sensor not in report.unwatched:
            timeline.draw(axes, report.signals.expected[:, sensor], _EXPECTED)
        timeline.draw(axes, report.run.column(sensor))
        if lower is not None and upper is not None and sensor not in report.unwatched:
            timeline.fill(axes, lower[:, sensor], upper[:, sensor])
        axes.set_ylabel(
            _short(names[sensor]), rotation=0, ha="right", va="center", parse_math=False
        )
    _draw_score(grid[-2], report, timeline)
    for axes in grid[:-1]:
        timeline.shade(axes, report.flags, 1, color=_ALARM, alpha=0.22)
        axes.spines[["top", "right"]].set_visible(False)
    keys = [*grid[-2].lines[-1:], patches.Patch(color=_ALARM, alpha=0.22)]
    if truth is not None:
        for axes in (grid[0], grid[-2]):
            timeline.shade(axes, truth, 0.08, color=_TRUTH)
        keys.append(patches.Patch(color=_TRUTH))
    captions = ["limit", "alarm", "true anomaly"][: len(keys)]
    if report.signals.expected is not None:
        keys, captions = [*keys, patches.Patch(color=_EXPECTED)], [*captions, "expected"]
    if lower is not None:
        keys, captions = [*keys, patches.Patch(color=_BAND)], [*captions, "normal band (99%)"]
    figure.legend(keys, captions, loc="outside upper right", ncols=5, frameon=False)
    mesh = _draw_heat(grid[-1], report, timeline, ranked)
    figure.colorbar(mesh, ax=grid[-1], pad=0.01, aspect=12).set_label(
        "contribution /\nthreshold", fontsize=8
    )
    if timeline.is_time:
        locator = dates.AutoDateLocator(tz=timeline.zone)
        grid[-1].xaxis.set_major_locator(locator)
        grid[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=timeline.zone))
    grid[-1].set_xlim(timeline.edges[0], timeline.edges[-1])
    if path is not None:
        with atomic_path(path) as scratch:
            figure.savefig(scratch, format=scratch.suffix[1:] or "png", dpi=110)
    # A notebook shows the returned figure; left open, it would show it twice.
    if path is not None or "inline" in plt.get_backend():
        plt.close(figure)
    return figure
