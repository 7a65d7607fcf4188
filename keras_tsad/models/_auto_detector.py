"""The detector that chooses its parts from the data."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import keras
import numpy as np

from keras_tsad import _arguments
from keras_tsad._auto import describing
from keras_tsad._auto.calibration import CrossValidation
from keras_tsad._auto.choosing import SCORERS, Choices, Plan
from keras_tsad._auto.combiner import fault_threshold
from keras_tsad._auto.member import ResidualNetworkScorer
from keras_tsad._auto.nearest_window import AnalogueForecastScorer
from keras_tsad._auto.pipeline import DistributionPipeline, Transforms
from keras_tsad._auto.roles import Roles, codes_of
from keras_tsad._fitting.calibration import ThresholdRule, above_normal
from keras_tsad._fitting.layout import FEWEST_TRAINING_ROWS, Layout, check_room, make_layers
from keras_tsad._fitting.norms import learn_limits
from keras_tsad._fitting.settings import Defaults
from keras_tsad._fitting.training import FitOptions
from keras_tsad._formats.storage import checked_version
from keras_tsad._scoring.adjustments import min_change_table
from keras_tsad._scoring.fitted import Fitted, Past
from keras_tsad._series.clock import clock_of
from keras_tsad._series.dates import checked_holidays, listed_holidays
from keras_tsad._series.rows import Rows
from keras_tsad._series.stamps import Times
from keras_tsad._series.traits import natural_bounds
from keras_tsad.layers._common import Tensor, add_state, register, to_numpy
from keras_tsad.layers._mode import Mode
from keras_tsad.layers._pipeline import Pipeline
from keras_tsad.layers._scaler import Scaler
from keras_tsad.layers._scorer import Scorer
from keras_tsad.layers._transform import FitSeries, Hints, SensorSizes
from keras_tsad.models._detector import Detector
from keras_tsad.models._fittable import Adapted

# Three float32 terms hold a float64.
_TERMS = 3

# The shared arguments that are for its own network.
_TRAINING_ARGUMENTS = ("learning_rate", "batch_size", "max_epochs", "patience", "steps_per_epoch")
# Memory grows with the sensors times the windows remembered, and covariances with their square.
_MOST_SENSORS = 500
_FEWEST_WINDOW_ROWS = 8


def _checked_networks(network: Any) -> list[Detector]:
    if not isinstance(network, Detector | list | tuple) and network in (True, False):
        return []
    found = list(network) if isinstance(network, list | tuple) else [network]
    if not all(isinstance(one, Detector) for one in found) or len(set(map(id, found))) < len(found):
        raise ValueError(
            "`network` must be True, False, a detector such as THOC(), or a list of distinct "
            f"detectors. Received: network={network!r}"
        )
    return found


@register
class AutoDetector(Detector):
    """The detector to start with. It chooses its own parts from the training rows.

    It first subtracts what the calendar, a trend and the inputs explain. It then checks the rest in
    several ways, called views: against a linear forecast, the usual levels, the most similar
    normal windows and the other sensors. A pretrained network combines the views into one score,
    where above 1 is a fault. Another network learns each sensor's band of normal values, which
    gives a second way to raise an alarm. `summary()` says what it chose.

    Args:
        inputs: Columns that explain the others, such as set points. Never scored or blamed. They
            may hold numbers, codes, text or categoricals.
        holidays: A list of dates, or a country or region such as "DE-BY", which needs the
            `holidays` extra. A holiday is taken to be like a Sunday, until a few have been seen.
        kinds: For some columns, "level", "meter", "count" or "state", to overrule a guess.
        direction: "up", "down" or "both": which deviations are faults. One word for all
            sensors, or a dict with a word for some.
        min_change: Smaller deviations from the expected value raise no alarm. A number in the
            sensor's units, or a percentage of that value such as "10%"; or a dict of those for
            some sensors.
        network: True trains the band's network. False trains nothing, and the band then follows
            only the recent rows. An unfitted detector such as `THOC()`, or a list of them, is
            trained instead, on what the calendar and the inputs leave unexplained. Its errors
            become more views, and `networks` holds it afterwards.
        emphasis: A factor on the weight of some kinds of view: "forecast", "level", "raw",
            "centered", "normalized", "statistics", "relation", "spectrum" or "network". 0 drops a
            kind.
        stretch: A factor on the lengths of all but the shortest views.
        false_alarm_rate: The share of normal rows that the threshold set by `fit` may flag.
            "auto" sets it above all that is usual in the training rows.
        seed: Fixes which normal windows are kept, the initial weights and the batches.
        **kwargs: `alarm_rules`; and for `network=True`, `learning_rate`, `batch_size`,
            `max_epochs`, `patience` and `steps_per_epoch`. See `Detector`.

    >>> from keras_tsad.datasets import make_plant
    >>> plant, model = make_plant(), AutoDetector(network=False, seed=0)
    >>> history = model.fit(plant.train, verbose=0)
    >>> model.detect(plant.test).explain().iloc[0][["sensor", "kind"]].tolist()
    ['pressure', 'high']
    """

    DEFAULTS = Defaults(
        {"max_epochs": 8, "patience": 2, "learning_rate": 0.02},
        largest_batch=8,
        targets_per_crop=64,
        echoes=False,
        remembers_rows=True,
    )
    _SHARED = ("seed", "false_alarm_rate", *_TRAINING_ARGUMENTS)
    _AUTOMATIC = True
    # In a scan, a lasting change among the training rows is a fault, and not the new normal.
    trains_on_faults = False

    def __init__(
        self,
        *,
        inputs: Sequence[Hashable] | None = None,
        direction: str | Mapping[Hashable, str] | None = None,
        holidays: str | Iterable[Any] | None = None,
        kinds: Mapping[Hashable, str] | None = None,
        min_change: float | str | Mapping[Hashable, float | str] | None = None,
        network: bool | Detector | Sequence[Detector] = True,
        emphasis: Mapping[str, float] | None = None,
        stretch: float = 1.0,
        false_alarm_rate: float | str = "auto",
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        factors = {
            _arguments.choice("emphasis", kind, SCORERS): _arguments.number("emphasis", factor)
            for kind, factor in (emphasis or {}).items()
        }
        if not any(factors.get(kind, 1) for kind in ("forecast", "level", "raw")):
            raise ValueError('`emphasis` must keep one of "forecast", "level" and "raw" above 0.')
        if networks := _checked_networks(network):
            if given := sorted(kwargs.keys() & set(_TRAINING_ARGUMENTS)):
                raise ValueError(f"With your own `network`, pass {given} to that detector.")
            if not factors.get("network", 1):
                raise ValueError('`emphasis` drops "network", so pass `network=False` instead.')
        choices = Choices(
            roles=Roles.checked(inputs, direction, kinds),
            holidays=checked_holidays(holidays),
            learns=not networks and bool(network),
            emphasis=factors,
            stretch=_arguments.number("stretch", stretch, 0.1, 10, ends="[]"),
            has_rate=false_alarm_rate != "auto",
        )
        if choices.has_rate:
            kwargs["false_alarm_rate"] = false_alarm_rate
        super().__init__(seed=seed, **kwargs)
        self._choices, self.networks = choices, networks
        self._take_members(networks)
        self.explaining_columns, self.min_change = choices.roles.inputs, min_change
        # Kept from planning until a fit takes the transforms that it has adapted.
        self._plan: Plan | None = None

    @property
    def learns(self) -> bool:
        return super().learns if self.built or self.networks else self._choices.learns

    # Planning and building.

    def plan_layout(self, sensors: int, rows: Rows | None) -> Layout:
        if rows is None:
            raise ValueError(
                "AutoDetector chooses its parts from the data, so only `fit` can build it."
            )
        if sensors > _MOST_SENSORS:
            raise ValueError(
                f"AutoDetector takes at most {_MOST_SENSORS} sensors, but `x` has {sensors}. Check "
                "that it is shaped (time, sensors), or split the sensors among several models."
            )
        if any(member.built for member in self.networks):
            raise ValueError(
                "A detector in `network` is already fitted or built. It is to learn from "
                "AutoDetector's residuals, so pass a new one."
            )
        self._check_room(None, rows)
        self._choices.roles.signs(rows.columns, sensors)  # Refuses names that are no columns.
        plan = Plan(rows, self._choices, self._hints(rows), len(self.networks))
        min_change_table(self.adjustments.min_change, rows.columns, sensors, plan.inputs)
        self._plan, residuals = plan, rows.with_values(plan.residuals)
        return Layout(
            sensors,
            window=plan.window,
            columns=rows.columns,
            members=tuple(
                own.plan_layout(residuals.sensors, own.rows_as_member(residuals)).as_scorer()
                for own in self.networks
            ),
            inputs=plan.inputs,
            layers=plan.layers,
        )

    def _hints(self, rows: Rows) -> Hints:
        kinds = self._choices.roles.kinds_by_column(rows.columns, rows.sensors)
        holidays, _ = listed_holidays(self._choices.holidays, rows.timing)
        return Hints(kinds, holidays, settles=not self.trains_on_faults)

    def build_as(self, layout: Layout) -> None:
        # The snapshot of the unbuilt model is kept for good, so it must not hold the plan's rows.
        plan, self._plan = self._plan, None
        super().build_as(layout)
        self._plan = plan

    def stand_in_for(self, planner: Self) -> None:
        super().stand_in_for(planner)
        self._plan = planner._plan

    def _for_members(self, rows: Rows) -> Rows:
        return rows.with_values(rows.values)

    def rows_needed(self, layout: Layout | None) -> int:
        pipelines = self.pipelines if self.built else ()
        return max((own.combiner.weighted_sum.context for own in pipelines), default=1)

    def _check_room(self, layout: Layout | None, rows: Rows) -> None:
        """Short runs are used by the views that they allow, so they need no warning."""
        if rows.room < max(needed := self.rows_needed(layout), FEWEST_TRAINING_ROWS):
            check_room(type(self).__name__, max(needed, _FEWEST_WINDOW_ROWS), rows)

    def _floats_per_row(self, sensors: int) -> int:
        (analogues,) = self._scorers_of(AnalogueForecastScorer)
        return analogues.memory.size // 2 + 64 * sensors

    def _build_pipelines(self, layout: Layout) -> list[Pipeline]:
        engines = [network.engine for network in self.networks]
        pipelines = [x for x in make_layers(layout.layers, engines) if isinstance(x, Pipeline)]
        self.scaler = Scaler(name="scaler")
        self.scaler.build((None, None, layout.sensors))
        # They put each pipeline's score and present evidence on the scale of the first.
        self.gains = add_state(self, "gains", (len(pipelines), 2), 1.0)
        # The last training rows, then their two clocks; NaN where there were none.
        shape = _TERMS, max(own.context for own in pipelines), layout.sensors + 2
        self._end = add_state(self, "end", shape, np.nan)
        return pipelines

    def _scorers_of(self, kind: type[Scorer]) -> list[Any]:
        return [scorer for scorer in self.pipelines[0].scorers if isinstance(scorer, kind)]

    # Using.

    def _signs(self) -> np.ndarray:
        return self._choices.roles.signs(self.layout.columns, self.layout.sensors)

    def _as_trained(self) -> Fitted:
        fitted = super()._as_trained()
        sizes = SensorSizes(fitted.spreads, fitted.rises)
        # On a logarithmic scale, and in a meter's rate, a trend stays small.
        linear = np.isfinite(sizes.spread) & ~fitted.is_meter
        steps = fitted.timing.span / fitted.timing.step if fitted.timing else 0
        trends = np.where(linear, sizes.rise * steps, 0)
        has_distribution = isinstance(pipeline := self.pipelines[0], DistributionPipeline)
        return replace(
            fitted,
            expects=True,
            signs=self._signs(),
            has_distribution=has_distribution,
            view_weights=tuple(
                own.combiner.view_weights for own in self.pipelines if has_distribution
            ),
            sawteeth=pipeline.sawteeth() if has_distribution else (),
            phased=pipeline.phased() if has_distribution else (),
            trends=trends,
            precise_spans=max(np.min(sizes.precise_within / (np.abs(trends) + 1e-30)), 1),
            training_end=self._training_end(),
        )

    def _mean_losses(self, rows: Rows, batch_size: int | None, **options: Any) -> Any:
        """Its loss on given rows is their mean score: a network is only one of its views."""
        timed = self.layout.needs_time and rows.times is not None
        if self.layout.needs_time and not timed:
            self._warn_of_missing_time()
        clock = clock_of(rows.age, rows.times if timed else None, self.layout.timing)
        lead = [(self.context - 1, 0), (0, 0)]
        values, clock = (np.pad(x, lead, "edge") for x in (rows.values - self.scaler.mean(), clock))
        (parts,) = self.engine.run(values, ["contributions"], clock, Mode(timed), batch_size)
        return float(parts.sum(axis=1).mean())

    def _training_end(self) -> Past | None:
        table, timing = to_numpy(self._end).sum(axis=0, dtype=np.float64), self.layout.timing
        if timing is None or not timing.dated or not len(table := table[~np.isnan(table[:, -1])]):
            return None
        return Past.of(table[:, :-2], Times(table[:, -2:], timing.zone is not None))

    # Fitting.

    def _keep_end(self, rows: Rows) -> None:
        """For rows that follow on from these."""
        table, terms = np.full(self._end.shape[1:], np.nan), []
        if rows.times is not None:
            last = int(len(rows.times) - 1 - np.argmax(rows.times[::-1, 0]))
            own = slice(last - min(rows.age[last], len(table) - 1), last + 1)
            table[own.start - own.stop :] = np.hstack([rows.values[own], rows.times[own]])
        for _ in range(_TERMS):
            terms.append(table.astype(np.float32))
            table = table - terms[-1]
        self._end.assign(np.array(terms))

    def _adapt_transforms(self, rows: Rows) -> list[FitSeries]:
        """Those that planning adapted to these rows are copied, not adapted again."""
        findings = self._plan.probes if self._plan else []
        self._plan, layout = None, self.layout
        transforms = [Transforms(*pipeline.transforms) for pipeline in self.pipelines]
        if findings and findings[0][1].rows is rows:
            for own, (adapted, _) in zip(transforms, findings, strict=True):
                own.copy_from(adapted)
            return [series for _, series in findings]
        hints = self._hints(rows)
        return [
            own.adapt(rows, layout.inputs, hints, timed=own is not transforms[-1])
            for own in transforms
        ]

    def _adapt(self, rows: Rows, options: FitOptions) -> Adapted:
        layout, pipelines, found = self.layout, self.pipelines, self._adapt_transforms(rows)
        series, transforms = found[0], Transforms(*pipelines[0].transforms)
        self.scaler.adapt_origin(series.origin[None])
        self._keep_end(rows)
        signs, seed, validations = self._signs(), self._settings.seed, []
        for pipeline, own in zip(pipelines, found, strict=True):
            timing = rows.timing if layout.needs_time and own.timed else None
            validations.append(
                CrossValidation(pipeline, own, signs, timing, seed, self.trains_on_faults)
            )
        self.alarm_norms.learn_sensors(
            rows,
            self.scaler.mean(),
            unbounded=series.traits.unbounded | bool(layout.inputs),
            inputs=layout.inputs,
        )
        traits, nominal = series.traits, partial(transforms.nominal, series)
        limits = learn_limits(rows, traits.meter, traits.nonstationary, nominal)
        self.alarm_norms.set_limits(limits, self.scaler.mean(), traits.meter)
        if not self.trains_on_faults:
            describing.warn_of_changes(series)
        until = listed_holidays(self._choices.holidays, rows.timing)[1]
        self._layout = replace(
            layout,
            notes=describing.notes(series, pipelines[0], until),
            codes=codes_of(rows, transforms.decomposition.codes.tolist()),
            bounds=natural_bounds(rows.values),
            holidays_until=until,
        )
        members = []
        for member, scorer in zip(
            self.networks, self._scorers_of(ResidualNetworkScorer), strict=True
        ):
            residuals = rows.with_values(scorer.inputs_in_numpy(series.values))
            members.append(
                member.start_training(member.rows_as_member(residuals), options, alarms=False)
            )
        size = self._settings.batch_size
        size = size if isinstance(size, int) else self.DEFAULTS.largest_batch
        cutter = partial(
            validations[0].cutter, targets=self.DEFAULTS.targets_per_crop, batch_size=size
        )
        return Adapted(validations, cutter, members)

    def _threshold_rule(self, rate: float | None = None) -> ThresholdRule:
        if rate is not None or self._choices.has_rate:
            return super()._threshold_rule(rate)
        has_distribution = isinstance(self.pipelines[0], DistributionPipeline)
        return fault_threshold if has_distribution else above_normal

    def training_losses(self, scaled: Tensor, training: bool = False) -> dict[str, Tensor]:
        return {"loss": self.pipelines[0].distribution.loss(scaled)}

    def _notes(self) -> Sequence[str]:
        return self.layout.notes if self.built else ["Call `fit` to choose the parts."]

    # Saving.

    def _shared_arguments(self) -> dict[str, Any]:
        left_out = _TRAINING_ARGUMENTS if self.networks else ()
        found = {name: x for name, x in super()._shared_arguments().items() if name not in left_out}
        return found if self._choices.has_rate else {**found, "false_alarm_rate": "auto"}

    def _own_arguments(self, **found: Any) -> dict[str, Any]:
        choices = self._choices
        direction: Any = choices.roles.direction
        if not isinstance(direction, str):
            direction = {str(name): word for name, word in direction}
        holidays = choices.holidays
        return super()._own_arguments(
            inputs=list(choices.roles.inputs),
            direction=direction,
            holidays=holidays if isinstance(holidays, str) else list(holidays),
            kinds={str(name): kind for name, kind in choices.roles.kinds},
            min_change=self.min_change,
            network=list(map(keras.saving.serialize_keras_object, self.networks)) or choices.learns,
            emphasis=dict(choices.emphasis),
            stretch=choices.stretch,
        )

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        checked_version(config)
        if isinstance(saved := config.get("network"), list):
            networks = [keras.saving.deserialize_keras_object(one, custom_objects) for one in saved]
            config = {**config, "network": networks}
        return super().from_config(config)
