"""Several detectors as one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import keras

from keras_tsad import _arguments
from keras_tsad._config.settings import NAMES, Settings
from keras_tsad._pipeline.ensemble_preset import OWN_SETTINGS, EnsemblePreset
from keras_tsad._pipeline.preset import Preset
from keras_tsad._runtime.storage import checked_version
from keras_tsad.layers._common import register
from keras_tsad.models._detector import Detector
from keras_tsad.models._nearest_window import NearestWindow
from keras_tsad.models._tcn import TCN


@register
class Ensemble(Detector):
    """Several detectors, put on one scale by held-out normal rows, then combined.

    It is one model and saves to one file.

    Args:
        members: Detectors, which `fit` fits. By default a `TCN` and a `NearestWindow`. An
            `AutoDetector` among them does not learn from the held-out rows.
        combine: The "rms", "mean" or "max" of the members' scaled scores.
        **kwargs: `false_alarm_rate` and `alarm_rules` are the ensemble's own. The other arguments
            of `Detector` go to the default members.

    >>> [type(member).__name__ for member in Ensemble().members]
    ['TCN', 'NearestWindow']
    """

    _ASSEMBLED_FROM = (*NAMES, "members", "combine")

    def __init__(
        self,
        members: Sequence[Detector] | None = None,
        *,
        combine: str = "rms",
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        combine = _arguments.choice("combine", combine, ["rms", "mean", "max"])
        super().__init__(seed=seed, members=members, combine=combine, **kwargs)

    def _assemble(self, given: dict[str, Any]) -> Preset:
        members, self.combine = given.pop("members"), given.pop("combine")
        own = Settings(**{n: given.pop(n) for n in OWN_SETTINGS if n in given})
        if members is None:
            shared = {
                "seed": own.seed,
                "safeguards": own.safeguards,
                "dtype": self.dtype_policy,
                **given,
            }
            members = [
                TCN(**{"current_weight": 0.5, "views": False, **shared}),
                NearestWindow(**{**shared, "views": False}),
            ]
        elif given:
            raise ValueError(f"With your own `members`, pass {sorted(given)} to each of them.")
        valid = isinstance(members, Sequence) and all(isinstance(m, Detector) for m in members)
        if not valid or not members or len(set(map(id, members))) < len(members):
            raise ValueError(
                f"`members` must be a list of distinct detectors. Received: members={members!r}"
            )
        self.members = list(members)
        return EnsemblePreset(self, own, [member.internals for member in members], self.combine)

    def get_config(self) -> dict[str, Any]:
        members = list(map(keras.saving.serialize_keras_object, self.members))
        return {**super().get_config(), "members": members}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        checked_version(config)
        members = [
            keras.saving.deserialize_keras_object(m, custom_objects) for m in config["members"]
        ]
        return super().from_config({**config, "members": members})
