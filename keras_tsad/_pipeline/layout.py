"""The sizes that a detector takes from the data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from keras_tsad._series.runs import Names


@dataclass(frozen=True)
class Layout:
    """What the data decided: with the config, enough to rebuild the weights.

    Attributes:
        baseline: The rows that wandering sensors are compared with; 1 if none wanders.
        members: The layouts of an ensemble's members.
    """

    sensors: int
    window: int
    smoothing: int = 1
    baseline: int = 1
    columns: Names | None = None
    members: tuple[Layout, ...] = field(default=())

    @property
    def known(self) -> tuple[Names | None, int]:
        """What later rows must match."""
        return self.columns, self.sensors

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Layout:
        columns = fields["columns"] and tuple(fields["columns"])
        members = tuple(map(cls.from_dict, fields["members"]))
        return cls(**{**fields, "columns": columns, "members": members})

    def to_dict(self) -> dict[str, Any]:
        columns = self.columns and list(self.columns)
        return {**vars(self), "columns": columns, "members": [m.to_dict() for m in self.members]}
