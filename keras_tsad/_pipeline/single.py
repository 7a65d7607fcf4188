"""The usual detector: preprocessing, one network, scoring and smoothing."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_tsad._pipeline import planning
from keras_tsad._pipeline.base import OptimizedPipeline
from keras_tsad._pipeline.layout import VIEWS, Layout
from keras_tsad._pipeline.preprocessing import Preprocessing
from keras_tsad._pipeline.scoring import Outputs, Scoring, ThresholdRule
from keras_tsad._pipeline.settings import Defaults, Settings
from keras_tsad._pipeline.views import SMOOTHING_FADE, Views
from keras_tsad._runtime.engine import GraphInputs, Mode
from keras_tsad._runtime.fitted import SensorSizes
from keras_tsad._series.rows import Rows
from keras_tsad._time.clock import AGE
from keras_tsad._training.calibration import SignalSource
from keras_tsad._training.crops import Cutter
from keras_tsad._training.epochs import FitOptions, StillTraining, Training
from keras_tsad._training.gradient import Budget, GradientTraining
from keras_tsad._training.sampling import Sampler
from keras_tsad.layers import CausalSmoothing, Scaler
from keras_tsad.layers._common import (
    Tensor,
    interleaved,
    median_of,
    rejoined,
    trailing_mean,
    trimmed,
)
from keras_tsad.layers._hindsight import centered_mean, covering_mean
from keras_tsad.layers._neighbours import running_mean

_CROP_ROWS_PER_BATCH = 4096
_SMOOTHED_OUTPUTS = ("contributions", "present", "energies", "newest")


@dataclass(frozen=True)
class Network:
    """What a detector decides for itself. `Detector` documents each as a method."""

    choose_window: Callable[[int | None, int], int]
    rows_per_error: Callable[[int], int]
    build: Callable[[int], None]
    adapt: Callable[[np.ndarray, Rows], None]
    outputs: Callable[[Tensor, Mode], Outputs]
    make_scoring: Callable[[int], Scoring]
    floats_per_row: Callable[[int], int]
    refined: Callable[[Layout], Layout]


class SinglePipeline(OptimizedPipeline):
    """Attributes: `preprocessing`, `scoring`, and `views` or else `smoother`, once it is built."""

    def __init__(
        self, model: keras.Model, network: Network, settings: Settings, defaults: Defaults
    ) -> None:
        super().__init__(model, settings, defaults.alarm_rules)
        self._network, self._defaults = network, defaults
        self.say_in_blame, self.echoes = defaults.say_in_blame, defaults.echoes

    def arguments(self) -> dict[str, Any]:
        return {**vars(self.settings), "seed": self.seed}

    def plan(self, sensors: int, rows: Rows | None) -> Layout:
        network = self._network
        layout = planning.plan(
            self.settings, sensors, rows, network.choose_window, network.rows_per_error
        )
        return network.refined(layout)

    def _rows_per_error(self, layout: Layout) -> int:
        """Scaled rows, where the network counts points."""
        first_point = layout.spacing if self._defaults.averages else 1
        return first_point + (self._network.rows_per_error(layout.window) - 1) * layout.spacing

    def context_of(self, layout: Layout) -> int:
        return self._rows_per_error(layout) + layout.baseline + layout.smoothing - 2

    def _training_reach(self, layout: Layout) -> int:
        return self._rows_per_error(layout) * layout.thinning + layout.baseline - 1

    def _check_room(self, layout: Layout, rows: Rows, validation_split: float) -> None:
        needed = max(self.context_of(layout), self._training_reach(layout))
        planning.check_room(type(self.model).__name__, needed, rows, validation_split)

    def reach(self, output: str) -> int:
        return self.context - (0 if output in _SMOOTHED_OUTPUTS else self.layout.smoothing - 1)

    def floats_per_row(self) -> int:
        return self._network.floats_per_row(self.sensors)

    @property
    def scaler(self) -> Scaler:
        return self.preprocessing.scaler

    def sizes(self) -> SensorSizes:
        return self.preprocessing.sizes()

    def _build_parts(self, layout: Layout) -> None:
        # The names and the order of the model's attributes are the paths in its saved file.
        model, settings = self.model, self.settings
        self.preprocessing = Preprocessing(
            layout.sensors, settings.scaling, settings.pulse_weight, layout.baseline
        )
        model.scaler, model.detrender = self.scaler, self.preprocessing.detrender
        self._network.build(layout.sensors)
        self.scoring = self._network.make_scoring(layout.sensors)
        for name, layer in self.scoring.layers.items():
            setattr(model, name, layer)
        self.views = None
        if VIEWS in layout.parts:
            sizes = self._rows_per_error(layout), layout.smoothing, len(self.scoring.mix())
            model.side_views = self.views = Views(layout.sensors, *sizes, settings, name="views")
            self.power = 1
            return
        decay = math.exp(-SMOOTHING_FADE / layout.smoothing)
        model.smoother = self.smoother = CausalSmoothing(
            layout.smoothing, decay, settings.current_weight, name="smoother"
        )

    @property
    def _span(self) -> int:
        """The rows that one error is evidence about."""
        return self.scoring.span * (self.layout.spacing if self._defaults.averages else 1)

    @property
    def lookahead(self) -> int:
        return self._span + self.layout.smoothing - 2

    def _network_outputs(self, scaled: Tensor, mode: Mode) -> Outputs:
        """For every row. Rows that are `spacing` apart make a series of their own."""
        if (spacing := self.layout.spacing) == 1:
            return self._network.outputs(scaled, mode)
        rows = ops.shape(scaled)[1] - self._rows_per_error(self.layout) + 1
        points = trailing_mean(scaled, spacing) if self._defaults.averages else scaled
        outputs = self._network.outputs(interleaved(points, spacing), mode)
        return {name: rejoined(output, spacing, rows) for name, output in outputs.items()}

    def measure(self, inputs: GraphInputs, mode: Mode) -> Outputs:
        scaled = self.preprocessing(inputs.centered, inputs.differences)
        lead = self.reach("errors") - 1
        outputs = self._network_outputs(scaled, mode)
        age = trimmed(inputs.clock[..., AGE], lead) if mode.hindsight else None
        if self.views is not None:
            judged = self._viewed(self.views, scaled, outputs, age)
        else:
            judged = self._smoothed(outputs, age)
        return judged if mode.hindsight else {**outputs, **judged}

    def _smoothed(self, outputs: Outputs, age: Tensor) -> Outputs:
        """The errors' `age` is given in hindsight, where not all have the rows that they need."""
        shares, tail = self.scoring(outputs), self.layout.smoothing - 1
        present = ops.sqrt(self.scoring.present(outputs, shares))
        if age is None:
            return {"contributions": self.smoother(shares), "present": trimmed(present, tail)}
        valid = ops.cast(age >= self.reach("errors") - 1, "float32")
        covered, shares = self.scoring.credited(outputs, shares, valid)
        decay, own_weight = self.smoother.decay, self.smoother.current_weight
        mean = centered_mean(shares, covered, tail + 1, decay)
        return {
            "contributions": own_weight * trimmed(shares, tail, tail) + (1 - own_weight) * mean,
            "present": trimmed(present * valid, tail, tail + self._span - 1),
        }

    def _viewed(self, views: Views, scaled: Tensor, outputs: Outputs, age: Tensor) -> Outputs:
        linear, sources = views.linear_sources(scaled), self.scoring.sources(outputs)
        newest, tail = self.scoring.present(outputs, sources[0]), self.layout.smoothing - 1
        if age is None:
            return views.score([*linear, *sources], trimmed(newest, tail), self.scoring.mix())
        span, valid = self._span, ops.cast(age >= self.reach("errors") - 1, "float32")
        leads = [self.layout.baseline - 1 + rows for rows in (0, views.order)]
        masks = [trimmed(ops.cast(age >= lead, "float32"), 0, span - 1) for lead in leads]
        linear = [
            trimmed(source, 0, span - 1) * ops.expand_dims(mask, -1)
            for source, mask in zip(linear, masks, strict=True)
        ]
        credited = [covering_mean(source, valid, span) for source in sources]
        masks += [covering_mean(valid, valid, span)] * len(sources)
        newest = trimmed(newest * valid, tail, tail + span - 1)
        return views.score([*linear, *credited], newest, self.scoring.mix(), masks)

    @property
    def learns(self) -> bool:
        return bool(self.model.trainable_weights) if self.model.built else self._defaults.learns

    def _cutter(self, rows: Rows, scaled: np.ndarray) -> Cutter:
        batch_size, window = self.settings.batch_size, self.layout.window
        if isinstance(batch_size, str):
            # Shrinks as windows grow, so that memory does not; eights split across devices.
            fitting = _CROP_ROWS_PER_BATCH // window // 8 * 8
            batch_size = int(np.clip(fitting, 8, self._defaults.largest_batch))
        length, targets = self._network.rows_per_error(window), self._defaults.targets_per_crop
        layout = self.layout
        if layout.thinning > 1:
            padded = np.pad(scaled, [(layout.thinning - 1, 0), (0, 0)], "edge")
            scaled = median_of([padded[n:][: len(scaled)] for n in range(layout.thinning)], np)
        elif self._defaults.averages:
            scaled = running_mean(scaled, layout.spacing)
        sizes = length, self._training_reach(layout), targets, self.settings.stride, batch_size
        return Cutter(rows, scaled, *sizes, layout.spacing * layout.thinning)

    def _adapt_scoring(self, despiked: Sampler, sampler: Sampler) -> SignalSource:
        self.scoring.adapt(despiked)
        if self.views is None:
            return sampler
        return self.views.adapt(sampler, self.scoring.mix, self.settings.safeguards)

    def start(self, rows: Rows, options: FitOptions) -> Training:
        settings = self.settings
        values = self.learned_values(rows)
        self.preprocessing.adapt(rows, values)
        scaled, sampler = self.preprocessing.scaled(values), self.sampler(rows, values)
        self._network.adapt(scaled, rows)
        if self.views is not None:
            self.views.adapt_linear(scaled, rows, self.layout.baseline - 1)
        student = self._student(rows, partial(self._adapt_scoring, sampler))
        if not self.model.trainable_weights:
            return StillTraining(student, sampler.mean_scores)
        budget = Budget(
            settings.max_epochs,
            settings.patience,
            settings.steps_per_epoch,
            self.seed,
            self._defaults.fewest_steps,
            self.layout.window,
        )
        cutter = self._cutter(rows, scaled)
        return GradientTraining(student, cutter, budget, options, self.optimizers)

    def prepare_threshold(self, score: Callable[[], np.ndarray], rule: ThresholdRule) -> None:
        self.scoring.prepare_threshold(score, rule)

    def losses(self, rows: Rows, batch_size: int | None, **options: Any) -> Any:
        if not self.model.trainable_weights:
            sampler = self.sampler(rows, rows.values)
            loss = float(sampler.signals(held_out=False, most=len(rows.values))[1].mean())
            return {"loss": loss} if options.get("return_dict") else loss
        if not self.model.compiled:
            self.model.compile()
        every_row = dataclasses.replace(rows, held_out=np.ones_like(rows.held_out))
        cutter = self._cutter(every_row, self.preprocessing.scaled(rows.values))
        return keras.Model.evaluate(self.model, cutter.for_validation(batch_size, None), **options)
