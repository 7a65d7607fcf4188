"""Reading time stamps one at a time, when there is no whole column to settle their form."""

from __future__ import annotations

import pandas as pd

from keras_tsad._messages import warn
from keras_tsad._reading import times
from keras_tsad._series.sampling import Timing
from keras_tsad._series.stamps import times_of


class StampReader:
    """Reads the stamps of one source, for a model with this `timing`.

    Attributes:
        order: That of day, month and year, such as "DMY", once a date has shown it.
        near: The wall time of the last row that is trusted, to choose by until then.
    """

    def __init__(self, timing: Timing | None, dayfirst: bool | None = None) -> None:
        self._timing = timing if timing is not None and timing.dated else None
        self.order = None if dayfirst is None else "DMY" if dayfirst else "MDY"
        self.near = None if self._timing is None else self._timing.start + self._timing.span
        self._given, self._warned = dayfirst is not None, False

    def _distance(self, stamp: pd.Timestamp) -> float:
        found = times_of(pd.Index([stamp]))
        return abs(found.wall[0] - self.near) if found and self.near is not None else 0.0

    def read(self, written: str | pd.Timestamp) -> tuple[pd.Timestamp | None, str | None]:
        """The stamp, or None if it is no date; and the order that it shows, if it shows one."""
        if isinstance(written, pd.Timestamp):
            # Epoch times are instants, but a file of them is read without a zone by default.
            zoned = self._timing is not None and self._timing.zone is not None
            return written if zoned else written.tz_localize(None), None
        readings = times.readings_of(written)
        if self._timing is None:
            # Such a model has no use for a guess.
            return readings["YMD"] if list(readings) == ["YMD"] else None, None
        if self.order in readings:
            return readings[self.order], None
        if not readings or (self._given and "YMD" not in readings):
            return None, None
        order = min(readings, key=lambda order: self._distance(readings[order]))
        if len(readings) == 1 or {"DMY", "MDY"} - readings.keys():
            return readings[order], None if self._given else order
        if readings["DMY"] != readings["MDY"] and not self._warned:
            self._warned = True
            warn(
                f"{written!r} may have the day or the month first. It is read as "
                f"{readings[order]:%Y-%m-%d}, the nearer to the rows before it. To settle it, "
                "pass --dayfirst or --no-dayfirst."
            )
        return readings[order], None
