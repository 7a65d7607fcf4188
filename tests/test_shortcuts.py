"""Each way of saving work gives what the plain way gives."""

import keras
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_tsad import models
from keras_tsad._auto import nearest_window
from keras_tsad._fitting.crops import Crops
from keras_tsad._series.incidents import quantiles
from keras_tsad.layers import NearestNormal
from keras_tsad.layers._base import GlorotUniform, RandomNormal
from keras_tsad.layers._mode import StreamCache
from tests.support import (
    assert_same,
    beats,
    faulty,
    fit_plain,
    fit_small,
    numpy,
    run_python,
    small,
    station,
    waves,
)


@pytest.mark.every_backend
@pytest.mark.parametrize("name", ["TCN", "USAD", "Mahalanobis"])
def test_a_network_scores_in_numpy_as_its_compiled_graph_does(name, fitted, monkeypatch):
    model, series = fitted(name), faulty()[0]
    assert model.engine.numpy_measure() is not None
    quick = model.detect(series)
    monkeypatch.setattr(model.engine, "_on_cpu", False)
    assert_same(quick.contributions, model.detect(series).contributions, 2e-3)


def test_a_subclass_may_use_keras_ops():
    class Doubled(models.TCN):
        def errors(self, scaled, training=False):
            return keras.ops.multiply(super().errors(scaled, training), 2.0)

    model = Doubled(8, filters=4, seed=0)
    model.fit(waves(), epochs=1, steps_per_epoch=2, verbose=0)
    assert model.engine.numpy_measure() is None
    assert 150 <= np.argmax(model.score(faulty()[0].to_numpy())) < 165


@pytest.mark.on_tensorflow
def test_tensorflow_cuts_the_same_crops():
    values = np.arange(200, dtype=np.float32).reshape(100, 2)
    crops = Crops(values, np.array([-6, -3, 0]), np.arange(20, 70), batch_size=4, steps=3)
    for epoch in range(2):
        crops.shuffle(0, epoch)
        dataset = crops.for_keras(keras.Sequential())
        fed = [batch[0]["crops"] for batch in dataset.as_numpy_iterator()]
        np.testing.assert_array_equal(fed, [crops[step][0]["crops"] for step in range(3)])


@pytest.mark.every_backend
@pytest.mark.parametrize("kind", [GlorotUniform, RandomNormal])
def test_first_weights_are_those_of_keras(kind):
    ours, theirs = kind(seed=3), kind.__base__(seed=3)
    assert_same(numpy(ours((37, 5), "float32")), numpy(theirs((37, 5), "float32")), 1e-6)


@given(st.integers(1, 40), st.integers(1, 3), st.floats(0, 1))
def test_quantiles_are_numpy_s(rows, columns, share):
    values = np.random.default_rng(rows).normal(size=(rows, columns))
    np.testing.assert_allclose(quantiles(values, 0.5, share), np.quantile(values, [0.5, share], 0))


# Streams.


@pytest.fixture(scope="module")
def watched():
    rows = station(days=30)
    rows.iloc[2420:2426, 2] += 2
    return fit_plain("AutoDetector", rows[:2000]), rows[2000:2500]


def row_by_row(stream, rows):
    return pd.concat(stream.update(rows[at : at + 1]).scores for at in range(len(rows)))


def test_a_stream_searches_only_for_its_new_row(watched, monkeypatch):
    (model, rows), searched, search = watched, [], NearestNormal.search

    def counting(layer, inputs, *others):
        searched.append(inputs.shape[1] - layer.length + 1)
        return search(layer, inputs, *others)

    monkeypatch.setattr(NearestNormal, "search", counting)
    stream = model.stream()
    stream.update(rows[:400])
    searched.clear()
    scores = row_by_row(stream, rows[400:440])
    # The analogue forecast also needs the window before.
    assert 1 <= min(searched) <= max(searched) <= 2
    assert_same(scores, model.score(rows)[400:440], 1e-3)


def test_a_stream_that_goes_back_or_meets_a_gap_uses_nothing_stale(watched):
    model, rows = watched
    rows = rows.drop(rows.index[440:460])
    whole, stream = model.score(rows), model.stream()
    stream.update(rows[:410])
    earlier = stream.get_state()
    row_by_row(stream, rows[410:415] + 3)
    assert_same(row_by_row(stream.set_state(earlier), rows[410:]), whole[410:], 1e-3)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 4)), max_size=12))
