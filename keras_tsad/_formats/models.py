"""The migrations of older models: their configs, layouts, limits and weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import keras
import numpy as np

from keras_tsad import _upstream
from keras_tsad._alarms import sensor_limits
from keras_tsad._alarms.resting import NEVER
from keras_tsad._fitting.layout import LayerConfigs, Layout, Reference
from keras_tsad._fitting.settings import VIEWS
from keras_tsad._formats.storage import checked_version
from keras_tsad._scoring.fitted import Fitted
from keras_tsad._series.rounding import UNKNOWN
from keras_tsad.layers import _transform
from keras_tsad.layers._common import Tensor, add_state, trimmed
from keras_tsad.layers._host import ops
from keras_tsad.layers._mode import Mode
from keras_tsad.layers._pipeline import Pipeline
from keras_tsad.layers._scorer import AutoregressionScorer, Errors, MahalanobisScorer
from keras_tsad.layers._tcn_block import TCNBlock
from keras_tsad.layers._transform import Frame
from keras_tsad.layers._weighted_sum import WeightedSum
from keras_tsad.thresholds import AlarmRules

# These set the shapes of saved weights.
_DILATIONS = (1, 2, 4)
_FILTERS = 32
_KERNEL_SIZE = 3
# The earlier rows that one correction depends on.
_RECEPTIVE_FIELD = 1 + 2 * (_KERNEL_SIZE - 1) * sum(_DILATIONS)

# The arguments that came with format 3, at the values that older files imply.
_BEFORE_FORMAT_3: dict[str, dict[str, Any]] = {
    **{name: {"views": False} for name in ("TCN", "THOC", "EncDecAD", "SPREAD")},
    "USAD": {"views": False, "margin": None},
}

# Such a file does not say how long its sensors were missing, so this errs on the long side.
_ABSENT_ROWS = 50

# From a path within the model, to the values of that layer's own weights.
Reader = Callable[[str], list[np.ndarray]]
# A model's own weights that older files lack. With these values, their rules do nothing.
IF_ABSENT = {
    "norms": 0.0,
    "sensor_norms": NEVER,
    "resolution": UNKNOWN,
    "meter_rates": 0.0,
    "sensor_limits": 0.0,
}
# Those files took a meter's rate in float32. Up to this share of its range, that error is kept.
_KEPT_RATE_ERROR = 1e-3

# Up to format 4, views named their scorers' classes by these kinds.
_WINDOW_SCORERS = {
    "raw": "RawWindowScorer",
    "centered": "NearestWindowScorer",
    "normalized": "NormalizedWindowScorer",
    "statistics": "WindowStatisticsScorer",
    "spectrum": "SpectrumScorer",
}
_SHARED_SCORERS = {
    "level": "MahalanobisScorer",
    "forecast": "AutoregressionScorer",
    "relation": "RelationScorer",
    "network": "ResidualNetworkScorer",
}


class CorrectedForecastScorer(AutoregressionScorer):
    """Boosts the autoregression: its error, less `share * TCN(the earlier rows of all sensors)`.

    It is only scored with: a new `fit` plans a new layout, which has none.

    Attributes:
        input_mask: 1 for each sensor that the TCN may draw on.
        units: Each sensor's usual linear error, in which it learns.
        share: Of each sensor's correction, what held-out rows bore out.
    """

    label = "TCN forecast"
    learns = True

    def __init__(self, sensors: int, *, order: int, floor: float) -> None:
        super().__init__(sensors, order=order, floor=floor)
        self.context = max(order, _RECEPTIVE_FIELD) + 1
        self.stem = keras.layers.Dense(_FILTERS, name="stem")
        self.stem.build((None, None, sensors))
        self.blocks = [TCNBlock(_FILTERS, _KERNEL_SIZE, n, padding="valid") for n in _DILATIONS]
        for block in self.blocks:
            block.build((None, None, _FILTERS))
        # Starting from zero, it begins as the linear forecast.
        self.head = keras.layers.Dense(sensors, kernel_initializer="zeros", name="head")
        self.head.build((None, None, _FILTERS))
        self.input_mask = add_state(self, "input_mask", (sensors,), 1.0)
        self.units = add_state(self, "units", (sensors,), 1.0)
        self.share = add_state(self, "share", (sensors,))

    def correction(self, values: Tensor) -> Tensor:
        seen = trimmed(values, self.context - 1 - _RECEPTIVE_FIELD, 1)
        # From ranges to deviations, so that the inputs are of unit size.
        x = self.stem(seen * self.input_mask * _transform.DEVIATIONS_IN_RANGE)
        for block in self.blocks:
            x = block(x)
        return ops.cast(self.head(x), "float32") * self.units

    def call(self, frame: Frame, mode: Mode) -> Errors:
        linear = self.forecast(trimmed(frame.values, self.context - 1 - self.forecast.order))
        return Errors([self.gaussian(linear - self.share * self.correction(frame.values))])


def saved_rules(saved: dict[str, Any]) -> AlarmRules:
    """Those of a config, or of notes. Older files keep one alarm for all sensors.

    They get each sensor's limits unless their rules are bare, which in format 1 was no choice.
    """
    rules = saved["alarm_rules"]
    limits = "idle" not in rules or any(rules[name] for name in ("follow", "release", "idle"))
    return AlarmRules(**{"by_sensor": False, "limits": limits, **rules})


def migrated(config: dict[str, Any], kind: type) -> dict[str, Any]:
    """The saved config of a detector of this kind in today's format, without its version."""
    version = checked_version(config)
    config = {name: value for name, value in config.items() if name != "format_version"}
    if version < 2:
        config["safeguards"] = False
    for base in kind.__mro__:
        if version < 3 and base.__module__.startswith("keras_tsad."):
            config = {**_BEFORE_FORMAT_3.get(base.__name__, {}), **config}
    return config


