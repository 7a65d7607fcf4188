"""The parts of `AutoDetector`, each with the names in the package that switch it off."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np

from keras_tsad._alarms import resting
from keras_tsad._auto import calendar, choosing

Switches = dict[str, Any]
# Where infinity would give NaN, or cannot be an integer.
HUGE = 10**9


def always(value: Any) -> Callable[..., Any]:
    return lambda *arguments, **options: value


def unchanged(first: Any, *others: Any) -> Any:
    return first


def no_rows(values: np.ndarray, *others: Any) -> np.ndarray:
    return np.zeros(values.shape, bool)


def without_views(kind: str) -> Switches:
    views = choosing._views

    def others(menu: list[choosing.Entry], emphasis: dict[str, float], **sizes: Any) -> Any:
        return views(menu, {**emphasis, kind: 0}, **sizes)

    return {"_auto.choosing._views": others}


VIEWS: dict[str, Switches] = {
    **{f"{kind} views": without_views(kind) for kind in choosing.SCORERS if kind != "network"},
    "menu of shapes": {"_auto.choosing.shape_length": always(None)},
    "menu of many sensors": {"_auto.choosing._MANY_SENSORS": choosing._NOISY},
    "menu of bursty sensors": {"_auto.choosing._is_bursty": always(False)},
    "windows without commands": {
        "_auto.choosing._shapeless": lambda series: np.zeros(len(series.scored), bool)
    },
    "lower breadth of many sensors": {"_auto.choosing._BREADTH_OF_MANY": choosing._BREADTH_OF_FEW},
    "higher noise floor of many sensors": {"layers._transform._NOISE_FLOOR_OF_MANY": 0.001},
    "rare windows in the memory": {"layers._neighbours._RARE_SHARE": 1e-6},
    "forgetting of odd windows": {"layers._neighbours._OUTLIER_SPREADS": HUGE},
    "exclusion of windows that share a drift": {"layers._neighbours._DRIFT_PARTS": HUGE},
    "allowance for unsettled extremes": {
        "_auto.nearest_window.RawWindowScorer.extra_noise": always(0.0)
    },
    "winsorized Gaussians": {"layers._scorer._WINSORIZED_QUANTILE": 1.0},
    "robust linear forecast": {"layers._linear_forecast._USUAL_QUANTILE": 1.0},
    "soft clipping": {"layers._common._SOFT_CLIP_RANGES": 1e6},
}
SCALES: dict[str, Switches] = {
    "habitual peaks in a view's scale": {"layers._evidence_scale._HABITUAL_HEIGHT": inf},
    "shared level of quiet sensors": {"layers._evidence_scale._SHARED_LEVEL": 0.0},
    "search for gross incidents": {"_auto.calibration._GROSS_PASSES": 0},
    "repeats of that search": {"_auto.calibration._GROSS_PASSES": 1},
    "incidents left out of the threshold": {"_fitting.calibration.LEAST_INCIDENT": inf},
    "margin for few rows": {"_fitting.calibration._MARGIN_STRENGTH": 0},
    "threshold capped by the highest peak": {"_fitting.calibration._THRESHOLD_OVER_HIGHEST": inf},
    "bonus of a spike": {"layers._weighted_sum._MOST_FOR_A_SPIKE": 0.0},
    "pretrained gain": {"_auto.choosing._FEWEST_GAIN_ROWS": inf},
    "no gain on calm data": {"_auto.combiner._NOISE_TAIL": -1, "_auto.combiner._TRUSTED_TAIL": 0},
    "gain's margin over habitual peaks": {"_auto.combiner._HABIT_MARGIN": 1.0},
    "least gain of a clear fault": {"_auto.combiner._CERTAIN_OVER_HIGHEST": inf},
}
TRANSFORMS: dict[str, Switches] = {
    "meters": {"_auto.scaling.is_meter": always(False)},
    "a rounded line is no meter": {"_series.missing._LINE_CORRELATION": -inf},
    "a smooth rise is no meter": {"_series.missing._LEAST_VARIATION": -1.0},
    "logarithm": {"_auto.scaling._grows_in_proportion": always(False)},
    "rare events": {"_auto.scaling._event_size": always(0.0)},
    "range without incidents": {"_auto.scaling.rare_excursions": no_rows},
    "calendar": {"_auto.calendar._NEEDED_GAIN": 1},
    "smoothed profiles": {"_auto.calendar._SMOOTHINGS": ()},
    "jobs kept sharp": {"_auto.calendar._SHARP_DEVIATIONS": HUGE},
    "offset of each repeat": {"_auto.calendar._levelled": unchanged},
    "working days alike": {"_auto.calendar.by_kind_of_day": calendar.smoothed_profiles},
    "special days": {"_auto.choosing.possible_day_slots": always(0)},
    "special days without drift": {"_auto.calendar._without_drift": np.copy},
    "profile of the month": {"_auto.calendar._FEWEST_MONTHS": inf},
    "level shift": {"_auto.decomposition._find_shift": always(None)},
    "a line is no shift": {"_auto.decomposition._is_a_line": always(False)},
    "an outage is no shift": {"_auto.decomposition._moves_alike": always(True)},
    "size of the cycle after a shift": {"_auto.decomposition._NEEDED_SHARE": 0},
    "second round of backfitting": {"_auto.decomposition._ROUNDS": 1},
    "trend": {"_auto.decomposition.slope_of": always(0.0)},
    "baseline of a wandering sensor": {"_auto.residuals._MOST_SHIFT": 0.0},
    "baseline of whole periods": {"_auto.residuals._LONGEST_PERIOD": 0},
    "wandering by a smooth path": {"_series.traits._SMOOTH_RATIO": 0},
    "wandering by slow variance": {"_series.traits._SLOW_SHARE": inf},
    "error of a steady trend": {"_auto.residuals._TREND_ERROR": 0},
    "larger error of an unsteady trend": {"_auto.residuals._UNSTEADY_TREND_ERROR": 0.5},
    "interpolated sensors": {"_auto.residuals.is_interpolated": always(False)},
    "clipping of habitual spikes": {"_auto.residuals._FEWEST_SPIKES": inf},
    "magnified residuals": {"_auto.residuals._LEAST_SPREAD": 1},
    "bends in an input's effect": {"_auto.inputs._NEEDED_SHARE": 0},
    "doubt of unusual inputs": {"_auto.inputs._VARIANCE_INFLATION": 0.0},
    "robust regression": {"_auto.inputs._ROUNDS": 0},
    "guessing of codes": {"_auto.roles._seems_a_code": always(False)},
    "significance of codes": {"_auto.inputs._SIGNIFICANCE": 2},
    "slopes under each code": {"_auto.inputs._FEWEST_ROWS": inf},
    "delay after a code": {"_auto.inputs._CODE_NEEDED_SHARE": 0},
}
BAND: dict[str, Switches] = {
    "forecast by the recent level": {"_auto.forecasts._NEEDED_ERROR_SHARE": 0},
    "spread by recent movement": {"_auto.distribution._MOVEMENT_POWER": 0.0},
    "band by analogue": {"_auto.calibration._ANALOGUE_SHARE": 0.0},
    "control charts": {"_auto.calibration._FEWEST_ERRORS": inf},
    "charts for heavy tails": {"_auto.calibration._HEAVY_TAIL": inf},
    "charts of steady sensors only": {"_auto.charts._is_steady": always(True)},
    "stricter among many sensors": {"_auto.charts._DEPENDENCE_OF_MANY_SENSORS": 2.2},
    "Chernoff's bound": {"_auto.charts._chernoff_limit": always(0.0)},
    "least shift of a chart": {"_auto.charts._LEAST_SHIFT": 0.0},
    "charts above habitual peaks": {"_auto.charts._OVER_HABIT": 0.0},
    "range of a sawtooth": {"_auto.charts._FEWEST_RESETS": inf},
    "timing of phases": {"_auto.choosing._longest_phase": always(0)},
    "phases must be flat or regular": {"_auto.phases._is_phase": always(True)},
}
LIMITS: dict[str, Switches] = {
    "wider margin of a wandering sensor": {"_fitting.norms._WANDERING_MARGIN": 0.75},
    "limits without incidents": {"_fitting.norms._usual_rows": lambda x: ~no_rows(x)},
    "allowance for bursts": {"_fitting.norms._BURST_ALLOWANCE": 0.0},
    "large steps beyond usual swings": {"_fitting.norms._SWING_MARGIN": 0},
    "holding without a high score": {"_fitting.norms._STEPPING_SHARE": 0},
    "stationary sensors": {"_fitting.norms._STATIONARY_SHARE": 0},
    "season before the history": {"_scoring.sensors._SEASONAL_MARGINS": 0},
    "a loss is no season": {"_scoring.sensors._LOST_SHARE": 0},
    "drift past a limit": {"_alarms.sensor_limits._CREEPING_ROWS": HUGE},
    "a slow drift goes quiet": {"_alarms.sensor_limits._QUIET_ROWS": inf},
    "steps as ratios": {"_alarms.holding._LARGE_FACTOR": inf},
    "no hold near nominal": {"_alarms.holding._LEAST_OFFSET": 0},
    "relapse": {"_alarms.holding._MOST_RELAPSE_ROWS": 0},
    "drift of a stationary sensor": {"_alarms.holding._DRIFT_SPREADS": inf},
    "least step of a hold": {"_alarms.holding._LEAST_STEP": 0},
    "flags until nearly recovered": {"_alarms.holding._FLAGGED_SHARE": 1 / 3},
    "events that stop": {"_alarms.resting._event_step": always(resting.NEVER)},
    "flicker of a frozen sensor": {"_alarms.resting._FROZEN_SHARE": 0},
    "longest rest as an incident": {"_alarms.resting._INCIDENT_RATIO": inf},
    "lower margin of known rests": {"_alarms.resting._KNOWN_MARGIN": resting.MARGIN},
    "longer rests where values repeat": {"_alarms.resting._REPEATING_SHARE": inf},
    "commands among many sensors": {"_alarms.resting._MANY_SENSORS": inf},
    "rests of interpolated sensors": {"_alarms.resting.is_interpolated": always(False)},
    "coarser rounding": {"_series.rounding._ODDS": inf},
}
RULES: dict[str, Switches] = {
    "follow": {"_alarms.columns._MOST_RISE": 1},
    "tolerance of follow": {"_alarms.columns._TOLERANCE": 1},
    "release": {"_alarms.columns._has_ended": lambda sharpness, scores, *others: no_rows(scores)},
    "release beside a gross fault": {"_alarms.columns._GROSS": inf},
    "no release of a lasting level": {"_alarms.columns._LASTING_SHARPNESS": inf},
    "release of an echo": {"_alarms.columns._ECHO_SHARE": 0},
    "no release of chatter": {"_alarms.columns._CHATTER_ONSETS": inf},
    "no release of sharp rows": {"_alarms.columns._ALWAYS_COUNTS": inf},
    "longer lulls in long events": {"_alarms.policy._LONGEST_LULL": 1},
    "leaving a fault": {"_alarms.faults._LEAVING_ROWS": HUGE},
    "spillover": {"_alarms.faults._SPILLOVER_MARGIN": 0},
}
PARTS = VIEWS | SCALES | TRANSFORMS | BAND | LIMITS | RULES
