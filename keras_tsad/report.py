"""What a detector found in a series."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_tsad._alarms import Event
from keras_tsad._files import PathLike
from keras_tsad.data._series import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Report"]

_EVENT_COLUMNS = ["start", "end", "peak", "peak_score", "sensors"]
_SHOWN_EVENTS = 12
_SHOWN_SENSORS = 3


def _describe(event: Event, run: Run) -> dict[str, Any]:
    ranked = [run.name_of(int(sensor)) for sensor in np.argsort(-event.blame, kind="stable")]
    values: tuple[Any, ...] = (event.start, event.end, event.peak, event.peak_score, ranked)
    return dict(zip(_EVENT_COLUMNS, values, strict=True))


class Report:
    """Scores, alarms and their causes. `detect` and `stream.update` return one.

    Its fields are pandas objects on the input's index if the input was pandas, else arrays.

    Attributes:
        threshold: The score above which a row is anomalous.
    """

    def __init__(
        self,
        run: Run,
        index: pd.Index | None,
        scores: np.ndarray,
        contributions: np.ndarray,
        flags: np.ndarray,
        events: list[Event],
        threshold: float,
        first_row: int = 0,
    ) -> None:
        self._run, self._index, self._first_row = run, index, first_row
        self._scores, self._contributions, self._flags = scores, contributions, flags
        self._events = events
        self.threshold = threshold

    def _mirrored(self, values: np.ndarray, name: str) -> Any:
        return values if self._index is None else pd.Series(values, self._index, name=name)

    @cached_property
    def _labels(self) -> pd.Index:
        if self._index is None:
            return pd.RangeIndex(self._first_row, self._first_row + len(self._scores))
        return self._index

    @cached_property
    def _names(self) -> list[Hashable]:
        return [self._run.name_of(sensor) for sensor in range(self._run.sensors)]

    @cached_property
    def scores(self) -> Any:
        """One score a row; higher is more anomalous."""
        return self._mirrored(self._scores, "score")

    @cached_property
    def flags(self) -> Any:
        """Whether the alarm is on at each row."""
        return self._mirrored(self._flags, "flag")

    @cached_property
    def contributions(self) -> Any:
        """`(time, sensors)`: each sensor's part of each row's score."""
        if self._index is None:
            return self._contributions
        return pd.DataFrame(self._contributions, self._index, self._names, copy=False)

    @cached_property
    def events(self) -> pd.DataFrame:
        """One row an alarm: `start`, `end` (included), `peak`, `peak_score` and `sensors`.

        `sensors` lists them all, most responsible first.
        """
        rows = [_describe(event, self._run) for event in self._events]
        return pd.DataFrame(rows, columns=_EVENT_COLUMNS)

    def to_frame(self, contributions: bool = False) -> pd.DataFrame:
        """The columns `score` and `flag`, and if asked one `contribution_<sensor>` a sensor."""
        frame = pd.DataFrame({"score": self._scores, "flag": self._flags})
        if contributions:
            names = [f"contribution_{name}" for name in self._names]
            frame = pd.concat([frame, pd.DataFrame(self._contributions, columns=names)], axis=1)
        return frame.set_axis(self._labels)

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
        from keras_tsad._plotting import plot_report

        return plot_report(self, labels, sensors, path)

    def _headline(self) -> str:
        return (
            f"Report: {len(self._events)} event(s) in {len(self._scores):,} rows, "
            f"{self._flags.mean():.2%} flagged, threshold {self.threshold:.4g}"
        )

    def _table(self, most: int | None = _SHOWN_EVENTS) -> pd.DataFrame:
        """The highest events in time order, each with its main sensors' shares."""
        order = np.argsort([-event.peak_score for event in self._events], kind="stable")
        rows = {}
        for number in sorted(order[:most]):
            event = self._events[number]
            row = rows[number] = _describe(event, self._run)
            shares = -np.sort(-event.blame)[:_SHOWN_SENSORS] / event.blame.sum()
            row["sensors"] = ", ".join(
                f"{name} {share:.0%}"
                for name, share in zip(row["sensors"], shares, strict=False)
                if share >= shares[0] / 10
            )
            row["peak_score"] = f"{event.peak_score:.1f}"
        return pd.DataFrame.from_dict(rows, orient="index")

    def _omitted(self) -> str:
        count = len(self._events) - _SHOWN_EVENTS
        return f"\n... and {count} lower events in `.events`" if count > 0 else ""

    def __repr__(self) -> str:
        table = f"\n{self._table().to_string()}" if self._events else ""
        return self._headline() + table + self._omitted()

    def _repr_html_(self) -> str:
        classes = "tex2jax_ignore mathjax_ignore"
        table = self._table().to_html(escape=True, classes=classes) if self._events else ""
        return f"<p><strong>{self._headline()}</strong></p>{table}{self._omitted()}"
