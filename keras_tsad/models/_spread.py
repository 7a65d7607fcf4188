"""The LSTM encoder-decoders: EncDec-AD, and SPREAD with its sparse input layer."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Self, Unpack

import keras
import numpy as np
from keras import ops

from keras_tsad import _arguments
from keras_tsad._fitting.network import ErrorModel, GaussianErrors
from keras_tsad._fitting.settings import AS_PUBLISHED, Defaults, SharedArguments
from keras_tsad._series.rows import Rows
from keras_tsad.layers._common import (
    Tensor,
    add_state,
    register,
    seeded_dropout,
    square_rooted,
    trailing_mean,
    trimmed,
    unfold,
)
from keras_tsad.layers._mode import Outputs
from keras_tsad.layers._sparse_dense import SparseDense
from keras_tsad.models._detector import Detector

PAPER_WINDOWS = {"ghl": 100, "turbomachinery": 20, "pulverizer": 60}


class _EncoderDecoder(Detector):
    """What the two share: all but the layer before the encoder."""

    DEFAULTS = Defaults({"learning_rate": 1e-2, "views": True}, windows=(24, 48), pools_rows=True)
    _PAPER: ClassVar[dict[str, Any]] = {}
    newest_error = 0

    def __init__(self, units: int, depth: int, dropout: float, scoring: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = _arguments.integer("units", units)
        self.depth = _arguments.integer("depth", depth)
        self.dropout = _arguments.number("dropout", dropout, 0, 1)
        self.scoring = _arguments.choice("scoring", scoring, ["window", "last", "paper"])

    @classmethod
    def from_paper(cls, name: str = "turbomachinery", **overrides: Any) -> Self:
        """For "ghl", "turbomachinery" or "pulverizer"."""
        window = PAPER_WINDOWS[_arguments.choice("name", str(name).lower(), PAPER_WINDOWS)]
        paper = {"window": window, "dropout": 0.25, "learning_rate": 5e-4, "scoring": "paper"}
        unstated = {"units": 50, "scaling": "standard", "batch_size": 64}
        budget = {"max_epochs": 200, "patience": 10}
        return cls(**{**AS_PUBLISHED, **paper, **unstated, **budget, **cls._PAPER, **overrides})

    def _build_front(self, sensors: int) -> int:
        """Create what comes before the encoder, and return its width."""
        raise NotImplementedError

    def _front(self, scaled: Tensor) -> Tensor:
        raise NotImplementedError

    def _projected(self, errors: Tensor) -> Tensor:
        return errors

    def build_network(self, sensors: int) -> None:
        def stack(width: int, **options: Any) -> list[keras.layers.LSTM]:
            lstms = [
                keras.layers.LSTM(self.units, return_sequences=True, **options)
                for _ in range(self.depth)
            ]
            for level, lstm in enumerate(lstms):
                lstm.build((None, None, self.units if level else width))
            return lstms

        self.encoder = stack(self._build_front(sensors), return_state=True)
        self.decoder = stack(1)
        self.readout = keras.layers.Dense(sensors, name="readout")
        self.readout.build((None, None, self.units))
        # A layer of its own: the LSTM's argument would reuse one mask for all steps.
        self.drop = seeded_dropout(self.dropout, name="drop")

    def _make_error_model(self, sensors: int) -> ErrorModel:
        rows = self.window if self.scoring == "window" else 1

        def adjust(shares: Tensor, outputs: Outputs) -> Tensor:
            return square_rooted(shares) if self.scoring == "paper" else shares / rows

        return GaussianErrors(sensors, sensors, self._settings, adjust).over_windows(rows, 0)

    def _floats_per_row(self, sensors: int) -> int:
        return self.window * (3 * sensors + 2 * self.units * self.depth)

    def _encoded(self, scaled: Tensor, training: bool) -> tuple[list[Any], Tensor | float]:
        """Each layer's last states for every window, and the level that was taken out of those."""
        if self._centers:
            level = ops.expand_dims(trailing_mean(scaled, self.window), 2)
            x = self._front(unfold(scaled, self.window) - level)
        else:
            level, x = 0.0, unfold(self._front(scaled), self.window)
        x = ops.reshape(x, (-1, self.window, x.shape[-1]))
        states = []
        for lstm in self.encoder:
            x, *state = lstm(self.drop(x, training=training), training=training)
            states.append(state)
        return states, level

    def _rebuilt(self, scaled: Tensor, steps: int, training: bool) -> tuple[Tensor, Tensor]:
        """`(batch, windows, steps, sensors)`: each window's rows, newest first, and errors."""
        states, level = self._encoded(scaled, training)
        target = ops.flip(unfold(trimmed(scaled, self.window - steps), steps) - level, axis=2)
        # The decoder has only the encoder's state to go on.
        x = ops.zeros((ops.shape(states[0][0])[0], steps, 1), self.compute_dtype)
        for lstm, state in zip(self.decoder, states, strict=True):
            x = self.drop(lstm(x, initial_state=state, training=training), training=training)
        rebuilt = ops.reshape(self.readout(x), (ops.shape(scaled)[0], -1, steps, scaled.shape[-1]))
        return target, self._projected(target - ops.cast(rebuilt, "float32"))

    def codes(self, scaled: Tensor) -> Tensor:
        hidden, _ = self._encoded(scaled, training=False)[0][-1]
        return ops.reshape(hidden, (ops.shape(scaled)[0], -1, self.units))

    def errors(self, scaled: Tensor, training: bool = False) -> Tensor:
        return self._rebuilt(scaled, self.window if self.scoring == "window" else 1, training)[1]

    def training_losses(self, scaled: Tensor, training: bool = False) -> dict[str, Tensor]:
        # The squared norm of a row's errors is their mean square times the sensors.
        mean = self.error_loss(*self._rebuilt(scaled, self.window, training))
        return {"loss": scaled.shape[-1] * mean}


