import itertools
import json
import shutil
import subprocess
import sys
import zipfile

import keras
import pandas as pd
import pytest

from keras_tsad import models
from tests.make_alarm_fixtures import faulty_pump
from tests.support import BACKENDS, DETECTORS, ROOT, assert_same, faulty, run_python, waves

RELEASED_FORMATS = [1, 2, 3, 4]
LOAD = """
import json, sys, warnings
backend, folder = sys.argv[1:]
class NotInstalled:
    def find_spec(self, name, path, target=None):
        if name == "torch" != backend:
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, NotInstalled())
if backend != "tensorflow":
    sys.modules["tensorflow"] = None  # As if it were not installed.
import keras, keras_tsad, pandas as pd
from pathlib import Path
warnings.simplefilter("error")
rows, found = pd.read_json(Path(folder, "rows.json"), precise_float=True), {}
for path in Path(folder).glob("*.keras"):
    model = keras.saving.load_model(path, safe_mode=True)
    found[path.stem] = [model.score(rows[["c", "b", "a"]]).tolist(), model.threshold, model.columns]
plain = keras.saving.load_model(Path(folder, "own", "plain.keras"), compile=False)
warnings.resetwarnings()
found["plain"] = plain.get_weights()[0].tolist()
if backend != "tensorflow":
    keras_tsad.models.USAD(2).fit(rows, epochs=1, steps_per_epoch=1, verbose=0)
print(json.dumps(found))
"""


@pytest.mark.every_backend
def test_files_load_in_a_fresh_process_on_another_back_end(fitted, tmp_path):
    """Over the three runs, each back end writes once and reads once."""
    other = BACKENDS[BACKENDS.index(keras.backend.backend()) - 1]
    rows = faulty()[0][130:170].reset_index(drop=True)
    rows.to_json(tmp_path / "rows.json", double_precision=15)
    for name in DETECTORS:
        fitted(name).save(tmp_path / f"{name}.keras")
    plain = keras.Sequential([keras.Input((3,)), keras.layers.Dense(1)])
    plain.compile(keras.optimizers.Adam(), "mse")
    (tmp_path / "own").mkdir()
    plain.save(tmp_path / "own/plain.keras")
    found = json.loads(run_python(LOAD, other, tmp_path, backend=other))
    assert_same(found["plain"], plain.get_weights()[0])
    for name in DETECTORS:
        scores, threshold, columns = found[name]
        assert_same(scores, fitted(name).score(rows), 1e-3)
        assert (threshold, columns) == (fitted(name).threshold, ["a", "b", "c"])


@pytest.mark.parametrize(
    ("version", "name"),
    [(v, n) for v in RELEASED_FORMATS for n in DETECTORS if v > 1 or n != "AutoDetector"],
)
@pytest.mark.filterwarnings("ignore:This model learned from time stamps")
def test_files_of_every_released_format_still_open(version, name):
    folder = ROOT / f"tests/fixtures/format_{version}"
    expected = json.loads((folder / "expected.json").read_text())
    model = keras.saving.load_model(folder / f"{name}.keras")
    assert_same(model.score(pd.DataFrame(expected["rows"])), expected[name]["scores"], 1e-3)
    assert (model.threshold, model.epochs_trained) == (expected[name]["threshold"], 2)
    assert model.alarm_rules.follow == (version > 1)
    if "flags" in expected[name]:
        report, then = model.detect(pd.DataFrame(expected["rows"])), expected[name]["flags"]
        # No alarm is lost. Today's rules may hold one for longer, while the score is high.
        assert report.flags[then].all() and (report.scores > model.threshold)[report.flags].all()


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (2, "timed"),
        *itertools.product([3, 4], ["stretched", "spheres", "thinned"]),
        (4, "metered"),
        (4, "inside"),
        (4, "bakery"),
        (4, "related"),
    ],
)
@pytest.mark.filterwarnings("ignore:Filled", "ignore:The readings of 'a' are rounded")
def test_files_with_optional_parts_still_open(version, name):
    folder = ROOT / f"tests/fixtures/format_{version}"
    expected = json.loads((folder / "expected.json").read_text())[name]
    rows = pd.DataFrame(expected["rows"], pd.to_datetime(expected["stamps"], format="ISO8601"))
    model = keras.saving.load_model(folder / f"{name}.keras")
    assert_same(model.score(rows), expected["scores"], 1e-3)
    if "upper" in expected:
        assert_same(model.detect(rows).upper["orders"], expected["upper"])


