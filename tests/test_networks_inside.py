"""Other detectors inside `AutoDetector`, and `AutoDetector` inside others."""

import itertools

import keras
import keras_tuner
import numpy as np
import pandas as pd
import pytest

from keras_tsad import metrics, models, scan, tuning
from tests.support import assert_same, faulty, numpy, shop, small, waves

FEW_VIEWS = {"stretch": 0.25, "emphasis": {"centered": 0, "normalized": 0, "statistics": 0}}
TRAINED = 720


class LastRow(models.Detector):
    """Forecasts each row from the one before. It is not registered with Keras."""

    def build_network(self, sensors):
        self.hidden = keras.layers.Dense(16, "relu")
        self.head = keras.layers.Dense(sensors)

    def rows_per_error(self, window):
        return 2

    def errors(self, scaled, training=False):
        return scaled[:, 1:] - self.head(self.hidden(4 * scaled[:, :-1]))


def with_dip():
    series = shop(days=42)
    series.iloc[850:856, 0] -= 20
    return series


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    """A model with two networks, a calendar, an input and a meter; and a checkpoint of it."""
    networks = [small("TCN", seed=None), small("USAD", seed=None, steps_per_epoch=25)]
    model = models.AutoDetector(network=networks, inputs=["price"], seed=0, **FEW_VIEWS)
    path = tmp_path_factory.mktemp("two") / "checkpoint.keras"
    saving = keras.callbacks.ModelCheckpoint(path)
    model.fit(with_dip()[:TRAINED], epochs=2, verbose=0, callbacks=[saving])
    return model, path


@pytest.mark.every_backend
def test_networks_train_in_one_loop_with_their_own_steps(two):
    model, (tcn, usad) = two[0], two[0].networks
    assert {"loss", "val_loss", "tcn_0_loss", "usad_1_loss"} <= model.history.history.keys()
    assert model.epochs_trained == tcn.epochs_trained == usad.epochs_trained == 2
    steps = [
        numpy(own.iterations) for own in (tcn.optimizer, usad.optimizer, usad.adversary_optimizer)
    ]
    assert steps == [24, 50, 50]
    notes = "\n".join(model.layout.notes)
    assert "TCN network: 4" in notes and "USAD network: 4" in notes and "TCN forecast" not in notes


@pytest.mark.every_backend
def test_a_checkpoint_streams_and_explains_as_the_model_detects(two):
    (model, path), test = two, with_dip()[TRAINED:]
    whole, stream = model.detect(test), keras.saving.load_model(path).stream()
    cuts = itertools.pairwise([0, 131, len(test)])
    reports = [stream.update(test[start:stop]) for start, stop in cuts]
    assert_same(pd.concat([report.scores for report in reports]), whole.scores, 2e-3)
    (line,) = whole.explain().itertuples()
    assert (line.sensor, line.kind) == ("sales", "low")
    assert line.expected - line.observed == pytest.approx(20, abs=4)
    assert not whole.contributions["price"].any()


@pytest.mark.every_backend
@pytest.mark.slow_to_trace
def test_the_compiled_graph_and_hindsight_agree_with_numpy(two, monkeypatch):
    model, test = two[0], with_dip()[TRAINED:]
    quick = model.detect(test, hindsight=True)
    assert quick.flags[130:136].all() and quick.flags.sum() < 12
    monkeypatch.setattr(model.engine, "_on_cpu", False)
    assert_same(model.score(test, hindsight=True), quick.scores, 2e-3)


def test_weights_load_into_a_new_model_which_then_fits_again(two, tmp_path):
    model, series = two[0], with_dip()
    model.save_weights(tmp_path / "model.weights.h5")
    networks = [small("TCN"), small("USAD")]
    new = models.AutoDetector(network=networks, inputs=["price"], seed=0, **FEW_VIEWS)
    new.load_weights(tmp_path / "model.weights.h5")
    assert_same(new.score(series[TRAINED:]), model.score(series[TRAINED:]))
    new.fit(series[:TRAINED], epochs=1, verbose=0)
    assert new.epochs_trained == 3 and new.detect(series[800:]).flags[50:56].all()


def test_a_users_network_finds_what_no_other_view_does():
    """One sensor is the size of the other's last value, which no linear map gives."""
    rng = np.random.default_rng(0)
    cause = rng.normal(size=5000)
    rows = np.column_stack([cause, np.abs(np.roll(cause, 1)) + rng.normal(0, 0.05, 5000)])
    labels = np.isin(np.arange(5000) % 250, range(200, 208)) & (np.arange(5000) > 3000)
    rows[labels, 1] = np.abs(rng.normal(size=labels.sum()))

    def quality(network):
        model = models.AutoDetector(network=network, seed=0, **FEW_VIEWS)
        model.fit(rows[:3000], verbose=0)
        return metrics.auc_pr(labels[3000:], model.score(rows[3000:]))

    assert quality(LastRow(window=2, learning_rate=0.02)) > 0.4 + quality(False)


