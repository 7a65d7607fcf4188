"""The baseline that ignores time."""

from __future__ import annotations

from typing import Any, Self, Unpack

from keras_tsad import _arguments
from keras_tsad._fitting.network import ErrorModel, GaussianErrors
from keras_tsad._fitting.settings import AS_PUBLISHED, Defaults, SharedArguments
from keras_tsad.layers._common import Tensor, register, square_rooted
from keras_tsad.models._detector import Detector
from keras_tsad.models._spread import PAPER_WINDOWS


@register
class Mahalanobis(Detector):
    """The Mahalanobis distance of each row from the normal rows. Nothing is trained.

    Args:
        squared: Score the squared distance, which lets a brief fault outlast the smoothing.
        **kwargs: The shared arguments.

    >>> from keras_tsad.datasets import make_plant
    >>> plant, model = make_plant(), Mahalanobis()
    >>> history = model.fit(plant.train, verbose=0)
    >>> model.detect(plant.test).events["sensors"][0][0]
    'pressure'
    """

    DEFAULTS = Defaults({"window": 1}, echoes=False, learns=False)
    _RUNS_IN_NUMPY = True

    def __init__(
        self, *, squared: bool = True, seed: int | None = None, **kwargs: Unpack[SharedArguments]
    ) -> None:
        super().__init__(seed=seed, **kwargs)
        _arguments.choice("window", self.window, [1])
        self.squared = squared

    @classmethod
    def from_paper(cls, name: str = "ghl", **overrides: Any) -> Self:
        """The baseline "MD" of the SPREAD paper, which is the same for all its data sets."""
        _arguments.choice("name", str(name).lower(), PAPER_WINDOWS)
        return cls(**{**AS_PUBLISHED, "squared": False, **overrides})

    def build_network(self, sensors: int) -> None:
        pass

    def errors(self, scaled: Tensor, training: bool = False) -> Tensor:
        return scaled

    def _make_error_model(self, sensors: int) -> ErrorModel:
        if self.squared:
            return GaussianErrors(sensors, sensors, self._settings)
        return GaussianErrors(
            sensors, sensors, self._settings, lambda shares, _: square_rooted(shares)
        )
