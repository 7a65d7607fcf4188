"""Polars and Arrow tables as input."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import keras_tsad as tsad

FORMS = [pl.from_pandas, lambda rows: pl.from_pandas(rows).lazy(), pa.Table.from_pandas]


@pytest.mark.parametrize("convert", FORMS, ids=["polars", "lazy", "arrow"])
def test_names_and_the_time_column_carry_over(convert):
    index = pd.date_range("2025-01-01", periods=200, freq="h", tz="Europe/Paris", name="at")
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), index, ["a", "b"])
    model = tsad.models.Mahalanobis()
    model.fit([convert(rows.reset_index())], verbose=0)
    assert model.columns == ["a", "b"]
    swapped = convert(rows.reset_index()[["b", "at", "a"]])
    for scores in (model.score(swapped), model.stream().update(swapped).scores):
        assert list(scores.index) == list(index)
        np.testing.assert_allclose(scores, model.score(rows), rtol=1e-5)
