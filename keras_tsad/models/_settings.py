"""The arguments that every detector takes, and the sizes that it takes from the data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from keras_tsad import _arguments
from keras_tsad.data._series import Names


@dataclass(frozen=True)
class Settings:
    """See `Detector` for their meanings."""

    window: int | str = "auto"
    smoothing: int | str = "auto"
    current_weight: float = 0.0
    scaling: str = "range"
    pulse_weight: float = 0.05
    despike: bool = True
    detrend: bool = True
    error_floor: float = 0.01
    shrinkage: float = 0.05
    false_alarm_rate: float = 1e-3
    learning_rate: float = 3e-3
    batch_size: int | str = "auto"
    max_epochs: int = 12
    steps_per_epoch: int | str = "auto"
    stride: int = 1
    patience: int | None = 3
    seed: int | None = None

    def __post_init__(self) -> None:
        # Storing what the checks return turns NumPy scalars into ones that JSON can hold.
        def check(name: str, rule: Any, *limits: Any, **options: Any) -> None:
            object.__setattr__(self, name, rule(name, getattr(self, name), *limits, **options))

        for name in ("window", "smoothing", "batch_size"):
            check(name, _arguments.integer_or, "auto")
        check("steps_per_epoch", _arguments.integer_or, "auto", "all")
        check("patience", _arguments.integer_or, None, minimum=0)
        check("seed", _arguments.integer_or, None, minimum=0)
        check("max_epochs", _arguments.integer)
        check("stride", _arguments.integer)
        check("scaling", _arguments.choice, ["range", "minmax", "standard"])
        check("despike", _arguments.choice, [True, False])
        check("detrend", _arguments.choice, [True, False])
        check("pulse_weight", _arguments.number, 0, 1, ends="(]")
        check("current_weight", _arguments.number, 0, 1, ends="[]")
        check("shrinkage", _arguments.number, 0, 1, ends="[]")
        check("false_alarm_rate", _arguments.number, 0, 1, ends="()")
        check("error_floor", _arguments.number, ends="()")
        check("learning_rate", _arguments.number, ends="()")


# What `from_paper` starts from: none of the steps that this library adds.
AS_PUBLISHED: dict[str, Any] = {
    "smoothing": 1,
    "pulse_weight": 1.0,
    "despike": False,
    "detrend": False,
    "error_floor": 1e-4,
    "shrinkage": 0.0,
    "steps_per_epoch": "all",
    "learning_rate": 1e-3,
}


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

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Layout:
        columns = fields["columns"] and tuple(fields["columns"])
        members = tuple(map(cls.from_dict, fields["members"]))
        return cls(**{**fields, "columns": columns, "members": members})

    def to_dict(self) -> dict[str, Any]:
        columns = self.columns and list(self.columns)
        return {**vars(self), "columns": columns, "members": [m.to_dict() for m in self.members]}
