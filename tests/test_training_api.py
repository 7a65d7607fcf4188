"""Own losses, row weights, labelled validation, transfer, expected values and codes."""

import keras
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import keras_tsad as tsad
from keras_tsad import models
from keras_tsad._fitting.training import FitOptions
from keras_tsad._series.rows import gather_rows
from tests.support import NETWORKS, Forecaster, assert_same, faulty, numpy, small, waves

WITH_OWN = [*NETWORKS, "own"]


def made(name, **overrides):
    if name == "own":
        return Forecaster(**{"seed": 0, "smoothing": 4, "steps_per_epoch": 40, **overrides})
    return small(name, **overrides)


def trained(name, x=None, *, loss=None, epochs=2, arguments=None, **options):
    model = made(name, **arguments or {})
    model.compile(loss=loss)
    model.fit(waves() if x is None else x, epochs=epochs, verbose=0, **options)
    return model


def network_of(model):
    return np.concatenate([numpy(weight).ravel() for weight in model.trainable_weights])


def another_machine(rows):
    return rows * [1000, 0.01, 3] + [5, -40, 7000]


@pytest.mark.parametrize("name", WITH_OWN)
def test_the_compiled_loss_gets_readings_and_predictions_and_is_minimised(name):
    def too_low(readings, predictions):
        return keras.ops.square(readings - predictions - 0.2)

    def mean_error(model):
        missed = (waves() - model.detect(waves()).expected) / np.ptp(waves(), axis=0)
        return missed.mean(axis=None)

    options = {"epochs": 4, "arguments": {"phases": "autoencoder"} if name == "USAD" else {}}
    assert mean_error(trained(name, loss=too_low, **options)) == pytest.approx(0.2, abs=0.06)
    assert abs(mean_error(trained(name, **options))) < 0.06


@pytest.mark.parametrize("name", ["TCN", "THOC", "SPREAD", "own"])
def test_the_mean_squared_error_is_the_default(name):
    assert_same(network_of(trained(name, loss="mse")), network_of(trained(name)), 1e-2)


@pytest.mark.every_backend
@pytest.mark.slow_to_trace
def test_a_saved_model_keeps_its_loss(tmp_path):
    model = trained("TCN", loss=keras.losses.Huber(0.01))
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert loaded.loss.get_config()["delta"] == 0.01
    assert loaded.evaluate(waves(), verbose=0) == pytest.approx(model.evaluate(waves(), verbose=0))


def test_a_loss_reaches_the_networks_inside_a_detector():
    for model in (models.Ensemble(), models.AutoDetector(network=models.TCN())):
        model.compile(loss="mae")
        assert model._members[0].loss is keras.losses.get("mae")


def test_what_would_be_ignored_is_refused():
    class OwnLoss(Forecaster):
        def training_losses(self, scaled, training=False):
            return {"loss": keras.ops.mean(keras.ops.abs(self.errors(scaled)))}

    for model in (models.Mahalanobis(), models.AutoDetector(), OwnLoss()):
        with pytest.raises(ValueError, match="no squared error"):  # noqa: PT012
            model.compile(loss="huber")
            model.fit(waves(), verbose=0)
    for name in ("metrics", "weighted_metrics", "loss_weights"):
        with pytest.raises(ValueError, match=name):
            models.TCN().compile(**{name: ["mae"]})
    for model in (models.Mahalanobis(), models.AutoDetector()):
        with pytest.raises(ValueError, match="values 0 and 1"):
            model.fit(waves(), sample_weight=np.linspace(1, 2, 600))
    with pytest.raises(ValueError, match="leave `adapt` out"):
        models.AutoDetector().fit([waves(), waves()], adapt="each")
    with pytest.raises(ValueError, match="no scale to keep"):
        models.TCN().fit(waves(), adapt=False)
    with pytest.raises(tsad.errors.NotFittedError):
        models.TCN().adapt(waves())


