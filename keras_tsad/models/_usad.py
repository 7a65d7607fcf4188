"""Two autoencoders with one encoder, trained against each other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import keras
import numpy as np
from keras import ops

from keras_tsad import _arguments, _upstream
from keras_tsad._pipeline.layout import Layout
from keras_tsad._pipeline.scoring import (
    GaussianScoring,
    Outputs,
    Scoring,
    ThresholdRule,
)
from keras_tsad._pipeline.settings import AS_PUBLISHED, Defaults, SharedArguments
from keras_tsad._pipeline.single import SinglePipeline
from keras_tsad._runtime import backends
from keras_tsad._runtime.engine import PLAIN, Mode
from keras_tsad._series.rows import Rows
from keras_tsad._training.optimizers import cloned
from keras_tsad._training.sampling import Sampler
from keras_tsad.layers._common import (
    Tensor,
    add_state,
    lagged,
    median_of,
    register,
    square_rooted,
    to_numpy,
    unfold,
)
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
_STEPS_PER_EXECUTION = 25
# Where a window without its level lies, within the decoders' range of 0 to 1.
_MIDDLE = 0.5


def _mean_norm(errors: Tensor) -> Tensor:
    # The epsilon keeps the gradient finite at a perfect reconstruction.
    return ops.mean(ops.sqrt(ops.sum(ops.square(errors), axis=-1) + 1e-12))


@dataclass(frozen=True)
class _MixedScoring(Scoring):
    """`alpha` of the first error and the rest of the adversary's.

    Attributes:
        thresholds: The threshold at each of `_ALPHAS`.
        gaussians: One for each error; None for the paper's plain norms.
    """

    alpha: keras.Variable
    thresholds: keras.Variable
    gaussians: tuple[GaussianScoring, GaussianScoring] | None
    span: int = 1

    @property
    def layers(self) -> dict[str, keras.layers.Layer]:
        return {**self.gaussians[1].layers, **self.gaussians[0].layers} if self.gaussians else {}

    def adapt(self, sampler: Sampler) -> None:
        for gaussian in self.gaussians or ():
            gaussian.adapt(sampler)

    def sources(self, outputs: Outputs) -> list[Tensor]:
        errors = outputs["errors"], outputs["adversary_errors"]
        if self.gaussians:
            return [gaussian(outputs) / errors[0].shape[2] for gaussian in self.gaussians]
        return [square_rooted(ops.sum(ops.square(e), axis=2)) for e in errors]

    def mix(self) -> list[Any]:
        return [1 * self.alpha, 1 - self.alpha]

    def __call__(self, outputs: Outputs) -> Tensor:
        first, again = self.sources(outputs)
        return self.alpha * first + (1 - self.alpha) * again

    def present(self, outputs: Outputs, shares: Tensor) -> Tensor:
        return (self.gaussians[0].present if self.gaussians else super().present)(outputs, shares)

    def prepare_threshold(self, score: Callable[[], np.ndarray], rule: ThresholdRule) -> None:
        """The score is linear in alpha, so two runs give it for all."""
        alpha, extremes = to_numpy(self.alpha), []
        try:
            for extreme in (0.0, 1.0):
                self.alpha.assign(extreme)
                extremes.append(score())
        finally:
            self.alpha.assign(alpha)
        levels = [rule((1 - weight) * extremes[0] + weight * extremes[1]) for weight in _ALPHAS]
        self.thresholds.assign(np.maximum(levels, 0).astype(np.float32))


@register
class USAD(Detector):
    """Scores a window by how badly it is rebuilt, once and then again by an adversary.

    Audibert et al. (2020), "USAD: UnSupervised Anomaly Detection on Multivariate Time Series".
    Each step takes both gradients from one forward pass and gives each to its own optimizer; the
    encoder belongs to both. `fit` logs equations 7 and 8 as `ae1_loss` and `ae2_loss`. Their
    meaning changes every epoch, so `loss` and `val_loss` are the first reconstruction error.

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

    _DEFAULTS = Defaults(
        {"scaling": "minmax", "max_epochs": 4, "patience": 2, "views": True},
        {"views": False, "margin": None},
        averages=True,
        windows=(24, 48),
        # The 1/n schedule leaves only the first epochs for reconstruction, so they must be long.
        fewest_steps=150,
        logged=("ae1_loss", "ae2_loss"),
    )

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
        self.adversary_optimizer: Any = None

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
        """Can be set after `fit`. It is a weight, so nothing is retraced; the threshold follows."""
        return round(float(to_numpy(self._alpha)), 7) if self.built else self._first_alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        value = _arguments.number("alpha", value, 0, 1, ends="[]")
        if not self.built:
            self._first_alpha = value
            return
        if (threshold := self.threshold) is not None:
            old, new = np.interp([self.alpha, value], _ALPHAS, to_numpy(self._thresholds))
            self.internals.threshold.assign(new * (threshold / old if old > 0 else 1))
        self._alpha.assign(value)

    def _refined(self, layout: Layout) -> Layout:
        return layout if self.downsample_scoring else replace(layout, thinning=self.downsample)

    @property
    def _rows_per_point(self) -> int:
        """In scoring. The layout decides: older weights come without thinning."""
        layout = self.internals.planned
        thinned = layout.thinning > 1 if layout else not self.downsample_scoring
        return 1 if thinned else self.downsample

    def rows_per_error(self, window: int) -> int:
        return window * self._rows_per_point

    def build_network(self, sensors: int) -> None:
        size = self.window * sensors
        outer = self.hidden_units or max(size // 2, 1)
        widths = [size, outer, max(outer // 2, 1), self.latent_units]

        def stack(widths: list[int], last: str) -> list[keras.layers.Dense]:
            activations = ["relu", "relu", last]
            layers = list(map(keras.layers.Dense, widths[1:], activations))
            for layer, width in zip(layers, widths, strict=False):
                layer.build((None, width))
            return layers

        self.encoder = stack(widths, "relu")
        self.decoder_1 = stack(widths[::-1], "sigmoid")
        self.decoder_2 = stack(widths[::-1], "sigmoid")
        self._alpha = add_state(self, "alpha", (), self._first_alpha)
        self._thresholds = add_state(self, "thresholds", _ALPHAS.shape)

    def _adapt_network(self, scaled: np.ndarray, rows: Rows) -> None:
        if self.scoring == "gaussian" and not self.epochs_trained:
            # Start at each sensor's mean: a sigmoid takes many steps to get near 0 or 1.
            mean = np.clip(to_numpy(self.scaler.shift), 0.005, 0.995)
            mean = np.full_like(mean, _MIDDLE) if self._centers else mean
            for decoder in (self.decoder_1, self.decoder_2):
                decoder[-1].bias.assign(np.tile(np.log(mean / (1 - mean)), self.window))
            # Inputs that are all positive would switch off many of the encoder's ReLUs for good.
            entry = self.encoder[0]
            entry.bias.assign(-np.tile(mean, self.window) @ to_numpy(entry.kernel))
            self.encoder[-1].bias.assign(np.full(self.latent_units, 0.5, np.float32))

    def _make_scoring(self, sensors: int) -> Scoring:
        scorings = None
        if self.scoring == "gaussian":
            first = GaussianScoring(sensors, sensors, self._settings)
            first.over_windows(self.window, self.window - 1)
            scorings = first, GaussianScoring(sensors, sensors, self._settings, "adversary_")
        return _MixedScoring(
            self._alpha, self._thresholds, scorings, self.rows_per_error(self.window)
        )

    def _floats_per_row(self, sensors: int) -> int:
        return 4 * self.rows_per_error(self.window) * sensors

    def _flat_windows(self, scaled: Tensor) -> Tensor:
        count = self._rows_per_point
        # One set of windows for each offset within a down-sampled point.
        shifted = [unfold(rows, self.window, count) for rows in lagged(scaled, count)]
        windows = median_of(shifted, ops)
        if self._centers:
            windows = windows - ops.mean(windows, axis=2, keepdims=True) + _MIDDLE
        return ops.reshape(windows, (-1, self.window * scaled.shape[-1]))

    def _misses(self, scaled: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
        """W - AE1(W), W - AE2(AE1(W)), and the windows W with their code."""
        windows = self._flat_windows(scaled)
        code = _through(self.encoder, windows)
        first = _through(self.decoder_1, code)
        again = _through(self.decoder_2, _through(self.encoder, first))
        return windows - first, windows - again, (windows, code)

    def training_losses(self, scaled: Tensor, training: bool = False) -> dict[str, Tensor]:
        first, again, (windows, code) = self._misses(scaled)
        own_1, own_2 = _mean_norm(first), _mean_norm(windows - _through(self.decoder_2, code))
        adversarial = gained = _mean_norm(again)
        if self.margin is not None:
            gained = ops.minimum(adversarial, self.margin * ops.stop_gradient(own_1))
        share = {
            "both": 1 / (self.internals.epochs_done + 1),
            "autoencoder": 1.0,
            "adversarial": 0.0,
        }[self.phases]
        return {
            "loss": own_1,
            "ae1_loss": share * own_1 + (1 - share) * adversarial,
            "ae2_loss": share * own_2 - (1 - share) * gained,
        }

    def _network_outputs(self, scaled: Tensor, mode: Mode = PLAIN) -> Outputs:
        shape = (ops.shape(scaled)[0], -1, self.window, scaled.shape[-1])
        first, again, _ = self._misses(scaled)
        return {"errors": ops.reshape(first, shape), "adversary_errors": ops.reshape(again, shape)}

    def errors(self, scaled: Tensor, training: bool = False) -> Tensor:
        return self._network_outputs(scaled)["errors"]

    # The two-player step. Each back end supplies only the gradients.

    def compile(self, optimizer: Any = None, loss: Any = None, **kwargs: Any) -> None:
        """`optimizer` trains the first autoencoder, and a copy of it the second."""
        if backends.active().loops_in_graph(self):
            # Its steps are so short that returning to Python would take a third of each.
            kwargs.setdefault("steps_per_execution", _STEPS_PER_EXECUTION)
        if keras.backend.backend() == "jax":
            # Keras's dynamic loss scaling cannot run twice inside one JAX step.
            kwargs["auto_scale_loss"] = False
        super().compile(optimizer, loss, **kwargs)
        with backends.active().scope(self):
            self.adversary_optimizer = cloned(self.optimizer)
        assert isinstance(self.internals, SinglePipeline)
        self.internals.more_optimizers = [self.adversary_optimizer]

    @property
    def non_trainable_variables(self) -> list[keras.Variable]:
        # JAX's trainer carries one optimizer from step to step, so the second travels here.
        second = self.adversary_optimizer.variables if self.adversary_optimizer else []
        return [*super().non_trainable_variables, *second]

    def train_step(self, *state_and_data: Any) -> Any:
        optimizers = self.optimizer, self.adversary_optimizer
        weights = [
            [weight for layer in (*self.encoder, *decoder) for weight in layer.trainable_weights]
            for decoder in (self.decoder_1, self.decoder_2)
        ]

        def losses(terms: dict[str, Tensor]) -> list[Tensor]:
            pairs = zip(optimizers, self._DEFAULTS.logged, strict=True)
            return [optimizer.scale_loss(terms[name]) for optimizer, name in pairs]

        def finish(gradients: list[Any], terms: dict[str, Tensor]) -> dict[str, Tensor]:
            for optimizer, slopes, own in zip(optimizers, gradients, weights, strict=True):
                optimizer.apply(list(slopes), own)
            _upstream.loss_tracker(self).update_state(terms["loss"])
            return self.compute_metrics(None, None, terms)

        game = backends.Game(weights, losses, finish)
        return backends.active().two_player_step(self, game, *state_and_data)


def _through(layers: list[keras.layers.Layer], x: Tensor) -> Tensor:
    for layer in layers:
        x = layer(x)
    return ops.cast(x, "float32")
