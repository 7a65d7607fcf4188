"""Preprocessing and scoring, each without a detector."""

from types import SimpleNamespace

import numpy as np

from keras_tsad._pipeline.preprocessing import Preprocessing
from keras_tsad._pipeline.scoring import GaussianScoring
from keras_tsad._pipeline.settings import Settings
from keras_tsad._series.rows import gather_rows
from tests.support import assert_same, numpy


def test_preprocessing_gives_the_graph_and_the_crops_the_same_rows():
    rng = np.random.default_rng(0)
    values = np.column_stack([np.arange(400) + rng.normal(size=400), rng.normal(5, 2, 400)])
    part = Preprocessing(2, "standard", 1.0, baseline=8)
    part.adapt(gather_rows(values), values)
    scaled = part.scaled(values)[7:]
    assert_same(scaled.std(axis=0), [1, 1], 1e-3)
    assert abs(scaled[:200, 0].mean() - scaled[200:, 0].mean()) < 0.1
    in_graph = part((values - part.scaler.mean()).astype(np.float32)[None])
    np.testing.assert_allclose(numpy(in_graph)[0], scaled, atol=1e-3)


def test_gaussian_scoring_sums_each_sensors_errors():
    errors = np.random.default_rng(0).normal(size=(20_000, 4)) * [1, 10, 2, 20]
    part = GaussianScoring(2, 4, Settings())
    part.adapt(SimpleNamespace(training_errors=lambda output: iter([errors])))
    shares = part({"errors": np.array([[[3, 0, 8, 20]]], np.float32)})
    np.testing.assert_allclose(numpy(shares)[0, 0], [9 + 16, 1], rtol=0.15)
