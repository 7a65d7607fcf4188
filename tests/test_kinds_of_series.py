"""Every detector fits and scores series of every shape and trait."""

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from keras_tsad import models
from tests.support import DETECTORS


def with_gaps(rng, rows):
    return np.where(rng.random(rows) < 0.1, np.nan, rng.normal(size=rows))


TRAITS = {
    "drift": lambda rng, rows: rng.normal(size=rows).cumsum(),
    "counter": lambda rng, rows: rng.poisson(3, rows).cumsum().astype(float),
    "cycle": lambda rng, rows: np.sin(np.arange(rows) / 4) + rng.normal(0, 0.1, rows),
    "constant": lambda rng, rows: np.full(rows, 7.0),
    # One comes early: the first move of a constant sensor would be an anomaly of its own.
    "pulses": lambda rng, rows: 1.0 * ((rng.random(rows) < 0.02) | (np.arange(rows) == 5)),
    "gaps": with_gaps,
}
sensors = st.sampled_from([1, 2, 9]).flatmap(
    lambda count: st.lists(st.sampled_from(list(TRAITS)), min_size=count, max_size=count)
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", DETECTORS)
@settings(max_examples=3, phases=[Phase.explicit, Phase.generate])  # Each costs a trace.
@example(["drift"], 1000)
@example([*TRAITS], 60)
@given(sensors, st.integers(40, 700))
def test_a_default_detector_fits_and_scores(name, traits, rows):
    rng = np.random.default_rng(rows)
    series = np.column_stack([TRAITS[trait](rng, rows + 60) for trait in traits])
    series[-20, 0] = np.nanmax(series[:, 0]) + 50 * (np.nanstd(series[:, 0]) + 1)
    model = getattr(models, name)(seed=0)
    model.fit(series[:rows], epochs=1, steps_per_epoch=2, validation_steps=1, verbose=0)
    report = model.detect(series[rows:], history=series[:rows])
    assert report.contributions.shape == (60, len(traits))
    assert np.isfinite(report.scores).all()
    assert report.scores[-20:].max() > report.scores[:-20].max()
