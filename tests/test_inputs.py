"""Data as it really comes."""

import keras
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_tsad import models
from keras_tsad._series.missing import fill_forward
from tests.support import assert_same, faulty, waves


def fit(x, **settings):
    model = models.Mahalanobis(**{"smoothing": 1, **settings})
    model.fit(x, verbose=0)
    return model


def test_columns_are_matched_by_name(baseline):
    series = faulty()[0]
    expected = baseline.score(series)
    assert baseline.score(series[["c", "a", "b"]]).equals(expected)
    with pytest.warns(UserWarning, match="extra column.*'note'"):
        assert baseline.score(series.assign(note="text")).equals(expected)
    with pytest.raises(ValueError, match="lacks the column.*'b'"):
        baseline.score(series[["a", "c"]])
    with pytest.raises(ValueError, match="2 columns, but the model has 3"):
        baseline.score(np.zeros((50, 2)))


def test_output_mirrors_input():
    series = waves()["a"]
    model = fit(series)
    assert model.score(series).index.equals(series.index)
    assert model.score(series.to_numpy()).shape == (600,)
    assert model.score(series.tolist()).shape == (600,)
    assert [type(run) for run in model.score([series, series.to_numpy()])] == [
        pd.Series,
        np.ndarray,
    ]
    assert model.detect(series.to_numpy()).contributions.shape == (600, 1)


def test_every_numeric_column_type_and_odd_names_survive_a_save(tmp_path):
    series = waves().assign(
        constant=3.0,
        copy=lambda frame: frame["a"],
        whole=np.arange(600) % 7,
        switch=np.arange(600) % 20 < 10,
        nullable=pd.array(np.arange(600) % 5, "Int64"),
        boxed=np.arange(600).astype(object) % 3,
    )
    series.columns = ["a", "a", 7, ("x", 1), *series.columns[4:]]
    model = fit(series)
    model.save(tmp_path / "odd.keras")
    scores = keras.saving.load_model(tmp_path / "odd.keras").score(series)
    assert_same(scores, model.score(series))
    assert 0 < scores.max() < 100


@pytest.mark.parametrize(("level", "move"), [(0, 1), (0.002, 1e-4), (1e9, 1), (-5, -1e12)])
def test_a_constant_sensor_that_moves_scores_high_and_finite(level, move):
    model, later = fit(waves().assign(still=level)), waves(seed=1).assign(still=float(level))
    later.iloc[300:, 3] += move
    report = model.detect(later)
    assert report.flags[300:].all() and report.flags[:300].mean() < 0.02
    assert np.isfinite(report.scores).all()
    assert report.events["sensors"].iloc[-1][0] == "still"


def test_a_large_offset_costs_no_precision():
    series = faulty()[0]
    assert_same(fit(waves() + 1e9).score(series + 1e9), fit(waves()).score(series), 1e-3)


def test_nan_is_filled_from_earlier_rows_with_one_warning(baseline):
    series = waves(300, seed=1).astype("Float64")
    series.iloc[[40, 41, 200], 0] = pd.NA
    with pytest.warns(UserWarning, match="Filled 6 missing") as caught:
        scores = baseline.score([series, series])
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert scores[0].equals(baseline.score(series.ffill()))
    with pytest.warns(UserWarning, match="Filled 3 missing") as caught:
        model = fit(series)
    assert len(caught) == 1
    assert model.threshold == fit(series.ffill()).threshold


@given(st.lists(st.sampled_from([1.0, 2.0, np.nan]), min_size=1, max_size=12))
def test_filling_equals_pandas(column):
    values = np.array(column)[:, None]
    assert fill_forward(values, np.array([9.0])) == np.isnan(column).sum()
    assert values[:, 0].tolist() == pd.Series(column).ffill().fillna(9).tolist()


def test_a_sensor_that_often_misses_rows_is_not_blind_to_a_gross_fault(baseline):
    series = faulty()[0]
    series.iloc[::2, 1] = np.nan
    with pytest.warns(UserWarning, match="Filled 150"):
        assert baseline.detect(series).flags[151:160:2].all()


def test_the_input_is_left_unchanged(baseline):
    values = waves().to_numpy(copy=True)
    values[5] = np.nan
    with pytest.warns(UserWarning, match="Filled 3"):
        baseline.score(values)
    assert np.isnan(values[5]).all()


def test_repeated_time_stamps_get_a_warning(baseline):
    with pytest.warns(UserWarning, match="1 repeated time stamp"):
        baseline.score(waves().iloc[[0, 1, 1, *range(2, 50)]])


def with_cell(value):
    series = waves().astype(object if isinstance(value, str) else float)
    series.iloc[7, 1] = value
    return series


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (with_cell(np.inf), "infinity in column 'b' at row 7"),
        (with_cell("off"), "Column 'b'.*text.*'off' at row 7"),
        (waves().assign(b=waves().index), "Column 'b'.*times.*set_index"),
        (waves()[:0], "empty"),
        ([], "empty"),
        (waves() * np.nan, "all NaN"),
        (waves()[::-1], "not sorted: row 1"),
        (waves()[:3], r"Too few rows.*at least \d+"),
        ("data.csv", "must be a DataFrame.*Received a str"),
    ],
)
def test_bad_input_gets_an_error_that_names_the_cause(baseline, series, message):
    with pytest.raises(ValueError, match=message):
        fit(series)
    with pytest.raises(ValueError, match=message):
        baseline.score(series)


def test_history_must_come_first(baseline):
    with pytest.raises(ValueError, match="must come before"):
        baseline.score(waves()[:100], history=waves()[100:])


def test_block_borders_change_nothing(baseline, monkeypatch):
    series = faulty()[0]
    series.iloc[5:30, 0] = np.nan
    with pytest.warns(UserWarning, match="Filled 25"):
        expected = baseline.score(series)
    monkeypatch.setattr("keras_tsad._series.runs._BLOCK_CELLS", 6)
    with pytest.warns(UserWarning, match="Filled 25"):
        assert_same(baseline.score(series), expected)


def test_progress_shows_on_long_input_or_when_asked(baseline, capsys, monkeypatch):
    def shown(rows, **options):
        baseline.detect(waves(rows), **options)
        return "Scoring" in capsys.readouterr().err

    monkeypatch.setattr("keras_tsad._scoring.inference._PATIENCE_SECONDS", 0)
    assert not shown(30_000) and not shown(100, verbose=1)  # In a log.
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert shown(30_000) and shown(100, verbose=1)
    assert not shown(100) and not shown(30_000, verbose=0)
