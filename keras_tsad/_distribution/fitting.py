"""Fitting a `DistributionPipeline`'s own parts, beside the cross-validation of its views."""

from __future__ import annotations

import dataclasses

import numpy as np

from keras_tsad._alarming.resting import watchable
from keras_tsad._distribution.distribution import EXACT, band_edges, pinball_loss
from keras_tsad._distribution.network import MEMBERS
from keras_tsad._distribution.pipeline import DistributionPipeline
from keras_tsad._pipeline.cross_validation import CrossValidation
from keras_tsad._scorers.nearest_window import AnalogueForecastScorer
from keras_tsad._series.incidents import tail_ratio
from keras_tsad._time.sampling import Timing
from keras_tsad._training.calibration import NormalScores, Validation
from keras_tsad._training.crops import Cutter
from keras_tsad._transforms.base import Frame, Series
from keras_tsad.layers._common import to_numpy

# An "auto" epoch meets one row in this many. Each is in the table once for each member.
_ROWS_PER_SAMPLE = 16

# A sensor is expected by analogue if that brings its band's loss down to this share.
_ANALOGUE_SHARE = 0.8
# The views' one scale does not do if the clock and the inputs change a spread by this factor,
_UNEVEN_SPREAD = 3
# between this quantile and its opposite,
_SPREAD_QUANTILE = 0.1
# or if its errors have this `tail_ratio`.
_HEAVY_TAIL = 1.5
# With fewer errors than this a sensor is all but constant, and no limit can be estimated.
_FEWEST_ERRORS = 30


class DistributionValidation(Validation):
    """Making one fits all that needs no training, to the rows that the `views` learn from.

    Args:
        timing: That of the rows, if later ones are scored by their stamps.
    """

    def __init__(
        self,
        pipeline: DistributionPipeline,
        views: CrossValidation,
        series: Series,
        timing: Timing | None,
    ) -> None:
        assert series.decomposed is not None
        self._pipeline, self._views, self._rows = pipeline, views, series.rows
        data, scored = views.data, series.scored
        frame = Frame._make(
            None if x is None else x[views.numbers].astype(np.float32) for x in series.decomposed
        )
        self._readings = pipeline.distribution.adapt(frame, data.clean - 1, timing)
        watched = watchable(series.rows.values[:, scored])
        self._chartable = watched & ~series.traits.nonstationary[scored]
        centered = series.rows.values[:, scored] - series.origin[scored]
        pipeline.meter_range.adapt(centered, series.resets[:, scored], data.directions)
        if pipeline.phases is not None:
            # A stay has no direction, so a sensor that has one is not timed.
            timed = watched & (data.directions == 0)
            pipeline.phases.adapt(np.asarray(frame.values), data.age, timed)

    def _choose_analogues(self, loss: np.ndarray) -> None:
        pipeline, usual = self._pipeline, self._readings.usual
        (scorer,) = (own for own in pipeline.scorers if isinstance(own, AnalogueForecastScorer))
        errors = self._views.data.misses[scorer] * to_numpy(pipeline.transforms[-1].spread)
        edges = band_edges(errors, usual)
        better = pinball_loss(errors, list(edges), usual) < _ANALOGUE_SHARE * loss
        pipeline.uses_analogue.assign(better.astype(np.float32))
        pipeline.analogue_edges.assign(edges)

    def adapt(self) -> None:
        self._views.adapt()
        self._found = self._pipeline.distribution.calibrate(self._readings)
        self._choose_analogues(self._found.loss)

    def _charted(self, sound: np.ndarray) -> np.ndarray:
        """The sensors whose faults the views can miss: in a few rows, and in many.

        Where one scale does for all rows, a chart would add only alarms for harmless drift.
        """
        shares = _SPREAD_QUANTILE, 1 - _SPREAD_QUANTILE
        conditions = np.column_stack([sound, self._readings.features.conditions])[sound]
        slopes = np.linalg.lstsq(conditions, np.log(self._found.spreads[sound]), rcond=1e-4)[0]
        narrow, wide = np.exp(np.quantile(conditions @ slopes, shares, axis=0))
        uneven = wide > _UNEVEN_SPREAD * narrow
        tails = np.array(list(map(tail_ratio, np.abs(self._readings.errors[sound].T))))
        has_atom = to_numpy(self._pipeline.distribution.may_move) == 0
        varies = np.sum(np.abs(self._readings.errors[sound]) > EXACT, 0) >= _FEWEST_ERRORS
        needed = np.array([uneven, uneven | has_atom | (tails > _HEAVY_TAIL)])
        return needed & varies & self._chartable

    def normal_scores(self) -> NormalScores:
        found, data = self._views.normal_scores(), self._views.data
        left_out = np.isin(self._views.numbers, found.incidents.rows) | ~self._readings.sound
        if left_out.all():
            left_out = ~self._readings.sound
        sound = np.maximum(data.without(left_out).clean, 0)
        charted = self._charted(sound > 0)
        self._pipeline.chart.adapt(self._found.scores, sound, data.directions, charted)
        return found

    def set_threshold(self, threshold: float) -> None:
        self._pipeline.threshold.assign(threshold)

    def mean_scores(self) -> dict[str, float]:
        return self._views.mean_scores()

    def cutter(self, *, targets: int, batch_size: int) -> Cutter:
        """Members train on all folds but their own. They are validated on held-out rows of that."""
        readings, data = self._readings, self._views.data
        learned, held_out = readings.sample(readings.sound), readings.sample(data.held_out)
        rows, folds = np.repeat(learned, MEMBERS - 1), readings.folds
        members = (folds[rows] + np.tile(np.arange(1, MEMBERS), len(learned))) % MEMBERS
        order = np.random.default_rng(data.seed).permutation(len(rows))
        table = readings.table(
            np.append(rows[order], held_out), np.append(members[order], folds[held_out])
        )
        places = np.arange(len(table))
        return Cutter(
            dataclasses.replace(self._rows, values=table, age=places, held_out=places >= len(rows)),
            table,
            window=_ROWS_PER_SAMPLE,
            length=1,
            reach=1,
            targets=targets,
            batch_size=batch_size,
        )