@register
class EncDecAD(_EncoderDecoder):
    """Rebuilds each window backwards from an LSTM's state, and scores the errors.

    Malhotra et al. (2016), as described by Gugulothu et al. (2018), "Sparse Neural Networks for
    Anomaly Detection in High-Dimensional Time Series". For a window x, by their numbers:

        e = x - readout(decoder(encoder(x))),  L = mean over t of ||e[t]||^2      (1)
        a[t] = sqrt((e[t] - mean)' inverse(covariance) (e[t] - mean))             (2)

    Args:
        window: The rows rebuilt at once.
        units: The width of each LSTM layer.
        depth: The layers in the encoder, and in the decoder.
        dropout: The rate on the connections that are not recurrent.
        scoring: The squared Mahalanobis distance of the errors, averaged over the "window" or at
            its "last" row; or "paper", the plain distance at the last row.
        pca_variance: If given, model only the principal components that hold this share of the
            variance. 0.95 is the paper's PCA-AD.
        **kwargs: The shared arguments.

    >>> EncDecAD.from_paper("ghl", pca_variance=0.95).window
    100
    """

    def __init__(
        self,
        window: int | str = "auto",
        *,
        units: int = 32,
        depth: int = 1,
        dropout: float = 0.0,
        scoring: str = "window",
        pca_variance: float | None = None,
        seed: int | None = None,
        **kwargs: Unpack[SharedArguments],
    ) -> None:
        super().__init__(units, depth, dropout, scoring, window=window, seed=seed, **kwargs)
        if pca_variance is not None:
            pca_variance = _arguments.number("pca_variance", pca_variance, 0, 1, ends="(]")
        self.pca_variance = pca_variance

    def _build_front(self, sensors: int) -> int:
        if self.pca_variance:
            # Square, with zeros for the dropped components, so the data does not set its shape.
            self.components = add_state(self, "components", (sensors, sensors))
        return sensors

    def _adapt_network(self, scaled: np.ndarray, rows: Rows) -> None:
        if self.pca_variance and not self.epochs_trained:
            normal = scaled[~rows.held_out]
            variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(normal, rowvar=False)))
            variances, axes = variances[::-1], axes[:, ::-1]
            kept = np.cumsum(variances) - variances < self.pca_variance * variances.sum()
            self.components.assign(axes * kept)

    def _front(self, scaled: Tensor) -> Tensor:
        return ops.matmul(scaled, self.components) if self.pca_variance else scaled

    def _projected(self, errors: Tensor) -> Tensor:
        if not self.pca_variance:
            return errors
        return ops.matmul(self._front(errors), ops.transpose(self.components))


@register
class SPREAD(_EncoderDecoder):
    """`EncDecAD` behind a sparse layer that reduces the sensors to a few features.

    Gugulothu et al. (2018), "Sparse Neural Networks for Anomaly Detection in High-Dimensional
    Time Series". https://www.researchgate.net/publication/326305246

        y[t] = ReLU(W x[t]),  e = x - readout(decoder(encoder(y)))                (3)
        L = mean over t of ||e[t]||^2 + l1 * mean(|W|)

    W is the kernel of the layer `reduction`.

    Args:
        window: The rows rebuilt at once.
        units: The width of each LSTM layer.
        depth: The layers in the encoder, and in the decoder.
        dropout: The rate on the connections that are not recurrent.
        scoring: See `EncDecAD`.
        reduced_units: The width of the sparse layer, or as a float its share of the sensors.
            "auto" is half of them, but at least 8.
        l1: The weight of its L1 penalty. 0 is the paper's FF-AD.
        **kwargs: The shared arguments.

    >>> SPREAD.from_paper("turbomachinery").l1
    0.01
    """

    _PAPER: ClassVar[dict[str, Any]] = {"reduced_units": 0.5}

    def __init__(
        self,
        window: int | str = "auto",
        *,
        units: int = 32,
        depth: int = 1,
        dropout: float = 0.0,
        scoring: str = "window",
        reduced_units: int | float | str = "auto",
        l1: float = 0.01,
        seed: int | None = None,
        **kwargs: Unpack[SharedArguments],
    ) -> None:
        super().__init__(units, depth, dropout, scoring, window=window, seed=seed, **kwargs)
        self.reduced_units = (
            _arguments.number("reduced_units", reduced_units, 0, 1, ends="(]")
            if isinstance(reduced_units, float)
            else _arguments.integer_or("reduced_units", reduced_units, "auto")
        )
        self.l1 = _arguments.number("l1", l1)

    def _build_front(self, sensors: int) -> int:
        width = self.reduced_units
        if isinstance(width, str):
            width = max(sensors // 2, 8)
        elif isinstance(width, float):
            width = math.ceil(width * sensors)
        self.reduction = SparseDense(width, self.l1, name="reduction")
        self.reduction.build((None, None, sensors))
        return int(width)

    def _front(self, scaled: Tensor) -> Tensor:
        return self.reduction(scaled)

    def sparsity_factor(self) -> float:
        """The share of the sparse layer's weights below a tenth of their mean size."""
        self.layout  # noqa: B018
        return self.reduction.sparsity_factor()