@pytest.mark.parametrize("name", [*WITH_OWN, "Mahalanobis", "AutoDetector"])
def test_rows_of_weight_0_teach_nothing(name):
    weights, spoiled = np.ones(600), waves()
    weights[200:260], spoiled.iloc[200:230], spoiled.iloc[230:260] = 0, 1e6, np.inf
    one, other = (trained(name, rows, sample_weight=weights) for rows in (waves(), spoiled))
    assert one.threshold == other.threshold
    assert one.score(faulty()[0]).equals(other.score(faulty()[0]))


@pytest.mark.parametrize("name", ["TCN", "USAD", "own"])
def test_the_network_learns_most_of_the_rows_that_weigh_most(name):
    steps = np.arange(600)[:, None]
    quick, slow = np.sin(steps * 2.5 + [0, 1, 2]), np.sin(steps / 3 + [0, 2, 1])

    def loss_on_quick(weight):
        weights = [np.full(600, weight), np.ones(600)]
        model = trained(name, [quick, slow], sample_weight=weights, epochs=3)
        return model.evaluate(quick, verbose=0, return_dict=True)["loss"]

    assert loss_on_quick(100) < loss_on_quick(0.01) / 2


def test_each_row_is_a_target_as_often_as_its_weight_says():
    weights, model = np.tile([1, 3], 300), small("TCN")
    model.prepare_for(rows := model.gather_rows(waves(), weights=weights))
    ends = model.start_training(rows, FitOptions(steps_per_epoch=200)).crops.order
    assert np.mean(weights[ends] == 3) == pytest.approx(0.75, abs=0.02)


@given(st.lists(st.sampled_from([0, 1, 2.5]), min_size=2, max_size=40).filter(any))
def test_weights_keep_their_rows_and_no_run_spans_a_0(weights):
    rows = gather_rows(np.arange(len(weights)), None, 0.25, weights=weights)
    numbers = rows.values[:, 0].astype(int)
    assert numbers.tolist() == np.flatnonzero(weights).tolist()
    assert ((rows.age == 0) == (np.diff(numbers, prepend=-2) > 1)).all()
    assert rows.weights is None or (rows.weights == np.take(weights, numbers)).all()
    assert not rows.held_out[0] and (np.diff(rows.held_out.astype(int)) >= 0).all()


@pytest.mark.parametrize(
    "weights", [np.ones(599), -np.ones(600), np.full(600, np.nan), np.zeros(600), ["a"] * 600]
)
def test_bad_weights_are_named(weights):
    with pytest.raises(ValueError, match="weight"):
        models.TCN().fit(waves(), sample_weight=weights)


@pytest.mark.parametrize("name", WITH_OWN)
def test_labelled_validation_is_graded_and_its_faults_are_not_learned(name):
    series, labels = faulty()
    seen = []
    watch = keras.callbacks.LambdaCallback(on_epoch_end=lambda _, logs: seen.append(dict(logs)))
    model = trained(name, validation_data=(series, labels), callbacks=[watch])
    assert seen[-1]["val_vus_pr"] == pytest.approx(model.evaluate(series, labels)["vus_pr"])
    assert len(model.history.history["val_vus_pr"]) == 2
    worse = series.add(1000 * labels, axis=0)
    assert trained(name, validation_data=(worse, labels)).threshold == model.threshold


@pytest.mark.parametrize("name", [*WITH_OWN, "Ensemble"])
def test_adapt_moves_a_detector_to_another_machine_and_leaves_its_network(name):
    model, (series, labels) = trained(name), faulty()
    network, scores = network_of(model), model.score(series)
    assert model.detect(another_machine(series)).flags[100:].all()
    model.adapt(another_machine(waves()))
    assert (network_of(model) == network).all() and model.epochs_trained == 2
    report = model.detect(another_machine(series))
    assert_same(report.scores, scores, 1e-2)
    assert report.flags[labels > 0].all() and not report.flags[:150].any()