@pytest.mark.parametrize("name", [name for name in models.__all__ if name != "Detector"])
def test_every_detector_can_be_the_network(name):
    model = models.AutoDetector(network=small(name), seed=0, **FEW_VIEWS)
    model.fit(waves().assign(constant=1e6 + 0.1), epochs=2, verbose=0)
    series = faulty()[0]
    report = model.detect(series.assign(constant=1e6 + 0.1))
    assert report.flags[151:160].all() and not report.flags[:150].any()
    assert report.events["sensors"][0][0] == "b"


@pytest.mark.parametrize("name", ["TCN", "USAD"])
def test_a_harmless_direction_does_not_reach_other_sensors_through_the_network(name):
    model = models.AutoDetector(network=small(name), direction={"b": "down"}, seed=0, **FEW_VIEWS)
    model.fit(waves(), epochs=3, verbose=0)
    rows = waves(300, 1, "2025-02-01")
    rows.iloc[150:170, 1] += 500
    rows.iloc[260:270, 1] -= 30
    flags = model.detect(rows).flags
    assert not flags[:260].any() and flags[261:270].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": "THOC"}, "`network` must be True, False, a detector"),
        ({"network": models.THOC}, "`network` must be True, False, a detector"),
        ({"network": [models.TCN()] * 2}, "distinct"),
        ({"network": models.TCN(), "max_epochs": 3}, r"pass \['max_epochs'\] to that detector"),
        ({"network": models.TCN(), "emphasis": {"network": 0}}, "pass `network=False`"),
        ({"network": models.USAD(window=900)}, "Too few rows: USAD"),
    ],
)
def test_a_bad_network_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        models.AutoDetector(**options).fit(waves(), verbose=0)


def test_a_fitted_network_is_refused_and_left_alone(baseline):
    before = baseline.threshold
    with pytest.raises(ValueError, match="already fitted.*pass a new one"):
        models.AutoDetector(network=baseline).fit(waves(), verbose=0)
    assert baseline.threshold == before


def test_each_trial_of_a_search_trains_its_own_copy(tmp_path):
    pattern = LastRow(window=2, steps_per_epoch=3)
    search = tuning.HyperAutoDetector(network=pattern, stretch=0.25)
    tuner = keras_tuner.RandomSearch(search, tuning.objective(), 2, seed=0, directory=tmp_path)
    tuner.search(waves(900), epochs=1, verbose=0)
    assert [trial.status for trial in tuner.oracle.trials.values()] == ["COMPLETED"] * 2
    assert "network_emphasis" in tuner.oracle.hyperparameters.values and not pattern.built
    assert tuner.get_best_models()[0].detect(faulty()[0]).flags[151:160].all()


@pytest.mark.every_backend
@pytest.mark.slow_to_trace
def test_an_ensemble_keeps_its_auto_detectors_calendar(tmp_path):
    series = shop(days=49)[["sales", "price"]]
    # A working day's noon at the level of the night: only the calendar tells.
    series.iloc[1019:1024, 0] -= 40
    auto = models.AutoDetector(network=False, inputs=["price"], **FEW_VIEWS)
    model = models.Ensemble([auto, models.Mahalanobis(smoothing=2)], seed=0)
    model.fit(series[:960], verbose=0)
    report = model.detect(series[960:], history=series[:960])
    assert report.flags[60:64].all() and report.flags[:59].mean() < 0.05
    assert not model.members[1].detect(series[960:]).flags[59:64].all()
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert_same(loaded.score(series[960:], history=series[:960]), report.scores)
    with pytest.warns(UserWarning, match="these rows have none"):
        model.score(series.to_numpy())


def test_an_ensemble_of_auto_detectors_scores_the_first_rows_and_those_after_a_gap():
    members = [models.AutoDetector(network=False, seed=seed, **FEW_VIEWS) for seed in (0, 1)]
    model, series = models.Ensemble(members), waves(1200)
    model.fit(series[:600], verbose=0)
    rows = pd.concat([series[700:800], series[1100:]])
    rows.iloc[[20, 120], 0] += 10 * rows.iloc[:, 0].std()
    assert model.context > 20
    report = model.detect(rows)
    assert report.flags.iloc[[20, 120]].all() and report.flags.mean() < 0.15
    assert_same(model.stream().update(rows).scores, report.scores)


@pytest.mark.parametrize(
    "make",
    [
        lambda: models.Mahalanobis(smoothing=4),
        lambda: small("TCN", seed=None, max_epochs=2),
        lambda: models.AutoDetector(network=LastRow(window=2, max_epochs=1), **FEW_VIEWS),
    ],
)
def test_scan_takes_a_pattern_and_leaves_it_unfitted(make):
    rows, pattern = waves(1200), make()
    rows.iloc[700:710, 1] += 30
    report = scan(rows, verbose=0, detector=pattern)
    assert 700 <= rows.index.get_loc(report.events["peak"][0]) < 710
    assert report.events["sensors"][0][0] == "b" and report.flags.mean() < 0.03
    assert not pattern.built


def test_scan_refuses_a_fitted_detector_and_options_that_it_would_ignore(baseline):
    with pytest.raises(ValueError, match="new, unfitted detector"):
        scan(waves(), detector=baseline)
    with pytest.raises(ValueError, match=r"pass \['inputs'\] to that detector"):
        scan(waves(), detector=models.AutoDetector(), inputs=["a"])
