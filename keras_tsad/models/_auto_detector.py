"""The detector that chooses its parts from the data."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import keras

from keras_tsad import _arguments
from keras_tsad._auto.choosing import SCORERS, Choices
from keras_tsad._auto.preset import ARGUMENTS, TRAINING_ARGUMENTS, AutoPreset
from keras_tsad._auto.roles import Roles
from keras_tsad._fitting.settings import Defaults, Settings
from keras_tsad._formats.storage import checked_version
from keras_tsad._pipeline.preset import Preset
from keras_tsad._series.dates import Holidays
from keras_tsad.layers._common import Tensor, register
from keras_tsad.models._detector import Detector


def _checked_networks(network: Any) -> list[Detector]:
    if not isinstance(network, Detector | list | tuple) and network in (True, False):
        return []
    found = list(network) if isinstance(network, list | tuple) else [network]
    if not all(isinstance(one, Detector) for one in found) or len(set(map(id, found))) < len(found):
        raise ValueError(
            "`network` must be True, False, a detector such as THOC(), or a list of distinct "
            f"detectors. Received: network={network!r}"
        )
    return found


@register
class AutoDetector(Detector):
    """The detector to start with. It chooses its own parts from the training rows.

    It first subtracts what the calendar, a trend and the inputs explain. It then checks the rest in
    several ways, called views: against a linear forecast, the usual levels, the most similar
    normal windows and the other sensors. A pretrained network combines the views into one score,
    where above 1 is a fault. Another network learns each sensor's band of normal values, which
    gives a second way to raise an alarm. `summary()` says what it chose.

    Args:
        inputs: Columns that explain the others, such as set points. Never scored or blamed. They
            may hold numbers, codes, text or categoricals.
        holidays: A list of dates, or a country or region such as "DE-BY", which needs the
            `holidays` extra. A holiday is taken to be like a Sunday, until a few have been seen.
        kinds: For some columns, "level", "meter", "count" or "state", to overrule a guess.
        direction: "up", "down" or "both": which deviations are faults. One word for all
            sensors, or a dict with a word for some.
        min_change: Smaller deviations from the expected value raise no alarm. A number in the
            sensor's units, or a percentage of that value such as "10%"; or a dict of those for
            some sensors.
        network: True trains the band's network. False trains nothing, and the band then follows
            only the recent rows. An unfitted detector such as `THOC()`, or a list of them, is
            trained instead, on what the calendar and the inputs leave unexplained. Its errors
            become more views, and `networks` holds it afterwards.
        emphasis: A factor on the weight of some kinds of view: "forecast", "level", "raw",
            "centered", "normalized", "statistics", "relation", "spectrum" or "network". 0 drops a
            kind.
        stretch: A factor on the lengths of all but the shortest views.
        false_alarm_rate: The share of normal rows that the threshold set by `fit` may flag.
            "auto" sets it above all that is usual in the training rows.
        seed: Fixes which normal windows are kept, the initial weights and the batches.
        **kwargs: `alarm_rules`; and for `network=True`, `learning_rate`, `batch_size`,
            `max_epochs`, `patience` and `steps_per_epoch`. See `Detector`.

    >>> from keras_tsad.datasets import make_plant
    >>> plant, model = make_plant(), AutoDetector(network=False, seed=0)
    >>> history = model.fit(plant.train, verbose=0)
    >>> model.detect(plant.test).explain().iloc[0][["sensor", "kind"]].tolist()
    ['pressure', 'high']
    """

    _DEFAULTS = Defaults(
        {"max_epochs": 8, "patience": 2, "learning_rate": 0.02},
        largest_batch=8,
        targets_per_crop=64,
        echoes=False,
    )
    _ASSEMBLED_FROM = (*ARGUMENTS, "choices", "networks")

    def __init__(
        self,
        *,
        inputs: Sequence[Hashable] | None = None,
        direction: str | Mapping[Hashable, str] | None = None,
        holidays: str | Iterable[Any] | None = None,
        kinds: Mapping[Hashable, str] | None = None,
        min_change: float | str | Mapping[Hashable, float | str] | None = None,
        network: bool | Detector | Sequence[Detector] = True,
        emphasis: Mapping[str, float] | None = None,
        stretch: float = 1.0,
        false_alarm_rate: float | str = "auto",
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        factors = {
            _arguments.choice("emphasis", kind, SCORERS): _arguments.number("emphasis", factor)
            for kind, factor in (emphasis or {}).items()
        }
        if not any(factors.get(kind, 1) for kind in ("forecast", "level", "raw")):
            raise ValueError('`emphasis` must keep one of "forecast", "level" and "raw" above 0.')
        if networks := _checked_networks(network):
            if given := sorted(kwargs.keys() & set(TRAINING_ARGUMENTS)):
                raise ValueError(f"With your own `network`, pass {given} to that detector.")
            if not factors.get("network", 1):
                raise ValueError('`emphasis` drops "network", so pass `network=False` instead.')
        choices = Choices(
            roles=Roles.checked(inputs, direction, kinds),
            holidays=Holidays.checked(holidays),
            learns=not networks and bool(network),
            emphasis=factors,
            stretch=_arguments.number("stretch", stretch, 0.1, 10, ends="[]"),
            has_rate=false_alarm_rate != "auto",
        )
        if choices.has_rate:
            kwargs["false_alarm_rate"] = false_alarm_rate
        super().__init__(choices=choices, networks=networks, seed=seed, **kwargs)
        self.min_change = min_change

    def _assemble(self, given: dict[str, Any]) -> Preset:
        self._choices, self.networks = given.pop("choices"), given.pop("networks")
        settings = Settings(**{**self._DEFAULTS.settings, **given})
        members = [network.internals for network in self.networks]
        return AutoPreset(self, settings, self._DEFAULTS, self._choices, members)

    def training_losses(self, scaled: Tensor, training: bool = False) -> dict[str, Tensor]:
        assert isinstance(self.internals, AutoPreset)
        return {"loss": self.pipelines[0].distribution.loss(scaled)}

    def _notes(self) -> Sequence[str]:
        return self.internals.layout.notes if self.built else ["Call `fit` to choose the parts."]

    def _own_arguments(self) -> dict[str, Any]:
        choices, direction = self._choices, self._choices.roles.direction
        holidays = choices.holidays.given
        return {
            "inputs": list(choices.roles.inputs),
            "direction": direction
            if isinstance(direction, str)
            else {str(k): v for k, v in direction},
            "holidays": holidays if isinstance(holidays, str) else list(holidays),
            "kinds": {str(name): kind for name, kind in choices.roles.kinds},
            "min_change": self.min_change,
            "network": list(map(keras.saving.serialize_keras_object, self.networks))
            or choices.learns,
            "emphasis": dict(choices.emphasis),
            "stretch": choices.stretch,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        checked_version(config)
        if isinstance(saved := config.get("network"), list):
            networks = [keras.saving.deserialize_keras_object(one, custom_objects) for one in saved]
            config = {**config, "network": networks}
        return super().from_config(config)
