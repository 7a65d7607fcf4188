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
from keras_tsad._pipeline.layout import Layout
from keras_tsad._pipeline.preprocessing import Preprocessing
from keras_tsad._pipeline.scoring import Outputs, Scoring, ThresholdRule
from keras_tsad._pipeline.settings import Defaults, Settings
from keras_tsad._runtime.engine import Mode
from keras_tsad._series.rows import Rows
from keras_tsad._series.timing import AGE
from keras_tsad._training.crops import Cutter
from keras_tsad._training.epochs import FitOptions, StillTraining, Training
from keras_tsad._training.gradient import Budget, GradientTraining
from keras_tsad.layers import CausalSmoothing, Scaler
from keras_tsad.layers._common import Tensor, trimmed
from keras_tsad.layers._hindsight import centered_mean

_CROP_ROWS_PER_BATCH = 4096
# The oldest smoothed row weighs exp(-4) of the newest.
_SMOOTHING_FADE = 4.0


@dataclass(frozen=True)
class Network:
    """What a detector decides for itself. `Detector` documents each as a method."""

    choose_window: Callable[[int | None, int], int]
    rows_per_error: Callable[[int], int]
    build: Callable[[int], None]
    adapt: Callable[[np.ndarray, Rows], None]
    outputs: Callable[[Tensor], Outputs]
    make_scoring: Callable[[int], Scoring]
    floats_per_row: Callable[[int], int]


class SinglePipeline(OptimizedPipeline):
    """Attributes: `preprocessing`, `scoring` and `smoother`, once it is built."""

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
        return planning.plan(
            self.settings, sensors, rows, network.choose_window, network.rows_per_error
        )

    def context_of(self, layout: Layout) -> int:
        return self._network.rows_per_error(layout.window) + layout.baseline + layout.smoothing - 2

    def reach(self, output: str) -> int:
        return self.context - (
            0 if output in ("contributions", "present") else self.layout.smoothing - 1
        )

    def floats_per_row(self) -> int:
        return self._network.floats_per_row(self.sensors)

    @property
    def scaler(self) -> Scaler:
        return self.preprocessing.scaler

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
        decay = math.exp(-_SMOOTHING_FADE / layout.smoothing)
        model.smoother = self.smoother = CausalSmoothing(
            layout.smoothing, decay, settings.current_weight, name="smoother"
        )

    @property
    def lookahead(self) -> int:
        return self.scoring.span + self.layout.smoothing - 2

    def measure(self, centered: Tensor, clock: Tensor, mode: Mode) -> Outputs:
        outputs, tail = (
            self._network.outputs(self.preprocessing(centered)),
            self.layout.smoothing - 1,
        )
        shares = self.scoring(outputs)
        present = ops.sqrt(self.scoring.present(outputs, shares))
        if not mode.hindsight:
            smoothed = self.smoother(shares)
            return {**outputs, "contributions": smoothed, "present": trimmed(present, tail)}
        lead, span = self.reach("errors") - 1, self.scoring.span
        valid = ops.cast(trimmed(clock[..., AGE], lead) >= lead, "float32")
        covered, shares = self.scoring.credited(outputs, shares, valid)
        decay, own_weight = self.smoother.decay, self.smoother.current_weight
        mean = centered_mean(shares, covered, tail + 1, decay)
        return {
            "contributions": own_weight * trimmed(shares, tail, tail) + (1 - own_weight) * mean,
            "present": trimmed(present * valid, tail, tail + span - 1),
        }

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
        reach = self.reach("errors")
        return Cutter(rows, scaled, length, reach, targets, self.settings.stride, batch_size)

    def start(self, rows: Rows, options: FitOptions) -> Training:
        settings = self.settings
        values = self.learned_values(rows)
        self.preprocessing.adapt(rows, values)
        scaled, sampler = self.preprocessing.scaled(values), self.sampler(rows, values)
        self._network.adapt(scaled, rows)
        student = self._student(sampler, partial(self.scoring.adapt, sampler))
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

    def choose_threshold(self, score: Callable[[], np.ndarray], rule: ThresholdRule) -> None:
        self.scoring.prepare_threshold(score, rule)
        super().choose_threshold(score, rule)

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
