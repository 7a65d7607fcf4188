"""The temporal hierarchical one-class network."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar, Unpack

import keras
import numpy as np
import pandas as pd
from keras import ops

from keras_tsad import _arguments
from keras_tsad._fitting.hold_out import Sampler
from keras_tsad._fitting.layout import Layout
from keras_tsad._fitting.network import ErrorModel, GaussianErrors
from keras_tsad._fitting.settings import AS_PUBLISHED, SPHERES, Defaults, Settings, SharedArguments
from keras_tsad._scoring import inference
from keras_tsad._series.runs import Series
from keras_tsad.layers._clustering import HierarchicalSoftClustering, Spheres
from keras_tsad.layers._common import Tensor, register, rescaled, trailing_mean, trimmed, unfold
from keras_tsad.layers._dilated_rnn import DilatedRNN, can_slide, sliding_last_two
from keras_tsad.layers._mode import PLAIN, Mode, Outputs
from keras_tsad.models._detector import Detector

# Window and stride, from the paper's section 4.1.
_PAPER = {
    "gesture": (80, 1),
    "power_demand": (80, 1),
    "kdd_cup99": (100, 1),
    "swat": (100, 1),
    "msl": (100, 100),
    "smap": (100, 100),
}
_MOST_SPHERE_ROWS = 16_384
_Item = TypeVar("_Item")


def _as_paper_distance(shares: Tensor, outputs: Outputs) -> Tensor:
    """The cluster distance knows no sensors, so the forecast errors say how to split it."""
    return rescaled(shares, ops.sum(outputs["distances"] * outputs["relevance"], axis=-1))


class _SphereErrors(GaussianErrors):
    """The mean distance of each scale to its own spheres, split as the forecast errors are."""

    def __init__(
        self, sensors: int, width: int, settings: Settings, spheres: list[Spheres]
    ) -> None:
        super().__init__(sensors, width, settings)
        self._spheres = spheres

    @property
    def layers(self) -> dict[str, keras.layers.Layer]:
        return {**super().layers, **{spheres.name: spheres for spheres in self._spheres}}

    def adapt(self, sampler: Sampler) -> None:
        _, errors, scales = sampler.gathered(
            ["errors", "scales"], held_out=False, most=_MOST_SPHERE_ROWS
        )
        self.scorer.adapt(errors)
        for level, spheres in enumerate(self._spheres):
            spheres.adapt(scales[:, level])

    def __call__(self, outputs: Outputs) -> Tensor:
        scales = ops.unstack(outputs["scales"], axis=2)
        distances = [spheres(scale) for spheres, scale in zip(self._spheres, scales, strict=True)]
        return rescaled(super().__call__(outputs), ops.mean(ops.stack(distances), axis=0))


@register
class THOC(Detector):
    """A dilated RNN whose scales are fused by hierarchical clustering, trained as one class.

    Shen, Li and Kwok (2020), "Timeseries Anomaly Detection using Temporal Hierarchical One-Class
    Network". By the paper's numbers, for the scales l with the skip lengths s:

        f[l] = RNN(f[l - 1]), whose state comes from s[l] rows back          (4)
        d, R = the distance and the relevance of each top-level centre       (5-8, 10)
        L_THOC = mean(R * d) + l2 * ||weights||^2                            (9)
        L_orth = mean over l of ||C[l]' C[l] - I||^2                         (11)
        L_TSS = mean over l of ||W[l] f[l](t - s[l]) - x(t)||^2              (12)
        L = L_THOC + a * L_orth + b * L_TSS                                  (13)

    The layers are `rnn`, `clustering` with the centres C, and the `predictors` W. `fit` logs the
    three losses apart, as `thoc_loss`, `orthogonality_loss` and `tss_loss`.

    Reference:
    https://proceedings.neurips.cc/paper/2020/hash/97e401a02082021fd24957f852e0e475-Abstract.html

    Args:
        window: The rows that the RNN reads for one score.
        units: The width of the RNN and of the cluster centres.
        dilations: The skip length of each RNN layer.
        clusters: The centres at each level, or one number for all; 1 is "one hypersphere".
        cell: "gru", "lstm" or "simple".
        temperature: Of the soft assignment.
        hierarchical: False clusters the top scale only: the paper's flat "RNN-top".
        thoc_weight: That of the loss that pulls windows to the centres; 0 turns it off.
        orthogonality_weight: That of the loss that keeps the centres apart.
        tss_weight: That of the loss of each scale's forecast.
        l2: The weight of the squared norm of all trainable weights.
        scoring: "forecast" scores the errors of the self-supervised forecasts under a Gaussian.
            "cluster" is each scale's distance to its normal clusters. "paper" is the paper's own
            distance of the fused features, which training makes all but constant.
        **kwargs: The shared arguments.

    >>> THOC.from_paper("gesture").window
    80
    """

    DEFAULTS = Defaults(
        {"learning_rate": 1e-2, "max_epochs": 10, "views": True},
        largest_batch=32,
        logged=("thoc_loss", "orthogonality_loss", "tss_loss"),
    )
    newest_error = 0

    def __init__(
        self,
        window: int | str = "auto",
        *,
        units: int = 32,
        dilations: Sequence[int] = (1, 2, 4),
        clusters: int | Sequence[int] = 4,
        cell: str = "gru",
        temperature: float = 1.0,
        hierarchical: bool = True,
        thoc_weight: float = 1.0,
        orthogonality_weight: float = 1.0,
        tss_weight: float = 10.0,
        l2: float = 1e-6,
        scoring: str = "forecast",
        seed: int | None = None,
        **kwargs: Unpack[SharedArguments],
    ) -> None:
        super().__init__(window=window, seed=seed, **kwargs)
        self.units = _arguments.integer("units", units)
        self.dilations = _arguments.integers("dilations", dilations)
        levels = len(self.dilations)
        self.clusters = _arguments.integers(
            "clusters", clusters if isinstance(clusters, Sequence) else [clusters] * levels
        )
        if len(self.clusters) != levels:
            raise ValueError(
                f"`clusters` needs one number for each of the {levels} `dilations`. "
                f"Received: clusters={clusters!r}"
            )
        _arguments.integer_or("window", window, "auto", minimum=max(self.dilations) + 1)
        self.cell = _arguments.choice("cell", cell, ["gru", "lstm", "simple"])
        self.temperature = _arguments.number("temperature", temperature, ends="()")
        self.hierarchical = bool(hierarchical)
        self.thoc_weight = _arguments.number("thoc_weight", thoc_weight)
        self.orthogonality_weight = _arguments.number("orthogonality_weight", orthogonality_weight)
        self.tss_weight = _arguments.number("tss_weight", tss_weight)
        self.l2 = _arguments.number("l2", l2)
        self.scoring = _arguments.choice("scoring", scoring, ["forecast", "cluster", "paper"])

    @classmethod
    def from_paper(cls, name: str = "gesture", **overrides: Any) -> Self:
        """For "gesture", "power_demand", "kdd_cup99", "swat", "msl" or "smap"."""
        window, stride = _PAPER[_arguments.choice("name", str(name).lower(), _PAPER)]
        paper = {"window": window, "stride": stride, "scoring": "cluster", "scaling": "standard"}
        unstated = {"clusters": 6, "tss_weight": 1.0, "batch_size": 64}
        budget = {"max_epochs": 4, "patience": None}
        return cls(**{**AS_PUBLISHED, **paper, **unstated, **budget, **overrides})

    def _refined(self, layout: Layout) -> Layout:
        if self.scoring != "cluster":
            return layout
        return replace(layout, parts=(*layout.parts, SPHERES))

    @property
    def _scored_by(self) -> str:
        """The layout decides: "cluster" in older files is what is now called "paper"."""
        if self.scoring == "cluster" and SPHERES not in self.layout.parts:
            return "paper"
        return self.scoring

    def _levels(self, scaled: Tensor) -> Tensor:
        """Each window's: the mean of its first half, which gives away nothing that is scored."""
        half = max(self.window // 2, 1)
        return trailing_mean(trimmed(scaled, 0, self.window - half), half)

    def _choose_window(self, period: int | None, longest: int) -> int:
        skip = max(self.dilations)
        return max(min(max(self.DEFAULTS.window_for(period), 2 * skip), longest), skip + 1)

    def build_network(self, sensors: int) -> None:
        self.rnn = DilatedRNN(self.units, self.dilations, self.cell, name="rnn")
        self.rnn.build((None, None, sensors))
        clusters = self._clustered(self.clusters)
        self.clustering = HierarchicalSoftClustering(clusters, self.temperature, name="clustering")
        self.clustering.build([(None, self.units)] * len(clusters))
        self.predictors = [keras.layers.Dense(sensors, use_bias=False) for _ in self.dilations]
        for predictor in self.predictors:
            predictor.build((None, self.units))

    def _clustered(self, levels: Sequence[_Item]) -> list[_Item]:
        return list(levels) if self.hierarchical else [levels[-1]]

    def _make_error_model(self, sensors: int) -> ErrorModel:
        sizes = sensors, len(self.dilations) * sensors, self._settings
        if self.scoring == "forecast":
            return GaussianErrors(*sizes)
        if self._scored_by == "paper":
            return GaussianErrors(*sizes, _as_paper_distance)
        counts = enumerate(self._clustered(self.clusters))
        return _SphereErrors(
            *sizes, [Spheres(k, self.units, name=f"spheres_{n}") for n, k in counts]
        )

    def _floats_per_row(self, sensors: int) -> int:
        return self.window * (sensors + 2 * self.units)

    def training_losses(self, scaled: Tensor, training: bool = False) -> dict[str, Tensor]:
        scaled = scaled - self._levels(scaled) if self._centers else scaled
        scales = self.rnn(scaled, training=training)  # Equation 4.
        distances, relevance = self.clustering(self._clustered(scales))
        thoc = ops.mean(distances * relevance)  # Equation 9.
        if self.l2:
            squares = [ops.sum(ops.square(ops.cast(w, "float32"))) for w in self.trainable_weights]
            thoc = thoc + self.l2 * sum(squares)
        misses = []  # Equation 12.
        for predictor, scale, skip in zip(self.predictors, scales, self.dilations, strict=True):
            later, forecast = trimmed(scaled, skip), predictor(trimmed(scale, 0, skip))
            misses.append(self.error_loss(later, later - ops.cast(forecast, "float32")))
        tss = scaled.shape[-1] * sum(misses) / len(misses)
        orthogonality = self.clustering.orthogonality_loss()  # Equation 11.
        total = self.thoc_weight * thoc + self.orthogonality_weight * orthogonality
        return {
            "loss": total + self.tss_weight * tss,  # Equation 13.
            "thoc_loss": thoc,
            "orthogonality_loss": orthogonality,
            "tss_loss": tss,
        }

    def _last_two(self, scaled: Tensor, levels: Tensor | None, on_cpu: bool) -> list[list[Tensor]]:
        plain = self.cell == "gru" and self.compute_dtype == "float32"
        if on_cpu and plain and can_slide(self.dilations):
            return sliding_last_two(self.rnn.rnns, self.dilations, scaled, self.window, levels)
        windows = unfold(scaled, self.window)
        windows = windows if levels is None else windows - ops.expand_dims(levels, 2)
        return self.rnn.last_two(ops.reshape(windows, (-1, self.window, scaled.shape[-1])))

    def _network_outputs(self, scaled: Tensor, mode: Mode = PLAIN) -> Outputs:
        levels = self._levels(scaled) if self._centers else None
        last = trimmed(scaled, self.window - 1)
        last = ops.reshape(last if levels is None else last - levels, (-1, scaled.shape[-1]))
        pairs = self._last_two(scaled, levels, mode.on_cpu)
        errors = [
            last - ops.cast(predictor(pair[0]), "float32")
            for predictor, pair in zip(self.predictors, pairs, strict=True)
        ]
        outputs = {"errors": ops.concatenate(errors, axis=-1)}
        scales = self._clustered([pair[1] for pair in pairs])
        if self._scored_by == "cluster":
            outputs["scales"] = ops.cast(ops.stack(scales, axis=1), "float32")
        if mode.inspecting or self._scored_by == "paper":
            outputs["distances"], outputs["relevance"] = self.clustering(scales)
        batch = ops.shape(scaled)[0]
        return {name: ops.reshape(x, (batch, -1, *x.shape[1:])) for name, x in outputs.items()}

    def codes(self, scaled: Tensor) -> Tensor:
        pairs = self._last_two(scaled, self._levels(scaled) if self._centers else None, False)
        scales = ops.concatenate([pair[1] for pair in pairs], axis=-1)
        return ops.reshape(scales, (ops.shape(scaled)[0], -1, scales.shape[-1]))

    def errors(self, scaled: Tensor, training: bool = False) -> Tensor:
        return self._network_outputs(scaled)["errors"]

    def cluster_relevance(self, x: Series) -> pd.DataFrame | np.ndarray:
        """`(time, clusters)`: how much each row of a series belongs to each top-level centre."""
        run, _, relevance = inference.inner_output(self.fitted(), x, "relevance")
        return run.mirrored(relevance)
