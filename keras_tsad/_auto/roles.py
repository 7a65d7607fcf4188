"""Which columns only explain the others, what kind each is, and which way it may be at fault."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_tsad import _arguments
from keras_tsad._series.runs import Names, plain_names, positions_of

_SIGNS = {"up": 1, "down": -1, "both": 0}
KINDS = ("level", "meter", "count", "state")


@dataclass(frozen=True)
class Roles:
    """`direction` is one word for all sensors, or pairs of a name and a word, as `kinds` is."""

    inputs: Names
    direction: str | tuple[tuple[Hashable, str], ...]
    kinds: tuple[tuple[Hashable, str], ...] = ()

    @classmethod
    def checked(cls, inputs: Any, direction: Any, kinds: Any = None) -> Roles:
        if not isinstance(kinds := {} if kinds is None else kinds, Mapping):
            raise ValueError(
                f'`kinds` must be a dict, such as {{"heap": "level"}}. Received: kinds={kinds!r}'
            )
        chosen = [_arguments.choice("kinds", kind, KINDS) for kind in kinds.values()]
        kinds = tuple(zip(plain_names(kinds), chosen, strict=True))
        names = plain_names(_arguments.as_list(inputs))
        if not isinstance(direction, Mapping):
            return cls(names, _arguments.choice("direction", direction or "both", _SIGNS), kinds)
        words = [_arguments.choice("direction", word, _SIGNS) for word in direction.values()]
        pairs = tuple(zip(plain_names(direction), words, strict=True))
        if both := set(map(str, names)) & {str(name) for name, _ in pairs}:
            raise ValueError(
                f"{sorted(both)} are `inputs`, which are never scored, so have no `direction`."
            )
        return cls(names, pairs, kinds)

    @property
    def directed(self) -> bool:
        return self.direction not in ("both", ())

    def input_columns(self, columns: Names | None, sensors: int) -> tuple[int, ...]:
        found = {
            at for name in self.inputs for at in positions_of("inputs", name, columns, sensors)
        }
        if len(found) == sensors:
            raise ValueError("Every column of `x` is among `inputs`. Leave at least one to score.")
        return tuple(sorted(found))

    def kinds_by_column(self, columns: Names | None, sensors: int) -> dict[int, str]:
        return {
            at: kind
            for name, kind in self.kinds
            for at in positions_of("kinds", name, columns, sensors)
        }

    def signs(self, columns: Names | None, sensors: int) -> np.ndarray:
        """1 where only a rise matters, -1 where only a fall does, else 0."""
        if isinstance(self.direction, str):
            return np.full(sensors, _SIGNS[self.direction], np.float32)
        signs = np.zeros(sensors, np.float32)
        for name, word in self.direction:
            signs[positions_of("direction", name, columns, sensors)] = _SIGNS[word]
        return signs
