"""What a detector found in a series."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_tsad._alarming.findings import EVENT_COLUMNS, Findings, describe
from keras_tsad._files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Report"]

_SHOWN_EVENTS = 12
_SHOWN_SENSORS = 3


class Report:
    """Scores, alarms and their causes. `detect` and `stream.update` return one.

    Its fields are pandas objects on the input's index if the input was pandas, else arrays.

    Attributes:
        threshold: The score above which a row is anomalous.
    """

    def __init__(self, found: Findings) -> None:
        self._found = found
        self.threshold = found.threshold

    def _mirrored(self, values: np.ndarray, name: str) -> pd.Series | np.ndarray:
        index = self._found.run.index
        return values if index is None else pd.Series(values, index, name=name)

    @cached_property
    def scores(self) -> pd.Series | np.ndarray:
        """One score a row; higher is more anomalous."""
        return self._mirrored(self._found.scores, "score")

    @cached_property
    def flags(self) -> pd.Series | np.ndarray:
        """Whether the alarm is on at each row."""
        return self._mirrored(self._found.flags, "flag")

    @cached_property
    def contributions(self) -> pd.DataFrame | np.ndarray:
        """`(time, sensors)`: each sensor's part of each row's score."""
        if self._found.run.index is None:
            return self._found.contributions
        return pd.DataFrame(
            self._found.contributions, self._found.run.index, self._found.names, copy=False
        )

    @cached_property
    def events(self) -> pd.DataFrame:
        """One row an alarm: `start`, `end` (included), `peak`, `peak_score` and `sensors`.

        `sensors` lists them all, most responsible first.
        """
        rows = [describe(event, self._found.run) for event in self._found.events]
        return pd.DataFrame(rows, columns=EVENT_COLUMNS)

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
        from keras_tsad._alarming.plotting import plot_report

        return plot_report(self._found, labels, sensors, path)

    def to_string(self) -> str:
        """The headline and every event. Printing a report shows only the highest."""
        table = f"\n{self._table(None).to_string(index=False)}" if self._found.events else ""
        return self._headline() + table

    def _headline(self) -> str:
        return (
            f"Report: {len(self._found.events)} event(s) in {len(self._found.scores):,} rows, "
            f"{self._found.flags.mean():.2%} flagged, threshold {self.threshold:.4g}"
        )

    def _table(self, most: int | None = _SHOWN_EVENTS) -> pd.DataFrame:
        """The highest events in time order, each with its main sensors' shares."""
        order = np.argsort([-event.peak_score for event in self._found.events], kind="stable")
        rows = {}
        for number in sorted(order[:most]):
            event = self._found.events[number]
            row = rows[number] = describe(event, self._found.run)
            shares = -np.sort(-event.blame)[:_SHOWN_SENSORS] / event.blame.sum()
            row["sensors"] = ", ".join(
                f"{name} {share:.0%}"
                for name, share in zip(row["sensors"], shares, strict=False)
                if share >= shares[0] / 10
            )
            row["peak_score"] = f"{event.peak_score:.1f}"
        return pd.DataFrame.from_dict(rows, orient="index")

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
