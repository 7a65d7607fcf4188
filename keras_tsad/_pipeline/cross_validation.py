"""Normal scores from scorers that can leave each row out of their own fit."""

from __future__ import annotations

from functools import partial

import numpy as np

from keras_tsad._combining.learned import LearnedCombiner
from keras_tsad._combining.weighted_sum import WeightedSum
from keras_tsad._scorers.base import CalibrationData, Scorer
from keras_tsad._scorers.mahalanobis import MahalanobisScorer
from keras_tsad._series.incidents import habitual_peak, incident_rows
from keras_tsad._training import calibration
from keras_tsad._training.calibration import (
    Incidents,
    NormalScores,
    Validation,
    small_sample_margin,
)
from keras_tsad.layers._host import in_numpy, in_threads, to_numpy, twin_of
from keras_tsad.layers._neighbours import running_mean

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
        learned: What corrects the `combiner`'s scores.
        floor: An error of this size counts as noise.
        numbers: Those of the data's rows among the rows of the fit.
        lags: A run's first rows lack the inputs that would explain them, which is no incident.
        has_faults: Whether the rows are those of a scan.
    """

    def __init__(
        self,
        combiner: WeightedSum,
        learned: LearnedCombiner,
        data: CalibrationData,
        *,
        floor: float,
        numbers: np.ndarray,
        lags: int,
        has_faults: bool = False,
    ) -> None:
        self._combiner, self._learned, self._terms = combiner, learned, combiner.formula.terms
        self.data = data.without(_gross_incidents(data, floor))
        self.numbers = numbers
        self._lags = lags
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
            energies, whole = running_mean(errors, term.length), data.age >= term.reach - 1
            evidence = scale.adapt(energies, data.normal(term.reach), scorer.extra_noise(data))
            self._evidence[number] = evidence * whole
            self._peaks[number] = scale.evidence(energies, np, breadth=0) * whole

        in_threads(adapt, [n for n, term in enumerate(self._terms) if term.scorer is scorer])

    def adapt(self) -> None:
        self._scores = None
        for scorer, adapted in self._adapted.items():
            self._adapt_scales(scorer, scorer.calibrate(self.data, adapted))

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
        normal = data.without(incidents).normal(max(term.reach for term in terms))
        scores = scores + self._spikes(present, normal)
        named, heights = incidents & (data.age >= self._lags), np.maximum(scores, present / 2)
        scores = self._learned.adapt(np.stack([peaks.T, evidence.T], 1), scores, normal)
        heights = heights / to_numpy(self._learned.unit)
        self._scores = scores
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