def _add_views(
    layers: LayerConfigs, recipe: dict[str, Any], **sizes: Any
) -> tuple[list[Reference], list[tuple[Any, ...]]]:
    classes, scorers, terms = _WINDOW_SCORERS | _SHARED_SCORERS, {}, []
    if recipe.get("network"):
        classes["forecast"] = CorrectedForecastScorer.__name__
    longest_raw = max(view[:2] for view in recipe["views"] if view[0] == "raw")
    for number, view in enumerate(recipe["views"]):
        kind, length, weight = view[:3]
        member = view[3] if len(view) > 3 else 0
        name = "AnalogueForecastScorer" if view[:2] == longest_raw else classes[kind]
        key, averaged = ((kind, length), 1) if kind in _WINDOW_SCORERS else ((kind, member), length)
        if key not in scorers:
            own = {"number": number, "length": length, "member": {"member": member}}
            scorers[key] = layers.add_scorer(name, **recipe, **sizes, **own)
        brief = length <= (128 if kind == "spectrum" else 4)
        terms.append(
            (scorers[key], averaged, weight, brief and kind not in ("forecast", "network"))
        )
    return list(scorers.values()), terms


def _add_pipeline(
    layers: LayerConfigs, recipe: dict[str, Any], columns: int, inputs: list[int]
) -> None:
    """A recipe was the sizes of one. Before format 4 it had no distribution, and fewer parts."""
    sensors, codes = columns - len(inputs), recipe.get("codes", [])
    block = recipe.get("level_block")

    def off(option: str) -> dict[str, bool]:
        return {} if block else {option: False}

    components = {name: recipe.get(name, 0) for name in ("lags", "slots", "day_slots")}
    components |= {"inputs": inputs, "codes": codes, **off("level_shift")}
    transforms = [
        *(layers.add(name, columns=columns) for name in ("MeterRate", "Logarithm", "RobustScale")),
        layers.add("Decomposition", columns=columns, **components),
        layers.add("Baseline", sensors=sensors, block=recipe["block"]),
        layers.add("ResidualScale", sensors=sensors, **off("clips_spikes")),
    ]
    scorers, terms = _add_views(layers, recipe, sensors=sensors, **off("strided"))
    options = {name: recipe[name] for name in ("breadth", "directed")}
    total = layers.add(
        "WeightedSum", terms=terms, sensors=sensors, gives_evidence=bool(block), **options
    )
    parts = {"transforms": transforms, "scorers": scorers, "inputs": inputs}
    if not block:
        layers.add("Pipeline", **parts, combiner=total, starts_at_once=True)
        return
    combiner = layers.add(
        "LearnedCombiner",
        weighted_sum=total,
        sensors=len(recipe["shaped"]),
        has_gain=recipe["has_gain"],
    )
    distribution = layers.add(
        "Distribution",
        sensors=sensors,
        inputs=1 + len(inputs) + sum(count - 1 for _, count in codes),
        block=block,
        floor=recipe["floor"],
        learns=recipe["learns_distribution"],
    )
    longest = recipe["longest_phase"]
    phases = layers.add("PhaseDurations", sensors=sensors, longest=longest) if longest else None
    layers.add(
        "DistributionPipeline", **parts, combiner=combiner, distribution=distribution, phases=phases
    )


def migrated_layout(saved: dict[str, Any]) -> Layout:
    """Up to format 4, it held `AutoDetector`'s recipes in place of its layers."""

    def with_layers(layout: dict[str, Any]) -> dict[str, Any]:
        layout, layers = dict(layout), LayerConfigs()
        for recipe in layout.pop("recipes", ()):
            _add_pipeline(layers, recipe, layout["sensors"], layout["inputs"])
        return {"layers": layers, **layout, "members": list(map(with_layers, layout["members"]))}

    return Layout.from_dict(with_layers(saved))


