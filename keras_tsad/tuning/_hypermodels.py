"""The detectors as `keras_tuner.HyperModel`s."""

from __future__ import annotations

import inspect
import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import keras
import keras_tuner
from keras_tuner.errors import FailedTrialError, FatalValueError

from keras_tsad import _arguments, _upstream
from keras_tsad._fitting.settings import NAMES
from keras_tsad._pool import new_like, without
from keras_tsad._scoring.backends import backend
from keras_tsad._series.rows import Rows, gather_rows
from keras_tsad.models import SPREAD, TCN, THOC, USAD, AutoDetector, Detector, NearestWindow
from keras_tsad.tuning._objective import METRICS, Exam, log_of, metrics_of

# A hyperparameter's values must be of one type, so 0 stands for "auto".
AUTO = 0
SMOOTHINGS = [AUTO, 8, 24, 96, 192]

_Space = dict[str, list[Any]]
FAMILIES: dict[str, tuple[type[Detector], _Space]] = {
    "tcn": (
        TCN,
        {
            "window": [AUTO, 8, 16, 64, 150],
            "horizon": [4, 2, 10, 20],
            "filters": [32, 16, 64],
            "kernel_size": [3, 2],
            "multi_scale": [True, False],
            "persistence": [True, False],
            "dropout": [0.0, 0.02],
            "learning_rate": [3e-3, 1e-2],
        },
    ),
    "thoc": (
        THOC,
        {
            "window": [AUTO, 32, 80, 100],
            "units": [32, 64, 84],
            "clusters": [4, 1, 6, 12, 18],
            "dilations": ["1,2,4", "1,3,9", "1,4,12"],
            "orthogonality_weight": [1.0, 0.01, 0.1, 10.0],
            "tss_weight": [10.0, 0.1, 1.0, 100.0],
            "scoring": ["forecast", "cluster"],
            "learning_rate": [1e-2, 1e-3, 3e-3],
        },
    ),
    "usad": (
        USAD,
        {
            "window": [AUTO, 5, 10, 12, 20, 50, 100],
            "latent_units": [16, 5, 10, 20, 40, 100],
            "hidden_units": [64, 32, 128],
            "alpha": [0.5, 0.0, 0.1, 0.2, 0.7, 0.9],
            "downsample": [1, 5, 10],
            "learning_rate": [3e-3, 1e-3, 1e-2],
        },
    ),
    "spread": (
        SPREAD,
        {
            "window": [AUTO, 20, 60, 100],
            "units": [32, 50, 100, 150, 200, 250],
            "depth": [1, 2, 3],
            "reduced_units": [float(AUTO), 0.25, 0.5],
            "l1": [0.01, 0.0, 0.1],
            "dropout": [0.0, 0.25],
            "scoring": ["window", "last"],
            "learning_rate": [1e-2, 5e-4, 3e-3],
        },
    ),
    "nearest_window": (
        NearestWindow,
        {"window": [AUTO, 4, 16, 128], "memory_size": [512, 128, 1024]},
    ),
}
EMPHASES = [1.0, 0.25, 4.0]
_USUAL_VIEWS = ("level", "forecast", "raw", "centered", "normalized", "statistics")
AUTO_SPACE: _Space = {
    "stretch": [1.0, 0.5, 2.0],
    "network": [True, False],
    **{f"{kind}_emphasis": EMPHASES for kind in _USUAL_VIEWS},
}


def as_argument(name: str, value: Any) -> Any:
    """A hyperparameter's value as the detector's argument."""
    if name in ("window", "smoothing", "reduced_units") and value == AUTO:
        return "auto"
    if name == "dilations" and isinstance(value, str):
        return [int(part) for part in value.split(",")]
    return value


def _make_default(hp: keras_tuner.HyperParameters) -> None:
    """Set every value to its default, which for a fixed hyperparameter is its value."""
    for entry in hp.space:
        hp.values.pop(entry.name, None)
    for entry in hp.space:
        if hp.is_active(entry):
            hp.values[entry.name] = entry.default


def _fresh(value: Any) -> Any:
    if isinstance(value, list | tuple) and any(isinstance(item, Detector) for item in value):
        return list(map(_fresh, value))
    return new_like(value) if isinstance(value, Detector) else value


def _check_size(tuner: Any, model: Detector, rows: Rows) -> None:
    """The tuner's own check came too early: a detector has no weights until it sees the rows."""
    if tuner.max_model_size:
        model.prepare_for(model.gather_rows(rows))
        size = sum(math.prod(weight.shape) for weight in model.trainable_weights)
        if size > tuner.max_model_size:
            raise ValueError(
                f"Oversized model: {size} parameters, above `max_model_size` of "
                f"{tuner.max_model_size}."
            )


