"""Crops of the examples, with the targets and weights of their rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import keras
import numpy as np

from keras_tsad._auto.combiner import KINDS, LEAD
from keras_tsad.metrics._pointwise import stretches
from pretraining.examples import Example


class Constants:
    crop_rows = 256
    batch_size = 24
    # Crops are drawn around faults, around the highest normal scores, and anywhere.
    crop_shares = 0.5, 0.25, 0.25
    # The chance of a crop around a normal row grows with this power of its score.
    hard_negative_power = 4
    # People label the larger faults only. One whose weighted sum peaks here has a target of a half.
    half_labelled_peak = 0.5
    # That peak may come this many rows after a brief fault.
    peak_delay = 8
    # They also label generously. So after a fault the target fades from this share of its own,
    tail_height = 0.6
    # over at least this many rows, or over the views' mean span.
    tail_rows = 24
    # Where it has faded below this share, a row is harmless.
    tail_end = 0.05
    # A fault of this many rows has weight 1 a row. Its whole weight grows with its length's root.
    typical_fault_rows = 30
    # A harmless row this many thresholds high teaches nothing: on real data it would be a fault.
    highest_harmless = 2.0
    # This share of the views pass for a kind that is unknown, as a user's network is,
    unknown_share = 0.05
    # and in this share of the crops the views are weighted anew, as by `emphasis`.
    reweighted_share = 0.2


class Targets(NamedTuple):
    """For each row of an example. `chances` are cumulative, for each of the crop shares."""

    targets: np.ndarray
    weights: np.ndarray
    chances: np.ndarray


def targets_of(example: Example) -> Targets:
    labels, score, rows = example.labels, example.score, np.arange(len(example.labels))
    since = rows - np.maximum.accumulate(np.where(labels, rows, -np.inf))
    tail_rows = max(Constants.tail_rows, example.weights @ example.spans)
    courses = np.where(labels, 1, Constants.tail_height * np.exp(-since / tail_rows))
    heights, of_faults, weights = np.zeros(len(rows)), np.zeros(len(rows)), np.ones(len(rows))
    for start, stop in zip(*stretches(labels), strict=True):
        peak = float(score[start : stop + Constants.peak_delay].max())
        heights[start:] = peak**2 / (peak**2 + Constants.half_labelled_peak**2)
        weights[start:stop] = (Constants.typical_fault_rows / (stop - start)) ** 0.5
        of_faults[start:stop] = 1 / (stop - start)
    harmless = courses < Constants.tail_end
    weights[harmless & (score > Constants.highest_harmless)] = 0
    of_normal = harmless * weights * score.astype(float) ** Constants.hard_negative_power + 1e-12
    chances = np.cumsum([of_faults, of_normal, np.ones(len(rows))], axis=1)
    found = heights * courses, weights, chances / chances[:, -1:]
    return Targets(*(x.astype(np.float32) for x in found))


class Batches(keras.utils.PyDataset):
    """Each depends only on the seed, the epoch and its number, so that training can resume."""

    def __init__(self, examples: Sequence[Example], steps: int, seed: int) -> None:
        super().__init__()
        self._examples = [(example, targets_of(example)) for example in examples]
        self._views = max(len(example.weights) for example in examples)
        self._steps, self._seed, self.epoch = steps, seed, 0

    def __len__(self) -> int:
        return self._steps

    def _crop(self, random: np.random.Generator) -> list[np.ndarray]:
        example, taught = self._examples[random.integers(len(self._examples))]
        chances = taught.chances[random.choice(3, p=Constants.crop_shares)]
        rows = Constants.crop_rows
        chosen = np.searchsorted(chances, np.float32(random.random()))
        start = int(np.clip(chosen - random.integers(rows), LEAD, len(chances) - rows))
        seen, graded = slice(start - LEAD, start + rows), slice(start, start + rows)
        descriptors, weights = example.descriptors.copy(), example.weights
        descriptors[random.random(len(weights)) < Constants.unknown_share, : len(KINDS)] = 0
        if random.random() < Constants.reweighted_share:
            weights = weights * random.exponential(size=len(weights))
        # Views of weight 0 fill the batch.
        absent = (0, self._views - len(weights))
        return [
            np.pad(example.evidence[seen], [(0, 0), (0, 0), absent]),
            example.score[seen],
            np.pad(descriptors, [absent, (0, 0)]),
            np.pad(weights / weights.sum(), absent),
            taught.targets[graded, None],
            taught.weights[graded],
        ]

    def __getitem__(self, number: int) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
        random = np.random.default_rng([self._seed, self.epoch, number])
        crops = [self._crop(random) for _ in range(Constants.batch_size)]
        *inputs, targets, weights = (np.array(x, np.float32) for x in zip(*crops, strict=True))
        return tuple(inputs), targets, weights