def with_limits(model: Fitted, layout: Layout) -> Fitted:
    """An older file has no limits of its sensors, so they are derived from what it does have."""
    if model.limits.margin.any():
        return model
    # Only an `AutoDetector` may have learned that a sensor wanders.
    follows = any(own.layers for own in (layout, *layout.members))
    low, high = model.ranges
    extremes = np.array([model.resolution.low, model.resolution.high])
    has_extremes = np.abs(extremes).max(axis=0) < UNKNOWN / 2
    low, high = np.where(has_extremes & (high == low), extremes, model.ranges)
    # A sensor without a stored range gets the size of one from its scale.
    known, spread = has_extremes | (high > low), np.nan_to_num(model.spreads, posinf=UNKNOWN)
    middle = np.array([model.meters.get(at, own) for at, own in enumerate(model.mean)])
    low, high = np.where(known, [low, high], [middle - spread, middle + spread])
    bounded = known | ((model.rises == 0) & (not follows))
    margin = np.where(bounded, sensor_limits.MARGIN, np.inf)
    absence = _ABSENT_ROWS + 2 * np.where(model.rests.cadence < NEVER / 2, model.rests.cadence, 0)
    # Nor is it known whether such a sensor is positive, so that it could collapse.
    low, never = np.where(bounded | (low < 0), low, 0), np.zeros(len(low))
    table = np.vstack(
        [low, low, high, high, middle, margin, never, absence, never + 1, never, never]
    )
    return replace(model, limits=sensor_limits.SensorLimits.from_table(table))


def _give(layer: keras.layers.Layer, values: Sequence[np.ndarray]) -> None:
    """When Keras's loader reaches this layer, it gets these values in place of the file's."""

    def load(store: object) -> None:
        del layer.load_own_variables
        layer.load_own_variables({str(number): value for number, value in enumerate(values)})

    layer.load_own_variables = load


def _numbered(name: str, number: int) -> str:
    """As Keras names the layers of one class in a list."""
    return f"{name}_{number}" if number else name


def _move_list(layers: Sequence[keras.layers.Layer], path: str, read: Reader) -> None:
    for number, layer in enumerate(layers):
        _give(layer, read(_numbered(path, number)))


def _move_transforms(pipeline: Pipeline, path: str, read: Reader) -> None:
    meter_rate, logarithm, robust_scale, decomposition, baseline, residual_scale = (
        pipeline.transforms
    )
    columns, sensors, *more = read(path)
    meter, rate, reset, log, least, offset, center, scale, jump, tolerance = columns
    slope, level, most_shift, shift_growth, spread = sensors
    _give(meter_rate, [meter, rate, reset, _KEPT_RATE_ERROR * scale])
    _give(logarithm, [log, least, offset])
    _give(robust_scale, [center, scale, jump, tolerance])
    _give(decomposition, [level])
    _give(decomposition.trend, [slope])
    _give(baseline, [most_shift, shift_growth])
    _give(residual_scale, [spread])
    if len(slots := decomposition.calendar.slots[decomposition.calendar.slots > 0]):
        _give(decomposition.calendar, np.split(more.pop(0), np.cumsum(slots)[:-1]))
    if decomposition.input_effect is not None:
        coefficients, leverage, knots = more
        _give(decomposition.input_effect, [coefficients, leverage[:-1], leverage[-1], knots])


def _move_scorers(pipeline: Pipeline, path: str, read: Reader) -> None:
    spike_level, directions, next_rows = read(path)
    _give(pipeline.combiner, [spike_level, directions])
    _move_list(pipeline.combiner.scales, f"{path}/scales/evidence_scale", read)
    windows = [scorer for scorer in pipeline.scorers if hasattr(scorer, "memory")]
    _move_list([scorer.memory for scorer in windows], f"{path}/memories/nearest_normal", read)
    for scorer in pipeline.scorers:
        if scorer.forecasts:
            _give(scorer, [next_rows])
        if isinstance(scorer, CorrectedForecastScorer):
            _give(scorer, read(f"{path}/corrector"))
            _give(scorer.stem, read(f"{path}/corrector/stem"))
            _give(scorer.head, read(f"{path}/corrector/head"))
            _move_list(scorer.blocks, f"{path}/corrector/blocks/tcn_block", read)
        if isinstance(scorer, AutoregressionScorer):
            _give(scorer.forecast, read(f"{path}/forecast"))
            _give(scorer.gaussian, read(f"{path}/error_scorer"))
        elif isinstance(scorer, MahalanobisScorer):
            _give(scorer.gaussian, read(f"{path}/level_scorer"))


def _move_side_views(pipeline: Pipeline, path: str, read: Reader) -> None:
    (level, forecast, _), combiner = pipeline.scorers, pipeline.combiner
    assert isinstance(combiner, WeightedSum)
    _move_list([level.gaussian, forecast.gaussian], f"{path}/scorers/gaussian_scorer", read)
    _move_list(combiner.scales, f"{path}/scales/evidence_scale", read)
    _give(combiner.present_scale, read(f"{path}/present_scale"))
    if isinstance(forecast, AutoregressionScorer):
        _give(forecast.forecast, read(f"{path}/forecast"))


def move_to_pipelines(model: keras.Model, layout: Layout, store: object) -> None:
    """Call it last in the model's `load_own_variables`, since it moves on from `store`'s entry."""
    read = _upstream.reader_below(store)
    if VIEWS in layout.parts:
        _move_side_views(model.pipelines[0], "layers/views", read)
    if not layout.layers:
        return
    for number, pipeline in enumerate(model.pipelines):
        _move_transforms(pipeline, _numbered("conditionings/conditioning", number), read)
        _move_scorers(pipeline, _numbered("evidences/evidence", number), read)
