"""What only `AutoDetector` does. The contract's tests cover the rest."""

import gc
import itertools
import json
import weakref

import keras
import numpy as np
import pandas as pd
import pytest

from keras_tsad import datasets, metrics, models, scan
from keras_tsad._auto.pipeline import Transforms
from keras_tsad._fitting.layout import make_layers
from keras_tsad._series.rows import gather_rows
from keras_tsad.layers._mode import GraphInputs, graph_inputs
from keras_tsad.layers._transform import Hints
from tests.scenarios import judge, pump
from tests.steering_scenarios import NEED_THE_NETWORK, SCENARIOS
from tests.support import assert_same, numpy, shop, waves


def fitted_on(train, **options):
    model = models.AutoDetector(**{"network": False, "seed": 0, **options})
    model.fit(train, verbose=0)
    return model


@pytest.mark.filterwarnings("ignore:Filled", "ignore:The training rows seem")
@pytest.mark.filterwarnings("ignore:Rows of `x` are .* apart", "ignore:The readings of 'head'")
@pytest.mark.filterwarnings("ignore:The level changes for good")
@pytest.mark.parametrize("name", SCENARIOS)
def test_everyday_situations(name):
    """Mostly without the network, for time. `benchmarks/situations.py` runs the default."""
    case = SCENARIOS[name](np.random.default_rng(0))
    if case.train is None:
        flags = scan(case.test, verbose=0).flags
    else:
        model = fitted_on(case.train, network=name in NEED_THE_NETWORK, **case.options)
        flags = case.flags_of(model)
    passed, why = judge(case, flags)
    assert passed, why


@pytest.fixture(scope="module")
def timed():
    """A model that uses the calendar, a trend, an input and a meter; and the rows that follow."""
    series = shop(days=42)
    series.iloc[850:856, 0] -= 20
    return fitted_on(series[:720], inputs=["price"], direction={"sales": "down"}), series


@pytest.mark.every_backend
def test_the_graph_leaves_the_residuals_that_the_fit_saw(timed):
    model, series = timed
    rows, layout = gather_rows(series[:720]).on_grid, model.layout
    adapted = Transforms(*make_layers(layout.layers[:6])).adapt(
        rows, layout.inputs, Hints(), timed=True
    )
    given = graph_inputs((rows.values - model.scaler.mean())[None], adapted.clock[None])
    given = GraphInputs(*map(keras.ops.convert_to_tensor, given))
    frame = model.pipelines[0].transformed(given)[0][-1]
    applied, fitted = numpy(frame.values)[0], adapted.values
    # The fit's are out of sample, so they are a little larger.
    for ours, theirs in zip(applied.T, fitted[-len(applied) :].T, strict=True):
        assert np.corrcoef(ours, theirs)[0, 1] > 0.85
        assert 0.6 < ours.std() / theirs.std() < 1


@pytest.mark.every_backend
@pytest.mark.filterwarnings("ignore:Filled")
def test_a_stream_and_a_saved_file_continue_from_training_as_the_whole_series_does(timed, tmp_path):
    model, series = timed
    test = series[720:].drop(series.index[[800, *range(900, 930)]])
    test.iloc[200:203, 0] = np.nan
    whole = model.detect(test, history=series[:720])
    model.save(tmp_path / "model.keras")
    loaded, reports, state = keras.saving.load_model(tmp_path / "model.keras"), [], None
    for start, stop in itertools.pairwise([0, 1, 80, 131, 179, 201, len(test)]):
        stream = loaded.stream() if state is None else loaded.stream().set_state(state)
        reports.append(stream.update(test[start:stop]))
        state = json.loads(json.dumps(stream.get_state()))
    assert_same(pd.concat([report.scores for report in reports]), whole.scores, 1e-3)
    assert pd.concat([report.flags for report in reports]).equals(whole.flags)
    assert sum(len(report.gaps) for report in reports) == len(whole.gaps) == 2
    assert not whole.warm_up[:100].any() and whole.flags[129:135].all()


def test_events_are_explained_in_raw_units_and_inputs_are_never_blamed(timed):
    model, series = timed
    report, healthy = model.detect(series[720:]), shop(days=42)[720:]
    (line,) = report.explain().itertuples()
    assert (line.event, line.sensor, line.kind) == (0, "sales", "low")
    assert line.expected - line.observed == pytest.approx(20, abs=4)
    assert "sales low: " in repr(report) and "price" not in report.events["sensors"][0]
    assert not report.contributions["price"].any()
    misses = (report.expected - healthy).abs().mean()
    assert misses["sales"] < 1.5 and misses["energy"] < 0.5 and misses["price"] < 1e-4


def test_summary_says_what_was_chosen(timed):
    lines = []
    timed[0].summary(print_fn=lambda text, **_: lines.append(text))
    for words in (
        "Step: 01:00:00",
        "the day, the week",
        "meter: 'energy'",
        "trend: 'sales'",
        "input: 'price'",
        "linear forecast",
    ):
        assert words in "\n".join(lines)


def test_rows_without_stamps_are_scored_with_one_warning(timed):
    model, series = timed
    rows = series[720:].to_numpy().copy()
    rows[200:204, 0] -= 150
    with pytest.warns(UserWarning, match="these rows have none"):
        flags = model.detect(rows).flags
    assert flags[200:204].all() and flags[:190].mean() < 0.05
    assert model.score(rows).shape == (288,)


