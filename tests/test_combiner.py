"""The pretrained combiner, its training, and what hindsight does in its place."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_tsad import datasets, metrics
from keras_tsad._auto import combiner
from keras_tsad._auto.combiner import DESCRIPTORS, LEAD, GainNetwork, pretrained
from keras_tsad._messages import silenced
from keras_tsad._scoring.blocks import Reweighting
from keras_tsad.layers._host import in_numpy, twin_of
from pretraining import batches, examples, training
from pretraining.__main__ import main
from pretraining.training import random_weights
from tests.support import assert_same, coupled, fit_plain, numpy

WITHOUT_NETWORK = {"_auto.choosing._FEWEST_GAIN_ROWS": np.inf}
WITH_FULL_SAY = {"_auto.combiner._NOISE_TAIL": 0, "_auto.combiner._TRUSTED_TAIL": 1}
# On Gaussian rows the least gain is near 1, which would hide what lowers a score.
LOW_LEAST_GAIN = {"_auto.combiner._CERTAIN_OVER_HIGHEST": 3}


@contextmanager
def changed(constants):
    with ExitStack() as stack:
        for name, value in constants.items():
            stack.enter_context(patch(f"keras_tsad.{name}", value))
        yield


def inputs(seed, views, rows=LEAD + 9):
    rng = np.random.default_rng(seed)
    evidence, weights = rng.lognormal(-1, 1.5, (rows, 2, views)), rng.dirichlet(np.ones(views))
    return evidence, evidence[:, 1] @ weights, rng.normal(0, 0.5, (views, DESCRIPTORS)), weights


def on_host(*arrays):
    with in_numpy():
        return twin_of(GainNetwork(pretrained())).call(*(x[None] for x in arrays))[0]


def by_the_equations(evidence, score, descriptors, weights):
    def affine(name, x):
        return np.append(x, 1) @ pretrained()[name]

    views = np.array([np.tanh(affine("embedding", own)) for own in descriptors])
    series = weights @ views
    attention = np.exp([affine("attention", [*own, *series]) for own in views]) * weights[:, None]
    attention /= attention.sum(axis=0)
    hidden = {}
    for row in range(len(score)):
        worst, of_all = np.log(0.3 + np.minimum(evidence[row], 30)) @ attention
        x = [*worst, *of_all, np.log(0.3 + min(score[row], 30))]
        hidden[row] = np.maximum(affine("stem", x) + affine("condition", series), 0)
    for step in (1, 4, 16):
        hidden = {
            row: x + affine(f"dilated_{step}", [*hidden[oldest], *hidden[row - step], *x]).clip(0)
            for row, x in hidden.items()
            if (oldest := row - 2 * step) in hidden
        }
    return np.array([3 * np.tanh(affine("head", x)[0] / 3) for x in hidden.values()])


@pytest.mark.every_backend
def test_the_network_follows_its_equations():
    given = inputs(0, views=5)
    tensors = (keras.ops.convert_to_tensor(x[None], "float32") for x in given)
    expected = by_the_equations(*given)
    assert np.ptp(expected) > 0.05
    np.testing.assert_allclose(
        numpy(GainNetwork(pretrained()).call(*tensors))[0], expected, 0, 1e-4
    )
    np.testing.assert_allclose(on_host(*given), expected, 0, 1e-4)


@settings(max_examples=8)
@given(st.integers(0, 99), st.integers(1, 40))
def test_neither_the_order_of_the_views_nor_one_without_weight_matters(seed, views):
    evidence, score, descriptors, weights = inputs(seed, views + 1)
    weights = np.append(weights[:-1] / weights[:-1].sum(), 0)
    order = np.random.default_rng(seed).permutation(views)
    np.testing.assert_allclose(
        on_host(evidence[..., order], score, descriptors[order], weights[order]),
        on_host(evidence, score, descriptors, weights),
        atol=1e-4,
    )


def test_a_saved_model_keeps_its_own_copy_of_the_weights(tmp_path, monkeypatch):
    assert combiner.WEIGHTS_FILE.stat().st_size < 1e6
    train, rows = np.split(np.random.default_rng(0).normal(size=(800, 2)), [500])
    with changed(WITH_FULL_SAY | LOW_LEAST_GAIN):
        model = fit_plain("AutoDetector", train)
    model.save(tmp_path / "model.keras")
    monkeypatch.setattr(combiner, "pretrained", lambda: random_weights(0))
    assert_same(keras.saving.load_model(tmp_path / "model.keras").score(rows), model.score(rows))
    with changed(WITH_FULL_SAY | LOW_LEAST_GAIN):
        later = fit_plain("AutoDetector", train)
    assert not np.allclose(later.score(rows), model.score(rows), 0.05)


def test_the_network_ranks_series_that_it_was_not_trained_on_better_than_the_weighted_sum():
    gains = []
    for seed in range(10_000, 10_008):
        series = datasets.make_series(seed, sensors=2, train_rows=1000, test_rows=2000, faults=6)
        found = []
        for constants in ({}, WITHOUT_NETWORK):
            with silenced(), changed(constants):
                scores = fit_plain("AutoDetector", series.train).score(series.test, series.train)
            found.append(metrics.auc_pr(series.labels, scores))
        gains.append(found[0] - found[1])
    assert np.mean(gains) > 0.01


def test_the_network_has_no_say_on_gaussian_noise():
    rows = np.random.default_rng(0).normal(size=(4000, 3))
    with changed(WITHOUT_NETWORK):
        plain = fit_plain("AutoDetector", rows[:3000]).score(rows[3000:])
    assert_same(fit_plain("AutoDetector", rows[:3000]).score(rows[3000:]), plain)


def test_the_network_cannot_excuse_a_faint_lasting_change_of_a_calm_plant():
    rows = np.random.default_rng(0).normal(size=(1600, 6))
    rows[1100:] += 1.5
    with changed(WITH_FULL_SAY):
        model = fit_plain("AutoDetector", rows[:1000])
    with changed(WITHOUT_NETWORK):
        plain = fit_plain("AutoDetector", rows[:1000]).score(rows[1000:], rows[:1000])
    scores = model.score(rows[1000:], rows[:1000])
    assert model.threshold == 1 and np.mean(plain[150:] > 1) > 0.5
    assert np.all(scores[plain > 1.01] > 1) and not np.allclose(scores, plain, 0.05)


def test_one_broken_relation_among_56_sensors_is_found_and_named():
    rows = coupled(2400, 56)
    rows[2200:2280, 17] += 0.5
    assert abs(rows[2200:2280, 17]).max() < abs(rows[:2000, 17]).max() + 0.5
    report = fit_plain("AutoDetector", rows[:2000]).detect(rows[2000:], rows[:2000])
    assert report.flags[200:280].mean() > 0.5 and not report.flags[:200].any()
    assert report.events["sensors"].iloc[0][0] == 17
    blind = fit_plain("AutoDetector", rows[:2000], emphasis={"relation": 0})
    assert not blind.detect(rows[2000:], rows[:2000]).flags.any()


def test_sensors_that_do_not_explain_each_other_get_no_views_of_relations():
    model = fit_plain("AutoDetector", np.random.default_rng(0).normal(size=(60, 40)))
    assert "relation" not in {scorer.kind for scorer in model.pipelines[0].scorers}


def test_reweighting_follows_its_formula():
    evidence, weights = np.random.default_rng(0).lognormal(size=(200, 2)) * [1, 9], [0.25, 0.75]
    reweighting = Reweighting(np.array(weights), 200)
    reweighting.evidence[:], reweighting.least_gains[:] = evidence, np.arange(200) == 7
    anew = weights / (np.quantile(evidence, 0.97, axis=0) + 0.5) ** 2
    scores = np.sqrt(np.average(evidence**2, axis=1, weights=anew))
    expected = (scores + 0.02) / (evidence @ weights + 0.02)
    assert expected[7] < 1
    assert_same(reweighting.gains(), np.where(np.arange(200) == 7, 1, expected))


def test_in_hindsight_a_brief_fault_gains_on_a_drift_which_is_still_flagged():
    rows = np.random.default_rng(0).normal(size=(3000, 1))
    rows[1500:] += np.minimum(np.arange(1500) / 15, 12)[:, None]
    rows[1200:1220] *= 5
    with changed(WITHOUT_NETWORK | LOW_LEAST_GAIN):
        model = fit_plain("AutoDetector", rows[:1000])
    plain, report = model.score(rows[1000:]), model.detect(rows[1000:], hindsight=True)
    before, after = (x[200:220].mean() / x[700:].mean() for x in (plain, np.array(report.scores)))
    assert after > 1.5 * before
    assert report.flags[700:].mean() > 0.9
    assert_same(np.sum(report.contributions, axis=1), report.scores)


def example(seed):
    """Both views rise now and then, to the same height. Only the first one's rises are faults."""
    rng, rows = np.random.default_rng(seed), np.arange(800)
    evidence = rng.uniform(0, 0.5, (800, 2, 2))
    labels = rows // 20 % 10 == 3
    evidence[labels, :, 0] += 2.5
    evidence[rows // 20 % 10 == 9, :, 1] += 2.5
    descriptors, weights = np.eye(2, DESCRIPTORS), np.array([0.5, 0.5])
    return examples.Example(
        evidence, evidence[:, 1] @ weights, labels, descriptors, weights, np.ones(2)
    )


def test_a_larger_fault_has_a_higher_target_which_fades_after_it():
    given = example(0)
    given.score[260:280] *= 3
    targets, weights, _ = batches.targets_of(given)
    assert not targets[:60].any() and 0.5 < targets[70] < targets[270] < 1
    assert targets[80:100] / targets[70] == pytest.approx(0.6 * np.exp(-np.arange(1, 21) / 24))
    assert weights[70] == pytest.approx(1.5**0.5)


@pytest.fixture
def brief_training(monkeypatch):
    monkeypatch.setattr(training.Constants, "steps_per_epoch", 20)
    monkeypatch.setattr(training.Constants, "learning_rate", 0.02)
    monkeypatch.setattr(batches.Constants, "batch_size", 4)


def test_training_learns_which_view_to_believe_and_resumes(tmp_path, monkeypatch, brief_training):
    def trained(folder):
        return training.train([example(0), example(1)], 0, 2, tmp_path / folder)

    weights, new = trained("whole"), example(2)
    with in_numpy():
        given = new.evidence, new.score, new.descriptors, new.weights
        gains = twin_of(GainNetwork(weights)).call(*(x[None] for x in given))[0]
    harmless = (new.score > 1) & ~new.labels
    assert gains[new.labels[LEAD:]].min() > gains[harmless[LEAD:]].max() + 0.5

    def interrupted(self, number, whole=batches.Batches.__getitem__):
        if self.epoch:
            raise KeyboardInterrupt
        return whole(self, number)

    with monkeypatch.context() as patch:
        patch.setattr(batches.Batches, "__getitem__", interrupted)
        with pytest.raises(KeyboardInterrupt):
            trained("broken")
    for name, values in trained("broken").items():
        np.testing.assert_allclose(values, weights[name], atol=1e-4)


@pytest.mark.many_processes
def test_the_command_writes_weights_that_the_network_takes(tmp_path, brief_training):
    main([str(tmp_path), "--series=1", "--epochs=1", "--workers=1", f"-o={tmp_path}/new.npz"])
    with np.load(tmp_path / "new.npz") as saved:
        assert {k: x.shape for k, x in saved.items()} == {
            k: x.shape for k, x in pretrained().items()
        }
        assert saved["head"].any()
