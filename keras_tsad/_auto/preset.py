"""The preset of `AutoDetector`."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import keras
import numpy as np

from keras_tsad._auto import describing
from keras_tsad._auto.calibration import CrossValidation, DistributionValidation, calibration_data
from keras_tsad._auto.choosing import Choices, Plan
from keras_tsad._auto.combiner import fault_threshold
from keras_tsad._auto.member import ResidualNetworkScorer
from keras_tsad._auto.nearest_window import AnalogueForecastScorer
from keras_tsad._auto.pipeline import DistributionPipeline, Transforms
from keras_tsad._auto.roles import codes_of
from keras_tsad._auto.training_end import TrainingEnd
from keras_tsad._fitting.calibration import ThresholdRule, above_normal
from keras_tsad._fitting.layout import Layout, make_layers
from keras_tsad._fitting.norms import learn_limits
from keras_tsad._fitting.planning import FEWEST_TRAINING_ROWS, check_room
from keras_tsad._fitting.settings import Defaults, Settings
from keras_tsad._fitting.training import FitOptions
from keras_tsad._pipeline.preset import Adapted, Preset
from keras_tsad._scoring.adjustments import min_change_table
from keras_tsad._scoring.fitted import Fitted
from keras_tsad._series.clock import clock_of
from keras_tsad._series.rows import Rows
from keras_tsad._series.traits import natural_bounds
from keras_tsad.layers import Scaler
from keras_tsad.layers._common import add_state
from keras_tsad.layers._mode import Mode
from keras_tsad.layers._pipeline import Pipeline
from keras_tsad.layers._scorer import Scorer
from keras_tsad.layers._transform import Hints, Series

# Those of the shared arguments that it takes: its own, and those of its network.
TRAINING_ARGUMENTS = ("learning_rate", "batch_size", "max_epochs", "patience", "steps_per_epoch")
ARGUMENTS = ("seed", "false_alarm_rate", *TRAINING_ARGUMENTS)
MOST_SENSORS = 500
_FEWEST_WINDOW_ROWS = 8

# In a scan, a shape must recur at this many other places to count as normal.
_NEIGHBOURS_IN_A_SCAN = 4


class AutoPreset(Preset):
    """`Transforms -> the views of a Recipe -> LearnedCombiner`, for each recipe of its layout.

    Its members are the user's networks.

    Attributes:
        has_faults: Whether its training rows are those of a scan. A lasting change among them is
            then a fault, and not the new normal.
        findings: The transforms that planning adapted, with their outputs, until a fit takes them.
    """

    has_faults = False
    expects = runs_in_numpy = chooses_parts = True

    def __init__(
        self,
        model: keras.Model,
        settings: Settings,
        defaults: Defaults,
        choices: Choices,
        networks: Sequence[Preset],
    ) -> None:
        defaults = dataclasses.replace(defaults, learns=choices.learns)
        super().__init__(model, settings, defaults, networks)
        self._choices, self.inputs = choices, choices.roles.inputs
        self.findings: list[tuple[Transforms, Series]] = []

    def arguments(self) -> dict[str, Any]:
        names = [name for name in ARGUMENTS if not (self.members and name in TRAINING_ARGUMENTS)]
        found = {**{name: getattr(self.settings, name) for name in names}, "seed": self.seed}
        return found if self._choices.has_rate else {**found, "false_alarm_rate": "auto"}

    def rule_for(self, rate: float | None) -> ThresholdRule:
        if rate is not None or self._choices.has_rate:
            return super().rule_for(rate)
        return (
            fault_threshold
            if isinstance(self.model.pipelines[0], DistributionPipeline)
            else above_normal
        )

    def as_member(self, rows: Rows) -> Rows:
        """It remembers every row that it is given."""
        return rows.learned_part

    def _for_members(self, rows: Rows) -> Rows:
        return rows.with_values(rows.values)

    # Planning and building.

    def plan(self, sensors: int, rows: Rows | None) -> Layout:
        if rows is None:
            raise ValueError(
                "AutoDetector chooses its parts from the data, so only `fit` can build it."
            )
        if sensors > MOST_SENSORS:
            raise ValueError(
                f"AutoDetector takes at most {MOST_SENSORS} sensors, but `x` has {sensors}. Check "
                "that it is shaped (time, sensors), or split the sensors among several models."
            )
        if any(member.model.built for member in self.members):
            raise ValueError(
                "A detector in `network` is already fitted or built. It is to learn from "
                "AutoDetector's residuals, so pass a new one."
            )
        self._check_room(None, rows)
        self._choices.roles.signs(rows.columns, sensors)
        plan = Plan(rows, self._choices, self._hints(rows), len(self.members))
        min_change_table(self.adjustments.min_change, rows.columns, sensors, plan.inputs)
        self.findings, residuals = plan.probes, rows.with_values(plan.residuals)
        return Layout(
            sensors,
            window=plan.window,
            columns=rows.columns,
            members=tuple(
                own.plan(residuals.sensors, own.as_member(residuals)).as_scorer()
                for own in self.members
            ),
            inputs=plan.inputs,
            layers=plan.layers,
        )

    def _hints(self, rows: Rows) -> Hints:
        kinds = self._choices.roles.kinds_by_column(rows.columns, rows.sensors)
        return Hints(kinds, self._choices.holidays.listed(rows.timing)[0], not self.has_faults)

    def take_findings_of(self, planner: Self) -> None:
        self.findings = planner.findings

    def rows_needed(self, layout: Layout | None) -> int:
        pipelines = self.model.pipelines if self.model.built else ()
        return max((own.combiner.weighted_sum.reach for own in pipelines), default=1)

    def _check_room(self, layout: Layout | None, rows: Rows) -> None:
        """Short runs are used by the views that they allow, so they need no warning."""
        if rows.room < max(needed := self.rows_needed(layout), FEWEST_TRAINING_ROWS):
            check_room(type(self.model).__name__, max(needed, _FEWEST_WINDOW_ROWS), rows)

    def floats_per_row(self) -> int:
        (analogues,) = self.scorers_of(AnalogueForecastScorer)
        return analogues.memory.size // 2 + 64 * self.sensors

    def _build_pipelines(self, layout: Layout) -> list[Pipeline]:
        model = self.model
        pipelines = [x for x in make_layers(layout.layers, self.members) if isinstance(x, Pipeline)]
        model.scaler = Scaler(name="scaler")
        model.scaler.build((None, None, layout.sensors))
        # They put each pipeline's score and present evidence on the scale of the first.
        model.gains = add_state(model, "gains", (len(pipelines), 2), 1.0)
        self._end = TrainingEnd(model, max(own.context for own in pipelines), layout.sensors)
        return pipelines

    def scorers_of(self, kind: type[Scorer]) -> list[Any]:
        return [scorer for scorer in self.model.pipelines[0].scorers if isinstance(scorer, kind)]

    # Using.

    def signs(self) -> np.ndarray:
        return self._choices.roles.signs(self.layout.columns, self.sensors)

    def as_trained(self) -> Fitted:
        fitted, sizes = super().as_trained(), self.sizes()
        # On a logarithmic scale, and in a meter's rate, a trend stays small.
        linear = np.isfinite(sizes.spread) & ~np.isin(np.arange(self.sensors), list(fitted.meters))
        steps = fitted.timing.span / fitted.timing.step if fitted.timing else 0
        trends = np.where(linear, sizes.rise * steps, 0)
        has_distribution = isinstance(pipeline := self.model.pipelines[0], DistributionPipeline)
        return dataclasses.replace(
            fitted,
            has_distribution=has_distribution,
            view_weights=tuple(
                own.combiner.view_weights for own in self.model.pipelines if has_distribution
            ),
            sawteeth=pipeline.sawteeth() if has_distribution else (),
            phased=pipeline.phased() if has_distribution else (),
            trends=trends,
            precise_spans=max(np.min(sizes.precise_within / (np.abs(trends) + 1e-30)), 1),
            training_end=self._end.past(fitted.timing),
        )

    def losses(self, rows: Rows, batch_size: int | None, **options: Any) -> Any:
        """Its loss on given rows is their mean score: a network is only one of its views."""
        timed = self.layout.needs_time and rows.times is not None
        if self.layout.needs_time and not timed:
            self.warn_of_missing_time()
        clock = clock_of(rows.age, rows.times if timed else None, self.layout.timing)
        lead = [(self.context - 1, 0), (0, 0)]
        values, clock = (np.pad(x, lead, "edge") for x in (rows.values - self.scaler.mean(), clock))
        (parts,) = self.engine.run(values, ["contributions"], clock, Mode(timed), batch_size)
        loss = float(parts.sum(axis=1).mean())
        return {"loss": loss} if options.get("return_dict") else loss

    # Fitting.

    def _adapt_transforms(self, rows: Rows) -> list[Series]:
        """Those that planning adapted to these rows are copied, not adapted again."""
        findings, self.findings, layout = self.findings, [], self.layout
        transforms = [Transforms(*pipeline.transforms) for pipeline in self.model.pipelines]
        if findings and findings[0][1].rows is rows:
            for own, (adapted, _) in zip(transforms, findings, strict=True):
                own.copy_from(adapted)
            return [series for _, series in findings]
        hints = self._hints(rows)
        return [
            own.adapt(rows, layout.inputs, hints, timed=own is not transforms[-1])
            for own in transforms
        ]

    def _validation(self, pipeline: DistributionPipeline, series: Series) -> DistributionValidation:
        rows = series.rows
        neighbours = _NEIGHBOURS_IN_A_SCAN if self.has_faults else 1
        numbers, data = calibration_data(series, self.signs(), self.seed, neighbours)
        views = CrossValidation(
            pipeline.combiner.weighted_sum,
            pipeline.combiner,
            data,
            floor=series.noise_floor,
            numbers=numbers,
            lags=Transforms(*pipeline.transforms).decomposition.lags,
            has_faults=self.has_faults,
        )
        timed = self.layout.needs_time and series.timed
        return DistributionValidation(pipeline, views, series, rows.timing if timed else None)

    def _adapt(self, rows: Rows, options: FitOptions) -> Adapted:
        layout, pipelines, found = self.layout, self.model.pipelines, self._adapt_transforms(rows)
        series, transforms = found[0], Transforms(*pipelines[0].transforms)
        self.scaler.adapt_origin(series.origin[None])
        self._end.keep(rows)
        validations = list(map(self._validation, pipelines, found))
        self.norms.learn_sensors(
            rows,
            self.scaler.mean(),
            unbounded=series.traits.unbounded | bool(layout.inputs),
            inputs=layout.inputs,
        )
        traits, nominal = series.traits, partial(transforms.nominal, series)
        limits = learn_limits(rows, traits.meter, traits.nonstationary, nominal)
        self.norms.set_limits(limits, self.scaler.mean(), traits.meter)
        if not self.has_faults:
            describing.warn_of_changes(series)
        until = self._choices.holidays.listed(rows.timing)[1]
        self.planned = dataclasses.replace(
            layout,
            notes=describing.notes(series, pipelines[0], until),
            codes=codes_of(rows, transforms.decomposition.codes.tolist()),
            bounds=natural_bounds(rows.values),
            holidays_until=until,
        )
        members = []
        for member, scorer in zip(
            self.members, self.scorers_of(ResidualNetworkScorer), strict=True
        ):
            residuals = rows.with_values(scorer.inputs_in_numpy(series.values))
            members.append(member.start(member.as_member(residuals), options, alarms=False))
        size = self.settings.batch_size
        size = size if isinstance(size, int) else self.defaults.largest_batch
        cutter = partial(
            validations[0].cutter, targets=self.defaults.targets_per_crop, batch_size=size
        )
        return Adapted(validations, cutter, members)
