import gc
import json
import socket
import subprocess
import sys
import weakref

import keras
import keras_tuner
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from keras_tuner.errors import FatalValueError

from keras_tsad import tuning
from keras_tsad.models import NearestWindow
from keras_tsad.tuning._hypermodels import FAMILIES
from tests.support import WITHOUT_GC, environment, faulty, run_python, shop, waves

QUICK = {"steps_per_epoch": 3, "verbose": 0}
SEARCH = """
import json, os, sys
import keras, keras_tuner, keras_tsad as tsad
from tests.support import faulty, waves

class Kill(keras.callbacks.Callback):
    trials = 0
    def on_train_begin(self, logs=None):
        Kill.trials += 1
        if Kill.trials == int(sys.argv[2]):
            os._exit(0)

space = tsad.tuning.HyperDetector(["nearest_window"])
tuner = keras_tuner.RandomSearch(space, tsad.tuning.objective(), 4, seed=1, directory=sys.argv[1])
tuner.search(waves(), callbacks=[Kill()], verbose=0)
print(json.dumps(Kill.trials))
"""


def reloaded(folder):
    space = tuning.HyperDetector(["nearest_window"])
    return keras_tuner.RandomSearch(space, tuning.objective(), 4, directory=folder)


def statuses(tuner):
    return [trial.status for _, trial in sorted(tuner.oracle.trials.items())]


@pytest.mark.parametrize("kind", tuning.ANOMALY_KINDS)
@given(rows=st.integers(40, 400), seed=st.integers(0, 99))
def test_injected_anomalies_are_where_their_labels_are(kind, rows, seed):
    normal = waves(rows).assign(still=1.0)
    changed, labels = tuning.inject_anomalies(normal, 2, [kind], seed)
    assert labels.name == "synthetic_label"
    assert changed[labels == 0].equals(normal[labels == 0])
    assert (changed != normal)[labels == 1].any(axis=1).mean() >= 0.5
    assert changed["still"].eq(1).all()
    assert changed.equals(tuning.inject_anomalies(normal, 2, [kind], seed)[0])


def test_longest_sets_the_length_of_injected_anomalies():
    short, long = (
        tuning.inject_anomalies(waves(2000), 1, ["level_shift"], 0, longest=rows)[1].sum()
        for rows in (12, 300)
    )
    assert 4 <= short <= 13 and 100 <= long <= 301


@pytest.mark.parametrize("family", FAMILIES)
def test_spaces_start_from_the_default_and_every_value_builds(family):
    space, hp = tuning.HyperDetector([family]), keras_tuner.HyperParameters()
    default = FAMILIES[family][0](seed=0, name="x").get_config()
    assert {**space.build(hp).get_config(), "name": "x"} == default
    for entry in hp.space[1:]:
        for value in set(getattr(entry, "values", [True, False])) - {entry.default}:
            other = hp.copy()
            other.values[entry.name] = value
            assert {**space.build(other).get_config(), "name": "x"} != default


@pytest.mark.parametrize("space", [tuning.HyperTHOC, tuning.HyperSPREAD])
def test_keyword_arguments_leave_the_search(space):
    hp = keras_tuner.HyperParameters()
    assert space(units=5).build(hp).units == 5
    assert "units" not in hp and "window" in hp


@pytest.mark.every_backend
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.slow_to_trace
def test_a_label_free_search_across_families(tmp_path):
    space = tuning.HyperDetector(["tcn", "nearest_window"])
    tuner = keras_tuner.BayesianOptimization(
        space, tuning.objective(), 3, num_initial_points=2, seed=1, directory=tmp_path
    )
    tuner.search(waves(), epochs=2, **QUICK)
    assert statuses(tuner) == ["COMPLETED"] * 3
    defaults = keras_tuner.HyperParameters()
    space.build(defaults)
    assert tuner.oracle.get_trial("0").hyperparameters.values == defaults.values
    best = tuner.get_best_models()[0]
    assert space.evaluate(best, waves()) == pytest.approx(tuner.oracle.get_best_trials()[0].score)
    assert best.columns == ["a", "b", "c"]
    assert best.detect(faulty()[0], history=waves()).flags[150:160].any()
    best.save(tmp_path / "best.keras")
    assert keras.saving.load_model(tmp_path / "best.keras").threshold == best.threshold