class _HyperFamily(keras_tuner.HyperModel):
    _FAMILY: str

    def __init__(
        self, *, seed: int | None = 0, name: str | None = None, tunable: bool = True, **fixed: Any
    ) -> None:
        super().__init__(name=name, tunable=tunable)
        self._seed, self._fixed = seed, fixed
        self._executions, self._seed_offset = Counter[str](), 0

    def _choose(self, hp: Any, space: _Space, kind: type, prefix: str = "") -> dict[str, Any]:
        """Also any other argument of that `kind` of detector that the user's own space has."""
        taken = {*inspect.signature(kind).parameters, *NAMES} - {"seed", *space, *self._fixed}
        chosen = {name: hp.values[prefix + name] for name in taken if prefix + name in hp.values}
        for name, (default, *others) in space.items():
            if name in self._fixed:
                continue
            if isinstance(default, bool):
                chosen[name] = bool(hp.Boolean(prefix + name, default=default))
            else:
                chosen[name] = hp.Choice(prefix + name, sorted([default, *others]), default=default)
        return {name: as_argument(name, value) for name, value in chosen.items()}

    def _ready(self, model: Detector) -> Detector:
        model.seed_if_unset(None if self._seed is None else self._seed + self._seed_offset)
        # Compiled here, so that Hyperband's rounds also continue from their optimizer's state.
        if not model.compiled:
            model.compile()
        return model

    def _detector(self, kind: type[Detector], arguments: dict[str, Any]) -> Detector:
        # A network among the fixed arguments is a pattern: each trial must train its own.
        fixed = {name: _fresh(value) for name, value in self._fixed.items()}
        return self._ready(kind(**{**arguments, **fixed}))

    def build(self, hp: keras_tuner.HyperParameters) -> Detector:
        kind, space = FAMILIES[self._FAMILY]
        return self._detector(kind, self._choose(hp, {**space, "smoothing": SMOOTHINGS}, kind))

    def _is_default(self, model: Detector) -> bool:
        default = self.build(keras_tuner.HyperParameters())
        ignored = "name", "seed", "compile_config", "build_config"
        ours, theirs = (without(own.get_config(), *ignored) for own in (model, default))
        return type(model) is type(default) and ours == theirs

    def _prepare(
        self,
        model: Detector,
        x: Any,
        validation_data: Any,
        validation_labels: Any,
        validation_split: float,
        weights: Any = None,
    ) -> tuple[Rows, Exam]:
        if isinstance(validation_data, tuple) and validation_labels is None:
            validation_data, validation_labels = (*validation_data, None)[:2]
        inputs = model.explaining_columns
        if validation_labels is None:
            rows = gather_rows(x, validation_data, validation_split, weights=weights, inputs=inputs)
            return model.rows_as_member(rows), Exam.synthetic(rows, self._seed or 0, inputs)
        if validation_data is None:
            raise ValueError("`validation_labels` needs the `validation_data` that they belong to.")
        # Labelled rows hold anomalies, so they grade the trial and take no part in its fit.
        rows = gather_rows(x, None, validation_split, weights=weights, inputs=inputs)
        return rows, Exam.labelled(validation_data, validation_labels)

    def _for_this_execution(self, tuner: Any, trial: str, hp: Any, model: Detector) -> Detector:
        """The first trial is the default, and each execution of a trial has its own seed."""
        execution = self._executions[trial] % tuner.executions_per_trial
        self._executions[trial] += 1
        if is_first := not trial.strip("0"):
            _make_default(hp)
        if not (is_first or execution):
            return model
        self._seed_offset = execution
        try:
            return _upstream.build_trial_model(tuner, hp)
        finally:
            self._seed_offset = 0

    def evaluate(
        self,
        model: Detector,
        x: Any,
        *,
        validation_data: Any = None,
        validation_labels: Any = None,
        validation_split: float = 0.2,
        metric: str = "vus_pr",
    ) -> float:
        """A fitted model's objective, given what `tuner.search` was given."""
        _, exam = self._prepare(model, x, validation_data, validation_labels, validation_split)
        metrics = [_arguments.choice("metric", metric, METRICS)]
        return exam.grade(model, metrics, self._is_default(model))[metric]

    def fit(
        self,
        hp: keras_tuner.HyperParameters,
        model: Detector,
        x: Any,
        *,
        validation_data: Any = None,
        validation_labels: Any = None,
        validation_split: float = 0.2,
        sample_weight: Any = None,
        callbacks: Sequence[Any] | None = None,
        **fit_options: Any,
    ) -> keras.callbacks.History:
        """Run one trial. These are the arguments of `tuner.search`; the rest go to `fit`."""
        try:
            rows, exam = self._prepare(
                model, x, validation_data, validation_labels, validation_split, sample_weight
            )
        except ValueError as error:
            raise FatalValueError(str(error)) from error
        callbacks, metrics = list(callbacks or []), ["vus_pr"]
        # Stock tuners tell a HyperModel nothing of the search, but for this callback of theirs.
        link = next((c for c in callbacks if hasattr(c, "tuner") and hasattr(c, "trial")), None)
        try:
            if link is not None:
                metrics = metrics_of(link.tuner.oracle.objective)
                model = self._for_this_execution(link.tuner, link.trial.trial_id, hp, model)
                _check_size(link.tuner, model, rows)
            grade = partial(exam.grade, model, metrics, self._is_default(model))
            return model.fit(
                rows,
                validation_split=validation_split,
                callbacks=[log_of(grade), *callbacks],
                **fit_options,
            )
        except ValueError as error:
            # Such a failure says nothing of the next trial, so it must not end the search.
            if link is not None and hasattr(link.tuner.oracle, "max_consecutive_failed_trials"):
                link.tuner.oracle.max_consecutive_failed_trials += 1
            raise FailedTrialError(str(error)) from error
        finally:
            backend().forget_compiled()


