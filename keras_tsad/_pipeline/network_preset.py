"""The preset of a detector with one network: those of the papers, the baselines and users' own."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import keras
import numpy as np

from keras_tsad._fitting import planning
from keras_tsad._fitting.crops import Cutter
from keras_tsad._fitting.error_models import Network, NetworkScorer
from keras_tsad._fitting.hold_out import HoldOut
from keras_tsad._fitting.layout import VIEWS, Layout
from keras_tsad._fitting.settings import Defaults, Settings
from keras_tsad._fitting.training import FitOptions
from keras_tsad._pipeline.preset import Adapted, Preset
from keras_tsad._series.rows import Rows
from keras_tsad._series.traits import has_few
from keras_tsad.layers import Detrend, Scaler, _transform
from keras_tsad.layers._common import median_of
from keras_tsad.layers._host import in_numpy, twin_of
from keras_tsad.layers._linear_forecast import MOST_ROWS
from keras_tsad.layers._mode import graph_inputs
from keras_tsad.layers._neighbours import running_mean
from keras_tsad.layers._pipeline import Pipeline, adapt_transforms
from keras_tsad.layers._scorer import AutoregressionScorer, CalibrationData, MahalanobisScorer
from keras_tsad.layers._transform import Detrending, Scaling, Series, Transform
from keras_tsad.layers._weighted_sum import ExponentialAverage, Term, WeightedSum

_CROP_ROWS_PER_BATCH = 4096
# The weights of the level's, the forecast's and the network's views: a brief one, and a smoothed.
_FEW_SENSORS = {"level": (0.1, 0.07), "forecast": (0.12, 0.12), "network": (0.24, 0.35)}
# Among many sensors, one or another is always briefly odd.
_MANY_SENSORS = {"level": (0.05, 0.3), "forecast": (0.05, 0.1), "network": (0.1, 0.4)}

# The rows that the linear forecast sees, unless the network sees fewer.
_MOST_ORDER = 16
# How far many odd sensors count above one very odd one.
_BREADTH = 0.7
# The network's brief view is this share of `smoothing`: its single errors are too noisy.
_BRIEF_SHARE = 1 / 6


class NetworkPreset(Preset):
    """`[Detrending, Scaling] -> the network -> smoothing`.

    With `views`, the level and a linear forecast stand beside the network, on one scale.
    """

    def __init__(
        self, model: keras.Model, settings: Settings, defaults: Defaults, network: Network
    ) -> None:
        super().__init__(model, settings, defaults)
        self._network, self.runs_in_numpy = network, network.runs_in_numpy

    def arguments(self) -> dict[str, Any]:
        return {**vars(self.settings), "seed": self.seed}

    def plan(self, sensors: int, rows: Rows | None) -> Layout:
        return self._network.refined(planning.plan(self.settings, self._network, sensors, rows))

    def _training_reach(self, layout: Layout) -> int:
        return self._network.reach(layout) * layout.thinning + layout.baseline - 1

    def rows_needed(self, layout: Layout) -> int:
        context = self._network.reach(layout) + layout.baseline + layout.smoothing - 2
        return max(context, self._training_reach(layout))

    def floats_per_row(self) -> int:
        return self._network.floats_per_row(self.sensors)

    def _build_pipelines(self, layout: Layout) -> list[Pipeline]:
        model, settings, shape = self.model, self.settings, (None, None, layout.sensors)
        model.scaler = Scaler(settings.scaling, settings.pulse_weight, name="scaler")
        model.detrender = None
        model.scaler.build(shape)
        transforms: list[Transform] = [Scaling(model.scaler)]
        if layout.baseline > 1:
            model.detrender = Detrend(layout.baseline, name="detrender")
            model.detrender.build(shape)
            transforms.insert(0, Detrending(model.detrender, model.scaler))
        self._network.build(layout.sensors)
        error_model = self._network.make_error_model(layout.sensors)
        for name, layer in error_model.layers.items():
            setattr(model, name, layer)
        with_views = VIEWS in layout.parts
        network = NetworkScorer(self._network, error_model, layout, separate=with_views)
        combiner = WeightedSum(
            self._views(network, layout) if with_views else [Term(network, layout.smoothing, 1)],
            layout.sensors,
            breadth=_BREADTH if with_views else None,
            smoothing=ExponentialAverage(settings.current_weight),
            scales_present=with_views,
        )
        return [Pipeline(transforms, combiner.formula.scorers, combiner)]

    def _views(self, network: NetworkScorer, layout: Layout) -> tuple[Term, ...]:
        settings, sensors, smoothing = self.settings, layout.sensors, layout.smoothing
        options = {
            "floor": settings.error_floor,
            "shrinkage": settings.shrinkage,
            "clip_range": _transform.DEVIATIONS_IN_RANGE if settings.scaling == "standard" else 1.0,
        }
        level = MahalanobisScorer(sensors, **options)
        forecast = MahalanobisScorer(sensors, **options)
        if order := min(network.reach - 1, _MOST_ORDER):
            forecast = AutoregressionScorer(sensors, order=order, **options)
        weights = _FEW_SENSORS if has_few(sensors) else _MANY_SENSORS
        brief = max(round(_BRIEF_SHARE * smoothing), 1)
        return (
            Term(level, length=1, weight=weights["level"][0], present=True),
            Term(level, length=smoothing, weight=weights["level"][1]),
            Term(forecast, length=1, weight=weights["forecast"][0]),
            Term(forecast, length=smoothing, weight=weights["forecast"][1]),
            *(
                Term(network, length=length, weight=weight, source=source)
                for source in range(len(network.mix()))
                for length, weight in zip((brief, smoothing), weights["network"], strict=True)
            ),
        )

    def _adapt_linear_scorers(self, series: Series) -> CalibrationData:
        """On the last rows before the held-out ones, so that they are judged as the network is."""
        rows, (pipeline,) = series.rows, self.model.pipelines
        linear = [scorer for scorer in pipeline.scorers if not scorer.learns]
        reach = max((scorer.reach for scorer in linear), default=1)
        last = rows.ends(series.warm_up + reach, held_out=False)[-1]
        chosen = np.flatnonzero(~rows.held_out[: last + 1])[-MOST_ROWS:]
        usable = np.minimum(rows.age[chosen] - series.warm_up, np.arange(len(chosen))) >= reach - 1
        data = CalibrationData(
            values=series.values[chosen],
            age=usable * reach - 1,
            held_out=rows.held_out[chosen],
            clean=usable * reach,
            directions=np.zeros(rows.sensors),
            overshoot=np.zeros(rows.sensors),
            winsorize=False,
        )
        for scorer in linear:
            scorer.adapt(data)
        return data

    def _adapt(self, rows: Rows, options: FitOptions) -> Adapted:
        values, (pipeline,) = self.learned_values(rows), self.model.pipelines
        self.scaler.adapt_origin(values[: rows.given])
        mean, learned = self.scaler.mean(), self.sampler(rows, values)
        series = adapt_transforms(pipeline.transforms, Series(rows, values - mean, mean))
        self._network.adapt(series.values, rows)
        data = dataclasses.replace(self._adapt_linear_scorers(series), sampler=learned)
        self.norms.learn_from_raw_rows(rows, mean, self.layout.detrends)
        validation = HoldOut(
            sampler=self.sampler(rows, rows.values),
            learned=learned,
            adapt_errors=partial(pipeline.scorers[-1].calibrate, data, data.values),
            safeguards=self.settings.safeguards,
            power=self.power,
            scaled=pipeline.combiner if pipeline.combiner.scales else None,
        )
        return Adapted([validation], cutter=partial(self._cutter, rows, series.values))

    def _cutter(self, rows: Rows, scaled: np.ndarray) -> Cutter:
        layout, batch_size = self.layout, self.settings.batch_size
        if isinstance(batch_size, str):
            # Shrinks as windows grow, so that memory does not; eights split across devices.
            fitting = _CROP_ROWS_PER_BATCH // layout.window // 8 * 8
            batch_size = int(np.clip(fitting, 8, self.defaults.largest_batch))
        if layout.thinning > 1:
            padded = np.pad(scaled, [(layout.thinning - 1, 0), (0, 0)], "edge")
            with in_numpy():
                scaled = median_of([padded[n:][: len(scaled)] for n in range(layout.thinning)])
        elif self._network.pools_rows:
            scaled = running_mean(scaled, layout.spacing)
        return Cutter(
            rows,
            scaled,
            window=layout.window,
            length=self._network.rows_per_error(layout.window),
            reach=self._training_reach(layout),
            targets=self.defaults.targets_per_crop,
            batch_size=batch_size,
            stride=self.settings.stride,
            spacing=layout.spacing * layout.thinning,
        )

    def losses(self, rows: Rows, batch_size: int | None, **options: Any) -> Any:
        if not self.model.trainable_weights:
            sampler = self.sampler(rows, rows.values)
            loss = float(sampler.signals(held_out=False, most=len(rows.values))[1].mean())
            return {"loss": loss} if options.get("return_dict") else loss
        if not self.model.compiled:
            self.model.compile()
        lead = [(self.layout.baseline - 1, 0), (0, 0)]
        given = graph_inputs(np.pad(rows.values - self.scaler.mean(), lead, "edge")[None])
        with in_numpy():
            scaled = twin_of(self.model.pipelines[0]).transformed(given)[0][-1].values[0]
        cutter = self._cutter(
            dataclasses.replace(rows, held_out=np.ones_like(rows.held_out)), scaled
        )
        crops = cutter.for_validation(batch_size, None)
        return keras.Model.evaluate(self.model, crops.for_keras(self.model), **options)