@pytest.mark.every_backend
@pytest.mark.slow_to_trace
def test_hyperband_with_labels_continues_usad_from_its_weights(tmp_path):
    starts, (series, labels) = [], faulty()

    class Note(keras.callbacks.Callback):
        def on_train_begin(self, logs=None):
            starts.append(
                (self.model.epochs_trained, int(self.model.adversary_optimizer.iterations))
            )

    space = tuning.HyperUSAD(window=4, downsample=1, smoothing=2)
    tuner = keras_tuner.Hyperband(
        space, tuning.objective("auc_pr"), 2, 2, seed=1, directory=tmp_path
    )
    tuner.oracle.max_trials = 3
    tuner.search(
        waves(), validation_data=series, validation_labels=labels, callbacks=[Note()], **QUICK
    )
    assert starts == [(0, 0), (0, 0), (1, 3)]
    recorded = tuner.oracle.get_best_trials()[0].score
    assert tuner.get_best_models()[0].evaluate(series, labels)["auc_pr"] == pytest.approx(recorded)


@pytest.mark.on_tensorflow
def test_bad_trials_fail_alone_and_no_model_is_kept_alive(tmp_path):
    hp, seen = keras_tuner.HyperParameters(), []
    hp.Choice("window", [8, 5000])
    hp.Choice("learning_rate", [0.01, 1e12])

    class Note(keras.callbacks.Callback):
        def on_train_begin(self, logs=None):
            seen.append(weakref.ref(self.model))

    options = {"hyperparameters": hp, "tune_new_entries": False, "directory": tmp_path, "seed": 1}
    tuner = keras_tuner.GridSearch(tuning.HyperTCN(filters=4), tuning.objective(), 4, **options)
    tuner.search(waves(), epochs=1, callbacks=[Note()], **QUICK)
    assert statuses(tuner) == ["COMPLETED", "FAILED", "FAILED", "FAILED"]
    assert sum("diverged" in (trial.message or "") for trial in tuner.oracle.trials.values()) == 1
    assert tuner.get_best_models()[0].window == 8
    gc.collect()
    assert {reference() for reference in seen} == {None}


def test_bad_data_ends_the_search_at_once(tmp_path):
    with pytest.raises(FatalValueError, match="infinity"):
        reloaded(tmp_path).search(waves() * np.inf, verbose=0)


def test_a_killed_search_resumes_and_reloads_in_a_new_process(tmp_path):
    assert run_python(SEARCH, tmp_path, 3, backend="jax") == ""
    tuner = reloaded(tmp_path)
    first = tuner.oracle.get_trial("0")
    assert tuner.hypermodel.evaluate(tuner.load_model(first), waves()) == pytest.approx(
        first.score, 1e-3
    )
    tuner.search(waves(), verbose=0)
    assert statuses(tuner) == ["COMPLETED"] * 4
    assert tuner.oracle.get_trial("0") is first


@pytest.mark.many_processes
def test_a_chief_and_two_workers_on_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        oracle = {"KERASTUNER_ORACLE_IP": "127.0.0.1", "no_proxy": "127.0.0.1"}
        oracle["KERASTUNER_ORACLE_PORT"] = str(probe.getsockname()[1])
    # Each worker waits in its first trial for the other, so that both are sure to take part.
    meeting = (
        "        open(os.path.join(sys.argv[1], os.environ['KERASTUNER_TUNER_ID'] + '.in'), 'w')\n"
        "        while sum(name.endswith('.in') for name in os.listdir(sys.argv[1])) < 2:\n"
        "            __import__('time').sleep(0.1)\n"
    )
    code = SEARCH.replace("        Kill.trials += 1\n", meeting + "        Kill.trials += 1\n")
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", WITHOUT_GC + code, str(tmp_path), "0"],
            env=environment(KERASTUNER_TUNER_ID=name, **oracle),
            stdout=subprocess.PIPE,
            text=True,
        )
        for name in ("chief", "tuner0", "tuner1")
    ]
    try:
        counts = [json.loads(p.communicate(timeout=240)[0].splitlines()[-1]) for p in processes[1:]]
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    assert sum(counts) == 4 and min(counts) >= 1
    tuner = reloaded(tmp_path)
    assert statuses(tuner) == ["COMPLETED"] * 4
    assert tuner.get_best_models()[0].columns == ["a", "b", "c"]