class HyperAutoDetector(_HyperFamily):
    """Searches `AutoDetector`. Keyword arguments are passed to it, and so leave the search.

    It remembers every row that it is given, so without labels the held-out rows are kept from it.
    To use them too, build the best hyperparameters anew and fit on all the rows. With a `network`
    of your own, each trial trains a copy of it, and its weight among the views is searched too.
    """

    def build(self, hp: keras_tuner.HyperParameters) -> Detector:
        searched = not self._fixed.keys() & {"emphasis"}
        space = dict(AUTO_SPACE)
        if isinstance(network := self._fixed.get("network"), Detector | list | tuple) and network:
            space["network_emphasis"] = EMPHASES
        space = {name: x for name, x in space.items() if searched or "_emphasis" not in name}
        chosen = self._choose(hp, space, AutoDetector)
        factors = {n.removesuffix("_emphasis"): chosen.pop(n) for n in space if "_emphasis" in n}
        emphasis = {kind: factor for kind, factor in factors.items() if factor != 1}
        return self._detector(AutoDetector, {**chosen, "emphasis": emphasis})


class HyperTCN(_HyperFamily):
    """Searches `TCN`. Keyword arguments are passed to it, and so leave the search."""

    _FAMILY = "tcn"


class HyperTHOC(_HyperFamily):
    """Searches `THOC`. Keyword arguments are passed to it, and so leave the search."""

    _FAMILY = "thoc"


class HyperUSAD(_HyperFamily):
    """Searches `USAD`. Keyword arguments are passed to it, and so leave the search."""

    _FAMILY = "usad"


class HyperSPREAD(_HyperFamily):
    """Searches `SPREAD`. Keyword arguments are passed to it, and so leave the search."""

    _FAMILY = "spread"


class HyperDetector(_HyperFamily):
    """Searches any detector that you `build`, or else across the papers' families.

    Across those, `model` picks one, and `<family>_<name>` its settings.

    Args:
        families: Those to try, the default first.
        build: From `keras_tuner.HyperParameters` to a new detector, which it may compile.
        **fixed: Arguments of `Detector` to pass to every family, and so leave the search.
    """

    def __init__(
        self,
        families: Sequence[str] = tuple(FAMILIES),
        *,
        build: Callable[[keras_tuner.HyperParameters], Detector] | None = None,
        **fixed: Any,
    ) -> None:
        super().__init__(**fixed)
        if build is not None and (self._fixed or families != tuple(FAMILIES)):
            raise ValueError(
                "With `build`, choose the detector and its arguments in that function."
            )
        names, self._make = _arguments.as_list(families) or [""], build
        self._families = [_arguments.choice("families", name.lower(), FAMILIES) for name in names]

    def build(self, hp: keras_tuner.HyperParameters) -> Detector:
        if self._make is not None:
            if not isinstance(model := self._make(hp), Detector) or model.epochs_trained:
                raise FatalValueError(f"`build` must return a new detector. It returned {model}.")
            return self._ready(model)
        chosen = hp.Choice("model", self._families)
        arguments = self._choose(hp, {"smoothing": SMOOTHINGS}, FAMILIES[chosen][0])
        for family in self._families:
            # Inside the scope of another family, declaring is all that happens.
            with hp.conditional_scope("model", [family]):
                own = self._choose(hp, FAMILIES[family][1], FAMILIES[family][0], f"{family}_")
            if family == chosen:
                arguments |= own
        return self._detector(FAMILIES[chosen][0], arguments)
