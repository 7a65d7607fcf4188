"""Transforms, scorers and combiners, each without a detector, against plain NumPy."""

import math
import re
from types import SimpleNamespace

import keras
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import welch

from benchmarks import _parts, _shared, _shortcuts, ablation, gpu
from keras_tsad import layers
from keras_tsad._auto import choosing
from keras_tsad._auto.choosing import SCORERS
from keras_tsad._auto.inputs import robust_fit
from keras_tsad._auto.pipeline import Transforms
from keras_tsad._auto.relation import RelationScorer
from keras_tsad._auto.spectrum import SpectrumScorer, tonal_share
from keras_tsad._fitting.layout import LayerConfigs, make_layers
from keras_tsad._fitting.network import GaussianErrors
from keras_tsad._fitting.settings import Settings
from keras_tsad._series.rows import gather_rows
from keras_tsad.layers._mode import PLAIN, GraphInputs, Mode, graph_inputs
from keras_tsad.layers._pipeline import Combiner, Pipeline, adapt_transforms
from keras_tsad.layers._scorer import CalibrationData, Errors, Scorer
from keras_tsad.layers._transform import FitSeries, Frame, Hints, Scaling
from keras_tsad.layers._weighted_sum import Term, WeightedSum
from tests.support import (
    ROOT,
    assert_same,
    beats,
    coupled,
    faulty,
    fit_plain,
    numpy,
    vibration,
    waves,
)


def tensor(values):
    return keras.ops.convert_to_tensor(np.asarray(values, np.float32)[None])


def through(transforms, centered, clock=None):
    """The graph's outputs, and a function that takes such values back to centred rows."""
    combiner = Combiner()
    combiner.rows_needed = np.array([1])
    pipeline, inputs = Pipeline(transforms, [], combiner), graph_inputs(centered[None])
    inputs = GraphInputs(*map(keras.ops.convert_to_tensor, inputs[:2]), clock)
    frames, inverses = pipeline.transformed(inputs)
    return frames[-1].values, lambda x: numpy(pipeline._restored(x, inverses, slice(None)))[0]


def test_the_papers_transforms_give_the_graph_and_the_crops_the_same_rows():
    rng = np.random.default_rng(0)
    values = np.column_stack([np.arange(400) + rng.normal(size=400), rng.normal(5, 2, 400)])
    scaler, detrender = layers.Scaler("standard"), layers.Detrend(8)
    scaler.adapt(values)
    detrender.build((None, None, 2))
    transforms, mean = [Scaling(scaler, detrender)], scaler.mean()
    scaled = adapt_transforms(
        transforms, FitSeries(gather_rows(values), values - mean, mean)
    ).values[7:]
    assert_same(scaled.std(axis=0), [1, 1], 1e-3)
    assert abs(scaled[:200, 0].mean() - scaled[200:, 0].mean()) < 0.1
    np.testing.assert_allclose(numpy(through(transforms, values - mean)[0])[0], scaled, atol=1e-3)


@settings(max_examples=5)
@given(st.integers(0, 99), st.floats(-3, 3))
def test_the_inverse_of_the_residuals_is_the_rows_and_for_a_meter_its_rise(seed, power):
    rng, hours = np.random.default_rng(seed), np.arange(500)
    columns = {
        "daily": np.sin(hours * np.pi / 12) + rng.normal(0, 0.1, 500),
        "growing": np.exp(hours / 200 + rng.normal(0, 0.02, 500)),
        "walk": rng.normal(size=500).cumsum(),
        "meter": rng.normal(5, 1, 500).cumsum(),
    }
    frame = pd.DataFrame(columns, pd.date_range("2025-01-01", periods=500, freq="h")) * 10**power
    configs = LayerConfigs()
    choosing._add_transforms(
        configs, 4, 8, inputs=(), codes=(), lags=0, slots=(24, 0, 0), day_slots=0
    )
    transforms = Transforms(*make_layers(configs))
    series = transforms.adapt(gather_rows(frame), (), Hints(), timed=True)
    traits, centered = series.traits, frame.to_numpy() - series.origin
    assert traits.seasonal[0] and traits.logarithmic[1] and traits.meter[3]
    residuals, restore = through(transforms, centered, tensor(series.clock))
    expected = np.column_stack([centered[1:, :3], np.diff(centered[:, 3])])[-residuals.shape[1] :]
    # Where the soft clip has left them as they were.
    kept = np.abs(numpy(residuals)[0]) < 3
    np.testing.assert_allclose(restore(residuals)[kept], expected[kept], atol=1e-3 * 10**power)
    assert kept.mean() > 0.99


