"""Fitting the views and the band, and scoring each training row by a fit to other rows."""

from __future__ import annotations

import dataclasses
from functools import partial

import numpy as np

from keras_tsad._alarms.resting import watchable
from keras_tsad._auto.distribution import EXACT, band_edges, pinball_loss
from keras_tsad._auto.forecasts import MEMBERS
from keras_tsad._auto.nearest_window import AnalogueForecastScorer
from keras_tsad._auto.pipeline import DistributionPipeline, Transforms
from keras_tsad._fitting import calibration
from keras_tsad._fitting.calibration import Incidents, NormalScores, Validation, small_sample_margin
from keras_tsad._fitting.crops import Cutter
from keras_tsad._series.incidents import habitual_peak, incident_rows, tail_ratio
from keras_tsad._series.rows import Rows
from keras_tsad._series.running import rows_since, running_mean
from keras_tsad._series.sampling import Timing
from keras_tsad.layers._common import to_numpy
from keras_tsad.layers._host import in_numpy, in_threads, twin_of
from keras_tsad.layers._scorer import CalibrationData, MahalanobisScorer, Scorer
from keras_tsad.layers._transform import FitSeries, Frame

# Scorers learn from at most this many readings, which bounds memory,
_MOST_CELLS = 1 << 22
# and this many rows, which bounds time,
_MOST_ROWS = 1 << 17
# but from this many rows however many sensors there are.
_FEWEST_SAMPLED_ROWS = 1 << 14
# A sample is this many blocks, spread evenly: few enough for the longest views to fit in each.
_BLOCKS = 8

# A level this many deviations out is a gross incident, which no scorer may learn,
_GROSS_DEVIATIONS = 4.5
# if it also stands this many times higher than the habitual peaks.
_GROSS_OVER_HABIT = 1.3
# The search for those is repeated, since large ones hide the smaller at first.
_GROSS_PASSES = 3
# On the views' scale, present evidence of this height shows a fault by itself.
_SHARP_EVIDENCE = 1.7
# A spike is higher than this on that scale, which noise hardly reaches in two views at once,
_SPIKE_EVIDENCE = 1.9
# with this strength of small-sample margin,
_SPIKE_MARGIN = 3
# and higher than this many habitual peaks.
_SPIKE_OVER_HABIT = 1.6
# In a scan, what stands this many times higher than the habitual peaks sets no view's scale.
# With less, real series' rare but harmless stretches raise many alarms.
_FAULT_OVER_HABIT = 3.5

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

# In a scan, a shape must recur at this many other places to count as normal.
_NEIGHBOURS_IN_A_SCAN = 4


