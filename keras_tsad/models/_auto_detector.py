"""The detector that chooses its parts from the data."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from keras_tsad import _arguments
from keras_tsad._auto.choosing import VIEW_KINDS
from keras_tsad._auto.pipeline import ARGUMENTS, AutoPipeline, Choices
from keras_tsad._auto.roles import Roles
from keras_tsad._pipeline.base import Pipeline
from keras_tsad._pipeline.settings import Defaults, Settings
from keras_tsad.layers._common import Tensor, register
from keras_tsad.models._detector import Detector


@register
class AutoDetector(Detector):
    """Several views of a series at several lengths, on one scale. The detector to start with.

    It takes out what the calendar, a trend and the inputs explain. What is left is judged by a
    TCN's forecast, by its level, and by the nearest normal windows. `summary()` says what it chose.

    Args:
        inputs: Columns that explain the others, such as set points. Never scored or blamed.
        direction: "up", "down" or "both": which deviations are faults. One word for all
            sensors, or a dict with a word for some.
        network: Whether a TCN corrects the linear forecast. Without it nothing is trained.
        emphasis: A factor on the weight of some kinds of view: "forecast", "level", "raw",
            "centered", "normalized" or "statistics". 0 drops a kind.
        stretch: A factor on the lengths of all but the shortest views.
        false_alarm_rate: The share of normal rows that the threshold set by `fit` may flag.
            "auto" sets it above all that is usual in the training rows.
        seed: Fixes the remembered windows, the initial weights and the batches.
        **kwargs: `alarm_rules`, and for the TCN `learning_rate`, `batch_size`, `max_epochs`,
            `patience` and `steps_per_epoch`; see `Detector`.

    >>> from keras_tsad.datasets import make_plant
    >>> plant, model = make_plant(), AutoDetector(network=False, seed=0)
    >>> history = model.fit(plant.train, verbose=0)
    >>> model.detect(plant.test).explain().iloc[0][["sensor", "kind"]].tolist()
    ['pressure', 'high']
    """

    _DEFAULTS = Defaults({"max_epochs": 8, "patience": 2})
    _ASSEMBLED_FROM = (*ARGUMENTS, "choices")

    def __init__(
        self,
        *,
        inputs: Sequence[Hashable] | None = None,
        direction: str | Mapping[Hashable, str] | None = None,
        network: bool = True,
        emphasis: Mapping[str, float] | None = None,
        stretch: float = 1.0,
        false_alarm_rate: float | str = "auto",
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        factors = {
            _arguments.choice("emphasis", kind, VIEW_KINDS): _arguments.number("emphasis", factor)
            for kind, factor in (emphasis or {}).items()
        }
        if not any(factors.get(kind, 1) for kind in ("forecast", "level", "raw")):
            raise ValueError('`emphasis` must keep one of "forecast", "level" and "raw" above 0.')
        choices = Choices(
            Roles.checked(inputs, direction),
            _arguments.choice("network", network, [True, False]),
            factors,
            _arguments.number("stretch", stretch, 0.1, 10, ends="[]"),
            has_rate=false_alarm_rate != "auto",
        )
        if choices.has_rate:
            kwargs["false_alarm_rate"] = false_alarm_rate
        super().__init__(choices=choices, seed=seed, **kwargs)

    def _assemble(self, given: dict[str, Any]) -> Pipeline:
        self._choices = given.pop("choices")
        settings = Settings(**{**self._DEFAULTS.settings, **given})
        return AutoPipeline(self, settings, self._DEFAULTS.alarm_rules, self._choices)

    def training_losses(self, scaled: Tensor, training: bool = False) -> dict[str, Tensor]:
        return {"loss": self.evidences[0].loss(scaled)}

    def summary(
        self, *args: Any, print_fn: Callable[[str], Any] | None = None, **kwargs: Any
    ) -> None:
        """Keras's table, then the step, periods, sensor kinds and members that `fit` chose."""
        super().summary(*args, print_fn=print_fn, **kwargs)
        notes = self.internals.layout.notes if self.built else ["Call `fit` to choose the parts."]
        (print_fn or print)("\n".join(notes))

    def _own_arguments(self) -> dict[str, Any]:
        choices, direction = self._choices, self._choices.roles.direction
        return {
            "inputs": list(choices.roles.inputs),
            "direction": direction
            if isinstance(direction, str)
            else {str(k): v for k, v in direction},
            "network": choices.network,
            "emphasis": dict(choices.emphasis),
            "stretch": choices.stretch,
        }