@pytest.mark.on_tensorflow  # Only there does KerasTuner know remote paths.
def test_a_list_of_objectives_several_executions_and_a_remote_directory():
    seeds = []

    class Note(keras.callbacks.Callback):
        def on_train_begin(self, logs=None):
            seeds.append(self.model.get_config()["seed"])

    space, wanted = tuning.HyperDetector(["nearest_window"], seed=5), ["auc_pr", "event_f1"]
    objectives = [tuning.objective(name) for name in wanted]
    tuner = keras_tuner.RandomSearch(
        space, objectives, 1, executions_per_trial=2, directory="ram://searches"
    )
    tuner.search(waves(), callbacks=[Note()], verbose=0)
    assert (statuses(tuner), seeds) == (["COMPLETED"], [5, 6])
    assert all(tuner.oracle.get_trial("0").metrics.exists(f"val_{name}") for name in wanted)
    assert tuner.get_best_models()[0].columns == ["a", "b", "c"]


def test_max_model_size_counts_the_weights(tmp_path):
    hp = keras_tuner.HyperParameters()
    hp.Choice("filters", [4, 64])
    options = {"hyperparameters": hp, "tune_new_entries": False, "max_model_size": 2000}
    space = tuning.HyperTCN(window=8)
    tuner = keras_tuner.GridSearch(space, tuning.objective(), 2, directory=tmp_path, **options)
    tuner.search(waves(), epochs=1, **QUICK)
    assert statuses(tuner) == ["COMPLETED", "FAILED"]
    assert "Oversized" in tuner.oracle.get_trial("1").message


def test_a_search_of_the_default_detector_starts_from_its_defaults(tmp_path):
    space = tuning.HyperAutoDetector(network=False, inputs=["price"])
    tuner = keras_tuner.RandomSearch(space, tuning.objective(), 2, seed=1, directory=tmp_path)
    tuner.search(shop(), verbose=0)
    assert statuses(tuner) == ["COMPLETED"] * 2
    first, other = (tuner.load_model(tuner.oracle.get_trial(n)) for n in "01")
    assert first.get_config()["emphasis"] == {} != other.get_config()["emphasis"]
    assert space.evaluate(first, shop()) == pytest.approx(tuner.oracle.get_trial("0").score)


def test_strength_scales_an_anomaly():
    full, faint = (
        tuning.inject_anomalies(waves(), 2, seed=0, strength=share)[0] - waves()
        for share in (1, 0.25)
    )
    assert full.abs().max(axis=None) > 0
    np.testing.assert_allclose(faint, full / 4, atol=1e-9)


def test_without_labels_a_tie_goes_to_the_default():
    space, (series, labels) = tuning.HyperDetector(["nearest_window"]), faulty()
    # The learning rate changes nothing here: nothing is trained.
    default, twin = (
        space.build(keras_tuner.HyperParameters()),
        NearestWindow(seed=0, learning_rate=1),
    )
    for model in (default, twin):
        model.fit(waves(), verbose=0)
    assert space.evaluate(default, waves()) - space.evaluate(twin, waves()) > 0.005
    given = {"validation_data": series, "validation_labels": labels}
    assert space.evaluate(default, waves(), **given) == space.evaluate(twin, waves(), **given)
