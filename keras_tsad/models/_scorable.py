"""Scoring, detecting, streaming and grading with a fitted detector."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import Any, TypedDict, Unpack, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_tsad import _arguments, _upstream
from keras_tsad._messages import keras_verbosity
from keras_tsad._scoring import inference
from keras_tsad._scoring.adjustments import adjusted
from keras_tsad._scoring.fitted import Fitted
from keras_tsad._series.rows import Rows
from keras_tsad._series.runs import Series, is_dataset, is_list_of_runs, is_windows
from keras_tsad._series.stretches import batches_of
from keras_tsad.errors import _UnsupportedError
from keras_tsad.models._saveable import Saveable
from keras_tsad.report import Report
from keras_tsad.streaming import Stream


class _Options(TypedDict, total=False):
    batch_size: int | None
    hindsight: bool
    verbose: int | str


class Scorable(Saveable):
    """The methods that take later rows."""

    def _mean_losses(self, rows: Rows, batch_size: int | None, **options: Any) -> Any:
        """For `evaluate` without labels: one number, or what Keras's own gives."""
        raise NotImplementedError

    @overload
    def score(
        self, x: np.ndarray, history: Any = None, **options: Unpack[_Options]
    ) -> np.ndarray: ...
    @overload
    def score(
        self, x: list[Series], history: Any = None, **options: Unpack[_Options]
    ) -> list[pd.Series | np.ndarray]: ...
    @overload
    def score(
        self, x: pd.DataFrame | pd.Series, history: Any = None, **options: Unpack[_Options]
    ) -> pd.Series: ...
    def score(
        self,
        x: Any,
        history: Any = None,
        *,
        batch_size: int | None = None,
        hindsight: bool = False,
        verbose: int | str = "auto",
    ) -> Any:
        """One score a row; higher is more anomalous. Output mirrors input.

        Args:
            x: A DataFrame, a Series, an array, or a list of these for separate runs.
            history: The rows before `x`. Without them, the first `context - 1` rows are a warm-up.
                `AutoDetector` scores those with its shorter views; the others give them 0.
            batch_size: The rows scored at once. It changes speed and memory, not scores.
            hindsight: For a finished series: also use later rows. Scores then rise and fall
                together with a fault, and there is no warm-up.
            verbose: 1 shows progress and 0 does not; "auto" shows it on long input. The bar
                appears in a terminal or a notebook, never in a log.
        """
        return inference.score(
            self.fitted(),
            x,
            history,
            batch_size=batch_size,
            hindsight=hindsight,
            verbose=verbose,
        )

    @overload
    def detect(
        self, x: list[Series], history: Any = None, **options: Unpack[_Options]
    ) -> list[Report]: ...
    @overload
    def detect(self, x: Series, history: Any = None, **options: Unpack[_Options]) -> Report: ...
    def detect(
        self,
        x: Any,
        history: Any = None,
        *,
        batch_size: int | None = None,
        hindsight: bool = False,
        verbose: int | str = "auto",
    ) -> Any:
        """A `Report` of scores, alarms and the sensors to blame; a list of them for a list.

        The arguments are those of `score`.
        """
        found = inference.detect(
            self.fitted(),
            x,
            history,
            batch_size=batch_size,
            hindsight=hindsight,
            verbose=verbose,
        )
        return list(map(Report, found)) if is_list_of_runs(x) else Report(found[0])

    def stream(self) -> Stream:
        """A new `Stream`, which scores rows as they arrive."""

        @lru_cache(maxsize=1)
        def at(revision: object) -> Fitted:
            """Reading all the weights takes longer than scoring a row."""
            trained = replace(self._as_trained(), engine=self.engine.for_a_stream())
            return adjusted(trained, self.adjustments)

        return Stream(lambda: self.fitted() if self._training else at(self._revision))

    def predict(
        self,
        x: Any,
        batch_size: int | None = None,
        verbose: int | str = "auto",
        steps: int | None = None,
        callbacks: Any = None,
    ) -> np.ndarray | list[np.ndarray]:
        """The values of `score`; for `(batch, time, sensors)` windows, the model's output.

        Windows may also come in batches, from any dataset that `fit` takes.
        """
        if is_dataset(x):
            _arguments.unused("predict", batch_size=batch_size)
            fitted, batches = self.fitted(), islice(batches_of(x, "x", steps), steps)
            fed = ((inference.window_inputs(fitted, batch),) for batch in batches)
            return super().predict(fed, None, keras_verbosity(verbose), None, callbacks)
        if is_windows(x):
            inputs = inference.window_inputs(self.fitted(), x)
            return super().predict(inputs, batch_size, keras_verbosity(verbose), steps, callbacks)
        _arguments.unused("predict", steps=steps, callbacks=callbacks or None)
        scores = self.score(x, batch_size=batch_size, verbose=verbose)
        return [np.asarray(run) for run in scores] if is_list_of_runs(x) else np.asarray(scores)

    def encode(self, x: Any, history: Any = None) -> Any:
        """`(time, units)`: the network's code for each row; NaN where it lacks earlier rows."""
        if self._members or self._AUTOMATIC or not self.DEFAULTS.learns:
            raise _UnsupportedError(f"{type(self).__name__} has no network that codes its rows.")
        if is_list_of_runs(x):
            return [self.encode(*own) for own in zip(x, history or [None] * len(x), strict=True)]
        run, _, codes = inference.inner_output(self.fitted(), x, "codes", history)
        return run.mirrored(codes.reshape(len(run), -1))

    def evaluate(
        self,
        x: Any = None,
        y: ArrayLike | None = None,
        batch_size: int | None = None,
        verbose: int | str = "auto",
        sample_weight: None = None,
        steps: int | None = None,
        callbacks: Any = None,
        return_dict: bool = False,
        *,
        window: int = 100,
        **kwargs: Any,
    ) -> float | list[float] | dict[str, float]:
        """With labels `y`, the dict of `metrics.evaluate`; without, the losses, as in Keras."""
        options = {
            "verbose": keras_verbosity(verbose),
            "steps": steps,
            "callbacks": callbacks,
            "return_dict": return_dict,
        }
        if _upstream.comes_from_fit(kwargs):
            return super().evaluate(x, **options, **kwargs)
        if kwargs:
            raise TypeError(f"`evaluate` got the unexpected argument(s) {sorted(kwargs)}.")
        _arguments.unused("evaluate", sample_weight=sample_weight)
        fitted = self.fitted()
        if y is not None:
            return inference.grade(fitted, x, y, window, batch_size)
        rows = self.gather_rows(x)
        inference.check_length(fitted, rows.room, "x")
        losses = self._mean_losses(rows, batch_size, **options)
        return {"loss": losses} if return_dict and not isinstance(losses, dict) else losses