@pytest.mark.every_backend
@pytest.mark.filterwarnings("ignore:This model learned from time stamps")
def test_a_file_of_format_3_with_every_transform_opens_whole_and_is_saved_anew(tmp_path):
    """It has an input, a direction, a meter, growth and a calendar."""
    folder = ROOT / "tests/fixtures/format_3"
    saved = json.loads((folder / "shop.json").read_text())
    rows = pd.DataFrame(saved["rows"], pd.to_datetime(saved["stamps"], utc=True))
    old = keras.saving.load_model(folder / "shop.keras")
    old.save(tmp_path / "new.keras")
    for model in (old, keras.saving.load_model(tmp_path / "new.keras")):
        report = model.detect(rows)
        assert report.flags.tolist() == saved["flags"] and any(saved["flags"])
        assert_same(report.scores, saved["scores"], 1e-3)
        assert_same(report.expected, pd.DataFrame(saved["expected"]), 1e-5)
        assert_same(model.score(rows, hindsight=True), saved["hindsight"], 1e-3)
        assert_same(model.score(rows.to_numpy()), saved["unstamped"], 1e-3)


@pytest.mark.every_backend
def test_an_older_auto_detector_can_still_be_fitted_again():
    """The file was saved on torch."""
    model = keras.saving.load_model(ROOT / "tests/fixtures/format_3/AutoDetector.keras")
    model.fit(waves(), epochs=1, verbose=0)
    assert model.detect(faulty()[0]).upper.notna().all().all()
    assert model.detect(faulty()[0]).flags[150:160].all()


def test_a_default_of_format_4_becomes_the_layers_that_a_new_fit_chooses():
    old = keras.saving.load_model(ROOT / "tests/fixtures/format_4/alarms/default.keras")
    new = models.AutoDetector(seed=0)
    new.fit(faulty_pump()[0], epochs=1, verbose=0)
    assert old.get_build_config()["layers"] == new.get_build_config()["layers"]


@pytest.mark.parametrize(
    ("kind", "then"),
    [(models.USAD, {"downsample_scoring": True}), (models.THOC, {"scoring": "paper"})],
)
def test_weights_keep_their_scores_when_from_paper_has_changed(kind, then, tmp_path):
    old, new = kind.from_paper(window=6, **then), kind.from_paper(window=6)
    old.fit(waves(200), epochs=1, steps_per_epoch=1, verbose=0)
    old.save_weights(tmp_path / "old.weights.h5")
    new.load_weights(tmp_path / "old.weights.h5")
    new.save(tmp_path / "new.keras")
    assert_same(keras.saving.load_model(tmp_path / "new.keras").score(waves()), old.score(waves()))


def test_options_of_one_machine_are_not_restored(tmp_path):
    model = models.Mahalanobis()
    model.compile(steps_per_execution=8, jit_compile=True)
    model.fit(waves(), verbose=0)
    model.save(tmp_path / "model.keras")
    assert keras.saving.load_model(tmp_path / "model.keras").steps_per_execution == 1


def test_a_newer_format_is_refused(baseline):
    with pytest.raises(ValueError, match="newer format.*Upgrade"):
        models.Mahalanobis.from_config({**baseline.get_config(), "format_version": 99})


def test_a_failed_save_leaves_the_old_file_whole(baseline, tmp_path, monkeypatch):
    path = tmp_path / "model.keras"
    baseline.save(path)
    before = path.read_bytes()

    def full_disk(self, store):
        raise OSError("No space left on device")

    monkeypatch.setattr(type(baseline.scorer), "save_own_variables", full_disk)
    with pytest.raises(OSError, match="No space"):
        baseline.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_detector_nests_in_another_model(baseline):
    inputs = keras.Input((30, 3))
    outer = keras.Model(inputs, keras.ops.max(baseline(inputs), axis=1))
    rows = waves(30).to_numpy()
    assert_same(outer.predict(rows[None], verbose=0), [baseline.score(rows).max()])


def test_the_wheel_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", str(tmp_path)]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert any(name.endswith("LICENSE") for name in zipfile.ZipFile(wheel).namelist())
    shutil.unpack_archive(wheel, tmp_path / "site", "zip")
    code = (
        "import sys; sys.path[0] = sys.argv[1]; import keras_tsad as tsad, pathlib;"
        "from keras_tsad.datasets._public import checksums; assert checksums();"
        "tsad.models.Mahalanobis().fit(tsad.datasets.make_plant().train, verbose=0);"
        "print(pathlib.Path(tsad.__file__).with_name('py.typed').resolve(strict=True))"
    )
    assert run_python(code, tmp_path / "site", backend="jax").startswith(str(tmp_path.resolve()))