def test_the_cache_gives_what_would_be_computed_wherever_the_calls_begin(calls):
    series, cache, clock = np.arange(200.0)[None, :, None] ** 2, StreamCache(), np.zeros((1, 12, 7))
    start = 0
    for jump, new in calls:
        start = jump if jump < 8 else start
        rows = series[:, start : start + 5 + new]
        cache.begin("graph", rows, clock[:, : 5 + new], overlap=5)
        found = cache.extended(
            "steps", 4, lambda skipped, x=rows: {"x": np.diff(x[:, skipped:], axis=1)}
        )
        np.testing.assert_array_equal(found["x"], np.diff(rows, axis=1))
        start += new


def test_streams_share_one_copy_of_the_weights_until_those_differ(baseline):
    def copy_of(stream):
        return stream._fitted().engine.of_stream

    rows, first = faulty()[0], baseline.stream()
    first.update(rows)
    assert copy_of(baseline.stream()) is copy_of(first)
    baseline.scaler.scale.assign(baseline.scaler.scale * 2)
    assert_same(baseline.stream().update(rows).scores, baseline.score(rows))


def _load(model, other, folder):
    other.save_weights(folder / "other.weights.h5")
    model.load_weights(folder / "other.weights.h5")


@pytest.mark.parametrize(
    "change",
    [
        lambda model, other, folder: model.fit(waves(seed=4) * 2, epochs=1, verbose=0),
        lambda model, other, folder: model.set_weights(other.get_weights()),
        lambda model, other, folder: model.calibrate(waves(seed=4), false_alarm_rate=0.2),
        lambda model, other, folder: setattr(model, "alpha", 1.0),
        lambda model, other, folder: setattr(model, "threshold", 0.01),
        _load,
    ],
    ids=["fit", "set_weights", "calibrate", "alpha", "threshold", "load_weights"],
)
def test_a_running_stream_takes_up_new_weights(change, tmp_path):
    model, other, rows = fit_small("USAD"), small("USAD", seed=1), faulty()[0][:100]
    other.fit(waves(), epochs=1, steps_per_epoch=2, verbose=0)
    stream, before = model.stream(), model.detect(rows)
    stream.update(rows[:90])
    change(model, other, tmp_path)
    found, after = stream.update(rows[90:]), model.detect(rows)
    assert before.threshold != after.threshold == found.threshold
    assert_same(found.scores, after.scores[90:])


# Long windows in hindsight.


@pytest.fixture(scope="module")
def odd_beats():
    rows = beats(6000).to_numpy(copy=True)
    rows[4810:4850], rows[-40:] = 0.5, 0.7
    return fit_plain("AutoDetector", rows[:4000]), rows[4000:]


def test_every_sixteenth_of_a_window_says_what_all_do(odd_beats, monkeypatch):
    model, rows = odd_beats
    monkeypatch.setattr(nearest_window, "_QUERIES_IN_A_WINDOW", 1 << 20)
    plain = fit_plain("AutoDetector", beats(6000).to_numpy()[:4000])
    some, every = (own.detect(rows, hindsight=True) for own in (model, plain))
    assert 0 < np.abs(some.scores - every.scores).mean() < 0.05 * every.scores.mean()
    assert len(some.events) == len(every.events) == 2
    assert np.mean(some.flags != every.flags) < 0.005
    assert some.flags[-1]


@pytest.mark.parametrize("batch_size", [7, 333])
def test_all_chunks_query_the_same_windows(odd_beats, batch_size):
    model, rows = odd_beats
    whole = model.score(rows[-700:], hindsight=True)
    assert_same(model.score(rows[-700:], hindsight=True, batch_size=batch_size), whole, 1e-3)


def test_the_compiled_graph_queries_the_same_windows(odd_beats, monkeypatch):
    model, rows = odd_beats
    quick = model.score(rows, hindsight=True)
    monkeypatch.setattr(model.engine, "_on_cpu", False)
    assert_same(model.score(rows, hindsight=True), quick, 2e-3)


def test_a_scan_on_another_back_end_does_not_wait_for_tensorflow_to_be_imported():
    code = """
import sys, keras_tsad as tsad
report = tsad.scan(tsad.datasets.make_plant().test, verbose=0)
print(len(report.events) > 0, "tensorflow" in sys.modules)
"""
    assert run_python(code, backend="torch").split() == ["True", "False"]
