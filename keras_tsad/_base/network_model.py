"""What a detector's network decides for itself."""

from __future__ import annotations

from typing import Any, ClassVar

import keras
import numpy as np

from keras_tsad._fitting.error_models import ErrorModel, GaussianErrors, Network
from keras_tsad._fitting.layout import CENTERING, Layout
from keras_tsad._fitting.settings import Defaults, Settings
from keras_tsad._pipeline.preset import Preset
from keras_tsad._series.rows import Rows
from keras_tsad.layers._common import Tensor
from keras_tsad.layers._host import ops
from keras_tsad.layers._mode import PLAIN, Mode, Outputs


class NetworkModel(keras.Model):
    """The methods that `NetworkPreset` and `NetworkScorer` call."""

    _DEFAULTS: ClassVar[Defaults] = Defaults()
    # Whether its `ops` all come from `layers/_host`. A subclass's may not, so it is not inherited.
    _RUNS_IN_NUMPY: ClassVar[bool] = False
    _settings: Settings
    internals: Preset

    @property
    def window(self) -> Any:
        """The points that the network sees; until `fit`, what was asked for."""
        layout = self.internals.planned
        return layout.window if layout else self.internals.arguments().get("window", "auto")

    # What a new detector defines.

    def build_network(self, sensors: int) -> None:
        """Create the layers, as attributes. `self.window` is a number by now."""
        raise NotImplementedError(f"{type(self).__name__} must define `build_network`.")

    def errors(self, scaled: Tensor, training: bool = False) -> Tensor:
        """Signed errors: `(batch, time, sensors) -> (batch, time - rows + 1, k * sensors)`.

        `rows` is `rows_per_error(window)`. A Gaussian is fitted to the last axis, which holds `k`
        errors for each sensor, the sensor varying fastest.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `errors`.")

    def rows_per_error(self, window: int) -> int:
        """The rows that one error depends on, its own included."""
        return window

    def training_losses(self, scaled: Tensor, training: bool = False) -> dict[str, Tensor]:
        """A batch's scalar losses by name; "loss" is minimised. By default, the squared errors."""
        return {"loss": ops.mean(ops.square(ops.cast(self.errors(scaled, training), "float32")))}

    # What built-in detectors also decide.

    def _choose_window(self, period: int | None, longest: int) -> int:
        """The "auto" window. The rows leave room for `longest`."""
        return max(min(self._DEFAULTS.window_for(period), longest), 2)

    def _refined(self, layout: Layout) -> Layout:
        """The planned layout, with what only this kind of detector puts in it."""
        return layout

    @property
    def _centers(self) -> bool:
        """Whether the network is to take each window's level out."""
        return CENTERING in (self.internals.planned or self._settings).parts

    def _adapt_network(self, scaled: np.ndarray, rows: Rows) -> None:
        """Set the weights that come straight from the rows, before any epoch."""

    def _network_outputs(self, scaled: Tensor, mode: Mode = PLAIN) -> Outputs:
        """What scoring needs of the network; when inspecting, all that users may ask for."""
        return {"errors": ops.cast(self.errors(scaled), "float32")}

    def _make_error_model(self, sensors: int) -> ErrorModel:
        """How those outputs are judged. This also builds the layers that were left unbuilt."""
        trial = ops.zeros((1, self.rows_per_error(self.window) + 1, sensors))
        shape = tuple(self.errors(trial).shape)
        if shape[:2] != (1, 2) or shape[-1] % sensors:
            raise ValueError(
                f"`errors` must map {tuple(trial.shape)} to (1, 2, k * {sensors}), but gave "
                f"{shape}. Check it against `rows_per_error`."
            )
        return GaussianErrors(sensors, int(shape[-1]), self._settings)

    def _floats_per_row(self, sensors: int) -> int:
        """About the memory that scoring one row takes."""
        return self.window * (sensors + 128)

    def _as_network(self) -> Network:
        return Network(
            choose_window=self._choose_window,
            refined=self._refined,
            rows_per_error=self.rows_per_error,
            floats_per_row=self._floats_per_row,
            build=self.build_network,
            make_error_model=self._make_error_model,
            adapt=self._adapt_network,
            outputs=self._network_outputs,
            pools_rows=self._DEFAULTS.pools_rows,
            runs_in_numpy=vars(type(self)).get("_RUNS_IN_NUMPY", False),
        )