def test_only_the_sensor_at_fault_is_named():
    plant = datasets.make_plant()
    explained = fitted_on(plant.train).detect(plant.test).explain()
    assert explained["sensor"].tolist() == ["pressure", "temperature", "flow", "vibration"]
    assert explained["kind"].tolist() == ["high", "high", "stuck", "pattern"]


@pytest.mark.filterwarnings("ignore:Filled")
def test_in_hindsight_events_begin_and_end_with_their_faults():
    train, test = pump(np.random.default_rng(0))
    test.iloc[300:340, 0] += 8
    test.iloc[700:900, 2] = 5.0
    test.iloc[1200:1300, 1] = np.nan
    report = fitted_on(train).detect(
        test.reset_index(drop=True).set_axis(test.index), hindsight=True
    )
    spans = [test.index.get_indexer(report.events[end]) for end in ("start", "end")]
    np.testing.assert_allclose(np.transpose(spans), [[300, 339], [700, 899], [1200, 1299]], atol=3)
    assert report.explain()["kind"].tolist() == ["high", "stuck", "missing"]


def test_one_odd_beat_is_found_among_repeating_shapes():
    rng = np.random.default_rng(0)
    beats = [
        np.exp(-(((np.arange(n) - 30) / 3) ** 2)) + 0.3 * np.sin(np.pi * np.arange(n) / n)
        for n in rng.integers(110, 130, 80)
    ]
    beats[60] = beats[60] + 0.15 * np.exp(-(((np.arange(len(beats[60])) - 80) / 8) ** 2))
    series = np.concatenate(beats) + rng.normal(0, 0.01, sum(map(len, beats)))
    model = fitted_on(series[:5000])
    assert "normalized" in "".join(model.layout.notes)
    place = np.argmax(model.score(series[5000:], hindsight=True)) + 5000
    assert abs(place - sum(map(len, beats[:60])) - 80) < 30


def test_the_tcn_that_the_changelog_names_learns_a_relation_that_is_not_linear():
    """One sensor is the size of the other's last value, which no linear map gives."""
    rng = np.random.default_rng(0)
    cause = rng.normal(size=5000)
    rows = np.column_stack([cause, np.abs(np.roll(cause, 1)) + rng.normal(0, 0.05, 5000)])
    labels = np.isin(np.arange(5000) % 250, range(200, 208)) & (np.arange(5000) > 3000)
    rows[labels, 1] = np.abs(rng.normal(size=labels.sum()))

    model = models.TCN(views=False, smoothing=4, seed=0)
    model.fit(rows[:3000], verbose=0)
    assert metrics.auc_pr(labels[3000:], model.score(rows[3000:])) > 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": ["z"]}, "`inputs` names 'z'.*columns are 'a', 'b', 'c'"),
        ({"direction": {"z": "up"}}, "`direction` names 'z'.*columns are 'a', 'b', 'c'"),
        ({"direction": {"a": "higher"}}, "one of 'up', 'down', 'both'"),
        ({"inputs": ["a", "b", "c"]}, "at least one to score"),
        ({"inputs": "a", "direction": {"a": "up"}}, "never scored"),
        ({"emphasis": {"shape": 2}}, "`emphasis` must be one of"),
        ({"kinds": {"z": "level"}}, "`kinds` names 'z'.*columns are 'a', 'b', 'c'"),
        ({"kinds": {"a": "gauge"}}, "one of 'level', 'meter', 'count', 'state'"),
        ({"kinds": ["a"]}, "`kinds` must be a dict"),
        ({"kinds": {"a": "state"}, "inputs": "a"}, "'a' a .state., but it has 600 values"),
        ({"holidays": ["2025-13-01"]}, "holds '2025-13-01', which is no date"),
        ({"holidays": "Bavaria"}, "by its ISO code"),
        ({"holidays": "DE-XX"}, "The regions of DE are .*BY"),
        ({"smoothing": 4}, "smoothing"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fitted_on(waves(), **options)


def test_limits_are_refused_at_once():
    with pytest.raises(ValueError, match="at most 500 sensors.*501"):
        fitted_on(np.zeros((100, 501)))
    with pytest.raises(ValueError, match="at least 30 rows"):
        fitted_on(waves(29))
    assert fitted_on(waves(30)).score(waves(3, start="2025-02-01")).gt(0).all()


@pytest.mark.every_backend
def test_numpy_gives_what_the_compiled_graph_does(timed, monkeypatch):
    model, series = timed
    quick = model.detect(series[720:], hindsight=True)
    monkeypatch.setattr(model.engine, "_on_cpu", False)
    compiled = model.detect(series[720:], hindsight=True)
    assert_same(quick.scores, compiled.scores, 2e-3)
    assert_same(quick.expected, compiled.expected, 1e-3)


def test_threads_change_no_score_and_a_file_of_38_sensors_is_small(tmp_path, monkeypatch):
    rows, scores = np.random.default_rng(0).normal(size=(2500, 38)), []
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        model = models.AutoDetector(seed=0, max_epochs=1, steps_per_epoch=2)
        model.fit(rows, verbose=0)
        scores.append(model.score(rows, batch_size=1000))
    assert_same(*scores)
    model.save(tmp_path / "model.keras")
    assert (tmp_path / "model.keras").stat().st_size < 20e6


def test_a_fitted_model_does_not_keep_its_training_rows():
    model = models.AutoDetector(network=False, seed=0)
    rows = model.gather_rows(waves(), None, 0.2)
    model.fit(rows, verbose=0)
    kept = weakref.ref(rows)
    del rows
    gc.collect()
    assert kept() is None and model.threshold is not None
