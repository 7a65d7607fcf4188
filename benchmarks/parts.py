"""`AutoDetector` without each of its parts in turn: on real series, gross faults and situations."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import keras_tsad as tsad
from benchmarks import _runner, situations
from keras_tsad import _scoreboard
from keras_tsad._auto import choosing
from tests import injections
from tests.steering_scenarios import SCENARIOS

# One development series in this many is used.
EVERY = 4


def without_views(kind: str) -> dict[str, Callable[..., Any]]:
    views = choosing._views

    def others(menu: list[choosing.Entry], emphasis: dict[str, float], **sizes: Any) -> Any:
        return views(menu, {**emphasis, kind: 0}, **sizes)

    return {"_auto.choosing._views": others}


def always(value: Any) -> Callable[..., Any]:
    return lambda *arguments, **options: value


# For each part, the names in the package that switch it off.
PARTS: dict[str, dict[str, Any]] = {
    "nothing": {},
    **{f"{kind} views": without_views(kind) for kind in ("statistics", "normalized", "centered")},
    "clipping of habitual spikes": {"_auto.residuals._FEWEST_SPIKES": np.inf},
    "allowance for unsettled extremes": {
        "_auto.nearest_window.RawWindowScorer.extra_noise": always(0.0)
    },
    "search for gross incidents": {"_auto.calibration._GROSS_PASSES": 0},
    "bonus of a spike": {"layers._weighted_sum._MOST_FOR_A_SPIKE": 0.0},
    "menu of bursty sensors": {"_auto.choosing._is_bursty": always(False)},
    "winsorized Gaussians": {"layers._scorer._WINSORIZED_QUANTILE": 1.0},
    "interpolated sensors": {"_auto.residuals.is_interpolated": always(False)},
    "forgetting of odd windows": {"layers._neighbours._OUTLIER_SPREADS": 1e9},
    "habitual peaks in a view's scale": {"layers._evidence_scale._HABITUAL_HEIGHT": np.inf},
    "shared level of quiet sensors": {"layers._evidence_scale._SHARED_LEVEL": 0.0},
    "robust linear forecast": {"layers._linear_forecast._USUAL_QUANTILE": 1.0},
    "pretrained gain": {"_auto.choosing._FEWEST_GAIN_ROWS": np.inf},
    "control charts": {"_auto.calibration._FEWEST_ERRORS": np.inf},
    "range of a sawtooth": {"_auto.charts._FEWEST_RESETS": np.inf},
    "timing of phases": {"_auto.choosing._longest_phase": always(0)},
    "level shift": {"_auto.decomposition._find_shift": always(None)},
    "logarithm": {"_auto.scaling._grows_in_proportion": always(False)},
    "band by analogue": {"_auto.calibration._ANALOGUE_SHARE": 0.0},
    "rare events": {"_auto.scaling._event_size": always(0.0)},
    "special days": {"_auto.choosing.possible_day_slots": always(0)},
    "guessing of codes": {"_auto.roles._seems_a_code": always(False)},
    "menu of shapes": {"_auto.choosing.shape_length": always(None)},
    **{
        f"{kind} views": without_views(kind)
        for kind in ("relation", "spectrum", "level", "raw", "forecast")
    },
}


def on_series() -> dict[str, Any]:
    grades, faults = [], []
    for path in _scoreboard.labelled_files(arguments.folder)[::EVERY]:
        data = tsad.datasets.read_tsb_ad(path)
        train, rest = (x.astype(float) for x in (data.train, data.test[len(data.train) :]))
        labels = data.labels.to_numpy(bool)[len(train) :]
        model = tsad.models.AutoDetector(network=False, seed=0)
        model.fit(train, verbose=0)
        report = model.detect(rest, train)
        found = np.asarray(report.scores), np.asarray(report.flags)
        grades.append(
            {"group": path.parent.name, **_scoreboard.grade(labels, *found, windows[path.name])}
        )
        rng = np.random.default_rng(0)
        faults += [wrong for *_, wrong in injections.trials(model, train, rest, labels, rng)]
    means = pd.DataFrame(grades).groupby("group").mean().mean()
    return {**means.to_dict(), "gross_faults": faults.count("") / len(faults)}


def work(part: str) -> dict[str, Any]:
    with ExitStack() as stack:
        for name, value in PARTS[part].items():
            stack.enter_context(patch(f"keras_tsad.{name}", value))
        failed = [name for name in SCENARIOS if not situations.work(name, seed=0)["passed"]]
        return {**on_series(), "failed_situations": failed}


if __name__ == "__main__":
    arguments = _runner.development_parser(__doc__).parse_args()
    windows = _scoreboard.read_windows(arguments.windows)
    warnings.simplefilter("ignore", UserWarning)
    _runner.run("parts", [{"part": part} for part in PARTS], work, arguments)
