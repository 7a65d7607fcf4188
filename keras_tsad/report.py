"""What a detector found in a series."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_tsad._alarms.events import COLUMNS
from keras_tsad._files import PathLike
from keras_tsad._messages import printable
from keras_tsad._report import explaining
from keras_tsad._report.findings import Findings
from keras_tsad._series.stamps import duration_in_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Report"]

_SHOWN_EVENTS = 12
_SHOWN_SENSORS = 3


class Report:
    """Scores, alarms and their causes. `detect`, `scan` and `stream.update` return one.

    Its fields are pandas objects on the input's index if the input was pandas, else arrays.

    Attributes:
        threshold: The score above which a row is anomalous.
    """

    def __init__(self, found: Findings) -> None:
        self._found = found
        self.threshold = found.threshold

    @cached_property
    def scores(self) -> pd.Series | np.ndarray:
        """One score a row; higher is more anomalous."""
        return self._found.run.mirrored(self._found.scores, "score")

    @cached_property
    def limit(self) -> pd.Series | np.ndarray:
        """What each row's score had to pass: a row is flagged if its score is above this.

        It is the threshold, unless a rule has raised it. It drops to 0 where a sensor's own
        limits keep the alarm on, whatever the score.
        """
        return self._found.run.mirrored(self._found.limits, "limit")

    @cached_property
    def flags(self) -> pd.Series | np.ndarray:
        """Whether the alarm is on at each row."""
        return self._found.run.mirrored(self._found.flags, "flag")

    @cached_property
    def contributions(self) -> pd.DataFrame | np.ndarray:
        """`(time, sensors)`: each sensor's part of each row's score."""
        return self._by_sensor(self._found.contributions)

    @cached_property
    def expected(self) -> pd.DataFrame | np.ndarray:
        """`(time, sensors)`: what normal would have been, in raw units.

        For a network it is the forecast or the reconstruction, which can follow a fault. It is NaN
        during the warm-up, and for `Mahalanobis`, `NearestWindow` and `Ensemble`.
        """
        return self._by_sensor(self._found.signals.expected)

    @cached_property
    def lower(self) -> pd.DataFrame | np.ndarray:
        """`(time, sensors)`: the lower edge of the band that should hold 99% of normal readings.

        It is in raw units, and NaN unless the detector is an `AutoDetector`.
        """
        return self._by_sensor(self._found.signals.lower)

    @cached_property
    def upper(self) -> pd.DataFrame | np.ndarray:
        """The upper edge of that band."""
        return self._by_sensor(self._found.signals.upper)

    def _by_sensor(self, values: np.ndarray | None) -> pd.DataFrame | np.ndarray:
        found = self._found
        values = np.full(found.contributions.shape, np.nan) if values is None else values
        return found.run.mirrored(values, found.names)

    @cached_property
    def gaps(self) -> pd.DataFrame:
        """Where rows are absent: between the stamps `start` and `end`, which are both present.

        Times of the day or the week that never have rows, such as weekends, are no gaps.
        """
        return self._found.gaps()

    @cached_property
    def warm_up(self) -> pd.Series | np.ndarray:
        """Whether each row lacks earlier rows that its score needs: at the start, or after a gap.

        Without hindsight such rows score 0, except that `AutoDetector` uses its shorter views.
        """
        return self._found.run.mirrored(self._found.signals.warming, "warm_up")

    @cached_property
    def events(self) -> pd.DataFrame:
        """One row a fault: `start`, `end` (included), `peak`, `peak_score`, `sensors`, `severity`,
        `duration` and `id`. Faults of different sensors may overlap in time.

        `sensors` lists them all, most responsible first. `severity` is "critical" if a sensor has
        passed its own limits, or was far from its band in an event of five rows; else "warning".
        `duration` is a `Timedelta`, or without stamps a number of rows. `id` counts the events that
        opened before it.
        """
        return pd.DataFrame(list(map(self._found.described, self._found.events)), columns=COLUMNS)

    def explain(self) -> pd.DataFrame:
        """One row for each event and sensor to blame.

        `event` is its row of `events`, and `share` the sensor's part of it. `kind` is "high",
        "low", "drift", "pattern", "stuck" or "missing". The two values are at the most telling
        row; `expected` is NaN if the reading was as expected. `beyond_band` is the furthest that
        the sensor went above its band, or if negative below it, in its own units.
        """
        return self._explained.copy()

    @cached_property
    def _explained(self) -> pd.DataFrame:
        return explaining.explain(self._found)

    def to_frame(self, contributions: bool = False) -> pd.DataFrame:
        """The columns `score` and `flag`, and if asked one `contribution_<sensor>` a sensor."""
        frame = pd.DataFrame({"score": self._found.scores, "flag": self._found.flags})
        if contributions:
            names = [f"contribution_{name}" for name in self._found.names]
            frame = pd.concat(
                [frame, pd.DataFrame(self._found.contributions, columns=names)], axis=1
            )
        return frame.set_axis(self._found.labels)

    def plot(
        self,
        labels: ArrayLike | None = None,
        *,
        sensors: Sequence[Hashable] | None = None,
        path: PathLike | None = None,
    ) -> Figure:
        """Draw the signals, the score, the alarms and a heat map of the contributions.

        Args:
            labels: The true labels, one a row, to show beside the alarms.
            sensors: The signals to draw. By default, the six most to blame.
            path: An image file to write.
        """
        from keras_tsad._report.plotting import plot_report

        return plot_report(self._found, labels, sensors, path)

    def to_html(
        self, path: PathLike, *, title: str = "Anomaly report", dismiss_command: str | None = None
    ) -> None:
        """Write one page that works offline: ranked events, and linked, zoomable charts.

        It needs the `html` extra.

        Args:
            dismiss_command: Such as "keras-tsad dismiss model.keras rows.csv". Each event then
                offers it, with its own `--start` and `--end`, in place of a call of `dismiss`.
        """
        from keras_tsad._report.page import write_page

        write_page(self._found, self._explained, path, title, dismiss_command)

    def to_string(self) -> str:
        """The headline and every event. Printing a report shows only the highest."""
        table = f"\n{self._table(None).to_string(index=False)}" if self._found.events else ""
        return self._headline() + table

    def _headline(self) -> str:
        found = self._found
        parts = [
            f"Report: {len(found.events)} event(s) in {len(found.scores):,} rows",
            f"{found.flags.mean():.2%} flagged",
            f"threshold {self.threshold:.4g}",
        ]
        if found.is_blank:
            return f"Report: nothing to judge in {len(found.scores):,} rows, as no sensor changes"
        if found.hindsight:
            parts.append("in hindsight")
        elif warming := int(found.signals.warming.sum()):
            how = "partly scored" if found.scores[found.signals.warming].any() else "unscored"
            parts.append(f"{warming:,} warm-up row(s) {how}")
        if len(self.gaps):
            parts.append(f"{len(self.gaps):,} gap(s) in time")
        return ", ".join(parts)

    def _table(self, most: int | None = _SHOWN_EVENTS) -> pd.DataFrame:
        """The highest events in their own order, each with what is wrong."""
        events, explained = self.events, self._explained
        shown = sorted(events["peak_score"].nlargest(most or len(events)).index)
        table = events.loc[shown, ["start", "end", "duration", "severity", "peak_score", "sensors"]]
        texts = {
            number: "; ".join(explaining.sentences(lines.head(_SHOWN_SENSORS)))
            for number, lines in explained[explained["event"].isin(table.index)].groupby("event")
        }
        table = table.assign(
            duration=table["duration"].map(duration_in_words),
            peak_score=table["peak_score"].map("{:.1f}".format),
            sensors=[texts.get(n, str(names[0])) for n, names in table["sensors"].items()],
        )
        return table.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)

    def _omitted(self) -> str:
        count = len(self._found.events) - _SHOWN_EVENTS
        return f"\n... and {count} lower events in `.events`" if count > 0 else ""

    def __repr__(self) -> str:
        table = f"\n{self._table().to_string()}" if self._found.events else ""
        return self._headline() + table + self._omitted()

    def _repr_html_(self) -> str:
        classes = "tex2jax_ignore mathjax_ignore"
        table = self._table().to_html(escape=True, classes=classes) if self._found.events else ""
        return f"<p><strong>{self._headline()}</strong></p>{table}{self._omitted()}"