def test_a_gaussian_error_model_sums_each_sensors_errors():
    errors = np.random.default_rng(0).normal(size=(20_000, 4)) * [1, 10, 2, 20]
    part = GaussianErrors(2, 4, Settings())
    part.adapt(SimpleNamespace(training_errors=lambda outputs: iter([[errors]])))
    shares = part({"errors": np.array([[[3, 0, 8, 20]]], np.float32)})
    np.testing.assert_allclose(numpy(shares)[0, 0], [9 + 16, 1], rtol=0.15)


def test_a_weighted_sum_follows_its_formula_and_counts_a_view_once_it_has_its_rows():
    scorer, errors = Scorer(), np.random.default_rng(0).normal(size=(40, 2)) ** 2
    terms = Term(scorer, 1, weight=0.25, present=True), Term(scorer, 8, weight=0.75)
    combiner, age = WeightedSum(terms, 2, breadth=0.5), np.arange(40) - 5
    means = pd.DataFrame(errors).rolling(8).mean().to_numpy()[7:]
    brief, long = (s.adapt(x) for s, x in zip(combiner.scales, (errors[7:], means), strict=True))
    found = combiner.call([Errors([tensor(errors)])], tensor(errors), tensor(age), PLAIN)
    assert_same(
        numpy(found["contributions"])[0].sum(axis=1), 0.25 * brief + 0.75 * long * (age[7:] >= 7)
    )


@pytest.mark.every_backend
def test_the_spectrum_scorer_equals_welchs_method():
    values = np.column_stack([vibration(600), vibration(600, 1) ** 2]).astype(np.float32)
    scorer, age = SpectrumScorer(100, shaped=(0, 1), floor=1e-9), np.arange(600)
    fitted = scorer.adapt(CalibrationData(values, age, age < 0, age + 1, np.zeros(2), np.zeros(2)))
    windows = np.lib.stride_tricks.sliding_window_view(values, 100, axis=0)
    amplitudes = np.sqrt(welch(windows, nperseg=64, noverlap=63)[1][..., 1:-1] / 2)
    mean = amplitudes.mean(axis=0)
    expected = np.square((amplitudes - mean) / np.maximum(amplitudes.std(axis=0), 0.05 * mean))
    assert_same(fitted[99:], expected.max(axis=-1), 2e-3)
    assert_same(numpy(scorer.call(Frame(tensor(values)), PLAIN).sources[0])[0], fitted[99:], 2e-3)


def test_only_a_vibration_has_tones():
    noise = np.random.default_rng(0).normal(size=9000)
    assert tonal_share(vibration(9000)["g"].to_numpy()) > 0.8
    daily = np.sin(np.arange(9000) * np.pi / 12) + noise.cumsum() / 100
    assert (
        max(map(tonal_share, (noise, noise.cumsum(), daily, 0 * noise, np.sin(np.arange(500)))))
        < 0.1
    )
    assert "spectrum" not in "".join(fit_plain("AutoDetector", beats(900)).layout.notes)


def left_by_ridge(train, rows, sensor, others, floor):
    x, y = train[:, others] - train[:, others].mean(0), train[:, sensor] - train[:, sensor].mean()
    slopes = np.linalg.solve(x.T @ x + len(x) * floor**2 * np.eye(len(others)), x.T @ y)
    centered = rows - train.mean(axis=0)
    return centered[:, sensor] - centered[:, others] @ slopes


@pytest.mark.every_backend
def test_the_relation_scorer_equals_a_ridge_regression_of_each_sensor_on_the_others():
    values, age = coupled(400, 10), np.arange(400)
    values[:, 9] = np.random.default_rng(1).normal(size=400)
    scorer = RelationScorer(shaped=range(10), floor=0.02)
    fitted = scorer.adapt(CalibrationData(values, age, age < 0, age + 1, np.zeros(10), None))
    related = range(9)

    def squares(train, rows, sensors=range(10)):
        def left(n):
            return left_by_ridge(train, rows, n, [m for m in sensors if m != n], 0.02)

        return np.column_stack([left(n) ** 2 for n in related if n in sensors])

    def damped(squares):
        return squares**2 / squares.max(axis=1, keepdims=True)

    def errors(rows, mode):
        return numpy(scorer.call(Frame(tensor(rows)), mode).sources[0])[0]

    folds = age // 100
    unseen = np.vstack([squares(values[folds != n], values[folds == n]) for n in range(4)])
    usual, found = unseen.mean(axis=0) + 0.02**2, errors(values, PLAIN)
    assert_same(fitted[:, :9], damped(unseen / usual), 1e-3)
    assert_same(found[:, :9], damped(squares(values, values) / usual), 1e-2)
    assert not found[:, 9].any(), "Nothing explains that sensor, so it is not watched."
    muted = errors(values * (np.arange(10) != 0), Mode(muted=(0,)))[:, 1:9]
    without, whole = squares(values, values, range(1, 10)), squares(values, values)[:, 1:]
    without *= (whole.mean(axis=0) + 0.02**2) / (without.mean(axis=0) + 0.02**2)
    assert_same(muted, damped(without / usual[1:]), 5e-2)