def test_adapt_takes_fewer_rows_than_one_score_needs():
    model = models.TCN(seed=0)
    model.fit(waves(2000), epochs=2, verbose=0)
    assert model.context > 80
    model.adapt(another_machine(waves(80, seed=3)))
    flags = model.detect(another_machine(faulty()[0])).flags
    assert flags[150:160].all() and flags[:150].mean() < 0.2
    threshold = model.threshold
    with pytest.raises(ValueError, match="Too few rows"):
        model.adapt(waves(10))
    assert model.threshold == threshold


@pytest.mark.parametrize("name", WITH_OWN)
def test_a_fit_without_adapting_keeps_the_scale(name):
    model = trained(name)
    network, scale = network_of(model), model.scaler.get_weights()
    model.fit(waves(seed=2) * 1.2, epochs=1, verbose=0, adapt=False)
    assert all(map(np.array_equal, scale, model.scaler.get_weights()))
    assert (network_of(model) != network).any()


@pytest.mark.parametrize("name", [*WITH_OWN, "Ensemble"])
def test_with_each_run_on_its_own_scale_their_units_make_no_difference(name):
    first, second = waves(), waves(seed=5)
    first.iloc[0, 0] = np.nan
    with pytest.warns(UserWarning, match="Filled 1"):
        alike, unlike = (
            trained(name, [own, second], adapt="each") for own in (first, another_machine(first))
        )
    assert_same(network_of(unlike), network_of(alike), 2e-2)
    assert_same(unlike.score(faulty()[0]), alike.score(faulty()[0]), 2e-2)
    assert_same(unlike.scaler.mean(), second.mean())


@pytest.mark.every_backend
@pytest.mark.parametrize("name", WITH_OWN)
@pytest.mark.slow_to_trace
def test_expected_values_and_codes_are_those_of_the_same_row(name):
    # Long enough for the autoencoders to tell one row from the next.
    plain = {"phases": "autoencoder", "hidden_units": 32} if name == "USAD" else {}
    model, (series, _) = trained(name, epochs=15, arguments=plain), faulty()
    report, lead = model.detect(series), model.context - 1
    assert report.expected[:lead].isna().all(axis=None)

    def miss(shift):
        return (
            ((series.shift(shift) - report.expected)[lead:150] / series.std()).abs().stack().mean()
        )

    assert miss(0) < min(miss(1), miss(-1), 0.25)
    assert abs(report.expected["b"].iloc[150] - series["b"].iloc[150]) > 15
    stream = model.stream()
    streamed = pd.concat([stream.update(part).expected for part in (series[:100], series[100:])])
    for other in (streamed, model.detect(series, hindsight=True).expected):
        assert_same(other[lead:], report.expected[lead:], 1e-3)

    codes, changed = model.encode(series), series.copy()
    assert codes.index.equals(series.index) and codes[lead:].notna().all(axis=None)
    assert_same(model.encode(series[100:], history=series[:100]), codes[100:])
    changed.iloc[200] += 1
    differs = (model.encode(changed) - codes).abs().max(axis=1) > 1e-5
    assert np.argmax(differs) == 200


def test_expected_is_the_forecast_also_of_a_sensor_that_wanders_or_was_constant():
    rng = np.random.default_rng(0)
    rows = np.column_stack([1e4 + rng.normal(size=1500).cumsum(), np.full(1500, 50.0)])
    model = trained("TCN", rows[:1000])
    assert model.detrender is not None
    expected = model.detect(rows).expected
    assert_same(expected[model.context :], model.forecast(rows)[model.context :], 1e-6)
    rows[-1, 1] += 0.01
    assert model.detect(rows).expected[-1, 1] == pytest.approx(50, abs=1)


def test_no_code_spans_a_gap_in_time(fitted):
    model, series = fitted("TCN"), waves(400)
    codes = model.encode(series.drop(series.index[100:300]))
    assert_same(codes[100:].fillna(-1), model.encode(series[300:]).fillna(-1))


