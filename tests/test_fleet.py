import importlib
import os
import signal

import keras
import pytest

from keras_tsad import fleet, models
from keras_tsad._files import atomic_path
from keras_tsad._pool import Pool
from tests.support import ROOT, assert_same, faulty, run_python, small, waves


class Fatal:
    """Rows that kill the worker that reads them: once if there is a marker file, else always."""

    def __init__(self, marker=None):
        self.marker = marker

    def __array__(self, dtype=None, copy=None):
        if self.marker is None or not self.marker.exists():
            if self.marker:
                self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return waves().to_numpy()


@pytest.mark.many_processes
def test_local_fleet(tmp_path, baseline):
    waves().to_csv(tmp_path / "file.csv")
    series = {
        "../pump/1": waves(),
        "short": waves(5),
        "fatal": Fatal(),
        "file": tmp_path / "file.csv",
    }
    folder, options = tmp_path / "models", {"workers": 2, "verbose": False}
    with pytest.warns(UserWarning, match="2 of 4 series failed"):
        done = fleet.fit(series, folder, models.Mahalanobis(smoothing=4), **options)
    assert "Too few rows" in done.failed["short"] and "worker died" in done.failed["fatal"]
    assert sorted(folder.iterdir()) == sorted(done.values())

    before = done["file"].stat().st_mtime_ns
    again = fleet.fit({"file": None, "short": waves()}, folder, models.Mahalanobis(), **options)
    assert (again.skipped, again.failed) == (["file"], {})
    assert again["file"].stat().st_mtime_ns == before

    later = dict.fromkeys(["../pump/1", "file"], faulty()[0])
    assert_same(fleet.score(later, folder, **options)["file"], baseline.score(faulty()[0]))
    with pytest.warns(UserWarning, match="no model"):
        reports = fleet.detect({**later, "unknown": waves()}, folder, **options)
    assert reports["../pump/1"].events["sensors"][0][0] == "b"


@pytest.mark.many_processes
def test_ray_fleet_survives_a_killed_worker(tmp_path, monkeypatch, baseline):
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # Keeps Ray on loopback.
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    # Without this file Ray asks cloud metadata services where it is, even with statistics off.
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "ray_bootstrap_config.yaml").write_text("max_workers: 0")
    import ray

    context = ray.init("local", num_cpus=1, include_dashboard=False, _node_ip_address="127.0.0.1")
    try:
        address = context.address_info["address"]
        assert address.startswith("127.0.0.1:")
        series = {"killed once": Fatal(tmp_path / "killed"), "short": waves(5)}
        with pytest.warns(UserWarning, match="1 of 2 series failed"):
            done = fleet.fit(series, tmp_path, models.Mahalanobis(smoothing=4), address=address)
        scores = fleet.score({"killed once": faulty()[0]}, tmp_path, address=address)
    finally:
        ray.shutdown()
    assert (tmp_path / "killed").exists() and list(done.failed) == ["short"]
    assert_same(scores["killed once"], baseline.score(faulty()[0]))


@pytest.mark.parametrize("name", ["Ensemble", "USAD"])
def test_a_reused_model_equals_a_new_one(fitted, name):
    pool, recipe = Pool(), keras.saving.serialize_keras_object(small(name))
    first = pool.fit(recipe, waves(seed=3).set_axis(list("xyz"), axis=1), epochs=1, verbose=0)
    second = pool.fit(recipe, waves(), epochs=3, verbose=0)
    assert second is first
    assert second.columns == ["a", "b", "c"]
    assert_same(second.score(faulty()[0]), fitted(name).score(faulty()[0]))


def test_a_reused_model_keeps_no_rules_of_an_earlier_fit():
    pool, recipe = Pool(), keras.saving.serialize_keras_object(models.Mahalanobis())
    first = pool.fit(recipe, waves(), verbose=0)
    first.threshold = 5
    assert pool.fit(recipe, waves(), verbose=0) is first and first.alarm_rules.follow


def test_no_model_is_reused_for_other_arguments_of_a_sensor_called_name():
    pool, rows = Pool(), waves().rename(columns={"a": "name"})
    patterns = [models.AutoDetector(network=False, direction={"name": x}) for x in ("up", "down")]
    up, down = (pool.fit(keras.saving.serialize_keras_object(x), rows, verbose=0) for x in patterns)
    assert up is not down and down.get_config()["direction"] == {"name": "down"}


EDITED = """
from keras_tsad.models import Detector

class Edited(Detector):
    def build_network(self, sensors): pass
    def rows_per_error(self, window): return 1
    def errors(self, scaled, training=False): return {} * scaled
"""


@pytest.mark.many_processes
def test_workers_carry_over_no_folder_and_no_code(tmp_path, monkeypatch):
    def check(kind):
        options = {"workers": 1, "overwrite": True, "verbose": False}
        path = fleet.fit({"pump": "pump.csv"}, "models", kind(), **options)["pump"]
        here = kind()
        here.fit(rows, verbose=0)
        there = keras.saving.load_model(path, custom_objects={kind.__name__: kind})
        assert_same(there.score(rows), here.score(rows))

    monkeypatch.syspath_prepend(tmp_path)
    for site, level in (("north", 0), ("south", 1000)):
        (tmp_path / site).mkdir()
        monkeypatch.chdir(tmp_path / site)
        (rows := waves() + level).to_csv("pump.csv")
        (tmp_path / "edited.py").write_text(EDITED.format(1))
        check((module := importlib.import_module("edited")).Edited)
    (tmp_path / "edited.py").write_text(EDITED.format(0.001))
    check(importlib.reload(module).Edited)
    for gain in (1, 0.001):  # As when a notebook's cell is edited and run again.
        exec(EDITED.format(gain), cell := {"__name__": "__main__"})
        check(cell["Edited"])


def test_bad_arguments(tmp_path, baseline):
    with pytest.raises(ValueError, match="unfitted"):
        fleet.fit({"a": waves()}, tmp_path, baseline)
    with pytest.raises(ValueError, match="share a file"):
        fleet.fit({"a": waves(), "A": waves()}, tmp_path)


def test_every_name_gets_a_file_of_its_own_that_any_system_allows(tmp_path):
    names = ["CON", "aux", "nul.1", "console", "泵" * 100, "泵" * 101]
    paths = [fleet.model_path(tmp_path, name) for name in names]
    assert [path.stem for path in paths[:4]] == ["%43ON", "%61ux", "%6Eul.1", "console"]
    for path in paths:
        with atomic_path(path) as scratch:
            scratch.touch()
    assert len(list(tmp_path.iterdir())) == len(names)
    (tmp_path / "aux.keras").touch()  # As an earlier release named it.
    assert fleet.model_path(tmp_path, "aux").name == "aux.keras"


OWN_CLASS = """
import sys, keras, keras_tsad as tsad
from tests.support import waves

class Plain(tsad.models.Detector):
    def build_network(self, sensors): pass
    def rows_per_error(self, window): return 1
    def errors(self, scaled, training=False): return scaled

@keras.saving.register_keras_serializable("mine")
class Registered(Plain): pass

series, model = {"泵" * 100: waves()}, tsad.models.Ensemble([Plain(), Registered()])
assert not tsad.fleet.fit(series, sys.argv[1], model).failed
found = tsad.fleet.score(series, sys.argv[1])
print(found.failed or len(found["泵" * 100]))
"""


@pytest.mark.many_processes
def test_a_class_defined_in_a_script_fits_and_scores(tmp_path):
    assert run_python(OWN_CLASS, tmp_path).strip() == "600"