def _sample(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the rows that the scorers learn from, and their ages within that sample."""
    count = len(rows.age)
    most = min(max(_MOST_CELLS // rows.sensors, _FEWEST_SAMPLED_ROWS), _MOST_ROWS)
    if count <= most:
        return np.arange(count), rows.age
    starts = np.linspace(0, count - most // _BLOCKS, _BLOCKS).astype(int)
    numbers = (starts[:, None] + np.arange(most // _BLOCKS)).ravel()
    since_cut = rows_since(np.diff(numbers, prepend=-2) > 1, 0)
    return numbers, np.minimum(rows.age[numbers], since_cut)


def _calibration_data(
    series: FitSeries, signs: np.ndarray, seed: int | None, min_neighbours: int
) -> tuple[np.ndarray, CalibrationData]:
    """A sample of the rows, after their numbers. `signs` has each column's direction."""
    numbers, age = _sample(series.rows)
    age = np.maximum(age - series.warm_up, -1)
    return numbers, CalibrationData(
        values=series.values[numbers],
        age=age,
        held_out=series.rows.held_out[numbers],
        clean=age + 1,
        directions=signs[series.scored],
        overshoot=series.traits.overshoot[series.scored],
        seed=100 * int(np.random.default_rng().integers(1 << 30) if seed is None else seed),
        min_neighbours=min_neighbours,
        numbers=numbers,
    )


def _gross_incidents(data: CalibrationData, floor: float) -> np.ndarray:
    level = MahalanobisScorer(data.values.shape[1], floor=floor)
    found = np.zeros(len(data.age), bool)
    for _ in range(_GROSS_PASSES):
        deviations = np.sqrt(level.fit_to(data.values, ~found, data).max(axis=1)) * (data.age >= 0)
        found = incident_rows(deviations, least=_GROSS_DEVIATIONS, over_habit=_GROSS_OVER_HABIT)
    return found


class CrossValidation(Validation):
    """Every row counts, scored by a fit to other rows. Making one fits all that needs no training.

    Args:
        signs: Each column's direction.
        timing: That of the rows, if later ones are scored by their stamps.
        has_faults: Whether the rows are those of a scan.
    """

    def __init__(
        self,
        pipeline: DistributionPipeline,
        series: FitSeries,
        signs: np.ndarray,
        timing: Timing | None,
        seed: int | None,
        has_faults: bool,
    ) -> None:
        self._pipeline, self._rows, self._learned = pipeline, series.rows, pipeline.combiner
        self._combiner = combiner = pipeline.combiner.weighted_sum
        self._terms = combiner.formula.terms
        neighbours = _NEIGHBOURS_IN_A_SCAN if has_faults else 1
        self.numbers, data = _calibration_data(series, signs, seed, neighbours)
        self.data = data.without(_gross_incidents(data, series.noise_floor))
        self._evidence: dict[int, np.ndarray] = {}
        self._peaks: dict[int, np.ndarray] = {}
        self._adapted: dict[Scorer, np.ndarray] = {}
        self._scores: np.ndarray | None = None
        combiner.directions.assign(data.directions)
        scorers = combiner.formula.scorers
        errors = in_threads(partial(self._adapt_scorer, kept=has_faults), scorers)
        if has_faults and not self._adapted and (faults := self._clear_faults()).any():
            self.data = self.data.without(faults | ((self.data.clean == 0) & (self.data.age >= 0)))
            for scorer, own in zip(scorers, errors, strict=True):
                self._adapt_scales(scorer, own)
        self._adapt_band(series, timing)

    def _adapt_band(self, series: FitSeries, timing: Timing | None) -> None:
        assert series.decomposed is not None
        pipeline, data, scored = self._pipeline, self.data, series.scored
        frame = Frame._make(
            None if x is None else x[self.numbers].astype(np.float32) for x in series.decomposed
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

    def _adapt_scorer(self, scorer: Scorer, kept: bool) -> np.ndarray:
        """Its errors, if they are to be `kept`. Those of all scorers take much memory."""
        errors = scorer.adapt(self.data)
        if scorer.learns:
            self._adapted[scorer] = errors
        else:
            self._adapt_scales(scorer, errors)
        return errors if kept else errors[:0].copy()

    def _clear_faults(self) -> np.ndarray:
        """Faults on over 1% of the rows have set the scales, so their height on those says nothing.

        Long views spread brief ones over so many rows that only the short views show them.
        """
        terms = list(enumerate(self._terms))
        total = np.sum([term.weight * self._evidence[n] for n, term in terms], axis=0)
        short = [self._peaks[n] for n, term in terms if term.span <= Scorer.present_rows]
        found = [incident_rows(x, over_habit=_FAULT_OVER_HABIT) for x in (total, *short)]
        return np.any(found, axis=0)

    def _adapt_scales(self, scorer: Scorer, errors: np.ndarray) -> None:
        data = self.data

        def adapt(number: int) -> None:
            term, scale = self._terms[number], self._combiner.scales[number]
            energies, whole = running_mean(errors, term.length), data.age >= term.context - 1
            evidence = scale.adapt(energies, data.normal(term.context), scorer.extra_noise(data))
            self._evidence[number] = evidence * whole
            self._peaks[number] = scale.evidence(energies, np, breadth=0) * whole

        in_threads(adapt, [n for n, term in enumerate(self._terms) if term.scorer is scorer])

    def adapt(self) -> None:
        self._scores = None
        for scorer, adapted in self._adapted.items():
            self._adapt_scales(scorer, scorer.calibrate(self.data, adapted))
        self._found = self._pipeline.distribution.calibrate(self._readings)
        self._choose_analogues(self._found.loss)

    def _choose_analogues(self, loss: np.ndarray) -> None:
        pipeline, usual = self._pipeline, self._readings.usual
        (scorer,) = (own for own in pipeline.scorers if isinstance(own, AnalogueForecastScorer))
        errors = self.data.misses[scorer] * to_numpy(pipeline.transforms[-1].spread)
        edges = band_edges(errors, usual)
        better = pinball_loss(errors, list(edges), usual) < _ANALOGUE_SHARE * loss
        pipeline.uses_analogue.assign(better.astype(np.float32))
        pipeline.analogue_edges.assign(edges)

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

    def _adapt_chart(self, incidents: np.ndarray) -> None:
        left_out = incidents | ~self._readings.sound
        if left_out.all():
            left_out = ~self._readings.sound
        sound = np.maximum(self.data.without(left_out).clean, 0)
        charted = self._charted(sound > 0)
        self._pipeline.chart.adapt(self._found.scores, sound, self.data.directions, charted)

    def _spikes(self, present: np.ndarray, normal: np.ndarray) -> np.ndarray | float:
        """Set the level of a spike, and return what spikes add to the scores."""
        if (number := self._combiner.formula.spike_term) is None:
            return 0.0
        habit = habitual_peak(np.minimum(present, self._peaks[number])[normal])
        margin = small_sample_margin(int(normal.sum()), _SPIKE_MARGIN)
        level = max(_SPIKE_EVIDENCE * margin, _SPIKE_OVER_HABIT * habit)
        self._combiner.spike_level.assign(level)
        with in_numpy():
            return twin_of(self._combiner).spike(present, self._peaks[number])

    def normal_scores(self) -> NormalScores:
        data, terms = self.data, self._terms
        evidence = np.array([self._evidence[number] for number in range(len(terms))])
        scores = np.array([term.weight for term in terms]) @ evidence
        peaks = np.array([self._peaks[number] for number in range(len(terms))])
        present = peaks[[term.present for term in terms]].max(axis=0)
        incidents = incident_rows(scores, least=calibration.LEAST_INCIDENT)
        incidents |= (data.clean == 0) & (data.age >= 0)
        normal = data.without(incidents).normal(max(term.context for term in terms))
        scores = scores + self._spikes(present, normal)
        # A run's first rows lack the inputs that would explain them, which is no incident.
        lags = Transforms(*self._pipeline.transforms).decomposition.lags
        named, heights = incidents & (data.age >= lags), np.maximum(scores, present / 2)
        scores = self._learned.adapt(np.stack([peaks.T, evidence.T], 1), scores, normal)
        heights = heights / to_numpy(self._learned.unit)
        self._scores = scores
        self._adapt_chart(named)
        return NormalScores(
            scores=scores[normal],
            present=present[normal],
            sharp=_SHARP_EVIDENCE * small_sample_margin(int(normal.sum())),
            incidents=Incidents(self.numbers[named], heights[named]),
        )

    def mean_scores(self) -> dict[str, float]:
        if self._scores is None:
            self.normal_scores()
        assert self._scores is not None
        parts = {"loss": ~self.data.held_out, "val_loss": self.data.held_out}
        return {name: float(self._scores[own].mean()) for name, own in parts.items() if own.any()}

    def set_threshold(self, threshold: float) -> None:
        self._pipeline.threshold.assign(threshold)

    def cutter(self, *, targets: int, batch_size: int) -> Cutter:
        """Members train on all folds but their own. They are validated on held-out rows of that."""
        readings, data = self._readings, self.data
        learned, held_out = readings.sample(readings.sound), readings.sample(data.held_out)
        rows, folds = np.repeat(learned, MEMBERS - 1), readings.folds
        members = (folds[rows] + np.tile(np.arange(1, MEMBERS), len(learned))) % MEMBERS
        order = np.random.default_rng(data.seed).permutation(len(rows))
        table = readings.table(
            np.append(rows[order], held_out), np.append(members[order], folds[held_out])
        )
        places = np.arange(len(table))
        return Cutter(
            dataclasses.replace(
                self._rows, values=table, age=places, held_out=places >= len(rows), archive=None
            ),
            table,
            window=_ROWS_PER_SAMPLE,
            length=1,
            reach=1,
            targets=targets,
            batch_size=batch_size,
        )
