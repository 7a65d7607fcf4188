import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_tsad.datasets import make_series
from keras_tsad.datasets._faults import FAULTS, KINDS

SIZES = {"train_rows": 300, "test_rows": 1500}


@settings(max_examples=40)
@given(
    st.integers(0, 2**32),
    st.sampled_from(list(KINDS)),
    st.integers(1, 6),
    st.integers(100, 700),
    st.integers(0, 4),
)
def test_any_series_has_the_asked_size_and_its_faults_where_it_says(
    seed, kind, sensors, rows, faults
):
    sizes = {"sensors": sensors, "train_rows": rows, "test_rows": rows, "faults": faults}
    series = make_series(seed, kind=kind, **sizes)
    assert series.train.shape == series.test.shape == (rows, sensors)
    assert np.isfinite(series.train).all(axis=None) and np.isfinite(series.test).all(axis=None)
    assert series.train.index[-1] < series.test.index[0] and len(series.causes) == faults
    listed = pd.Series(False, series.test.index)
    for cause in series.causes.itertuples():
        listed.loc[cause.start : cause.end] = True
        assert cause.sensors and set(cause.sensors) <= set(series.test)
    assert listed.tolist() == series.labels.astype(bool).tolist()


def test_a_seed_gives_one_series():
    first, again, other = (
        make_series(seed, kind="plant", sensors=3, **SIZES) for seed in (1, 1, 2)
    )
    assert first.test.equals(again.test) and not np.allclose(first.test, other.test)


def test_faults_of_every_kind_come_and_change_only_the_rows_and_sensors_that_are_listed():
    kinds = set()
    for seed in range(70):
        options = {"kind": ("server", "shapes")[seed % 2], "sensors": 3, **SIZES}
        spoiled, sound = (make_series(seed, faults=count, **options) for count in (2 + seed % 7, 0))
        kinds.update(spoiled.causes["kind"])
        # Sensors may be rounded differently, by up to 0.3 of their deviation.
        unit = np.maximum(*(pd.concat([x.train, x.test]).std() for x in (spoiled, sound)))
        changed = np.abs(spoiled.test.to_numpy() - sound.test.to_numpy()) > 0.3 * unit.to_numpy()
        changed = pd.DataFrame(changed, spoiled.test.index, spoiled.test.columns)
        assert changed.any(axis=None)
        for cause in spoiled.causes.itertuples():
            changed.loc[cause.start : cause.end, cause.sensors] = False
        assert not changed.any(axis=None)
    assert kinds == set(FAULTS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "rocket"}, "`kind`"),
        ({"sensors": 0}, "`sensors`"),
        ({"train_rows": 10}, "`train_rows`"),
        ({"test_rows": 100, "faults": 5}, "at most faults=4"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        make_series(**options)