def test_a_list_of_runs_gives_a_list_of_codes(fitted):
    model, series = fitted("TCN"), waves()
    _, later = model.encode([series, series[100:]], [None, series[:100]])
    assert_same(later, model.encode(series)[100:])


def test_an_estimator_takes_a_fitted_detector_with_a_loss_of_ones_own_as_its_pattern():
    def absolute(readings, predictions):
        return keras.ops.abs(readings - predictions)

    estimator = tsad.wrappers.SKLearnDetector(trained("TCN", loss=absolute), {"epochs": 1})
    model = estimator.fit(waves()[["a"]]).model_
    assert (model.columns, model.epochs_trained, model.loss) == (["a"], 1, absolute)


def test_a_detector_without_codes_says_what_to_do(baseline):
    class Plain(Forecaster):
        codes = models.Detector.codes

    with pytest.raises(NotImplementedError, match="no network"):
        baseline.encode(waves())
    (model := Plain()).fit(waves(), epochs=1, verbose=0)
    with pytest.raises(NotImplementedError, match="must define `codes"):
        model.encode(waves())


@pytest.mark.parametrize("name", ["TCN", "own", "AutoDetector"])
def test_a_detector_works_in_a_pipeline_of_scikit_learn(name):
    (series, labels), given = faulty(), made(name)
    pipeline = make_pipeline(StandardScaler(), tsad.wrappers.SKLearnDetector(given, {"epochs": 2}))
    pipeline.fit(waves())
    assert not given.built and pipeline[-1].model_.epochs_trained == 2
    report = pipeline[-1].model_.detect(pipeline[0].transform(series))
    assert (pipeline.predict(series) == np.where(report.flags, -1, 1)).all()
    assert (pipeline.decision_function(series)[labels > 0] < 0).all()
    assert (pipeline.score_samples(series) == -report.scores).all()
    copy = clone(pipeline)
    with pytest.raises(NotFittedError):
        copy[-1].predict(series)
    assert_same(copy.fit(waves()).score_samples(series), -report.scores)


@pytest.mark.parametrize(
    "kind", ["RandomSearch", "GridSearch", "BayesianOptimization", "Hyperband"]
)
def test_every_oracle_tunes_a_detector_of_ones_own(kind, tmp_path):
    import keras_tuner

    def build(hp):
        model = made("own", units=hp.Int("units", 2, 8, 3), steps_per_epoch=5)
        model.compile(loss="huber")
        return model

    budget = {"max_epochs": 2, "factor": 2} if kind == "Hyperband" else {"max_trials": 3}
    tuner = getattr(keras_tuner, kind)(
        tsad.tuning.HyperDetector(build=build),
        tsad.tuning.objective(),
        directory=tmp_path,
        **budget,
    )
    tuner.search(waves(), epochs=1, verbose=0, sample_weight=np.arange(600) > 10)
    trials, (best,) = tuner.oracle.trials.values(), tuner.get_best_models()
    assert len({trial.hyperparameters["units"] for trial in trials}) > 1
    assert all(trial.status == "COMPLETED" for trial in trials)
    assert best.units == tuner.get_best_hyperparameters()[0]["units"]
    assert best.loss is keras.losses.get("huber")
    assert best.detect(faulty()[0]).flags[150:160].all()


@pytest.mark.parametrize(
    ("given", "place"),
    [
        (lambda x: {"x": x, "sample_weight": np.arange(len(x)) >= 500}, "row 2000 to"),
        (lambda x: {"x": [waves(900).to_numpy(), x]}, r"row 2000 of `x\[1\]`"),
        (lambda x: {"x": waves(900).to_numpy(), "validation_data": x}, "row 2000 of `validation"),
    ],
)
def test_an_incident_is_named_by_its_row_as_it_was_given(given, place):
    rows = waves(3000).to_numpy(copy=True)
    rows[2000:2020, 0] += 30
    with pytest.warns(UserWarning, match=f"the highest at {place}"):
        models.Mahalanobis(smoothing=1).fit(**given(rows), verbose=0)
