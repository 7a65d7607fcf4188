"""Two autoencoders with one encoder, trained against each other."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, Self

import keras
import numpy as np
from keras import ops

from keras_tsad import _arguments
from keras_tsad.layers import GaussianScorer
from keras_tsad.layers._common import (
    Tensor,
    add_state,
    lagged,
    register,
    square_rooted,
    to_numpy,
    unfold,
)
from keras_tsad.models import _backends
from keras_tsad.models._detector import Detector
from keras_tsad.models._optimizers import cloned
from keras_tsad.models._settings import AS_PUBLISHED
from keras_tsad.models._training import Training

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


def _mean_norm(errors: Tensor) -> Tensor:
    # The epsilon keeps the gradient finite at a perfect reconstruction.
    return ops.mean(ops.sqrt(ops.sum(ops.square(errors), axis=-1) + 1e-12))


def _median(values: list[Tensor]) -> Tensor:
    """Element by element, with a sorting network: `ops.sort` is very slow on short axes."""
    count = len(values)
    for turn in range(count):
        for at in range(turn % 2, count - 1, 2):
            pair = values[at : at + 2]
            values[at : at + 2] = ops.minimum(*pair), ops.maximum(*pair)
    middle = count // 2
    return values[middle] if count % 2 else (values[middle - 1] + values[middle]) / 2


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
        downsample: Each point is the median of this many rows.
        scoring: "gaussian" whitens the errors; "paper" is equation 9.
        **kwargs: See `Detector`.

    >>> USAD.from_paper("smap").latent_units
    55
    """

    _DEFAULTS: ClassVar[dict[str, Any]] = {"scaling": "minmax", "max_epochs": 4, "patience": 2}
    _LOGGED: ClassVar[tuple[str, ...]] = ("ae1_loss", "ae2_loss")
    _WINDOWS: ClassVar[tuple[int, int]] = (24, 48)
    # The 1/n schedule leaves only the first epochs for reconstruction, so they must be long.
    _STEPS: ClassVar[int] = 150

    def __init__(
        self,
        window: int | str = "auto",
        *,
        latent_units: int = 16,
        hidden_units: int | None = 64,
        alpha: float = 0.5,
        phases: str = "both",
        downsample: int = 1,
        scoring: str = "gaussian",
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(window=window, seed=seed, **kwargs)
        # The decoders end in a sigmoid.
        _arguments.choice("scaling", self._settings.scaling, ["minmax"])
        self.latent_units = _arguments.integer("latent_units", latent_units)
        self.hidden_units = _arguments.integer_or("hidden_units", hidden_units, None, minimum=2)
        self.phases = _arguments.choice("phases", phases, ["both", "autoencoder", "adversarial"])
        self.downsample = _arguments.integer("downsample", downsample)
        self.scoring = _arguments.choice("scoring", scoring, ["gaussian", "paper"])
        self.alpha = alpha
        self.adversary_optimizer: Any = None

    @classmethod
    def from_paper(cls, name: str = "smd", **overrides: Any) -> Self:
        """For "swat", "wadi", "smd", "smap" or "msl"."""
        window, epochs, latent = _PAPER[_arguments.choice("name", str(name).lower(), _PAPER)]
        paper = {"window": window, "latent_units": latent, "hidden_units": None, "scoring": "paper"}
        training = {"downsample": 5, "stride": 5, "max_epochs": epochs, "patience": None}
        return cls(**{**AS_PUBLISHED, **paper, **training, "batch_size": 128, **overrides})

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
            self._threshold.assign(new * (threshold / old if old > 0 else 1))
        self._alpha.assign(value)

    def _choose_threshold(
        self, score: Callable[[], np.ndarray], rule: Callable[[np.ndarray], float]
    ) -> np.ndarray:
        """Also keep the threshold of every other alpha; the score is linear in it."""
        alpha, extremes = self.alpha, []
        try:
            for extreme in (0.0, 1.0):
                self._alpha.assign(extreme)
                extremes.append(score())
        finally:
            self._alpha.assign(alpha)
        mixes = ((1 - weight) * extremes[0] + weight * extremes[1] for weight in _ALPHAS)
        self._thresholds.assign(np.array([max(rule(mix), 0) for mix in mixes], np.float32))
        return super()._choose_threshold(score, rule)

    def rows_per_error(self, window: int) -> int:
        return window * self.downsample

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
        if self.scoring == "gaussian":
            self.adversary_scorer = GaussianScorer(
                self._settings.error_floor, self._settings.shrinkage, name="adversary_scorer"
            )
            self.adversary_scorer.build((None, sensors))

    def _adapt(self, training: Training) -> None:
        if self.scoring == "gaussian" and not self.epochs_trained:
            # Start at each sensor's mean: a sigmoid takes many steps to get near 0 or 1.
            mean = np.clip(to_numpy(self.scaler.shift), 0.005, 0.995)
            for decoder in (self.decoder_1, self.decoder_2):
                decoder[-1].bias.assign(np.tile(np.log(mean / (1 - mean)), self.window))
            # Inputs that are all positive would switch off many of the encoder's ReLUs for good.
            entry = self.encoder[0]
            entry.bias.assign(-np.tile(mean, self.window) @ to_numpy(entry.kernel))
            self.encoder[-1].bias.assign(np.full(self.latent_units, 0.5, np.float32))

    def _error_width(self) -> int:
        return self._layout.sensors if self.scoring == "gaussian" else 0

    def _floats_per_row(self) -> int:
        return 4 * self.window * self.downsample * self._layout.sensors

    def _flat_windows(self, scaled: Tensor) -> Tensor:
        size = self.window * self._layout.sensors
        # One set of windows for each offset within a down-sampled point.
        shifted = [
            ops.reshape(unfold(rows, self.window, self.downsample), (-1, size))
            for rows in lagged(scaled, self.downsample)
        ]
        return _median(shifted)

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
        adversarial = _mean_norm(again)
        share = {"both": 1 / (self._epochs_done + 1), "autoencoder": 1.0, "adversarial": 0.0}[
            self.phases
        ]
        return {
            "loss": own_1,
            "ae1_loss": share * own_1 + (1 - share) * adversarial,
            "ae2_loss": share * own_2 - (1 - share) * adversarial,
        }

    def _inspect(self, scaled: Tensor) -> dict[str, Tensor]:
        shape = (ops.shape(scaled)[0], -1, self.window, self._layout.sensors)
        first, again, _ = self._misses(scaled)
        return {"errors": ops.reshape(first, shape), "adversary_errors": ops.reshape(again, shape)}

    def errors(self, scaled: Tensor, training: bool = False) -> Tensor:
        return self._inspect(scaled)["errors"]

    def _attribute(self, outputs: dict[str, Tensor]) -> Tensor:
        errors = outputs["errors"], outputs["adversary_errors"]
        if self.scoring == "paper":
            first, again = (square_rooted(ops.sum(ops.square(e), axis=2)) for e in errors)
        else:
            first = ops.mean(self.scorer(errors[0]), axis=2)
            again = ops.mean(self.adversary_scorer(errors[1]), axis=2)
        return self._alpha * first + (1 - self._alpha) * again

    def _fit_scorer(self, training: Training) -> None:
        if self.scoring == "gaussian":
            super()._fit_scorer(training)
            self.adversary_scorer.adapt(training.training_errors("adversary_errors"))

    # The two-player step. Each back end supplies only the gradients.

    def compile(self, optimizer: Any = None, loss: Any = None, **kwargs: Any) -> None:
        """`optimizer` trains the first autoencoder, and a copy of it the second."""
        if _backends.active().loops_in_graph(self):
            # Its steps are so short that returning to Python would take a third of each.
            kwargs.setdefault("steps_per_execution", _STEPS_PER_EXECUTION)
        if keras.backend.backend() == "jax":
            # Keras's dynamic loss scaling cannot run twice inside one JAX step.
            kwargs["auto_scale_loss"] = False
        super().compile(optimizer, loss, **kwargs)
        with _backends.active().scope(self):
            self.adversary_optimizer = cloned(self.optimizer)

    def _optimizers(self) -> list[keras.optimizers.Optimizer]:
        first = super()._optimizers()
        return first and [*first, self.adversary_optimizer]

    @property
    def non_trainable_variables(self) -> list[keras.Variable]:
        # JAX's trainer carries one optimizer from step to step, so the second travels here.
        second = self.adversary_optimizer.variables if self.adversary_optimizer else []
        return [*super().non_trainable_variables, *second]

    def _begin_epoch(self) -> None:
        # Callbacks that change the learning rate know of one optimizer only.
        first: Any = getattr(self.optimizer, "inner_optimizer", self.optimizer)
        if isinstance(rate := first.get_config()["learning_rate"], float):
            self.adversary_optimizer.learning_rate = rate

    def _player_weights(self) -> list[list[keras.Variable]]:
        return [
            [weight for layer in (*self.encoder, *decoder) for weight in layer.trainable_weights]
            for decoder in (self.decoder_1, self.decoder_2)
        ]

    def _player_losses(self, terms: dict[str, Tensor]) -> list[Tensor]:
        pairs = zip(self._optimizers(), self._LOGGED, strict=True)
        return [optimizer.scale_loss(terms[name]) for optimizer, name in pairs]

    def _finish_step(self, gradients: list[Any], terms: dict[str, Tensor]) -> dict[str, Tensor]:
        players = zip(self._optimizers(), gradients, self._player_weights(), strict=True)
        for optimizer, own_gradients, weights in players:
            optimizer.apply(list(own_gradients), weights)
        self._loss_tracker.update_state(terms["loss"])
        return self.compute_metrics(None, None, terms)

    def train_step(self, *state_and_data: Any) -> Any:
        return _backends.active().two_player_step(self, *state_and_data)


def _through(layers: list[keras.layers.Layer], x: Tensor) -> Tensor:
    for layer in layers:
        x = layer(x)
    return ops.cast(x, "float32")
