"""Two autoencoders with one encoder, trained against each other."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import keras
import numpy as np

from keras_tsad import _arguments
from keras_tsad._fitting.calibration import ThresholdRule
from keras_tsad._fitting.hold_out import Sampler
from keras_tsad._fitting.layout import Layout
from keras_tsad._fitting.network import ErrorModel, GaussianErrors, adapt_together
from keras_tsad._fitting.settings import AS_PUBLISHED, Defaults, SharedArguments
from keras_tsad._fitting.training import cloned
from keras_tsad._scoring.backends import Player, backend
from keras_tsad._series.rows import Rows
from keras_tsad.layers._base import GlorotUniform
from keras_tsad.layers._common import (
    Tensor,
    add_state,
    lagged,
    median_of,
    register,
    square_rooted,
    to_numpy,
    trimmed,
    unfold,
)
from keras_tsad.layers._host import ops
from keras_tsad.layers._mode import PLAIN, Mode, Outputs
from keras_tsad.models._detector import Detector

# Window, epochs and latent size, from the paper's Table 7.
_PAPER = {
    "swat": (12, 70, 40),
    "wadi": (10, 70, 100),
    "smd": (5, 250, 38),
    "smap": (5, 250, 55),
    "msl": (5, 250, 33),
}
_ALPHAS = np.linspace(0, 1, 21)
# Where a window without its level lies, within the decoders' range of 0 to 1.
_MIDDLE = 0.5


class DenseStack(keras.layers.Layer):
    """Three dense layers, the first two with ReLU.

    Shape: `(..., widths[0])` -> `(..., widths[3])`, in float32.
    """

    def __init__(self, widths: Sequence[int], activation: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # With these names, the paths in a saved file are those of a list.
        self.dense, self.dense_1, self.dense_2 = (
            keras.layers.Dense(width, own, kernel_initializer=GlorotUniform())
            for width, own in zip(widths[1:], ("relu", "relu", activation), strict=True)
        )
        for layer, width in zip(self, widths, strict=False):
            layer.build((None, width))
        self.built = True

    def __iter__(self) -> Iterator[keras.layers.Dense]:
        return iter((self.dense, self.dense_1, self.dense_2))

    def call(self, inputs: Tensor) -> Tensor:
        return ops.cast(self.dense_2(self.dense_1(self.dense(inputs))), "float32")


@dataclass(frozen=True)
class _MixedErrors(ErrorModel):
    """Equation 9: `alpha` of the first error, and the rest of the adversary's.

    Attributes:
        gaussians: One for each error; None for the paper's plain norms.
    """

    alpha: keras.Variable
    gaussians: tuple[GaussianErrors, GaussianErrors] | None
    span: int = 1

    @property
    def layers(self) -> dict[str, keras.layers.Layer]:
        return {**self.gaussians[1].layers, **self.gaussians[0].layers} if self.gaussians else {}

    def adapt(self, sampler: Sampler) -> None:
        if self.gaussians:
            adapt_together(self.gaussians, sampler)

    def sources(self, outputs: Outputs) -> list[Tensor]:
        errors = outputs["errors"], outputs["adversary_errors"]
        if self.gaussians:
            return [gaussian(outputs) / errors[0].shape[2] for gaussian in self.gaussians]
        return [square_rooted(ops.sum(ops.square(e), axis=2)) for e in errors]

    def mix(self) -> list[Tensor | float]:
        return [1 * self.alpha, 1 - self.alpha]

    def __call__(self, outputs: Outputs) -> Tensor:
        first, again = self.sources(outputs)
        return self.alpha * first + (1 - self.alpha) * again

    def present(self, outputs: Outputs, shares: Tensor) -> Tensor:
        return (self.gaussians[0].present if self.gaussians else super().present)(outputs, shares)


@register
class USAD(Detector):
    """Scores a window by how badly it is rebuilt, once and then again by an adversary.

    Audibert et al. (2020), "USAD: UnSupervised Anomaly Detection on Multivariate Time Series",
    https://doi.org/10.1145/3394486.3403392. For a window W in epoch n, by the paper's numbers:

        AE1(W) = D1(E(W)),  AE2(W) = D2(E(W))                               (3)
        L_AE1 = 1/n ||W - AE1(W)|| + (1 - 1/n) ||W - AE2(AE1(W))||          (7)
        L_AE2 = 1/n ||W - AE2(W)|| - (1 - 1/n) ||W - AE2(AE1(W))||          (8)
        A(W) = alpha ||W - AE1(W)|| + (1 - alpha) ||W - AE2(AE1(W))||       (9)

    E, D1 and D2 are the layers `encoder`, `decoder_1` and `decoder_2`. E takes scaled windows,
    flattened to `(batch, window * sensors)`. `fit` logs (7) and (8) as `ae1_loss` and `ae2_loss`.
    Their meaning changes every epoch, so `loss` and `val_loss` are ||W - AE1(W)||.

    Args:
        window: The points rebuilt at once.
        latent_units: The width of the code.
        hidden_units: The width of the outer hidden layers; the inner ones have half of it.
            None is the paper's: half of the flattened window.
        alpha: The weight of the first error in the score; the adversary's has `1 - alpha`.
        phases: "both", or only "autoencoder" or "adversarial" training.
        margin: The adversary gains nothing once its error is this many times the first one.
            None is the paper's unbounded game, which saturates the second decoder.
        downsample: Each point is the median of this many rows.
        downsample_scoring: False down-samples for training alone, as the paper does.
        scoring: "gaussian" whitens the errors; "paper" is equation 9.
        **kwargs: The shared arguments.

    >>> USAD.from_paper("smap").latent_units
    55
    """

    DEFAULTS = Defaults(
        {"scaling": "minmax", "max_epochs": 4, "patience": 2, "views": True},
        pools_rows=True,
        windows=(24, 48),
        # The 1/n schedule leaves only the first epochs for reconstruction, so they must be long.
        fewest_steps=150,
        logged=("ae1_loss", "ae2_loss"),
    )
    _RUNS_IN_NUMPY = _TWO_PLAYERS = True
    newest_error = -1

    def __init__(
        self,
        window: int | str = "auto",
        *,
        latent_units: int = 16,
        hidden_units: int | None = 64,
        alpha: float = 0.5,
        phases: str = "both",
        margin: float | None = 1.2,
        downsample: int = 1,
        downsample_scoring: bool = True,
        scoring: str = "gaussian",
        seed: int | None = None,
        **kwargs: Unpack[SharedArguments],
    ) -> None:
        super().__init__(window=window, seed=seed, **kwargs)
        # The decoders end in a sigmoid.
        _arguments.choice("scaling", self._settings.scaling, ["minmax"])
        self.latent_units = _arguments.integer("latent_units", latent_units)
        self.hidden_units = _arguments.integer_or("hidden_units", hidden_units, None, minimum=2)
        self.phases = _arguments.choice("phases", phases, ["both", "autoencoder", "adversarial"])
        self.downsample = _arguments.integer("downsample", downsample)
        self.margin = None if margin is None else _arguments.number("margin", margin, 1)
        self.downsample_scoring = bool(downsample_scoring)
        self.scoring = _arguments.choice("scoring", scoring, ["gaussian", "paper"])
        self.alpha = alpha
        self.adversary_optimizer: keras.optimizers.Optimizer | None = None

    @classmethod
    def from_paper(cls, name: str = "smd", **overrides: Any) -> Self:
        """For "swat", "wadi", "smd", "smap" or "msl"."""
        window, epochs, latent = _PAPER[_arguments.choice("name", str(name).lower(), _PAPER)]
        paper = {"window": window, "latent_units": latent, "hidden_units": None, "scoring": "paper"}
        thinned = {"downsample": 5, "downsample_scoring": False, "stride": 5}
        training = {"margin": None, "max_epochs": epochs, "patience": None, "batch_size": 128}
        return cls(**{**AS_PUBLISHED, **paper, **thinned, **training, **overrides})

    @property
    def alpha(self) -> float:
        """Can be set after `fit`. The threshold moves with it."""
        return round(float(to_numpy(self._alpha)), 7) if self.built else self._first_alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        value = _arguments.number("alpha", value, 0, 1, ends="[]")
        if not self.built:
            self._first_alpha = value
            return
        if (threshold := self.threshold) is not None:
            old, new = np.interp([self.alpha, value], _ALPHAS, to_numpy(self._thresholds))
            self._threshold.assign(new * (threshold / old if old > 0 else 1))
        self._alpha.assign(value)
        self._changed()

    def _prepare_threshold(self, score: Callable[[], np.ndarray], rule: ThresholdRule) -> None:
        """The score is linear in alpha, so two runs give it for all."""
        alpha, extremes = to_numpy(self._alpha), []
        try:
            for extreme in (0.0, 1.0):
                self._alpha.assign(extreme)
                extremes.append(score())
        finally:
            self._alpha.assign(alpha)
        levels = [rule((1 - weight) * extremes[0] + weight * extremes[1]) for weight in _ALPHAS]
        self._thresholds.assign(np.maximum(levels, 0).astype(np.float32))

    def _refined(self, layout: Layout) -> Layout:
        return layout if self.downsample_scoring else replace(layout, thinning=self.downsample)

    @property
    def _rows_per_point(self) -> int:
        """In scoring. The layout decides: older weights come without thinning."""
        layout = self._layout
        thinned = layout.thinning > 1 if layout else not self.downsample_scoring
        return 1 if thinned else self.downsample

    def rows_per_error(self, window: int) -> int:
        return window * self._rows_per_point

    def build_network(self, sensors: int) -> None:
        size = self.window * sensors
        outer = self.hidden_units or max(size // 2, 1)
        widths = [size, outer, max(outer // 2, 1), self.latent_units]
        self.encoder = DenseStack(widths, "relu", name="encoder")
        self.decoder_1 = DenseStack(widths[::-1], "sigmoid", name="decoder_1")
        self.decoder_2 = DenseStack(widths[::-1], "sigmoid", name="decoder_2")
        self._alpha = add_state(self, "alpha", (), self._first_alpha)
        # The threshold at each of `_ALPHAS`.
        self._thresholds = add_state(self, "thresholds", _ALPHAS.shape)

    def _adapt_network(self, scaled: np.ndarray, rows: Rows) -> None:
        if self.scoring == "gaussian" and not self.epochs_trained:
            # Start at each sensor's mean: a sigmoid takes many steps to get near 0 or 1.
            mean = np.clip(to_numpy(self.scaler.shift), 0.005, 0.995)
            mean = np.full_like(mean, _MIDDLE) if self._centers else mean
            for decoder in (self.decoder_1, self.decoder_2):
                decoder.dense_2.bias.assign(np.tile(np.log(mean / (1 - mean)), self.window))
            # Inputs that are all positive would switch off many of the encoder's ReLUs for good.
            entry = self.encoder.dense
            entry.bias.assign(-np.tile(mean, self.window) @ to_numpy(entry.kernel))
            self.encoder.dense_2.bias.assign(np.full(self.latent_units, 0.5, np.float32))

    def _make_error_model(self, sensors: int) -> ErrorModel:
        scorings = None
        if self.scoring == "gaussian":
            first = GaussianErrors(sensors, sensors, self._settings)
            first.over_windows(self.window, self.window - 1)
            scorings = first, GaussianErrors(sensors, sensors, self._settings, prefix="adversary_")
        return _MixedErrors(self._alpha, scorings, self.rows_per_error(self.window))

    def _floats_per_row(self, sensors: int) -> int:
        return 4 * self.rows_per_error(self.window) * sensors

    def _flat_windows(self, scaled: Tensor) -> Tensor:
        count = self._rows_per_point
        # One set of windows for each offset within a down-sampled point.
        shifted = [unfold(rows, self.window, count) for rows in lagged(scaled, count)]
        windows = median_of(shifted)
        if self._centers:
            windows = windows - ops.mean(windows, axis=2, keepdims=True) + _MIDDLE
        return ops.reshape(windows, (-1, self.window * scaled.shape[-1]))

    def _newest_points(self, scaled: Tensor) -> Tensor:
        count = self._rows_per_point
        return median_of(lagged(trimmed(scaled, (self.window - 1) * count), count))

    def _distance(self, windows: Tensor, rebuilt: Tensor) -> Tensor:
        """The paper's ||.||, averaged over the batch, unless `compile` was given a loss."""
        self._has_error_loss, errors = True, windows - ops.cast(rebuilt, "float32")
        if self.loss is not None:
            return self.error_loss(windows, errors)
        # The epsilon keeps the gradient finite at a perfect reconstruction.
        return ops.mean(ops.sqrt(ops.sum(ops.square(errors), axis=-1) + 1e-12))

    def codes(self, scaled: Tensor) -> Tensor:
        Z = self.encoder(self._flat_windows(scaled))
        return ops.reshape(Z, (ops.shape(scaled)[0], -1, Z.shape[-1]))

    def training_losses(self, scaled: Tensor, training: bool = False) -> dict[str, Tensor]:
        """The body of Algorithm 1's loop, short of the update. W1, W2 and W22 are its primed Ws."""
        E, D1, D2 = self.encoder, self.decoder_1, self.decoder_2
        W = self._flat_windows(scaled)
        Z = E(W)
        W1, W2 = D1(Z), D2(Z)
        W22 = D2(E(W1))
        # n is the epoch. At 1 only the autoencoders' terms count, and at infinity only the game's.
        epoch = self._epochs_done + 1
        n = {"both": epoch, "autoencoder": 1, "adversarial": math.inf}[self.phases]
        error_1, error_2 = self._distance(W, W1), self._distance(W, W2)  # Equation 4.
        adversarial = rewarded = self._distance(W, W22)  # Equation 6.
        if self.margin is not None:
            rewarded = ops.minimum(adversarial, self.margin * ops.stop_gradient(error_1))
        penalty = sum(loss for layer in self.layers for loss in layer.losses)  # Of regularisers.
        return {
            "loss": error_1,
            "ae1_loss": 1 / n * error_1 + (1 - 1 / n) * adversarial + penalty,  # Equation 7.
            "ae2_loss": 1 / n * error_2 - (1 - 1 / n) * rewarded + penalty,  # Equation 8.
        }

    def _network_outputs(self, scaled: Tensor, mode: Mode = PLAIN) -> Outputs:
        """Algorithm 2, up to the two differences of equation 9."""
        W = self._flat_windows(scaled)
        W1 = self.decoder_1(self.encoder(W))
        W22 = self.decoder_2(self.encoder(W1))
        shape = (ops.shape(scaled)[0], -1, self.window, scaled.shape[-1])
        return {
            "errors": ops.reshape(W - W1, shape),
            "adversary_errors": ops.reshape(W - W22, shape),
        }

    def errors(self, scaled: Tensor, training: bool = False) -> Tensor:
        return self._network_outputs(scaled)["errors"]

    # The two-player step. Each back end supplies only the gradients.

    def compile(self, optimizer: Any = None, loss: Any = None, **kwargs: Any) -> None:
        """`optimizer` trains the first autoencoder, and a copy of it the second."""
        super().compile(optimizer, loss, **kwargs)
        with backend().scope(self):
            self.adversary_optimizer = cloned(self.optimizer)

    def _own_optimizers(self) -> list[keras.optimizers.Optimizer]:
        return [self.optimizer, self.adversary_optimizer]

    @property
    def non_trainable_variables(self) -> list[keras.Variable]:
        # JAX's trainer carries one optimizer from step to step, so the second travels here.
        second = self.adversary_optimizer.variables if self.adversary_optimizer else []
        return [*super().non_trainable_variables, *second]

    def train_step(self, *state_and_data: Any) -> Any:
        """One step of Algorithm 1: L_AE1 updates E and D1, and L_AE2 updates E and D2.

        Both gradients come from one forward pass, and each has its own optimizer. Adding the two
        losses instead would cancel the adversarial terms.
        """
        E, D1, D2 = (x.trainable_weights for x in (self.encoder, self.decoder_1, self.decoder_2))
        players = [
            Player(loss="ae1_loss", weights=[*E, *D1], optimizer=self.optimizer),
            Player(loss="ae2_loss", weights=[*E, *D2], optimizer=self.adversary_optimizer),
        ]
        return backend().two_player_step(self, players, *state_and_data)