def contributed(name):
    """A class that CONTRIBUTING.md defines."""
    text, names = (ROOT / "CONTRIBUTING.md").read_text(), {}
    (code,) = (x for x in re.findall(r"```python\n(.*?)```", text, re.S) if f"class {name}" in x)
    exec(code, names)
    return names[name]


def test_a_new_view_is_one_class_and_an_entry_in_the_list(monkeypatch, tmp_path):
    monkeypatch.setitem(SCORERS, "jump", contributed("JumpScorer"))
    model, rows = fit_plain("AutoDetector", waves(), emphasis={"jump": 50}), faulty()[0]
    assert re.search(r"  jump: 1 \(4\d%\), 16 \(4\d%\)", "\n".join(model.layout.notes))
    assert np.argmax(model.score(rows).to_numpy()) in (150, 160)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert_same(loaded.score(rows, hindsight=True), model.score(rows, hindsight=True))


def test_a_new_paper_is_one_class(tmp_path):
    model, rows = contributed("Forecaster")(units=8, seed=0), faulty()[0]
    losses = model.fit(waves(), epochs=3, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 2
    flags = model.detect(rows).flags
    assert flags[150:160].all() and not flags[:140].any()
    model.save(tmp_path / "model.keras")
    assert_same(keras.saving.load_model(tmp_path / "model.keras").score(rows), model.score(rows))


def test_a_part_can_be_switched_off_and_the_shortcuts_see_only_those_that_act():
    rows = waves(1400)
    with _shortcuts.acting(_parts.PARTS, tries_calls=True) as acting:
        whole = fit_plain("AutoDetector", rows).score(rows)
    assert "raw views" in acting and "meters" not in acting
    with _shortcuts.switched(_parts.PARTS["raw views"]):
        assert not np.allclose(fit_plain("AutoDetector", rows).score(rows), whole)


def test_the_shortcuts_know_where_each_part_acts():
    names = [name for switches in _parts.PARTS.values() for name in switches]
    assert [name for name in names if not _shortcuts._users(name)] == []


def test_the_ablation_changes_a_constant_for_one_trial(tmp_path):
    change, path = "_fitting.calibration._NOISE_CEILING=70", tmp_path / "a_tr_1000.csv"
    assert change.partition("=")[0] in ablation.constants()
    waves(1400).assign(Label=0).to_csv(path, index=False)
    scores = []
    for own in (change, ""):
        (trial := ablation.trial_of(path, "AutoDetector(network=False)", tmp_path, own)).run()
        scores.append(trial.result()["scores"].mean())
    assert scores[0] < scores[1] / 2


@pytest.mark.parametrize("name", gpu.NETWORKS)
def test_a_twin_in_plain_torch_has_our_weights_and_learns(name, monkeypatch):
    import torch

    from benchmarks._torch_twins import TWINS, training_step

    monkeypatch.setattr(gpu, "ROWS", 1000)
    model, training = gpu.prepared(name, "CPU")
    twin, batch = TWINS[name](model, _shared.SENSORS), torch.tensor(training.crops[0][0]["crops"])
    ours, theirs = (
        sum(math.prod(weight.shape) for weight in weights)
        for weights in (model.trainable_weights, twin.parameters())
    )
    assert theirs == pytest.approx(ours, rel=0.03)  # An LSTM of torch has two biases.
    step = training_step(twin)
    assert step(batch) > [step(batch) for _ in range(10)][-1]


def test_incidents_hardly_pull_the_regression_on_an_input():
    rng = np.random.default_rng(0)
    load = rng.uniform(0, 1, 2000)
    heat = np.where(np.arange(2000) % 500 < 40, 0, 10 * load + rng.normal(0, 0.1, 2000))
    assert robust_fit(load[:, None], heat)[0] == pytest.approx([0, 10], abs=0.1)
